"""Seeded work by two machines and a foreign writer, amid faults, and the ledger that judges what is left of it.

Every version of a file has a size of its own, so `stat` tells which version a writer saw without caching its bytes.
Both machines work in `shared`, and each has a directory that nobody else touches. These must hold:

- A version disappears only if someone who saw it replaced or removed it, or if a power cut took it unsynced.
  In that case its predecessor is there.
- Every byte read belongs to the version that it is read from.
- A private directory changes only by its owner's calls.
- All mounts come to show the same tree, and a version that had gone from it never returns.
- `sync` and `fsync` return whenever the machine can send.
"""

import contextlib
import functools
import math
import os
import random
import stat
import time
from dataclasses import dataclass, field

import trio

from neofsfs.client.errors import NeoFSError
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.guard import check_changeable
from neofsfs.worker import jobs
from tests.support.clients import Session, named
from tests.support.machines import PATIENCE, orphaned_children

OBJECT_LIMIT = 8192
_WRITING = (jobs.Store, jobs.Delete, jobs.Abandon)
_STRANDED = "`export` saves the changes"


@dataclass(eq=False)
class Version:
    data: bytes
    unsynced_on: object = None
    successors: list = field(default_factory=list)
    names_removed: int = 0
    removed: bool = False
    doubtful: bool = False

    def survives(self, present):
        return self.removed or len(self.data) in present or any(later.survives(present) for later in self.successors)

    def lose_name(self, links):
        self.names_removed += 1
        self.removed |= self.names_removed >= links


def view(machine, top=""):
    return {
        path: (inode.mode, None if inode.is_dir else (inode.size, inode.mtime, inode.nlink))
        for path, inode in machine.inodes().items()
        if path.startswith(top)
    }


def difference(one, other):
    return {path: (one.get(path), other.get(path)) for path in one | other if one.get(path) != other.get(path)}


