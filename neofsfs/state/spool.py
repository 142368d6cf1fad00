"""Unsent bytes. A file's content is layers over its base; only the top layer can be open for writing.

Every write that returned survives a killed process: the bytes and the size are the layer file's own, and an extent
is committed before the write returns. A layer that has been synced is never cut short, and its file is removed only
after the database has durably stopped naming it.

Checksums are taken as the bytes are written. A layer has none if its mount died while it was open for writing.
"""

import contextlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from neofsfs.state.checksums import BLOCK, Checksums, Damaged, read_checked
from neofsfs.state.database import Database
from neofsfs.state.descriptors import Descriptors
from neofsfs.state.inodes import Inode
from neofsfs.state.ranges import Range, Ranges


@dataclass(slots=True, eq=False)
class Layer:
    ino: int
    id: int
    floor: int
    sealed: bool = False
    clean: bool = False
    synced_size: int | None = None
    synced_extents: int = 0
    size: int = 0
    extents: Ranges = field(default_factory=Ranges)
    extent_count: int = 0
    checksums: Checksums | None = None
    changes: int = 1  # a sync is needed while this differs from `synced_changes`
    synced_changes: int = 0
    syncing: bool = False


class Part(NamedTuple):
    start: int
    end: int
    layer: Layer | None  # None: the base


def locate(layers: Sequence[Layer], start: int, end: int) -> list[Part]:
    """Where each byte of a range comes from, in ascending order."""
    parts: list[Part] = []
    unresolved: list[Range] = [(start, end)] if start < end else []
    for layer in reversed(layers):
        lower: list[Range] = []
        for first, last in unresolved:
            for left, right, written in layer.extents.split(first, min(last, layer.floor)):
                if written:
                    parts.append(Part(left, right, layer))
                else:
                    lower.append((left, right))
            if last > layer.floor:
                parts.append(Part(max(first, layer.floor), last, layer))
        unresolved = lower
    parts.extend(Part(first, last, None) for first, last in unresolved)
    parts.sort(key=lambda part: part.start)
    return parts


def _showing(layers: Sequence[Layer]) -> set[Layer]:
    """The layers that give the content its size or any of its bytes."""
    parts = locate(layers, 0, layers[-1].size) if layers else []
    return {*layers[-1:], *(part.layer for part in parts if part.layer)}


