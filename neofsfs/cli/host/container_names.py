"""Resolves a container's name for a mount, and remembers the answer so that the same command works offline."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

from neofsfs.cli.text import warn
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import ContainerInfo
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings

# With an answer at hand, a silent network should not hold up an offline mount.
PATIENCE_WHEN_REMEMBERED = 2.0


def note_for(name: str, settings: ClientSettings, directory: Path, owner: str | None = None) -> Path:
    """Returns the file that remembers a name for one network and one owner, by default the wallet's."""
    from neofsfs.cli.host.directories import NAMES_FOLDER, digest

    if owner is None:
        from neofsfs.client.auth.keys import Key

        owner = Key(settings.key).address if settings.key else ""
    return directory / NAMES_FOLDER / digest(os.fsencode("\0".join([name, owner, *sorted(settings.endpoints)])))


def resolve(name: str, settings: ClientSettings, note: Path) -> bytes:
    from neofsfs.client.client import Client

    remembered = _recall(note)
    offline_answer = remembered or _recall_mounted_by_id(note)
    if offline_answer:
        settings = replace(settings, timeout=min(settings.timeout, PATIENCE_WHEN_REMEMBERED))
    try:
        with Client(settings) as client:
            try:
                return client.resolve_container(name)
            except UserError:
                if not remembered or remembered not in client.list_containers():
                    raise
                if client.container_info(remembered).name != name:
                    raise
                # Or a namesake would stop a service at its next start, and strand what it has not sent.
                warn(f"several containers are named '{name}'; mounting {encode_id(remembered)}, as last time")
                return remembered
    except NeoFSError as error:
        if offline_answer and error.retryable:
            return offline_answer
        raise


def earlier(note: Path) -> list[bytes]:
    """Returns every container that is known to have had the name, the one that was noted last first."""
    notes = filter(os.path.exists, [note, *note.parent.glob(f"{note.name}.*")])
    return list(filter(None, map(_recall, sorted(notes, key=os.path.getmtime, reverse=True))))


def _recall(note: Path) -> bytes | None:
    try:
        return decode_id(note.read_text().strip())
    except (OSError, ValueError):
        return None


def _recall_mounted_by_id(note: Path) -> bytes | None:
    """Returns the container that had this name when it was mounted by ID, unless several did."""
    notes = list(note.parent.glob(f"{note.name}.*"))
    return _recall(notes[0]) if len(notes) == 1 else None


def remember_mounted_by_id(container: ContainerInfo, settings: ClientSettings, directory: Path) -> None:
    """Records the name of a container that was mounted by ID, in its own file so that a namesake cannot replace it."""
    if container.name:
        note = note_for(container.name, settings, directory, container.owner)
        remember(note := note.with_suffix(f".{encode_id(container.id)}"), container.id)
        with contextlib.suppress(OSError):
            os.utime(note)  # for `earlier`


def remember(note: Path, container: bytes) -> None:
    if _recall(note) != container:
        with contextlib.suppress(OSError):  # only offline mounts by name depend on it
            note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            note.write_text(encode_id(container) + "\n")
