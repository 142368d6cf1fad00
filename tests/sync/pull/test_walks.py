"""What a walk through a tree costs in searches."""

import contextlib
import itertools
from collections import Counter

import pytest
import trio

from neofsfs.state.inodes import ROOT
from neofsfs.sync.pull import searches
from neofsfs.sync.pull.importing import Importer
from neofsfs.worker import jobs, listing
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
    await machine.engine.listings.refresh(machine.state.inodes[ROOT], trio.current_time(), wide=False)
    tree, found = machine.state.tree, []
    async for directory in machine.engine.listings.walk(machine.state.inodes[ROOT]):
        found += [tree.path_of(entry).decode() for entry in tree.children(directory.ino) if not entry.is_dir]
    assert found == paths
    assert len(parsed) < 1.2 * len(paths)
    assert sum(isinstance(job, jobs.ListDirectory) for job in machine.jobs) < 8


async def seeded(lab, paths):
    machine = await lab.machine()
    objects = (({"FilePath": path, "Timestamp": str(stamp)}, path.encode()) for stamp, path in enumerate(paths, 1))
    lab.sandbox.seed(lab.container, objects)
    await machine.engine.listings.refresh(machine.state.inodes[ROOT], trio.current_time(), wide=False)
    return machine


async def walked_files(machine):
    tree, found = machine.state.tree, []
    async for directory in machine.engine.listings.walk(machine.state.inodes[ROOT]):
        found += [tree.path_of(entry).decode() for entry in tree.children(directory.ino) if not entry.is_dir]
    return sorted(found)


def listed(machine):
    entries = machine.state.tree.subdirectories(ROOT)
    return [entry.name.decode() for entry in entries if machine.state.inodes[entry.ino].listed]


FILES = [f"{directory}/f{number:02}" for directory in DIRECTORIES for number in range(20)]


@in_lab
async def test_a_walk_takes_many_directories_in_one_commit(lab):
    machine = await seeded(lab, FILES)
    before = machine.state.db.commits
    assert await walked_files(machine) == FILES
    assert machine.state.db.commits - before < len(DIRECTORIES) / 2


@in_lab
async def test_following_a_path_lists_no_sibling(lab):
    machine = await seeded(lab, FILES)
    assert await machine.read("d07/f03") == b"d07/f03"
    assert listed(machine) == ["d07"]


@in_lab
async def test_directories_that_are_not_plain_lose_nothing_in_a_walk(lab):
    unusual = ["d11/f00", "d12/sub/deep", "d13/f01/below", "d14/empty/"]
    machine = await seeded(lab, FILES + unusual)
    found = await walked_files(machine)
    (beside_its_directory,) = (path for path in found if path.startswith("d13/f01.conflict-"))
    assert found == sorted({*FILES, "d12/sub/deep", "d13/f01/below", beside_its_directory} - {"d13/f01"})
    assert (await machine.find("d14/empty")).is_dir


@in_lab
async def test_a_directory_that_is_not_plain_is_looked_at_only_twice(lab, monkeypatch):
    machine, sorted_out, sort_out = await seeded(lab, FILES + FILES[::20]), Counter(), Importer._sort_out

    def counting(self, directory, path, *rest):
        sorted_out[path] += 1
        return sort_out(self, directory, path, *rest)

    monkeypatch.setattr(Importer, "_sort_out", counting)
    assert await walked_files(machine) == FILES
    assert max(sorted_out.values()) == 2


@pytest.mark.parametrize("failing", range(3, 12))
@in_lab
async def test_a_failed_commit_leaves_no_directory_looking_empty(lab, failing):
    machine, commits = await seeded(lab, FILES), itertools.count()
    with machine.full_disk(lambda: next(commits) == failing), contextlib.suppress(OSError):
        assert await walked_files(machine) == FILES
    assert machine.state.db.rollbacks == 1
    assert await walked_files(machine) == FILES
