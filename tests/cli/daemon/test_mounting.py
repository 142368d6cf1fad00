"""The life of a mount, through the real command: starting, refusing to start, recovering and stopping."""

import contextlib
import http.client
import os
import pty
import select
import signal
import socket
import stat
import subprocess
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from neofsfs.cli.commands.sync import is_running
from neofsfs.cli.daemon.metrics import serve_metrics
from neofsfs.cli.host import checks, mount_table
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.protocol.netmap_pb2 import NetworkInfoRequest
from tests.support.mounts import COMMAND, TIME_LIMIT, Mount, isolated_environment, process_tree, run_command, wait_until
from tests.support.networks import PASSWORD

DATA = bytes(range(256)) * 1000


@pytest.fixture
def idle(sandbox, tmp_path):
    """A mount of the container "photos" that has not been started."""
    container = sandbox.create_container(attributes={"Name": "photos"})
    mount = Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path)
    yield mount
    mount.close()


def stored(sandbox, mount):
    found = sandbox.live_objects(mount.container)
    return {item.attributes["FilePath"]: sandbox.payload(mount.container, item.id) for item in found}


def start_by_hand(mount, *arguments, **options):
    mount.run(*arguments, mount.path, **options)
    mount.pid = mount.status()["pid"]


def assert_refused(mount, arguments, message, mountpoint=None):
    mountpoint = mountpoint or mount.workdir / "second"
    (mount.workdir / "second").mkdir(exist_ok=True)
    done = mount.run(*arguments, mountpoint, check=False)
    if mountpoint != mount.path and mount_table.is_ours(mountpoint):
        mount.run("unmount", mountpoint)
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr
    assert len(done.stderr.splitlines()) <= 2, done.stderr


def stalled_daemons(sandbox):
    """Holds up the first request of a mount's own processes, and none of the command that starts them."""
    return sandbox.faults.hang(when=lambda call: isinstance(call.request, NetworkInfoRequest))


def stop_all_nodes(sandbox):
    for node in range(len(sandbox.endpoints)):
        sandbox.stop_node(node)


def test_the_sandbox_keeps_its_files_and_leaves_no_process(tmp_path):
    with Mount(None, None, None, tmp_path, "--sandbox-nodes", "2", "--sandbox-object-size", "100k") as mount:
        (mount.path / "f").write_bytes(DATA)
        pids = process_tree(mount.pid)
        mount.unmount()
        assert not [pid for pid in pids[1:] if Path(f"/proc/{pid}").exists()]
        mount.remount()
        assert (mount.path / "f").read_bytes() == DATA
        assert "Child 3" in mount.run("info", mount.path / "f").stdout


def test_bad_input_mounts_nothing(idle, sandbox):
    (idle.workdir / "wrong").write_text("wrong")
    config = "-c", sandbox.cli_config
    assert_refused(idle, [*config, "--password-file", idle.workdir / "wrong", "photos"], "wrong password")
    assert_refused(idle, ["-r", sandbox.endpoints[0], "-w", sandbox.files / "wallet.json", "photos"], "no terminal")
    assert_refused(idle, [*config, "fotos"], "no container named 'fotos'")
    assert_refused(idle, [*config, encode_id(bytes([1]) * 32)], "container")
    assert_refused(idle, [*config, "photos"], "does not exist", idle.workdir / "missing")
    assert_refused(idle, [*config, "photos"], "Not a directory", idle.workdir / "wrong")
    assert_refused(idle, [*config, "--metrics", sandbox.endpoints[1], "photos"], "cannot serve metrics")
    sandbox.stop_node(0)
    assert_refused(idle, [*config, "--timeout", "0.5", encode_id(idle.container)], sandbox.endpoints[0])


def test_a_missing_fuse_device_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(checks, "FUSE_DEVICE", tmp_path / "fuse")
    with pytest.raises(UserError, match="modprobe fuse"):
        checks.check_fuse()


