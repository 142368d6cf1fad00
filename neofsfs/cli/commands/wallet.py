"""The `wallet` commands."""

import os
from pathlib import Path
from typing import Any

import click

from neofsfs.cli.commands.flags import ANY_PATH, TableCommand, json_flag, layer_of
from neofsfs.cli.config.identity import anonymous_settings, new_password, wallet_password
from neofsfs.cli.config.options import CONNECTION, OPTIONS
from neofsfs.cli.config.sources import Config, load_config, read_environment
from neofsfs.cli.host.key_notes import create_private
from neofsfs.cli.text import print_json, printable, say, warn
from neofsfs.errors import UserError


@click.group()
def wallet() -> None:
    """Create a wallet, and show its address and balance."""


@wallet.command("create", cls=TableCommand, table=[OPTIONS["password-file"]])
@click.argument("file", type=ANY_PATH)
def create(file: str, **flags: Any) -> None:
    """Create a NEP-6 wallet with one new account, and print only its address.

    Only you can read the FILE, and one that exists is never overwritten. The password comes from --password-file,
    NEOFS_MOUNT_PASSWORD or the terminal.
    """
    # A password in a configuration file belongs to another wallet.
    config = Config([read_environment(), layer_of(flags | {"wallet": file})])
    if os.path.lexists(config["wallet"]):
        raise UserError(f"{printable(config['wallet'])} already exists, and is never overwritten; choose another name")
    print(create_wallet(config["wallet"], new_password(config)))


def create_wallet(path: Path, password: str) -> str:
    """Writes a new wallet, and returns its address."""
    from neofsfs.client.auth.keys import Key
    from neofsfs.client.auth.wallet import new_wallet

    key = Key.generate()
    try:
        create_private(path, new_wallet(key, password))
    except OSError as error:
        raise UserError(f"cannot create the wallet {printable(path)}: {error.strerror}") from None
    warn(
        f"the new wallet is {printable(path)}\n"
        "Keep a copy and its password away from this machine. Without both, its containers and its GAS are lost."
    )
    return key.address


@wallet.command("show", cls=TableCommand, table=CONNECTION)
@click.argument("file", type=ANY_PATH, required=False)
@json_flag
def show(file: str | None, as_json: bool, **flags: Any) -> None:
    """Show a wallet's address, and its balance in NeoFS.

    Without a FILE it is the configured wallet. A NEP-6 wallet is not unlocked, so its password is not needed.
    """
    from neofsfs.client.auth.wallet import load_address

    if file is not None and flags["wallet"] is not None:
        raise click.UsageError("give the wallet as FILE or with -w, not both")
    config = load_config(layer_of(flags if file is None else flags | {"wallet": file}))
    if config["wallet"] is None:
        raise UserError("no wallet is configured; give its FILE, or make one with `neofs-mount wallet create FILE`")
    address = load_address(config["wallet"], config["address"], lambda: wallet_password(config))
    if as_json:
        print_json({"address": address, "balance": _balance(config, address)})
        return
    say(f"Address  {address}")  # first, as no node may answer
    balance = _balance(config, address)
    say(f"Balance  {balance} GAS" if balance else "Balance  unknown: give -r HOST:PORT or --network")


def _balance(config: Config, address: str) -> str | None:
    from neofsfs.client.client import Client

    if not config["rpc-endpoint"]:
        return None
    with Client(anonymous_settings(config)) as client:
        return f"{client.balance(address).normalize():f}"
