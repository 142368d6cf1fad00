"""Searches a container, and reports whether the result is complete.

We ask each of the container's nodes for its own rows and merge them. That shows how many failed, waits for no dead
node, and escapes the sampling by which a node hides part of a wide EC container. Only when too few can be reached
does a configured node do the asking.
"""

import math
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import NamedTuple

from neofsfs.client import errors
from neofsfs.client.model import Filter, Position, SearchPage
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.race import FINAL
from neofsfs.client.object.service import Route
from neofsfs.client.placement.topology import Member, View
from neofsfs.client.rpc.peer import Peer
from neofsfs.client.search.order import MAX_COUNT, NodePage, Query, SearchRow, SortKey

_MAX_ROWS = 2_000_000
_STRAGGLER_GRACE = 0.25
_UNEVENNESS = 2  # a page ends with the fullest node's answer, and weights give some nodes twice the mean
_SPARE_ROWS = 16  # covers the luck of the draw in how a small page is spread over the nodes
_SAMPLING_MISS = 1e-9  # the accepted chance that repeated sampling still hides an object
_MAX_SAMPLES = 96
_SAMPLES_AT_ONCE = 8
_SAMPLES_OF_UNKNOWN_WIDTH = 24


class _Answer(NamedTuple):
    pages: list[NodePage]
    complete: bool


class _Reply(NamedTuple):
    found: NodePage
    complete: bool
    signer: bytes  # empty unless the route asked for a signature


