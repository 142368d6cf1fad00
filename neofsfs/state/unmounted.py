"""Reads the backlog of a state directory that no mount has open, and changes nothing in it."""

import contextlib
import fcntl
import sqlite3
from pathlib import Path
from typing import NamedTuple

from neofsfs.errors import UserError
from neofsfs.state import database
from neofsfs.state.backlog import Summary, summarise
from neofsfs.state.schema import BLOCKED, MIGRATIONS

_PENDING = ("due IS NOT NULL", ())


class InUse(Exception):
    """A process holds the state directory."""


class LeftOver(NamedTuple):
    container: bytes
    subdir: bytes
    unsent: Summary


def left_over(directory: Path) -> LeftOver | None:
    """Returns None if nothing is unsent. Raises InUse, or UserError if that cannot be told."""
    try:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(FileNotFoundError):
                fcntl.flock(stack.enter_context(open(directory / "lock", "rb")), fcntl.LOCK_SH | fcntl.LOCK_NB)
            return _read(
                stack.enter_context(contextlib.closing(database.connect(directory / database.FILE_NAME, "ro")))
            )
    except BlockingIOError:
        raise InUse from None
    except (OSError, sqlite3.Error) as error:
        raise UserError(getattr(error, "strerror", None) or str(error)) from error


def _read(db: sqlite3.Connection) -> LeftOver | None:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > len(MIGRATIONS):
        raise UserError("it was written by a newer neofs-mount")
    unsent = summarise(db.execute, _PENDING, _PENDING, BLOCKED)
    if not any(unsent):
        return None
    place = "SELECT (SELECT value FROM setting WHERE key = 'container'), (SELECT name FROM dirent WHERE parent = 0)"
    container, subdir = db.execute(place).fetchone()
    return LeftOver(container or b"", subdir or b"", unsent)
