"""The seeded work: each change can be made on a mount, and says what it does to the ledger's tree."""

import os
import posixpath
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from soaking.ledger import Ledger, Linked, Tree, is_within

_FILES_PER_AREA = 50
_DIRECTORIES_PER_AREA = 10
_SHARE_SPLIT = 0.1
_WRITE_SIZE = 256 << 10
_SMALL = 256 << 10  # files up to this size are plain in either layout
_SHARE_LAYERED = 0.5
_EDIT_SIZE = 200


def write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data[:_WRITE_SIZE]) :]


class Change(NamedTuple):
    kind: str
    path: str
    target: str = ""
    data: bytes = b""
    offsets: tuple[int, ...] = ()  # of an edit: where each piece of the data goes

    def __str__(self) -> str:
        return f"{self.kind} {self.path} {self.target or len(self.data) or ''}".rstrip()

    def perform(self, root: Path) -> None:
        path = root / self.path
        match self.kind:
            case "mkdir":
                path.mkdir()
            case "rmdir":
                path.rmdir()
            case "delete":
                path.unlink()
            case "link":
                (root / self.target).hardlink_to(path)
            case "rename" | "rename-directory":
                path.rename(root / self.target)
            case "edit":
                with path.open("r+b", buffering=0) as file:
                    self.write_edits(file.fileno())
            case _:
                flags = {"create": os.O_CREAT | os.O_EXCL, "overwrite": os.O_TRUNC, "append": os.O_APPEND}[self.kind]
                descriptor = os.open(path, os.O_WRONLY | flags, 0o644)
                try:
                    write_all(descriptor, self.data)
                finally:
                    os.close(descriptor)

    def _pieces(self) -> Iterator[tuple[int, bytes]]:
        pieces = (self.data[start : start + _EDIT_SIZE] for start in range(0, len(self.data), _EDIT_SIZE))
        return zip(self.offsets, pieces, strict=False)  # an edit that was cut short has fewer pieces

    def write_edits(self, descriptor: int) -> None:
        for offset, piece in self._pieces():
            os.lseek(descriptor, offset, os.SEEK_SET)
            write_all(descriptor, piece)
            os.fsync(descriptor)

    def stages(self, old: bytes) -> list[bytes]:
        """Returns a file's content before this edit, and after each of its pieces."""
        stages = [old]
        for offset, piece in self._pieces():
            stages.append(stages[-1][:offset] + piece + stages[-1][offset + len(piece) :])
        return stages

    def applied_to(self, tree: Tree) -> Tree:
        old = tree.get(self.path)
        if self.kind == "link":
            return tree | dict.fromkeys([self.path, self.target], old if isinstance(old, Linked) else Linked(old))
        if self.target:
            staying = {path: content for path, content in tree.items() if not is_within(path, self.path)}
            return staying | {self.target + path.removeprefix(self.path): tree[path] for path in tree.keys() - staying}
        if self.kind in ("delete", "rmdir"):
            return {path: content for path, content in tree.items() if path != self.path}
        kept = old if self.kind == "append" else b""
        new = self.stages(old)[-1] if self.kind == "edit" else kept + self.data
        if isinstance(old, Linked):
            return tree | dict.fromkeys((path for path in tree if tree[path] is old), Linked(new))
        return tree | {self.path: None if self.kind == "mkdir" else new}

    def as_far_as_it_got(self, before: Tree, seen: Tree) -> Tree:
        """For a change that never returned. A write may have stopped anywhere; all else happened wholly or not."""
        if self.kind in ("create", "overwrite", "append"):
            content = seen.get(self.path)
            if not isinstance(content, bytes) or content == before.get(self.path):
                return before
            written = len(content) - (len(before[self.path]) if self.kind == "append" else 0)
            return self._replace(data=self.data[: max(0, written)]).applied_to(before)
        if self.kind == "edit":
            parts = (self._replace(data=self.data[:size]).applied_to(before) for size in range(len(self.data) + 1))
            return next((tree for tree in parts if tree[self.path] == seen.get(self.path)), before)
        name = self.target if self.kind == "link" else self.path
        return before if (name in seen) == (name in before) else self.applied_to(before)


