"""The promises and the differences of docs/semantics.md that no other test here covers."""

import fcntl
import mmap
import os
import random
import shutil
import stat
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.posix import calls
from tests.posix.calls import IS_ROOT, STRANGER, as_ordinary_user, drain, in_python, opened, outcome, read_uncached
from tests.posix.trees import assert_same, snapshot
from tests.support.mounts import TIME_LIMIT

CREATE = os.O_RDWR | os.O_CREAT
needs_root = pytest.mark.skipif(not IS_ROOT, reason="needs root")


def write(directory, **files):
    for name, text in files.items():
        (directory / name).write_text(text)


def test_every_type_name_and_attribute_comes_back_cold(fs, here):
    odd_names = [bytes(range(1, 256)).replace(b"/", b""), b"\xff" * 255, b" ", b"...", "é".encode(), "e\u0301".encode()]
    for name in map(os.fsdecode, [*odd_names, b"A", b"a", b"\x80", "\uef80".encode(), b"a.conflict-00000000"]):
        (here / name).write_bytes(os.fsencode(name))
    (here / "empty").mkdir()
    (here / "empty").chmod(0o3750)
    os.utime(here / "empty", ns=(5, 6))
    os.setxattr(here / "empty", b"user.\xff,:", bytes(range(256)))
    os.setxattr(here / "a", "user.empty", b"")
    os.utime(here / "a", ns=(-(10**18) + 1, 4 * 10**18 + 1))
    (here / "long").symlink_to("x" * 4095)
    os.mkfifo(here / "fifo")
    os.mknod(here / "socket", stat.S_IFSOCK | 0o600)
    if IS_ROOT:
        os.mknod(here / "character", stat.S_IFCHR | 0o600, os.makedev(240, 70_000))
        os.mknod(here / "block", stat.S_IFBLK | 0o600, os.makedev(240, 1))
        os.chown(here / "a", 2**32 - 2, 7)
        os.setxattr(here / "a", "trusted.note", b"1")
        os.setxattr(here / "a", "security.note", b"2")
    (here / "a").chmod(0o6755)
    fs.path.chmod(0o775)
    before, changed = snapshot(here), (here / "a").stat().st_ctime_ns
    fs.remount()
    assert_same(snapshot(here), before)
    assert ((here / "a").stat().st_atime_ns, (here / "a").stat().st_ctime_ns) == (-(10**18) + 1, changed)
    assert (here / "empty").stat().st_mtime_ns == 6
    assert stat.filemode(fs.path.stat().st_mode) == "drwxrwxr-x"


def test_hard_links_are_one_file_cold_even_in_unlisted_directories(fs, here, stored):
    for name in "abc":
        (here / name).mkdir()
    write(here / "a", file="old")
    drain(fs, here)
    os.link(here / "a/file", here / "b/file")
    os.link(here / "a/file", here / "c/file")
    fs.remount()
    assert (here / "b/file").stat().st_nlink == 3
    write(here / "b", file="new")
    (here / "c/file").unlink()
    assert stored() == [("a/file", b"new"), ("b/file", b"new")]
    assert (here / "a/file").samefile(here / "b/file")


def test_hard_links_outlast_a_cold_rename_of_one_name_s_directory(fs, store, here):
    for name in ("found", "unsearchable"):
        for side in ("old", "other"):
            (here / name / side).mkdir(parents=True)
        write(here / name / "old", file=name)
        os.link(here / name / "old/file", here / name / "other/file")
    fs.remount()
    with store.faults.hang(kind="put"):
        (here / "found/old").rename(here / "found/new")
        assert (here / "found/new/file").samefile(here / "found/other/file")
    with store.faults.refuse(1024, kind="search", when=lambda call: "Posix-Link" in str(call.request)) as refusal:
        (here / "unsearchable/old").rename(here / "unsearchable/new")
        drain(fs, here)
    assert refusal.hits
    fs.remount()
    for name in ("found", "unsearchable"):
        assert (here / name / "new/file").samefile(here / name / "other/file")


def test_a_change_of_metadata_uploads_no_bytes(here, stored, uploads):
    write(here, file="content")
    stored()
    uploads.clear()
    (here / "file").chmod(0o600)
    os.chown(here / "file", os.getuid(), os.getgid())
    os.utime(here / "file", (1, 2))
    os.setxattr(here / "file", "user.a", b"b")
    assert stored() == [("file", b"content")]
    assert set(uploads.values()) == {0}