class Searcher:
    def __init__(self, context: ContainerContext, *, patient: bool = False) -> None:
        """With `patient`, searches wait for slow nodes too, to find objects that may have a single copy."""
        self._patient = patient
        self._context = context
        self._client = context.client
        self._suffice = context.topology.suffice
        self._has_seen_rows = False

    def page(
        self, filters: Sequence[Filter], attributes: Sequence[str], after: Position | None, count: int
    ) -> SearchPage:
        query = Query(self._context.id, filters, attributes)
        count = max(1, min(count, MAX_COUNT))
        answer = self._ask(query, query.start(after), count)
        rows, position = query.merge(answer.pages, None if count == MAX_COUNT else count)
        return SearchPage(rows, position is not None, answer.complete)

    def everything(self, filters: Sequence[Filter], attributes: Sequence[str]) -> SearchPage:
        query = Query(self._context.id, filters, attributes)
        rows: list[SearchRow] = []
        position, complete = None, True
        while len(rows) < _MAX_ROWS:
            answer = self._ask(query, position, MAX_COUNT * len(self._context.topology.view().members) or MAX_COUNT)
            page, position = query.merge(answer.pages, None)
            rows += page
            complete &= answer.complete
            if position is None:
                return SearchPage(rows, False, complete)
        raise errors.NodeError(f"a search returned more than {_MAX_ROWS} rows")

    def ids_on(self, route: Route, filters: Sequence[Filter], after: Position, count: int) -> set[bytes]:
        """Asks one node for one page. Returns the IDs in it."""
        query = Query(self._context.id, filters, [])
        return {object_id for _, object_id in self._ask_one(route, query, query.start(after), count).found.rows}

    def check_absence(self, error: errors.NotFound) -> None:
        """Raises Incomplete if a "not found" cannot be trusted, because all the object's holders may be down."""
        if not isinstance(error, errors.AlreadyRemoved) and not self._sees_everything():
            raise errors.Incomplete(f"too many of the container's nodes are down to trust this answer: {error}")

    def _sees_everything(self) -> bool:
        try:
            return self.page([], [], None, 1).complete
        except errors.AccessDenied:
            return not any(member.lost for member in self._context.topology.view().members)

    def _ask(self, query: Query, after: SortKey | None, count: int) -> _Answer:
        view = self._context.topology.view()
        reachable = _reachable(view)
        if not self._suffice(view, reachable) and any(member.lost for member in view.members):
            view = self._context.topology.recheck()
            reachable = _reachable(view)
        answer = self._ask_members(view, reachable, query, after, count) if self._suffice(view, reachable) else None
        if answer is None or not answer.complete:
            relayed = self._ask_relay(view, query, after, min(count, MAX_COUNT))
            answer = _Answer(relayed.pages + (answer.pages if answer else []), relayed.complete)
        self._has_seen_rows |= any(rows for rows, _ in answer.pages)
        return answer

    def _ask_members(
        self, view: View, peers: dict[Member, Peer], query: Query, after: SortKey | None, count: int
    ) -> _Answer:
        share = max(vector.rule.total / len(vector.members) for vector in view.container_vectors)
        each = min(count, MAX_COUNT, math.ceil(count * share * _UNEVENNESS) + _SPARE_ROWS)
        running: dict[Future[_Reply], Member] = {
            self._client.threads.start(partial(self._ask_one, Route(peer, local=True), query, after, each)): member
            for member, peer in peers.items()
        }
        started = time.monotonic()
        pages: dict[Member, NodePage] = {}
        while running:
            # Once the answers suffice, the rest can only add objects that have fewer copies than they should.
            grace = None
            if self._suffice(view, pages) and not self._patient:
                all_slow = all(peers[member].slow for member in running.values())
                grace = 0 if all_slow else _STRAGGLER_GRACE + 2 * (time.monotonic() - started)
            done, _ = wait(running, grace, FIRST_COMPLETED)
            if not done:
                break
            for future in done:
                member, error = running.pop(future), future.exception()
                if not isinstance(error, errors.NeoFSError) or isinstance(error, (*FINAL, errors.TimedOut)):
                    pages[member] = future.result().found
        for member in running.values():
            if not peers[member].slow:
                peers[member].mark_slow()
        return _Answer(list(pages.values()), self._suffice(view, pages))

    def _ask_relay(self, view: View, query: Query, after: SortKey | None, count: int) -> _Answer:
        def ask(peer: Peer) -> _Reply:
            may_be_outside = bool(view.members) and peer not in _reachable(view).values()
            reply = self._ask_one(Route(peer, signed=may_be_outside), query, after, count)
            if may_be_outside and reply.complete and not reply.found.rows:
                self._check_relay_reaches_container(view, peer, reply.signer)
            return reply

        needed = self._samples_needed(view) if query.on_user_attributes else 1
        pages: list[NodePage] = []
        # A sample that happens to miss the nodes that are down still counts, so failed ones are drawn again.
        attempts = needed + _SAMPLES_AT_ONCE if query.on_user_attributes and self._context.topology.ec_rules else 1
        attempts = max(attempts, 3 * needed - 2)
        while needed > 0 and attempts > 0:
            batch = min(needed, _SAMPLES_AT_ONCE)
            for found, complete, _ in self._client.threads.each(self._client.pool.run, [ask] * batch):
                pages.append(found)
                needed -= complete
            attempts -= batch
        return _Answer(pages, needed <= 0)

    def _samples_needed(self, view: View) -> int:
        """Returns how often to repeat a relayed search: a node asks only parity + 1 random nodes of an EC rule."""
        if not self._context.topology.ec_rules:
            return 1
        if not view.container_vectors:
            return _SAMPLES_OF_UNKNOWN_WIDTH
        miss = 1.0
        for rule, members in view.container_vectors:
            asked = rule.redundancy + 1
            miss *= math.comb(max(0, len(members) - rule.total), asked) / math.comb(len(members), asked)
        return min(_MAX_SAMPLES, math.ceil(math.log(_SAMPLING_MISS, miss))) if 0 < miss < 1 else 1

    def _check_relay_reaches_container(self, view: View, relay: Peer, signer: bytes) -> None:
        """Raises Unreachable if an empty result came from a relay that reaches no node of the container.

        A relay passes on a member's signed reply, or else sends an unsigned one. One that gathers the rows itself signs
        with its own key, and is judged by whether it sees any object at all.
        """
        if any(member.key == signer for member in view.members) or (signer and _reachable(view)):
            return
        refused = all(member.peers and not member.silent for member in view.members)
        if not signer or ((refused or self._has_seen_rows) and not self._has_any_object(relay)):
            raise errors.Unreachable(
                f"node {relay.address} is outside the container, and no node inside it seems to be up"
                + (" (if they are only out of this machine's reach, use --no-direct)" if signer else "")
            )

    def _has_any_object(self, relay: Peer) -> bool:
        return bool(self._ask_one(Route(relay), Query(self._context.id, [], []), None, 1).found.rows)

    def _ask_one(self, route: Route, query: Query, after: SortKey | None, count: int) -> _Reply:
        while True:
            try:
                reply, complete = self._context.objects.search(route, query.request(after, count))
                found = query.read(reply.body, after, count, route.peer.address)
                return _Reply(found, complete, reply.verify_header.body_signature.key)
            except errors.ReplyTooLarge:
                if count == 1:
                    raise
                count //= 2


def _reachable(view: View) -> dict[Member, Peer]:
    return {member: peer for member in view.members if (peer := member.peer())}
