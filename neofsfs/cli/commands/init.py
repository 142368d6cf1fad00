"""The `init` command: from nothing to a mount. Each step first looks for what an earlier run has left."""

import os
import shlex
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from neofsfs.cli import unlocking
from neofsfs.cli.commands.container import create_encrypted, read_policy
from neofsfs.cli.commands.dialogue import Dialogue, parse_mountpoint, parse_name, parse_network
from neofsfs.cli.commands.flags import TableCommand, layer_of, parsed_by
from neofsfs.cli.commands.key import add_creators_slot, recovery_key_path
from neofsfs.cli.commands.mount import mount_configured
from neofsfs.cli.commands.wallet import create_wallet
from neofsfs.cli.config import values
from neofsfs.cli.config.identity import anonymous_settings, client_settings, new_password, open_wallet, wallet_password
from neofsfs.cli.config.layer import Layer
from neofsfs.cli.config.options import CONNECTION, DIRECTORY, FILE, LAYOUT, Kind
from neofsfs.cli.config.saving import ConfigFile
from neofsfs.cli.config.sources import Config, read_environment
from neofsfs.cli.host import checks, directories, key_notes, mount_table
from neofsfs.cli.host.control import Channel
from neofsfs.cli.text import PROGRAM, printable, say, warn
from neofsfs.client.auth.acl import parse_basic_acl
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.errors import UserError
from neofsfs.format.attributes import KEEP, LAYOUT_ATTRIBUTE, VERSIONS_ATTRIBUTE

if TYPE_CHECKING:
    from neofsfs.client.client import Client

DEPOSITING = """\
To deposit, get GAS into this wallet's account on the Neo N3 blockchain, and send it from there to the network's
NeoFS contract. That takes a wallet program such as neo-go. NeoFS explains it at https://fs.neo.org/pricing/
Take the contract's address only from the network's operator: a transfer cannot be undone.
`neofs-mount wallet show` tells when the GAS has arrived."""
RUN_AGAIN = "Then run the same command again: it goes on from here."
SAVED_OPTIONS = [
    option.name for option in CONNECTION if option.name not in ("config", "password", "password-file", "timeout")
]


class Wishes(NamedTuple):
    """The flags that are not settings. None stands for one that was not given."""

    name: str | None
    policy: str | None
    layout: str | None
    keep_versions: bool | None
    encrypt: bool | None
    recovery_key: Path | None
    mountpoint: Path | None
    save_password: bool | None


@click.command(cls=TableCommand, table=CONNECTION)
@click.option("--name", **parsed_by(Kind("NAME", parse_name)), help="The container, by name or ID. Default: files.")
@click.option("-p", "--policy", metavar="POLICY", help="Placement policy, or a file with one. Default: REP 2.")
@click.option(
    "--layout", **parsed_by(LAYOUT), help="How large files are stored. Default: plain, or layered if encrypted."
)
@click.option("--keep-versions/--no-keep-versions", default=None, help="Keep replaced and deleted files. Default: no.")
@click.option("--encrypt/--no-encrypt", default=None, help="Hide contents, names and metadata. Default: no.")
@click.option("--recovery-key", **parsed_by(FILE), help="A new file for the recovery key of an encrypted container.")
@click.option(
    "--mountpoint", **parsed_by(DIRECTORY._replace(parse=parse_mountpoint)), help="Where to mount. Default: ~/NAME."
)
@click.option(
    "--save-password/--no-save-password", default=None, help="Keep the wallet's password in a file. Default: no."
)
@click.option("-y", "--yes", is_flag=True, help="Take the default for each answer that no flag gives.")
def init(yes: bool, **flags: Any) -> None:
    """Set up a wallet, a configuration file and a container, and mount it.

    It asks for what flags and the configuration leave open; with no terminal it takes the defaults. The network has
    none. A wallet or container that exists is used, and one that does not is created, so it can be run again at any
    point. It only adds to the configuration file, which --config may choose. It deposits no GAS, but the network may
    charge for the container.
    """
    from neofsfs.client.client import Client

    wishes = Wishes(**{name: flags.pop(name) for name in Wishes._fields})
    if wishes.policy is not None:
        wishes = wishes._replace(policy=read_policy(wishes.policy))
    if wishes.recovery_key and not wishes.encrypt:
        raise click.UsageError("only --encrypt makes a recovery key")
    checks.check_fuse()
    setup = Setup(layer_of(flags), wishes, Dialogue(take_defaults=yes))
    setup.choose_network()
    key = setup.open_wallet()
    with Client(client_settings(setup.config, key)) as client:
        name = setup.open_container(client)
    setup.mount(name)


