"""Finds the deletions that a node missed, by their tombstones' MISSED_AT, and repeats them once every node is there."""

import logging
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from neofsfs.client.delete.removal import Removal
from neofsfs.client.delete.retention import MISSED_AT, MISSED_CHAIN, Retention
from neofsfs.client.errors import Incomplete
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import Filter, SearchPage
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.read.header_cache import HeaderCache
from neofsfs.client.search.searcher import Searcher
from neofsfs.protocol.object_pb2 import TOMBSTONE

log = logging.getLogger(__name__)

_TOMBSTONES = Filter("$Object:objectType", "eq", "TOMBSTONE")
_AT_ONCE = 8
# A node's passing failure and its lasting refusal to delete a child have the same status.
_SWEEPS_MAX = 20


class _Tombstone(NamedTuple):
    target: bytes
    first_child: bytes | None


@dataclass(eq=False)
class Redelivery:
    _context: ContainerContext
    _cache: HeaderCache
    _retention: Retention
    _removal: Removal
    _searcher: Searcher
    _delivered: set[bytes] = field(default_factory=set)  # by the unfinished attempts so far
    _sweeps: Counter[tuple[bytes, bytes]] = field(default_factory=Counter)

    def missed_since(self, since: float) -> tuple[set[bytes], bool]:
        page, targets = self._search(since), set()
        for _, (_, target) in page.rows:
            with suppress(ValueError):
                targets.add(decode_id(target))
        return targets, page.complete

    def has_tombstone(self, object_id: bytes) -> bool:
        page = self._searcher.everything([Filter(headers.ASSOCIATE, "eq", encode_id(object_id)), _TOMBSTONES], [])
        found = any(tombstone.target == object_id for tombstone in self._read(page))
        if not (found or page.complete):
            raise Incomplete("too few nodes answered to tell whether an object was deleted")
        return found

    def _search(self, since: float) -> SearchPage:
        filters = [Filter(MISSED_AT, "ge", str(int(since))), _TOMBSTONES]
        return self._searcher.everything(filters, [MISSED_AT, headers.ASSOCIATE])

    def _read(self, page: SearchPage) -> list[_Tombstone]:
        """Verifies the headers of the listed tombstones. Returns the target and chain of each that passes."""
        ids, found = [key for key, _ in page.rows], []
        for signed in self._cache.confirmed(ids, lambda signed: signed.header.object_type == TOMBSTONE):
            values = self._context.client.pool.dialect.respell(headers.summary(signed).attributes)
            with suppress(KeyError, ValueError):
                first_child = decode_id(values[MISSED_CHAIN]) if MISSED_CHAIN in values else None
                found.append(_Tombstone(decode_id(values[headers.ASSOCIATE]), first_child))
        if len(found) < len(ids):
            log.warning("A search listed %d tombstones with no signed header; they are ignored", len(ids) - len(found))
        return found

    def run(self, since: float) -> bool:
        """Repeats the missed deletions, unless a node is still down. Returns whether none is left to deliver."""
        retention = self._retention
        if not retention.may_be_undelivered:
            return True
        if any(member.down for member in self._context.topology.view().nodes):  # asking has it probed
            return False
        retention.may_be_undelivered = is_done = False
        try:
            page = self._search(since)
            is_done = page.complete and self._deliver(self._read(page))
        finally:
            if not is_done:
                retention.may_be_undelivered = True
        if is_done:
            self._delivered.clear()
            self._sweeps.clear()
        return not retention.may_be_undelivered

    def _deliver(self, missed: list[_Tombstone]) -> bool:
        each, owed = self._context.client.threads.each, list({target for target, _ in missed} - self._delivered)
        chains = {(target, first_child) for target, first_child in missed if first_child}
        return (
            all(map(self._delete_again, owed[:1]))  # one is enough to find a node that still refuses
            and all(each(self._delete_again, owed[1:], _AT_ONCE))
            # Until every node has dropped a LINK, its children cannot be deleted.
            and all(each(self._sweep, chains, _AT_ONCE))
        )

    def _delete_again(self, target: bytes) -> bool:
        if self._retention.delete_again(target):
            self._delivered.add(target)
        return target in self._delivered

    def _sweep(self, chain: tuple[bytes, bytes]) -> bool:
        if self._sweeps[chain] < _SWEEPS_MAX:
            self._sweeps[chain] = _SWEEPS_MAX if self._removal.sweep(*chain) else self._sweeps[chain] + 1
        return self._sweeps[chain] == _SWEEPS_MAX
