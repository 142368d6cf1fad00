"""File handles, as an NFS server uses them, and signals that meet a waiting call."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from tests.posix.calls import IS_ROOT, drain, is_put_of, name_to_handle, opened_by_handle, outcome
from tests.support.mounts import TIME_LIMIT, Mount, wait_until


def read_by_handle(mount, handle):
    with opened_by_handle(mount.path, handle) as descriptor:
        return os.read(descriptor, 100)


@pytest.mark.skipif(not IS_ROOT, reason="needs root")
def test_a_handle_outlives_a_remount_and_never_opens_another_file(mount):
    inner = mount.path / "outer" / "inner"
    inner.mkdir(parents=True)
    for name in ("kept", "removed"):
        (inner / name).write_text(name)
    directory, kept, removed = map(name_to_handle, (inner, inner / "kept", inner / "removed"))
    number = (inner / "removed").stat().st_ino
    (inner / "removed").unlink()
    (inner / "kept").rename(mount.path / "moved")

    mount.remount(cold=False)
    assert read_by_handle(mount, kept) == b"kept"
    with opened_by_handle(mount.path, directory) as descriptor:
        assert Path(os.readlink(f"/proc/self/fd/{descriptor}")) == inner
    assert outcome(read_by_handle, mount, removed) == "ESTALE"
    (inner / "new").write_text("new")
    assert (inner / "new").stat().st_ino == number
    assert outcome(read_by_handle, mount, removed) == "ESTALE"

    mount.remount()
    assert len(list(mount.path.rglob("*"))) == 4
    assert [outcome(read_by_handle, mount, handle) for handle in (directory, kept, removed)] == ["ESTALE"] * 3


@contextlib.contextmanager
def waiting_in_fsync(store, path):
    """Gives a process that catches SIGINT, and whose `fsync` hangs with the network until it is released."""
    code = (
        "import ctypes, os, signal, sys\n"
        "signal.signal(signal.SIGINT, lambda *_: None)\n"
        "file = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT); os.write(file, b'data')\n"
        "sys.exit(ctypes.CDLL(None).fsync(file))"  # Python's own would hide EINTR
    )
    sent, released = [], threading.Event()
    store.faults.hook(lambda call: sent.append(call) or released.wait(TIME_LIMIT), kind="put", when=is_put_of(path))
    with subprocess.Popen([sys.executable, "-c", code, path]) as process:
        try:
            wait_until(lambda: sent and "request_wait" in Path(f"/proc/{process.pid}/wchan").read_text())
            yield process, released.set
        finally:
            released.set()


@pytest.mark.parametrize("signals", [[signal.SIGTERM], [signal.SIGINT, signal.SIGKILL]])
def test_a_fatal_signal_ends_a_wait_and_the_upload_goes_on(fs, store, here, stored, signals):
    drain(fs, here)
    with waiting_in_fsync(store, here / "a") as (process, _):
        for number in signals:
            process.send_signal(number)
        assert process.wait(timeout=20) == -signals[-1]
    assert stored() == [("a", b"data")]


def test_a_harmless_signal_does_not_end_a_wait(fs, store, here):
    drain(fs, here)
    with waiting_in_fsync(store, here / "a") as (process, release):
        for number in (signal.SIGINT, signal.SIGWINCH, signal.SIGCHLD):
            process.send_signal(number)
        time.sleep(0.8)
        assert process.poll() is None
        release()
        assert process.wait(timeout=TIME_LIMIT) == 0


def is_for_locks(call):
    return "LOCK" in str(call.request)


def test_a_call_that_takes_two_handlers_is_still_its_callers(sandbox, tmp_path):
    """pyfuse3 answers XATTR_CREATE with `getxattr` and then `setxattr`, and other requests come between them."""
    container, heads, searches = sandbox.create_container(), threading.Event(), threading.Event()
    code = "import os, sys; os.setxattr(sys.argv[1], 'user.new', b'1', os.XATTR_CREATE)"
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path) as mount:
        (file := mount.path / "file").write_text("text")
        os.setxattr(file, "user.old", b"1")
        mount.remount()
        file.stat()
        first = sandbox.faults.hook(lambda _: heads.wait(TIME_LIMIT), kind="head")
        second = sandbox.faults.hook(lambda _: searches.wait(TIME_LIMIT), kind="search", when=is_for_locks)
        with first, second, subprocess.Popen([sys.executable, "-c", code, file]) as process:
            try:
                wait_until(lambda: first.hits)
                os.statvfs(mount.path)
                heads.set()
                wait_until(lambda: second.hits)
                process.kill()
                assert process.wait(timeout=20) == -signal.SIGKILL
            finally:
                heads.set()
                searches.set()
        assert os.listxattr(file) == ["user.old"]
