"""Each of the ways in which a deletion that a node has missed is made good, with the others out of action."""

import pytest

from neofsfs.sync.push import redelivery
from neofsfs.worker import jobs
from tests.support.machines import in_lab, until


async def delete_behind_a_nodes_back(lab, machine):
    """Every node holds a split file's LINK. The mount has not noticed the outage when it deletes."""
    await machine.write("kept", b"kept")
    await machine.write("split", bytes(lab.sandbox.max_object_size + 1))
    await machine.sync()
    with lab.sandbox.faults.down(node=2):
        await machine.remove("split")
        await machine.sync()
        await machine.kill()
    assert stored_paths(lab) == ["kept", "split"]


def stored_paths(lab):
    return sorted(one.attributes["FilePath"] for one in lab.sandbox.live_objects(lab.container))


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(redelivery, "_SHORTEST_PAUSE", 0.05)


@in_lab
async def test_the_deleting_mount_repeats_it_without_listing_anything(lab):
    machine = await lab.machine()
    await delete_behind_a_nodes_back(lab, machine)
    machine.stalled = (jobs.ListDirectory,)
    await machine.start()
    await until(lambda: stored_paths(lab) == ["kept"])


@in_lab
async def test_any_mount_hides_it_and_a_writable_one_repeats_it(lab):
    await delete_behind_a_nodes_back(lab, await lab.machine())
    assert await lab.cold_files() == {"kept": b"kept"}
    assert stored_paths(lab) == ["kept", "split"]
    other = await lab.machine()
    await other.sync()
    assert (await other.files(), stored_paths(lab)) == ({"kept": b"kept"}, ["kept"])
