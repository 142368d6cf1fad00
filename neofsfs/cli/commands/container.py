"""The `container` commands."""

import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neofsfs.cli import unlocking
from neofsfs.cli.commands.flags import TableCommand, as_usage_error, json_flag, layer_of, parsed_by
from neofsfs.cli.commands.key import add_creators_slot, container_argument, save_recovery_key
from neofsfs.cli.config.options import CONNECTION, LAYOUT
from neofsfs.cli.config.sources import load_config
from neofsfs.cli.host import container_names, directories
from neofsfs.cli.host.key_notes import Note
from neofsfs.cli.text import can_ask, count, format_size, labelled, print_json, print_table, printable, say, warn
from neofsfs.client.auth.acl import SHAREABLE, format_basic_acl, parse_basic_acl
from neofsfs.client.errors import AccessDenied, NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ENCRYPTION_ATTRIBUTE, ROOT, ContainerInfo, Filter
from neofsfs.errors import UserError
from neofsfs.format.attributes import KEEP, LAYOUT_ATTRIBUTE, LEASE, NOTICE, VERSIONS_ATTRIBUTE
from neofsfs.textfile import read_text

if TYPE_CHECKING:
    from neofsfs.client.client import Client

PAYLOAD_LENGTH = "$Object:payloadLength"
LARGEST_POLICY_FILE = 64 << 10
UNKNOWN_SIZE = {"objects": None, "size": None, "size_complete": False}


@click.group()
def container() -> None:
    """Create, inspect, change and delete containers."""


_subcommand = functools.partial(container.command, cls=TableCommand, table=CONNECTION)


@contextmanager
def _connect(flags: Mapping[str, Any], *, as_owner: bool = True) -> Iterator["Client"]:
    from neofsfs.cli.config.identity import unlocked_settings
    from neofsfs.client.client import Client

    config = load_config(layer_of(flags))
    if as_owner and config["wallet"] is None:
        raise UserError("this command needs the owner's wallet: give -w FILE, or set one up with `neofs-mount init`")
    with Client(unlocked_settings(config)) as client:
        yield client


@_subcommand("create")
@click.option("--name", metavar="NAME", help="A name to mount it by.")
@click.option(
    "-p", "--policy", metavar="POLICY", default="REP 2", help="Placement policy, or a file with one. Default: REP 2."
)
@click.option(
    "--basic-acl",
    metavar="ACL",
    default="private",
    help="private, public-read, public-read-write, public-append, their eacl- forms, or a number. Default: private.",
)
@click.option("-a", "--attributes", metavar="KEY=VALUE", multiple=True, help="Repeat it, or separate with commas.")
@click.option(
    "--layout", **parsed_by(LAYOUT), help="How mounts write large files. Default: plain, or layered with --encrypt."
)
@click.option("--keep-versions", is_flag=True, help="Have mounts keep replaced and deleted files, for `restore`.")
@click.option("--shareable", is_flag=True, help="Private, but `share` can open single files to others.")
@click.option("--encrypt", "is_encrypted", is_flag=True, help="Hide contents, names and metadata from the nodes.")
@click.option(
    "--recovery-key",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A new file for the recovery key. By default under $XDG_DATA_HOME/neofs-mount/recovery.",
)
def create(
    name: str | None,
    policy: str,
    basic_acl: str,
    attributes: tuple[str, ...],
    layout: str | None,
    keep_versions: bool,
    shareable: bool,
    is_encrypted: bool,
    recovery_key: Path | None,
    **flags: Any,
) -> None:
    """Create a container, and print only its ID.

    With --encrypt, this wallet unlocks it, and a recovery key goes to a file. A container cannot be encrypted later.
    """
    policy = read_policy(policy)
    with as_usage_error():
        acl = parse_basic_acl(basic_acl)
    if shareable and (is_encrypted or basic_acl != "private"):
        raise click.UsageError("--shareable sets the basic ACL itself, and a gateway cannot serve encrypted files")
    defaults = {LAYOUT_ATTRIBUTE: layout, VERSIONS_ATTRIBUTE: keep_versions and KEEP}
    pairs = _attributes([*attributes, *(f"{key}={value}" for key, value in defaults.items() if value)], name)
    if ENCRYPTION_ATTRIBUTE in pairs or (recovery_key and not is_encrypted):
        raise click.UsageError(f"only --encrypt makes a recovery key and sets {ENCRYPTION_ATTRIBUTE}")
    with _connect(flags) as client:
        is_taken = "Name" in pairs and _check_name(client, pairs["Name"])
        if is_encrypted:
            id = create_encrypted(client, policy, acl, pairs, recovery_key, announce=_print_id)
        else:
            id = client.create_container(policy, basic_acl=SHAREABLE if shareable else acl, attributes=pairs)
            if shareable:
                _close_to_others(client, id)
            _print_id(id)
        if is_taken:
            warn(f"if you meant the older one, run `neofs-mount container delete {encode_id(id)}`")


