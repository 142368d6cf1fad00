"""Finds this user's state directories. Each mount leaves a note, since its own may lie anywhere."""

import contextlib
import json
import os
from pathlib import Path

from neofsfs.cli.host.directories import MOUNTS_FOLDER, digest, lies_in, state_root


def note_for(state_dir: Path, mountpoint: Path) -> Path | None:
    """Returns None if the mount would cover the note, as one on the home directory does: it would wait for itself."""
    note = state_root() / MOUNTS_FOLDER / digest(os.fsencode(os.path.realpath(state_dir)))
    return None if lies_in(note, mountpoint) else note


def remember(note: Path, state_dir: Path, mountpoint: Path) -> None:
    with contextlib.suppress(OSError):  # a service may have no home, and only `status` depends on the note
        note.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        note.parent.mkdir(mode=0o700, exist_ok=True)
        note.write_text(json.dumps({"state_dir": os.path.realpath(state_dir), "mountpoint": str(mountpoint)}))


def known() -> dict[Path, str | None]:
    """Returns the directories in the default place and in the notes, each with its last mountpoint if that is known."""
    found: dict[Path, str | None] = {Path(os.path.realpath(path)): None for path in _entries(state_root())}
    for note in _entries(state_root() / MOUNTS_FOLDER):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            fields = json.loads(note.read_bytes())
            found[Path(fields["state_dir"])] = str(fields["mountpoint"])
    return {path: found[path] for path in sorted(found) if os.path.isfile(path / "state.db")}


def _entries(directory: Path) -> list[Path]:
    try:
        return list(directory.iterdir())
    except OSError:
        return []
