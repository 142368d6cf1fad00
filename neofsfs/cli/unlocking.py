"""Finds out whether a container is encrypted, without taking a node's word for it, and gets its key."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from neofsfs.cli.config.options import UNLOCKING
from neofsfs.cli.config.sources import Config
from neofsfs.cli.host import container_names, directories, key_notes
from neofsfs.cli.host.key_notes import Note
from neofsfs.cli.text import count, printable, warn
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings, MountSettings

if TYPE_CHECKING:
    from neofsfs.encryption.keys import ContainerKey

WAYS_IN = "Give its creator's wallet (-w), --key-file with its recovery key or another age key, or --passphrase-file."


class Lock(NamedTuple):
    """What is known of an encrypted container before it is unlocked."""

    fingerprint: str
    slots: list[bytes]
    gap: str  # why slots may be missing, as a line for messages


def demand(config: Config) -> str | None:
    """Returns the setting that rules out a plain container, if there is one."""
    return next((config.origin(name) for name in ("encrypt", *(o.name for o in UNLOCKING)) if config[name]), None)


def homes(config: Config) -> list[Path]:
    """Returns the directories whose notes count for any command."""
    return [*filter(None, [config["state-dir"]]), directories.state_root()]


def key_for_mount(config: Config, settings: MountSettings, name_note: Path | None) -> bytes | None:
    """Returns None for a plain container. For an encrypted one, binds the state directory and returns the secret."""
    container, state_dir = settings.container, settings.state_dir
    places = [state_dir, *homes(config)]
    if name_note:
        _check_namesakes(container, container_names.earlier(name_note), places)
    note, is_used = key_notes.recall(container, places), os.path.exists(state_dir / "state.db")
    if is_used and not (note or demand(config)):
        return None  # an earlier mount took it for plain; this one stops if a node says otherwise
    try:
        lock = examine(config, settings.client, container, note)
    except NeoFSError as error:
        raise UserError(
            f"Cannot open the container: {error}\nCheck the ID, and the endpoints with `neofs-mount doctor`."
        ) from None
    if lock is None:
        return None
    if is_used and not key_notes.recall(container, [state_dir]):
        raise UserError(
            f"the container is encrypted, and the state directory {printable(state_dir)} belongs to another container "
            "or was used without the key.\nChoose another --state-dir; `neofs-mount export` saves what is unsent in it."
        )
    key = unlock(config, settings.client.key, lock)
    directories.make_private(state_dir)
    key_notes.remember(container, state_dir, Note(lock.fingerprint, lock.slots))
    if not config["state-dir"]:
        remember_on_machine(container, Note(lock.fingerprint, lock.slots))
    return key.secret


def remember_on_machine(container: bytes, note: Note) -> None:
    with contextlib.suppress(OSError):  # the container's ID still vouches for its key
        key_notes.remember(container, directories.state_root(), note)


def _check_namesakes(container: bytes, earlier: Sequence[bytes], places: Sequence[Path]) -> None:
    """Refuses a new container, or an older plain one, under an encrypted one's name. Nodes could lie about names."""
    encrypted = [id for id in earlier if key_notes.recall(id, places)]
    later = earlier[: earlier.index(container)] if container in earlier else earlier
    if container not in encrypted and (old := next((id for id in later if id in encrypted), None)):
        raise UserError(
            f"that name stood for the encrypted container {encode_id(old)}, and now leads to {encode_id(container)}.\n"
            "Mount the one that you mean by its ID."
        )


def examine(config: Config, settings: ClientSettings, container: bytes, note: Note | None) -> Lock | None:
    """Returns None for a plain container. A note stands in for nodes that do not answer."""
    from neofsfs.client.client import Client
    from neofsfs.encryption import marking, slots

    fingerprint, remembered = note or (None, [])
    if remembered:
        settings = replace(settings, timeout=min(settings.timeout, container_names.PATIENCE_WHEN_REMEMBERED))
    try:
        with Client(settings) as client:
            info = client.container_info(container)
            claimed = marking.fingerprint_of(info)
            if note and not claimed:
                raise UserError(
                    "this machine knows the container as encrypted, and the node calls it plain.\n"
                    "Do not trust that node; give another with -r."
                )
            if not (fingerprint := claimed):
                _check_plain(config, info.matches_id)
                return None
            found, is_complete = slots.find(client.container(container), info.owner)
    except NeoFSError as error:
        if not fingerprint:
            raise
        return Lock(fingerprint, remembered, f"\nIts key slots could not be read: {error}")
    sealed = [slot.sealed for slot in found if slot.sealed]
    if is_complete:
        return Lock(fingerprint, sealed, "")
    owners = [slot.sealed for slot in found if slot.sealed and slot.writer == info.owner]
    merged = list(dict.fromkeys(owners + remembered + sealed))  # other writers' must not get ahead of the owner's
    return Lock(fingerprint, merged, "\nSome of its key slots could not be read.")


def _check_plain(config: Config, matches_id: bool) -> None:
    if origin := demand(config):
        raise UserError(
            f"the container is not encrypted, and {origin} is for one that is.\n"
            "Only `neofs-mount container create --encrypt` makes an encrypted container."
        )
    if not matches_id:
        warn(
            "the container's attributes do not match its ID, which is normal if one has changed since its creation.\n"
            "If it should be encrypted, write nothing to it: mount with --encrypt, which refuses a plain container."
        )


def unlock(config: Config, wallet_key: bytes | None, lock: Lock) -> "ContainerKey":
    """Uses the files that were given, or else the wallet, or else a passphrase from the terminal."""
    from neofsfs.cli.config import key_files
    from neofsfs.encryption import age, keys, slots

    with_passphrase, untried = slots.for_passphrases(lock.slots)
    key_file, passphrase_file = config["key-file"], config["passphrase-file"]
    faults = []

    def by_passphrase(passphrase: age.Passphrase, source: str) -> "ContainerKey | None":
        faults.append(f"the passphrase{source} is wrong" if with_passphrase else "it has no slot for a passphrase")
        if untried:
            faults.append(f"to save time {count(untried, 'passphrase slot')} went untried (see `neofs-mount key list`)")
        return slots.open_any(with_passphrase, [passphrase], lock.fingerprint)

    if key_file:
        identities = key_files.read_identities(key_file)
        own = (keys.ContainerKey(identity.secret) for identity in identities)
        key = next((key for key in own if key.fingerprint == lock.fingerprint), None)
        if key := key or slots.open_any(lock.slots, identities, lock.fingerprint):
            return key
        faults.append(f"the key in {printable(key_file)} is the wrong one")
    if passphrase_file:
        if key := by_passphrase(key_files.read_passphrase(passphrase_file), f" in {printable(passphrase_file)}"):
            return key
    elif not key_file:
        if wallet_key and (key := slots.open_any(lock.slots, [keys.wallet_identity(wallet_key)], lock.fingerprint)):
            return key
        typed = key_files.ask_passphrase("Passphrase of the encrypted container: ") if with_passphrase else None
        if typed and (key := by_passphrase(typed, "")):
            return key
    cause = "; ".join(faults) or ("no key slot opens for this wallet" if wallet_key else "no key was given")
    raise UserError(f"the container is encrypted, and {cause}.{lock.gap}\n{WAYS_IN}")
