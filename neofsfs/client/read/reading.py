"""Reads and verifies ranges of objects.

A split object is read child by child. Children may be split again, as the S3 gateway's multipart uploads are.
"""

import enum
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial

from cachetools import LRUCache

from neofsfs.client import errors
from neofsfs.client.base.threads import SharedCache, SharedCalls
from neofsfs.client.ids import encode_id
from neofsfs.client.model import Child
from neofsfs.client.object.blocks import BlockChecker, BlockHashes
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.race import REFUSALS
from neofsfs.client.object.service import IsSplit, Route
from neofsfs.client.read.header_cache import HeaderCache, ObjectLayout
from neofsfs.client.read.holders import Holders, uncheckable
from neofsfs.client.read.ranges import WIDEST_CHECK, ByteRun, PieceRead, WrongSize, block_hashes, overlap, widen
from neofsfs.client.read.reassembly import Reassembly, SharedFetches, part_size
from neofsfs.client.read.root_reading import RootReader

MAX_NESTING = 4
_LIKELY_SPLIT = 16 << 20
_WINDOW = 16 << 20
_REQUEST_BYTES = 256 << 10  # what one more request among many costs, as bytes of payload
_LARGEST_PIECE = 256 << 20  # held in memory at once, unless the network allows larger objects
_HEAD = 1 << 20
_PIECES_LEARNED = 1024
_JOINED_KEPT = 2

Write = Callable[[int, bytearray | memoryview], None]


class _NoBlockHashes(Exception):
    pass


class _OnlyWhole(Exception):
    """A node must join the EC parts, and a 0.55 node is reliable only when it joins a whole piece."""


class _CheckMode(enum.Enum):
    """What is done about a range that no hash covers."""

    NONE = enum.auto()
    COMPARE = enum.auto()  # with the other copies, or with what the parity gives
    CHECK = enum.auto()  # by fetching its whole piece


