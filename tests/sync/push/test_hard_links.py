"""Waiting for a file with many names ends, whichever of them moves."""

import pytest
import trio

from tests.support.machines import PATIENCE, in_lab


@pytest.mark.parametrize("moved", "ac")
@pytest.mark.parametrize("wait", ["sync", "fsync"])
@in_lab
async def test_waiting_ends_after_one_of_four_names_moves(lab, moved, wait):
    machine = await lab.machine(write_delay=600)
    await machine.write("a", b"x")
    await machine.mkdir("dir")
    for name in "bcd":
        await machine.link("a", name)
    await machine.sync()
    await machine.rename(moved, f"dir/{moved}")
    if wait == "fsync":
        with trio.move_on_after(PATIENCE) as waiting:
            await machine.fs.files.fsync_directory(await machine.find(""))
        assert not waiting.cancelled_caught, machine.explain()
    else:
        await machine.sync()
    assert lab.stored() == sorted((f"dir/{name}" if name == moved else name, b"x") for name in "abcd")
