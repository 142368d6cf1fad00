"""Real mounts whose nodes stop, hang, forget or refuse."""

import errno
import os

import pytest

from tests.safety.aids import HELD_BACK, fails_with, files_in, fsync, in_neofs, put_foreign, write_all
from tests.support.clients import DATA, Session
from tests.support.machines import orphaned_children
from tests.support.mounts import wait_until

LARGE = DATA[: 3 << 19]


@pytest.mark.parametrize("fate", ["stopped", "hung"])
def test_work_goes_on_without_one_node_and_deleted_files_stay_deleted(sandbox, container, make_mount, fate):
    files = {f"old{number}": DATA[number : number + 100] for number in range(8)}
    put_foreign(sandbox, container, files)
    mount = make_mount()
    sandbox.stop_node(0) if fate == "stopped" else sandbox.faults.hang(node=0)
    mount.run("refresh", mount.path)
    assert files_in(mount.path) == files
    files |= write_all(mount, {"large": LARGE, **{f"new{number}": b"new" for number in range(4)}})
    for number in range(6):
        (mount.path / f"old{number}").unlink()
        del files[f"old{number}"]
    mount.sync()
    sandbox.start_node(0) if fate == "stopped" else sandbox.faults.clear()
    mount.run("refresh", mount.path)
    assert files_in(mount.path) == files
    assert files_in(make_mount().path) == files


def test_with_all_nodes_down_local_work_goes_on_and_converges_later(sandbox, container, make_mount):
    put_foreign(sandbox, container, {"cached": b"cached", "remote": b"remote", "deleted": b"deleted"})
    mount = make_mount("--timeout", "2s", "--metadata-ttl", "0.2s")
    assert (mount.path / "cached").read_bytes() == b"cached"
    os.listdir(mount.path)
    for node in range(4):
        sandbox.stop_node(node)
    files = write_all(mount, {"new": LARGE})
    (mount.path / "deleted").unlink()
    with fails_with(errno.EIO):
        fsync(mount.path / "new")
    mount.kill()

    mount.start()
    assert not mount.status()["online"]
    assert (mount.path / "cached").read_bytes() == b"cached" and (mount.path / "new").read_bytes() == LARGE
    (mount.path / "remote").rename(mount.path / "renamed")
    with fails_with(errno.EIO):
        (mount.path / "renamed").read_bytes()
    assert mount.sync(check=False).returncode == 1
    for node in range(4):
        sandbox.start_node(node)
    wait_until(lambda: (status := mount.status())["pending_files"] + status["pending_deletes"] == 0, 90)
    assert in_neofs(sandbox, mount) == files | {"cached": b"cached", "renamed": b"remote"}


def test_hung_network_gives_an_error_and_recovers(sandbox, make_mount):
    mount = make_mount("--timeout", "2s")
    files = write_all(mount, {"before": b"before"})
    with sandbox.faults.hang():
        files |= write_all(mount, {"during": b"during"})
        with fails_with(errno.EIO):
            fsync(mount.path / "during")
        assert files_in(mount.path) == files
    wait_until(lambda: mount.sync(check=False).returncode == 0, 90)
    assert in_neofs(sandbox, mount) == files


@pytest.mark.parametrize("split", ["client", "dynamic"])
def test_lost_replies_forgotten_sessions_and_new_epochs_are_survived(sandbox, make_mount, split):
    mount, faults = make_mount("--split", split), sandbox.faults
    troubles = [
        lambda: faults.lose_reply(kind="put", times=2),
        lambda: faults.lose_reply(kind="delete", times=2),
        sandbox.forget_sessions,
        lambda: sandbox.tick_epoch(1000),
    ]
    for number, trouble in enumerate(troubles):
        trouble()
        files = write_all(mount, {"large": LARGE[number:], "small": DATA[: number + 1]})
        fsync(mount.path)
        assert in_neofs(sandbox, mount) == files
    assert not orphaned_children(sandbox, mount.container)


@pytest.mark.parametrize(("cause", "number"), [("quota", errno.EDQUOT), ("denied", errno.EACCES)])
def test_refusal_is_reported_everywhere_and_the_data_stays(sandbox, container, make_mount, tmp_path, cause, number):
    mount = make_mount(*HELD_BACK)
    write_all(mount, {"file": b"stored"})
    mount.sync()
    sandbox.set_quota(container, 1 << 20) if cause == "quota" else sandbox.faults.refuse(2048, "denied", kind="put")
    files = write_all(mount, {"file": LARGE})
    with fails_with(number):
        fsync(mount.path / "file")
    synced = mount.sync(check=False)
    assert synced.returncode == 1 and "file: " in synced.stderr and cause in synced.stderr
    (failure,) = mount.status()["failed"]
    assert failure["path"] == "file" and cause in failure["error"] and cause in mount.log()
    assert os.getxattr(mount.path / "file", "user.neofs.state") == b"failed"
    assert files_in(mount.path) == files and in_neofs(sandbox, mount) == {"file": b"stored"}

    mount.unmount(wait=False)
    requests = sandbox.requests.total()
    mount.run("export", "--state-dir", mount.state_dir, tmp_path / "rescued")
    assert files_in(tmp_path / "rescued") == files and sandbox.requests.total() == requests

    sandbox.set_quota(container, None)
    sandbox.faults.clear()
    mount.start().sync()
    assert in_neofs(sandbox, mount) == files and not orphaned_children(sandbox, container)


def test_lock_that_the_mount_did_not_know_of_is_reported(sandbox, container, make_mount):
    ids = put_foreign(sandbox, container, {"file": b"locked"})
    mount = make_mount(*HELD_BACK)
    (mount.path / "file").unlink()
    other = Session(sandbox, container)
    with other.client:
        other.container.lock(ids["file"], sandbox.epoch + 1)
    with fails_with(errno.EPERM):
        fsync(mount.path)
    synced = mount.sync(check=False)
    assert synced.returncode == 1 and "lock" in synced.stderr
    assert "lock" in mount.status()["failed"][0]["error"] and "lock" in mount.log()
    assert in_neofs(sandbox, mount) == {"file": b"locked"}
    sandbox.tick_epoch(3)
    mount.sync()
    assert in_neofs(sandbox, mount) == {}


def test_status_and_info_say_why_a_file_waits(make_mount):
    mount = make_mount(*HELD_BACK)
    (mount.path / "f").write_bytes(b"data")
    detail = "it waits for the write delay"
    assert mount.status()["queue"] == [{"path": "f", "action": "upload", "reason": "delay", "detail": detail}]
    assert f"upload f: {detail}" in mount.run("status", mount.path).stdout
    assert detail in mount.run("info", mount.path / "f").stdout
    mount.sync()
    assert mount.status()["queue"] == []