class Setup:
    """The steps, which fill in `config` until a mount can start from it."""

    def __init__(self, command_line: Layer, wishes: Wishes, dialogue: Dialogue) -> None:
        environment = read_environment()
        self._wishes, self._dialogue = wishes, dialogue
        self._file = ConfigFile(Config([environment, command_line])["config"])
        self.config = self._file.saved.updated(environment).updated(command_line)
        self._file.check_agrees(self.config)
        self._set("sandbox", False)
        self._set("foreground", False)
        if wishes.encrypt is not None:
            self._set("encrypt", wishes.encrypt)

    def _set(self, name: str, value: object) -> None:
        self.config = self.config.with_value(name, value)

    def _save(self, settings: dict[str, object]) -> None:
        if names := self._file.add(settings):
            _report("Saved", f"{', '.join(names)} in {self._file.path}")

    def choose_network(self) -> None:
        """Ends with nodes that answer, so that a mistyped address is never saved."""
        from neofsfs.client.client import Client

        if not self.config["rpc-endpoint"]:
            question = "Network (mainnet, testnet, or a node's HOST:PORT)"
            self._set(*self._dialogue.ask(question, "--network or -r HOST:PORT", parse_network))
        _report("Network", self.config["network"] or ", ".join(self.config["rpc-endpoint"]))
        with Client(anonymous_settings(self.config)) as client:
            client.network_info()

    def open_wallet(self) -> bytes:
        """Returns the key, and saves what it takes to reach the network as its owner."""
        from neofsfs.client.auth.keys import Key

        if not self.config["wallet"]:
            default = str(self._file.path.with_name("wallet.json"))
            self._set("wallet", self._dialogue.ask("Wallet file, old or new", "-w FILE", values.path, default))
        path, password_file = self.config["wallet"], self.config["password-file"]
        # A wallet that a file names was there once. A new one in its place would own none of its containers.
        is_saved = path == self._file.saved["wallet"]
        if not (is_saved or self.config["address"] or os.path.lexists(path)):
            self._set("password", new_password(self.config))
            create_wallet(path, self.config["password"])
        key, password = open_wallet(self.config)
        assert key
        _report("Wallet", f"{Key(key).address} in {path}")
        settings = {name: self.config[name] for name in SAVED_OPTIONS}
        if self.config["network"]:
            del settings["rpc-endpoint"]
        if password is not None:
            self._set("password", password)  # for the mount: a pipe gives it only once
            if password_file and _lasts(password_file):
                settings["password-file"] = password_file
            elif self._dialogue.confirm(
                "Keep the password in a file, so that mounts do not ask for it?",
                bool(self._wishes.save_password) if is_saved else self._wishes.save_password,
            ):
                settings["password-file"] = _keep_password(self._file.path.with_name(f"{path.stem}.password"), password)
        self._save(settings)
        return key

    def open_container(self, client: "Client") -> str:
        """Finds or creates the container, chooses its mountpoint and returns its name. Only the first one is saved."""
        first, subdir = self.config["container"] or (None, b"")
        name = self._wishes.name or first or self._dialogue.ask("Container, old or new", "--name", parse_name, "files")
        id = client.resolve_container(name) if _is_id(name) or client.containers_named(name) else None
        is_first = first in (None, name) or (id is not None and first == encode_id(id))
        _check_funds(client, id)
        if id:
            self._check_existing(client, id)
            _report("Container", encode_id(id))
        mountpoint = self._wishes.mountpoint or (is_first and self.config["mountpoint"])
        mountpoint = mountpoint or self._dialogue.ask("Mountpoint", "--mountpoint", parse_mountpoint, f"~/{name}")
        if _container_at(mountpoint) not in (None, id):
            raise UserError(f"another container is mounted at {printable(mountpoint)}; choose another --mountpoint")
        id = id or self._create(client, name)
        if is_first:
            self._save({"container": encode_id(id), "mountpoint": mountpoint})
        self._set("container", (encode_id(id), subdir if is_first else b""))
        self._set("mountpoint", mountpoint)
        return name

    def _create(self, client: "Client", name: str) -> bytes:
        wishes, ask = self._wishes, self._dialogue.ask
        policy = wishes.policy or ask("Placement policy (REP 2 keeps two copies)", "--policy", read_policy, "REP 2")
        encrypt = self._dialogue.confirm(
            "Encrypt it? That cannot be done later.", self.config["encrypt"] or wishes.encrypt
        )
        question = "Layout (plain: any NeoFS client reads the files; layered: a change sends only what changed)"
        layout = wishes.layout or str(ask(question, "--layout", LAYOUT.parse, "layered" if encrypt else "plain"))
        keeps = self._dialogue.confirm(
            "Keep replaced and deleted files, for `restore`? They take space until you `prune` them.",
            (self.config["keep-versions"] or None) if wishes.keep_versions is None else wishes.keep_versions,
        )
        acl, attributes = parse_basic_acl("private"), {"Name": name, LAYOUT_ATTRIBUTE: layout}
        if keeps:
            attributes[VERSIONS_ATTRIBUTE] = KEEP

        def announce(id: bytes) -> None:
            traits = f"{' '.join(policy.split())}, {layout}{', encrypted' * encrypt}{', keeps versions' * keeps}"
            _report("Container", f"{encode_id(id)} (new: {traits})")

        try:
            if encrypt:
                return create_encrypted(client, policy, acl, attributes, wishes.recovery_key, announce)
            announce(id := client.create_container(policy, basic_acl=acl, attributes=attributes))
        except NeoFSError as error:
            if "insufficient balance" not in str(error):  # nodes do not tell the whole fee beforehand
                raise
            funds = f"{client.address} has {client.balance().normalize():f} GAS in NeoFS"
            raise UserError(f"{funds}, less than the fee for a container.\n{DEPOSITING}\n{RUN_AGAIN}") from None
        return id

    def _check_existing(self, client: "Client", id: bytes) -> None:
        """Refuses a plain container if --encrypt was given, and stores the key slot that a stopped run did not."""
        wishes, config = self._wishes, self.config
        lock = unlocking.examine(config, client.settings, id, key_notes.recall(id, unlocking.homes(config)))
        if wishes.policy or wishes.layout or (lock and wishes.encrypt is False):
            warn("the container exists, and keeps the policy, layout and encryption that it has")
        keeps = client.container_info(id).attributes.get(VERSIONS_ATTRIBUTE) == KEEP
        if wishes.keep_versions not in (None, config["keep-versions"] if config.has("keep-versions") else keeps):
            line = f"keep-versions: {str(wishes.keep_versions).lower()}"
            warn(f"the container exists, so its default stays; put `{line}` in {printable(self._file.path)}")
        recovery_key = recovery_key_path(wishes.recovery_key, id)
        # If it has been mounted, its slots were removed on purpose.
        is_unused = not os.path.exists(config["state-dir"] or directories.default_state_dir(encode_id(id), b""))
        if lock and not (lock.slots or lock.gap) and is_unused and recovery_key.is_file():
            add_creators_slot(client, id, unlocking.unlock(config.with_value("key-file", recovery_key), None, lock))

    def mount(self, name: str) -> None:
        mountpoint = self.config["mountpoint"]
        if not _container_at(mountpoint):
            with suppress(FileExistsError):  # a dead mount is no directory to mkdir
                mountpoint.mkdir(parents=True)
            mount_configured(self.config)
        _report("Mounted", str(mountpoint))
        chosen = ["--config", str(self.config["config"])] if self.config["config"] else []
        saved = ConfigFile(self.config["config"]).saved
        is_saved = all(saved[key] == self.config[key] for key in ("container", "mountpoint"))
        again = shlex.join([PROGRAM, "mount", *chosen, *([] if is_saved else [name, str(mountpoint)])])
        say("")
        say(f"To finish the uploads and unmount:  {shlex.join([PROGRAM, 'unmount', str(mountpoint)])}")
        say(f"To mount it again:                  {again}")