def _close_to_others(client: "Client", id: bytes) -> None:
    from neofsfs.client.auth.eacl import closed_table

    try:
        client.set_eacl(id, closed_table(id))
    except BaseException:
        warn(f"anyone may read the new container; remove it with `neofs-mount container delete {encode_id(id)}`")
        raise


def _print_id(id: bytes) -> None:
    print(encode_id(id), flush=True)


def read_policy(text: str) -> str:
    """Returns the policy that is given, itself or as a file, or raises if it is not one."""
    from neofsfs.client.placement.policy import parse_policy

    policy = read_text(Path(text), "policy file", LARGEST_POLICY_FILE) if os.path.isfile(text) else text
    with as_usage_error():
        parse_policy(policy)
    return policy


def create_encrypted(
    client: "Client",
    policy: str,
    acl: int,
    pairs: dict[str, str],
    recovery_key: Path | None,
    announce: Callable[[bytes], None],
) -> bytes:
    """Returns the new container's ID. `announce` gets it as soon as it exists, since storing its key slot may fail."""
    from neofsfs.encryption import keys, marking

    key = keys.ContainerKey.generate()
    with as_usage_error():
        pairs = marking.mark({LAYOUT_ATTRIBUTE: "layered", **pairs}, key)
    save = functools.partial(save_recovery_key, key, recovery_key)
    id = client.create_container(policy, basic_acl=acl, attributes=pairs, before=save)
    announce(id)
    unlocking.remember_on_machine(id, Note(key.fingerprint, []))
    add_creators_slot(client, id, key)
    with suppress(NeoFSError):
        container_names.remember_mounted_by_id(client.container_info(id), client.settings, directories.state_root())
    return id


def _attributes(lists: Iterable[str], name: str | None) -> dict[str, str]:
    """Parses KEY=VALUE lists. Only a comma before `KEY=` separates them, so that JSON values stay whole."""
    pairs = {"Name": name} if name else {}
    for text in lists:
        for key, value in map(_attribute, re.split(r",\s*(?=[\w.-]+=)", text)):
            if pairs.setdefault(key, value) != value:
                raise click.UsageError(f"the attribute '{printable(key)}' has two values; keep one")
    return pairs


def _check_name(client: "Client", name: str) -> bool:
    """Warns of a name that will not do for mounting, and tells whether it is taken: NeoFS allows that."""
    if ":" in name or "/" in name:
        warn("a name with ':' or '/' cannot be mounted; mount this container by its ID")
    if namesakes := client.containers_named(name):
        warn(
            f"the name '{printable(name)}' is already taken by {encode_id(namesakes[0])}.\n"
            "Containers that share a name must be mounted by their IDs."
        )
        if can_ask() and not click.confirm("Create another?", err=True):
            raise UserError("nothing was created; choose another --name")
    return bool(namesakes)