def test_a_state_directory_serves_one_mount_of_one_container(idle, sandbox):
    idle.options += ["--write-delay", "1h"]
    idle.start()
    (idle.path / "f").write_bytes(DATA)
    assert_refused(idle, idle.arguments[:-1], "already mounted", idle.path)
    assert_refused(idle, idle.arguments[:-1], "in use")
    assert "1 file" in idle.unmount(wait=False).stderr
    assert_refused(idle, [*idle.arguments[:-2], encode_id(sandbox.create_container())], "container")

    idle.run("export", "--state-dir", idle.state_dir, idle.workdir / "rescued")
    assert (idle.workdir / "rescued/f").read_bytes() == DATA
    idle.start().sync()
    assert stored(sandbox, idle) == {"f": DATA}


def test_the_same_command_recovers_a_dead_mount_even_by_name_and_offline(idle, sandbox):
    command = "-c", sandbox.cli_config, "--write-delay", "1h", "photos"
    start_by_hand(idle, *command)
    (idle.path / "f").write_bytes(DATA)
    idle.kill()
    assert "is dead" in idle.run("status", idle.path, check=False).stderr
    stop_all_nodes(sandbox)

    start_by_hand(idle, *command, env={"NEOFS_MOUNT_TIMEOUT": "1"})
    assert (idle.path / "f").read_bytes() == DATA
    assert "still mounted" in idle.run("unmount", idle.path, check=False).stderr
    for node in range(len(sandbox.endpoints)):
        sandbox.start_node(node)
    wait_until(lambda: idle.sync(check=False).returncode == 0)
    assert stored(sandbox, idle) == {"f": DATA}


def test_a_command_that_is_terminated_leaves_no_mount_on_its_way(idle, sandbox):
    environment = isolated_environment(idle.workdir)
    with stalled_daemons(sandbox), subprocess.Popen([*COMMAND, *idle.arguments], env=environment) as command:
        wait_until((idle.state_dir / "state.db").exists)
        idle.pid = process_tree(command.pid)[1]
        command.terminate()
        assert command.wait(TIME_LIMIT) == 128 + signal.SIGTERM
        assert not is_running(idle.pid)


def test_secrets_stay_private(idle, sandbox):
    wallet = sandbox.cli_config.with_name("wallet.json")
    options = "-r", sandbox.endpoints[0], "-w", wallet, "--state-dir", idle.state_dir, "--log-level", "debug"
    start_by_hand(idle, *options, "photos", env={"NEOFS_MOUNT_PASSWORD": PASSWORD})
    (idle.path / "f").write_bytes(DATA)
    idle.sync()
    files = [Path(f"/proc/{pid}/{name}") for pid in process_tree(idle.pid) for name in ("cmdline", "environ")]
    visible = b"".join(file.read_bytes() for file in files) + idle.log().encode()
    for secret in (b"NEOFS_MOUNT_PASSWORD", sandbox.key, sandbox.key.hex().encode()):
        assert secret not in visible
    assert stat.S_IMODE(idle.state_dir.stat().st_mode) == 0o700


def test_the_password_is_asked_for_on_a_terminal(idle, sandbox):
    wallet = sandbox.cli_config.with_name("wallet.json")
    screen, terminal = pty.openpty()
    command = ["setsid", "--ctty", "--wait", *COMMAND, "-r", sandbox.endpoints[0], "-w", wallet, "photos", idle.path]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen(command, env=isolated_environment(idle.workdir), **streams) as process:
        try:
            assert select.select([screen], [], [], TIME_LIMIT)[0]
            assert b"Password for" in os.read(screen, 1000)
            os.write(screen, PASSWORD.encode() + b"\n")
            assert process.wait(TIME_LIMIT) == 0
        finally:
            os.close(terminal)
            os.close(screen)
    idle.pid = idle.status()["pid"]  # it has outlived its terminal
    assert {os.getsid(pid) for pid in process_tree(idle.pid)} <= set(process_tree(idle.pid))


