"""Reads a span of one erasure-coded piece from its parts.

Each range comes from the data part that holds it. If that part is missing, slow or wrong, the same range of any
`data` other parts rebuilds it. Which part is wrong cannot be seen in a range, so it is found by leaving parts out.
"""

import hashlib
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial
from itertools import combinations, islice
from typing import NamedTuple

from cachetools import TTLCache

from neofsfs.client import errors
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.race import REFUSALS
from neofsfs.client.object.service import IsSplit, PartIndex, Route
from neofsfs.client.placement.topology import PlacementVector, Rule
from neofsfs.client.read.holders import Holders
from neofsfs.client.read.ranges import PieceRead, overlap
from neofsfs.client.rpc.peer import Peer
from neofsfs.protocol.object_pb2 import LINK

_MAX_GUESSES = 300
_SHARED_BYTES = 32 << 20
_SHARED_SECONDS = 3.0
_LEAST_SHARED = 256 << 10


class _Arrival(NamedTuple):
    data: bytearray
    peer: Peer
    signed: Signed


class _Fetch(NamedTuple):
    future: Future[_Arrival]
    peers: list[Peer]
    size: int
    late_at: float

    @property
    def arrived(self) -> bool:
        return self.future.done() and self.future.exception() is None

    @property
    def on_time(self) -> bool:
        return self.arrived if self.future.done() else time.monotonic() < self.late_at


