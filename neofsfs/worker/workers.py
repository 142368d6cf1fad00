"""The mount's end of the worker processes: starts them, hands them jobs, and replaces one that dies.

This module runs in the FUSE process, so it imports no heavy library and never leaves the trio thread.
Workers run in the root directory: the local paths in jobs must be absolute.
"""

import contextlib
import dataclasses
import itertools
import logging
import os
import pickle
import socket
import subprocess
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from pathlib import Path
from typing import Any, cast

import trio

from neofsfs.client.base.limits import MEMORY_SIZE, Limits
from neofsfs.client.errors import Cancelled
from neofsfs.client.model import REQUEST_KINDS, NodeHealth, Statistics
from neofsfs.settings import ClientSettings
from neofsfs.worker import jobs, messages, priority
from neofsfs.worker.jobs import Job, Result, WorkerLost

log = logging.getLogger(__name__)

_WRITING_JOBS = frozenset({*jobs.SENDING, jobs.WriteToSpool, jobs.FindLost})
_WRITER_NICENESS = 10
_HURRIED_SECONDS = 1.0
_STOP_POLL_SECONDS = 0.02
_CROWD, _GATHER_SECONDS = 32, 0.03  # with more writing jobs than that under way, answers are taken several at a time
_RESTART_INTERVAL_SECONDS = 1.0
_PACKAGE_HOME = str(Path(__file__).absolute().parents[2])
# Under -P the current directory is not searched, so the worker is told where this very package lies.
_BOOTSTRAP = (
    "import sys; sys.argv[1] in sys.path or sys.path.insert(0, sys.argv[1]); "
    "from neofsfs.worker.process import main; main(*map(int, sys.argv[2:]))"
)
_WORKER_ENVIRONMENT = {
    "MALLOC_ARENA_MAX": "1",  # each further arena keeps freed megabytes of its own, and cannot be trimmed in full
    # Buffers are reused during a transfer, since fresh pages cost more than the copying. An idle worker trims.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "OPENBLAS_NUM_THREADS": "1",
    "GRPC_ENABLE_FORK_SUPPORT": "0",
}


@dataclasses.dataclass(slots=True)
class _Call:
    job: Job[Any]
    progress: Callable[[int], None] | None
    stop: trio.Event | None  # None too once it has been passed on
    done: trio.Event = dataclasses.field(default_factory=trio.Event)
    abandoned: bool = False
    interrupted: bool = False
    value: Any = None
    error: Exception | None = None

    def remove_output(self) -> None:
        for job in self.job.fetches if isinstance(self.job, jobs.FetchMany) else [self.job]:
            if isinstance(job, jobs.Fetch | jobs.WriteToSpool):
                with contextlib.suppress(OSError):
                    os.unlink(job.file)


