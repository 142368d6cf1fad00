"""The `doctor` command: tries each thing that a mount needs, and says how to mend what fails. It changes nothing."""

import contextlib
import ctypes
import os
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neofsfs.cli import unlocking
from neofsfs.cli.commands.cost import LOW_FUNDS, describe_funds
from neofsfs.cli.commands.flags import TableCommand, layer_of
from neofsfs.cli.config import values
from neofsfs.cli.config.identity import client_settings, unlock_key
from neofsfs.cli.config.options import CONNECTION, ENCRYPTION, STORAGE
from neofsfs.cli.config.sources import Config, load_config
from neofsfs.cli.failures import is_expected
from neofsfs.cli.host import checks, directories, key_notes, mount_table
from neofsfs.cli.text import count, format_size, printable
from neofsfs.client.errors import AccessDenied, NeoFSError, SessionExpired, Unpaid
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, Filter
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings

if TYPE_CHECKING:
    from neofsfs.client.client import Client

LOW_DISK_SPACE = 1 << 30
TOLERATED_SKEW = 60
MOUNT_PATIENCE = 10.0
CLOCK_UNSYNCHRONISED = 5  # TIME_ERROR of adjtimex(2)
TIMEX_SIZE = 512  # more than struct timex takes on any architecture
REMEDIES = {
    AccessDenied: "Use the owner's wallet, or ask the owner for a current token: --session serves in any container, "
    "--bearer only overrides an eACL.",
    SessionExpired: "Ask the owner for a new session token.",
    Unpaid: "Payment is taken in the middle of each epoch. Until then files can be read, so copy what matters.",
}


class Report:
    def __init__(self) -> None:
        self.failures = 0

    def _line(self, verdict: str, colour: str, topic: str, text: str) -> None:
        first, *rest = map(printable, text.split("\n"))
        click.echo(f"{click.style(f'{verdict:4}', fg=colour)}  {topic:11}  {first}")
        for line in rest:
            click.echo(" " * 19 + line)

    def ok(self, topic: str, text: str) -> None:
        self._line("ok", "green", topic, text)

    def warn(self, topic: str, text: str) -> None:
        self._line("warn", "yellow", topic, text)

    @contextlib.contextmanager
    def check(self, topic: str) -> Iterator[None]:
        """Reports an error in the block as a failed check, and lets the other checks run."""
        try:
            yield
        except Exception as error:
            if not is_expected(error):
                raise
            self.failures += 1
            remedy = next((text for kind, text in REMEDIES.items() if isinstance(error, kind)), "")
            self._line("FAIL", "red", topic, f"{error}\n{remedy}".strip())


@click.command(cls=TableCommand, table=CONNECTION + ENCRYPTION + STORAGE)
@click.argument("container", required=False)
def doctor(container: str | None, **flags: Any) -> None:
    """Check FUSE, wallet, nodes, clock, balance and permissions.

    It says how to mend each problem, and exits 1 if one would stop a mount or lose data. With a CONTAINER it
    also checks that this wallet may list it and write to it, that it is paid for and funds will last a month, and
    that it unlocks if it is encrypted.
    """
    command_line, report = layer_of(flags), Report()
    try:
        name = values.source(container)[0] if container else None
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    _check_machine(report)
    with report.check("config"):
        config = load_config(command_line)
        report.ok("config", ", ".join(map(str, config.files)) or "no file; flags and variables only")
        _check_target(report, config)
        _check_permissions(report, config)
        _check_network(report, config, name or (config["container"] and config["container"][0]))
    if report.failures:
        raise click.exceptions.Exit(1)


def _check_machine(report: Report) -> None:
    with report.check("FUSE"):
        checks.check_fuse()
        try:
            import neofsfs.fuse.daemon  # noqa: F401  # loading it is the check
        except ImportError as error:
            raise UserError(f"{error}\nInstall libfuse 3 (`sudo apt install fuse3`), then neofs-mount again.") from None
        report.ok("FUSE", f"{checks.FUSE_DEVICE} opens and libfuse loads")
    for mountpoint in mount_table.own_mountpoints():
        try:
            if mount_table.ask(mountpoint, mount_table.is_dead, MOUNT_PATIENCE):
                report.warn("mounts", f"{printable(mountpoint)} is dead\nRun its mount command again to recover it.")
        except UserError as error:
            report.warn("mounts", str(error))
    if checks.updatedb_enters(mount_table.FILESYSTEM_TYPE):
        report.warn(
            "updatedb",
            "it lists the whole container each day, if root made the mount or it has --allow-other\n"
            f"Add {mount_table.FILESYSTEM_TYPE} to PRUNEFS in {checks.UPDATEDB_CONFIG}.",
        )
    now = time.strftime("%Y-%m-%d %H:%M:%S %Z")
    if ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(TIMEX_SIZE)) == CLOCK_UNSYNCHRONISED:
        report.warn(
            "clock",
            f"{now}, not synchronised; clocks decide which of two writers' versions wins\n"
            "Run `sudo timedatectl set-ntp true`, or install chrony.",
        )
    else:
        report.ok("clock", now)


