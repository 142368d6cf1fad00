"""Mounting on a machine as people have it: odd names, low limits, and other mounts that come and go."""

import os
import resource
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.cli.host import mount_table
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.state import database
from tests.cli.daemon.test_mounting import idle, stalled_daemons, start_by_hand, stop_all_nodes, stored  # noqa: F401
from tests.support.mounts import COMMAND, TIME_LIMIT, Mount, isolated_environment, wait_until

ODD = "Фото, \\040 'é' 100%"


def test_odd_names_work_wherever_a_name_enters(sandbox, tmp_path):
    container = sandbox.create_container(attributes={"Name": ODD})
    subdir = ODD + os.fsdecode(b"\xff")
    sandbox.seed(container, [({"FilePath": f"{ODD}\uefff/old"}, b"old")])
    source = f"{ODD}:/{subdir}"
    with Mount(sandbox.endpoints, sandbox.key_file, source, tmp_path / subdir) as mount:
        file = mount.path / subdir
        file.write_bytes(b"new")
        mount.sync(subdir)
        for command in ("info", "verify", "pin", "unpin", "refresh", "status"):
            mount.run(command, file)
        mount.unmount()

        options = f'rw,_netdev,state-dir="{mount.state_dir}",cache-dir=' + str(mount.cache_dir).replace(",", "\\,")
        options += f',rpc-endpoint={sandbox.endpoints[0]},wallet={sandbox.key_file},log-file="{mount.workdir}/log"'
        start_by_hand(mount, "mount-helper", "-o", options, source)
        assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == {"old": b"old", subdir: b"new"}
        assert os.getxattr(mount.path, "user.neofs.control") == bytes(mount.state_dir)
        # `mount -a` knows a mounted line of fstab by its source.
        listed = subprocess.run(["findmnt", "-nvo", "TARGET", "--source", source], capture_output=True, timeout=30)
        assert listed.stdout.count(b"/mnt\n") == 1
        mount.unmount()
        assert "Mounted on" in (mount.workdir / "log").read_text()


def limited(soft, hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.parametrize(("soft", "hard"), [(32, 1024), (64, 64)])
def test_a_low_limit_of_open_files_is_raised_or_kept(idle, sandbox, soft, hard):  # noqa: F811
    files = {f"f{number}": b"%d" % number * 1000 for number in range(200)} | {"large": bytes(range(256)) * 20_000}
    idle.run("mount", *idle.arguments, preexec_fn=limited(soft, hard))
    idle.pid = idle.status()["pid"]
    for name, data in files.items():
        (idle.path / name).write_bytes(data)
    idle.sync()
    assert {name: (idle.path / name).read_bytes() for name in files} == stored(sandbox, idle) == files
    assert "open files" not in idle.log()


def test_a_limit_that_is_too_low_is_named(idle):  # noqa: F811
    done = idle.run("mount", *idle.arguments, preexec_fn=limited(40, 40), check=False)
    assert (done.returncode, "needs 64 open files, and the hard limit is 40" in done.stderr) == (1, True)


def test_one_of_two_mounts_that_race_for_a_mountpoint_is_refused(idle, sandbox, tmp_path):  # noqa: F811
    rival = Mount(sandbox.endpoints, sandbox.key_file, idle.container, tmp_path / "rival")
    rival.path = idle.path
    with ThreadPoolExecutor() as pool:
        with stalled_daemons(sandbox):  # so that both find the mountpoint free at first
            runs = [pool.submit(mount.run, "mount", *mount.arguments, check=False) for mount in (idle, rival)]
            wait_until(lambda: all((mount.state_dir / "state.db").exists() for mount in (idle, rival)))
        won, lost = sorted((run.result() for run in runs), key=lambda done: done.returncode)
    idle.pid = idle.status()["pid"]
    assert (won.returncode, lost.returncode, "already mounted" in lost.stderr) == (0, 1, True)
    idle.unmount()


def test_a_mount_waits_for_the_last_one_to_finish_its_uploads(idle, sandbox):  # noqa: F811
    with socket.create_server(("127.0.0.1", 0)) as free:
        idle.options += ["--write-delay", "1h", "--metrics", f"127.0.0.1:{free.getsockname()[1]}"]
    last = idle.start().pid
    (idle.path / "f").write_bytes(b"data")
    command, environment = [*COMMAND, "mount", *idle.arguments], isolated_environment(idle.workdir)
    with sandbox.faults.hang(kind="put"):
        subprocess.run(["fusermount3", "-u", idle.path], check=True, timeout=TIME_LIMIT)
        again = subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)
        said = again.stderr.readline()
    again.communicate(timeout=TIME_LIMIT)
    assert (again.returncode, f"Waiting for process {last}" in said) == (0, True), said
    idle.pid = idle.status()["pid"]
    assert stored(sandbox, idle) == {"f": (idle.path / "f").read_bytes()} == {"f": b"data"}


def test_a_process_that_uploads_for_too_long_is_named(idle, sandbox, monkeypatch):  # noqa: F811
    monkeypatch.setattr(database, "_ENDING_PATIENCE", 0, raising=False)
    idle.options += ["--write-delay", "1h"]
    (idle.start().path / "f").write_bytes(b"data")
    with sandbox.faults.hang(kind="put") as fault:
        subprocess.run(["fusermount3", "-u", idle.path], check=True, timeout=TIME_LIMIT)
        wait_until(lambda: fault.hits)
        with pytest.raises(UserError, match=f"process {idle.pid}, which is still uploading"):
            database.lock_directory(idle.state_dir)


def test_a_container_that_was_mounted_by_id_mounts_offline_by_name(idle, sandbox):  # noqa: F811
    (idle.start().path / "f").write_bytes(b"data")
    idle.unmount()
    stop_all_nodes(sandbox)
    idle.container = "photos"
    assert (idle.start().path / "f").read_bytes() == b"data"


def test_mounting_by_id_does_not_choose_among_namesakes(idle, sandbox):  # noqa: F811
    command = "-c", sandbox.cli_config
    for container in (idle.container, sandbox.create_container(attributes={"Name": "photos"})):
        start_by_hand(idle, *command, encode_id(container))
        idle.unmount()
    stop_all_nodes(sandbox)
    assert idle.run(*command, "--timeout", "1", "photos", idle.path, check=False).returncode == 1
    assert not mount_table.is_ours(idle.path)


def test_another_namespace_is_refused_in_plain_words(cli, tmp_path):
    status, _, said = cli("mount-helper", "photos", tmp_path, "-o", "rw", "-N", "/proc/self/ns/mnt")
    assert (status, "`mount -N` is not supported" in said, "nsenter" in said) == (1, True, True)


@pytest.mark.parametrize("depth", [65, 5000])
@pytest.mark.parametrize("flag", ["--config", "--wallet", "--bearer", "--session"])
def test_the_limit_of_nesting_is_named(cli, sandbox, tmp_path, flag, depth):
    (tmp_path / "deep").write_text('{"a": ' * depth + "1" + "}" * depth)
    (tmp_path / "deep").chmod(0o600)
    given = {"--rpc-endpoint": sandbox.endpoints[0], "--wallet": sandbox.key_file, flag: tmp_path / "deep"}
    status, printed, said = cli("doctor", *(word for pair in given.items() for word in pair))
    assert (status, "the limit is 64 levels" in printed + said) == (1, True), printed + said