class Work:
    def __init__(self, seed: int, ledger: Ledger, max_object_size: int, *, is_layered: bool) -> None:
        self._random = random.Random(seed)
        self._ledger = ledger
        self._max_object_size = max_object_size
        self._is_layered = is_layered

    def large_content(self) -> bytes:
        return self._random.randbytes(int(_SMALL * self._random.uniform(1.1, 6)))

    def edit(self, path: str, size: int) -> Change:
        """Returns a few small overwrites and appends on one handle, each with an fsync."""
        offsets = []
        for _ in range(self._random.randint(1, 6)):
            offsets.append(self._random.choice([size, self._random.randrange(size)]))
            size = max(size, offsets[-1] + _EDIT_SIZE)
        return Change("edit", path, data=self._random.randbytes(_EDIT_SIZE * len(offsets)), offsets=tuple(offsets))

    def content(self) -> bytes:
        if self._is_layered and self._random.random() < _SHARE_LAYERED:
            return self.large_content()
        if self._random.random() < _SHARE_SPLIT:
            return self._random.randbytes(int(self._max_object_size * self._random.uniform(1.1, 3.5)))
        return self._random.randbytes(int(2 ** self._random.uniform(4, 18)))

    def choose(self, area: str) -> Change:
        ledger, pick = self._ledger, self._random.choice
        paths = sorted(path for path in ledger.tree if is_within(path, area) and not ledger.is_contested(path))
        files = [path for path in paths if ledger.tree[path] is not None]
        directories = [path for path in paths if ledger.tree[path] is None]
        movable = [path for path in directories[1:] if not any(is_within(name, path) for name in ledger.contests)]
        empty = [path for path in movable if not any(other.startswith(path + "/") for other in paths)]
        large = [path for path in files if len(ledger.tree[path]) > _SMALL]
        weights = {
            "create": 6 if len(files) < _FILES_PER_AREA else 1,
            "link": 2 * (0 < len(files) < _FILES_PER_AREA),
            "mkdir": len(directories) < _DIRECTORIES_PER_AREA,
            "rmdir": 0.5 * bool(empty),
            "rename-directory": 0.4 * bool(movable),
            **dict.fromkeys(["overwrite", "append", "rename", "delete"], 3 * (len(files) > 1)),
            "edit": 6 * (self._is_layered and bool(large)),
        }
        match kind := self._random.choices(list(weights), list(weights.values()))[0]:
            case "create":
                return Change(kind, self._unused(pick(directories), "f"), data=self.content())
            case "link":
                linked = [path for path in files if isinstance(ledger.tree[path], Linked)]
                source = pick(linked if linked and self._random.random() < 0.6 else files)
                return Change(kind, source, self._unused(pick(directories), "f"))
            case "mkdir":
                return Change(kind, self._unused(pick(directories), "d"))
            case "rmdir":
                return Change(kind, pick(empty))
            case "rename-directory":
                source = pick(movable)
                parents = [path for path in directories if not is_within(path, source)]
                return Change(kind, source, self._unused(pick(parents), "d"))
            case "rename":
                source, other = self._random.sample(files, 2)
                replaces = self._random.random() < 0.3 and ledger.tree[source] is not ledger.tree[other]
                return Change(kind, source, other if replaces else self._unused(pick(directories), "f"))
            case "edit":
                path = pick(large)
                return self.edit(path, len(ledger.tree[path]))
            case "delete":
                return Change(kind, pick(files))
            case _:
                return Change(kind, pick(files), data=self.content())

    def _unused(self, directory: str, letter: str) -> str:
        """Names come from a small stock, so that those of deleted files are soon used again."""
        while True:
            path = posixpath.join(directory, f"{letter}{self._random.randrange(12 + len(self._ledger.tree) // 2)}")
            if path not in self._ledger.tree and not self._ledger.is_contested(path):
                return path

    def contest(self, roots: list[Path]) -> str | None:
        """Both mounts change a file that both have just read. Call it only while they agree."""
        ledger = self._ledger
        files = [path for path, content in ledger.tree.items() if type(content) is bytes and "." not in path]
        files = sorted(path for path in files if not ledger.is_contested(path))
        if not files:
            return None
        path = self._random.choice(files)
        kinds = [self._random.choice(["overwrite", "append"]), self._random.choice(["overwrite", "append", "delete"])]
        sides = [
            (root / path, Change(kind, path, data=self.content()))
            for root, kind in zip(self._random.sample(roots, 2), kinds, strict=True)
        ]
        # A file that is open for writing does not follow the other mount, so the changes are sure to be concurrent.
        descriptors = [os.open(file, os.O_WRONLY | os.O_APPEND) for file, _ in sides]
        try:
            for descriptor, (file, change) in zip(descriptors, sides, strict=True):
                if change.kind == "delete":
                    file.unlink()
                    continue
                if change.kind == "overwrite":
                    os.ftruncate(descriptor, 0)
                write_all(descriptor, change.data)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        ledger.contests[path] = [change.applied_to(ledger.tree)[path] for _, change in sides if change.kind != "delete"]
        ledger.touch(path)
        for version in ledger.contests[path]:
            ledger.remember(version, f"a concurrent edit of {path}")
        return f"{path}: {' against '.join(kinds)}"
