"""Creating and unlocking encrypted containers, and the `key` commands."""

import json
import os
import pty
import select
import shutil
import stat
import subprocess
from pathlib import Path

import pytest

from neofsfs.cli.commands import mount
from neofsfs.cli.config import key_files
from neofsfs.cli.daemon.plan import make_plan, with_container_key
from neofsfs.cli.host import container_names, directories
from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.encryption import age, slots
from neofsfs.encryption.keys import ContainerKey, wallet_identity
from tests.support.mounts import COMMAND, TIME_LIMIT, Mount, isolated_environment, process_tree
from tests.support.networks import require_programs

PHRASE = "correct hörse"
CHEAP = age.Passphrase(PHRASE, work_factor=4)


class Vault:
    """An encrypted container named "vault" that anyone may list, made by the command."""

    def __init__(self, cli, network, home, monkeypatch):
        self.network, self.home, self._cli, self._plans = network, home, cli, []
        self.name = f"vault{os.urandom(4).hex()}"
        self.owner = "-w", network.key_file
        self.recovery = home / "recovery.key"
        options = "--name", self.name, "--basic-acl", "public-read-write", "--recovery-key", self.recovery
        self.cid = self.run("container", "create", "--encrypt", *self.owner, *options).removesuffix("\n")
        self.id = decode_id(self.cid)
        self.key = ContainerKey(key_files.read_identities(self.recovery)[0].secret)

        def plan(config, *arguments):
            self._plans.append(with_container_key(config, make_plan(config, *arguments)))

        monkeypatch.setattr(mount, "_mount", plan)
        monkeypatch.setattr(key_files, "ask_terminal", lambda *_: None)
        # Or the remembered slots would stand in for the present ones whenever the nodes are slow.
        monkeypatch.setattr(container_names, "PATIENCE_WHEN_REMEMBERED", TIME_LIMIT)

    def run(self, *arguments, status=0):
        result = self._cli(*arguments, "-r", ",".join(self.network.endpoints))
        assert result[0] == status, result
        self.errors = result[2]
        return result[2 if status else 1]

    def unlocks(self, *options, source=None):
        """Tells whether a mount with these options would get the container's key."""
        self.run("mount", *options, source or self.cid, "/mnt")
        return self._plans.pop().settings.client.container_key == self.key.secret

    def refusal(self, *options, source=None):
        return self.run("mount", *options, source or self.cid, "/mnt", status=1)

    def file(self, content):
        path = self.home / os.urandom(4).hex()
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def slots(self):
        return json.loads(self.run("key", "list", self.cid, "--json"))

    def add_slot(self, recipient, key=None, writer=None):
        with Client(self.network.settings(key=writer or self.network.key)) as client:
            return slots.add(client.container(self.id), key or self.key, recipient, "x", client.network_info().epoch)

    def plant(self, payloads, timestamp=1):
        attributes = {slots.SLOT: "1", slots.HOLDER: "\x1b[2J", "Timestamp": str(timestamp)}
        return self.network.seed(self.id, [(attributes, payload) for payload in payloads])

    def forget(self):
        shutil.rmtree(self.home / ".local/state")

    def described(self):
        """The container as the sandbox's nodes describe it, to be changed in place."""
        return self.network._cluster.container(self.id).description.container


@pytest.fixture
def vault(cli, sandbox, home, monkeypatch):
    return Vault(cli, sandbox, home, monkeypatch)