class Reader:
    def __init__(self, context: ContainerContext, holders: Holders, cache: HeaderCache) -> None:
        self._context = context
        self._client = context.client
        self._holders = holders
        self._cache = cache
        self._roots = RootReader(context, holders)
        self._shared = SharedFetches()
        self._learning = SharedCalls()
        self._learned = SharedCache[bytes, BlockHashes | None](LRUCache(_PIECES_LEARNED))
        # Whole pieces that were fetched for a range. Not every caller can keep them for the next one.
        self._joined = SharedCache[bytes, memoryview](LRUCache(_JOINED_KEPT))

    def runs(self, object_id: bytes, size: int, wanted: range, *, strict: bool = False) -> Iterator[ByteRun]:
        """Reads a range that is not empty. Yields adjacent runs that cover at least `wanted`.

        Unless `strict`, a range of a large piece without block hashes goes unchecked.
        """
        # Every reader begins at the head, before it is known to want more.
        mode = _CheckMode.COMPARE if wanted.start < _HEAD else _CheckMode.NONE
        if strict or self._client.settings.verify_strict:
            mode = _CheckMode.CHECK
        try:
            yield from self._read_or_relay(object_id, size, wanted, mode)
        except WrongSize as error:
            raise errors.Corrupt(str(error)) from None

    def try_many(self, sizes: Mapping[bytes, int]) -> dict[bytes, bytearray]:
        """Reads small objects with one Get each. Returns the verified payloads by ID; `runs` can get the others.

        All are under way at once on this thread, since for so few bytes a thread switch costs more than the request.
        For the same reason a node joins the parts of an erasure-coded one. It may add their padding.
        """
        padding = max((rule.data for rule in self._context.topology.ec_rules), default=0)
        within = self._client.pace.allowance(sum(sizes.values()) + len(sizes) * _REQUEST_BYTES)
        started, found = [], {}
        with ExitStack() as calls:
            for object_id, size in sizes.items():
                if best := self._holders.best(object_id):
                    piece = PieceRead(object_id, size, None, self._cache.accept)
                    route, limit = best._replace(local=not padding), size + padding
                    with suppress(errors.NeoFSError):
                        call = self._context.objects.start_get(
                            route, object_id, limit, piece.take_header, within, raw=not padding
                        )
                        started.append((piece, calls.enter_context(call)))
            for piece, receive in started:
                with suppress(errors.NeoFSError, IsSplit, WrongSize):
                    data = receive()[: piece.size]
                    piece.check(piece.whole, data)
                    if piece.can_check(piece.whole):
                        found[piece.id] = data
        return found

    def try_streaming(self, object_id: bytes, size: int, wanted: range, write: Write) -> bool:
        """Writes verified blocks as they arrive, at offsets from `wanted.start`. Returns False if `runs` is needed.

        No buffer then outgrows the processor's cache, which saves a third of the work. A second holder may be asked
        meanwhile, so other threads may write a block again, even after this has returned.
        """
        try:
            if self._context.topology.ec_rules or (child := self._child_with(object_id, size, wanted)) is None:
                return False
            layout, span = self._cache.known(child.id), overlap(wanted, child.offset, child.size)
            piece = PieceRead(child.id, child.size, layout and layout.signed, self._cache.accept)
            if span == piece.whole or span != piece.plan(span, strict=True) or (layout and layout.children is not None):
                return False
            self._holders.ask(piece.id, partial(self._stream, piece, span, write), len(span))
        except (_NoBlockHashes, IsSplit, WrongSize, errors.Corrupt, errors.AccessDenied):
            return False
        return True

    def try_streaming_unchecked(self, object_id: bytes, wanted: range, write: Write) -> bool:
        """Writes a range as it arrives, at the object's offsets, with no hash checked. Otherwise as `try_streaming`."""
        if self._context.topology.ec_rules:
            return False

        def stream(child: Child, span: range, route: Route) -> None:
            position = child.offset + span.start

            def take(chunk: bytes | memoryview) -> None:
                nonlocal position
                write(position, memoryview(chunk))
                position += len(chunk)

            self._context.objects.get(route, child.id, child.size, span, raw=True, take=take)

        try:
            layout = self._cache.layout(object_id)
            for child in layout.children or [Child(object_id, 0, layout.signed.size)]:
                if span := overlap(wanted, child.offset, child.size):
                    self._holders.ask(child.id, partial(stream, child, span), len(span))
        except (IsSplit, errors.Corrupt, errors.AccessDenied):
            return False
        return True

    def _child_with(self, object_id: bytes, size: int, wanted: range) -> Child | None:
        """Returns the child that holds all of a range, the object itself if not known to be split, or else None."""
        layout = self._cache.layout(object_id) if size > _LIKELY_SPLIT else self._cache.known(object_id)
        if layout is None or layout.children is None:
            return Child(object_id, 0, size)
        if layout.signed.size != size or _narrow_hashes(layout.signed):
            return None
        child = layout.children[bisect_right(layout.children, wanted.start, key=lambda child: child.offset) - 1]
        return child if wanted.stop <= child.offset + child.size else None

    def _stream(self, piece: PieceRead, span: range, write: Write, route: Route) -> None:
        checker: BlockChecker | None = None

        def take(chunk: bytes | memoryview) -> None:
            nonlocal checker
            if checker is None:
                if piece.signed is None or (hashes := block_hashes(piece.signed)) is None:
                    raise _NoBlockHashes
                checker = BlockChecker(hashes, span.start)
            for offset, block in checker.feed(chunk):
                write(offset - span.start, block)

        on_header = piece.take_header if piece.signed is None else None
        self._context.objects.get(route, piece.id, piece.size, span, raw=True, on_header=on_header, take=take)

    def _read_or_relay(self, object_id: bytes, size: int, wanted: range, mode: _CheckMode) -> Iterator[ByteRun]:
        """Yields the runs of a range. If an eACL refuses the children, it has a node assemble the object."""
        position = wanted.start
        try:
            for run in self._read_span(object_id, size, wanted, mode, 0):
                position = run.offset + len(run.data)
                yield run
            return
        except errors.AccessDenied:
            root = self._cache.header(object_id)
        if root.size != size:
            raise WrongSize(root, size)
        rest = range(position, wanted.stop)
        for run in self._roots.runs(root, rest, _narrow_hashes(root), strict=mode is _CheckMode.CHECK):
            yield run if position == wanted.start else run.cut(range(position, size))

    def _read_span(self, object_id: bytes, size: int, wanted: range, mode: _CheckMode, depth: int) -> Iterator[ByteRun]:
        if depth > MAX_NESTING:
            raise errors.Corrupt(f"object {encode_id(object_id)} is split more than {MAX_NESTING} times over")
        layout = self._cache.known(object_id)
        if layout is None and size > _LIKELY_SPLIT and depth == 0:
            layout = self._cache.layout(object_id)
        if layout is None or layout.children is None:
            piece = PieceRead(object_id, size, layout and layout.signed, self._cache.accept)
            try:
                yield self._read_piece(piece, wanted, mode)
                return
            except IsSplit as split:
                layout = self._cache.layout(object_id, split)
            if layout.children is None:
                piece.unsplit = True
                yield self._read_piece(piece, wanted, mode)
                return
        if layout.signed.size != size:
            raise WrongSize(layout.signed, size)
        yield from self._read_split(layout, wanted, mode, depth)

    def _read_split(self, layout: ObjectLayout, wanted: range, mode: _CheckMode, depth: int) -> Iterator[ByteRun]:
        """Yields the runs of a split object, checked by the root's block hashes if a node split it."""
        hashes = _narrow_hashes(layout.signed)
        if hashes is None:
            yield from self._read_children(layout, wanted, mode, depth)
            return
        span = widen(wanted, hashes.block_size, layout.signed.size)
        for start in range(span.start, span.stop, _WINDOW):
            window = range(start, min(span.stop, start + _WINDOW))
            data = self._read_exactly(layout, window, _CheckMode.NONE, depth)
            if not hashes.matches(start, data):
                # Whole children can be checked by themselves, which also finds the bad copy.
                data = self._read_exactly(layout, window, _CheckMode.CHECK, depth)
            yield ByteRun(start, data)

    def _read_exactly(self, layout: ObjectLayout, span: range, mode: _CheckMode, depth: int) -> memoryview:
        cuts = [run.cut(span).data for run in self._read_children(layout, span, mode, depth)]
        return cuts[0] if len(cuts) == 1 else memoryview(b"".join(cuts))

    def _read_children(self, layout: ObjectLayout, wanted: range, mode: _CheckMode, depth: int) -> Iterator[ByteRun]:
        children = layout.children or []
        for index in range(bisect_right(children, wanted.start, key=lambda child: child.offset) - 1, len(children)):
            child = children[index]
            if child.offset >= wanted.stop:
                return
            if inside := overlap(wanted, child.offset, child.size):
                for run in self._read_span(child.id, child.size, inside, mode, depth + 1):
                    yield run._replace(offset=child.offset + run.offset)

    def _read_piece(self, piece: PieceRead, wanted: range, mode: _CheckMode) -> ByteRun:
        run = self._read_widened(piece, wanted, mode)
        if mode is _CheckMode.CHECK and not run.checked:
            raise uncheckable(piece.id)
        return run

    def _read_widened(self, piece: PieceRead, wanted: range, mode: _CheckMode) -> ByteRun:
        piece.learned = self._learned.get(piece.id)
        # Once a copy is known to be damaged, an unchecked range might well come from it.
        strict = mode is _CheckMode.CHECK or (piece.size > WIDEST_CHECK and self._client.meter.has_bad_copy(piece.id))
        span = piece.plan(wanted, strict)
        if span == piece.whole:
            return self._read_whole(piece, wanted)
        try:
            data = self._fetch(piece, span)
        except _OnlyWhole:
            return self._read_joined(piece, wanted)
        except errors.Corrupt:
            # Another client may have carried block hashes over to other content. The payload hash has the last word.
            if piece.signed is None:
                raise
            return self._read_whole(piece, wanted)
        if piece.plan(wanted, strict) == piece.whole:  # the header proved the guess wrong
            return self._read_whole(piece, wanted)
        checked = piece.can_check(span)
        if not checked and mode is _CheckMode.COMPARE and self._is_contradicted(piece, span, data):
            return self._read_whole(piece, wanted)
        return ByteRun(span.start, memoryview(data), checked)

    def _read_joined(self, piece: PieceRead, wanted: range) -> ByteRun:
        if (kept := self._joined.get(piece.id)) is not None:
            return ByteRun(0, kept).cut(wanted)
        run = self._read_whole(piece, wanted)
        if run.checked and len(run.data) == piece.size:
            self._joined.put(piece.id, run.data)
        return run

    def _is_contradicted(self, piece: PieceRead, span: range, data: bytes | bytearray) -> bool:
        def differs(read: Callable[[], bytes | bytearray]) -> bool:
            with suppress(errors.NeoFSError, IsSplit):
                return read() != data
            return False

        reads: list[Callable[[], bytes | bytearray]]
        if vectors := self._context.topology.view().ec_vectors(piece.id):
            parts = Reassembly(self._context, self._holders, self._shared, piece, vectors[0], _everywhere=False)
            reads = [partial(parts.read, span, from_parity=True)]
        else:
            routes = [route for route in self._holders.primaries(piece.id) if not route.peer.slow]
            reads = [partial(self._get, piece, span, route, raw=True) for route in routes if len(routes) > 1]
        return any(self._client.threads.each(differs, reads))

    def _read_whole(self, piece: PieceRead, wanted: range) -> ByteRun:
        """Fetches a whole piece, and returns it as a run. Concurrent reads of a large one share the download."""
        if wanted == piece.whole or piece.size <= WIDEST_CHECK:
            return ByteRun(0, memoryview(self._fetch(piece, piece.whole)), piece.can_check(piece.whole))
        fetcher, data = self._learning.run((piece.id, piece.size), lambda: (piece, self._fetch_and_hash(piece)))
        run = ByteRun(0, memoryview(data), fetcher.can_check(piece.whole))
        return run if fetcher is piece else run.cut(wanted)  # only one caller need keep all of it

    def _fetch_and_hash(self, piece: PieceRead) -> bytes | bytearray:
        data = self._fetch(piece, piece.whole)
        self._learned.put(piece.id, BlockHashes.of(data) if piece.can_check(piece.whole) else None)
        return data

    def _fetch(self, piece: PieceRead, span: range) -> bytes | bytearray:
        if len(span) > _LARGEST_PIECE and len(span) > self._client.network.info().max_object_size:
            raise errors.Unsupported(f"object {encode_id(piece.id)} is larger than this network lets one piece be")
        if self._context.topology.ec_rules:
            # Parts lie beside what is joined from them. Twice the span would leave other readers no room at 64 MiB.
            with self._client.download_memory.hold(len(span) * 3 // 2):
                return self._fetch_parts(piece, span)
        with self._client.download_memory.hold(len(span)):
            return self._holders.ask(piece.id, partial(self._get, piece, span, raw=True), len(span))

    def _get(
        self, piece: PieceRead, span: range, route: Route, *, raw: bool, ranged: bool = False, pad: int = 0
    ) -> bytearray:
        on_header = piece.take_header if piece.signed is None else None
        with piece.judging_split():
            data = self._context.objects.get(
                route, piece.id, piece.size, span, raw=raw, on_header=on_header, ranged=ranged, padding=pad
            )
        try:
            piece.check(span, data)
        except errors.Corrupt:
            data.clear()  # the error is kept while other copies are tried, and its frames with it
            raise
        return data

    def _fetch_parts(self, piece: PieceRead, span: range) -> bytes | bytearray:
        failures: list[errors.NeoFSError] = []
        vectors = self._context.topology.view().ec_vectors(piece.id)
        for everywhere in (False, True):
            for vector in vectors:
                if any(member.peer() for member in vector.members):
                    try:
                        reassembly = Reassembly(self._context, self._holders, self._shared, piece, vector, everywhere)
                        return reassembly.read(span)
                    except REFUSALS:
                        raise
                    except errors.NeoFSError as error:
                        failures.append(error)
        # An EC container may hold whole objects too, and only a Head tells how an object is stored.
        if piece.signed is None:
            layout = self._cache.layout(piece.id)
            if layout.children is not None:
                raise IsSplit(b"", b"")
            piece.adopt(layout.signed)
        if span != piece.whole:
            raise _OnlyWhole
        corrupt = next((error for error in failures if isinstance(error, errors.Corrupt)), None)
        if corrupt and not piece.can_check(span):
            raise corrupt  # a relay would hand us the same bytes, and nothing to check them against
        try:
            return self._holders.relay(piece.id, partial(self._get_assembled, piece), corrupt)
        except errors.AlreadyRemoved:
            raise
        except errors.NotFound:
            self._cache.fresh(piece.id)
            raise errors.Incomplete(f"too few parts of object {encode_id(piece.id)} can be found") from None

    def _get_assembled(self, piece: PieceRead, route: Route) -> bytearray:
        """Has a node assemble a whole EC piece, and returns it."""
        rules = self._context.topology.ec_rules
        # A whole Get fails if the last data part holds only padding.
        if any((rule.data - 1) * part_size(piece.size, rule) >= piece.size for rule in rules):
            try:
                with self._holders.turn_to_relay_range():
                    return self._get(piece, piece.whole, route, raw=False, ranged=True)
            except errors.AlreadyRemoved:
                raise
            except (errors.NotFound, errors.NodeError):  # a range fails while the holder of part 0 is down
                pass
        return self._get(piece, piece.whole, route, raw=False, pad=max(rule.data for rule in rules))


def _narrow_hashes(root: Signed) -> BlockHashes | None:
    hashes = block_hashes(root)
    return hashes if hashes and hashes.block_size <= WIDEST_CHECK else None
