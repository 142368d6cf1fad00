"""From flags, `-o`, variables and files to the settings of a mount."""

import contextlib
import math
import os
import sys

import pytest

from neofsfs.cli.commands import mount
from neofsfs.cli.config import identity, sources
from neofsfs.cli.config.layer import Layer
from neofsfs.cli.config.mount_options import parse_mount_options
from neofsfs.cli.config.sources import load_config
from neofsfs.cli.daemon.plan import make_plan
from neofsfs.client.auth import wallet
from neofsfs.client.auth.keys import Key
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings, MountSettings

CONTAINER = bytes(range(32))
CID = encode_id(CONTAINER)
SECRET = bytes([7]) * 32


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture
def plan_for(cli, monkeypatch):
    """The plan that a command line would hand to the daemon."""
    plans = []
    monkeypatch.setattr(mount, "_mount", lambda *arguments: plans.append(make_plan(*arguments)))

    def plan(*arguments):
        status, _, errors = cli(*arguments)
        if status:
            raise UserError(errors)
        return plans.pop()

    return plan


@pytest.fixture
def read(home, monkeypatch):
    def read(content):
        monkeypatch.setenv("NEOFS_MOUNT_CONFIG", str(write(home / "conf/my.yaml", content)))
        return load_config(Layer())

    return read


def test_defaults_are_those_of_the_settings(plan_for, home):
    settings = plan_for("-r", "node:1", CID, "/mnt").settings
    directories = settings.mountpoint, settings.state_dir, settings.cache_dir
    assert settings == MountSettings(ClientSettings(("node:1",)), CONTAINER, *directories, source=CID)
    assert settings.state_dir == home / ".local/state/neofs-mount" / CID
    assert settings.cache_dir.parent == home / ".cache/neofs-mount"


@pytest.mark.parametrize("way", ["flags", "-o", "environment", "file"])
def test_every_setting_can_be_given_in_every_way(plan_for, home, monkeypatch, way):
    switches = ["no-direct", "read-only", "allow-other", "allow-suid", "keep-versions", "exclusive"]
    given = {
        "rpc-endpoint": "a:1,b:2",
        "wallet": write(home / "key", SECRET.hex()),
        **{name: home / name for name in ("bearer", "session", "ca-file", "state-dir", "cache-dir")},
        **{"dialect": "frostfs", "split": "client", "verify": "strict", "timeout": "2m", "cache-size": "1 gb"},
        **{"write-delay": "250ms", "durability": "close", "metadata-ttl": "inf", "expire-after": "1d"},
        **{"uid": "12", "gid": "34", "umask": "077", "layout": "layered"},
        **{"upload-limit": "2M", "download-limit": "off"},
    }
    keys = given | dict.fromkeys(switches, "yes")
    arguments = {
        "flags": [f"--{name}={value}" for name, value in given.items()] + [f"--{name}" for name in switches],
        "-o": ["-o", ",".join([*(f"{name}={value}" for name, value in given.items()), *switches])],
        "environment": [],
        "file": ["-c", write(home / "c.yaml", "".join(f"{name}: {value}\n" for name, value in keys.items()))],
    }[way]
    if way == "environment":
        for name, value in keys.items():
            monkeypatch.setenv("NEOFS_MOUNT_" + name.upper().replace("-", "_"), str(value))

    settings = plan_for(*arguments, f"{CID}:/a/b/", home / "mnt").settings

    tokens = home / "bearer", home / "session", home / "ca-file"
    assert settings.client == ClientSettings(("a:1", "b:2"), SECRET, *tokens, False, "frostfs", "client", True, 120)
    assert settings == MountSettings(
        *(settings.client, CONTAINER, home / "mnt", home / "state-dir", home / "cache-dir", f"{CID}:/a/b/", b"a/b"),
        *(1 << 30, 0.25, "close", math.inf, True, True, True, 12, 34, 0o077),
        expire_after=86400,
        keep_versions=True,
        layout="layered",
        upload_limit=2 << 20,
        exclusive=True,
        options={
            name: value
            for name, value in given.items()
            if isinstance(value, str) and name not in ("rpc-endpoint", "download-limit")
        }
        | dict.fromkeys(switches, True),
    )


def test_flags_win_over_variables_and_those_over_files(plan_for, home, monkeypatch):
    write(home / ".config/neofs-cli/config.yaml", "rpc-endpoint: theirs:1\ntimeout: 15s\nttl: 2\nverbose: true\n")
    write(sources.SYSTEM_FILE, "timeout: 7\nuid: 1\ngid: 1\n")
    write(home / ".config/neofs-mount/config.yaml", "uid: 2\numask: 002\ncache-size: 2\nread-only: true\n")
    monkeypatch.setenv("NEOFS_MOUNT_UMASK", "3")
    monkeypatch.setenv("NEOFS_MOUNT_CACHE_SIZE", "3")
    settings = plan_for("--cache-size", "4", "--no-read-only", CID, "/mnt").settings
    assert (settings.client.endpoints, settings.client.timeout) == (("theirs:1",), 7)
    assert (settings.gid, settings.uid, settings.umask, settings.cache_size, settings.read_only) == (1, 2, 3, 4, False)


