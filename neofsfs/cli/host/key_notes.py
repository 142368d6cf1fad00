"""What this machine keeps about encrypted containers: notes, which hold no secret, and recovery keys.

A note says that a container is encrypted, whatever a node may say later. Its slots let a mount start offline.
"""

import contextlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from neofsfs.cli.host.directories import KEYS_FOLDER
from neofsfs.client.ids import encode_id


class Note(NamedTuple):
    fingerprint: str | None  # None if the note is damaged
    slots: list[bytes]


def recall(container: bytes, homes: Iterable[Path]) -> Note | None:
    """Returns the first sound note in these directories."""
    paths = [path for home in homes if os.path.exists(path := _path(container, home))]
    for path in paths:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            fields = json.loads(path.read_bytes())
            return Note(bytes.fromhex(fields["fingerprint"]).hex(), list(map(bytes.fromhex, fields["slots"])))
    return Note(None, []) if paths else None


def remember(container: bytes, home: Path, note: Note) -> None:
    if recall(container, [home]) != note:
        path = _path(container, home)
        draft = path.with_suffix(f".{os.urandom(4).hex()}")
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        create_private(draft, json.dumps({"fingerprint": note.fingerprint, "slots": [s.hex() for s in note.slots]}))
        draft.replace(path)
        _sync_directory(path.parent)


def create_private(path: Path, text: str) -> None:
    """Writes a new file that only its owner can read, and returns once it would survive a power cut."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    _sync_directory(path.parent)
    for directory in path.parent.parents:  # they may be new too
        with contextlib.suppress(OSError):
            _sync_directory(directory)


def _sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _path(container: bytes, home: Path) -> Path:
    return home / KEYS_FOLDER / encode_id(container)
