"""Unmodified programs, on the sandbox and on real nodes. scripts/conformance runs more of them, at a larger scale."""

from tests.posix.programs import Git, Rsync, Sqlite, Tar
from tests.support.mounts import Mount
from tests.support.networks import require_programs

KINDS = (Git, Tar, Rsync, Sqlite)


def test_git_tar_rsync_and_sqlite_work_and_check_clean_cold(network, tmp_path):
    require_programs(*(program for kind in KINDS for program in kind.programs))
    with Mount(network.endpoints, network.key_file, network.create_container(), tmp_path) as mount:
        workloads = [kind(mount.path / kind.__name__, tmp_path / kind.__name__, scale=8) for kind in KINDS]
        for workload in workloads:
            workload.work()
            workload.check()
        mount.remount()
        for workload in workloads:
            workload.check()
