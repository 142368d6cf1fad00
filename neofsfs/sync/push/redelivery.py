"""Repeats the deletions that a node missed once it is back, so that other clients do not see the objects again.

The tombstones in the container are the list of what is owed. All that is kept here is the time from which to look.
"""

import contextlib
import time

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.state.state import State
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import Signal
from neofsfs.worker.jobs import Redeliver

_OWED_SINCE = "redeliver_since"
_SHORTEST_PAUSE = 5.0
_LONGEST_PAUSE = 120.0
_LONGEST_PUT = 60.0  # a tombstone is dated before it is stored


async def redeliver_forever(state: State, network: Network, activity: Signal) -> None:
    """Looks for missed deletions after each `activity`: deletions start, or an upload ends and may delete too."""
    if state.db.setting(_OWED_SINCE) is None:
        began = time.time()
        await activity.wait()
        with state.db:
            state.db.set(_OWED_SINCE, began)
    pause = _SHORTEST_PAUSE
    while True:
        await trio.sleep(pause)
        pause = min(1.2 * pause, _LONGEST_PAUSE)
        await network.wait_writable()
        since, began = state.db.setting(_OWED_SINCE), time.time() - _LONGEST_PUT
        with contextlib.suppress(NeoFSError):
            if not await network.run(Redeliver(since)):
                continue
            if began > since:
                with state.db:
                    state.db.set(_OWED_SINCE, began)
            await activity.wait()
            pause = _SHORTEST_PAUSE
