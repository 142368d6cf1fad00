"""`init`, from an empty home directory and from wherever an earlier run stopped."""

import json
import stat

import pytest
import yaml

from neofsfs.cli import unlocking
from neofsfs.cli.commands import container, init
from neofsfs.cli.commands.dialogue import parse_network
from neofsfs.cli.config import identity, sources
from neofsfs.cli.config.saving import ConfigFile
from neofsfs.client.client import Client
from neofsfs.client.errors import BadRequest
from neofsfs.client.ids import decode_id, encode_id
from tests.support.mounts import require_fuse, run_command


@pytest.fixture
def mounts(monkeypatch):
    """The configurations that would have been mounted."""
    found = []
    monkeypatch.setattr(init, "mount_configured", found.append)
    monkeypatch.setattr(init.checks, "check_fuse", lambda: None)
    return found


@pytest.fixture
def run_init(cli, sandbox, mounts):
    """Runs it with the sandbox's key, which takes no time to unlock."""
    return lambda *flags: cli("init", "-r", sandbox.endpoints[0], "-w", sandbox.key_file, *flags)


def saved():
    return yaml.safe_load(sources.user_file().read_text())


def containers(sandbox):
    with Client(sandbox.settings()) as client:
        return [client.container_info(id) for id in client.list_containers()]


def test_an_empty_home_reaches_a_mount(network, tmp_path):
    require_fuse()
    home, content = tmp_path / "home", b"kept\0"
    (tmp_path / "password").write_text("secret\n")
    flags = "-r", network.endpoints[0], "--password-file", tmp_path / "password", "--name", "diary", "--encrypt"
    try:
        run_command("init", *flags, home=home)
        (home / "diary/f").write_bytes(content)
        assert "Saved" not in run_command("init", *flags, home=home).stdout
        run_command("unmount", home / "diary", home=home)
        run_command("mount", "--state-dir", tmp_path / "fresh", home=home)
        assert (home / "diary/f").read_bytes() == content
    finally:
        run_command("unmount", home / "diary", home=home, check=False)


def test_the_dialogue_asks_again_after_a_bad_answer(cli, sandbox, home, mounts, monkeypatch, type_in):
    monkeypatch.setattr(identity, "ask_terminal", lambda *_: "secret")
    answers = "nonsense", sandbox.endpoints[0], "", "y", "a/b", "photos", "~", "", "REP", "REP 3", "n", "x", "layered"
    terminal = type_in(*answers, "y")
    status, output, errors = cli("init")
    assert (status, terminal.read()) == (0, ""), errors
    folder = sources.user_file().parent
    settings = saved()
    facts = json.loads(cli("container", "info", settings.pop("container"), "--json")[1])
    assert (facts["name"], facts["policy"], facts["basic_acl"]) == ("photos", "REP 3", "private")
    assert (facts["encrypted"], facts["attributes"]["Posix-Layout"]) == (False, "layered")
    assert facts["attributes"]["Posix-Versions"] == "keep"
    assert settings == {
        "rpc-endpoint": [sandbox.endpoints[0]],
        "wallet": str(folder / "wallet.json"),
        "password-file": str(folder / "wallet.password"),
        "mountpoint": str(home / "photos"),
    }
    assert {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()} == {0o600}
    assert "secret" not in output + errors
    assert cli("init")[0] == 0  # and asks nothing
    assert [config["container"][0] for config in mounts] == [facts["id"]] * 2


@pytest.mark.parametrize("flags", [[], ["--no-keep-versions"], ["--keep-versions"], ["--keep-versions", "--encrypt"]])
def test_only_a_new_container_gets_to_keep_versions(run_init, sandbox, flags):
    keeps = "--keep-versions" in flags
    assert run_init(*flags)[0] == 0
    status, _, errors = run_init("--keep-versions")
    assert (status, "keep-versions: true" in errors) == (0, not keeps)
    assert [info.attributes.get("Posix-Versions") for info in containers(sandbox)] == ["keep" if keeps else None]


def test_a_public_network_is_an_answer():
    assert parse_network("TestNet") == ("network", "testnet")


def test_with_no_balance_it_explains_depositing_and_goes_on_later(run_init, cli, sandbox, mounts, monkeypatch):
    sandbox.set_unpaid(sandbox.create_container(), False)  # which makes it a network that charges
    status, _, errors = run_init()
    assert (status, mounts, len(containers(sandbox))) == (1, [], 1)
    assert "To deposit" in errors
    with monkeypatch.context() as patch:
        patch.setattr(Client, "balance", lambda *_: 1)
        assert cli("init")[::2] == (0, "")
    status, _, errors = cli("init")
    assert (status, "To deposit" in errors, len(mounts), len(containers(sandbox))) == (0, True, 2, 2)


