"""What the tests of layered files share."""

import contextlib
import os
import random

from neofsfs.format.manifest import parse_manifest
from tests.features.aids import quietly

KIB, MIB = 1 << 10, 1 << 20
EVERYONE_AGREES = 2.0**63


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def patched(data, offset, patch):
    return data[:offset].ljust(offset, b"\0") + patch + data[offset + len(patch) :]


async def layered(lab, **settings):
    return await lab.machine(layout="layered", **settings)


async def store(lab, files, **settings):
    """Has a layered mount store the files and end."""
    machine = await layered(lab, **settings)
    for path, data in files.items():
        await machine.write(path, data)
    assert not await machine.sync()
    await machine.kill()


def having(lab, attribute):
    return [one for one in lab.sandbox.live_objects(lab.container) if attribute in one.attributes]


def manifests(lab):
    return having(lab, "Posix-File")


def layers(lab):
    return having(lab, "Posix-Layer-Of")


def log_entries(lab):
    return having(lab, "Posix-Log")


def used_layers(lab):
    payloads = (lab.sandbox.payload(lab.container, one.id) for one in manifests(lab))
    return {layer.id for payload in payloads for layer in parse_manifest(payload).layers}


def assert_whole(lab):
    assert used_layers(lab) <= {one.id for one in layers(lab)}


async def gc(machine, older_than=0, yes=False, dry_run=False):
    return await machine.fs.commands.gc(older_than, EVERYONE_AGREES if yes else 0, dry_run, quietly)


def traffic(machine):
    """The payload bytes sent and received since the machine started."""
    statistics = machine._workers.statistics()
    return statistics.uploaded_bytes + statistics.downloaded_bytes


class Database:
    """A file that stays open, and is changed a page at a time. `data` is what it must hold."""

    def __init__(self, machine, handle, data):
        self._files, self._handle, self.data = machine.fs.files, handle, data
        self._chance = random.Random(1)

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, machine, path, data):
        async with machine.opened(path, os.O_RDWR) as handle:
            yield cls(machine, handle, data)

    @classmethod
    async def left_open(cls, machine, path, data):
        """For a machine that will be killed."""
        await machine.fs.files.prepare(inode := await machine.find(path), os.O_RDWR)
        return cls(machine, machine.fs.files.open(inode, os.O_RDWR, 0), data)

    async def write(self, offset=None, size=4096):
        offset = self._chance.randrange(len(self.data) // 4096) * 4096 if offset is None else offset
        page = self._chance.randbytes(size)
        await self._files.write(self._handle, offset, page)
        self.data = patched(self.data, offset, page)

    async def commit(self, times=1, **where):
        for _ in range(times):
            await self.write(**where)
            await self._files.fsync(self._handle)
