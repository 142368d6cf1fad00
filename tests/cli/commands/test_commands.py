"""What the commands send to a mount and make of its answers, with a scripted mount at the other end."""

import json
import logging
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from prometheus_client import generate_latest

from neofsfs.cli.commands.status import status_rows
from neofsfs.cli.daemon import metrics
from neofsfs.cli.daemon.logs import LineFormatter
from neofsfs.cli.host import mount_table
from neofsfs.cli.host.control import SOCKET_NAME, Channel
from neofsfs.cli.host.mount_table import FILESYSTEM_TYPE, MountEntry
from neofsfs.cli.main import command_first

EVIL = "a\x1b[2J\n[red]b"
SHOWN = r"a\x1b[2J\n[red]b"
DONE = {"pending_files": 0, "pending_bytes": 0, "pending_deletes": 0, "failed": [], "waiting": None}
STATUS = DONE | {
    **{"pid": 1, "container": "C", "online": True, "mountpoint": "/m", "state_dir": "/s", "read_only": None},
    **{"cache_bytes": 1024, "cache_limit": 2048, "uploaded_bytes": 4096, "downloaded_bytes": 0, "pinned": [""]},
    "requests": {"put": 3},
    "conflicts": [{"path": EVIL, "copy": "copy"}],
    "nodes": [{"address": 'n"\n:1', "healthy": False, "version": "", "dialect": "", "error": "refused"}],
    "bad_copies": [],
}


class ScriptedMount:
    def __init__(self, listener, path):
        self._listener, self.path, self.request = listener, path, None

    def will_send(self, *lines):
        def serve():
            with self._listener.accept()[0] as connection, connection.makefile("rb") as requests:
                self.request = json.loads(requests.readline())
                connection.sendall(b"".join(json.dumps(line).encode() + b"\n" for line in lines))

        threading.Thread(target=serve, daemon=True).start()

    def will_answer(self, result):
        self.will_send({"progress": {"done": 1, "total": 2, "files": 1}}, {"result": result})


@pytest.fixture
def scripted(tmp_path, monkeypatch):
    state_dir, path = tmp_path / ("too long for a socket address " * 5), tmp_path / "mnt"
    state_dir.mkdir()
    monkeypatch.setattr(mount_table, "read_table", lambda: [MountEntry("0:1", Path("/"), path, FILESYSTEM_TYPE)])
    monkeypatch.setattr(Channel, "of", lambda _: Channel(state_dir))
    with socket.socket(socket.AF_UNIX) as listener:
        monkeypatch.chdir(state_dir)
        listener.bind(SOCKET_NAME)
        listener.listen()
        yield ScriptedMount(listener, path)


@pytest.mark.parametrize(
    ("arguments", "request_", "result", "output"),
    [
        (["sync", "--timeout", "2m"], {"timeout": 120}, DONE, ""),
        (["refresh"], {}, {}, ""),
        (["pin"], {}, {"files": 1, "bytes": 2048}, "Pinned 1 file (2.0 KiB).\n"),
        (["lock", "--for", "1h"], {"seconds": 3600}, {"files": 2, "until_epoch": 9}, "Locked 2 files until epoch 9.\n"),
        (["verify"], {}, {"files": 2, "bytes": 3, "problems": []}, "Verified 2 files (3 B): no problems.\n"),
        (
            ["prune", "--older-than", "1d", "--dry-run"],
            {"older_than": 86400, "dry_run": True},
            {"versions": [{"path": EVIL, "object": "O", "timestamp": 10**30, "size": 5}]},
            f"{10**30}  5 B  O  {SHOWN}\nWould delete 1 version (5 B).\n",
        ),
    ],
)
def test_requests_and_output(cli, scripted, arguments, request_, result, output):
    scripted.will_answer(result)
    assert cli(*arguments, scripted.path / "d/f\udcff") == (0, output, "")
    assert scripted.request == {"command": arguments[0], "path": "d/f\udcff", **request_}


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ({"pending_files": 1, "waiting": "too few nodes"}, "1 file (0 B) (too few nodes)"),
        ({"pending_deletes": 2}, "2 deletions"),
        ({"failed": [{"path": EVIL, "error": "denied"}]}, f"{SHOWN}: denied"),
    ],
)
def test_sync_and_unmount_fail_while_anything_is_left(cli, scripted, left, message):
    for command, unmounted in (["sync"], False), (["unmount"], False), (["unmount", "--no-wait"], True):
        scripted.will_answer(DONE | left | {"unmounted": unmounted, "pids": []})
        status, _, errors = cli(*command, scripted.path)
        assert status == 1
        assert message in errors
        assert ("still mounted" in errors) == (command == ["unmount"])


def test_unmount_waits_for_the_processes(cli, scripted):
    with subprocess.Popen(["sleep", "0.3"]) as process:
        scripted.will_answer(DONE | {"unmounted": True, "pids": [process.pid]})
        assert cli("unmount", scripted.path) == (0, "", "")
        assert process.poll() == 0


def test_verify_names_the_damage(cli, scripted):
    problem = {"path": "f", "object": "O", "node": "n:1", "problem": "wrong hash"}
    scripted.will_answer({"files": 1, "bytes": 1, "problems": [problem]})
    assert cli("verify", scripted.path)[:2] == (1, "f: object O on n:1: wrong hash\n")


def test_errors_and_silence_are_failures(cli, scripted):
    scripted.will_send({"error": "no such file"})
    assert cli("info", scripted.path / "x") == (1, "", "neofs-mount: no such file\n")
    scripted.will_send()
    status, _, errors = cli("sync", scripted.path)
    assert (status, "stopped before it answered" in errors) == (1, True)


