"""The filesystem inside the test's own process: no kernel, and threads in place of worker processes.

That makes a crash cheap, and lets a test take away whatever was not synced, as a power cut does.
"""

import contextlib
import errno
import functools
import inspect
import math
import os
import random
import sqlite3
import stat
import threading
import uuid
from pathlib import Path

import trio
import trio.testing

from neofsfs.client.base.limits import Limits
from neofsfs.client.errors import Cancelled, NeoFSError, Unreachable
from neofsfs.filesystem import Filesystem
from neofsfs.settings import MountSettings
from neofsfs.state.backlog import Backlog
from neofsfs.state.cache import ReadCache
from neofsfs.state.inodes import ROOT, Defaults
from neofsfs.state.state import State
from neofsfs.sync.engine import open_engine
from neofsfs.vfs.metadata import Change
from neofsfs.vfs.namespace import Place
from neofsfs.vfs.owners import Owner
from neofsfs.worker import jobs
from neofsfs.worker.performer import Performer

PATIENCE = 30
WRITES = ("put", "delete")


async def until(condition, explain=lambda: "it never came true"):
    with trio.move_on_after(PATIENCE):
        while not condition():
            await trio.sleep(0.02)
        return
    raise AssertionError(explain())


def stored_files(sandbox, container):
    """The path and bytes of every file object that is alive, shown or not."""
    found = ((one.attributes.get("FilePath", "/"), one.id) for one in sandbox.live_objects(container))
    return sorted((path, sandbox.payload(container, key)) for path, key in found if path[-1] != "/")