class SharedFetches:
    """Shares recent fetches of parts between the reads of a piece that lacks a data part.

    Rebuilding that part takes the same bytes that a sequential reader asks for next.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fetches: TTLCache[Hashable, _Fetch] = TTLCache(
            _SHARED_BYTES, _SHARED_SECONDS, getsizeof=lambda fetch: min(fetch.size, _SHARED_BYTES)
        )

    def join(self, key: Hashable, start: Callable[[], _Fetch]) -> _Fetch:
        with self._lock:
            fetch = self._fetches.get(key)
            if fetch is None or not fetch.on_time:
                fetch = self._fetches[key] = start()
            return fetch


def part_size(size: int, rule: Rule) -> int:
    return -(-size // rule.data)


def part_hash(parent: Signed, rules: list[Rule], part: PartIndex) -> bytes | None:
    hashes = headers.part_hashes(parent, sum(rule.total for rule in rules))
    return hashes[sum(rule.total for rule in rules[: part.rule]) + part.number] if hashes else None


@dataclass(eq=False)
class Reassembly:
    """One read of an EC piece. With `_everywhere` it looks for each part on all nodes, not only on its holders."""

    _context: ContainerContext
    _holders: Holders
    _shared: SharedFetches
    _piece: PieceRead
    _vector: PlacementVector
    _everywhere: bool

    def __post_init__(self) -> None:
        self._client = self._context.client
        self._rule = self._vector.rule
        assert self._rule.ec_index is not None
        self._rule_index = self._rule.ec_index
        self._degraded = any(member.down for member in self._vector.members[: self._rule.data])
        self._part_size = part_size(self._piece.size, self._rule)
        self._fetches: dict[tuple[int, range], _Fetch] = {}
        self._over = threading.Event()

    def read(self, span: range, *, from_parity: bool = False) -> bytes | bytearray:
        """Reads and returns a span. With `from_parity` it is rebuilt without the parts that hold it, to compare."""
        # Taking the padding along gives the parts of a whole read equal ranges, so a rebuild can share them.
        padded = range(span.start, self._part_size * self._rule.data) if span.stop == self._piece.size else span
        part_ranges = {
            number: part_range
            for number in range(self._rule.data)
            if overlap(span, number * self._part_size, self._part_size)
            and (part_range := overlap(padded, number * self._part_size, self._part_size))
        }
        self._degraded &= span != self._piece.whole  # a whole read has no neighbours
        try:
            if from_parity:
                return self._guess(span, part_ranges, set(part_ranges))
            for number, part_range in part_ranges.items():
                self._start(number, part_range)
            return self._read_verified(span, part_ranges)
        finally:
            self._over.set()

    def _read_verified(self, span: range, part_ranges: dict[int, range]) -> bytes | bytearray:
        failure: errors.NeoFSError | None = None
        numbers = range(self._rule.total)
        guesses = (set(guess) for count in range(self._rule.redundancy + 1) for guess in combinations(numbers, count))
        for suspects in islice(guesses, _MAX_GUESSES):
            try:
                data = self._guess(span, part_ranges, suspects)
            except REFUSALS:
                raise
            except errors.NeoFSError as error:
                if failure is None and not isinstance(error, errors.Corrupt):
                    raise
                failure = failure or error.with_traceback(None)  # its frames hold the wrong bytes
            else:
                self._record_bad_parts(suspects)
                return data
        assert failure is not None
        raise failure

    def _guess(self, span: range, part_ranges: dict[int, range], suspects: set[int]) -> bytes | bytearray:
        data = _join([self._read_part(*item, suspects) for item in part_ranges.items()], len(span))
        self._check(span, data, part_ranges)
        return data

    def _check(self, span: range, data: bytes | bytearray, part_ranges: dict[int, range]) -> None:
        self._piece.check(span, data)
        if self._piece.can_check(span):
            return
        assert self._piece.signed is not None
        rules = self._context.topology.ec_rules
        for number, part_range in part_ranges.items():
            expected = part_hash(self._piece.signed, rules, PartIndex(self._rule_index, number))
            if expected and len(part_range) == self._part_size:
                start = number * self._part_size - span.start
                part = data[start : start + self._part_size].ljust(self._part_size, b"\0")
                if hashlib.sha256(part).digest() != expected:
                    raise errors.Corrupt(f"part {number} does not match its hash")

    def _record_bad_parts(self, suspects: set[int]) -> None:
        for (number, part_range), fetch in list(self._fetches.items()):
            if number in suspects and fetch.arrived and len(self._arrived(part_range, suspects)) >= self._rule.data:
                data, peer, _ = fetch.future.result()
                if data != self._read_part(number, part_range, suspects):
                    problem = f"part {number} of EC rule {self._rule_index} is damaged"
                    self._client.meter.bad_copy(self._piece.id, peer.address, problem)

    def _read_part(self, number: int, part_range: range, suspects: set[int]) -> bytes | bytearray:
        """Returns a range of one part, fetched or rebuilt without using the `suspects`."""
        while True:
            arrived = self._arrived(part_range, suspects)
            if number in arrived:
                return arrived[number]
            if len(arrived) >= self._rule.data:
                return self._rebuild(number, part_range, arrived)
            if number in suspects or not self._fetches[number, part_range].on_time:
                self._fetch_more_parts(part_range, suspects)
            self._wait_for_parts(part_range, suspects, len(arrived))

    def _rebuild(self, number: int, part_range: range, arrived: dict[int, bytearray]) -> bytes:
        from neofsfs.client.object.erasure import Codec  # loads numpy, which healthy reads can do without

        direct = self._fetches.get((number, part_range))
        if direct and not direct.future.done() and not direct.on_time:
            direct.peers[0].mark_slow()
        return Codec(self._rule.data, self._rule.redundancy).rebuild(arrived, number)  # type: ignore[arg-type]

    def _fetches_of(self, part_range: range, suspects: set[int]) -> dict[int, _Fetch]:
        return {n: fetch for (n, span), fetch in self._fetches.items() if span == part_range and n not in suspects}

    def _arrived(self, part_range: range, suspects: set[int]) -> dict[int, bytearray]:
        arrived = {}
        for number, fetch in self._fetches_of(part_range, suspects).items():
            if fetch.future.done():
                error = fetch.future.exception()
                if not isinstance(error, errors.NeoFSError) or isinstance(error, REFUSALS):
                    arrived[number], _, signed = fetch.future.result()
                    self._piece.adopt(signed)  # a shared fetch gave the header to another read
        return arrived

    def _fetch_more_parts(self, part_range: range, suspects: set[int]) -> None:
        """Starts fetching other parts until enough of them look likely to arrive."""
        fetches = self._fetches_of(part_range, suspects)
        lacking = self._rule.data - sum(fetch.on_time for fetch in fetches.values())
        for number in range(self._rule.total):
            if lacking > 0 and number not in suspects and number not in fetches:
                lacking -= self._start(number, part_range).on_time

    def _wait_for_parts(self, part_range: range, suspects: set[int], arrived_before: int) -> None:
        fetches = self._fetches_of(part_range, suspects)
        running = [fetch for fetch in fetches.values() if not fetch.future.done()]
        if sum(fetch.arrived for fetch in fetches.values()) > arrived_before:
            return
        if running:
            now = time.monotonic()
            # Never for long: a fetch may have ended, and freed a place, since the caller last looked.
            pause = min([0.25, *(fetch.late_at - now for fetch in running if fetch.late_at > now)])
            wait([fetch.future for fetch in running], pause, FIRST_COMPLETED)
        elif len(fetches) + len(suspects) == self._rule.total:
            failures = [error for f in fetches.values() if isinstance(error := f.future.exception(), errors.NeoFSError)]
            raise errors.most_telling([errors.Incomplete("too few parts are left to rebuild from"), *failures])

    def _start(self, number: int, part_range: range) -> _Fetch:
        if self._degraded and len(part_range) >= _LEAST_SHARED:
            key = self._piece.id, self._rule_index, number, part_range
            fetch = self._shared.join(key, partial(self._begin, number, part_range, None))
        else:
            fetch = self._begin(number, part_range, self._over)
        self._fetches[number, part_range] = fetch
        return fetch

    def _begin(self, number: int, part_range: range, stop: threading.Event | None) -> _Fetch:
        members = self._vector.for_part(number)
        if not self._everywhere:
            members = members[: len(range(number, len(members), self._rule.total))]
        peers = [peer for member in members if (peer := member.peer())]
        future: Future[_Arrival]
        if peers:
            future = self._client.threads.start(partial(self._fetch, number, part_range, peers), stop)
        else:
            future = Future()
            future.set_exception(errors.Unreachable(f"no holder of part {number} can be reached"))
        allowance = 0 if peers and peers[0].slow else self._client.pace.allowance(len(part_range))
        return _Fetch(future, peers, len(part_range) if peers else 0, time.monotonic() + allowance)

    def _fetch(self, number: int, part_range: range, peers: list[Peer]) -> _Arrival:
        def get(route: Route) -> bytearray:
            on_header = self._take_header if self._piece.signed is None else None
            objects = self._context.objects
            with self._piece.judging_split():
                return objects.get(route, self._piece.id, self._part_size, part_range, raw=False, on_header=on_header)

        failures = []
        for peer in peers:
            route = Route(peer, local=True, part=PartIndex(self._rule_index, number))
            try:
                request = partial(self._holders.watch, self._piece.id, get, route)
                data = self._client.pace.timed(len(part_range), request)
                assert self._piece.signed is not None
                return _Arrival(data, peer, self._piece.signed)
            except REFUSALS:
                raise
            except errors.NeoFSError as error:
                failures.append(error)
        raise errors.most_telling(failures)

    def _take_header(self, part: Signed) -> None:
        if part.header.object_type == LINK:  # what a node sends for a part of a split object
            raise IsSplit(headers.id_of(part.header), b"")
        self._piece.take_header(part.parent())


def _join(part_ranges: list[bytes | bytearray], length: int) -> bytes | bytearray:
    """Joins the parts' ranges, and returns them without the padding. A single range is not copied."""
    if len(part_ranges) == 1 and len(part_ranges[0]) == length:
        return part_ranges[0]
    data = bytearray().join(part_ranges)
    del data[length:]
    return data
