"""A worker process: takes jobs from its socket, runs them on threads, and answers each exactly once.

It ends the moment the socket closes, whatever it is doing: every job is safe to cut short, as by a crash.
"""

import contextlib
import ctypes
import functools
import gc
import logging
import os
import pickle
import signal
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from logging.handlers import QueueHandler
from typing import TYPE_CHECKING, Any, NoReturn

from neofsfs.client.base.limits import Limits
from neofsfs.client.errors import Cancelled, NeoFSError
from neofsfs.errors import UserError
from neofsfs.worker import jobs, messages, priority

if TYPE_CHECKING:
    from neofsfs.worker.performer import Performer

log = logging.getLogger(__name__)

# Each kind of job has its own threads, so that a quick one never queues behind slow ones of another kind.
_THREADS = {jobs.Fetch: 32, jobs.Store: 64, jobs.Delete: 64} | dict.fromkeys(
    (jobs.Head, jobs.ListDirectory, jobs.ReadManifest, jobs.FindLost, jobs.GiveNotice, jobs.StoreAhead), 16
)
_OTHER_THREADS = 4
_PROGRESS_INTERVAL_SECONDS = 0.1
_CROWD = 8  # with more jobs than this under way, not every answer carries the statistics
_IDLE_SECONDS = 2.0
_RECEIVE_SIZE = 1 << 16  # below the size at which malloc maps memory for each call


def main(socket_fd: int, niceness: int, limits_fd: int) -> NoReturn:
    # A service manager signals every process at once, and the mount needs its workers to finish the uploads.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    if niceness:
        priority.lower(niceness)
    channel = _Channel(socket.socket(fileno=socket_fd))
    status = 0
    try:
        incoming = channel.receive()
        if setup := next(incoming, None):
            to_mount = QueueHandler(channel)  # type: ignore[arg-type]  # it only puts
            logging.basicConfig(level=setup.log_level, handlers=[to_mount], format="%(message)s")
            gc.disable()
            server = _Server(channel, setup, Limits(limits_fd))
            gc.freeze()  # the libraries are loaded, and no collection need walk them again
            gc.enable()
            for number, job in incoming:
                if job:
                    server.start(number, job)
                else:
                    server.stop(number)
    except Exception:
        log.exception("A worker failed")
        status = 1
    os._exit(status)


class _Channel:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._lock = threading.RLock()

    def receive(self) -> Iterator[Any]:
        unpacker = messages.Unpacker()
        with contextlib.suppress(ConnectionError):
            while data := self._connection.recv(_RECEIVE_SIZE):
                yield from unpacker.feed(data)

    def send(self, kind: int, number: int, value: object, statistics: bytes = b"") -> None:
        data = messages.pack((kind, number, value, statistics))
        with self._lock, contextlib.suppress(ConnectionError):
            self._connection.sendall(data)

    def put_nowait(self, record: logging.LogRecord) -> None:
        """Sends a log record to the mount, as the queue of a QueueHandler."""
        self.send(messages.LOG, 0, record)


class _Server:
    def __init__(self, channel: _Channel, setup: messages.Setup, limits: Limits) -> None:
        self._limits = limits
        self._channel = channel
        self._setup = setup
        self._pools: dict[type, ThreadPoolExecutor] = {}
        self._unanswered: dict[int, tuple[Future[Any], threading.Event]] = {}
        self._performer: Performer | None = None
        self._performer_lock = threading.Lock()
        self._sending = threading.Lock()
        self._statistics_due = 0.0
        self._worked = threading.Event()
        threading.Thread(target=self._release_memory_when_idle, name="memory").start()
        with contextlib.suppress(UserError):  # each job will report it
            self._open_performer()

    def start(self, number: int, job: jobs.Job[Any]) -> None:
        kind = type(job)
        if kind not in self._pools:
            self._pools[kind] = ThreadPoolExecutor(_THREADS.get(kind, _OTHER_THREADS), kind.__name__)
        cancelled = threading.Event()
        future = self._pools[kind].submit(self._perform, number, job, cancelled)
        self._unanswered[number] = future, cancelled
        future.add_done_callback(functools.partial(self._answer, number))

    def stop(self, number: int) -> None:
        if entry := self._unanswered.get(number):
            future, cancelled = entry
            cancelled.set()
            future.cancel()

    def _release_memory_when_idle(self) -> None:
        """Has glibc give back its freed buffers, hundreds of megabytes after a transfer, whenever the jobs end."""
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        while self._worked.wait():
            self._worked.clear()
            time.sleep(_IDLE_SECONDS)
            if not self._unanswered:
                gc.collect()
                if trim:
                    trim(0)

    def _open_performer(self) -> "Performer":
        # Imported late: signals and niceness must be set before the libraries take their time and start threads.
        from neofsfs.worker.performer import Performer

        with self._performer_lock:
            if self._performer is None:
                self._performer = Performer(self._setup.client, self._setup.container, self._setup.at, self._limits)
            return self._performer

    def _perform(self, number: int, job: jobs.Job[Any], cancelled: threading.Event) -> object:
        next_report = time.monotonic() + _PROGRESS_INTERVAL_SECONDS  # a quick job just answers

        def progress(sent: int) -> None:
            nonlocal next_report
            if time.monotonic() >= next_report:
                next_report = time.monotonic() + _PROGRESS_INTERVAL_SECONDS
                self._send(messages.PROGRESS, number, sent)

        try:
            return (self._performer or self._open_performer()).perform(job, cancelled, progress)
        except (NeoFSError, OSError, UserError):
            raise
        except Exception as error:
            log.exception("A %s job failed", type(job).__name__)
            raise jobs.WorkerFault(f"internal error: {error!r}") from None

    def _answer(self, number: int, future: Future[Any]) -> None:
        del self._unanswered[number]
        self._worked.set()
        error = Cancelled("stopped before it began") if future.cancelled() else future.exception()
        try:
            pickle.loads(pickle.dumps(error))  # one that cannot be rebuilt must fail here and not in the mount
            self._send(messages.ANSWER, number, (None if error else future.result(), error))
        except Exception as fault:
            log.exception("A job's answer could not be sent")
            self._channel.send(messages.ANSWER, number, (None, jobs.WorkerFault(f"internal error: {error or fault!r}")))
        if error:
            error.__traceback__ = error.__context__ = None  # its frames hold buffers, in a cycle with the future

    def _send(self, kind: int, number: int, value: object) -> None:
        if len(self._unanswered) > _CROWD and time.monotonic() < self._statistics_due:
            self._channel.send(kind, number, value)
            return
        self._statistics_due = time.monotonic() + _PROGRESS_INTERVAL_SECONDS
        with self._sending:  # so that counters never arrive out of order
            statistics = pickle.dumps(self._performer.client.statistics()) if self._performer else b""
            self._channel.send(kind, number, value, statistics)
