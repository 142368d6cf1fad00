"""Patterns of calls that have exhausted the memory of other mounts of object stores."""

import contextlib
import json
import os
import re
from pathlib import Path

import pytest

from neofsfs.client.ids import decode_id
from tests.posix.calls import opened
from tests.support.clients import DATA
from tests.support.mounts import Mount, process_tree


def peak_memory(mount):
    """In MiB, of the mount and its workers."""
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in process_tree(mount.pid))
    return sum(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) for status in statuses) >> 10


@contextlib.contextmanager
def mounted_with(store, workdir, count, content):
    container = store.create_container("REP 1")
    store.seed(container, (({"FilePath": f"crowd/{number}"}, content) for number in range(count)))
    store.seed(container, [({"FilePath": "first"}, content)])
    with Mount(store.endpoints, store.key_file, container, workdir, "--metadata-ttl", "inf") as mount:
        assert (mount.path / "first").read_bytes() == content
        yield mount


def test_a_large_directory_costs_little_memory_and_no_request_for_each_entry(store, tmp_path):
    with mounted_with(store, tmp_path, 10_000, b"") as mount:
        before, requests = peak_memory(mount), store.requests.total()
        assert sum(entry.stat().st_size == 0 for entry in os.scandir(mount.path / "crowd")) == 10_000
        assert store.requests.total() - requests < 200
        assert peak_memory(mount) - before < 60


def test_reading_the_start_of_many_open_files_stays_within_one_budget(store, tmp_path):
    content, start = DATA[: 1 << 20], 300_000
    with mounted_with(store, tmp_path, 100, content) as mount, contextlib.ExitStack() as stack:
        before = peak_memory(mount)
        for file in (mount.path / "crowd").iterdir():
            assert os.read(stack.enter_context(opened(file, os.O_RDONLY)), start) == content[:start]
        assert peak_memory(mount) - before < 50


@pytest.mark.sandbox(max_object_size=64 << 20)
def test_wrong_guesses_at_a_damaged_part_are_not_kept(sandbox, tmp_path, monkeypatch):
    monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "131072")  # so that the peak counts live buffers, not the heap's holes
    container, piece = sandbox.create_container("EC 2/1"), os.urandom(64 << 20)
    sandbox.seed(container, [({"FilePath": "file"}, piece)])
    options = "--verify", "strict", "--download-limit", "10G"  # under a limit, no slow part is rebuilt from the others
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, *options) as mount:
        stored = json.loads(mount.run("info", "--json", mount.path / "file").stdout)["object"]
        holder = sandbox.endpoints.index(stored["children"][0]["parts"][0]["node"])
        sandbox.faults.flip_byte(decode_id(stored["id"]), node=holder, offset=0)
        before = peak_memory(mount)
        assert (mount.path / "file").read_bytes() == piece
        assert mount.status()["bad_copies"]
        assert peak_memory(mount) - before < 4.5 * 64