def test_an_account_does_not_follow_to_another_wallet(plan_for, home):
    write(home / ".config/neofs-cli/config.yaml", f"wallet: /w.json\naddress: {Key.generate().address}\n")
    assert plan_for("-r", "a:1", "-w", write(home / "key", SECRET.hex()), CID, "/mnt").settings.client.key == SECRET


def test_the_file_may_name_the_container_and_mountpoint(plan_for, home):
    file = write(home / "unit.yaml", f"rpc-endpoint: a:1\ncontainer: {CID}:/sub\nmountpoint: mnt\n")
    settings = plan_for("mount", "-c", file).settings
    assert (settings.container, settings.subdir, settings.mountpoint) == (CONTAINER, b"sub", home / "mnt")


def test_each_view_has_directories_of_its_own(plan_for):
    commands = [(CID,), (CID + ":/a",), (CID + ":/b",), (CID, "--at", "1h"), (CID, "--at", "1h")]
    views = [plan_for("-r", "a:1", *command, "/mnt").settings for command in commands]
    assert len({view.state_dir for view in views}) == len({view.cache_dir for view in views}) == len(commands)
    assert plan_for("-r", "other:1", CID + ":a/", "/srv").settings.state_dir == views[1].state_dir
    assert views[3].read_only


def test_a_mount_may_not_hide_what_it_needs(plan_for, home):
    with pytest.raises(UserError, match=r"would hide .* --state-dir outside"):
        plan_for("-r", "a:1", CID, home)
    with pytest.raises(UserError, match="lies in the cache directory"):
        plan_for("-r", "a:1", "--cache-dir", home, CID, "/mnt")


@pytest.mark.parametrize(
    ("mode", "files", "refused"),
    [
        (0o755, ["notes.txt"], True),
        (0o1777, ["lock/file"], True),
        (0o700, ["uploads/photo.jpg"], True),
        (0o700, ["spool/1"], True),
        (0o700, ["notes.txt"], False),
        (0o755, ["lost+found/1", "sandbox/1", "names/1", "at-1/1", "cache/1", "my.log"], False),
        (0o755, ["state.db", "uploads/1", "notes.txt"], False),
    ],
)
def test_a_directory_with_other_uses_does_not_become_a_state_directory(plan_for, home, mode, files, refused):
    place = home / "place"
    for file in files:
        write(place / file, "precious")
    place.chmod(mode)
    options = "--state-dir", place, "--cache-dir", place / "cache", "--log-file", place / "my.log"
    with pytest.raises(UserError, match="holds other files") if refused else contextlib.nullcontext():
        plan_for("-r", "a:1", *options, CID, "/mnt")


def test_files_that_the_mount_reopens_cannot_be_the_callers_descriptors(plan_for, home):
    (home / "log").symlink_to("/dev/stderr")
    os.mkfifo(home / "fifo")
    for option, path in [("--bearer", "/dev/fd/63"), ("--session", "/dev/stdin"), ("--ca-file", home / "fifo")]:
        with pytest.raises(UserError, match="not a pipe"):
            plan_for("-r", "a:1", option, path, CID, "/mnt")
    with pytest.raises(UserError, match="or --foreground"):  # it would log its own log, until it hangs
        plan_for("-r", "a:1", "--log-file", home / "log", CID, "/mnt")
    assert plan_for("-r", "a:1", "--log-file", home / "log", "--foreground", CID, "/mnt").log_file == home / "log"