def test_a_fee_that_the_balance_does_not_cover_is_explained(run_init, monkeypatch):
    def refuse(*_, **__):
        raise BadRequest("insufficient balance to create container")

    monkeypatch.setattr(Client, "create_container", refuse)
    status, _, errors = run_init()
    assert (status, "To deposit" in errors) == (1, True)


def test_a_run_that_stopped_before_the_key_slot_is_completed(run_init, sandbox, mounts, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(container, "add_creators_slot", interrupt)
        assert run_init("--encrypt")[0] == 130
    assert run_init("--encrypt")[0] == 0
    (only,) = containers(sandbox)
    lock = unlocking.examine(mounts[0], sandbox.settings(), only.id, None)
    assert unlocking.unlock(mounts[0], sandbox.key, lock).fingerprint == lock.fingerprint


def test_a_second_container_leaves_the_first_configured(run_init, sandbox, home, mounts):
    first = encode_id(sandbox.create_container(attributes={"Name": "old"}))
    assert run_init("--name", "old")[0] == 0
    assert f"neofs-mount mount new {home}/new\n" in run_init("--name", "new")[1]
    assert (saved()["container"], saved()["mountpoint"]) == (first, str(home / "old"))
    names = {info.id: info.name for info in containers(sandbox)}
    mounted = [(names[decode_id(config["container"][0])], config["mountpoint"]) for config in mounts]
    assert mounted == [("old", home / "old"), ("new", home / "new")]
    assert "is not encrypted" in run_init("--name", "old", "--encrypt")[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--name", "a:b"], "no ':' or '/'"),
        (["--name", ""], "expected a name"),
        (["--policy", "TWO COPIES"], "policy"),
        (["--layout", "flat"], "plain or layered"),
        (["--recovery-key", "k"], "only --encrypt"),
        (["--mountpoint", "/etc/passwd/x"], "Not a directory"),
        (["--mountpoint", "~"], "hide the mount's own state"),
        (["-r", "nonsense"], "no port"),
        (["--password-file", "/no/such/file"], "does not exist"),
        (["--password-file", "/dev/null"], "not empty"),
    ],
)
def test_bad_input_changes_nothing(cli, sandbox, home, mounts, flags, cause):
    status, _, errors = cli("init", "-r", sandbox.endpoints[0], *flags)
    assert (bool(status), list(home.iterdir()), mounts) == (True, [], [])
    assert cause in errors


def test_no_network_is_the_default(cli, home, mounts):
    status, _, errors = cli("init", "--yes")
    assert (status, "give --network or -r" in errors, list(home.iterdir())) == (2, True, [])


def test_a_saved_wallet_is_neither_replaced_nor_made_anew(run_init, cli, sandbox, home, monkeypatch):
    monkeypatch.setenv("NEOFS_MOUNT_PASSWORD", "secret")
    assert run_init()[0] == 0
    before = sources.user_file().read_bytes()
    assert "wallet is already set" in cli("init", "-w", home / "other.json")[2]
    sandbox.key_file.unlink()
    assert "does not exist" in cli("init")[2]
    assert sources.user_file().read_bytes() == before
    assert not sandbox.key_file.exists() and not (home / "other.json").exists()


@pytest.mark.parametrize("old", ["# mine\ncache-size: 1G", "\ufeff# mine\r\ncache-size: 1G\r\nmountpoint:\r\n"])
def test_saving_keeps_what_the_file_says(home, old):
    (home / "real.yaml").write_text(old)
    (home / "link.yaml").symlink_to("real.yaml")
    odd = home / "a: #b\n'é"
    assert ConfigFile(home / "link.yaml").add({"mountpoint": odd, "cache-size": "2G"}) == ["mountpoint"]
    config = sources.read_files(home / "real.yaml")
    assert (config["mountpoint"], config["cache-size"]) == (odd, 1 << 30)
    assert (home / "real.yaml").read_text().startswith("# mine\n")


def test_a_file_that_takes_no_more_lines_is_left_alone(home, capsys):
    (home / "c.yaml").write_text('{"uid": 1}')
    assert ConfigFile(home / "c.yaml").add({"container": "photos"}) == []
    assert "container: photos" in capsys.readouterr().err
    assert [file.read_text() for file in home.iterdir()] == ['{"uid": 1}']