def _attribute(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not key or not value:
        raise click.UsageError(f"cannot use the attribute '{printable(text)}': expected KEY=VALUE")
    return key, value


def _measure(client: "Client", info: ContainerInfo) -> dict[str, Any]:
    """Counts whole objects but for key slots, leases and notices. Number and size are None if we may not search."""
    from neofsfs.encryption.slots import SLOT

    left_out = [LEASE, NOTICE, SLOT] if ENCRYPTION_ATTRIBUTE in info.attributes else [LEASE, NOTICE]
    filters = [Filter(PAYLOAD_LENGTH, "ge", "0"), ROOT, *(Filter(key, "absent") for key in left_out)]
    number = size = 0
    complete = True
    try:
        for page in client.container(info.id).pages(filters, [PAYLOAD_LENGTH]):
            number += len(page.rows)
            size += sum(int(values[0]) for _, values in page.rows)
            complete &= page.complete
    except AccessDenied:
        return UNKNOWN_SIZE
    return {"objects": number, "size": size, "size_complete": complete}


def _facts(client: "Client", info: ContainerInfo) -> dict[str, Any]:
    facts = {
        "id": encode_id(info.id),
        "name": info.name,
        "owner": info.owner,
        "policy": " ".join(info.policy.split("\n")),
        "basic_acl": format_basic_acl(info.basic_acl),
        "attributes": info.attributes,
        "encrypted": ENCRYPTION_ATTRIBUTE in info.attributes,
    }
    try:
        return facts | _measure(client, info)
    except NeoFSError:  # one container whose nodes are down should not hide the rest
        return facts | UNKNOWN_SIZE


def _describe_size(facts: Mapping[str, Any]) -> str:
    if facts["size"] is None:
        return "unknown"
    size = f"{format_size(facts['size'])} in {count(facts['objects'], 'object')}"
    return size if facts["size_complete"] else f"at least {size}"


@_subcommand("list")
@json_flag
@click.option("-q", "--quiet", is_flag=True, help="Print only the IDs.")
def list_containers(as_json: bool, quiet: bool, **flags: Any) -> None:
    """List the wallet's containers."""
    from concurrent.futures import ThreadPoolExecutor

    with _connect(flags) as client, ThreadPoolExecutor(8) as pool:
        ids = client.list_containers()
        if quiet:
            print_table([encode_id(id)] for id in ids)
            return
        found = list(pool.map(lambda id: _facts(client, client.container_info(id)), ids))
        found.sort(key=lambda facts: (facts["name"] or "", facts["id"]))
        if as_json:
            print_json(found)
            return
        rows = [
            (
                f["id"],
                f["name"] or "-",
                f["basic_acl"],
                _describe_size(f),
                f["policy"],
                "yes" if f["encrypted"] else "no",
            )
            for f in found
        ]
        print_table([("ID", "NAME", "ACL", "SIZE", "POLICY", "ENCRYPTED"), *rows] if rows else [("No containers.",)])
        say(f"Balance of {client.address}: {client.balance().normalize():f} GAS")


@_subcommand("info")
@container_argument
@json_flag
def info(name: str, as_json: bool, **flags: Any) -> None:
    """Show a container's policy, ACL, attributes, size and its owner's balance."""
    with _connect(flags, as_owner=False) as client:
        id = client.resolve_container(name)
        facts = _facts(client, client.container_info(id))
        facts |= {"balance": f"{client.balance(facts['owner']).normalize():f}", "eacl": client.get_eacl(id)}
    if as_json:
        print_json(facts)
        return
    print_table(
        [
            ("ID", facts["id"]),
            ("Name", facts["name"] or "-"),
            ("Owner", facts["owner"]),
            ("Balance", f"{facts['balance']} GAS"),
            ("Policy", facts["policy"]),
            ("Basic ACL", facts["basic_acl"]),
            *labelled("Extended ACL", (facts["eacl"] or "none").splitlines()),
            ("Encrypted", "yes" if facts["encrypted"] else "no"),
            ("Size", _describe_size(facts)),
            *labelled("Attributes", [f"{key}={value}" for key, value in facts["attributes"].items()]),
        ]
    )


@_subcommand("delete")
@container_argument
@click.option("-f", "--force", is_flag=True, help="Delete it even if it holds objects.")
def delete(name: str, force: bool, **flags: Any) -> None:
    """Delete a container, for good. It must be empty unless --force is given."""
    with _connect(flags) as client:
        id = client.resolve_container(name)
        if not force:
            facts = _measure(client, client.container_info(id))
            if facts["objects"] or not facts["size_complete"]:
                holds = f"holds {_describe_size(facts)}" if facts["objects"] else "could not be shown to be empty"
                raise UserError(f"{printable(name)} {holds}; --force deletes it with all its objects")
        client.delete_container(id)


@_subcommand("set-attribute")
@container_argument
@click.argument("attribute", metavar="KEY=VALUE")
def set_attribute(name: str, attribute: str, **flags: Any) -> None:
    """Set a container attribute. The network decides which may change."""
    key, value = _attribute(attribute)
    with _connect(flags) as client:
        client.set_container_attribute(client.resolve_container(name), key, value)


@_subcommand("remove-attribute")
@container_argument
@click.argument("key")
def remove_attribute(name: str, key: str, **flags: Any) -> None:
    """Remove a container attribute."""
    with _connect(flags) as client:
        client.set_container_attribute(client.resolve_container(name), key, None)


@_subcommand("set-eacl")
@container_argument
@click.argument("table", type=click.Path(path_type=Path))
def set_eacl(name: str, table: Path, **flags: Any) -> None:
    """Set the extended ACL from a TABLE file, as neofs-cli writes it.

    The container's basic ACL must allow one, as the eacl- forms do.
    """
    with _connect(flags) as client:
        client.set_eacl(client.resolve_container(name), table)


@_subcommand("get-eacl")
@container_argument
def get_eacl(name: str, **flags: Any) -> None:
    """Show the extended ACL."""
    with _connect(flags, as_owner=False) as client:
        for line in (client.get_eacl(client.resolve_container(name)) or "No extended ACL.").splitlines():
            say(line)