def test_renames_in_a_chain_and_in_a_cycle_keep_each_content(fs, store, here, stored):
    write(here, a="1", b="2", c="3", x="4", y="5", z="6")
    (here / "d").mkdir()
    write(here / "d", inner="7")
    drain(fs, here)
    with store.faults.hang(kind="put"):
        for old, new in ["at", "ba", "cb", "tc", "yz", "xy"]:
            (here / old).rename(here / new)
        calls.rename(here / "d", here / "z", calls.RENAME_EXCHANGE)
        assert outcome(calls.rename, here / "a", here / "b", calls.RENAME_NOREPLACE) == "EEXIST"
    assert stored() == [("a", b"2"), ("b", b"3"), ("c", b"1"), ("d", b"5"), ("y", b"4"), ("z/inner", b"7")]


def test_a_reader_sees_a_whole_file_at_every_moment_of_its_replacement(here):
    def replace():
        for number in range(200):
            write(here, new=f"{number % 10}" * 5000)
            (here / "new").rename(here / "file")

    write(here, file="x" * 5000)
    with ThreadPoolExecutor() as threads, opened(here / "file", os.O_RDONLY) as first:
        replacing = threads.submit(replace)
        while not replacing.done():
            text = (here / "file").read_text()
            assert text == text[0] * 5000
        replacing.result()
        assert read_uncached(first) == b"x" * 5000


def test_a_tree_that_threads_change_at_once_is_the_same_cold(fs, here):
    def churn(seed):
        chance, succeeded = random.Random(seed), 0
        for step in range(300):
            one, other = (here.joinpath(*chance.choices("abc", k=chance.randint(1, 2))) for _ in range(2))
            choices = [
                *((os.mkdir, one), (os.rmdir, one), (os.unlink, one), (os.chmod, one, 0o700 + step % 64)),
                *((os.link, one, other), (os.rename, one, other), (calls.rename, one, other, calls.RENAME_EXCHANGE)),
                *((one.write_text, f"{seed} {step}"), (os.truncate, one, step), (one.read_bytes,), (os.listdir, one)),
            ]
            result = outcome(*chance.choice(choices))
            assert result not in ("EIO", "ESTALE")
            succeeded += not isinstance(result, str)
        return succeeded

    with ThreadPoolExecutor() as threads:
        assert sum(threads.map(churn, range(4))) > 100
    before = snapshot(here)
    fs.remount()
    assert_same(snapshot(here), before)


def test_appends_from_many_descriptors_never_overlap(here, stored):
    def append(letter):
        with opened(here / "log", CREATE | os.O_APPEND) as descriptor:
            for _ in range(100):
                os.write(descriptor, letter * 99 + b"\n")

    with ThreadPoolExecutor() as threads:
        list(threads.map(append, [b"a", b"b", b"c"]))
    ((_, content),) = stored()
    assert sorted(content.split()) == [letter * 99 for letter in (b"a", b"b", b"c") for _ in range(100)]


def test_direct_io_agrees_with_cached_io(here, stored):
    write(here, file="a" * 8192)
    assert (here / "file").read_text() == "a" * 8192
    with opened(here / "file", os.O_RDWR | os.O_DIRECT) as descriptor, mmap.mmap(-1, 4096) as aligned:
        os.preadv(descriptor, [aligned], 0)
        aligned[:] = aligned[:].upper()
        os.pwrite(descriptor, aligned, 4096)
    assert (here / "file").read_text() == "a" * 4096 + "A" * 4096
    assert stored() == [("file", b"a" * 4096 + b"A" * 4096)]


def test_programs_run_from_the_mount(here):
    shutil.copy(shutil.which("sh"), here / "sh")
    done = subprocess.run(["env", here / "sh", "-c", "echo ran"], capture_output=True, timeout=TIME_LIMIT)
    assert done.stdout == b"ran\n"


@pytest.mark.parametrize("lock", ["flock", "lockf"])
def test_locks_exclude_other_processes_and_follow_a_rename(here, lock):
    attempt = f"""
import fcntl
try: fcntl.{lock}(os.open("moved", os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError: print("held")
"""
    with opened(here / "file", CREATE) as descriptor:
        getattr(fcntl, lock)(descriptor, fcntl.LOCK_EX)
        os.fsync(descriptor)
        (here / "file").rename(here / "moved")
        assert in_python(here, attempt) == "held"
    assert in_python(here, attempt) == ""


def test_a_directory_stream_gives_each_untouched_name_once(store, here):
    names, seen = [f"entry-{number}" for number in range(600)], []
    with store.faults.hang(kind="put"):
        for name in names:
            os.mknod(here / name)
        for entry in os.scandir(here):
            seen.append(entry.name)
            write(here, temporary="replaces the entry")
            (here / "temporary").rename(entry)
        assert sorted(seen) == sorted(names)
        shutil.rmtree(here)


