"""Turns the configuration into the client's settings, unlocking the wallet on the way."""

import getpass
import os
import sys
from dataclasses import replace

from neofsfs.cli.config.sources import Config
from neofsfs.cli.text import printable
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings
from neofsfs.textfile import read_text

LARGEST_PASSWORD_FILE = 64 << 10


def transfer_settings(config: Config) -> ClientSettings:
    """Returns the settings that hold on any network, the sandbox included: no endpoints and no identity."""
    return ClientSettings(
        endpoints=(),
        direct=not config["no-direct"],
        split=config["split"],
        verify_strict=config["verify"] == "strict",
        timeout=config["timeout"],
    )


def client_settings(config: Config, key: bytes | None) -> ClientSettings:
    if not config["rpc-endpoint"]:
        raise UserError(
            "no node to talk to: give -r HOST:PORT, or rpc-endpoint in the configuration file.\n"
            "To try things out with no network, run `neofs-mount --sandbox DIR`."
        )
    return replace(
        transfer_settings(config),
        endpoints=config["rpc-endpoint"],
        key=key,
        bearer_file=config["bearer"],
        session_file=config["session"],
        ca_file=config["ca-file"],
        dialect=config["dialect"],
    )


def unlocked_settings(config: Config) -> ClientSettings:
    """Checks the settings before it asks for a password, and returns them with the wallet's key."""
    return replace(client_settings(config, None), key=unlock_key(config))


def unlock_key(config: Config) -> bytes | None:
    if config["wallet"] is None:
        if config["address"]:
            raise UserError(f"{config.origin('address')}: an account needs its wallet; give -w FILE")
        return None
    from neofsfs.client.auth.wallet import load_key

    password: str | None = None

    def ask() -> str:
        nonlocal password
        password = _password(config)
        return password

    try:
        return load_key(config["wallet"], config["address"], ask).secret
    except UserError as error:
        if password is None:
            raise
        if password == password.strip():
            raise UserError(f"{error}{_password_source(config, password)}") from None
    # Spaces at either end may be part of a password, but are more often a slip of the editor.
    return load_key(config["wallet"], config["address"], password.strip).secret


def _password_source(config: Config, password: str) -> str:
    which = "password" if password else "empty password"
    if config["password-file"]:
        return f"\nThe {which} came from {printable(config['password-file'])}."
    return "" if config["password"] is None else f"\nThe {which} came from {config.origin('password')}."


def _password(config: Config) -> str:
    if config["password-file"]:
        lines = read_text(config["password-file"], "password file", LARGEST_PASSWORD_FILE).split("\n")
        return next((line for line in lines if line.strip()), lines[0])  # spaces may be part of it
    if config["password"] is not None:
        return str(config["password"])
    wallet = printable(config["wallet"])
    if (typed := ask_terminal(f"Password for {wallet}: ", f"no password was typed for {wallet}")) is None:
        raise UserError(
            f"{wallet} needs a password, and there is no terminal to ask on.\n"
            "Give --password-file FILE, or password in the configuration file."
        )
    return typed


def ask_terminal(prompt: str, if_unanswered: str) -> str | None:
    """Asks for a secret without echoing it. Returns None if there is no terminal."""
    try:
        os.close(os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY))
        return getpass.getpass(prompt)
    except EOFError:
        print(file=sys.stderr)  # the prompt's line is still open
        raise UserError(if_unanswered) from None
    except OSError:
        return None
