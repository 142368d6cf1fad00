"""The questions of `init` and the answers that they take. With no terminal, or with --yes, each gets its default."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from neofsfs.cli.config import values
from neofsfs.cli.config.options import PUBLIC_NETWORKS
from neofsfs.cli.host import checks, directories, mount_table
from neofsfs.cli.text import can_ask, printable, warn
from neofsfs.errors import UserError

LONGEST_NAME = 255  # it also names the default mountpoint
T = TypeVar("T")


class Dialogue:
    def __init__(self, *, take_defaults: bool) -> None:
        self._asks = not take_defaults and can_ask()

    def ask(self, question: str, flag: str, parse: Callable[[str], T], default: str | None = None) -> T:
        """Asks until `parse` takes the answer. `flag` is what gives the answer without a question."""
        if not self._asks:
            if default is None:
                raise click.UsageError(f"give {flag}: there is no default, and nobody to ask")
            try:
                return parse(default)
            except ValueError as error:
                raise click.UsageError(f"give {flag}, as '{printable(default)}' will not do: {error}") from None
        prompt = printable(question if default is None else f"{question} [{default}]")
        while True:
            answer = click.prompt(prompt, default=default, show_default=False, err=True).strip() or default or ""
            try:
                return parse(answer)
            except (ValueError, UserError, click.UsageError) as error:
                warn(error)

    def confirm(self, question: str, given: bool | None) -> bool:
        """Returns what a flag has `given`, or else asks. The default is no."""
        return self._asks and click.confirm(printable(question), err=True) if given is None else given


def parse_network(text: str) -> tuple[str, object]:
    """Returns the setting that an answer stands for, and its value."""
    from neofsfs.client.rpc.endpoints import parse_endpoint

    if text.lower() in PUBLIC_NETWORKS:
        return "network", text.lower()
    return "rpc-endpoint", tuple(str(parse_endpoint(address)) for address in values.endpoints(text))


def parse_name(text: str) -> str:
    if text in ("", ".", "..") or ":" in text or "/" in text or not text.isprintable():
        raise ValueError("expected a name such as photos, with no ':' or '/' in it")
    if len(text.encode()) > LONGEST_NAME:
        raise ValueError(f"expected a name of at most {LONGEST_NAME} bytes")
    return text


def parse_mountpoint(text: str) -> Path:
    """Refuses a place where no mount could be made."""
    path = Path(os.path.realpath(values.path(text)))
    if directories.lies_in(directories.state_root(), path):
        raise ValueError("it would hide the mount's own state; choose an empty directory")
    if not mount_table.is_ours(path):
        existing = next(each for each in (path, *path.parents) if os.path.lexists(each))
        checks.check_mountpoint(existing)
    return path