PLAIN = "rpc-endpoint: a:1\npassword: 0123\numask: 027\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", " \r\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace(": ", ":\t").replace("\n", "\t\n\t\n"),
        PLAIN.replace(": ", ":\N{NO-BREAK SPACE}"),
        '{\n\t"rpc-endpoint": "a:1",\n\t"password": "0123",\n\t"umask": "027"\n}',
        "---\n# note\nRPC_Endpoint:\n  - a:1\nPassword: '0123'\numask: 027  # group\nwallet:\naddress: ''\n",
    ],
)
def test_files_as_people_save_them(read, content):
    config = read(content)
    found = [config[name] for name in ("rpc-endpoint", "password", "umask", "wallet", "address")]
    assert found == [("a:1",), "0123", 0o027, None, None]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("uid: 1\ncache-szie: 1G\n", "line 2: unknown key 'cache-szie'; did you mean cache-size"),
        ("cache-size: big\n", "line 1, cache-size: cannot use 'big': expected a size"),
        ("uid: 1\nUID: 2\n", "line 2: uid is set twice"),
        ("uid: 1\npassword: @hunter2\n", "line 2: not valid YAML"),
        ("uid: 1\npassword: [hunter2]\n", "password takes a plain value"),
        ("password: !hunter2\n", "put quotes"),
        ("password:hunter2\n", "space after the colon"),
        ("{password:hunter2}\n", "unknown key 'password'"),
        ("[" * 30_000, "the limit is 64 levels"),
        ("#" * 100_000, "larger than"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_explained_without_the_password(read, content, message):
    with pytest.raises(UserError, match=message) as caught:
        read(content)
    assert "hunter2" not in str(caught.value).partition("my.yaml")[2]


def test_relative_paths_start_at_the_file_or_as_in_neofs_cli(read, home, monkeypatch):
    monkeypatch.chdir(write(home / "cwd/token", "").parent)
    config = read("wallet: w.json\nbearer: token\nstate-dir: ~/state\n")
    found = [config[name] for name in ("wallet", "bearer", "state-dir")]
    assert found == [home / "conf/w.json", home / "cwd/token", home / "state"]


def test_a_misspelt_variable_is_named(home, monkeypatch, capsys):
    monkeypatch.setenv("NEOFS_MOUNT_WALET", "x")
    assert load_config(Layer())["wallet"] is None
    assert "NEOFS_MOUNT_WALET; did you mean WALLET?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("password", "content"),
    [
        ("pa ss", b"pa ss"),
        ("pa ss", b"\xef\xbb\xbfpa ss\r\n"),
        ("pa ss", "pa ss\r\n".encode("utf-16")),
        ("pa ss", b" \n pa ss \t\n\n"),
        (" padded ", b" padded \n"),
        ("", b"\n"),
    ],
)
def test_password_files_as_people_save_them(read, home, monkeypatch, password, content):
    def load_key(_path, _address, ask):
        if ask() != password:
            raise UserError("wrong password")
        return Key(SECRET)

    monkeypatch.setattr(wallet, "load_key", load_key)
    write(home / "conf/pw", content)
    assert identity.unlock_key(read("wallet: w\npassword-file: pw\n")) == SECRET


def test_fstab_options_pass_and_suid_stays_inert(plan_for):
    options = "rw,defaults,_netdev,nofail,x-systemd.idle-timeout=5,user=me,noexec,relatime,suid,dev,allow_other"
    settings = plan_for("mount-helper", CID, "/mnt", "-n", "-o", options + ",rpc_endpoint=a:1", "-t", "neofs").settings
    assert (settings.kernel_options, settings.allow_suid, settings.allow_other) == ({"noexec"}, False, True)


def test_later_generic_options_take_earlier_ones_back():
    layer, kernel = parse_mount_options(["ro,noexec,nosuid", 'rw,exec,context="a:b:s0:c1,c2"'])
    assert (layer, kernel) == ({}, {"nosuid", 'context="a:b:s0:c1,c2"'})
    assert parse_mount_options(["rw,ro"])[0]["read-only"].value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alow_other", "did you mean allow-other"),
        ("cache-size", "needs a value"),
        ("password=hunter2", "not allowed on a command line"),
        ("remount,ro", "unmount it and mount it again"),
    ],
)
def test_bad_mount_options(text, message):
    with pytest.raises(UserError, match=message) as caught:
        parse_mount_options([text])
    assert "hunter2" not in str(caught.value)


def test_sloppy_skips_unknown_options():
    assert parse_mount_options(["unheard-of,noexec"], sloppy=True) == ({}, {"noexec"})


def test_a_network_and_endpoints_replace_each_other(read):
    """It only reads settings. No test may reach the public networks."""
    config = read("network: MainNet")
    assert config["rpc-endpoint"] == tuple(f"grpcs://st{n}.storage.fs.neo.org:8082" for n in (1, 2, 3, 4))
    config = config.updated(parse_mount_options(["rpc-endpoint=node:1"])[0])
    assert (config["network"], config["rpc-endpoint"]) == (None, ("node:1",))
    config = config.updated(parse_mount_options(["network=testnet"])[0])
    assert config["rpc-endpoint"] == tuple(f"grpcs://st{n}.t5.fs.neo.org:8082" for n in (1, 2, 3, 4))
    with pytest.raises(UserError, match="both choose the nodes"):
        read("network: mainnet\nrpc-endpoint: node:1")


def test_a_name_near_a_command_is_queried_first_and_still_mounts(cli, monkeypatch):
    monkeypatch.setattr(mount, "_mount", lambda _, target, __: print("mounting", target.container, file=sys.stderr))
    status, _, errors = cli("stats", "/mnt")
    assert status == 0
    assert errors.splitlines()[::2] == ["neofs-mount: 'stats' is not a command; did you mean status?", "mounting stats"]
    assert cli("mount", "stauts", "/mnt") == (0, "", "mounting stauts\n")
    assert cli("shear", "/mnt")[0] == 0


def test_a_mountpoint_that_is_not_empty_gets_a_warning(cli, home, monkeypatch):
    monkeypatch.setattr(mount.checks, "check_fuse", lambda: None)
    monkeypatch.setattr(mount, "start_in_background", lambda *_: None)
    assert cli("--sandbox", home) == (0, "", "")
    (home / ".hidden").touch()
    status, _, errors = cli("--sandbox", home)
    assert (status, f"{home} is not empty" in errors) == (0, True)
