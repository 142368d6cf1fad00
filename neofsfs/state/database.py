"""The state directory's lock and its SQLite database.

A commit survives a killed process at once, and a power cut after `sync`. Only the thread that opened the database
uses it, and a transaction never spans an `await`.
"""

import contextlib
import errno
import fcntl
import functools
import itertools
import logging
import os
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any

from neofsfs.errors import UserError
from neofsfs.state.schema import APPLICATION_ID, DUE_TRIGGERS, MIGRATIONS

log = logging.getLogger(__name__)

FILE_NAME = "state.db"
BALLAST_NAME = "ballast"
_LOCK_PATIENCE = 3.0  # the workers of a killed mount hold the lock for a moment longer
_ENDING_PATIENCE = 30.0
_BALLAST_SIZE = 4 << 20
_PAGE_SIZE = 1024  # a create and its close write a dozen pages to the log, each for one small row
_LOG_MAX = 16 << 20
_CACHE_SIZE = 4 << 20  # a commit that splits a page visits every cached one, so more is slower
_ROWS_IN_GROUP = 20
_FULL_CHECK_MAX = 64 << 20  # checking a larger database would slow mounting; its damage shows when it is met

# They change no value. They spare sqlite3 a failing search for an adapter, which is a third of an insert's time.
sqlite3.register_adapter(bytes, bytes)
sqlite3.register_adapter(bool, int)
sqlite3.register_adapter(type(None), dict[None, None]().get)