def _report(label: str, text: str) -> None:
    print(f"{label:<10} {printable(text)}", flush=True)


def _is_id(name: str) -> bool:
    try:
        return bool(decode_id(name))
    except ValueError:
        return False


def _lasts(file: Path) -> bool:
    """Tells whether a later command could read the file too, as it could not a pipe or /dev/stdin."""
    return file.is_file() and file.parts[1] not in ("dev", "proc")


def _keep_password(path: Path, password: str) -> Path:
    if not os.path.lexists(path):
        key_notes.create_private(path, password + "\n")
    elif wallet_password(Config([]).with_value("password-file", path)) != password:
        raise UserError(f"{printable(path)} holds another password; move it away, or give --no-save-password")
    return path


def _check_funds(client: "Client", container: bytes | None) -> None:
    """With no balance where storage costs, refuses to make a container, and warns of one that exists."""
    owner = client.container_info(container).owner if container else client.address
    if client.network_info().charges and not client.balance(owner):
        message = f"{owner} has no GAS in NeoFS, and this network erases what is not paid for.\n{DEPOSITING}"
        if not container:
            raise UserError(f"{message}\n{RUN_AGAIN}")
        warn(message)


def _container_at(mountpoint: Path) -> bytes | None:
    path = Path(os.path.realpath(mountpoint))
    if not mount_table.is_ours(path) or mount_table.is_dead(path):
        return None
    return decode_id(Channel.of(path).request("status")["container"])
