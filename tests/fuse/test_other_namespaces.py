"""Containers and sandboxed services start with a copy of every mount."""

import subprocess

import pytest


def test_unmount_ends_although_another_namespace_holds_a_copy(mount):
    (mount.path / "file").write_bytes(b"kept")
    argv = ["unshare", "--mount", "--propagation", "private", "sh", "-c", "echo ready; read _"]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("needs the right to create a mount namespace")
        mount.run("unmount", mount.path, timeout=30)
        mount.pid = None
        assert (mount.remount(cold=True).path / "file").read_bytes() == b"kept"
