"""The files that hold unsent bytes, one for each layer, and their rows. `state.content` decides what layers a file has.

Every write that returned survives a killed process: the bytes and the size are the layer file's own, and an extent
is committed before the write returns. A layer that has been synced is never cut short, and its file is removed only
after the database has durably stopped naming it.

Checksums are taken as the bytes are written. A layer has none if its mount died while it was open for writing.
"""

import contextlib
import ctypes
import errno
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from neofsfs.state.chains import Chains
from neofsfs.state.checksums import BLOCK, Checksums, Damaged, read_checked
from neofsfs.state.content_map import LocalFile
from neofsfs.state.database import Database
from neofsfs.state.descriptors import Descriptors
from neofsfs.state.inodes import Inode
from neofsfs.state.ranges import Range, Ranges

_PUNCH_HOLE = 3  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
_libc = ctypes.CDLL(None, use_errno=True)


@dataclass(slots=True, eq=False)
class Layer:
    ino: int
    id: int
    floor: int
    sealed: bool = False
    clean: bool = False
    synced_size: int | None = None
    synced_extents: int = 0
    path: str = ""
    size: int = 0
    extents: Ranges = field(default_factory=Ranges)
    extent_count: int = 0
    checksums: Checksums | None = None
    changes: int = 1  # a sync is needed while this differs from `synced_changes`
    synced_changes: int = 0
    syncing: bool = False
    # How this mount has written it: the bytes in all, the highest end, and whether a write went well back from that.
    bytes_written: int = 0
    reached: int = 0
    is_sequential: bool = True


