"""Seeded work by two machines and a foreign writer, amid faults.

Both machines work in `shared`, and each has a directory that nobody else touches. These must hold:

- A version disappears only if someone who saw it replaced or removed it, or if a power cut took it unsynced.
  In that case its predecessor is there.
- An object is deleted only if a call removed, replaced or moved its version.
- Every byte that is read or stored belongs to a version that was written.
- No live manifest lacks a layer.
- A private directory changes only by its owner's calls.
- All mounts come to show the same tree, and a version that had gone from it never returns.
- `sync` and `fsync` return whenever the machine can send.
"""

import contextlib
import errno
import functools
import math
import os
import random
import stat
import time

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.vfs.errors import Refusal
from neofsfs.worker import jobs
from tests.safety.aids import fails_with
from tests.safety.ledger import Ledger
from tests.safety.stored import stored_contents
from tests.safety.troubles import Conditions, damage, holds, tell_false_rows
from tests.support.clients import Session, named
from tests.support.machines import PATIENCE, orphaned_children, until
from tests.support.relay import Relay

_WRITING = (jobs.Store, jobs.Delete, jobs.Abandon)
_POLICY = "REP 2 IN X CBF 1 SELECT 3 FROM * AS X"  # of four nodes, so the balancer also leads to one outside
_STRANDED = "`export` saves the changes"


def view(machine, top=""):
    return {
        path: (inode.mode, None if inode.is_dir else (inode.size, inode.mtime, inode.nlink))
        for path, inode in machine.inodes().items()
        if path.startswith(top)
    }


def spool_of(machine):
    return machine.settings.state_dir / "spool"


def difference(one, other):
    return {path: (one.get(path), other.get(path)) for path in one | other if one.get(path) != other.get(path)}


@contextlib.contextmanager
def patient(*machines):
    """For calls that must succeed, which on a busy computer can take longer than a machine's timeout."""
    for machine in machines:
        machine.engine.network.timeout = PATIENCE
    try:
        yield
    finally:
        for machine in machines:
            machine.engine.network.timeout = machine.settings.client.timeout


async def sync_and_merge(machine):
    """Gives the refusals. `sync` does not wait for merges that begin after it has."""
    if machine.settings.layout == "plain":
        return await machine.sync()
    left = await machine.fs.commands.sync(b"", PATIENCE, lambda *_: None)
    if not left["failed"]:
        await machine.drain()
    return left["failed"]


