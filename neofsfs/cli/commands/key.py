"""The `key` commands, for encrypted containers."""

import functools
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neofsfs.cli import unlocking
from neofsfs.cli.commands.flags import TableCommand, json_flag, layer_of
from neofsfs.cli.config.identity import unlock_key, unlocked_settings
from neofsfs.cli.config.options import CONNECTION, UNLOCKING
from neofsfs.cli.config.sources import Config, load_config
from neofsfs.cli.host import key_notes
from neofsfs.cli.text import PROGRAM, can_ask, print_json, print_table, printable, warn
from neofsfs.client.errors import ContainerNotFound, NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings

if TYPE_CHECKING:
    from neofsfs.client.client import Client
    from neofsfs.encryption import age
    from neofsfs.encryption.keys import ContainerKey
    from neofsfs.encryption.slots import Slot

RECOVERY_KEY = """\
# The recovery key of the encrypted NeoFS container {id}. Keep it secret.
# Mount with it:      neofs-mount --key-file THIS_FILE {id} DIR
# Decrypt an object:  age -d -i THIS_FILE OBJECT_FILE
{secret}
"""
container_argument = click.argument("name", metavar="CONTAINER")


@click.group()
def key() -> None:
    """Export an encrypted container's key, and manage who can unlock it."""


_subcommand = functools.partial(key.command, cls=TableCommand, table=CONNECTION)


def recovery_key_path(chosen: Path | None, id: bytes) -> Path:
    from platformdirs import user_data_path

    return (chosen or user_data_path(PROGRAM) / "recovery" / f"{encode_id(id)}.key").absolute()


def save_recovery_key(container_key: "ContainerKey", chosen: Path | None, id: bytes) -> None:
    path = recovery_key_path(chosen, id)
    try:
        key_notes.create_private(path, RECOVERY_KEY.format(id=encode_id(id), secret=container_key.identity.reveal()))
    except OSError as error:
        raise UserError(
            f"cannot write the recovery key to {printable(path)}: {error.strerror}.\n"
            "Nothing was created; choose another file with --recovery-key."
        ) from None
    warn(
        f"the recovery key is in {printable(path)}\n"
        "Keep a copy away from this machine. It decrypts the container's files if the key slots are lost, "
        "and nothing else can."
    )


def add_creators_slot(client: "Client", id: bytes, container_key: "ContainerKey") -> None:
    from neofsfs.encryption.keys import wallet_identity

    assert client.settings.key
    recipient, deadline = wallet_identity(client.settings.key).recipient, time.monotonic() + client.settings.timeout
    while True:
        try:
            _add_slot(client, id, container_key, recipient)
            return
        except NeoFSError as error:
            # Nodes learn of a new container one by one.
            if not (error.retryable or isinstance(error, ContainerNotFound)) or time.monotonic() > deadline:
                raise UserError(
                    f"the container exists, but this wallet's key slot was not stored: {error}\n"
                    f"Run `neofs-mount key add {encode_id(id)} --key-file RECOVERY_KEY --recipient {recipient}`."
                ) from None
        time.sleep(0.5)


def _add_slot(client: "Client", id: bytes, secret: "ContainerKey", way: "age.Recipient | age.Passphrase") -> bytes:
    from neofsfs.client.auth.keys import Key
    from neofsfs.encryption import age, keys, slots

    if isinstance(way, age.Passphrase):
        holder = "passphrase"
    elif (wallet_key := client.settings.key) and way == keys.wallet_identity(wallet_key).recipient:
        holder = f"wallet {Key(wallet_key).address}"
    else:
        holder = f"recipient {str(way)[:16]}..."  # enough to tell them apart, and too little to encrypt to
    return slots.add(client.container(id), secret, way, holder, client.network_info().epoch)


@contextmanager
def _connect(flags: Mapping[str, Any], name: str) -> Iterator[tuple[Config, "Client", bytes]]:
    from neofsfs.client.client import Client

    config = load_config(layer_of(flags))
    with Client(unlocked_settings(config)) as client:
        yield config, client, client.resolve_container(name)


def _lock(config: Config, settings: ClientSettings, id: bytes) -> unlocking.Lock:
    if lock := unlocking.examine(config, settings, id, key_notes.recall(id, unlocking.homes(config))):
        return lock
    raise _not_encrypted()


def _not_encrypted() -> UserError:
    return UserError("the container is not encrypted; only `neofs-mount container create --encrypt` makes one that is")


def _slots(client: "Client", id: bytes) -> list["Slot"]:
    from neofsfs.encryption import marking, slots

    info = client.container_info(id)
    if not marking.fingerprint_of(info):
        raise _not_encrypted()
    found, is_complete = slots.find(client.container(id), info.owner)
    if not is_complete:
        warn("some key slots may be missing: not all could be listed and read")
    return found


@_subcommand("export", table=CONNECTION + UNLOCKING)
@container_argument
def export(name: str, **flags: Any) -> None:
    """Print the container's key, an age identity.

    It is the recovery key: it works with --key-file and with `age -d -i`, and needs no slot.
    """
    with _connect(flags, name) as (config, client, id):
        print(unlocking.unlock(config, client.settings.key, _lock(config, client.settings, id)).identity.reveal())


