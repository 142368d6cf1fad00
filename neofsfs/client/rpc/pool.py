"""The nodes that a client talks to, and failover among the configured ones.

One watchdog thread times every call and probe. It sleeps while there are none, so an idle client sends nothing.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence

from neofsfs.client import errors
from neofsfs.client.auth.identity import Identity
from neofsfs.client.base.dialect import NAMES, Dialect
from neofsfs.client.base.limits import Limits
from neofsfs.client.base.threads import R, check_cancelled
from neofsfs.client.rpc.channels import Channels
from neofsfs.client.rpc.endpoints import Endpoint, parse_endpoint
from neofsfs.client.rpc.peer import TICK, Peer, PeerContext
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings

_MAX_NODE_ERRORS = 3
_BACKOFF = 0.1


class Pool:
    def __init__(self, settings: ClientSettings, identity: Identity, limits: Limits | None = None) -> None:
        endpoints = dict.fromkeys(map(parse_endpoint, settings.endpoints))
        if not endpoints:
            raise UserError("no storage node is configured; give one with --rpc-endpoint HOST:PORT")
        if settings.dialect not in NAMES:
            raise UserError(f"unknown dialect {settings.dialect[:40]!r}; use one of {', '.join(NAMES)}")
        self._changed = threading.Condition()
        self._busy = threading.Event()
        self.limits = limits or Limits()
        channels = Channels(settings.ca_file)
        self._shared = PeerContext(
            identity, channels, settings.dialect, settings.timeout, self._changed, self._busy, self.limits
        )
        self._peers = {endpoint: Peer(endpoint, self._shared) for endpoint in endpoints}
        self.configured = list(self._peers.values())
        self._closed = False
        threading.Thread(target=self._watch, name="neofs-watchdog", daemon=True).start()

    def peer(self, endpoint: Endpoint) -> Peer:
        with self._changed:
            self._check_open()
            return self._peers.setdefault(endpoint, Peer(endpoint, self._shared))

    def peers(self) -> list[Peer]:
        return list(self._peers.values())

    def retain(self, wanted: Iterable[Endpoint]) -> None:
        """Forgets the nodes that have left the network map."""
        kept = {*wanted, *(peer.endpoint for peer in self.configured)}
        with self._changed:
            gone = [self._peers.pop(endpoint) for endpoint in self._peers.keys() - kept]
        for peer in gone:
            peer.close()

    @property
    def dialect(self) -> Dialect:
        """Returns the oldest dialect among the nodes met so far, since all must accept what one of them stores."""
        known = [peer.dialect for peer in self.peers() if peer.key] or [peer.dialect for peer in self._reachable()]
        return min(known, key=lambda dialect: dialect.version)

    @property
    def agrees_on_parts(self) -> bool:
        """Tells whether all nodes met so far use the same format of EC parts. During an upgrade they may not."""
        return len({peer.dialect.signed_parts for peer in self.peers() if peer.key}) <= 1

    def greet(self, peers: Sequence[Peer]) -> None:
        """Probes the peers that are not up, and waits until each has answered, failed or proved silent."""
        self._probe(peer for peer in peers if not peer.up)
        self._wait(lambda: all(peer.up or peer.silent or not peer.probing for peer in peers))

    def examine(self, peers: Sequence[Peer]) -> None:
        """Probes all the peers, and waits for every probe to end."""
        self._probe(peers)
        self._wait(lambda: not any(peer.probing for peer in peers))

    def run(self, request: Callable[[Peer], R]) -> R:
        """Tries a repeatable request on the configured nodes until one gives an answer or a definite refusal.

        If all of them are in maintenance, the holders that are up take their place.
        """
        failures: list[errors.NeoFSError] = []
        tried: list[Peer] = []
        in_maintenance: list[Peer] = []
        node_errors = 0
        while True:
            serving = [peer for peer in self._reachable() if peer not in in_maintenance]
            serving = serving or [peer for peer in self.peers() if peer.up and peer not in in_maintenance]
            if not serving:
                raise errors.most_telling(failures)
            peer = min(serving, key=lambda peer: (tried.count(peer), peer.load))
            if peer in tried and node_errors:
                time.sleep(_BACKOFF * node_errors)
            tried.append(peer)
            try:
                return request(peer)
            except (errors.TimedOut, errors.ReplyTooLarge):
                raise
            except errors.UnderMaintenance as error:
                failures.append(error)
                in_maintenance.append(peer)
                peer.mark_slow()
            except (errors.Unreachable, errors.NodeError, errors.Corrupt) as error:
                failures.append(error)
                node_errors += not isinstance(error, errors.Unreachable)
            if node_errors >= _MAX_NODE_ERRORS or len(tried) > len(self._peers) + node_errors:
                raise errors.most_telling(failures)

    def close(self) -> None:
        with self._changed:
            self._closed = True
        for peer in self.peers():
            peer.close()
        self._busy.set()

    def _reachable(self) -> list[Peer]:
        """Returns the configured nodes that are up, or else any that are. If none is, it probes, and may raise."""
        self._check_open()
        up = [peer for peer in self.configured if peer.available()] or [peer for peer in self.peers() if peer.up]
        # Two probes fit in the timeout. A first connection gets both, since a command or a new mount ends without it.
        for _ in range(1 if any(peer.key for peer in self.configured) else 2):
            if up:
                break
            self._probe(self.configured)
            self._wait(lambda: any(p.up for p in self.configured) or not any(p.probing for p in self.configured))
            up = [peer for peer in self.configured if peer.up]
        if up:
            return up
        first, *others = self.configured
        raise errors.Unreachable(f"{first.unreachable()}{f' (nor {len(others)} more)' if others else ''}")

    def _probe(self, peers: Iterable[Peer]) -> None:
        self._check_open()
        for peer in peers:
            peer.probe()

    def _wait(self, done: Callable[[], bool]) -> None:
        with self._changed:
            while not done():
                check_cancelled()
                self._changed.wait(TICK)

    def _check_open(self) -> None:
        if self._closed:
            raise errors.Cancelled("the client is closed")

    def _watch(self) -> None:
        while not self._closed:
            self._busy.wait()
            time.sleep(TICK)
            # Cleared before looking, so that a call which starts meanwhile sets it again.
            self._busy.clear()
            for peer in self.peers():
                was_up = peer.up
                if peer.tick():
                    self._busy.set()
                if was_up and peer.silent:
                    # The fault may be on our side. Finding that out node by node would take a delay for each.
                    for other in self.peers():
                        other.suspect()