def _check_target(report: Report, config: Config) -> None:
    """Checks the options and the mountpoint that a service's file gives."""
    with report.check("options"):
        checks.check_privileges(allow_other=config["allow-other"], allow_suid=config["allow-suid"])
    if config["mountpoint"]:
        mountpoint = Path(os.path.realpath(config["mountpoint"]))
        with report.check("mountpoint"):
            if not mount_table.is_ours(mountpoint):
                checks.check_mountpoint(mountpoint)
            report.ok("mountpoint", printable(mountpoint))


def _check_permissions(report: Report, config: Config) -> None:
    secrets = [config["wallet"], config["password-file"], config["key-file"], config["passphrase-file"]]
    if config["password"] is not None:
        secrets += [file for file in config.files if config.origin("password").startswith(printable(file))]
    for path in filter(None, secrets):
        if os.path.isfile(path) and path.stat().st_mode & 0o044:
            report.warn("permissions", f"other users can read {printable(path)}\nRun `chmod 600` on it.")
    for name, default in (("state-dir", directories.state_root()), ("cache-dir", directories.cache_root())):
        with report.check(name):
            if name == "state-dir" and config[name]:
                directories.check_unshared(config[name], config.paths())
            _check_directory(report, name, config[name] or default)


def _check_directory(report: Report, name: str, directory: Path) -> None:
    existing = next(path for path in (directory, *directory.parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise UserError(f"cannot write in {printable(existing)}\nChoose another place with --{name}.")
    free = shutil.disk_usage(existing).free
    if free < LOW_DISK_SPACE:
        report.warn(name, f"only {format_size(free)} free at {printable(directory)}\nMake room, or move --{name}.")
    else:
        report.ok(name, f"{printable(directory)}, {format_size(free)} free")


def _check_network(report: Report, config: Config, container: str | None) -> None:
    from neofsfs.client.auth.keys import Key
    from neofsfs.client.client import Client

    key = None
    with report.check("wallet"):
        if key := unlock_key(config):
            report.ok("wallet", f"{printable(config['wallet'])} opens as {Key(key).address}")
        else:
            report.warn("wallet", "none, so only public containers can be read\nGive -w FILE to use your own.")
    with report.check("network"), Client(client_settings(config, key)) as client:
        _check_nodes(report, client)
        network = client.network_info()
        report.ok("network", f"epoch {network.epoch}, objects up to {format_size(network.max_object_size)}")
        if key:
            with report.check("balance"):
                _check_balance(report, client)
        if container:
            with report.check("container"):
                id = client.resolve_container(container)
                _check_key(report, config, client.settings, id)
                _check_container(report, client, id)
                if network.charges:
                    _check_funds(report, client, id)


def _check_nodes(report: Report, client: "Client") -> None:
    nodes = client.probe_nodes()
    for node in nodes:
        if node.healthy:
            report.ok("node", printable(f"{node.address} answers: {node.dialect}, API {node.version}"))
        else:
            report.warn("node", printable(f"{node.address}: {node.error or 'no answer'}"))
    if not any(node.healthy for node in nodes):
        raise UserError("no node answers\nCheck the address and port; TLS needs grpcs:// and perhaps --ca-file.")


def _check_balance(report: Report, client: "Client") -> None:
    if balance := client.balance():
        report.ok("balance", f"{balance.normalize():f} GAS")
    else:
        report.warn("balance", "0 GAS\nWhere the network charges for containers and storage, deposit GAS into NeoFS.")


def _check_funds(report: Report, client: "Client", id: bytes) -> None:
    from neofsfs.worker.usage import measure

    try:
        account, usage = client.paying_account(id), measure(client, id, threading.Event(), sample=True)
    except NeoFSError as error:  # that would not stop a mount
        report.warn("funds", f"cannot tell how long they last: {error}")
        return
    price, days = account.per_month(usage.billed) or 0, account.days_left(usage.billed)
    text = "about " * usage.is_estimate + describe_funds(float(account.balance), price, days)
    if account.is_low(usage.billed):
        report.warn("funds", f"{LOW_FUNDS}\n{text}")
    else:
        report.ok("funds", text)


def _check_key(report: Report, config: Config, settings: ClientSettings, id: bytes) -> None:
    if lock := unlocking.examine(config, settings, id, key_notes.recall(id, unlocking.homes(config))):
        key = unlocking.unlock(config, settings.key, lock)
        report.ok("encryption", f"unlocked; the key's fingerprint is {key.fingerprint}")


def _check_container(report: Report, client: "Client", id: bytes) -> None:
    container = client.container(id)
    if refusal := container.write_refusal():  # first, since a bad token also fails the search
        report.warn("container", f"a mount would be read-only: {refusal}")
    limit = str(int(time.time()) + TOLERATED_SKEW)
    ahead = container.search([Filter("Timestamp", "gt", limit), ROOT], ["Timestamp"], count=100).rows
    report.ok("container", f"{encode_id(container.id)} can be listed")
    if not refusal:  # nodes tell only those who may write
        client.check_paid(container.id)
        report.ok("container", "nothing rules out writing")
    if ahead:
        report.warn(
            "clock",
            f"found {count(len(ahead), 'object')} dated in the future\n"
            "Either this clock is slow or another writer's is fast; synchronise both.",
        )