@_subcommand("add", table=CONNECTION + UNLOCKING)
@container_argument
@click.option("--recipient", metavar="age1...", help="An age recipient, or what `key recipient` prints for a wallet.")
@click.option("--new-passphrase", is_flag=True, help="Ask for a passphrase.")
@click.option("--new-passphrase-file", type=click.Path(path_type=Path), metavar="FILE", help="Read it from a file.")
def add(name: str, recipient: str | None, new_passphrase: bool, new_passphrase_file: Path | None, **flags: Any) -> None:
    """Add a key slot, and print only its ID.

    A slot lets its holder decrypt. Whether they may fetch or store objects is still up to the container's ACL.
    """
    from neofsfs.cli.config import key_files

    if sum(map(bool, [recipient, new_passphrase, new_passphrase_file])) != 1:
        raise click.UsageError("give one of --recipient, --new-passphrase and --new-passphrase-file")
    way: age.Recipient | age.Passphrase | None = _parse_recipient(recipient) if recipient else None
    if new_passphrase_file:
        way = key_files.read_passphrase(new_passphrase_file)
    with _connect(flags, name) as (config, client, id):
        secret = unlocking.unlock(config, client.settings.key, _lock(config, client.settings, id))
        if not recipient:
            _check_room_for_passphrase(client, id)
        print(encode_id(_add_slot(client, id, secret, way or _ask_twice())))


def _check_room_for_passphrase(client: "Client", id: bytes) -> None:
    """Counts only the slots that would be tried before the new one, so other writers cannot use up the owner's."""
    from neofsfs.encryption import slots

    is_owner = client.address == client.container_info(id).owner
    ahead = [slot.sealed for slot in _slots(client, id) if slot.writer == client.address or not is_owner]
    if len(slots.for_passphrases(ahead)[0]) >= slots.PASSPHRASES_MAX:
        raise UserError(f"a container takes {slots.PASSPHRASES_MAX} passphrases; `neofs-mount key remove` one first")


def _parse_recipient(text: str) -> "age.Recipient":
    from neofsfs.encryption import age

    try:
        recipient = age.Recipient.parse(text.strip().lower())
        recipient.wrap(bytes(age.FILE_KEY_SIZE))  # which refuses a key of low order
    except age.Malformed:
        raise click.UsageError(  # the text is not quoted, as it may be a secret key
            "--recipient takes an X25519 age recipient: age1 and 58 more characters, with none mistyped.\n"
            "A wallet's holder gets theirs from `neofs-mount key recipient`."
        ) from None
    return recipient


def _ask_twice() -> "age.Passphrase":
    from neofsfs.cli.config.key_files import ask_passphrase

    if (passphrase := ask_passphrase("New passphrase: ")) is None:
        raise UserError("there is no terminal to ask on; give --new-passphrase-file FILE")
    if ask_passphrase("The same again: ") != passphrase:
        raise UserError("the two passphrases differ")
    return passphrase


@_subcommand("list")
@container_argument
@json_flag
def list_slots(name: str, as_json: bool, **flags: Any) -> None:
    """List the key slots. It needs no key, and shows what each slot's writer says it is for."""
    with _connect(flags, name) as (_, client, id):
        found = _slots(client, id)
    if as_json:
        print_json(
            [{"id": encode_id(s.id), "for": s.holder, "writer": s.writer, "timestamp": s.timestamp} for s in found]
        )
        return
    rows = [
        (encode_id(s.id), s.holder[:60], time.strftime("%Y-%m-%d", time.localtime(s.timestamp)), s.writer)
        for s in found
    ]
    print_table([("SLOT", "FOR", "ADDED", "BY"), *rows] if rows else [("No slots: only the recovery key unlocks it.",)])


@_subcommand("remove")
@container_argument
@click.argument("slot")
@click.option("-y", "--yes", is_flag=True, help="Do not ask before removing the last slot.")
def remove(name: str, slot: str, yes: bool, **flags: Any) -> None:
    """Remove a key slot, by the ID that `key list` shows.

    That cannot take the key back from someone who has used the slot. For that, copy the files to a new container.
    """
    from neofsfs.encryption import slots

    with _connect(flags, name) as (_, client, id):
        found = _slots(client, id)
        if not (target := next((each for each in found if encode_id(each.id) == slot.strip()), None)):
            raise UserError(f"the container has no key slot '{printable(slot[:60])}'; see `neofs-mount key list`")
        trusted = {client.address, client.container_info(id).owner}  # a stranger's slot may hold anything
        if not yes and not any(each.sealed and each.writer in trusted for each in found if each is not target):
            warn("this is the last key slot; without it, only the recovery key unlocks the container")
            if not (can_ask() and click.confirm("Remove it?", err=True)):
                raise UserError("the slot stays; --yes removes it, after `neofs-mount key export` if you lack the key")
        slots.remove(client.container(id), target.id)
    warn("removed; whoever has used the slot may still have the key")


@_subcommand("recipient")
def recipient(**flags: Any) -> None:
    """Print the wallet's age recipient, for which a container's owner can add a slot. It needs no network."""
    from neofsfs.encryption.keys import wallet_identity

    if (wallet_key := unlock_key(load_config(layer_of(flags)))) is None:
        raise UserError("this command needs a wallet: give -w FILE, or wallet in the configuration file")
    print(wallet_identity(wallet_key).recipient)