def test_every_way_in_from_creation_to_deletion(cli, network, home, monkeypatch):
    vault = Vault(cli, network, home, monkeypatch)
    assert str(vault.recovery) in vault.errors
    assert stat.S_IMODE(vault.recovery.stat().st_mode) == 0o600
    facts = json.loads(vault.run("container", "info", vault.cid, "--json"))
    assert (facts["encrypted"], facts["objects"], facts["attributes"]["Posix-Layout"]) == (True, 0, "layered")
    assert facts["attributes"]["Posix-Encryption"] == f"1;{vault.key.fingerprint}"
    assert vault.run("key", "export", *vault.owner, vault.name) == vault.key.identity.reveal() + "\n"

    guest, identity = ("-w", vault.file(Key.generate().secret.hex())), age.Identity.generate()
    ways = [guest, ("--key-file", vault.file(identity.reveal())), ("--passphrase-file", vault.file(PHRASE))]
    new = [
        ("--recipient", vault.run("key", "recipient", *guest)),
        ("--recipient", identity.recipient),
        ("--new-passphrase-file", ways[2][1]),
    ]
    vault.run("container", "set-attribute", *vault.owner, vault.cid, "S3_SETTINGS={}")
    for way, options in zip(ways, new, strict=True):
        assert "is encrypted" in vault.refusal(*way)
        slot = vault.run("key", "add", *vault.owner, vault.cid, *options).strip()
        assert vault.unlocks(*way)
        vault.run("key", "remove", *vault.owner, vault.cid, slot)
        assert "is encrypted" in vault.refusal(*way)
    vault.run("container", "remove-attribute", *vault.owner, vault.cid, "S3_SETTINGS")
    assert vault.unlocks(*vault.owner, source=vault.name)

    (last,) = vault.slots()
    assert last["for"] == f"wallet {Key(network.key).address}"
    assert "last key slot" in vault.run("key", "remove", *vault.owner, vault.cid, last["id"], status=1)
    vault.run("key", "remove", *vault.owner, vault.cid, last["id"], "--yes")
    assert "no key slot opens for this wallet" in vault.refusal(*vault.owner)
    vault.forget()
    assert vault.unlocks("--key-file", vault.recovery)
    vault.run("key", "add", *vault.owner, "--key-file", vault.recovery, vault.cid, *new[1])
    vault.run("container", "delete", *vault.owner, vault.cid)


def test_neofs_cli_and_age_open_a_slot(cli, real_network, home, monkeypatch):
    require_programs("age")
    vault, identity = Vault(cli, real_network, home, monkeypatch), age.Identity.generate()
    slot = vault.run("key", "add", *vault.owner, vault.cid, "--recipient", identity.recipient).strip()
    real_network.object_cli("get", vault.id, "--oid", slot, "--file", home / "slot")
    opened = subprocess.check_output(["age", "-d", "-i", vault.file(identity.reveal()), home / "slot"], text=True)
    assert opened == vault.key.identity.reveal() + "\n"
    assert subprocess.check_output(["age-keygen", "-y", vault.recovery], text=True).strip() == str(vault.key.recipient)


def test_derived_keys_never_change():
    key = ContainerKey(bytes(range(32)))
    assert key.fingerprint == "518dabcd1eb6de301b4dbbd548f34ae1"
    assert (
        str(wallet_identity(bytes(range(32))).recipient)
        == "age1guq7zuardevl4rqvrrvw77wxk2x6d6tl9nxu4sd4zs70nldhe4yste8vqa"
    )
    assert repr((key, key.identity, CHEAP)) == "(ContainerKey(), Identity(), Passphrase(work_factor=4))"


def test_nothing_is_created_without_a_recovery_key(vault):
    create, before = ("container", "create", "--encrypt", *vault.owner), vault.recovery.read_bytes()
    assert "File exists" in vault.run(*create, "--recovery-key", vault.recovery, status=1)
    assert "S3_TAGS" in vault.run(*create, "-a", "S3_TAGS={}", status=2)
    assert "--encrypt" in vault.run("container", "create", *vault.owner, "-a", "Posix-Encryption=1", status=2)
    assert vault.run("container", "list", "-q", *vault.owner).split() == [vault.cid]
    assert vault.recovery.read_bytes() == before
    cid = vault.run(*create).strip()
    saved = vault.home / f".local/share/neofs-mount/recovery/{cid}.key"
    assert vault.run("key", "export", *vault.owner, cid) in saved.read_text()


def test_a_slot_that_cannot_be_stored_leaves_a_way_in(vault):
    with vault.network.faults.refuse(2048, kind="put"):
        errors = vault.run("container", "create", "--encrypt", *vault.owner, status=1)
    (recovery,) = (vault.home / ".local/share/neofs-mount/recovery").iterdir()
    advice = errors.split("`")[-2].replace("RECOVERY_KEY", str(recovery)).split()
    vault.run(*advice[1:], *vault.owner)
    assert vault.run("key", "export", *vault.owner, recovery.stem) in recovery.read_text()


