"""Patterns of calls that have broken real programs on other mounts of object stores."""

import os
import random
import stat
import subprocess
import time

import pytest

from tests.posix.calls import as_ordinary_user, drain, in_python, is_put_of, opened, outcome, read_uncached
from tests.posix.trees import assert_same, snapshot
from tests.support.mounts import TIME_LIMIT, Mount, wait_until
from tests.support.networks import require_programs

CREATE = os.O_RDWR | os.O_CREAT
DATA = random.Random(1).randbytes(300_000)


@pytest.fixture(scope="module", autouse=True)
def open_log(store, tmp_path_factory):
    """A file that is never closed, in a mount of its own. It ages while the other tests run."""
    container = store.create_container()
    with (
        Mount(store.endpoints, store.key_file, container, tmp_path_factory.mktemp("log")) as mount,
        opened(mount.path / "log", CREATE | os.O_APPEND) as descriptor,
    ):
        os.write(descriptor, b"first line\n")
        yield container


def test_a_download_renamed_over_its_empty_placeholder_wins(fs, store, here, stored):
    drain(fs, here)
    with store.faults.hang(kind="put") as stall:
        (here / "a").touch()
        wait_until(lambda: stall.hits)
        (here / "a.part").write_bytes(DATA)
        (here / "a.part").rename(here / "a")
    assert stored() == [("a", DATA)]


def test_a_descriptor_follows_its_file_through_a_rename(here, stored):
    with opened(here / "temporary", CREATE) as descriptor:
        os.write(descriptor, b"before ")
        os.fsync(descriptor)
        (here / "temporary").rename(here / "final")
        os.write(descriptor, b"after")
    assert stored() == [("final", b"before after")]