def lock_directory(directory: Path) -> int:
    """Creates the state directory if need be, and returns the descriptor that keeps other mounts out of it."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        directory.chmod(0o700)
        descriptor = os.open(directory / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise UserError(f"Cannot use the state directory {directory}: {error.strerror}.") from error
    try:
        _wait_for_lock(descriptor, directory)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _wait_for_lock(descriptor: int, directory: Path) -> None:
    started, ending = time.monotonic(), ""
    while True:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.ftruncate(descriptor, 0)
            return
        if not ending and (ending := os.pread(descriptor, 16, 0).decode(errors="replace")):
            log.warning("Waiting for process %s, which is finishing the uploads of the last mount", ending)
        waited = time.monotonic() - started
        if ending and waited > _ENDING_PATIENCE:
            raise UserError(
                f"The state directory {directory} is in use by process {ending}, which is still uploading.\n"
                f"Try again later, or `kill {ending}`: the next mount then sends the rest."
            )
        if not ending and waited > _LOCK_PATIENCE:
            raise UserError(
                f"The state directory {directory} is in use by another mount.\n"
                "Unmount that one first. Two mounts at once need a --state-dir each."
            )
        time.sleep(0.05)


def mark_ending(lock_fd: int) -> None:
    """Tells the next mount that this process is unmounted and worth waiting for."""
    with contextlib.suppress(OSError):
        os.dup(lock_fd)  # keeps the lock until the process exits, when its ports are free too
        os.pwrite(lock_fd, str(os.getpid()).encode(), 0)


def damaged(directory: Path, cause: object) -> UserError:
    return UserError(
        f"The database in {directory} is damaged ({cause}) and was left as it is.\n"
        "Unsent bytes are in its spool folder; move the directory aside to mount afresh."
    )


@functools.lru_cache(maxsize=256)
def _group_values(is_shared: tuple[bool, ...]) -> str:
    """Returns the VALUES of a group of rows. Shared values are the first parameters, then each other column whole."""
    shared, own = itertools.count(1), itertools.count(sum(is_shared) + 1)
    columns = [
        [next(shared)] * _ROWS_IN_GROUP if same else list(itertools.islice(own, _ROWS_IN_GROUP)) for same in is_shared
    ]
    return ",".join(f"({','.join(f'?{number}' for number in row)})" for row in zip(*columns, strict=True))


def connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    if mode == "ro":
        uri += "&vfs=unix-none"  # a read-only file cannot be locked for writing; the directory's lock will do
    connection = sqlite3.connect(uri, uri=True, isolation_level=None, cached_statements=256)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # so the log needs no index file, even on a full disk
    return connection


class Database:
    """Entering it opens a transaction, or joins the one that is open."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        self._ballast = directory / BALLAST_NAME
        self._depth = 0
        self.commits = 0
        self.rollbacks = 0
        self.after_rollback: Callable[[], None] = lambda: None
        self.on_due: Callable[[float], None] = lambda due: None
        self.on_commit: list[Callable[[], object]] = []  # steps of the open transaction that could not be rolled back
        self._check_untouched(directory)
        if self._free_bytes() < _BALLAST_SIZE:
            self._ballast.unlink(missing_ok=True)
        try:
            self._connection = connect(self._path, "rwc")
            self._connection.execute(f"PRAGMA page_size = {_PAGE_SIZE}")  # a database keeps the one it was made with
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = NORMAL")
            (page_size,) = self._connection.execute("PRAGMA page_size").fetchone()
            self._connection.execute(f"PRAGMA wal_autocheckpoint = {_LOG_MAX // page_size}")
            self._connection.execute(f"PRAGMA cache_size = {_CACHE_SIZE // page_size}")
            self._connection.execute("PRAGMA temp_store = MEMORY")
            self._migrate()
            self._connection.create_function("on_due", 1, lambda due: self.on_due(due))
            self._connection.executescript(DUE_TRIGGERS)
        except sqlite3.Error as error:
            raise UserError(f"Cannot open the database in {directory}: {error}.") from error
        self.execute = self._connection.execute
        self.executemany = self._connection.executemany
        self._log = os.open(f"{self._path}-wal", os.O_RDONLY)

    def _free_bytes(self) -> int:
        room = os.statvfs(self._path.parent)
        return room.f_bavail * room.f_frsize

    def _check_untouched(self, directory: Path) -> None:
        """Looks through a read-only connection, because closing a writable one would checkpoint into the damage."""
        size = self._path.stat().st_size if self._path.exists() else 0
        version = 0
        if size:
            try:
                with contextlib.closing(connect(self._path, "ro")) as connection:
                    (application,) = connection.execute("PRAGMA application_id").fetchone()
                    (version,) = connection.execute("PRAGMA user_version").fetchone()
                    (tables,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
                    if tables and application != APPLICATION_ID:
                        raise damaged(directory, "it is not a state database")
                    if size <= _FULL_CHECK_MAX:
                        (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
                        if verdict != "ok":
                            raise damaged(directory, " ".join(verdict.split()))
            except sqlite3.OperationalError as error:
                raise UserError(f"Cannot open the database in {directory}: {error}.") from error
            except sqlite3.DatabaseError as error:
                raise damaged(directory, error) from error
        if version > len(MIGRATIONS):
            raise UserError(f"The state directory {directory} was written by a newer neofs-mount. Upgrade to open it.")
        spool = directory / "spool"
        if not version and spool.is_dir() and any(spool.iterdir()):
            raise damaged(directory, "it is missing or empty")

    def _migrate(self) -> None:
        (version,) = self._connection.execute("PRAGMA user_version").fetchone()
        for reached, script in enumerate(MIGRATIONS[version:], version + 1):
            self._connection.executescript(
                f"BEGIN; {script}; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {reached}; COMMIT"
            )

    def lay_ballast(self) -> None:
        """Holds space that is given up when the disk fills, so that uploads can still be recorded."""
        with contextlib.suppress(OSError), open(self._ballast, "ab") as file:
            if self._free_bytes() > 4 * _BALLAST_SIZE:
                os.posix_fallocate(file.fileno(), 0, _BALLAST_SIZE)

    def __enter__(self) -> None:
        if not self._depth:
            self.execute("BEGIN")
        self._depth += 1

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._depth -= 1
        if self._depth:
            return
        steps, self.on_commit = self.on_commit, []
        if error is None:
            try:
                self.execute("COMMIT")
            except sqlite3.Error as failure:
                error = failure
            else:
                self.commits += 1
                self._finish(steps)
                return
        if self._connection.in_transaction:
            self.execute("ROLLBACK")
        self._reload()
        if not isinstance(error, sqlite3.Error):
            return
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            self._ballast.unlink(missing_ok=True)
            raise OSError(errno.ENOSPC, "the disk that holds the state directory is full") from error
        raise error

    def _finish(self, steps: list[Callable[[], object]]) -> None:
        try:
            for step in steps:
                step()
        except OSError:
            self._reload()
            raise

    def _reload(self) -> None:
        self.rollbacks += 1
        self.after_rollback()

    def value(self, query: str, *parameters: object) -> Any:
        """Returns the first column of the first row, or None."""
        row = self.execute(query, parameters).fetchone()
        return row[0] if row else None

    def insert_rows(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        """Inserts rows with a statement that ends before VALUES.

        Rows go in groups, each of which opens the table and its indexes once, and binds a value that all share once.
        """
        grouped = len(rows) - len(rows) % _ROWS_IN_GROUP
        if grouped:
            columns = list(zip(*rows[:grouped], strict=True))
            is_shared = tuple(column.count(column[0]) == grouped for column in columns)
            shared = list(itertools.compress(rows[0], is_shared))
            own = [column for column, same in zip(columns, is_shared, strict=True) if not same]
            groups = (
                [*shared, *itertools.chain.from_iterable(column[start : start + _ROWS_IN_GROUP] for column in own)]
                for start in range(0, grouped, _ROWS_IN_GROUP)
            )
            self.executemany(f"{statement} VALUES {_group_values(is_shared)}", groups)
        if rest := rows[grouped:]:
            self.executemany(f"{statement} VALUES ({','.join('?' * len(rest[0]))})", rest)

    def setting(self, key: str) -> Any:
        return self.value("SELECT value FROM setting WHERE key = ?", key)

    def set(self, key: str, value: object) -> None:
        with self:
            self.execute("INSERT OR REPLACE INTO setting VALUES (?, ?)", (key, value))

    def sync(self) -> None:
        """Makes every earlier commit survive a power cut. Any thread may call it."""
        os.fdatasync(self._log)

    def close(self) -> None:
        os.close(self._log)
        self._connection.close()
