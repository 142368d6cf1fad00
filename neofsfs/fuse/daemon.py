"""The life of a mount: start, serve, and finish the uploads once the kernel lets go."""

import contextlib
import logging
import os
import signal
import subprocess
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import pyfuse3
import trio

from neofsfs.admin.mount import Json
from neofsfs.admin.pins import Progress, protect_pinned
from neofsfs.admin.status import pending
from neofsfs.client.errors import NeoFSError
from neofsfs.client.model import ContainerInfo
from neofsfs.errors import UserError
from neofsfs.filesystem import Filesystem
from neofsfs.fuse import pacing
from neofsfs.fuse.control import Control
from neofsfs.fuse.interrupts import Interrupts
from neofsfs.fuse.kernel import Kernel
from neofsfs.fuse.libfuse import Libfuse
from neofsfs.fuse.operations import Operations
from neofsfs.settings import MountSettings
from neofsfs.state.backlog import Backlog
from neofsfs.state.cache import ReadCache
from neofsfs.state.database import mark_ending
from neofsfs.state.inodes import ROOT, Defaults
from neofsfs.state.state import State, boot_id
from neofsfs.sync.engine import Engine, open_engine
from neofsfs.vfs.owners import Owners
from neofsfs.worker.jobs import MayHaveHistory
from neofsfs.worker.workers import open_workers

log = logging.getLogger(__name__)

# Requests that wait for the network each hold a task; with too few, an outage would freeze cached reads too.
_TASKS_MAX = 4096
_KERNEL_READ_AHEAD_KB = 1024
_ROOT_PATIENCE = 5  # for the first listing, which brings the root's mode and owner. A very long one goes on meanwhile.
_UNMOUNT_PATIENCE = 30

Reservation = contextlib.AbstractContextManager[None]  # of the mountpoint, held while mounting
OnMounted = Callable[[ContainerInfo | None], None]


def serve(settings: MountSettings, reservation: Reservation, on_mounted: OnMounted) -> int:
    """Runs a mount to its end, and returns the exit status. Raises UserError if it cannot start."""
    uid, gid = Owners(settings).stored(*settings.owner)
    with State(settings.state_dir, Defaults(uid, gid, settings.umask)) as state:
        state.check_owner(settings.container, settings.subdir)
        state.is_provisional = state.db.setting("container") is None
        with contextlib.closing(ReadCache(settings.cache_dir, settings.state_dir, settings.cache_size)) as cache:
            protect_pinned(state, cache)
            cache.adopt_legacy(state.objects.get, boot_id())
            if settings.client.verify_strict:
                cache.drop_legacy()
            try:
                return trio.run(_serve, settings, state, cache, reservation, on_mounted)
            except ExceptionGroup as group:
                cause: Exception = group
                while isinstance(cause, ExceptionGroup):
                    cause = cause.exceptions[0]
                raise cause from None


async def _serve(
    settings: MountSettings, state: State, cache: ReadCache, reservation: Reservation, on_mounted: OnMounted
) -> int:
    kernel = Kernel()
    async with (
        open_workers(settings.client, settings.container, state.lock_fd, settings.at) as workers,
        open_engine(settings, state, cache, workers, kernel, boot_id()) as engine,
    ):
        may_be_refused = engine.network.read_only or settings.client.bearer_file or settings.client.session_file
        if settings.subdir or (may_be_refused and not state.inodes[ROOT].listed):
            await _check_root(engine)
        elif engine.network.online and not state.inodes[ROOT].listed:
            with trio.move_on_after(_ROOT_PATIENCE), contextlib.suppress(NeoFSError, OSError):
                await engine.listings.ensure(state.inodes[ROOT])
        with contextlib.suppress(NeoFSError):
            if settings.at is not None and not await engine.network.run(MayHaveHistory()):
                log.warning(
                    "The container has no history, so --at cannot show what a mount has replaced or deleted. "
                    "Versions are kept only with --keep-versions"
                )
        return await _Mount(engine, kernel).run(reservation, on_mounted)


async def _check_root(engine: Engine) -> None:
    """Refuses a mount that could show nothing."""
    tree, root = engine.state.tree, engine.state.inodes[ROOT]
    was_used = root.listed and not tree.is_empty(ROOT)
    try:
        await engine.listings.ensure(root)
    except NeoFSError as error:
        raise UserError(f"Cannot list the container: {error}\nCheck the wallet, and any token.") from error
    (entry,) = tree.names_of(ROOT)
    if entry.name and not (was_used or entry.object or entry.dirty) and tree.is_empty(ROOT):
        raise UserError(
            f"The container has no directory {os.fsdecode(entry.name)!r}.\nMount the whole container and make it first."
        )


def _mount_options(engine: Engine) -> set[str]:
    settings = engine.settings
    options = {"default_permissions", "subtype=neofs-mount", f"fsname={settings.source}", *settings.kernel_options}
    options |= {"suid", "dev"} - {option[2:] for option in options} if settings.allow_suid else {"nosuid", "nodev"}
    if settings.allow_other:
        options.add("allow_other")
    if engine.network.forbidden:  # access rules can change, so those are left to `vfs`
        options.add("ro")
    return set(map(_escape, options))


def _escape(option: str) -> str:
    """Escapes an option in octal, since pyfuse3 takes only ASCII and libfuse splits at commas."""
    return "".join(f"\\{byte:03o}" if byte > 127 or byte in b",\\" else chr(byte) for byte in os.fsencode(option))


