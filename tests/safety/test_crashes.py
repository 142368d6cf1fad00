"""Real mounts that are killed, unmounted or told to stop with work unsent."""

import errno
import os
import signal
import subprocess

import pytest

from neofsfs.cli.commands.sync import is_running
from neofsfs.cli.host import mount_table
from tests.safety.aids import HELD_BACK, fails_with, files_in, fsync, in_neofs, write_all
from tests.support.clients import DATA
from tests.support.machines import orphaned_children
from tests.support.mounts import process_tree, wait_until

LARGE = DATA[: 5 << 19]


def test_same_command_recovers_everything_that_returned_before_kill_9(sandbox, make_mount):
    mount = make_mount(*HELD_BACK)
    (mount.path / "d").mkdir()
    write_all(mount, {"d/moved": b"moved", "deleted": b"deleted", "edited": b"0123456789", "replaced": b"old"})
    mount.sync()
    (mount.path / "d").rename(mount.path / "e")
    (mount.path / "deleted").unlink()
    write_all(mount, {"new": LARGE, "temporary": b"new"})
    (mount.path / "temporary").rename(mount.path / "replaced")
    still_open = os.open(mount.path / "edited", os.O_WRONLY)
    os.pwrite(still_open, b"xx", 4)
    mount.kill()
    with fails_with(errno.ENOTCONN):
        os.close(still_open)

    expected = {"e/moved": b"moved", "edited": b"0123xx6789", "replaced": b"new", "new": LARGE}
    assert files_in(mount.start().path) == expected
    mount.sync()
    assert in_neofs(sandbox, mount) == expected


@pytest.mark.parametrize("victim", ["everything", "workers"])
def test_upload_resumes_after_a_kill_in_its_middle(sandbox, make_mount, victim):
    mount = make_mount("--write-delay", "0")
    with sandbox.faults.hang(kind="put", skip=2) as held:
        files = write_all(mount, {"large": LARGE})
        wait_until(lambda: held.hits and orphaned_children(sandbox, mount.container))
        if victim == "workers":
            for pid in process_tree(mount.pid)[1:]:
                os.kill(pid, signal.SIGKILL)
        else:
            mount.kill(workers=True)
    if victim == "everything":
        mount.start()
    mount.sync()
    mount.run("refresh", mount.path)
    assert in_neofs(sandbox, mount) == files_in(mount.path) == files
    assert not orphaned_children(sandbox, mount.container)


@pytest.mark.parametrize("ending", ["umount", "SIGTERM to all"])
def test_uploads_finish_before_the_process_ends(sandbox, make_mount, ending):
    mount = make_mount(*HELD_BACK)
    write_all(mount, {"deleted": b"deleted"})
    fsync(mount.path / "deleted")
    (mount.path / "deleted").unlink()
    files, pids = write_all(mount, {"small": b"small", "large": LARGE}), process_tree(mount.pid)
    if ending == "umount":
        subprocess.run(["fusermount3", "-u", mount.path], check=True, timeout=30)
    else:
        for pid in pids:
            os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not any(map(is_running, pids)), 60)
    assert not mount_table.is_ours(mount.path)
    assert in_neofs(sandbox, mount) == files


def test_unmount_with_no_network_says_what_remains_and_the_next_mount_sends_it(sandbox, make_mount):
    mount = make_mount(*HELD_BACK, "--timeout", "2s")
    files = write_all(mount, {"a": b"first", "b": b"second"})
    with sandbox.faults.down():
        refused = mount.run("unmount", mount.path, check=False)
        assert refused.returncode == 1 and "still mounted" in refused.stderr and "2 files" in refused.stderr
        left = mount.unmount(wait=False)
        assert left.returncode == 1 and "2 files" in left.stderr
    mount.options = []
    mount.start().unmount()
    assert in_neofs(sandbox, mount) == files


def test_damaged_database_is_named_and_left_alone(make_mount):
    mount = make_mount()
    write_all(mount, {"file": b"content"})
    mount.unmount()
    database = mount.state_dir / "state.db"
    database.write_bytes(damaged := database.read_bytes()[:8192].ljust(database.stat().st_size, b"\xaa"))
    refused = mount.run("mount", *mount.arguments, check=False)
    assert refused.returncode == 1 and "damaged" in refused.stderr and "Traceback" not in refused.stderr
    assert database.read_bytes() == damaged


@pytest.mark.parametrize(
    ("mode", "after_close", "after_fsync"), [("local", False, False), ("fsync", False, True), ("close", True, True)]
)
def test_durability_chooses_what_waits_for_neofs(sandbox, make_mount, mode, after_close, after_fsync):
    mount = make_mount(*HELD_BACK, "--durability", mode)
    files = write_all(mount, {"file": b"content"})
    assert in_neofs(sandbox, mount) == (files if after_close else {})
    fsync(mount.path / "file")
    assert in_neofs(sandbox, mount) == (files if after_fsync else {})
    (mount.path / "file").rename(mount.path / "renamed")
    fsync(mount.path)
    assert in_neofs(sandbox, mount) == ({"renamed": b"content"} if after_fsync else {})
