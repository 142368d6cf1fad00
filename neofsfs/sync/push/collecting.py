"""Deletes the stored layers that nothing uses. It leaks rather than guesses: a layer goes only if

1. every manifest known to have used it has a tombstone, or the user has agreed;
2. two complete searches, a grace period apart, have found no live manifest or log that uses it;
3. no handle, upload or edit of this mount builds on it.
"""

import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from neofsfs.client.errors import Locked, NeoFSError, NotFound
from neofsfs.state.manifests import SpareLayer
from neofsfs.state.state import State
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.push.deletions import Deletions
from neofsfs.worker.evidence import Unproven
from neofsfs.worker.jobs import Fate, FindUnusedLayers, GiveNotice, UnusedLayer

log = logging.getLogger(__name__)

GRACE = 86400.0
_FIRST_LOOK_AFTER, _LOOK_EVERY = 300.0, 3600.0
_PAUSE = 60 / 50  # half of what a shard collects, so that the deleted ones never blind a search
_AT_ONCE = 64


class Unused(NamedTuple):
    layer: UnusedLayer
    since: float  # Unix time
    is_proven: bool  # by the first rule


@dataclass
class Collector:
    _state: State
    _network: Network
    _fates: Fates
    _deletions: Deletions
    _searching: trio.Lock = field(default_factory=trio.Lock)

    async def find(self, files: set[bytes] | None = None) -> list[Unused]:
        """Searches once, for the layers of these files or of all, and notes since when each has been unused."""
        manifests = self._state.manifests
        async with self._searching:
            self._release()
            survey = await self._network.call(FindUnusedLayers(files))
            now, at_stake = time.time(), {layer.file for layer in survey.layers}
            known = {key: file for key, file in manifests.known().items() if file in at_stake}
            missing = known.keys() - survey.manifests
            fates = await self._fates.of(list(missing), retry=True) if missing else {}
            undecided = survey.undecided | {known[key] for key, fate in fates.items() if not fate.is_gone}
            absent = {key for key, fate in fates.items() if fate is Fate.ABSENT}
            doubted = {known[key] for key in absent - self._state.objects.deleted_at(absent).keys()}

            spare, held = manifests.spare(), self._held()
            layers = [
                each for each in survey.layers if each.file not in undecided and not {each.id, each.upload} & held
            ]
            noted = [spare.get(each.id) or SpareLayer(each.id, each.file, is_own=False) for each in layers]
            noted = [each._replace(unused_since=each.unused_since or now) for each in noted]
            with self._state.db:
                searched = (each for each in spare.values() if files is None or each.file in files)
                manifests.drop_spare(each.id for each in searched if each.file not in undecided and each.id not in held)
                manifests.set_spare(noted)
        return [
            Unused(layer, each.unused_since or now, bool(each.is_own) and layer.file not in doubted)
            for layer, each in zip(layers, noted, strict=True)
        ]

    def _release(self) -> None:
        """Notes the layers of the manifests that this mount has deleted, and forgets all deleted manifests."""
        manifests, objects = self._state.manifests, self._state.objects
        if not (unlisted := manifests.unlisted()):
            return
        with self._state.db:
            for key in objects.deleted_at(unlisted):
                if objects.deleted_here(key):
                    manifests.set_spare(SpareLayer(layer, unlisted[key], True) for layer in manifests.layers_of(key))
                manifests.forget(key)

    def _held(self) -> set[bytes]:
        """Returns the IDs of the layers that this mount builds on, and of the uploads that it has not finished."""
        state = self._state
        used = (base for ino, base in state.manifests.bases() if state.inodes[ino].handles or state.tree.is_dirty(ino))
        return state.journal.uploads().union(*map(state.manifests.layers_of, used))

    async def delete(self, due: list[Unused], deleted: Callable[[UnusedLayer], None], pause: float = 0) -> None:
        """Searches again, and deletes those of the layers that are still unused."""

        async def delete(layer: UnusedLayer) -> None:
            with contextlib.suppress(Locked, Unproven, NotFound):
                await self._deletions.delete_layer(layer)
                deleted(layer)
            await trio.sleep(pause)

        # Nothing shows that these ever had a manifest, so their writers may be about to store one.
        unclaimed = [each.layer.id for each in due if not (each.is_proven or each.layer.log_of)]
        await for_each(unclaimed, lambda key: self._network.call(GiveNotice(key)), _AT_ONCE)
        again = await self.find({each.layer.file for each in due}) if due else []
        unused = {(each.layer.id, each.since) for each in again}
        doomed = [each.layer for each in due if (each.layer.id, each.since) in unused]
        await for_each(doomed, delete, 1 if pause else _AT_ONCE)

    async def collect_forever(self) -> None:
        """Forgets deleted manifests, and collects what this mount has left unused. Only that may need a search."""
        await trio.sleep(_FIRST_LOOK_AFTER)
        while True:
            try:
                await self._collect()
            except NeoFSError as error:
                log.info("Unused layers are left for later: %s", error)
            await trio.sleep(_LOOK_EVERY)

    async def _collect(self) -> None:
        async with self._searching:
            self._release()
        if self._network.outage or self._network.refusal:
            return
        cutoff, spare = time.time() - GRACE, self._state.manifests.spare().values()
        if files := {each.file for each in spare if each.is_own and (each.unused_since or 0) <= cutoff}:
            due = [each for each in await self.find(files) if each.is_proven and each.since <= cutoff]
            due.sort(key=lambda each: -each.layer.size)  # a busy database leaves more than a day can take
            await self.delete(due[: int(GRACE / _PAUSE)], lambda layer: None, _PAUSE)
