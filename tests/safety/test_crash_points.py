"""A crash before and after every request that stores or deletes something."""

import itertools
import os
import random

import pytest

from neofsfs.state.journal import Journal
from neofsfs.sync.push import layering
from neofsfs.sync.push.deletions import Deletions
from tests.safety.stored import stored_contents
from tests.support.clients import Session
from tests.support.machines import WRITES, in_lab, orphaned_children, until

LIMIT = 4096
OLD, LARGE = b"old", random.Random(1).randbytes(2 * LIMIT + 100)

pytestmark = pytest.mark.sandbox(max_object_size=LIMIT)


@pytest.fixture(autouse=True)
def layer_every_file(monkeypatch):
    monkeypatch.setattr(layering, "PLAIN_MAX", 0)


async def overwrite(machine, a, b):
    await machine.write(a, b"new")
    return {a: b"new"}


async def overwrite_with_children(machine, a, b):
    await machine.write(a, LARGE)
    return {a: LARGE}


async def append(machine, a, b):
    await machine.write(a, b" and more", offset=len(OLD))
    return {a: b"old and more"}


async def rename(machine, a, b):
    await machine.rename(a, b)
    return {b: OLD}


async def unlink(machine, a, b):
    await machine.remove(a)
    return {}


async def link(machine, a, b):
    await machine.link(a, b)
    return {a: OLD, b: OLD}


async def commit_to_log(machine, a, b):
    files, machine.offline = machine.fs.files, False
    handle = files.open(await machine.find(a), os.O_WRONLY, 0)
    for offset, data in enumerate([b"O", b"L"]):
        await files.write(handle, offset, data)
        await files.fsync(handle)
    await machine.drain()
    machine.offline = True
    await files.write(handle, 2, b"DER")
    await files.flush(handle)
    files.release(handle)
    return {a: b"OLDER"}


async def crash_at(lab, machine, request, applied):
    """Lets the work run up to that request, and kills the machine there. False if it needed fewer."""
    faults = lab.sandbox.faults
    trap = machine.struck_after_write(request) if applied else faults.hang(kind=WRITES, skip=request)
    machine.offline = False
    await until(lambda: trap.hits or machine.is_idle())
    if trap.hits and applied:
        await machine.ended.wait()
    await machine.kill()
    faults.clear()
    return bool(trap.hits)


async def sweep(lab, change, split="auto", *, then_remove=False, cut_power=False, layouts=("plain", "plain")):
    """`layouts` are that of the old file, and that of the machine that changes it."""
    machine, expected = await lab.machine(client={"split": split}, cache_size=0, layout=layouts[1]), {}
    creator = machine if layouts[0] == layouts[1] else await lab.machine(layout=layouts[0])
    for applied in (False, True):
        for request in itertools.count():
            a, b = (f"{name}-{request}-{applied}" for name in "ab")
            await creator.write(a, OLD, fsync=True)
            await creator.drain()
            if creator is not machine:
                await machine.refresh()
            machine.offline = True
            made = await change(machine, a, b)
            was_hit = await crash_at(lab, machine, request, applied)
            machine.offline = then_remove
            await (machine.cut_power() if cut_power else machine.start())
            for name in made if then_remove else ():
                await machine.remove(name)
            expected |= {} if then_remove else made
            machine.offline = False
            assert not await machine.sync()
            assert stored_contents(lab) == sorted(expected.items()), f"after a crash at request {request}, {applied=}"
            assert not orphaned_children(lab.sandbox, lab.container)
            if not was_hit:
                assert request, "nothing was interrupted"
                break
    assert await machine.files() == await lab.cold_files() == expected


@pytest.mark.parametrize("change", [overwrite, overwrite_with_children, append, rename, unlink, link])
@in_lab
async def test_work_resumes_and_leaves_no_duplicate(lab, change):
    await sweep(lab, change)


@pytest.mark.parametrize("change", [overwrite_with_children, rename])
@in_lab
async def test_what_began_to_be_sent_outlives_a_power_cut(lab, change):
    await sweep(lab, change, cut_power=True)


@pytest.mark.parametrize(
    ("change", "old", "new", "cut_power"),
    [
        (overwrite_with_children, "layered", "layered", True),
        (commit_to_log, "layered", "layered", True),
        (append, "layered", "layered", False),
        (rename, "layered", "layered", False),
        (link, "layered", "layered", False),
        (rename, "plain", "layered", False),
        (append, "layered", "plain", False),
    ],
)
@in_lab
async def test_work_on_layered_files_resumes(lab, change, old, new, cut_power):
    await sweep(lab, change, cut_power=cut_power, layouts=(old, new))


@in_lab
async def test_upload_that_the_node_cuts_resumes_too(lab):
    await sweep(lab, overwrite_with_children, "dynamic")


@pytest.mark.parametrize(("split", "layout"), [("client", "plain"), ("dynamic", "plain"), ("client", "layered")])
@in_lab
async def test_file_removed_after_the_crash_does_not_return(lab, split, layout):
    await sweep(lab, overwrite_with_children, split, then_remove=True, layouts=(layout, layout))


@in_lab
async def test_sweep_notices_a_forgotten_journal(lab, monkeypatch):
    monkeypatch.setattr(Journal, "all", lambda self: [])
    with pytest.raises(AssertionError, match="after a crash at request"):
        await sweep(lab, overwrite)


@in_lab
async def test_sweep_notices_a_delete_that_does_not_wait_for_the_put(lab, monkeypatch):
    monkeypatch.setattr(Deletions, "_waits_for_holder", lambda self, known: False)
    with pytest.raises(AssertionError, match="after a crash at request"):
        await sweep(lab, rename)


@pytest.mark.parametrize("crash", [False, True])
@in_lab
async def test_file_that_another_writer_deletes_before_its_link_object_leaves_no_children(lab, crash):
    machine, other = await lab.machine(), Session(lab.sandbox, lab.container)
    with other.client, lab.sandbox.faults.hang(kind="put", skip=3, times=1) as held:
        await machine.write("file", LARGE)
        await until(lambda: held.hits)
        (root,) = lab.sandbox.live_objects(lab.container)
        other.container.delete(root.id)
        if crash:
            await machine.crash()
    assert not await machine.sync()
    assert not orphaned_children(lab.sandbox, lab.container)
    assert await machine.files() == dict(lab.stored())
