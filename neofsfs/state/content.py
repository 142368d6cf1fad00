"""A file's content: layers of unsent bytes over its base, the stored object.

Only this module changes an inode's base, layers or `data_gen`. Changes run in the caller's transaction, and the caller
saves the inode.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from neofsfs.format.rows import FOREIGN, MANIFEST, Row
from neofsfs.state.checksums import BLOCK, Checksums
from neofsfs.state.content_map import ContentMap, Extent, Stored
from neofsfs.state.inodes import Inode
from neofsfs.state.journal import Journal, Put
from neofsfs.state.manifests import Manifests
from neofsfs.state.ranges import Range, Ranges, align, length
from neofsfs.state.spool import Layer, Spool

SpoolFile = tuple[int, Checksums]  # the ID of a synced file that no layer names yet


def base_of(inode: Inode) -> Stored:
    assert inode.base, "only a base lies under the lowest layer"
    flags = inode.base_flags
    return Stored(inode.base, inode.base_size, bool(flags & FOREIGN), True, bool(flags & MANIFEST), inode.base_head)


def stored_as(row: Row) -> Stored:
    """Returns the content that a row stands for."""
    head = row.head
    return Stored(row.id, row.file_size, bool(row.flags & FOREIGN), True, bool(row.flags & MANIFEST), head and head.id)


def is_layered(inode: Inode) -> bool:
    """Tells whether the base is a manifest."""
    return bool(inode.base_flags & MANIFEST)


def set_base(inode: Inode, row: Row, generation: int) -> None:
    """Makes an object the base. It holds the content as it was at that `data_gen`."""
    inode.base, inode.base_size, inode.base_flags, inode.base_gen = row.id, row.file_size, row.flags, generation
    inode.base_head = head.id if row.head_text and (head := row.head) else None


def _locate(layers: Sequence[Layer], start: int, end: int) -> list[tuple[int, int, Layer | None]]:
    """Returns the parts of a range in ascending order, each with the layer that holds it, or None for the base."""
    parts: list[tuple[int, int, Layer | None]] = []
    unresolved: list[Range] = [(start, end)] if start < end else []
    for layer in reversed(layers):
        lower: list[Range] = []
        for first, last in unresolved:
            for left, right, written in layer.extents.split(first, min(last, layer.floor)):
                if written:
                    parts.append((left, right, layer))
                else:
                    lower.append((left, right))
            if last > layer.floor:
                parts.append((max(first, layer.floor), last, layer))
        unresolved = lower
    parts.extend((first, last, None) for first, last in unresolved)
    return sorted(parts, key=lambda part: part[0])


@dataclass(slots=True)
class FileContent:
    """A view of one inode that keeps nothing itself, so it stays right after a rollback."""

    _inode: Inode
    _spool: Spool
    _journal: Journal
    _manifests: Manifests

    @property
    def layers(self) -> list[Layer]:
        """The lowest comes first."""
        return self._spool.layers(self._inode)

    def layers_up_to(self, top: int | None) -> list[Layer]:
        return [layer for layer in self.layers if layer.clean or top is None or layer.id <= top]

    @property
    def copy(self) -> Layer | None:
        """The layer that holds a copy of the base."""
        return next((layer for layer in self.layers if layer.clean), None)

    @property
    def top(self) -> Layer | None:
        """The layer that is open for writing."""
        layers = self.layers
        return layers[-1] if layers and not (layers[-1].sealed or self._spool.failure(layers[-1])) else None

    def open_at(self, offset: int) -> Layer | None:
        """Returns the open layer if it takes a write there. What is being sent ahead must not change."""
        top = self.top
        return top if top and offset >= self._spool.chains.frozen(top.id) else None

    @property
    def has_edits(self) -> bool:
        layers = self.layers
        return bool(layers) and not layers[-1].clean

    @property
    def needs_base(self) -> bool:
        """Whether some of the content is not in the spool."""
        size = 0 if self._inode.is_dir else self._inode.size
        return any(layer is None for _, _, layer in _locate(self.layers, 0, size))

    @property
    def would_vanish(self) -> bool:
        """Whether a power cut would leave nothing of it."""
        layers = self.layers if self._inode.base is None else []
        return bool(layers) and all(layer.synced_size is None for layer in layers)

    def showing(self, up_to_layer: int | None = None) -> set[Layer]:
        """Returns the layers that give the content its size or any of its bytes."""
        layers = self.layers_up_to(up_to_layer)
        parts = _locate(layers, 0, layers[-1].size) if layers else []
        return {*layers[-1:], *(layer for _, _, layer in parts if layer)}

    def failure(self, up_to_layer: int | None = None) -> str | None:
        """Returns why the content cannot be trusted, if some of it lies in a layer that the disk failed to keep."""
        if not self._spool.has_failures:
            return None
        return next(filter(None, map(self._spool.failure, self.showing(up_to_layer))), None)

    def map(self, start: int, end: int) -> ContentMap:
        """Maps a range of the present content."""
        return self._map(self.layers, start, end)

    def snapshot(self, put: Put) -> ContentMap:
        """Maps the content as it was when a Put was planned."""
        return self._map(self.layers_up_to(put.top_layer), 0, put.size)

    def _map(self, layers: list[Layer], start: int, end: int) -> ContentMap:
        extents = []
        for first, last, layer in _locate(layers, start, end):
            if layer is None:
                extents.append(Extent(first, last, first, stored=base_of(self._inode)))
                continue
            if (chain := self._spool.chains.by_layer.get(layer.id)) and first < chain.released:
                extents += chain.sent.data(first, min(last, chain.released))
                first = chain.released
            if first < last:
                extents.append(Extent(first, last, first, self._spool.local(layer)))
        return ContentMap(end, extents)

    def changes(self, start: int, end: int) -> tuple[Ranges, Ranges]:
        """Returns where in a range the edits have data, and where the base shows. The rest is holes."""
        changed, unchanged = Ranges(), Ranges()
        for first, last, layer in _locate([layer for layer in self.layers if not layer.clean], start, end):
            if layer is None:
                unchanged.add(first, last)
                continue
            for span in self._spool.written(layer, first, last):
                changed.add(*span)
        return changed, unchanged

    def holes(self, start: int, end: int) -> list[Range]:
        """Returns the holes in a range. A plain object has none, nor has a manifest that was never read."""
        end = min(end, self._inode.size)
        data, unchanged = self.changes(start, end)
        for span in unchanged:
            base = self._manifests.map(base_of(self._inode))
            for extent in base.data(*span) if base else [span]:
                data.add(extent[0], extent[1])
        return data.gaps(start, end)

    @contextlib.contextmanager
    def _counting_holes(self, start: int, end: int) -> Iterator[None]:
        """Keeps the inode's count right through a change of this range, without looking at the rest of the file."""
        inode = self._inode
        span = align(min(start, inode.size), end, BLOCK, end + BLOCK)
        before = length(self.holes(*span))
        yield
        inode.holes = max(0, inode.holes - before + length(self.holes(*span)))

    @property
    def was_cut(self) -> bool:
        """Whether the edits have taken away the end of the base."""
        return any(layer.floor < self._inode.base_size for layer in self.layers if not layer.clean)

    def mark_changed(self) -> None:
        """Has the next upload store a whole object."""
        self._inode.data_gen += 1

    def open_layer(self, size: int) -> Layer:
        """Lays an empty layer over the content, which it cuts or extends to `size`."""
        self.seal()
        layer = self._spool.open_layer(self._inode, size)
        self.mark_changed()
        return layer

    def write(self, offset: int, data: bytes) -> int:
        """Writes to the open layer, outside any transaction. Returns the count, which is short only on a full disk."""
        inode, layer = self._inode, self.layers[-1]
        is_dense = not inode.holes and offset <= inode.size
        with contextlib.nullcontext() if is_dense else self._counting_holes(offset, offset + len(data)):
            written = self._spool.write(layer, offset, data)
            inode.size = layer.size
        return written

    def punch(self, start: int, end: int) -> None:
        """Makes a hole in the open layer, outside any transaction."""
        with self._counting_holes(start, end):
            self._spool.punch(self.layers[-1], start, end)

    def truncate(self, size: int) -> None:
        inode = self._inode
        is_dense = not size or (not inode.holes and size <= inode.size)
        with contextlib.nullcontext() if is_dense else self._counting_holes(size, max(size, inode.size)):
            if (top := self.top) and self._spool.can_resize(top, size):
                self._spool.resize(top, size)
            else:
                self.open_layer(size)
                if top and self._spool.is_needless(top, size):  # or a file that is cut step by step piles them up
                    self.drop(top)
            inode.size = size
        inode.holes = min(inode.holes, size)
        self.drop_covered()

    def is_start_of(self, source: Inode) -> bool:
        """Tells whether the content is empty, or nothing but the start of another file's base."""
        size = self._inode.size
        return not size or (
            self._inode.base is not None
            and base_of(self._inode) == base_of(source)
            and self.changes(0, size)[1].covers(0, size)
        )

    def borrow(self, source: Inode, empty: SpoolFile) -> None:
        """Replaces the content with the start of another file's base, as much as the empty file is long."""
        inode = self._inode
        self.drop(*self.layers)
        self._spool.add_empty_layer(inode, *empty)
        inode.base, inode.base_head = source.base, source.base_head
        inode.base_size, inode.base_flags = source.base_size, source.base_flags
        inode.base_gen, inode.data_gen = inode.data_gen + 1, inode.data_gen + 2  # no name's object holds either
        inode.size = self.layers[-1].size
        inode.holes = length(self.holes(0, inode.size))

    def save_checksums(self) -> None:
        for layer in self.layers[-1:]:
            self._spool.save_checksums(layer)

    def seal(self) -> int:
        """Closes the top layer for good. Returns its ID, or 0 if there are no edits."""
        if not self.has_edits:
            return 0
        self._spool.seal(self.layers[-1])
        return self.layers[-1].id

    def drop_covered(self) -> None:
        """Drops the layers that lie under a complete one, except those that an upload or a power cut needs."""
        layers = self.layers
        if len(layers) < 2:
            return
        uploading = self._journal.top_layer(self._inode.ino)
        if self._spool.has_failures and uploading is None:
            self.drop(*filter(self._spool.failure, set(layers) - self.showing()))
        cover = max((index for index, layer in enumerate(layers) if not layer.floor), default=0)
        is_durable = layers[cover].synced_size is not None
        for layer in layers[:cover]:
            is_fallback = not is_durable and (layer.synced_size is not None or layer.syncing)
            is_being_sent = uploading is not None and (layer.clean or layer.id <= uploading)
            if not (is_fallback or is_being_sent):
                self.drop(layer)

    def drop(self, *layers: Layer) -> None:
        for layer in layers:
            self._spool.drop(self._inode, layer)

    def set_copy(self, file: SpoolFile) -> None:
        """Takes a file that holds the base, or as much of it as the layers leave visible."""
        self.drop(*filter(None, [self.copy]))
        self._spool.add_clean_layer(self._inode, *file)

    def commit(self, put: Put, row: Row, merged: SpoolFile | None) -> None:
        """Makes a stored Put the base. Its layers give way to a copy, if any: the top one, or all `merged`."""
        if put.top_layer:
            *lower, top = self.layers_up_to(put.top_layer)
            self.drop(*lower)
            if not (top.floor or row.flags & MANIFEST or self._spool.chains.released(top.id)):
                top.clean = True
                self._spool.save(top)
            else:
                self.drop(top)
                if merged:
                    self.set_copy(merged)
        set_base(self._inode, row, put.data_gen)
        if not self.has_edits:
            self._inode.holes = row.holes

    def rebase(self, twin: Row) -> None:
        """Builds on another object that has the same bytes as the base."""
        set_base(self._inode, twin, self._inode.base_gen)

    def revert(self) -> None:
        """Drops all layers, so that the base shows."""
        self.drop(*self.layers)
        self._inode.size, self._inode.data_gen = self._inode.base_size, self._inode.base_gen
