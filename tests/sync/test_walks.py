"""What a walk through a tree costs in searches."""

import time

import pytest

from neofsfs.state.inodes import ROOT
from neofsfs.sync import searches
from neofsfs.transfer import jobs, listing
from tests.support.machines import in_lab

DIRECTORIES = [f"d{number:02}" for number in range(50)]


@pytest.fixture(autouse=True)
def every_pause_is_short(monkeypatch):
    monkeypatch.setattr(searches, "_WALK_PAUSE", 60)


@in_lab
async def test_a_walk_reads_each_row_about_once(lab, monkeypatch):
    machine = await lab.machine()
    paths = [f"{directory}/f{number:02}" for directory in DIRECTORIES for number in range(70)]
    lab.sandbox.seed(lab.container, (({"FilePath": path}, b"x") for path in paths))
    parsed, file_row = [], listing.rows.file_row
    monkeypatch.setattr(listing.rows, "file_row", lambda *hit, **how: parsed.append(hit) or file_row(*hit, **how))
    await machine.engine.listings.refresh(machine.state.inodes[ROOT], time.monotonic(), wide=False)
    tree, found = machine.state.tree, []
    async for directory in machine.engine.listings.walk(machine.state.inodes[ROOT]):
        found += [tree.path_of(entry).decode() for entry in tree.children(directory.ino) if not entry.is_dir]
    assert found == paths
    assert len(parsed) < 1.2 * len(paths)
    assert sum(isinstance(job, jobs.ListDirectory) for job in machine.jobs) < 8