class Model:
    def __init__(self, lab, seed, layouts=("plain", "plain"), full_disks=False, only=()):
        """With `full_disks`, half of what the background work tries to record between the steps fails.

        `only` names the troubles to meet, if not all.
        """
        lab.container = lab.sandbox.create_container(_POLICY)
        self._only, self._troubles_left = only, []
        self._disks = random.Random(seed) if full_disks else None
        self._lab, self._faults, self._chance = lab, lab.sandbox.faults, random.Random(seed)
        self._ledger, self._conditions = Ledger(lab, self._chance), Conditions(lab, self._chance)
        self._versions = self._ledger.versions
        self._layouts, self._private = layouts, {}
        self._kept_open = {}  # by machine: an inode, its handle, and the files of the mount that gave it
        self._began = time.monotonic()

    async def run(self, rounds=3, steps=30):
        with Relay(*self._lab.sandbox.endpoints) as self._balancer:
            try:
                await self._run(rounds, steps)
            except AssertionError:
                for one in self._ledger.stored_files():
                    print(
                        "stored:", one.id[:8].hex(), one.path, one.size, len(one.log), one.attributes.get("Posix-Meta")
                    )
                raise

    async def _run(self, rounds, steps):
        lab, pick = self._lab, self._chance.choice
        balanced = {"endpoints": (self._balancer.endpoint,), "direct": pick([False, False, True]), "timeout": 2}
        self._machines = [
            await lab.machine(
                client={"split": pick(["auto", "auto", "dynamic"]), **route},
                cache_size=pick([0, 1 << 30]),
                layout=layout,
            )
            for route, layout in zip(({}, balanced), self._layouts, strict=True)
        ]
        self._ledger.machines = self._machines
        for number, machine in enumerate(self._machines):
            self._note(machine, machine.settings.layout, machine.settings.client.split, machine.settings.cache_size)
            await machine.mkdir(f"own{number}")
            await machine.mkdir("shared")
            self._remember_private(machine)
        foreigner = Session(lab.sandbox, lab.container)
        with foreigner.client:
            self._foreigner = foreigner
            for _ in range(rounds):
                for _ in range(steps):
                    await self._step()
                    self._ledger.check_objects()
                with patient(*self._machines):
                    await self._settle()
        cold = await lab.machine()
        assert not difference(view(cold), view(self._machines[0])), "a cold mount shows another tree"
        for path, data in (await cold.files()).items():
            self._ledger.check_bytes(path, data)
        self._check_container()
        spools = [spool_of(machine) for machine in self._machines]
        await until(lambda: not any(any(spool.iterdir()) for spool in spools), lambda: "a spool file is left over")

    async def _step(self):
        machine, roll = self._chance.choice(self._machines), self._chance.random()
        self._check_private(machine)
        if roll < 0.06:
            await self._wait(machine, self._chance.choice(["sync", "fsync"]))
        elif roll < 0.16 and machine in self._kept_open:
            await self._commit_again(machine)
        elif roll < 0.64:
            await self._work(machine)
        elif roll < 0.73:
            await self._refresh(machine)
        elif roll < 0.77:
            await self._write_as_foreigner()
        else:
            await self._disturb(machine)
        await trio.sleep(self._chance.choice([0, 0, 0.005, 0.03, 0.1]))
        if self._disks:
            with machine.full_disk(lambda: self._disks.random() < 0.5):
                await trio.sleep(0.1)

    def _note(self, machine, *words):
        name = f"machine {self._machines.index(machine)}" if machine in self._machines else "visitor"
        print(f"{time.monotonic() - self._began:5.2f} {name}:", *words)

    def _home(self, machine):
        return f"own{self._machines.index(machine)}"

    def _remember_private(self, machine):
        self._private[machine] = view(machine, self._home(machine))

    def _check_private(self, machine):
        changes = difference(self._private[machine], view(machine, self._home(machine)))
        assert not changes, f"a private directory changed by itself: {changes}"

    # What programs do

    async def _work(self, machine):
        pick, top = self._chance.choice, self._chance.choice(["shared", "shared", self._home(machine)])
        known = {path: inode for path, inode in machine.inodes().items() if f"{path}/".startswith(f"{top}/")}
        directories = sorted(path for path, inode in known.items() if inode.is_dir and inode.listed)
        files = sorted(path for path, inode in known.items() if not inode.is_dir)
        operation = pick(
            [self._overwrite] * 4 + [self._rename] * 4 + [self._append, self._unlink, self._read] * 2
            + [self._link, self._link, self._chmod, self._patch, self._exchange, self._save, self._directories]
            + [self._move_one_of_three_names, self._keep_open, self._keep_open]
        )  # fmt: skip
        if not directories:
            return
        target = f"{pick(directories)}/{pick('abc')}"
        if not files:
            operation = self._overwrite
        source = pick(files or [target])
        if operation == self._directories:
            source, target = pick(directories), f"{pick(directories)}/{pick('de')}"
        try:
            # Whatever may bring news from the network happens before the ledger looks.
            for inode in filter(None, map(known.get, (source, target))):
                await machine.fs.guard.check_changeable(inode)
            self._note(
                machine, operation.__name__, source, target, [known[p].size for p in (source, target) if p in known]
            )
            await operation(machine, source, target)
        except (Refusal, FileNotFoundError, NeoFSError) as error:
            self._note(machine, "refused", repr(error))
        self._remember_private(machine)

    async def _write(self, machine, path, keep, sync, new=None):
        """Keeps that many bytes of the old content, or all."""
        flags = os.O_WRONLY | (os.O_CREAT | os.O_TRUNC if keep == 0 else 0)
        inode = await machine.find(path)
        if inode:
            await machine.fs.files.prepare(inode, flags)
        old = self._versions[inode.size] if inode else None
        async with machine.opened(path, flags) as handle:
            if keep != 0:
                old = self._versions[(await machine.find(path)).size]
            start = old.data[:keep] if old else b""
            new = new or self._ledger.new_version(machine, start)
            if old:
                old.successors.append(new)
            if old and 0 < len(start) < len(old.data):
                await machine.change(path, size=len(start))
            await machine.fs.files.write(handle, len(start), new.data[len(start) :])
            self._note(machine, "  wrote", len(new.data), "synced" if sync else "")
            if sending := machine.engine.streaming.sending(await machine.find(path)):
                with trio.move_on_after(0.2):
                    await sending.done.wait()
            if sync:
                await machine.engine.disk_sync.sync(await machine.find(path))
                new.unsynced_on = None

    async def _overwrite(self, machine, source, target):
        await self._write(machine, self._chance.choice([source, target]), 0, self._chance.random() < 0.3)

    async def _append(self, machine, source, _):
        await self._write(machine, source, None, self._chance.random() < 0.3)

    async def _patch(self, machine, source, _):
        await self._write(machine, source, self._chance.randint(1, 200), sync=True)

    async def _keep_open(self, machine, source, _):
        """Opens a file as a database does. It stays open while all else goes on."""
        await self._close(machine)
        files = machine.fs.files
        await files.prepare(inode := await machine.find(source), os.O_RDWR)
        self._kept_open[machine] = inode, files.open(inode, os.O_RDWR, 0), files
        await self._commit_again(machine)

    async def _commit_again(self, machine):
        (inode, handle, files), chance = self._kept_open[machine], random.Random(self._chance.random())
        for _ in range(chance.randint(1, 4)):
            if files is not machine.fs.files or not inode.nlink:
                await self._close(machine)
                return
            old = self._versions[inode.size]
            start, hole = chance.randrange(len(old.data)), bytes(chance.choice([0, 0, 0, 5000]))
            patch = chance.randbytes(min(20, len(old.data) - start))
            kept = old.data[:start] + patch + old.data[start + len(patch) :] + hole
            old.successors.append(new := self._ledger.new_version(machine, kept))
            self._note(machine, "  commits", len(new.data), "over", len(old.data))
            await files.write(handle, start, patch)
            await files.write(handle, len(kept), new.data[len(kept) :])
            with contextlib.suppress(Refusal, NeoFSError, OSError):
                await files.flush(handle)
                if not (machine.offline or machine.stalled):
                    with trio.move_on_after(PATIENCE) as waiting:
                        await files.fsync(handle)
                        new.unsynced_on = None
                    assert not waiting.cancelled_caught, f"fsync makes no progress: {machine.explain()}"
            self._remember_private(machine)

    async def _close(self, machine):
        inode, handle, files = self._kept_open.pop(machine, (None, None, None))
        if files is machine.fs.files:  # else it has crashed since
            self._note(machine, "closes", inode.size)
            files.release(handle)

    async def _save(self, machine, _, target):
        await self._write(machine, f"{target}.tmp", 0, self._chance.random() < 0.5)
        await self._rename(machine, f"{target}.tmp", target)

    async def _rename(self, machine, source, target):
        victim = await machine.find(target)
        is_replaced, links = victim and victim is not await machine.find(source), victim and victim.nlink
        await self._move(machine, source, target)
        if is_replaced:
            self._versions[victim.size].lose_name(links)

    async def _exchange(self, machine, source, target):
        self._mark_moved(machine, target)
        await self._move(machine, source, target, exchange=True)

    async def _move(self, machine, source, target, exchange=False):
        self._mark_moved(machine, source)
        await machine.rename(source, target, exchange)
        self._mark_moved(machine, target)  # the call may have listed more of a directory

    def _mark_moved(self, machine, top):
        for path, inode in machine.inodes().items():
            if f"{path}/".startswith(f"{top}/") and not inode.is_dir:
                self._versions[inode.size].moved = True

    async def _unlink(self, machine, source, _):
        victim = await machine.find(source)
        await machine.remove(source)
        self._versions[victim.size].lose_name(victim.nlink + 1)

    async def _link(self, machine, source, target):
        await machine.link(source, target)
        self._mark_moved(machine, target)

    async def _move_one_of_three_names(self, machine, source, target):
        for number in (1, 2):
            await self._link(machine, source, f"{target}{number}")
        await self._wait(machine, "sync")
        if await machine.find(source):
            await self._rename(machine, source, f"{target}3")
            await self._wait(machine, "sync")

    async def _chmod(self, machine, source, _):
        await machine.change(source, mode=0o600 | self._chance.randrange(0o100))

    async def _read(self, machine, source, _):
        if not machine.offline and (data := await machine.read(source)):
            self._ledger.check_bytes(source, data)

    async def _directories(self, machine, source, target):
        if "/" not in source or self._chance.random() < 0.3:
            await machine.mkdir(target)
        elif self._chance.random() < 0.3:
            await machine.remove(source)
        elif not (machine.offline or f"{target}/".startswith(f"{source}/")):
            await self._move(machine, source, target)

    async def _refresh(self, machine):
        self._note(machine, "refresh")
        with contextlib.suppress(NeoFSError):
            await (trio.sleep(0) if machine.offline else machine.refresh())

    async def _wait(self, machine, call):
        if machine.offline or machine.stalled:
            return
        path, inode = self._chance.choice([("", await machine.find("")), *sorted(machine.inodes().items())])
        self._note(machine, call, path)
        with trio.move_on_after(PATIENCE) as waiting, contextlib.suppress(Refusal, NeoFSError, OSError):
            if call == "sync":
                await machine.fs.commands.sync(b"", None, lambda *_: None)
            elif inode.is_dir:
                await machine.fs.files.fsync_directory(inode)
            else:
                async with machine.opened(path, os.O_RDONLY) as handle:
                    await machine.fs.files.fsync(handle)
        assert not waiting.cancelled_caught, f"{call} makes no progress: {machine.explain()}"

    async def _write_as_foreigner(self):
        """Like the S3 gateway, it deletes what it finds at the path, and cannot say what it replaced."""
        if self._conditions.is_unpaid:
            return
        path, container = f"shared/{self._chance.choice('abc')}", self._foreigner.container
        found = [one for one in self._ledger.stored_files() if one.path == path and not one.is_layered]
        timestamp = max([int(time.time()), *(int(one.attributes["Timestamp"]) + 1 for one in found)])
        print("foreigner:", path, [one.size for one in found])
        if self._chance.random() < 0.7:
            version = self._ledger.new_version(None)
            print("  wrote", len(version.data))
            self._ledger.foreign_puts[path] = max(timestamp, self._ledger.foreign_puts.get(path, 0))
            self._lab.sandbox.seed(
                self._lab.container, [({**dict(named(path)), "Timestamp": str(timestamp)}, version.data)]
            )
        for one in found:
            self._versions[one.size].removed = True
            with contextlib.suppress(NeoFSError):
                await trio.to_thread.run_sync(container.delete, one.id)

    # What goes wrong

    async def _disturb(self, machine):
        chance, faults = self._chance, self._faults
        writes = {"kind": chance.choice(["put", "delete"]), "skip": chance.randrange(3), "times": chance.randint(1, 4)}
        troubles = {
            "lost replies": functools.partial(faults.lose_reply, **writes),
            "slow replies": functools.partial(faults.delay, 0.2, **writes),
            "empty searches": functools.partial(faults.empty_searches, times=8),
            "risen rows": functools.partial(faults.resurrect_rows, times=16),
            "hidden rows": self._hide_rows,
            "dead worker": lambda: setattr(machine, "unanswered", chance.choice(_WRITING)),
            "stall": lambda: setattr(machine, "stalled", chance.choice([*_WRITING, jobs.Store, ()])),
            "cable": lambda: setattr(machine, "offline", not machine.offline),
            "epoch": self._conditions.tick_epoch,
            "maintenance": self._conditions.toggle_maintenance,
            "billing": self._conditions.toggle_payment,
            "broken connections": self._balancer.drop,
            "silent connections": self._balancer.silence,
            "damaged cache": functools.partial(self._damage_cache, machine),
        }
        episodes = {
            "crash": self._crash,
            "crash in a request": self._crash_in_request,
            "power cut": self._cut_power,
            "false rows": self._false_rows,
            "misled visitor": self._mislead_visitor,
            "damaged spool": self._damage_spool,
            "failed spool sync": self._fail_spool_sync,
            "failed database sync": self._fail_database_sync,
            "gc": self._collect,
        }
        if not self._troubles_left:  # none is put off for long, so a few seeds meet them all
            frequent = ["stall", "power cut", "misled visitor", "crash in a request", "crash in a request", "gc", "gc"]
            self._troubles_left = list(self._only or [*troubles, *episodes, *frequent])
            chance.shuffle(self._troubles_left)
        trouble = self._troubles_left.pop()
        self._note(machine, trouble)
        if trouble in troubles:
            troubles[trouble]()
        else:
            await episodes[trouble](machine)

    async def _crash(self, machine):
        await machine.crash()
        self._check_private(machine)

    async def _crash_in_request(self, machine):
        await self._work(machine)
        with machine.struck_after_write(self._chance.choice([0, 0, 1, 2])), trio.move_on_after(0.5):
            await machine.ended.wait()
        await self._crash(machine)

    async def _collect(self, machine):
        """With no grace period, so searches must be true. It may strand what the other machine has not sent."""
        self._heal(machine)
        self._ledger.has_collected = True
        with patient(machine), contextlib.suppress(NeoFSError):
            await sync_and_merge(machine)
            await machine.fs.commands.gc(0, self._chance.choice([0, math.inf]), False, lambda *_: None)

    async def _false_rows(self, machine):
        """They may hide a file, which a private directory would show as a change, so they are about shared ones."""
        files = self._ledger.stored_files("shared/")
        self._note(machine, " ", tell_false_rows(self._faults, files, self._chance, times=16))
        await self._refresh(machine)

    async def _mislead_visitor(self, _):
        """A new machine has only the rows to go by. It replaces and removes some of what it is shown, and leaves."""
        self._faults.clear()
        self._conditions.end()
        told = []
        for top in ("shared/", "own"):  # apart, or it could be shown a private file in `shared` and rightly remove it
            told += tell_false_rows(self._faults, self._ledger.stored_files(top), self._chance)
        visitor, chance = await self._lab.machine(layout=self._layouts[0]), random.Random(self._chance.random())
        self._note(visitor, "is told", told)
        for path in sorted(path for path, (_, file) in view(visitor, "shared/").items() if file):
            if (roll := chance.random()) < 0.5:
                self._note(visitor, "removes" if roll < 0.3 else "replaces", path)
                with contextlib.suppress(Refusal, FileNotFoundError):
                    await visitor.fs.guard.check_changeable(await visitor.find(path))
                    await (self._unlink(visitor, path, None) if roll < 0.3 else self._write(visitor, path, 0, False))
        assert not await sync_and_merge(visitor)
        await visitor.kill()
        self._excuse_outranked(visitor)
        self._faults.clear()

    def _damage_cache(self, machine):
        """A file with a second name is part of the spool too."""
        chance = random.Random(self._chance.random())
        for file in machine.settings.cache_dir.rglob("runs/*"):
            with contextlib.suppress(FileNotFoundError):
                if file.stat().st_nlink == 1 and chance.random() < 0.7:
                    damage(file, chance)

    async def _damage_spool(self, machine):
        async with self._doomed_version(machine) as (path, version):
            stalled, machine.stalled = machine.stalled, jobs.Store
            try:
                await self._write(machine, path, 0, sync=True, new=version)
                (file,) = (file for file in spool_of(machine).iterdir() if holds(file, version.data))
                damage(file, self._chance)
            finally:
                machine.stalled = stalled

    async def _fail_spool_sync(self, machine):
        async with self._doomed_version(machine) as (path, version):
            self._lab.disk.fails = lambda file: file.parent == spool_of(machine) and holds(file, version.data)
            with fails_with(errno.EIO):
                await self._write(machine, path, 0, sync=True, new=version)

    @contextlib.asynccontextmanager
    async def _doomed_version(self, machine):
        """Gives a path and a version for the disk to damage there. The mount meets it, and then it is rewritten."""
        path, version = await self._private_file(machine), self._ledger.new_version(machine)
        version.damaged = True
        yield path, version
        if self._chance.random() < 0.3:
            self._note(machine, "  crash")
            await machine.crash()
        await self._wait(machine, "sync")
        assert (await machine.find(path)).size == len(version.data), "a damaged file must stay until it is rewritten"
        with contextlib.suppress(OSError):
            self._ledger.check_bytes(path, await machine.read(path))
        self._ledger.check_objects()
        await self._write(machine, path, 0, sync=True)
        self._remember_private(machine)

    async def _private_file(self, machine):
        home = self._home(machine)
        if not await machine.find(home):  # a power cut took it
            await machine.mkdir(home)
        files = sorted(path for path, (_, file) in view(machine, home).items() if file)
        return self._chance.choice(files or [f"{home}/a"])

    async def _fail_database_sync(self, machine):
        path = await self._private_file(machine)
        self._lab.disk.fails = lambda file: file == machine.settings.state_dir / "state.db-wal"
        with fails_with(errno.EIO):
            await self._write(machine, path, 0, sync=True)
        self._remember_private(machine)
        self._lab.disk.fails = lambda file: False
        await self._wait(machine, "sync")
        await self._crash(machine)

    def _hide_rows(self):
        live = self._lab.sandbox.live_objects(self._lab.container)
        self._faults.hide_rows({one.id for one in live if self._chance.random() < 0.5}, times=8)

    async def _cut_power(self, machine):
        await machine.cut_power(self._chance)
        for version in self._versions.values():
            version.doubtful |= version.unsynced_on is machine
        # What an unsynced file displaced comes back with the next listing.
        self._heal(machine)
        with patient(machine):
            await machine.refresh()
        self._remember_private(machine)

    def _heal(self, machine):
        self._faults.clear()
        self._conditions.end()
        machine.fs.commands.status()  # it then asks about the bill without waiting three seconds
        machine.offline, machine.stalled, machine.unanswered = False, (), ()

    # The judgement

    async def _settle(self):
        self._note(self._machines[0], "settles with the other")
        for machine in self._machines:
            self._heal(machine)
            await self._close(machine)
        for _ in range(2):
            for machine in self._machines:
                await machine.drain()
                if any(" is full" in failure["error"] for failure in machine.fs.commands.status()["failed"]):
                    await machine.fs.commands.sync(b"", PATIENCE, lambda *_: None)  # or it takes two minutes
                    await machine.drain()
                await self._discard_stranded_edits(machine)
                await machine.refresh()
        one, other = self._machines
        for machine in self._machines:
            assert not await sync_and_merge(machine)
            await machine.refresh()
            self._check_private(machine)
        assert not (changes := difference(view(one), view(other))), f"the mounts disagree: {changes}"
        self._excuse_outranked(one, other)
        self._ledger.close_round({inode.size for inode in one.inodes().values() if stat.S_ISREG(inode.mode)})

    async def _discard_stranded_edits(self, machine):
        """An edit whose base another writer deleted before it could be fetched is reported, and kept for export."""
        for failure in machine.fs.commands.status()["failed"]:
            inode = await machine.find(failure["path"])
            if _STRANDED in failure["error"] and inode and machine.fs.metadata.state_of(inode)[0] == "failed":
                self._note(machine, "gives up", failure["path"], inode.size)
                self._versions[inode.size].removed = True
                await machine.remove(failure["path"])
        await machine.drain()

    def _excuse_outranked(self, *machines):
        for machine in machines:
            for job in (job for job in machine.jobs if isinstance(job, jobs.Store) and job.content):
                if self._ledger.is_outranked(dict(job.header)):
                    self._versions[job.content.size].removed = True
            machine.jobs.clear()

    def _check_container(self):
        sandbox, container = self._lab.sandbox, self._lab.container
        shown = {(path.partition(".conflict-")[0], inode.size) for path, inode in self._machines[0].inodes().items()}
        contested = self._ledger.foreign_puts
        # A name that a hard link's writer did not reach keeps its older object, as the manual says.
        groups = {path: one.link_group.hex() for path, one in self._machines[0].inodes().items() if one.link_group}
        for one in self._ledger.stored_files():
            if groups.get(path := one.path, "") == one.attributes.get("Posix-Link"):
                shown.add((path.partition(".conflict-")[0], one.size))
        for path, data in stored_contents(self._lab):
            assert path in contested or (path.partition(".conflict-")[0], len(data)) in shown or ".tmp" in path, (
                f"{path} has a leftover object of size {len(data)}"
            )
        # A node that missed a tombstone may keep its copy of a child, as the manual says.
        children = (one for one in sandbox.physical_objects(container) if one.header.HasField("split"))
        missed = sum(len(one.nodes) == 1 and one.nodes[0] in self._conditions.were_away for one in children)
        assert 0 <= (orphans := orphaned_children(sandbox, container)) <= missed, (
            f"{orphans} children belong to no file"
        )
