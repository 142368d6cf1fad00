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
            "no node to talk to: give -r HOST:PORT or --network, or set one up with `neofs-mount init`.\n"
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


def anonymous_settings(config: Config) -> ClientSettings:
    """Returns settings for what anyone may ask, such as a balance."""
    return replace(client_settings(config, None), bearer_file=None, session_file=None)


def unlocked_settings(config: Config) -> ClientSettings:
    """Checks the settings before it asks for a password, and returns them with the wallet's key."""
    return replace(client_settings(config, None), key=unlock_key(config))


def unlock_key(config: Config) -> bytes | None:
    return open_wallet(config)[0]


def open_wallet(config: Config) -> tuple[bytes | None, str | None]:
    """Returns the wallet's key, if there is a wallet, and its password, if it has one."""
    if config["wallet"] is None:
        if config["address"]:
            raise UserError(f"{config.origin('address')}: an account needs its wallet; give -w FILE")
        return None, None
    from neofsfs.client.auth.wallet import load_key

    password: str | None = None

    def ask() -> str:
        nonlocal password
        password = wallet_password(config)
        return password

    try:
        return load_key(config["wallet"], config["address"], ask).secret, password
    except UserError as error:
        if password is None:
            raise
        if password == password.strip():
            raise UserError(f"{error}{_password_source(config, password)}") from None
    # Spaces at either end may be part of a password, but are more often a slip of the editor.
    return load_key(config["wallet"], config["address"], password.strip).secret, password.strip()


def _password_source(config: Config, password: str) -> str:
    which = "password" if password else "empty password"
    if config["password-file"]:
        return f"\nThe {which} came from {printable(config['password-file'])}."
    return "" if config["password"] is None else f"\nThe {which} came from {config.origin('password')}."


def _given_password(config: Config) -> str | None:
    if config["password-file"]:
        lines = read_text(config["password-file"], "password file", LARGEST_PASSWORD_FILE).split("\n")
        return next((line for line in lines if line.strip()), lines[0])  # spaces may be part of it
    return None if config["password"] is None else str(config["password"])


def wallet_password(config: Config) -> str:
    given = _given_password(config)
    return _ask_password(config, "Password for {}: ") if given is None else given


def new_password(config: Config) -> str:
    """Returns the password for a wallet that does not exist yet. A typed one is asked for twice."""
    given = _given_password(config)
    password = _ask_password(config, "New password for {}: ") if given is None else given.strip()
    if not password.strip():
        source = "" if given is None else _password_source(config, password)
        raise UserError(f"a new wallet needs a password that is not empty.{source}")
    if given is None and _ask_password(config, "The same again: ") != password:
        raise UserError("the two passwords differ; no wallet was made")
    return password


def _ask_password(config: Config, prompt: str) -> str:
    wallet = printable(config["wallet"])
    if (typed := ask_terminal(prompt.format(wallet), f"no password was typed for {wallet}")) is None:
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
