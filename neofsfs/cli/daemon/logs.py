"""Sets up the daemon's logging for a terminal, a file or the journal. No message can forge another's line."""

import logging
import logging.handlers
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from neofsfs.cli.text import printable
from neofsfs.errors import UserError

DEFAULT_LOG_NAME = "mount.log"
DEFAULT_LOG_SIZE = 8 << 20
_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


def stderr_is_journal() -> bool:
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class LineFormatter(logging.Formatter):
    """Starts each line with the time and level, or for the journal, which keeps the time itself, with a priority."""

    def __init__(self, *, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += ["  " + line for line in self.formatException(record.exc_info).split("\n")]
        if self._journal:
            prefix = f"<{_SYSLOG_PRIORITY.get(record.levelno, 6)}>"
        else:
            prefix = f"{self.formatTime(record)} {record.levelname.lower():7} "
        return "\n".join(prefix + printable(line) for line in lines)


class _Forwarder(logging.Handler):
    def __init__(self, send: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        self._send(printable(record.getMessage()))


class Logs:
    """Sets up the root logger. `tell_launcher`, given in the background, gets warnings until the mount is ready."""

    def __init__(self, level: str, file: Path | None, tell_launcher: Callable[[str], None] | None) -> None:
        self._root = logging.getLogger()
        self._root.setLevel(level.upper())
        self._early: logging.handlers.MemoryHandler | None = None
        self._forwarder = _Forwarder(tell_launcher) if tell_launcher else None
        self._stderr_reader: threading.Thread | None = None
        journal = stderr_is_journal()
        if file:
            self._add(_open_log(file))
        elif journal or not tell_launcher:
            self._add(logging.StreamHandler(sys.stderr), journal=journal)
        else:
            # The default log lies in the state directory, which is not ours to touch until the mount holds its lock.
            self._early = logging.handlers.MemoryHandler(capacity=1)
            self._root.addHandler(self._early)
        if self._forwarder and not journal:
            self._root.addHandler(self._forwarder)
            self._capture_stderr()
        logging.captureWarnings(True)
        logging.raiseExceptions = False  # a full disk must not make the log feed on its own errors

    def _add(self, handler: logging.Handler, *, journal: bool = False) -> None:
        handler.setFormatter(LineFormatter(journal=journal))
        self._root.addHandler(handler)

    def _capture_stderr(self) -> None:
        """Logs standard error, where libfuse, fusermount3 and dying workers write."""
        reader, writer = os.pipe()
        os.dup2(writer, 2)
        os.close(writer)

        def copy() -> None:
            with open(reader, errors="surrogateescape") as lines:
                for line in lines:
                    self._root.warning("%s", line.rstrip())

        self._stderr_reader = threading.Thread(target=copy, name="stderr", daemon=True)
        self._stderr_reader.start()

    def mounted(self, state_dir: Path) -> None:
        if self._forwarder:
            self._root.removeHandler(self._forwarder)
        if self._early:
            handler = logging.handlers.RotatingFileHandler(
                state_dir / DEFAULT_LOG_NAME, maxBytes=DEFAULT_LOG_SIZE, backupCount=1, encoding="utf-8", delay=True
            )
            self._add(handler)
            self._root.removeHandler(self._early)
            self._early.setTarget(handler)
            self._early.flush()

    def drain(self) -> None:
        """Logs what is left of standard error, before the process ends."""
        if self._stderr_reader:
            os.dup2(1, 2)
            self._stderr_reader.join(0.5)


def _open_log(file: Path) -> logging.Handler:
    try:
        os.close(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600))  # it names the user's files
        return logging.handlers.WatchedFileHandler(file, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write the log file {printable(file)}: {error.strerror}") from None
