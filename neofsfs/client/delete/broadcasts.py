"""Sends a tombstone to every node of the container, and checks that each has it.

A node that passes one on says OK even while it cannot reach another. Handing it to each node ourselves would cost
both sides about twice as much. So it is passed on, and one search on each node then shows which of the latest ones
arrived. Their nonces count up, which puts them side by side in the nodes' index.
"""

import itertools
import os
import threading
from collections.abc import Set
from concurrent.futures import Future
from dataclasses import dataclass, field

from neofsfs.client import errors
from neofsfs.client.auth.identity import Grant
from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import BytesSource, Filter
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.service import Route
from neofsfs.client.placement.topology import Member
from neofsfs.client.search.searcher import Searcher
from neofsfs.client.store.storing import Storer

_WORTH_A_SEARCH = 24
_LONGEST_WAIT = 0.25  # for others to share the search with
_ROWS_ASKED = 500  # one that lies further on counts as missing, and is sent again
_NO_PAYLOAD = BytesSource(b"")


@dataclass
class _Check:
    nonces: list[str] = field(default_factory=list)
    held: Future[dict[Member, Set[bytes]]] = field(default_factory=Future)


class Broadcasts:
    def __init__(self, context: ContainerContext, storer: Storer, searcher: Searcher) -> None:
        self._context = context
        self._storer = storer
        self._searcher = searcher
        self._prefix = os.urandom(8).hex()
        self._numbers = itertools.count()
        self._changed = threading.Condition()
        self._sending = 0
        self._next_check = _Check()

    def nonce(self) -> str:
        """Returns the next prefix for a tombstone's nonce. The prefixes count up, so one search finds many."""
        return f"{self._prefix}{next(self._numbers):010x}"

    def send(self, tombstone: Signed, grant: Grant) -> bool:
        """Sends a tombstone to all nodes. Returns whether each has it, counting those that we have no address for."""
        if not self._context.topology.view().has_room():
            self.send_unchecked(tombstone, grant)
            return not any(member.lost for member in self._context.topology.view().members)
        try:
            held = self._store_and_check(tombstone, grant)
        except errors.NotFound:  # a relay says so of a child that it has dropped and another node holds
            held = {}
        return self._send_to_lacking(tombstone, grant, held)

    def send_unchecked(self, tombstone: Signed, grant: Grant) -> None:
        """Sends a tombstone without checking its arrival, for when a node is already known to miss it."""
        try:
            self._storer.store(tombstone, _NO_PAYLOAD, grant)
        except errors.NotFound:
            self._send_to_lacking(tombstone, grant, {})

    def _send_to_lacking(self, tombstone: Signed, grant: Grant, held: dict[Member, Set[bytes]]) -> bool:
        """Sends the tombstone to each node that lacks it in `held`. Returns whether all took it."""
        members = self._context.topology.view().members
        lacking = [member for member in members if member.peers and tombstone.id not in held.get(member, ())]
        return self._storer.store_on(lacking, tombstone, _NO_PAYLOAD, grant)

    def _store_and_check(self, tombstone: Signed, grant: Grant) -> dict[Member, Set[bytes]]:
        """Stores a tombstone, then searches each node, once for concurrent callers. Returns the IDs on each node."""
        with self._changed:
            self._sending += 1
        try:
            self._storer.store(tombstone, _NO_PAYLOAD, grant)
        except BaseException:
            with self._changed:
                self._sending -= 1
                self._changed.notify()
            raise
        with self._changed:  # in one step, or the leader could find nobody sending and search without this one
            self._sending -= 1
            check = self._next_check
            check.nonces.append(tombstone.attribute(headers.NONCE) or "")
            self._changed.notify()
            leads = len(check.nonces) == 1
            if leads:
                self._changed.wait_for(lambda: not self._sending or len(check.nonces) >= _WORTH_A_SEARCH, _LONGEST_WAIT)
                self._next_check = _Check()
        if leads:
            held: dict[Member, Set[bytes]] = {}
            try:
                members = self._context.topology.view().members
                found = self._context.client.threads.each(lambda one: self._held_by(one, min(check.nonces)), members)
                held.update(zip(members, found, strict=True))
            finally:
                check.held.set_result(held)
        return check.held.result()

    def _held_by(self, member: Member, first_nonce: str) -> Set[bytes]:
        if (peer := member.peer()) is None:
            return set()
        ours, start = [Filter(headers.NONCE, "prefix", self._prefix)], (first_nonce, bytes(ID_SIZE))
        try:
            return self._searcher.ids_on(Route(peer, local=True), ours, start, _ROWS_ASKED)
        except errors.NeoFSError:  # a token may allow deleting and not searching
            return set()