@needs_root
def test_permissions_hold_for_other_users(here):
    for name, mode in {"closed": 0o700, "sticky": 0o1777, "shared": 0o2777}.items():
        (here / name).mkdir()
        os.chown(here / name, 0, 77)
        (here / name).chmod(mode)
        write(here / name, file="root's")
    for script in ["cat closed/file", "touch new", "echo >> sticky/file", "rm -f sticky/file", "chmod 777 shared/file"]:
        assert not as_ordinary_user(here, script), script
    assert as_ordinary_user(here, "cat sticky/file; rm -f shared/file; mkdir shared/new")
    status = (here / "shared/new").stat()
    assert (status.st_uid, status.st_gid, status.st_mode & stat.S_ISGID) == (STRANGER, 77, stat.S_ISGID)


@needs_root
@pytest.mark.parametrize("script", ["echo >> file", ": > file", "truncate -s 1 file"])
def test_a_write_takes_privileges_away_as_on_the_local_disk(here, tmp_path, script):
    def privileges_after(directory):
        write(directory, file="program")
        (directory / "file").chmod(0o6777)
        os.setxattr(directory / "file", "security.capability", struct.pack("<5I", 0x02000000, 1 << 10, 0, 0, 0))
        directory.chmod(0o755)
        assert as_ordinary_user(directory, script)
        return stat.filemode((directory / "file").stat().st_mode), os.listxattr(directory / "file")

    assert privileges_after(here) == privileges_after(tmp_path)


def test_df_shows_room_and_the_limit_on_names(here):
    disk = os.statvfs(here)
    assert (disk.f_blocks * disk.f_frsize, disk.f_namemax) == (1 << 50, 255)
    assert 0 < disk.f_bavail <= disk.f_blocks
    assert 0 < disk.f_ffree < disk.f_files
    assert disk.f_flag & os.ST_NOSUID and disk.f_flag & os.ST_NODEV


def test_times_and_counts_that_differ_from_a_local_disk(fs, here):
    (here / "directory").mkdir()
    os.utime(here / "directory", ns=(1, 2))
    drain(fs, here)
    write(here / "directory", file="text")
    assert (mtime := (here / "directory").stat().st_mtime_ns) > 2
    os.utime(here / "directory/file", ns=(3, 4))
    fs.remount()
    assert ((here / "directory").stat().st_mtime_ns, (here / "directory").stat().st_nlink) == (mtime, 1)
    assert (here / "directory/file").read_text() == "text"
    assert (here / "directory/file").stat().st_atime_ns == 3
    assert (os.listdir(here), os.listdir(here / "directory")) == (["directory"], ["file"])
    assert ((here / "directory").stat().st_nlink, here.stat().st_nlink) == (2, 3)
    os.utime(here / "directory/file", (-(10**11), 10**11))
    status = (here / "directory/file").stat()
    assert (status.st_atime_ns, status.st_mtime_ns) == (-(2**63), 2**63 - 1)


def test_a_plain_file_has_holes_until_it_is_stored(here, stored):
    with opened(here / "file", CREATE) as descriptor:
        os.pwrite(descriptor, b"end", 1 << 20)
        assert (os.lseek(descriptor, 0, os.SEEK_DATA), os.fstat(descriptor).st_blocks) == (1 << 20, 1)
        assert stored() == [("file", bytes(1 << 20) + b"end")]
        assert (os.lseek(descriptor, 0, os.SEEK_DATA), os.fstat(descriptor).st_blocks) == (0, 2049)


def test_what_is_not_supported_says_so(here):
    (here / "file").touch()
    assert outcome(os.open, here, os.O_TMPFILE | os.O_RDWR) == "EOPNOTSUPP"
    assert outcome(calls.rename, here / "file", here / "new", calls.RENAME_WHITEOUT) in ("EINVAL", "EPERM")


def test_limits_are_refused_at_the_call_and_what_fits_is_stored(fs, here):
    write(here, file="")
    for letter in "abcd":
        os.setxattr(here / "file", f"user.{letter}", bytes(65530))
    assert outcome(os.setxattr, here / "file", "user.e", b"") == "ENOSPC"
    assert outcome(os.mkdir, here / ("n" * 256)) == "ENAMETOOLONG"
    code = """
import errno, itertools
for depth in itertools.count():
    try: os.mkdir("d" * 255)
    except OSError as error: sys.exit(print(depth, errno.errorcode[error.errno]))
    os.chdir("d" * 255)
"""
    depth, error = in_python(here, code).split()
    assert error == "ENAMETOOLONG"
    assert int(depth) * 256 > 8192
    drain(fs, here)
