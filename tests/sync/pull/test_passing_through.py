"""A path through a directory that was never listed costs one page of rows, and leads where a listing would."""

import pytest

from neofsfs.state.inodes import ROOT
from neofsfs.sync.pull import listings
from neofsfs.worker import jobs
from tests.support.machines import Machine, in_lab, until

# They fill the first page, so that the root's listing brings no listing of `big`.
CROWD = [f"big/a{number:04}" for number in range(2500)]


@pytest.fixture(autouse=True)
def listing_waits(monkeypatch):
    monkeypatch.setattr(listings, "_LIST_PASSED_AFTER", 60)


async def cold_machine(lab, tmp_path, *paths):
    lab.sandbox.seed(lab.container, (({"FilePath": path}, path.encode()) for path in (*CROWD, *paths)))
    return await Machine(lab, tmp_path / "cold").start()


async def follow(machine, path):
    inode = machine.state.inodes[ROOT]
    for name in path.split("/"):
        inode = await machine.fs.lookups.lookup(inode, name.encode())
    return inode


def listed(machine):
    return [job.path for job in machine.jobs if isinstance(job, jobs.ListDirectory)]


@pytest.mark.parametrize(
    ("paths", "is_dir"),
    [
        (["big/n"], False),
        (["/big/n", "big/n.txt", "big/n0/f"], False),
        (["big/n/"], True),
        (["big/n", "/big/n/deep/f"], True),
        ([f"big/n/{number}" for number in range(2500)], True),
    ],
)
@in_lab
async def test_the_directory_is_not_listed_first(lab, tmp_path, paths, is_dir):
    machine = await cold_machine(lab, tmp_path, *paths)
    inode = await follow(machine, "big/n")
    assert inode.is_dir == is_dir
    assert listed(machine) == [b""]
    assert await machine.find("big/n") is inode
    assert listed(machine) == [b"", b"big"]


@in_lab
async def test_what_one_page_does_not_settle_waits_for_the_listing(lab, tmp_path):
    machine = await cold_machine(lab, tmp_path, "big/n", "big/n/f", *(f"big/n-{number}" for number in range(2500)))
    assert (await follow(machine, "big/n")).is_dir


@in_lab
async def test_only_a_listing_says_that_a_name_is_absent(lab, tmp_path):
    machine = await cold_machine(lab, tmp_path)
    assert await follow(machine, "big/n") is None
    assert listed(machine) == [b"", b"big"]


@in_lab
async def test_the_listing_follows_by_itself(lab, tmp_path, monkeypatch):
    monkeypatch.setattr(listings, "_LIST_PASSED_AFTER", 0)
    machine = await cold_machine(lab, tmp_path, "big/n")
    await follow(machine, "big/n")
    big = await follow(machine, "big")
    await until(lambda: big.listed, machine.explain)
    assert machine.inodes().keys() == {"big", "big/n", *CROWD}


@in_lab
async def test_the_path_still_leads_there_after_a_restart_without_the_network(lab, tmp_path):
    machine = await cold_machine(lab, tmp_path, "big/n")
    base = (await follow(machine, "big/n")).base
    machine.offline = True
    await machine.crash()
    assert (await follow(machine, "big/n")).base == base
