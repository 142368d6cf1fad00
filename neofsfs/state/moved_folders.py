"""The folders that moved lately. Files that a concurrent writer left at the old path are reported as a conflict."""

import json
import os

from neofsfs.state.state import State

_SETTING = "moved_folders"
_KEPT = 100


def remembered(state: State) -> dict[bytes, int]:
    """Returns each folder's inode number, by its old path."""
    return {os.fsencode(path): ino for path, ino in json.loads(state.db.setting(_SETTING) or "[]")}


def remember(state: State, old_path: bytes, ino: int) -> None:
    earlier = [(os.fsdecode(path), number) for path, number in remembered(state).items() if path != old_path]
    state.db.set(_SETTING, json.dumps([*earlier, (os.fsdecode(old_path), ino)][-_KEPT:]))


def conflicts(state: State) -> list[tuple[bytes, bytes]]:
    """Finds the old paths that only files below them keep alive.

    Returns each after the folder's present path, which is the same if another writer moved it or it has been removed.
    """
    found = []
    for old_path, ino in remembered(state).items():
        left = state.tree.resolve(old_path)
        if left and left.is_dir and not (left.object or left.dirty):
            found.append((state.tree.path(ino) if state.tree.names_of(ino) else old_path, old_path))
    return found