def test_status_finds_the_only_mount(cli, scripted):
    scripted.will_answer(STATUS)
    assert json.loads(cli("status", "--json")[1]) == STATUS
    scripted.will_answer(STATUS)
    output = cli("status")[1]
    assert f"{SHOWN}: other version in copy" in output
    assert "down: refused" in output


def test_status_passes_over_the_mounts_of_other_users(cli, scripted, monkeypatch):
    line = "1 0 0:{0} / {1} rw - fuse.neofs-mount c rw,user_id={0},group_id=0\n"
    mine, theirs = line.format(os.getuid(), scripted.path), line.format(os.getuid() + 1, "/theirs")
    monkeypatch.setattr(mount_table, "read_table", lambda: mount_table.parse_mountinfo((theirs + mine).encode()))
    scripted.will_answer(STATUS)
    assert json.loads(cli("status", "--json")[1]) == STATUS
    scripted.will_answer(STATUS)
    status, output, _ = cli("status")
    assert (status, output.splitlines()[-1]) == (0, "Mounted by other users: /theirs")


def test_rates_come_from_two_samples():
    assert ("Uploaded", "4.0 KiB (1.5 KiB/s)") in status_rows(STATUS, STATUS | {"uploaded_bytes": 1024}, 2)


def test_metrics_escape_labels_and_name_no_file():
    text = generate_latest(metrics.StatusCollector(lambda: STATUS | {"unpaid": False})).decode()
    assert "# TYPE neofs_mount_uploaded_bytes_total counter\nneofs_mount_uploaded_bytes_total 4096.0\n" in text
    assert 'neofs_mount_requests_total{operation="put"} 3.0\n' in text
    assert r'neofs_mount_node_up{node="n\"\\n:1"} 0' in text
    assert "[red]" not in text


def test_journal_lines_carry_their_priority_and_cannot_be_forged():
    record = logging.LogRecord("x", logging.WARNING, "", 0, "cannot store %s", ("f\n<0>panic",), None)
    assert LineFormatter(journal=True).format(record) == r"<4>cannot store f\n<0>panic"


def test_the_mount_table_knows_escapes_overmounts_and_binds():
    table = mount_table.parse_mountinfo(
        b"1 0 8:1 / / rw - ext4 /dev/sda rw\n"
        b"2 1 0:50 / /my\\040mount rw shared:1 - fuse.neofs-mount c rw\n"
        b"3 2 0:51 / /my\\040mount/tmp rw - tmpfs tmpfs rw\n"
        b"4 1 0:50 /sub /bound rw - fuse.neofs-mount c rw\n"
    )
    assert mount_table.holder(Path("/my mount"), table) == (Path("/my mount"), "")
    assert mount_table.holder(Path("/bound/f"), table) == (Path("/my mount"), "sub/f")
    assert mount_table.holder(Path("/my mount/tmp/f"), table) is None
    assert mount_table.holder(Path("/my mountain"), table) is None


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("photos /mnt", "mount photos /mnt"),
        ("--sandbox /mnt", "mount --sandbox /mnt"),
        ("-w status photos /mnt", "mount -w status photos /mnt"),
        ("-c f container -r n list", "container list -c f -r n"),
        ("mount status /mnt", "mount status /mnt"),
        ("umount /mnt", "unmount /mnt"),
        ("help", "--help"),
        ("help container create", "container create --help"),
        ("help /mnt", "mount help /mnt"),
        ("version", "--version"),
    ],
)
def test_the_command_is_found(typed, meant):
    assert command_first(typed.split()) == meant.split()


def test_a_container_named_like_a_later_command_still_mounts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("mnt", "list"):
        (tmp_path / name).mkdir()
    for typed in ("share mnt", "-r node:1 init mnt", "key mnt"):
        assert command_first(typed.split()) == ["mount", *typed.split()]
    for typed in ("key list", "share file", "status mnt", "init --mountpoint mnt", "cost --json mnt"):
        assert command_first(typed.split()) == typed.split()


@pytest.mark.parametrize(
    ("typed", "status", "message"),
    [
        ("statsu", 2, "did you mean status?"),
        ("stauts /mnt", 2, "did you mean status?"),
        ("--cache-size lots c /mnt", 2, "--cache-size: cannot use 'lots'"),
        ("--sandbox -w key /mnt", 2, "leave out --wallet"),
        ("--sandbox photos /mnt", 2, "give only the MOUNTPOINT"),
        ("lock /mnt", 2, "--for"),
        ("container create --policy REP", 2, "policy"),
        ("container list -r node:1", 1, "needs the owner's wallet"),
        ("sync /", 1, "not in a NeoFS mount"),
        ("-c /no/such/file c /mnt", 1, "does not exist"),
    ],
)
def test_mistakes_get_two_lines_at_most(cli, typed, status, message):
    result = cli(*typed.split())
    assert result[:2] == (status, "")
    assert message in result[2]
    assert len(result[2].splitlines()) <= 2


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [
        (
            "neofsfs.cli.main, neofsfs.cli.commands.status, neofsfs.cli.commands.sync",
            "grpc trio cryptography yaml rich google numpy",
        ),
        ("neofsfs.cli.daemon.__main__, neofsfs.fuse.daemon", "prometheus_client cryptography google.protobuf"),
        ("neofsfs.cli.daemon.__main__, neofsfs.cli.daemon.metrics, neofsfs.fuse.daemon", "grpc rich click yaml numpy"),
    ],
)
def test_heavy_libraries_stay_out(modules, unwanted):
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not set(loaded) & set(unwanted.split())
