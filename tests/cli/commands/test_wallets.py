"""`wallet create` and `wallet show`."""

import json
import stat

import pytest

from neofsfs.cli.config import identity
from neofsfs.client.auth.keys import Key
from neofsfs.client.auth.wallet import load_key, new_wallet
from tests.support.networks import write_wallet


@pytest.fixture
def password_file(home):
    (home / "password").write_text("sésame\n")
    return home / "password"


def test_a_new_wallet_is_private_and_never_overwritten(cli, home, password_file):
    path = home / "new/wallet.json"
    status, address, errors = cli("wallet", "create", path, "--password-file", password_file)
    assert (status, stat.S_IMODE(path.stat().st_mode)) == (0, 0o600)
    assert address == load_key(path, None, lambda: "sésame").address + "\n"
    assert "sésame" not in errors
    before = path.read_bytes()
    (home / "dangling").symlink_to("nowhere")
    for taken in (path, home / "dangling"):
        status, _, errors = cli("wallet", "create", taken, "--password-file", password_file)
        assert (status, "already exists" in errors) == (1, True)
    assert path.read_bytes() == before
    assert not (home / "nowhere").exists()


def test_a_password_file_may_be_untidy(cli, home, password_file):
    password_file.write_bytes("\ufeff\r\n two words \r\n".encode())
    address = cli("wallet", "create", home / "w.json", "--password-file", password_file)[1].strip()
    assert load_key(home / "w.json", None, lambda: "two words").address == address


@pytest.mark.parametrize(("typed", "cause"), [([None], "no terminal"), ([" "], "not empty"), (["a", "b"], "differ")])
def test_no_wallet_is_made_without_a_sound_password(cli, home, monkeypatch, typed, cause):
    answers = iter(typed)
    monkeypatch.setattr(identity, "ask_terminal", lambda *_: next(answers))
    status, _, errors = cli("wallet", "create", home / "w.json")
    assert (status, cause in errors, list(home.iterdir())) == (1, True, [])


def test_neofs_cli_opens_a_new_wallet(real_network, tmp_path):
    key = Key.generate()
    (tmp_path / "w.json").write_text(new_wallet(key, "test"))
    created = real_network.cli("container", "create", "-w", tmp_path / "w.json", "--policy", "REP 1", "--await")
    (listed,) = real_network.cli("container", "list", "--owner", key.address).split()
    assert listed in created


def test_show_needs_no_password(cli, sandbox, home):
    wallet, address = write_wallet(home / "w.json", Key(sandbox.key)), Key(sandbox.key).address
    assert cli("wallet", "show", wallet, "-r", sandbox.endpoints[0])[1] == f"Address  {address}\nBalance  0 GAS\n"
    assert json.loads(cli("-c", sandbox.cli_config, "wallet", "show", "--json")[1])["balance"] == "0"
    for file in (wallet, sandbox.key_file):
        assert json.loads(cli("wallet", "show", "-w", file, "--json")[1]) == {"address": address, "balance": None}


def test_show_prints_no_damaged_address(cli, home):
    key = Key.generate()
    wallet = write_wallet(home / "w.json", key)
    wallet.write_text(wallet.read_text().replace(key.address, key.address[:-1] + "12"[key.address[-1] == "1"]))
    status, output, errors = cli("wallet", "show", wallet)
    assert (status, output, "wrong checksum" in errors) == (1, "", True)
