"""What the tree must hold, kept apart from the filesystem under test, and how a real tree differs from it."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

Tree = dict[str, bytes | OSError | None]  # a file's content, or why it cannot be read; None for a directory


class Linked(bytes):
    """The content of a file with hard links. In a tree, all its names have the same instance."""


class Finding(NamedTuple):
    kind: str  # lost, corrupted, deleted, resurrected, duplicate, orphaned or error
    subject: str
    detail: str


class StoredFile(NamedTuple):
    path: str
    sha256: bytes


def is_within(path: str, top: str) -> bool:
    return path == top or path.startswith(top + "/")


def observe(root: Path, top: str) -> Tree:
    """Reads all of `top`, a directory under the mountpoint `root`."""
    tree: Tree = {top: None}
    try:
        for entry in list(os.scandir(root / top)):
            path = f"{top}/{entry.name}"
            tree |= observe(root, path) if entry.is_dir() else {path: _read(root / path)}
    except OSError as error:
        tree[top] = error
    return tree


def _read(file: Path) -> bytes | OSError:
    try:
        return file.read_bytes()
    except OSError as error:
        return error


class Ledger:
    def __init__(self, areas: list[str]) -> None:
        self.tree: Tree = dict.fromkeys(areas)
        self.contests: dict[str, list[bytes]] = {}  # the versions that must all survive at a path
        self._origins = {hashlib.sha256().digest(): "a file that was emptied"}
        self._objects: dict[str, StoredFile] = {}  # at the last check, by ID
        self._touched: set[str] = set()  # the stored paths that calls have changed since

    def advance(self, tree: Tree) -> None:
        """Takes the tree as a call left it."""
        for path in self.tree.keys() | tree.keys():
            if self.tree.get(path) is not tree.get(path):
                self.touch(path)
        self.tree = tree

    def touch(self, path: str) -> None:
        self._touched.add(path.partition(".conflict-")[0])

    def check_bytes(self, objects: dict[str, StoredFile]) -> list[Finding]:
        return [
            Finding("corrupted", file.path, f"object {key} holds bytes of no known write")
            for key, file in objects.items()
            if file.sha256 not in self._origins
        ]

    def check_deletions(self, objects: dict[str, StoredFile], is_gone: Callable[[str], bool]) -> list[Finding]:
        """Each object that has gone since the last check needs a call that accounts for it."""
        findings = [
            Finding("deleted", file.path, f"object {key} is gone, though no call changed that path")
            for key, file in self._objects.items()
            if key not in objects and file.path.partition(".conflict-")[0] not in self._touched and is_gone(key)
        ]
        # A node that missed a tombstone lists an object that no file needs any more.
        needed = {
            StoredFile(path, hashlib.sha256(content).digest())
            for path, content in self.tree.items()
            if isinstance(content, bytes)
        }
        listed = Counter(objects.values())
        self._objects = {key: file for key, file in objects.items() if file in needed and listed[file] == 1}
        self._touched = set()
        return findings

    def remember(self, content: bytes, origin: str) -> None:
        """So that a stale version can be told from damage."""
        self._origins[hashlib.sha256(content).digest()] = origin

    def is_contested(self, path: str) -> bool:
        """Names here have no extension, so a conflict copy's name starts with the file's."""
        return any(path == name or path.startswith(name + ".conflict-") for name in self.contests)

    def settle_contests(self, seen: Tree) -> None:
        """Nobody can tell beforehand which version takes the name, so names are taken from a mount; contents never."""
        for name, versions in self.contests.items():
            copies = sorted(path for path in seen if path.startswith(name + ".conflict-") and path not in self.tree)
            owed = list(versions)
            del self.tree[name]
            for path in [name, *copies]:
                if seen.get(path) in owed:
                    self.tree[path] = owed.pop(owed.index(seen[path]))
            for number, content in enumerate(owed):
                self.tree[f"{name}.conflict-missing{number}" if name in self.tree else name] = content
        self.contests = {}

    def compare(self, seen: Tree, top: str, where: str) -> list[Finding]:
        findings = []
        for path in sorted(self.tree.keys() | seen.keys()):
            if not is_within(path, top) or self.is_contested(path):
                continue
            if path not in seen:
                findings.append(Finding("lost", path, f"{where} lacks {self._describe(self.tree[path])}"))
            elif path not in self.tree:
                findings.append(Finding("resurrected", path, f"{where} shows {self._describe(seen[path])}"))
            elif seen[path] != self.tree[path]:
                is_garbage = isinstance(seen[path], bytes) and self._origin(seen[path]) is None
                detail = f"{where} shows {self._describe(seen[path])} for {self._describe(self.tree[path])}"
                findings.append(Finding("corrupted" if is_garbage else "lost", path, detail))
        return findings

    def _origin(self, content: bytes) -> str | None:
        return self._origins.get(hashlib.sha256(content).digest())

    def _describe(self, content: bytes | OSError | None) -> str:
        if isinstance(content, bytes):
            return f"{len(content)} bytes of {self._origin(content) or 'no known write'}"
        return f"an error ({content.strerror})" if content else "a directory"