class Spool:
    def __init__(self, db: Database, directory: Path) -> None:
        self._db = db
        self.directory = directory
        self._prefix = f"{directory}/"
        directory.mkdir(exist_ok=True)
        self._descriptors = Descriptors()
        self._last_id = max([db.value("SELECT max(id) FROM layer") or 0, *self._file_ids()])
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
        try:
            layer.size = os.stat(self.file(layer.id)).st_size
        except FileNotFoundError:
            layer.size = -1  # reading it will fail, which is better than showing zeros
        if layer.floor:
            extents = self._db.execute("SELECT start, stop FROM extent WHERE layer = ?", (layer.id,)).fetchall()
            layer.extents, layer.extent_count = Ranges(extents), len(extents)
        saved = self._db.value("SELECT checksums FROM layer_checksums WHERE layer = ?", layer.id)
        layer.checksums = self._unsaved_checksums.get(layer.id) if saved is None else Checksums.unpack(saved)
        return layer

    def layered_inodes(self, condition: str = "1") -> list[int]:
        return [ino for (ino,) in self._db.execute(f"SELECT DISTINCT ino FROM layer WHERE {condition}")]

    def top(self, inode: Inode) -> Layer | None:
        """The layer that is open for writing, if there is one."""
        layers = self.layers(inode)
        return layers[-1] if layers and not (layers[-1].sealed or layers[-1].id in self._failures) else None

    def has_edits(self, inode: Inode) -> bool:
        return any(not layer.clean for layer in self.layers(inode))

    def open_layer(self, inode: Inode, size: int) -> Layer:
        """Lays an empty layer over the content, which it cuts or extends to `size`."""
        self.seal(inode)
        layer = Layer(inode.ino, self.new_id(), floor=min(size, inode.size), size=size)
        descriptor = self._descriptors.open(self.file(layer.id), os.O_RDWR | os.O_CREAT | os.O_EXCL)
        try:
            if size:
                os.ftruncate(descriptor, size)
        except OSError:
            self.remove_file(self.file(layer.id))
            raise
        layer.checksums = self._unsaved_checksums[layer.id] = Checksums()
        self._insert(layer)
        self.layers(inode).append(layer)
        return layer

    def add_base_copy(self, inode: Inode, layer_id: int, checksums: Checksums) -> None:
        """Takes a synced file that holds the base, or as much of it as the layers leave visible."""
        size = os.stat(self.file(layer_id)).st_size
        layer = Layer(inode.ino, layer_id, 0, sealed=True, clean=True, synced_size=size, size=size, checksums=checksums)
        layers = self.layers(inode)
        self._insert(layer)
        self._insert_checksums(layer_id, checksums)
        layers.insert(0, layer)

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

    def seal(self, inode: Inode) -> None:
        if (layers := self.layers(inode)) and not layers[-1].sealed:
            self.save_checksums(inode)
            layers[-1].sealed = True
            self.save(layers[-1])

    def save_checksums(self, inode: Inode) -> None:
        """Runs in the caller's transaction."""
        for layer in self.layers(inode)[-1:]:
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
        for block in {edge - edge % BLOCK for edge in (start, end) if edge % BLOCK}:
            if block < layer.size:
                self.read(layer, block, block + 1)

    def write(self, layer: Layer, offset: int, data: bytes) -> int:
        """Gives the number of bytes written, which is short only when the disk fills."""
        self._before_change(layer, offset, offset + len(data))
        written = os.pwrite(self._descriptor(layer), data, offset)
        if layer.checksums is not None:
            layer.checksums.add_from(self._descriptor(layer), offset, offset + written)
        layer.changes += 1
        layer.size = max(layer.size, offset + written)
        end = min(offset + written, layer.floor)
        if offset < end and not layer.extents.covers(offset, end):
            with self._db:
                self._db.execute("INSERT INTO extent VALUES (?, ?, ?, ?)", (layer.id, layer.extent_count, offset, end))
            layer.extents.add(offset, end)
            layer.extent_count += 1
        return written

    def can_resize(self, layer: Layer, size: int) -> bool:
        """Not below the floor, as the file and the database would have to change at the same instant."""
        may_shrink = size >= layer.floor and layer.synced_size is None and not layer.syncing
        return layer.size >= 0 and (size >= layer.size or may_shrink)

    def resize(self, layer: Layer, size: int) -> None:
        """Runs in the caller's transaction."""
        if size >= layer.size:
            os.ftruncate(self._descriptor(layer), size)
        else:  # a call that fails must not have destroyed anything
            self._before_change(layer, size, size)
            self._db.on_commit.append(partial(self._shorten, layer, layer.size, size))
        layer.size = size
        layer.changes += 1

    def _shorten(self, layer: Layer, old_size: int, size: int) -> None:
        os.ftruncate(self._descriptor(layer), size)
        if layer.checksums is not None:
            cut = range(size - size % BLOCK, old_size, BLOCK)
            for block in min(cut, list(layer.checksums), key=len):  # the file may be huge and sparse
                if block in cut:
                    layer.checksums.pop(block, None)
            layer.checksums.add_from(self._descriptor(layer), size, size)

    def read(self, layer: Layer, start: int, end: int) -> bytes:
        if layer.checksums is None and layer.id in self._failures:
            raise Damaged.at(self.file(layer.id), "could not be written")
        return read_checked(self._descriptor(layer), self.file(layer.id), start, end, layer.checksums)

    def read_unchecked(self, layer: Layer, start: int, end: int) -> bytes:
        return os.pread(self._descriptor(layer), end - start, start)

    def _descriptor(self, layer: Layer) -> int:
        try:
            return self._descriptors.open(self.file(layer.id), os.O_RDWR)
        except FileNotFoundError as error:
            raise Damaged.at(self.file(layer.id), "is missing") from error

    def fail(self, layer: Layer, cause: str) -> None:
        """Rules out ever uploading a layer. Later writes open another."""
        self._failures[layer.id], self._has_unsaved_failures = cause, True

    def has_failed(self, layer: Layer) -> bool:
        return layer.id in self._failures

    def save_failures(self) -> None:
        if self._has_unsaved_failures:
            with self._db:
                self._db.executemany("INSERT OR IGNORE INTO layer_failure VALUES (?, ?)", self._failures.items())
            self._has_unsaved_failures = False

    def failure(self, inode: Inode, up_to_layer: int | None = None) -> str | None:
        """Why the content cannot be trusted, if some of it lies in a layer that failed."""
        if not self._failures:
            return None
        layers = [layer for layer in self.layers(inode) if layer.clean or layer.id <= (up_to_layer or layer.id)]
        return next((self._failures[layer.id] for layer in _showing(layers) if self.has_failed(layer)), None)

    def failed_inodes(self) -> list[int]:
        return self.layered_inodes(f"id IN ({', '.join(map(str, self._failures))})") if self._failures else []

    def forget_unsynced_checksums(self) -> None:
        """After a power cut, which may have kept a write and lost its checksum, or the other way round."""
        self._db.execute("DELETE FROM layer_checksums WHERE layer IN (SELECT id FROM layer WHERE NOT clean)")

    def drop_unsynced_extents(self, layer: Layer) -> None:
        self._db.execute("DELETE FROM extent WHERE layer = ? AND number >= ?", (layer.id, layer.synced_extents))

    def drop(self, inode: Inode, doomed: Iterable[Layer]) -> None:
        for layer in list(doomed):
            self._db.execute("DELETE FROM layer WHERE ino = ? AND id = ?", (layer.ino, layer.id))
            if layer.extent_count:
                self._db.execute("DELETE FROM extent WHERE layer = ?", (layer.id,))
            self._db.execute("DELETE FROM layer_checksums WHERE layer = ?", (layer.id,))
            if layer.id in self._failures:
                self._db.execute("DELETE FROM layer_failure WHERE layer = ?", (layer.id,))
            self._db.on_commit.append(partial(self._forget, layer.id))
            self.layers(inode).remove(layer)
            self.trash.append(self.file(layer.id))

    def _forget(self, layer_id: int) -> None:
        self._unsaved_checksums.pop(layer_id, None)
        self._failures.pop(layer_id, None)

    def drop_covered(self, inode: Inode, uploading: int | None) -> None:
        """Drops the layers that lie under a complete one, except those that an upload or a power cut needs."""
        layers = self.layers(inode)
        if self._failures and uploading is None:
            self.drop(inode, filter(self.has_failed, set(layers) - _showing(layers)))
        cover = max((index for index, layer in enumerate(layers) if not layer.floor), default=0)
        if cover:
            is_durable = layers[cover].synced_size is not None
            self.drop(
                inode,
                (
                    layer
                    for layer in layers[:cover]
                    if (is_durable or (layer.synced_size is None and not layer.syncing))
                    and (uploading is None or (not layer.clean and layer.id > uploading))
                ),
            )

    def take_trash(self) -> list[str]:
        trash, self.trash = self.trash, []
        for file in trash:
            self._descriptors.close(file)
        return trash

    def keep_named_files(self) -> None:
        """After a rollback, rescues the files of layers that were not dropped after all."""
        if self.trash:
            named = {self.file(layer_id) for (layer_id,) in self._db.execute("SELECT id FROM layer")}
            self.trash = [file for file in self.trash if file not in named]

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