class _Mount:
    def __init__(self, engine: Engine, kernel: Kernel) -> None:
        self._fs = Filesystem(engine)
        self._engine = engine
        self._mountpoint = engine.settings.mountpoint
        self._kernel = kernel
        self._libfuse = Libfuse()
        self._operations = Operations(self._fs, kernel, Interrupts(self._libfuse))
        self._control = Control(self._fs.commands, self._unmount)
        self._draining = trio.CancelScope()
        self._unmount_waiting = trio.CancelScope()
        self._drains_at_end = True
        self._ended = trio.Event()
        self._is_serving = False
        self._is_detached = False

    async def run(self, reservation: Reservation, on_mounted: OnMounted) -> int:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:
                await nursery.start(self._control.serve, self._engine.state.directory)
                self._mount(reservation)
                nursery.start_soon(self._obey, signals)
                nursery.start_soon(self._announce, on_mounted)
                await self._serve_requests()
                status = await self._finish()
                async with self._control.unmounting:
                    nursery.cancel_scope.cancel()
        return status

    def _mount(self, reservation: Reservation) -> None:
        try:
            with reservation:
                pyfuse3.init(self._operations, str(self._mountpoint), _mount_options(self._engine))
        except RuntimeError as error:
            raise UserError(f"Cannot mount on {self._mountpoint}.\n`neofs-mount doctor` can tell why.") from error
        self._is_serving = True
        self._engine.state.is_provisional = False
        self._kernel.start()

    async def _announce(self, on_mounted: OnMounted) -> None:
        engine = self._engine
        with contextlib.suppress(OSError):
            await trio.to_thread.run_sync(_widen_read_ahead, self._mountpoint, abandon_on_cancel=True)
        if engine.network.read_only and not engine.settings.read_only and engine.settings.at is None:
            log.warning("Mounted read-only: %s", engine.network.read_only)
        log.info("Mounted on %r", str(self._mountpoint))
        on_mounted(engine.network.connection.container if engine.network.connection else None)
        with contextlib.suppress(NeoFSError, OSError):  # so that the root can be written to if the network goes now
            await engine.listings.ensure(engine.state.inodes[ROOT])

    async def _serve_requests(self) -> None:
        pacing.install()
        self._engine.tasks.keep_running(self._operations.interrupts.watch_forever)
        try:
            async with trio.open_nursery() as added_handlers:
                self._libfuse.install(self._operations, added_handlers)
                await pyfuse3.main(max_tasks=_TASKS_MAX)
        finally:
            self._is_serving = False
            with trio.CancelScope(shield=True):
                await self._kernel.stop()
            pyfuse3.close(unmount=not self._is_detached)

    async def _obey(self, signals: AsyncIterator[int]) -> None:
        """Unmounts at the first signal. At another, leaves what is unsent for the next mount."""
        async for _ in signals:
            if self._is_serving:
                await self._stop_serving()
            else:
                self._draining.cancel()

    async def _stop_serving(self) -> None:
        await self._kernel.stop()
        if self._is_serving:
            self._is_serving = False
            pyfuse3.terminate()

    async def _finish(self) -> int:
        mark_ending(self._engine.state.lock_fd)
        self._fs.files.release_all()
        if self._drains_at_end and not self._engine.network.is_paused:  # `resume` could not reach it any more
            with self._draining:
                await self._fs.commands.sync(b"", None, lambda *_: None)
        self._ended.set()
        self._unmount_waiting.cancel()  # or it would wait out a pause that nobody can end any more
        left = self._pending()
        if _is_empty(left):
            return 0
        log.warning(
            "%d files (%d bytes) and %d deletions are not in NeoFS yet; the next mount sends them",
            *(left["pending_files"], left["pending_bytes"], left["pending_deletes"]),
        )
        return 1 if self._drains_at_end else 0

    def _pending(self) -> Json:
        return pending(self._fs.commands.mount, Backlog.of_subtree(self._engine.state, ROOT))

    async def _unmount(self, wait: bool, progress: Progress) -> Json:
        if wait and not self._ended.is_set():
            with trio.CancelScope() as self._unmount_waiting:
                left = await self._fs.commands.sync(b"", None, progress)
                if not _is_empty(left):
                    return {**left, "unmounted": False, "pids": []}
        pids = [os.getpid(), *self._engine.network.workers.pids]
        self._drains_at_end = wait
        with trio.CancelScope(shield=True):
            if self._is_serving and (complaint := await _fusermount(self._mountpoint)):
                self._drains_at_end = True
                raise UserError(f"Cannot unmount {self._mountpoint}: {complaint}")
            # The kernel ends the session only with the last copy of the mount, and another namespace may hold one.
            self._is_detached = True
            await self._stop_serving()
        if not wait:
            self._draining.cancel()
        await self._ended.wait()
        return {**self._pending(), "unmounted": True, "pids": pids}


def _is_empty(left: Json) -> bool:
    return not (left["pending_files"] or left["pending_deletes"] or left["failed"])


def _widen_read_ahead(mountpoint: Path) -> None:
    """Raises the kernel's read-ahead, which only root may do. It also proves that the mount answers."""
    device = os.stat(mountpoint).st_dev
    Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb").write_text(str(_KERNEL_READ_AHEAD_KB))


async def _fusermount(mountpoint: Path) -> str | None:
    """Unmounts unless the mount is busy, and returns the complaint if it is."""
    with trio.move_on_after(_UNMOUNT_PATIENCE):
        done = await trio.run_process(
            ["fusermount3", "-u", "--", str(mountpoint)], capture_stderr=True, stdout=subprocess.DEVNULL, check=False
        )
        if not done.returncode:
            return None
        cause = done.stderr.decode(errors="replace").strip().rpartition(": ")[2]
        return "a program is still using it. Close its files and leave its directories." if "busy" in cause else cause
    return "fusermount3 did not answer."