class Model:
    def __init__(self, lab, seed, full_disks=False):
        """With `full_disks`, half of what the background work tries to record between the steps fails."""
        self._disks = random.Random(seed) if full_disks else None
        self._lab, self._faults, self._chance = lab, lab.sandbox.faults, random.Random(seed)
        self._versions = {}  # by size
        self._gone = set()
        self._foreign_puts = []
        self._private = {}

    async def run(self, rounds=3, steps=30):
        lab, pick = self._lab, self._chance.choice
        self._machines = [
            await lab.machine(client={"split": pick(["auto", "auto", "dynamic"])}, cache_size=pick([0, 1 << 30]))
            for _ in range(2)
        ]
        for number, machine in enumerate(self._machines):
            self._note(machine, machine.settings.client.split, machine.settings.cache_size)
            await machine.mkdir(f"own{number}")
            await machine.mkdir("shared")
            self._remember_private(machine)
        foreigner = Session(lab.sandbox, lab.container)
        with foreigner.client:
            self._foreigner = foreigner
            for _ in range(rounds):
                for _ in range(steps):
                    await self._step()
                await self._settle()
        cold = await lab.machine()
        assert not difference(view(cold), view(self._machines[0])), "a cold mount shows another tree"
        for path, data in (await cold.files()).items():
            self._check_bytes(path, data)
        self._check_container()
        for machine in self._machines:
            assert not machine.state.spool.layered_inodes("ino NOT IN (SELECT ino FROM inode)")

    async def _step(self):
        machine, roll = self._chance.choice(self._machines), self._chance.random()
        self._check_private(machine)
        if roll < 0.06:
            await self._wait(machine, self._chance.choice(["sync", "fsync"]))
        elif roll < 0.68:
            await self._work(machine)
        elif roll < 0.78:
            self._note(machine, "refresh")
            with contextlib.suppress(NeoFSError):
                await (trio.sleep(0) if machine.offline else machine.refresh())
        elif roll < 0.82:
            await self._write_as_foreigner()
        else:
            await self._disturb(machine)
        await trio.sleep(self._chance.choice([0, 0, 0.005, 0.03, 0.1]))
        if self._disks:
            with machine.full_disk(lambda: self._disks.random() < 0.5):
                await trio.sleep(0.1)

    def _note(self, machine, *words):
        print(f"machine {self._machines.index(machine)}:", *words)

    def _home(self, machine):
        return f"own{self._machines.index(machine)}"

    def _remember_private(self, machine):
        self._private[machine] = view(machine, self._home(machine))

    def _check_private(self, machine):
        changes = difference(self._private[machine], view(machine, self._home(machine)))
        assert not changes, f"a private directory changed by itself: {changes}"

    def _check_bytes(self, path, data):
        assert len(data) in self._versions and data == self._versions[len(data)].data, f"{path} has wrong bytes"

    def _new_version(self, machine, start=b""):
        size = len(start) + self._chance.randint(1, 300) + (2 * OBJECT_LIMIT if self._chance.random() < 0.15 else 0)
        while size in self._versions:
            size += 1
        self._versions[size] = Version(start + self._chance.randbytes(size - len(start)), machine)
        return self._versions[size]

    # What programs do

    async def _work(self, machine):
        pick, top = self._chance.choice, self._chance.choice(["shared", "shared", self._home(machine)])
        known = {path: inode for path, inode in machine.inodes().items() if f"{path}/".startswith(f"{top}/")}
        directories = sorted(path for path, inode in known.items() if inode.is_dir and inode.listed)
        files = sorted(path for path, inode in known.items() if not inode.is_dir)
        operation = pick(
            [self._overwrite] * 4 + [self._rename] * 4 + [self._append, self._unlink, self._read] * 2
            + [self._link, self._link, self._chmod, self._patch, self._exchange, self._save, self._directories]
            + [self._move_one_of_three_names]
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
                await check_changeable(machine.engine, inode)
            self._note(
                machine, operation.__name__, source, target, [known[p].size for p in (source, target) if p in known]
            )
            await operation(machine, source, target)
        except (Refusal, FileNotFoundError, NeoFSError) as error:
            self._note(machine, "refused", repr(error))
        self._remember_private(machine)

    async def _write(self, machine, path, keep, sync):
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
            new = self._new_version(machine, start)
            if old:
                old.successors.append(new)
            if old and 0 < len(start) < len(old.data):
                await machine.change(path, size=len(start))
            await machine.fs.files.write(handle, len(start), new.data[len(start) :])
            self._note(machine, "  wrote", len(new.data), "synced" if sync else "")
            if sync:
                await machine.engine.durable.sync(await machine.find(path))
                new.unsynced_on = None

    async def _overwrite(self, machine, source, target):
        await self._write(machine, self._chance.choice([source, target]), 0, self._chance.random() < 0.3)

    async def _append(self, machine, source, _):
        await self._write(machine, source, None, self._chance.random() < 0.3)

    async def _patch(self, machine, source, _):
        await self._write(machine, source, self._chance.randint(1, 200), sync=True)

    async def _save(self, machine, _, target):
        await self._write(machine, f"{target}.tmp", 0, self._chance.random() < 0.5)
        await self._rename(machine, f"{target}.tmp", target)

    async def _rename(self, machine, source, target):
        victim = await machine.find(target)
        is_replaced, links = victim and victim is not await machine.find(source), victim and victim.nlink
        await machine.rename(source, target)
        if is_replaced:
            self._versions[victim.size].lose_name(links)

    async def _exchange(self, machine, source, target):
        await machine.rename(source, target, exchange=True)

    async def _unlink(self, machine, source, _):
        victim = await machine.find(source)
        await machine.remove(source)
        self._versions[victim.size].lose_name(victim.nlink + 1)

    async def _link(self, machine, source, target):
        await machine.link(source, target)

    async def _move_one_of_three_names(self, machine, source, target):
        for number in (1, 2):
            await machine.link(source, f"{target}{number}")
        await self._wait(machine, "sync")
        if await machine.find(source):
            await self._rename(machine, source, f"{target}3")
            await self._wait(machine, "sync")

    async def _chmod(self, machine, source, _):
        await machine.change(source, mode=0o600 | self._chance.randrange(0o100))

    async def _read(self, machine, source, _):
        if not machine.offline and (data := await machine.read(source)):
            self._check_bytes(source, data)

    async def _directories(self, machine, source, target):
        if "/" not in source or self._chance.random() < 0.3:
            await machine.mkdir(target)
        elif self._chance.random() < 0.3:
            await machine.remove(source)
        elif not (machine.offline or f"{target}/".startswith(f"{source}/")):
            await machine.rename(source, target)

    async def _wait(self, machine, call):
        if machine.offline or machine.stalled:
            return
        path, inode = self._chance.choice(sorted(machine.inodes().items()))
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
        path, container = f"shared/{self._chance.choice('abc')}", self._foreigner.container
        found = [
            one
            for one in self._lab.sandbox.live_objects(self._lab.container)
            if ("FilePath", path) in one.attributes.items()
        ]
        timestamp = max([int(time.time()), *(int(one.attributes["Timestamp"]) + 1 for one in found)])
        print("foreigner:", path, [one.size for one in found])
        if self._chance.random() < 0.7:
            version = self._new_version(None)
            print("  wrote", len(version.data))
            self._foreign_puts.append((path, timestamp, version))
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
            "epoch": self._lab.sandbox.tick_epoch,
        }
        trouble = chance.choice([*troubles, "stall", "crash", "power cut", "power cut", *["crash in a request"] * 3])
        self._note(machine, trouble)
        if trouble in troubles:
            troubles[trouble]()
        elif trouble == "power cut":
            await self._cut_power(machine)
        else:
            if trouble == "crash in a request":
                await self._work(machine)
                with machine.struck_after_write(chance.choice([0, 0, 1, 2])), trio.move_on_after(0.5):
                    await machine.ended.wait()
            await machine.crash()
            self._check_private(machine)

    def _hide_rows(self):
        live = self._lab.sandbox.live_objects(self._lab.container)
        self._faults.hide_rows({one.id for one in live if self._chance.random() < 0.5}, times=8)

    async def _cut_power(self, machine):
        await machine.cut_power(self._chance)
        for version in self._versions.values():
            version.doubtful |= version.unsynced_on is machine
        # What an unsynced file displaced comes back with the next listing.
        self._heal(machine)
        await machine.refresh()
        self._remember_private(machine)

    def _heal(self, machine):
        self._faults.clear()
        machine.offline, machine.stalled, machine.unanswered = False, (), ()

    # The judgement

    async def _settle(self):
        print("settling")
        for machine in self._machines:
            self._heal(machine)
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
            assert not await machine.sync()
            await machine.refresh()
            self._check_private(machine)
        assert not (changes := difference(view(one), view(other))), f"the mounts disagree: {changes}"
        self._check_ledger({inode.size for inode in one.inodes().values() if stat.S_ISREG(inode.mode)})

    async def _discard_stranded_edits(self, machine):
        """An edit whose base another writer deleted before it could be fetched is reported, and kept for export."""
        for failure in machine.fs.commands.status()["failed"]:
            inode = await machine.find(failure["path"])
            if _STRANDED in failure["error"] and inode and machine.fs.metadata.state_of(inode)[0] == "failed":
                self._note(machine, "gives up", failure["path"], inode.size)
                self._versions[inode.size].removed = True
                await machine.remove(failure["path"])
        await machine.drain()

    def _check_ledger(self, present):
        self._excuse_outranked()
        assert not (unknown := present - self._versions.keys()), f"nobody wrote files of sizes {unknown}"
        assert not (risen := present & self._gone), f"resurrected: {risen}"
        lost = [size for size, version in self._versions.items() if not (version.doubtful or version.survives(present))]
        assert not lost, f"lost: {lost}"
        self._gone = self._versions.keys() - present
        for version in self._versions.values():
            version.unsynced_on = None
            if len(version.data) in present:
                version.successors, version.names_removed, version.removed, version.doubtful = [], 0, False, False
            else:
                version.removed = True

    def _excuse_outranked(self):
        """A foreign object hides every object at its path that is not younger, seen or not."""
        for machine in self._machines:
            for job in (job for job in machine.jobs if isinstance(job, jobs.Store) and job.content):
                header = dict(job.header)
                latest = max(
                    (when for path, when, _ in self._foreign_puts if path == header["FilePath"]), default=-math.inf
                )
                if int(header["Timestamp"]) <= latest:
                    self._versions[job.content.size].removed = True
            machine.jobs.clear()

    def _check_container(self):
        sandbox, container = self._lab.sandbox, self._lab.container
        shown = {(path.partition(".conflict-")[0], inode.size) for path, inode in self._machines[0].inodes().items()}
        contested = {path for path, _, _ in self._foreign_puts}
        for path, data in self._lab.stored():
            assert path in contested or (path.partition(".conflict-")[0], len(data)) in shown or ".tmp" in path, (
                f"{path} has a leftover object of size {len(data)}"
            )
        assert not (orphans := orphaned_children(sandbox, container)), f"{orphans} children belong to no file"