def test_a_burst_of_saves_leaves_one_object(store, here, stored, uploads):
    store.faults.delay(0.02, kind="put")
    for number in range(10):
        (here / "temporary").write_text(f"version {number}")
        wait_until(lambda number=number: len(uploads) > number // 2)
        (here / "temporary").rename(here / "document")
    assert stored() == [("document", b"version 9")]


def test_files_that_rsync_moves_out_of_a_temporary_directory_are_stored(here, stored, tmp_path):
    require_programs("rsync")
    for number in range(10):
        (tmp_path / str(number)).write_bytes(DATA[number:1000])
    (here / "staging").mkdir()
    argv = ["rsync", "-a", f"--temp-dir={here}/staging", f"{tmp_path}/", here / "copy"]
    subprocess.run(argv, check=True, timeout=TIME_LIMIT)
    assert stored() == [(f"copy/{number}", DATA[number:1000]) for number in range(10)]


def test_a_new_file_that_stays_open_outlasts_new_listings(store, here, stored):
    with opened(here / "chunk.tmp", CREATE) as descriptor:
        os.write(descriptor, DATA)
        with store.faults.hook(lambda call: None, kind="search") as searches:
            wait_until(lambda: os.listdir(here) != ["chunk.tmp"] or searches.hits)
        assert os.listdir(here) == ["chunk.tmp"]
        (here / "chunk.tmp").rename(here / "chunk")
    assert stored() == [("chunk", DATA)]


def test_saving_during_an_upload_stores_only_whole_versions(fs, store, here, stored):
    drain(fs, here)
    with store.faults.hang(kind="delete"):
        with store.faults.hang(kind="put", when=is_put_of(here / "file")) as stall:
            (here / "file").write_bytes(DATA)
            wait_until(lambda: stall.hits)
            (here / "file").write_bytes(b"shorter")
            assert (here / "file").stat().st_size == 7
        with opened(here / "file", os.O_RDONLY) as descriptor:
            os.fsync(descriptor)
        versions = [one for one in store.live_objects(fs.container) if f"{here.name}/file" in one.attributes.values()]
        assert {store.payload(fs.container, one.id) for one in versions} == {DATA, b"shorter"}
    assert stored() == [("file", b"shorter")]


def test_a_file_that_was_never_fetched_keeps_its_bytes_when_renamed(fs, store, here, stored):
    large = DATA * 5
    store.seed(fs.container, [({"FilePath": f"{here.name}/old/{name}"}, large) for name in "ab"])
    wait_until((here / "old").exists)
    (here / "old" / "a").rename(here / "a")
    (here / "old").rename(here / "new")
    assert (here / "a").read_bytes() == large
    assert stored() == [("a", large), ("new/b", large)]


def test_renaming_a_full_directory_waits_for_no_upload(fs, store, here, stored):
    (here / "old").mkdir()
    for number in range(30):
        (here / "old" / str(number)).write_text(str(number))
    drain(fs, here)
    with store.faults.hang(kind=("put", "delete")) as stall:
        (here / "old").rename(here / "new")
        wait_until(lambda: stall.hits)
        assert os.listdir(here) == ["new"]
        assert len(os.listdir(here / "new")) == 30
    assert stored() == sorted((f"new/{number}", b"%d" % number) for number in range(30))


def test_closing_a_duplicate_leaves_the_other_descriptor_working(here, stored):
    with opened(here / "file", CREATE) as descriptor:
        os.write(descriptor, b"one")
        os.close(os.dup(descriptor))
        assert stored() == [("file", b"one")]
        os.write(descriptor, b" two")
        assert read_uncached(descriptor) == b"one two"
    assert stored() == [("file", b"one two")]


def test_a_file_can_be_rewritten_the_moment_its_reader_closes(here, stored):
    for number in range(1000):
        (here / "file").write_text(str(number))
        assert (here / "file").read_text() == str(number)
    assert stored() == [("file", b"999")]


def test_a_removed_file_works_until_closed_and_never_comes_back(here, stored):
    with opened(here / "file", CREATE) as descriptor:
        os.write(descriptor, DATA)
        os.fsync(descriptor)
        (here / "file").unlink()
        os.write(descriptor, b"more")
        os.fsync(descriptor)
        assert stored() == []
        assert read_uncached(descriptor) == DATA + b"more"
        assert (os.fstat(descriptor).st_nlink, os.fstat(descriptor).st_size) == (0, len(DATA) + 4)
    assert stored() == []
    assert os.listdir(here) == []


def test_shared_mappings_read_and_write_and_private_ones_change_nothing(fs, store, here, stored):
    store.seed(fs.container, [({"FilePath": f"{here.name}/array"}, DATA)])
    wait_until((here / "array").exists)
    code = """
from mmap import *
with open("array", "r+b") as file:
    reader, writer, private = (mmap(file.fileno(), 0, access=how) for how in (ACCESS_READ, ACCESS_WRITE, ACCESS_COPY))
private[:4] = b"mine"
writer[200_000:200_004] = b"ours"
print(reader[:4].hex(), reader[200_000:200_004].decode())
"""
    assert in_python(here, code) == f"{DATA[:4].hex()} ours"
    assert stored() == [("array", DATA[:200_000] + b"ours" + DATA[200_004:])]


@pytest.mark.parametrize("flag", [os.O_DSYNC, os.O_SYNC])
def test_each_synchronous_write_is_stored_by_one_upload(here, stored, uploads, flag):
    with opened(here / "file", CREATE | flag) as descriptor:
        for end in range(4096, 26 * 4096, 4096):
            os.write(descriptor, DATA[end - 4096 : end])
            assert end in uploads.values()
    assert stored() == [("file", DATA[:end])]
    assert sorted(uploads.values()) == [0, *range(4096, 26 * 4096, 4096)]  # the empty one has the directory's times


def test_signals_do_not_abort_changes(store, here, stored):
    store.faults.delay(0.01, kind=("put", "search"))
    code = """
import ctypes, signal
libc = ctypes.CDLL(None)  # Python's own calls would retry after EINTR
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
for n in range(10):
    assert libc.mkdir(b"%d" % n, 0o755) == 0
    file = libc.creat(b"%d/file" % n, 0o644)
    assert (libc.write(file, b"data", 4), libc.fsync(file), libc.close(file)) == (4, 0, 0)
signal.setitimer(signal.ITIMER_REAL, 0)
"""
    in_python(here, code)
    assert stored() == [(f"{number}/file", b"data") for number in range(10)]


def test_an_ordinary_user_owns_a_new_file_and_may_change_its_mode(here):
    here.chmod(0o777)
    assert as_ordinary_user(here, "echo x > config.lock; test -O config.lock; chmod 600 config.lock")
    assert stat.filemode((here / "config.lock").stat().st_mode) == "-rw-------"


def test_times_and_types_come_back_cold_from_a_listing_alone(fs, store, here):
    with opened(here / "copied", CREATE) as descriptor:
        os.write(descriptor, DATA)
        os.utime(descriptor, ns=(1, 1_000_000_000_123_456_789))
    (here / "link").symlink_to("copied")
    before = snapshot(here)
    fs.remount()
    with store.faults.hook(lambda call: None, kind=("head", "get")) as lookups:
        entries = {entry.name: entry for entry in os.scandir(here)}
        assert entries["link"].is_symlink()
        assert entries["copied"].stat().st_mtime_ns == 1_000_000_000_123_456_789
    assert lookups.hits == 0
    assert_same(snapshot(here), before)


def test_inode_numbers_are_small_and_stay(fs, here):
    def numbers():
        listed = {entry.name: entry.inode() for entry in os.scandir(here)}
        assert listed == {name: (here / name).stat().st_ino for name in listed}
        return sorted(listed.values())

    (here / "directory").mkdir()
    (here / "file").write_text("one")
    first = numbers()
    assert 0 < first[0] < first[1] < 2**32
    drain(fs, here)
    for name in os.listdir(here):
        (here / name).rename(here / f"{name}.moved")
    (here / "file.moved").write_text("two")
    drain(fs, here)
    time.sleep(0.6)  # the listing expires
    assert numbers() == first
    fs.remount(cold=False)
    assert numbers() == first


def test_removing_entries_while_reading_a_directory_hides_none(store, here):
    names = [f"entry-{number}" for number in range(3000)]  # many pages of the stream
    seen = []
    with store.faults.hang(kind="put"):
        for name in names:
            os.mknod(here / name)
        for entry in os.scandir(here):
            seen.append(entry.name)
            os.unlink(entry)
        here.rmdir()
    assert sorted(seen) == sorted(names)


def test_a_name_that_is_both_a_file_and_a_directory_shows_both_once(fs, store, here):
    objects = [({"FilePath": f"{here.name}/foo"}, b"file"), ({"FilePath": f"{here.name}/foo/bar"}, b"inside")]
    copy = f"foo.conflict-{store.seed(fs.container, objects)[0].hex()[:8]}"
    wait_until(lambda: len(os.listdir(here)) > 1)
    assert sorted(os.listdir(here)) == ["foo", copy]
    assert ((here / "foo" / "bar").read_bytes(), (here / copy).read_bytes()) == (b"inside", b"file")
    assert outcome((here / "foo").read_bytes) == "EISDIR"


def test_a_log_that_is_never_closed_is_stored_all_the_same(store, open_log):
    (log,) = wait_until(lambda: time.sleep(0.2) or store.live_objects(open_log), TIME_LIMIT)
    assert store.payload(open_log, log.id) == b"first line\n"