def test_as_a_systemd_service(idle, sandbox):
    """Plays systemd's part: it waits for the notification, and stops the main process with SIGTERM."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, (idle.workdir / "journal").open("wb") as journal:
        systemd.bind("")
        systemd.settimeout(TIME_LIMIT)
        stream = os.fstat(journal.fileno())
        environment = isolated_environment(idle.workdir) | {
            "NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode(),
            "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}",
        }
        command = [*COMMAND, "--foreground", "--write-delay", "1h", *idle.arguments]
        service = subprocess.Popen(command, env=environment, stderr=journal)
        idle.pid = service.pid
        assert systemd.recv(100) == b"READY=1"
    assert idle.status()["pid"] == service.pid
    (idle.path / "f").write_bytes(DATA)
    service.send_signal(signal.SIGTERM)
    assert service.wait(TIME_LIMIT) == 0
    assert not mount_table.is_ours(idle.path)
    assert stored(sandbox, idle) == {"f": DATA}
    # gRPC may add a line of its own, if it starts a thread just as the launcher becomes the daemon.
    assert f"<6>Mounted on '{idle.path}'" in (idle.workdir / "journal").read_text().splitlines()


def test_the_mount_helper_takes_what_mount_passes(idle, sandbox):
    sandbox.seed(idle.container, [({"FilePath": "a,b/f"}, DATA)])
    run_command("install", "--prefix", idle.workdir, home=idle.workdir)
    options = f"rw,noexec,_netdev,suid,dev,config={sandbox.cli_config},state-dir={idle.state_dir}"
    command = [idle.workdir / "sbin/mount.neofs", "photos:/a,b", idle.path, "-n", "-o", options]
    subprocess.run(command, env={"HOME": str(idle.workdir)}, check=True, timeout=TIME_LIMIT)
    idle.pid = idle.status()["pid"]
    assert (idle.path / "f").read_bytes() == DATA
    restrictions = os.ST_NOSUID | os.ST_NODEV | os.ST_NOEXEC
    assert os.statvfs(idle.path).f_flag & restrictions == restrictions
    assert f"photos:/a,b {idle.path} fuse.neofs-mount" in Path("/proc/self/mounts").read_text()


def test_metrics_follow_the_mount(idle):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    idle.options += ["--metrics", address, "--write-delay", "1h"]
    idle.start()
    (idle.path / "f").write_bytes(DATA)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics", timeout=TIME_LIMIT) as response:
        families = text_string_to_metric_families(response.read().decode())
    assert [f.samples[0].value for f in families if f.name == "neofs_mount_pending_bytes"] == [len(DATA)]


def test_a_scrape_fails_while_the_mount_does_not_answer(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    with serve_metrics(address, tmp_path), contextlib.closing(http.client.HTTPConnection(*address)) as scraper:
        scraper.request("GET", "/metrics")
        assert scraper.getresponse().status == 503
    assert not capsys.readouterr().err


def test_a_view_of_the_past_runs_beside_the_mount_and_leaves_nothing(idle, sandbox):
    sandbox.seed(idle.container, [({"FilePath": "f", "Timestamp": "1700000000"}, b"old")])
    idle.start()
    past = Mount(sandbox.endpoints, sandbox.key_file, idle.container, idle.workdir / "past", "--at", "1h ago")
    past.state_dir = idle.state_dir
    with past:
        assert (past.path / "f").read_bytes() == b"old"
        status = past.status()
        past.unmount()
    assert status["read_only"]
    assert not Path(status["state_dir"]).parent.exists()


def test_the_next_mount_removes_what_a_killed_view_of_the_past_left(idle, sandbox):
    idle.start()
    unrelated = idle.state_dir / "at-home" / "state"
    unrelated.mkdir(parents=True)
    past = Mount(sandbox.endpoints, sandbox.key_file, idle.container, idle.workdir / "past", "--at", "1h ago")
    past.state_dir = idle.state_dir
    with past:
        own = Path(past.status()["state_dir"]).parent
        idle.remount(cold=False)
        assert own.exists()
        past.kill()
    idle.remount(cold=False)
    assert not own.exists()
    assert unrelated.exists()
