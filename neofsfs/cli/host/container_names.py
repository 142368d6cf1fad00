"""Resolves a container's name for a mount, and remembers the answer so that the same command works offline."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from neofsfs.cli.text import warn
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import ContainerInfo
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings

if TYPE_CHECKING:
    from neofsfs.client.client import Client

# With an answer at hand, a silent network should not hold up an offline mount.
PATIENCE_WHEN_REMEMBERED = 2.0


def note_for(name: str, settings: ClientSettings, directory: Path) -> Path:
    """The file that remembers a name, which means something only to one owner on one network."""
    from neofsfs.client.auth.keys import Key

    return _note(name, Key(settings.key).address if settings.key else "", settings, directory)


def _note(name: str, owner: str, settings: ClientSettings, directory: Path) -> Path:
    from neofsfs.cli.host.directories import NAMES_FOLDER, digest

    scope = [name, owner, *sorted(settings.endpoints)]
    return directory / NAMES_FOLDER / digest(os.fsencode("\0".join(scope)))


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
                if not remembered or not _still_named(client, remembered, name):
                    raise
                # Or a namesake would stop a service at its next start, and strand what it has not sent.
                warn(f"several containers are named '{name}'; mounting {encode_id(remembered)}, as last time")
                return remembered
    except NeoFSError as error:
        if offline_answer and error.retryable:
            return offline_answer
        raise


def _still_named(client: "Client", container: bytes, name: str) -> bool:
    return container in client.list_containers() and client.container_info(container).name == name


def _recall(note: Path) -> bytes | None:
    try:
        return decode_id(note.read_text().strip())
    except (OSError, ValueError):
        return None


def _recall_mounted_by_id(note: Path) -> bytes | None:
    """The container that had this name when it was mounted by ID, unless several did."""
    notes = list(note.parent.glob(f"{note.name}.*"))
    return _recall(notes[0]) if len(notes) == 1 else None


def remember_mounted_by_id(container: ContainerInfo, settings: ClientSettings, directory: Path) -> None:
    """Each gets a note of its own, since mounting a namesake by ID must not change what the name means."""
    if container.name:
        note = _note(container.name, container.owner, settings, directory)
        remember(note.with_suffix(f".{encode_id(container.id)}"), container.id)


def remember(note: Path, container: bytes) -> None:
    if _recall(note) != container:
        with contextlib.suppress(OSError):  # only offline mounts by name depend on it
            note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            note.write_text(encode_id(container) + "\n")