def punch_hole(descriptor: int, start: int, end: int) -> None:
    if _libc.fallocate(descriptor, _PUNCH_HOLE, ctypes.c_int64(start), ctypes.c_int64(end - start)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _blocks_within(checksums: Checksums, start: int, end: int) -> list[int]:
    """Returns the written blocks that a range touches. The file may be huge and sparse, or the range short."""
    blocks = range(start - start % BLOCK, end, BLOCK)
    if len(blocks) < len(checksums):
        return [block for block in blocks if block in checksums]
    return sorted(block for block in checksums if block in blocks)


def _allocated(descriptor: int, end: int, limit: int) -> Iterator[Range]:
    while end < limit:
        try:
            start = os.lseek(descriptor, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        end = os.lseek(descriptor, start, os.SEEK_HOLE)
        yield start, end


class Spool:
    def __init__(self, db: Database, directory: Path) -> None:
        self._db = db
        self.directory = directory
        self._prefix = f"{directory}/"
        directory.mkdir(exist_ok=True)
        self._descriptors = Descriptors()
        self.chains = Chains(db)
        self._last_id = max([db.value("SELECT max(id) FROM layer") or 0, *self._file_ids(), *self.chains.by_layer])
        self.trash: list[str] = []  # files to remove after the next sync of the database
        # Both are by layer, and outlast a rollback, which loads the layers anew.
        self._unsaved_checksums: dict[int, Checksums] = {}
        self._failures: dict[int, str] = dict(db.execute("SELECT * FROM layer_failure"))
        self._has_unsaved_failures = False

    def _file_ids(self) -> set[int]:
        return {int(name) for name in os.listdir(self.directory) if name.isdigit()}

    def file(self, layer_id: int) -> str:
        return f"{self._prefix}{layer_id}"

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def layers(self, inode: Inode) -> list[Layer]:
        if inode.layers is None:
            query = "SELECT * FROM layer WHERE ino = ? ORDER BY clean DESC, id"
            inode.layers = [self._load(Layer(*row)) for row in self._db.execute(query, (inode.ino,)).fetchall()]
        return inode.layers

    def _load(self, layer: Layer) -> Layer:
        layer.path = self.file(layer.id)
        try:
            layer.size = os.stat(layer.path).st_size
        except FileNotFoundError:
            layer.size = -1  # reading it will fail, which is better than showing zeros
        if layer.floor:
            extents = self._db.execute("SELECT start, stop FROM extent WHERE layer = ?", (layer.id,)).fetchall()
            layer.extents, layer.extent_count = Ranges(extents), len(extents)
        saved = self._db.value("SELECT checksums FROM layer_checksums WHERE layer = ?", layer.id)
        layer.checksums = self._unsaved_checksums.get(layer.id) if saved is None else Checksums.unpack(saved)
        return layer

    def layered_inodes(self, *, edited: bool = False) -> list[int]:
        return [ino for (ino,) in self._db.execute("SELECT DISTINCT ino FROM layer WHERE NOT (clean AND ?)", (edited,))]

    def patched_inodes(self) -> list[int]:
        """Returns the inodes with a layer that lets lower content show through."""
        return [ino for (ino,) in self._db.execute("SELECT DISTINCT ino FROM layer WHERE floor > 0")]

    def open_layer(self, inode: Inode, size: int) -> Layer:
        layer = Layer(inode.ino, self.new_id(), floor=min(size, inode.size), size=size)
        layer.path = self.file(layer.id)
        descriptor = self._descriptors.open(layer.path, os.O_RDWR | os.O_CREAT | os.O_EXCL)
        try:
            if size:
                os.ftruncate(descriptor, size)
        except OSError:
            self.remove_file(layer.path)
            raise
        layer.checksums = self._unsaved_checksums[layer.id] = Checksums()
        self._insert(layer)
        self.layers(inode).append(layer)
        return layer

    def add_clean_layer(self, inode: Inode, layer_id: int, checksums: Checksums) -> None:
        """Puts a synced file under all other layers."""
        layer = Layer(inode.ino, layer_id, 0, sealed=True, clean=True, path=self.file(layer_id), checksums=checksums)
        layer.size = layer.synced_size = os.stat(layer.path).st_size
        layers = self.layers(inode)
        self._insert(layer)
        self._insert_checksums(layer_id, checksums)
        layers.insert(0, layer)

    def add_empty_layer(self, inode: Inode, layer_id: int, checksums: Checksums) -> None:
        """Takes a synced file with no data as the top layer, through which that much of the base shows."""
        size = os.stat(self.file(layer_id)).st_size
        layer = Layer(inode.ino, layer_id, size, sealed=True, synced_size=size)
        layers = self.layers(inode)
        self._insert(layer)
        self._insert_checksums(layer_id, checksums)
        layers.append(self._load(layer))

    def _insert(self, layer: Layer) -> None:
        self._db.execute(
            "INSERT INTO layer VALUES (?, ?, ?, ?, ?, ?, 0)",
            (layer.ino, layer.id, layer.floor, layer.sealed, layer.clean, layer.synced_size),
        )

    def save(self, layer: Layer) -> None:
        self._db.execute(
            "UPDATE layer SET floor = ?, sealed = ?, clean = ?, synced_size = ?, synced_extents = ?"
            " WHERE ino = ? AND id = ?",
            (layer.floor, layer.sealed, layer.clean, layer.synced_size, layer.synced_extents, layer.ino, layer.id),
        )

    def seal(self, layer: Layer) -> None:
        if not layer.sealed:
            self.save_checksums(layer)
            layer.sealed = True
            self.save(layer)

    def save_checksums(self, layer: Layer) -> None:
        """Saves a layer's checksums, in the caller's transaction."""
        if layer.id in self._unsaved_checksums:
            self._insert_checksums(layer.id, self._unsaved_checksums[layer.id])
            self._db.on_commit.append(partial(self._unsaved_checksums.pop, layer.id, None))

    def _insert_checksums(self, layer_id: int, checksums: Checksums) -> None:
        self._db.execute("INSERT OR REPLACE INTO layer_checksums VALUES (?, ?)", (layer_id, checksums.pack()))

    def _before_change(self, layer: Layer, start: int, end: int) -> None:
        """Withdraws the saved checksums, and checks the old bytes that will share a new checksum with the range."""
        if layer.checksums is None:
            return
        if layer.id not in self._unsaved_checksums:
            with self._db:
                self._db.execute("DELETE FROM layer_checksums WHERE layer = ?", (layer.id,))
                self._db.on_commit.append(partial(self._unsaved_checksums.__setitem__, layer.id, layer.checksums))
        for block in {edge - edge % BLOCK for edge in (start, end) if edge % BLOCK} if layer.size else ():
            if block < layer.size:
                self.read(self.local(layer), block, block + 1)

    def write(self, layer: Layer, offset: int, data: bytes) -> int:
        self._before_change(layer, offset, offset + len(data))
        written = os.pwrite(self._descriptor(layer), data, offset)
        if layer.checksums is not None and not offset % BLOCK and offset + written >= layer.size:
            layer.checksums.add(offset, data[:written])  # no older bytes share its blocks
        elif layer.checksums is not None:
            layer.checksums.add_from(self._descriptor(layer), offset, offset + written)
        layer.size = max(layer.size, offset + written)
        self._cover(layer, offset, offset + written)
        return written

    def punch(self, layer: Layer, start: int, end: int) -> None:
        """Makes a range a hole, which hides the lower content as a write would."""
        self._before_change(layer, start, end)
        punch_hole(self._descriptor(layer), start, end)
        self._checksum_zeros(layer, start, end)
        self._cover(layer, start, end)

    def _cover(self, layer: Layer, start: int, end: int) -> None:
        layer.changes += 1
        end = min(end, layer.floor)
        if start < end and not layer.extents.covers(start, end):
            with self._db:
                self._db.execute("INSERT INTO extent VALUES (?, ?, ?, ?)", (layer.id, layer.extent_count, start, end))
            layer.extents.add(start, end)
            layer.extent_count += 1

    def can_resize(self, layer: Layer, size: int) -> bool:
        """Tells whether a layer can take a size. Below its floor, file and database would have to change at once."""
        may_shrink = (
            size >= max(layer.floor, self.chains.frozen(layer.id)) and layer.synced_size is None and not layer.syncing
        )
        return layer.size >= 0 and (size >= layer.size or may_shrink)

    def is_needless(self, layer: Layer, size: int) -> bool:
        """Tells whether a layer gives none of a file's first `size` bytes, and no power cut would fall back on it."""
        is_kept = layer.synced_size is not None or layer.syncing or layer.id in self.chains.by_layer
        return not is_kept and size <= layer.floor and layer.extents.gaps(0, size) == [(0, size)]

    def resize(self, layer: Layer, size: int) -> None:
        """Sets an open layer's size, in the caller's transaction."""
        if size >= layer.size:
            os.ftruncate(self._descriptor(layer), size)
        else:  # a call that fails must not have destroyed anything
            self._before_change(layer, size, size)
            self._db.on_commit.append(partial(self._shorten, layer, layer.size, size))
        layer.size = size
        layer.changes += 1

    def _shorten(self, layer: Layer, old_size: int, size: int) -> None:
        os.ftruncate(self._descriptor(layer), size)
        self._checksum_zeros(layer, size, old_size)

    def _checksum_zeros(self, layer: Layer, start: int, end: int) -> None:
        """Notes that a range has lost its bytes. A block with nothing left counts as never written."""
        if layer.checksums is None:
            return
        for block in _blocks_within(layer.checksums, start, end):
            is_edge = block < start or block + BLOCK > end
            if is_edge and (left := os.pread(self._descriptor(layer), BLOCK, block)).strip(b"\0"):
                layer.checksums.add(block, left)
            else:
                del layer.checksums[block]

    def written(self, layer: Layer, start: int, end: int) -> list[Range]:
        """Returns the parts of a range in which a layer's file has no holes."""
        checksums = self.local(layer).checksums
        if layer.size < end or (checksums is not None and checksums.are_lost):
            found = Ranges([(start, end)])  # so that it is read, and found damaged
        elif checksums is None:
            chain = self.chains.by_layer.get(layer.id)
            found = Ranges([*(chain.ranges if chain else ()), *_allocated(self._descriptor(layer), start, end)])
        else:
            found = Ranges((block, block + BLOCK) for block in _blocks_within(checksums, start, end))
        return [(first, last) for first, last, has_data in found.split(start, end) if has_data]

    def local(self, layer: Layer) -> LocalFile:
        is_unreadable = layer.checksums is None and layer.id in self._failures
        return LocalFile(layer.path, Checksums.lost() if is_unreadable else layer.checksums)

    def read(self, file: LocalFile, start: int, end: int) -> bytes:
        return read_checked(self._descriptor(file), file.path, start, end, file.checksums)

    def _descriptor(self, file: Layer | LocalFile) -> int:
        try:
            return self._descriptors.open(file.path, os.O_RDWR)
        except FileNotFoundError as error:
            raise Damaged.at(file.path, "is missing") from error

    def fail(self, layer: Layer, cause: str) -> None:
        """Rules out ever uploading a layer. Later writes open another."""
        self._failures[layer.id], self._has_unsaved_failures = cause, True

    @property
    def has_failures(self) -> bool:
        return bool(self._failures)

    def failure(self, layer: Layer) -> str | None:
        return self._failures.get(layer.id)

    def save_failures(self) -> None:
        if self._has_unsaved_failures:
            with self._db:
                self._db.executemany("INSERT OR IGNORE INTO layer_failure VALUES (?, ?)", self._failures.items())
            self._has_unsaved_failures = False

    def failed_inodes(self) -> list[int]:
        query = f"SELECT DISTINCT ino FROM layer WHERE id IN ({', '.join(map(str, self._failures))})"
        return [ino for (ino,) in self._db.execute(query)] if self._failures else []

    def forget_unsynced_checksums(self) -> None:
        """Forgets those of all edits, as a power cut may keep a write and lose its checksum, or the reverse."""
        self._db.execute("DELETE FROM layer_checksums WHERE layer IN (SELECT id FROM layer WHERE NOT clean)")

    def drop_unsynced_extents(self, layer: Layer) -> None:
        self._db.execute("DELETE FROM extent WHERE layer = ? AND number >= ?", (layer.id, layer.synced_extents))

    def drop(self, inode: Inode, layer: Layer) -> None:
        self._db.execute("DELETE FROM layer WHERE ino = ? AND id = ?", (layer.ino, layer.id))
        if layer.extent_count:
            self._db.execute("DELETE FROM extent WHERE layer = ?", (layer.id,))
        self._db.execute("DELETE FROM layer_checksums WHERE layer = ?", (layer.id,))
        if layer.id in self._failures:
            self._db.execute("DELETE FROM layer_failure WHERE layer = ?", (layer.id,))
        self._db.on_commit.append(partial(self._forget, layer.id))
        self.layers(inode).remove(layer)
        self.trash.append(layer.path)
        if layer.id in self.chains.by_layer:
            self.chains.on_unwanted()

    def _forget(self, layer_id: int) -> None:
        self._unsaved_checksums.pop(layer_id, None)
        self._failures.pop(layer_id, None)

    def take_trash(self) -> list[str]:
        trash, self.trash = self.trash, []
        for file in trash:
            self._descriptors.close(file)
        return trash

    def keep_named_files(self) -> None:
        """Rescues the files of layers that a rollback has brought back."""
        if self.trash:
            named = {self.file(layer_id) for (layer_id,) in self._db.execute("SELECT id FROM layer")}
            self.trash = [file for file in self.trash if file not in named]

    def remove_unless_named(self, ino: int, layer_id: int) -> None:
        if not self._db.value("SELECT 1 FROM layer WHERE ino = ? AND id = ?", ino, layer_id):
            self.remove_file(self.file(layer_id))

    def remove_file(self, file: str) -> None:
        self._descriptors.close(file)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(file)

    def sweep(self) -> None:
        """Discards the files that no layer names: a crash leaves them."""
        named = {layer_id for (layer_id,) in self._db.execute("SELECT id FROM layer")}
        self.trash.extend(self.file(layer_id) for layer_id in self._file_ids() - named)

    def close(self) -> None:
        self._descriptors.close_all()