class _Worker:
    """Runs the jobs of one role in one process after another. They wait in the outbox while there is none."""

    def __init__(
        self, role: str, niceness: int, setup: messages.Setup, lock_fd: int, limits_fd: int, nursery: trio.Nursery
    ) -> None:
        self.pid: int | None = None
        self._role = role
        self._niceness = niceness
        self._setup = setup
        self._lock_fd = lock_fd
        self._limits_fd = limits_fd
        self._nursery = nursery
        self._started = False
        self._closed = False
        self._numbers = itertools.count()
        self._calls: dict[int, _Call] = {}
        self._watching_stops = False
        self._hurried_until = 0.0
        self._is_adjusting_priority = False
        self._socket: socket.socket | None = None
        self._outbox = bytearray()
        self._outbox_filled = trio.lowlevel.ParkingLot()
        self._earlier_statistics = _total([])
        self._pickled_statistics = b""

    def start(self) -> None:
        if not self._started and not self._closed:
            self._started = True
            self._nursery.start_soon(self._supervise)

    def close(self) -> None:
        self._closed = True
        self._fail_calls("was shut down")

    def hurry(self) -> None:
        self._hurried_until = trio.current_time() + _HURRIED_SECONDS
        if not self._is_adjusting_priority and not self._closed:
            self._is_adjusting_priority = True
            self._nursery.start_soon(self._adjust_priority)

    async def _adjust_priority(self) -> None:
        """Keeps setting the priority until the hurry ends: a change can be refused, and a new process starts low."""
        while True:
            is_hurried = trio.current_time() < self._hurried_until
            is_set = self.pid is None or priority.set_session_niceness(self.pid, 0 if is_hurried else self._niceness)
            if is_set and not is_hurried:
                break
            await trio.sleep(priority.CHANGE_INTERVAL)
        self._is_adjusting_priority = False

    def statistics(self) -> Statistics:
        current = [pickle.loads(self._pickled_statistics)] if self._pickled_statistics else []
        return _total([self._earlier_statistics, *current])

    async def run(self, job: Job[Any], progress: Callable[[int], None] | None, stop: trio.Event | None) -> Any:
        await trio.lowlevel.checkpoint_if_cancelled()
        if self._closed or (stop is not None and stop.is_set()):
            await trio.lowlevel.checkpoint()
            raise self._lost("was shut down") if self._closed else Cancelled("stopped before it began")
        self.start()
        number = next(self._numbers)
        self._send((number, job))
        call = self._calls[number] = _Call(job, progress, stop)
        if stop is not None and not self._watching_stops:
            self._watching_stops = True
            self._nursery.start_soon(self._watch_stops)
        try:
            await call.done.wait()
        except BaseException:
            call.abandoned = True
            if call.done.is_set():
                call.remove_output()
            else:
                self._send((number, None))
            raise
        if call.interrupted and isinstance(call.error, Cancelled):
            raise jobs.Interrupted("sending was stopped")
        if call.error:
            raise call.error
        return call.value

    def interrupt(self, kinds: tuple[type, ...]) -> None:
        for number, call in self._calls.items():
            if isinstance(call.job, kinds):
                call.interrupted = True
                self._send((number, None))

    async def _watch_stops(self) -> None:
        """Passes on the stops that are set. One poll for all jobs costs far less than a task for each."""
        while any(call.stop is not None for call in self._calls.values()):
            await trio.sleep(_STOP_POLL_SECONDS)
            for number, call in self._calls.items():
                if call.stop is not None and call.stop.is_set():
                    call.stop = None
                    self._send((number, None))
        self._watching_stops = False

    def _send(self, message: object) -> None:
        """Writes what fits now. Sending from a task would wait for turns of the loop, and double a job's round trip."""
        was_empty = not self._outbox
        self._outbox += messages.pack(message)
        if was_empty and self._socket:
            self._send_what_fits(self._socket)
            if self._outbox:
                self._outbox_filled.unpark()

    def _send_what_fits(self, channel: socket.socket) -> None:
        try:
            del self._outbox[: channel.send(self._outbox, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass
        except ConnectionError:
            self._outbox.clear()  # the receiving task is about to see the end too

    async def _drain_outbox(self, channel: socket.socket) -> None:
        while True:
            while self._outbox:
                await trio.lowlevel.wait_writable(channel)
                self._send_what_fits(channel)
            await self._outbox_filled.park()

    async def _receive(self, channel: socket.socket) -> None:
        """Handles the worker's messages until it closes the socket."""
        unpacker = messages.Unpacker()
        with contextlib.suppress(trio.BrokenResourceError):
            async for data in trio.SocketStream(trio.socket.from_stdlib_socket(channel)):
                for message in unpacker.feed(data):
                    self._handle(*message)
                if self._niceness and len(self._calls) > _CROWD:
                    await trio.sleep(_GATHER_SECONDS)

    def _handle(self, kind: int, number: int, value: Any, statistics: bytes) -> None:
        self._pickled_statistics = statistics or self._pickled_statistics
        if kind == messages.LOG:
            logger = logging.getLogger(value.name)
            if logger.isEnabledFor(value.levelno):
                logger.handle(value)
        elif kind == messages.PROGRESS:
            call = self._calls.get(number)
            if call and call.progress and not call.abandoned:
                call.progress(value)
        else:
            self._finish(number, *value)

    def _finish(self, number: int, value: Any, error: Exception | None) -> None:
        call = self._calls.pop(number, None)
        if call is None:  # it failed at shutdown
            return
        call.value, call.error = value, error
        if call.abandoned or isinstance(error, WorkerLost):
            call.remove_output()
        call.done.set()

    def _lost(self, how: str) -> WorkerLost:
        return WorkerLost(f"the {self._role} worker {how}")

    def _fail_calls(self, how: str) -> None:
        self._outbox.clear()
        for number in list(self._calls):
            self._finish(number, None, self._lost(how))

    async def _supervise(self) -> None:
        while True:
            earliest_restart = trio.current_time() + _RESTART_INTERVAL_SECONDS
            try:
                status = await self._run_process()
                how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            except OSError as error:
                how = f"could not start: {error}"
            log.warning("The %s worker %s; starting another", self._role, how)
            self._earlier_statistics = self.statistics()._replace(nodes=[])
            self._pickled_statistics = b""
            self._fail_calls(how)
            await trio.sleep_until(earliest_restart)

    async def _run_process(self) -> int:
        """Starts a process and talks to it until it ends, and returns its status. Cancellation kills it."""
        channel, theirs = socket.socketpair()
        with channel:
            with theirs:
                numbers = map(str, (theirs.fileno(), self._niceness, self._limits_fd))
                process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _BOOTSTRAP, _PACKAGE_HOME, *numbers],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    cwd="/",
                    env={**_WORKER_ENVIRONMENT, **os.environ},
                    pass_fds=(theirs.fileno(), self._lock_fd, self._limits_fd),
                    start_new_session=True,
                )
            channel.setblocking(False)
            self.pid, self._socket = process.pid, channel
            self._outbox[:0] = messages.pack(self._setup._replace(log_level=log.getEffectiveLevel()))
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._drain_outbox, channel)
                    await self._receive(channel)
                    nursery.cancel_scope.cancel()
            finally:
                self.pid = self._socket = None
                process.kill()
                with trio.CancelScope(shield=True):
                    while process.poll() is None:
                        await trio.sleep(0.005)
        return process.returncode