def test_wrong_keys_say_so_and_are_not_quoted(vault):
    vault.add_slot(CHEAP)
    secret = vault.key.identity.reveal()
    for option, content, message in [
        ("--key-file", age.Identity.generate().reveal(), "is the wrong one"),
        ("--key-file", f"# note\n{secret[:-1]}", "line 2: the key is mistyped"),
        ("--key-file", str(vault.key.recipient), "has no age identity"),
        ("--key-file", f"# {secret}", "has no age identity"),
        ("--key-file", f"{secret}\n" * 33, "more than 32 keys"),
        ("--key-file", secret.ljust(70_000), "larger than"),
        ("--passphrase-file", PHRASE + "r", "is wrong"),
        ("--passphrase-file", " \r\n", "is empty"),
    ]:
        errors = vault.refusal(*vault.owner, option, vault.file(content))
        assert message in errors
        assert secret[20:40] not in errors
        assert PHRASE not in errors
    assert "encrypted, and no key was given" in vault.refusal()
    assert secret[20:40].lower() not in vault.run("key", "add", vault.cid, "--recipient", secret, status=2).lower()
    assert "X25519" in vault.run("key", "add", vault.cid, "--recipient", age.Recipient(bytes(32)), status=2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", ["{}", "{}\r\n", "\n \t{}\u00a0 \n\n", "{}\r# a note\r"])
def test_files_as_people_save_them(tmp_path, encoding, form):
    identity, path = age.Identity(bytes(range(32))), tmp_path / "file"
    for text in identity.reveal(), identity.reveal().lower(), f'"{identity.reveal()}" # mine':
        path.write_bytes(form.format(text).encode(encoding))
        assert key_files.read_identities(path) == [identity]
    for text in PHRASE, PHRASE.replace("ö", "o\u0308"), PHRASE.replace(" ", "\u00a0"):
        path.write_bytes(form.format(text).encode(encoding))
        assert key_files.read_passphrase(path).text == PHRASE


def test_planted_and_damaged_slots_neither_block_nor_count(vault):
    mine, other = wallet_identity(vault.network.key).recipient, ContainerKey.generate()
    clamped = bytes([vault.key.secret[0] ^ 1]) + vault.key.secret[1:]  # the same to X25519, but not to HKDF
    false = [age.encrypt(age.Identity(secret).reveal().encode(), mine) for secret in (other.secret, clamped)]
    absurd = age.encrypt(b"", CHEAP).replace(b" 4\n", b" 60\n", 1)
    vault.plant([*false, absurd, false[0][:-1], age.encrypt(b"\xff", mine), b"", b"junk", bytes(2 << 20)])
    vault.network.faults.flip_byte(vault.add_slot(mine))
    vault.add_slot(CHEAP, key=other)
    assert "is wrong" in vault.refusal("--passphrase-file", vault.file(PHRASE))
    vault.add_slot(CHEAP)
    assert vault.unlocks("--passphrase-file", vault.file(PHRASE))
    assert vault.unlocks(*vault.owner)
    assert r"\x1b[2J" in vault.run("key", "list", vault.cid)


def test_a_strangers_slots_cannot_crowd_out_the_owners_passphrase(vault, monkeypatch):
    monkeypatch.setattr(age, "WORK_FACTOR", CHEAP.work_factor)
    stranger, tried, unwrap = Key.generate().secret, [], age.Passphrase.unwrap
    for _ in range(20):
        vault.add_slot(age.Passphrase("planted", CHEAP.work_factor), writer=stranger)
    (only,) = (slot for slot in vault.slots() if slot["for"] != "x")
    assert "last key slot" in vault.run("key", "remove", *vault.owner, vault.cid, only["id"], status=1)
    vault.add_slot(CHEAP)
    assert vault.unlocks("--passphrase-file", vault.file(PHRASE))
    monkeypatch.setattr(age.Passphrase, "unwrap", lambda *arguments: tried.append(1) or unwrap(*arguments))
    assert "13 passphrase slots went untried" in vault.refusal("--passphrase-file", vault.file("wrong"))
    assert len(tried) == slots.PASSPHRASES_MAX


def test_a_strangers_slots_do_not_keep_the_owner_from_adding_a_passphrase(vault, monkeypatch):
    monkeypatch.setattr(age, "WORK_FACTOR", CHEAP.work_factor)
    monkeypatch.setattr(key_files, "read_passphrase", lambda _: CHEAP)
    stranger, phrase = Key.generate().secret, vault.file(PHRASE)
    for _ in range(slots.PASSPHRASES_MAX):
        vault.add_slot(age.Passphrase("planted", CHEAP.work_factor), writer=stranger)
    assert vault.unlocks(*vault.owner)  # which remembers them
    add = "key", "add", vault.cid, "--key-file", vault.recovery, "--new-passphrase-file", phrase
    assert "takes 8 passphrases" in vault.run(*add, "-w", vault.file(stranger.hex()), status=1)
    vault.run(*add, *vault.owner)
    vault.network.faults.flip_byte(vault.add_slot(CHEAP, writer=stranger))  # so that the remembered ones count
    assert vault.unlocks("--passphrase-file", phrase)
    for _ in range(slots.PASSPHRASES_MAX - 1):
        vault.add_slot(CHEAP)
    assert "takes 8 passphrases" in vault.run(*add, *vault.owner, status=1)


def test_a_false_row_does_not_make_a_file_a_slot(vault):
    (file,) = vault.network.seed(vault.id, [({"FilePath": "f"}, b"precious")])
    vault.network.faults.add_row(file, {slots.SLOT: "1"})
    assert "is not a key slot" in vault.run("key", "remove", *vault.owner, vault.cid, encode_id(file), status=1)
    assert vault.network.payload(vault.id, file) == b"precious"


def test_a_node_cannot_pass_an_encrypted_container_off_as_plain(vault):
    attributes = vault.described().attributes
    assert attributes.pop().key == "Posix-Encryption"
    assert "knows the container as encrypted" in vault.refusal(*vault.owner)
    next(vault.home.rglob(f"encrypted/{vault.cid}")).write_text("damaged")
    assert "knows the container as encrypted" in vault.refusal(*vault.owner, "--state-dir", vault.home / "new")
    vault.forget()
    for demand in ["--encrypt"], ["--key-file", vault.recovery], ["--passphrase-file", vault.recovery]:
        assert f"not encrypted, and {demand[0]}" in vault.refusal(*vault.owner, *demand)
    assert not vault.unlocks(*vault.owner)
    assert "do not match its ID" in vault.errors


def test_a_plain_container_whose_attribute_has_changed_is_mounted(vault):
    cid = vault.run("container", "create", *vault.owner, "-a", 'S3_SETTINGS={"a":"1"}').strip()
    vault.run("container", "set-attribute", *vault.owner, cid, 'S3_SETTINGS={"a":"2"}')
    assert not vault.unlocks(*vault.owner, source=cid)
    assert "do not match its ID" in vault.errors


def test_a_node_cannot_put_its_own_key_in(vault):
    vault.forget()
    other = ContainerKey.generate()
    vault.add_slot(wallet_identity(vault.network.key).recipient, key=other)
    vault.described().attributes[-1].value = f"1;{other.fingerprint}"
    assert "does not match its ID" in vault.refusal(*vault.owner)


def test_a_name_does_not_move_from_an_encrypted_container_to_another(vault):
    vault.run("container", "delete", *vault.owner, vault.cid)
    plain = encode_id(vault.network.create_container(attributes={"Name": vault.name}))
    assert f"stood for the encrypted container {vault.cid}" in vault.refusal(*vault.owner, source=vault.name)
    assert not vault.unlocks(*vault.owner, source=plain)
    assert not vault.errors


def test_a_name_does_not_stay_with_the_plain_container_that_an_encrypted_one_is_to_replace(vault):
    settings, root = vault.network.settings(), directories.state_root()
    plain = vault.network.create_container(attributes={"Name": "photos"})
    container_names.remember(container_names.note_for("photos", settings, root), plain)
    assert not vault.unlocks(*vault.owner, source="photos")
    cid = vault.run("container", "create", "--encrypt", *vault.owner, "--name", "photos").strip()
    assert f"stood for the encrypted container {cid}" in vault.refusal(*vault.owner, source="photos")
    with Client(settings) as client:
        container_names.remember_mounted_by_id(client.container_info(plain), settings, root)
    assert not vault.unlocks(*vault.owner, source="photos")


def test_a_newer_scheme_is_refused(vault):
    newer = vault.network.create_container(attributes={"Posix-Encryption": "2;x"})
    assert "upgrade" in vault.refusal(*vault.owner, source=encode_id(newer))


def test_state_that_was_made_without_the_key_is_never_used_with_it(vault):
    (vault.home / "old").mkdir()
    (vault.home / "old/state.db").touch()
    assert "used without the key" in vault.refusal(*vault.owner, "--state-dir", vault.home / "old")
    vault.forget()
    old = Mount(vault.network.endpoints, vault.network.key_file, vault.id, vault.home / "m")
    shutil.copytree(vault.home / "old", old.state_dir, dirs_exist_ok=True)
    refused = old.run("mount", *old.arguments, check=False)
    assert (refused.returncode, "used without the key" in refused.stderr) == (1, True)


def test_it_unlocks_offline_from_notes_that_hold_no_secret(vault):
    vault.add_slot(CHEAP)
    assert vault.unlocks(*vault.owner)
    for node in range(len(vault.network.endpoints)):
        vault.network.stop_node(node)
    for way in vault.owner, ("--passphrase-file", vault.file(PHRASE)), ("--key-file", vault.recovery):
        assert vault.unlocks(*way, "--timeout", "0.2")
    assert "is encrypted" in vault.refusal("--timeout", "0.2")
    kept = b"".join(path.read_bytes() for path in (vault.home / ".local").rglob("*") if path.is_file())
    for secret in vault.key.secret, vault.key.identity.reveal().encode():
        assert secret not in kept
        assert secret.hex().encode() not in kept


def test_doctor_tries_the_key(vault, cli):
    doctor = "doctor", "-c", vault.network.cli_config, vault.cid
    output = cli(*doctor)[1]
    assert vault.key.fingerprint in output
    assert "nothing rules out writing" in output
    status, output, _ = cli(*doctor, "--key-file", vault.file(age.Identity.generate().reveal()))
    assert (status, "is the wrong one" in output) == (1, True)


def test_the_mount_helper_unlocks_and_the_key_stays_private(vault, tmp_path):
    vault.add_slot(CHEAP)
    with Mount(vault.network.endpoints, vault.network.key_file, vault.id, tmp_path / "m") as running:
        (running.path / "f").write_bytes(b"text")
        running.unmount()
        options = f"rpc-endpoint={vault.network.endpoints[0]},log-level=debug,state-dir={running.state_dir}"
        refused = running.run("mount-helper", vault.cid, running.path, "-o", options, check=False)
        assert (refused.returncode, "encrypted" in refused.stderr) == (1, True)
        running.run("mount-helper", vault.cid, running.path, "-o", f"{options},passphrase-file={vault.file(PHRASE)}")
        running.pid = running.status()["pid"]
        assert (running.path / "f").read_bytes() == b"text"
        files = [Path(f"/proc/{pid}/{name}") for pid in process_tree(running.pid) for name in ("cmdline", "environ")]
        visible = b"".join(file.read_bytes() for file in files) + running.log().encode()
    for secret in vault.key.secret.hex(), repr(vault.key.secret), vault.key.identity.reveal(), PHRASE:
        assert secret.encode() not in visible


def test_export_saves_unsent_files_without_key_or_network(vault, tmp_path):
    stored, rescued = os.urandom(600_000), tmp_path / "rescued"
    with Mount(vault.network.endpoints, vault.network.key_file, vault.id, tmp_path / "m") as running:
        (running.path / "large").write_bytes(stored)
        running.sync()
        vault.network.faults.refuse(2048, kind="put")
        (running.path / "folder").mkdir()
        (running.path / "folder/new").write_bytes(b"unsent")
        (running.path / "link").symlink_to("folder/new")
        with open(running.path / "large", "ab") as file:
            file.write(b"tail")
        running.unmount(wait=False)
        requests = vault.network.requests.total()
        done = running.run("export", "--state-dir", running.state_dir, rescued, check=False)
    assert vault.network.requests.total() == requests
    assert ((rescued / "folder/new").read_bytes(), os.readlink(rescued / "link")) == (b"unsent", "folder/new")
    assert (rescued / "large").read_bytes() == bytes(len(stored)) + b"tail"
    assert (done.returncode, "large: bytes 0-599999 were never fetched" in done.stderr) == (1, True)


def test_a_passphrase_is_asked_for_on_a_terminal(vault):
    def converse(arguments, *answers):
        screen, terminal = pty.openpty()
        command = ["setsid", "--ctty", "--wait", *COMMAND, "key", *arguments, "-r", vault.network.endpoints[0]]
        streams = {"stdin": terminal, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, env=isolated_environment(vault.home), text=True, **streams) as process:
            try:
                for answer in answers:
                    shown = b""
                    while not shown.endswith(b": "):
                        assert select.select([screen], [], [], TIME_LIMIT)[0]
                        shown += os.read(screen, 1000)
                    os.write(screen, answer.encode() + b"\n")
                return process.communicate(timeout=TIME_LIMIT)[0]
            finally:
                os.close(terminal)
                os.close(screen)

    add = "add", *vault.owner, vault.cid, "--new-passphrase"
    assert "differ" in converse(add, "one", "two")
    converse(add, "one", "one")
    vault.forget()  # the remembered slots lack the new one, and would stand in for slow nodes
    assert converse(["export", vault.cid], "one") == vault.key.identity.reveal() + "\n"


def test_the_sandbox_is_encrypted_only_from_the_start(tmp_path):
    with Mount(None, None, None, tmp_path, "--sandbox-nodes", "1") as plain:
        plain.unmount()
        refused = plain.run("mount", "--encrypt", *plain.arguments, check=False)
        assert (refused.returncode, "is not encrypted" in refused.stderr) == (1, True)