def orphaned_children(sandbox, container):
    """How many more children are stored than the live files need."""
    limit = sandbox.max_object_size
    needed = sum(-(-one.size // limit) for one in sandbox.live_objects(container) if one.size > limit)
    stored = sandbox.physical_objects(container)
    return sum(one.type == "REGULAR" and one.header.HasField("split") for one in stored) - needed


class Disk:
    """Stands in for fsync, and remembers what each file held when it was last synced."""

    def __init__(self, monkeypatch):
        self.synced = {}
        self.fails = lambda file: False  # a sync that fails loses what was not synced before
        for name in ("fsync", "fdatasync"):
            monkeypatch.setattr(os, name, self._sync)

    def _sync(self, descriptor):
        file = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        if self.fails(file):
            if file.parent.name == "spool":
                size = file.stat().st_size  # an earlier file of that name may have been longer
                file.write_bytes(self.synced.get(file, b"").ljust(size, b"\0")[:size])
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            # The database's log only grows, so its length is enough.
            self.synced[file] = file.stat().st_size if file.name.endswith("-wal") else file.read_bytes()

    def cut_power(self, directory, chance):
        """Each file keeps what was synced. The rest is kept, lost or turned into zeros."""
        for file in sorted(file for file in directory.rglob("*") if file.is_file()):
            synced, now = self.synced.get(file), file.read_bytes()
            if file.name.endswith("-wal"):
                left = now[: chance.choice([synced or 0, len(now), chance.randint(synced or 0, len(now))])]
            elif file.parent.name in ("spool", "uploads", "runs") and synced != now:
                left = chance.choice([synced, (synced or b"").ljust(len(now), b"\0"), now])
                self.synced[file] = left
            else:
                continue
            file.unlink()  # it may share its blocks with another name
            if left is not None:
                file.write_bytes(left)


class ThreadWorkers:
    """Has the interface of `Workers`."""

    def __init__(self, machine):
        self._machine = machine
        self.limits = Limits()
        self._performer = Performer(machine.settings.client, machine.settings.container, None, self.limits)
        self._running = {}
        self._interrupted = set()
        self.statistics = self._performer.client.statistics

    def hurry_writes(self):
        pass

    def expect_writes(self):
        pass

    def interrupt_sending(self):
        for cancelled, job in self._running.items():
            if isinstance(job, jobs.SENDING):
                self._interrupted.add(cancelled)
                cancelled.set()

    async def run(self, job, *, progress=None, stop=None):
        machine = self._machine
        while isinstance(job, machine.stalled):
            await trio.sleep(0.05)
        if machine.offline and not (isinstance(job, jobs.WriteToSpool) and not job.content.objects):
            await trio.sleep(0.01)
            raise Unreachable("the cable is out")
        machine.jobs.append(job)
        cancelled = threading.Event()
        self._running[cancelled] = job
        try:
            result = await trio.to_thread.run_sync(self._performer.perform, job, cancelled, lambda sent: None)
        except Cancelled as error:
            raise jobs.Interrupted() if cancelled in self._interrupted else error from None
        finally:
            del self._running[cancelled]
            await trio.lowlevel.checkpoint()  # after a crash, no outcome gets through
        if isinstance(job, machine.unanswered):
            machine.unanswered = ()
            raise jobs.WorkerLost("the worker died before it answered")
        return result

    def close(self):
        for cancelled in self._running:
            cancelled.set()
        self._performer.client.close()


class NoKernel:
    def entry_changed(self, parent, name): ...
    def attributes_changed(self, ino): ...
    def content_changed(self, ino): ...
    def expire_pages(self, ino): ...
    async def caught_up(self, directory, patience): ...


class Machine:
    """One mount. It sees other writers only after `refresh`. Paths are text, relative to its root."""

    def __init__(self, lab, directory, client=(), **settings):
        self._lab, self._directory = lab, directory
        self.settings = MountSettings(
            lab.sandbox.settings(**{"timeout": 10, "container_key": lab.container_key, **dict(client)}),
            lab.container,
            *(directory / name for name in ("mnt", "state", "cache")),
            **{"write_delay": 0.02, "metadata_ttl": math.inf, **settings},
        )
        self.offline = False
        self.stalled = ()  # the kinds of job that wait
        self.unanswered = ()  # the next job of these kinds is done, and then its worker dies
        self.jobs = []
        self._boot = uuid.uuid4().hex

    async def start(self):
        self.ended = trio.Event()
        await self._lab.nursery.start(self._run)
        return self

    async def _run(self, task_status):
        settings, self._workers = self.settings, ThreadWorkers(self)
        database = [settings.state_dir / name for name in ("state.db", "state.db-wal")]
        with (
            contextlib.closing(self._workers),
            State(settings.state_dir, Defaults()) as self.state,
            contextlib.closing(ReadCache(settings.cache_dir, settings.state_dir, settings.cache_size)) as cache,
        ):
            self.state.db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            self.state.db.execute("PRAGMA wal_autocheckpoint = 0").fetchall()
            with trio.CancelScope() as self._life:
                async with open_engine(settings, self.state, cache, self._workers, NoKernel(), self._boot) as engine:
                    self.engine, self.fs = engine, Filesystem(engine)
                    task_status.started()
                    await trio.sleep_forever()
            as_left = [file.read_bytes() for file in database]
        for file, content in zip(database, as_left, strict=True):  # a crash does not get to close the database
            file.write_bytes(content)
        self.ended.set()

    def strike(self):
        """From now on no outcome of any request is recorded."""
        self._life.cancel()
        self._workers.close()

    def struck_after_write(self, skip):
        """A fault that kills the machine once a node has carried out a Put or a deletion, but not answered yet."""
        token, life = trio.lowlevel.current_trio_token(), self._life

        def strike(call):
            trio.from_thread.run_sync(lambda: life is self._life and self.strike(), trio_token=token)

        return self._lab.sandbox.faults.hook(strike, applied=True, kind=WRITES, skip=skip, times=1)

    @contextlib.contextmanager
    def full_disk(self, fails=lambda: True):
        """Each commit for which `fails` says so finds no room."""
        db, execute = self.state.db, self.state.db.execute

        def failing(query, *parameters):
            if query == "COMMIT" and fails():
                error = sqlite3.OperationalError("database or disk is full")
                error.sqlite_errorcode = sqlite3.SQLITE_FULL
                raise error
            return execute(query, *parameters)

        db.execute = failing
        try:
            yield
        finally:
            db.execute = execute

    async def kill(self):
        self.strike()
        await self.ended.wait()

    async def crash(self):
        await self.kill()
        await self.start()

    async def cut_power(self, chance=None):
        await self.kill()
        self._lab.disk.cut_power(self._directory, chance or random.Random(0))
        self.reboot()
        await self.start()

    def reboot(self):
        self._boot = uuid.uuid4().hex

    async def find(self, path):
        return await self.engine.listings.find(path.encode())

    async def _existing(self, path):
        if (inode := await self.find(path)) is None:
            raise FileNotFoundError(path)
        return inode

    async def _place(self, path):
        parent, _, name = path.rpartition("/")
        directory = await self._existing(parent)
        if not directory.is_dir:
            raise NotADirectoryError(parent)
        return Place(directory, name.encode())

    @contextlib.asynccontextmanager
    async def opened(self, path, flags):
        files, inode = self.fs.files, await self.find(path)
        if inode is None and flags & os.O_CREAT:
            inode = await self.fs.namespace.create(await self._place(path), stat.S_IFREG | 0o644, Owner(0, 0))
            handle = files.open_new(inode, flags)
        else:
            await files.prepare(inode := await self._existing(path), flags)
            handle = files.open(inode, flags, 0)
        try:
            yield handle
            await files.flush(handle)
        finally:
            files.release(handle)

    async def write(self, path, data, offset=None, fsync=False):
        """Without an offset, the data replaces the content."""
        async with self.opened(path, os.O_WRONLY | (os.O_CREAT | os.O_TRUNC if offset is None else 0)) as handle:
            await self.fs.files.write(handle, offset or 0, data)
            if fsync:
                await self.fs.files.fsync(handle)

    async def read(self, path):
        async with self.opened(path, os.O_RDONLY) as handle:
            return await self.fs.files.read(handle, 0, 1 << 30)

    async def mkdir(self, path):
        await self.fs.namespace.create(await self._place(path), stat.S_IFDIR | 0o755, Owner(0, 0))

    async def symlink(self, path, target):
        await self.fs.namespace.create(await self._place(path), stat.S_IFLNK | 0o777, Owner(0, 0), target=target)

    async def remove(self, path):
        inode = await self._existing(path)
        await self.fs.namespace.remove(await self._place(path), inode.is_dir)
        self.engine.orphans.forgotten(inode.ino)

    async def rename(self, old, new, exchange=False):
        replaced = await self.find(new)
        await self.fs.namespace.rename(await self._place(old), await self._place(new), replace=True, exchange=exchange)
        if replaced:
            self.engine.orphans.forgotten(replaced.ino)

    async def link(self, old, new):
        await self.fs.namespace.link(await self._existing(old), await self._place(new))

    async def change(self, path, **change):
        await self.fs.metadata.change(await self._existing(path), Change(**change), has_handle=False)

    async def refresh(self):
        await self.fs.commands.refresh(b"")

    async def sync(self):
        """As the command does. Gives the refusals."""
        left = await self.fs.commands.sync(b"", PATIENCE, lambda *_: None)
        assert left["failed"] or self.is_idle(), self.explain()
        return left["failed"]

    async def drain(self):
        """Waits without hurrying or waking anything."""
        await until(self.is_idle, self.explain)

    def is_idle(self):
        return not (Backlog.of_subtree(self.state, ROOT).has_work(math.inf) or self.engine.uploads.active)

    def explain(self):
        names, objects = self.state.tree.select("due IS NOT NULL"), self.state.objects.select("due IS NOT NULL")
        return f"work is stuck ({self.engine.barrier.obstacle()}): {names} {objects} {self.engine.uploads.active}"

    def inodes(self):
        """What is known here, by path. It asks nobody."""
        tree = self.state.tree
        return {tree.path_of(entry).decode(): self.state.inodes[entry.ino] for entry in tree.select("parent > 0")}

    async def files(self):
        await self.refresh()
        return {path: await self.read(path) for path, inode in self.inodes().items() if not inode.is_dir}


class Lab:
    """A container, and the machines that mount it."""

    def __init__(self, sandbox, directory, monkeypatch):
        self.sandbox, self.container = sandbox, sandbox.create_container()
        self.container_key = None
        self.disk = Disk(monkeypatch)
        self._directory, self._monkeypatch, self._clock = directory, monkeypatch, None

    async def machine(self, **settings):
        machine = await Machine(self, self._directory / uuid.uuid4().hex, **settings).start()
        await machine.refresh()
        return machine

    async def cold_files(self):
        """What a machine with no state of its own finds."""
        machine = await self.machine(read_only=True)
        files = await machine.files()
        await machine.kill()
        return files

    def stored(self):
        return stored_files(self.sandbox, self.container)

    def use_virtual_clock(self):
        """Time jumps ahead whenever all tasks sleep. Jobs run on the loop's thread, so they take no time."""

        async def run_inline(function, *arguments, **_):
            await trio.lowlevel.checkpoint()
            return function(*arguments)

        self._monkeypatch.setattr(trio.to_thread, "run_sync", run_inline)
        self._clock = trio.testing.MockClock(autojump_threshold=0)
        self._clock.jump(1000)  # a due time of zero has a meaning of its own

    def run(self, scenario):
        async def main():
            async with trio.open_nursery() as self.nursery:
                try:
                    await scenario()
                except (AssertionError, NeoFSError, OSError) as error:
                    return error  # raised outside the nursery, which would wrap it in a group
                finally:
                    self.sandbox.faults.clear()
                    self.nursery.cancel_scope.cancel()

        if error := trio.run(main, clock=self._clock):
            raise error


def in_lab(test):
    """Runs an async test that takes the `lab` fixture."""

    def run(**fixtures):
        fixtures["lab"].run(functools.partial(test, **fixtures))

    run.__signature__, run.__name__, run.__doc__ = inspect.signature(test), test.__name__, test.__doc__
    return run
