"""Holes and shared copies, through logs, uploads while writing, crashes and power cuts."""

import os
import random

import pytest

from neofsfs.state.ranges import length
from neofsfs.sync.push import streaming
from tests.layered.aids import (
    KIB,
    MIB,
    Database,
    assert_whole,
    gc,
    layered,
    layers,
    log_entries,
    noise,
    patched,
    store,
    traffic,
)
from tests.support.machines import in_lab, until
from tests.sync.content.test_power_cuts import Unlucky

pytestmark = pytest.mark.sandbox(nodes=2)
DATA = noise(MIB)
CREATE = os.O_RDWR | os.O_CREAT | os.O_TRUNC


async def punch(machine, handle, start, end):
    await machine.fs.files.allocate(handle, start, end, zero=True, grow=False)


async def share(machine, source, target, *ends):
    async with machine.opened(source, os.O_RDONLY) as reader, machine.opened(target, CREATE) as writer:
        return [
            await machine.fs.files.share(reader, writer, start, end - start)
            for start, end in zip((0, *ends), ends, strict=False)
        ]


async def cold_holes(lab, path):
    machine = await lab.machine(read_only=True)
    holes = (await machine.find(path)).holes
    await machine.kill()
    return holes


@in_lab
async def test_a_hole_ends_a_log_and_an_entry_counts_what_it_fills(lab):
    await store(lab, {"db": DATA})
    machine = await layered(lab)
    database = await Database.left_open(machine, "db", DATA)
    await database.commit(2, offset=0)
    await punch(machine, database._handle, 256 * KIB, 512 * KIB)
    database.data = patched(database.data, 256 * KIB, bytes(256 * KIB))
    await database.commit(offset=0)
    assert await lab.cold_files() == {"db": database.data}
    assert await cold_holes(lab, "db") == 256 * KIB

    entries = len(log_entries(lab))
    await database.commit(offset=300 * KIB)
    assert len(log_entries(lab)) == entries + 1
    assert await lab.cold_files() == {"db": database.data}
    assert await cold_holes(lab, "db") == 252 * KIB


@pytest.mark.parametrize("layout", ["plain", "layered"])
@in_lab
async def test_random_changes_keep_their_holes_through_crashes(lab, layout):
    machine, chance = await lab.machine(layout=layout, durability="local", write_delay=3600), random.Random(3)
    await machine.write("a", expected := DATA)
    for ending in ["sync", "crash", "power", "sync", "power", "crash", "crash", "sync"]:
        files, inode = machine.fs.files, await machine.find("a")
        handle = files.open(inode, os.O_RDWR, 0)
        for _ in range(12):
            start = chance.randrange(MIB)
            end, change = start + chance.choice([1, 5000, 200 * KIB]), chance.choice("wwpppzt")
            if change == "w":
                await files.write(handle, start, data := chance.randbytes(end - start))
                expected = patched(expected, start, data)
            elif change == "t":
                await machine.change("a", size=(size := start + 300 * KIB))
                expected = expected[:size].ljust(size, b"\0")
            else:
                await files.allocate(handle, start, end, zero=True, grow=change == "z")
                expected = patched(expected, start, bytes(end - start))[: None if change == "z" else len(expected)]
        if ending == "sync":
            files.release(handle)
            assert not await machine.sync()
            assert await lab.cold_files() == {"a": expected}
            assert await cold_holes(lab, "a") == inode.holes
        elif ending == "crash":
            await machine.crash()
        else:
            await files.fsync(handle)
            await machine.cut_power(Unlucky())
        assert await machine.read("a") == expected
        inode = await machine.find("a")
        holes = machine.state.content(inode).holes(0, inode.size)
        assert inode.holes == length(holes)
        assert not any(expected[start:end].strip(b"\0") for start, end in holes)


@pytest.mark.parametrize("layout", ["plain", "layered"])
@in_lab
async def test_a_hole_in_what_was_sent_ahead(lab, layout, monkeypatch):
    monkeypatch.setattr(streaming, "STEP", 4 * MIB)
    machine, data = await lab.machine(layout=layout), noise(4 * MIB)
    async with machine.opened("a", CREATE) as handle:
        await machine.fs.files.write(handle, 0, data)
        await until(lambda: any(chain.children for chain in machine.state.spool.chains.by_layer.values()))
        for start in (3 * MIB + 5, 5):
            await punch(machine, handle, start, start + 200 * KIB)
            data = patched(data, start, bytes(200 * KIB))
    assert not await machine.sync()
    assert await lab.cold_files() == {"a": data}


@in_lab
async def test_a_copy_shares_layers_even_if_its_source_goes_first(lab):
    await store(lab, {"a": DATA, "old": noise(MIB, 1)})
    machine = await layered(lab, write_delay=3600)
    assert await share(machine, "a", "whole", 300 * KIB, 2 * MIB) == [300 * KIB, MIB - 300 * KIB]
    assert await share(machine, "a", "old", 600 * KIB) == [600 * KIB]
    await machine.write("whole", b"edit", offset=9)
    await machine.remove("a")
    await machine.crash()
    assert not await machine.sync()
    assert traffic(machine) < 16 * KIB

    await gc(machine)
    assert len(layers(lab)) == 2
    assert_whole(lab)
    assert await lab.cold_files() == {"whole": patched(DATA, 9, b"edit"), "old": DATA[: 600 * KIB]}


@in_lab
async def test_a_copy_outlives_a_power_cut_and_another_mount_removing_its_source(lab):
    await store(lab, {"a": DATA})
    machine, other = await layered(lab, write_delay=3600), await layered(lab)
    await share(machine, "a", "b", 600 * KIB)
    await machine.engine.disk_sync.sync()
    await other.remove("a")
    assert not await other.sync()
    await machine.cut_power(Unlucky())
    assert not await machine.sync()
    await gc(other)
    assert await lab.cold_files() == {"b": DATA[: 600 * KIB]}


@in_lab
async def test_unsent_changes_on_either_side_are_not_shared(lab):
    await store(lab, {"a": DATA})
    machine = await layered(lab, write_delay=3600)
    await share(machine, "a", "b", 300 * KIB)
    async with machine.opened("a", os.O_RDWR) as source, machine.opened("b", os.O_RDWR) as target:
        await punch(machine, target, 0, 1)
        assert await machine.fs.files.share(source, target, 300 * KIB, MIB) == 0
        await machine.fs.files.write(source, 0, b"edit")
    assert await share(machine, "a", "c", MIB) == [0]
