"""`status` with no argument, and the options that it shows."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import threading
from pathlib import Path

import pytest

from neofsfs.cli.config.layer import Layer
from neofsfs.cli.config.options import OPTIONS, SWITCH
from neofsfs.cli.config.sources import Config
from neofsfs.cli.config.summary import changed_options
from neofsfs.cli.host import directories, mount_table, state_dirs
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from tests.features.aids import quietly
from tests.support.machines import in_lab
from tests.support.mounts import Mount, wait_until

FIRST_RELEASE = Path(__file__).parents[2] / "releases" / "0.1.0.tar.xz"


@pytest.fixture
def nothing_mounted(monkeypatch):
    monkeypatch.setattr(mount_table, "read_table", list)


def contents(directory):
    return {path: data for path in directory.rglob("*") if path.is_file() and (data := path.read_bytes())}


def test_unsent_work_shows_until_it_is_sent(cli, sandbox, tmp_path):
    def everything():
        return json.loads(cli("status", "--all", "--json")[1])

    with Mount(sandbox.endpoints, sandbox.key_file, sandbox.create_container(), tmp_path, "--write-delay=1h") as mount:
        (mount.path / "unsent").write_bytes(b"12345")
        shown = everything()
        (mine,) = (each for each in shown["mounts"] if each["state_dir"] == str(mount.state_dir))
        assert (mine["options"], shown["unmounted"]) == ({"write-delay": "1h"}, [])
        mount.kill()
        before = contents(mount.state_dir)
        (backlog,) = everything()["unmounted"]
        assert backlog == {
            **{"state_dir": str(mount.state_dir), "mountpoint": str(mount.path), "subdir": ""},
            **{"container": encode_id(mount.container), "pid": None, "error": None},
            **{"pending_files": 1, "pending_bytes": 5, "pending_deletes": 0},
        }
        assert contents(mount.state_dir) == before
        mount.start().unmount()
        assert everything()["unmounted"] == []


def test_a_stopped_mount_is_reported_and_not_waited_for(cli, mount, monkeypatch):
    for patience in ("status.PATIENCE", "doctor.MOUNT_PATIENCE"):
        monkeypatch.setattr(f"neofsfs.cli.commands.{patience}", 0.2)
    time_limit = threading.Timer(30, os.kill, (mount.pid, signal.SIGCONT))
    time_limit.start()
    os.kill(mount.pid, signal.SIGSTOP)
    try:
        wait_until(lambda: "(stopped)" in Path(f"/proc/{mount.pid}/status").read_text())
        results = [cli("status", "--all"), cli("status", mount.path), cli("doctor")]
    finally:
        os.kill(mount.pid, signal.SIGCONT)
        time_limit.cancel()
    assert [status for status, *_ in results[:2]] == [1, 1]
    for _, output, errors in results:
        assert f"the mount at {mount.path} has not answered for 0.2 s" in output + errors


def test_the_first_releases_backlog_shows_and_is_not_migrated(cli, nothing_mounted, tmp_path):
    assert cli("status") == (1, "Nothing is mounted.\n", "")  # the exit status of release 0.1.0
    subprocess.run(["tar", "-xf", FIRST_RELEASE, "--no-same-owner", "-C", tmp_path], check=True, timeout=60)
    state_dir = shutil.copytree(tmp_path / "state", directories.state_root() / "old\x1b")
    before = contents(state_dir)
    status, output, _ = cli("status")
    assert (status, "old\\x1b" in output, "files (" in output, "export" in output) == (1, True, True, True)
    assert contents(state_dir) == before
    status, output, errors = cli("status", "--json")
    assert (status, output, "status --all" in errors) == (1, "", True)


def test_a_directory_that_cannot_be_read_is_listed_with_the_cause(cli, nothing_mounted):
    for name in "damaged", "newer", directories.MOUNTS_FOLDER:
        (directories.state_root() / name).mkdir(parents=True)
    (directories.state_root() / "damaged/state.db").write_bytes(b"junk" * 1000)
    (directories.state_root() / directories.MOUNTS_FOLDER / "note").write_bytes(b"[")
    newer = sqlite3.connect(directories.state_root() / "newer/state.db")
    newer.execute("PRAGMA user_version = 999").connection.close()
    status, output, _ = cli("status", "--all")
    assert (status, "not a database" in output, "newer neofs-mount" in output) == (0, True, True)
    assert cli("status", "--all", "--watch")[0] == 2


def test_a_mount_on_the_home_directory_writes_no_note_into_itself(home, tmp_path):
    assert state_dirs.note_for(tmp_path / "state", home) is None
    assert state_dirs.note_for(tmp_path / "state", home / "mnt").is_relative_to(home)


def test_options_come_from_the_table_without_places_secrets_and_defaults():
    layer = Layer()
    given = {"password": "secret", "wallet": "w.json", "rpc-endpoint": "n:1", "durability": "fsync"}
    switches = {name: "yes" for name, option in OPTIONS.items() if option.kind is SWITCH}
    for name, text in (given | switches | {"metadata-ttl": "inf", "cache-size": " 1G", "at": "2h ago"}).items():
        layer.add(OPTIONS[name], text, "a test")
    shown = changed_options(Config([layer]))
    assert OPTIONS["at"].kind.parse(shown.pop("at")) == int(layer["at"].value)
    assert shown == dict.fromkeys(switches, True) | {"metadata-ttl": "inf", "cache-size": "1G"}


@in_lab
async def test_a_mount_tells_what_its_container_implies_and_refuses_what_it_does_not_know(lab):
    lab.container = lab.sandbox.create_container(attributes={"Posix-Layout": "layered"})
    commands = (await lab.machine()).fs.commands
    assert commands.status()["options"] == {"layout": "layered"}
    for request in {"command": "mount"}, {"command": "run"}, {"command": "refresh", "gently": True}:
        with pytest.raises(UserError, match="does not know"):
            await commands.run(request, quietly)


def test_declining_to_keep_versions_is_shown():
    assert changed_options(Config([]).with_value("keep-versions", False)) == {"no-keep-versions": True}
