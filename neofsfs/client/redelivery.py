"""Finds the deletions that a node missed, by their tombstones' MISSED_AT, and repeats them once every node is there."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from neofsfs.client import headers
from neofsfs.client.context import ContainerContext
from neofsfs.client.ids import decode_id
from neofsfs.client.model import Filter
from neofsfs.client.removal import Removal
from neofsfs.client.retention import MISSED_AT, MISSED_CHAIN, Retention
from neofsfs.client.search import Searcher

_AT_ONCE = 8
# A node's passing failure and its lasting refusal to delete a child have the same status.
_SWEEPS_MAX = 20


class _Chain(NamedTuple):
    root: bytes
    first_child: bytes


class Missed(NamedTuple):
    victims: set[bytes]
    chains: set[_Chain]
    complete: bool


class Redelivery:
    def __init__(self, context: ContainerContext, retention: Retention, removal: Removal, searcher: Searcher) -> None:
        self._context = context
        self._retention = retention
        self._removal = removal
        self._searcher = searcher
        self._delivered: set[bytes] = set()  # by the unfinished attempts so far
        self._sweeps: Counter[_Chain] = Counter()

    def missed_since(self, since: float) -> Missed:
        filters = [Filter(MISSED_AT, "ge", str(int(since))), Filter("$Object:objectType", "eq", "TOMBSTONE")]
        page = self._searcher.everything(filters, [MISSED_AT, headers.ASSOCIATE, MISSED_CHAIN])
        missed = Missed(set(), set(), page.complete)
        for _, (_, victim, first_child) in page.rows:
            with suppress(ValueError):
                missed.victims.add(root := decode_id(victim))
                if first_child:
                    missed.chains.add(_Chain(root, decode_id(first_child)))
        return missed

    def run(self, since: float) -> bool:
        """False if something is still owed. Sends nothing if nothing can be."""
        retention = self._retention
        if not retention.may_owe:
            return True
        if any(member.down for member in self._context.topology.view().nodes):  # asking has it probed
            return False
        retention.may_owe = is_done = False
        try:
            is_done = self._deliver(self.missed_since(since))
        finally:
            if not is_done:
                retention.may_owe = True
        if is_done:
            self._delivered.clear()
            self._sweeps.clear()
        return not retention.may_owe

    def _deliver(self, missed: Missed) -> bool:
        each, owed = self._context.client.workers.each, list(missed.victims - self._delivered)
        return (
            missed.complete
            and all(map(self._bury, owed[:1]))  # one is enough to find a node that still refuses
            and all(each(self._bury, owed[1:], _AT_ONCE))
            # Until every node has dropped a LINK, its children cannot be deleted.
            and all(each(self._sweep, missed.chains, _AT_ONCE))
        )

    def _bury(self, victim: bytes) -> bool:
        if self._retention.delete_again(victim):
            self._delivered.add(victim)
        return victim in self._delivered

    def _sweep(self, chain: _Chain) -> bool:
        if self._sweeps[chain] < _SWEEPS_MAX:
            self._sweeps[chain] = _SWEEPS_MAX if self._removal.sweep(*chain) else self._sweeps[chain] + 1
        return self._sweeps[chain] == _SWEEPS_MAX