@dataclasses.dataclass(eq=False)
class Workers:
    _reader: _Worker
    _writer: _Worker
    limits: Limits  # a change applies to both at once

    async def run(
        self, job: Job[Result], *, progress: Callable[[int], None] | None = None, stop: trio.Event | None = None
    ) -> Result:
        """Carries out a job and returns its result. `progress` is told the bytes sent so far.

        Setting `stop` asks the job to end. This then raises Cancelled once it has, or returns if it finished first.
        Trio cancellation returns at once: a queued job is dropped, a running one is asked to end, and the file
        of a Fetch or WriteToSpool is removed later, so its name must not be used again.
        """
        worker = self._writer if type(job) in _WRITING_JOBS else self._reader
        return cast(Result, await worker.run(job, progress, stop))

    def expect_writes(self) -> None:
        """Starts the writing worker ahead of its first job."""
        self._writer.start()

    def interrupt_sending(self) -> None:
        """Has the uploads under way, and all sending jobs that have not begun, fail with Interrupted."""
        self._writer.interrupt(jobs.SENDING)

    def hurry_writes(self) -> None:
        """Gives the writing worker normal priority for the next second, because somebody waits for it."""
        self._writer.hurry()

    def statistics(self) -> Statistics:
        """Returns the total of all workers, past and present, as of their last messages."""
        return _total([self._reader.statistics(), self._writer.statistics()])

    @property
    def pids(self) -> list[int]:
        """Returns the process IDs of the running workers, the reading one first."""
        return [worker.pid for worker in (self._reader, self._writer) if worker.pid]


@contextlib.asynccontextmanager
async def open_workers(
    client: ClientSettings, container: bytes, lock_fd: int, at: float | None
) -> AsyncIterator[Workers]:
    """Runs the workers during the block. They hold `lock_fd`, so that none overlaps with a later mount."""
    files: dict[str, Any] = {key: value.absolute() for key, value in vars(client).items() if isinstance(value, Path)}
    setup = messages.Setup(dataclasses.replace(client, **files), container, at, logging.NOTSET)
    failure = None
    async with trio.open_nursery() as nursery:
        # The caller's own cleanup may still need workers after an outer cancellation.
        supervisors: trio.Nursery = await nursery.start(_host_shielded_tasks)
        limits_fd = os.memfd_create("limits")
        reader = _Worker("reading", 0, setup, lock_fd, limits_fd, supervisors)
        writer = _Worker("writing", _WRITER_NICENESS, setup, lock_fd, limits_fd, supervisors)
        try:
            os.ftruncate(limits_fd, MEMORY_SIZE)
            reader.start()
            yield Workers(reader, writer, Limits(limits_fd))
        except Exception as error:
            failure = error  # raised outside the nursery, which would wrap it in a group
        finally:
            supervisors.cancel_scope.cancel()
            reader.close()
            writer.close()
    os.close(limits_fd)
    if failure:
        raise failure


async def _host_shielded_tasks(task_status: trio.TaskStatus[trio.Nursery]) -> None:
    async with trio.open_nursery() as nursery:
        nursery.cancel_scope.shield = True
        task_status.started(nursery)
        await trio.sleep_forever()


def _total(parts: Iterable[Statistics]) -> Statistics:
    """Adds up statistics, and returns the total. Where workers disagree about a node, the failure is reported."""
    requests = Counter(dict.fromkeys(REQUEST_KINDS, 0))
    uploaded = downloaded = 0
    nodes: dict[str, NodeHealth] = {}
    bad_copies = []
    for part in parts:
        requests.update(part.requests)
        uploaded += part.uploaded_bytes
        downloaded += part.downloaded_bytes
        bad_copies += part.bad_copies
        for node in part.nodes:
            known = nodes.get(node.address)
            if known is None or (known.healthy and (not node.healthy or not known.version)):
                nodes[node.address] = node
    return Statistics(dict(requests), uploaded, downloaded, list(nodes.values()), list(dict.fromkeys(bad_copies)))
