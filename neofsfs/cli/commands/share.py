"""The `share` command. It only prints an address, and contacts no gateway."""

import re
import shlex

import click

from neofsfs.cli.commands.files import path_argument
from neofsfs.cli.commands.flags import json_flag, parsed_by
from neofsfs.cli.commands.progress import request_with_bar
from neofsfs.cli.commands.times import format_date
from neofsfs.cli.config.options import POSITIVE_TIME, Kind
from neofsfs.cli.host.mount_table import locate
from neofsfs.cli.text import print_json, say, warn

_DEFAULT_SECONDS = 86400
_LOCAL_GATEWAY = "http://localhost:8080"  # where neofs-rest-gw listens by default
_PUBLIC_GATEWAYS = {".storage.fs.neo.org": "https://rest.fs.neo.org", ".t5.fs.neo.org": "https://rest.t5.fs.neo.org"}


def _gateway(text: str) -> str:
    if not re.fullmatch(r"https?://([\w.-]+|\[[0-9a-f:.]+\])(:\d{1,5})?(/[\w.~%/-]*)?", text, re.ASCII | re.IGNORECASE):
        raise ValueError("expected a URL such as https://gateway.example or http://127.0.0.1:8080")
    return text.rstrip("/").removesuffix("/v1")


def public_gateway(endpoints: list[str]) -> str | None:
    """Returns the gateway of the public network that the nodes belong to. Any other must not see a token."""
    for domain, url in _PUBLIC_GATEWAYS.items():
        if all(re.search(rf"{re.escape(domain)}([:/]|$)", endpoint) for endpoint in endpoints):
            return url
    return None


@click.command()
@path_argument
@click.option("--for", "seconds", **parsed_by(POSITIVE_TIME), help="How long a token lasts at least. Default: 1d.")
@click.option(
    "--gateway",
    **parsed_by(Kind("URL", _gateway)),
    help=f"The REST gateway. Default: that of the public network, or else {_LOCAL_GATEWAY}.",
)
@json_flag
def share(path: str, seconds: float | None, gateway: str | None, as_json: bool) -> None:
    """Print a URL at which NeoFS's REST gateway serves a file.

    Where the container needs a token, a curl command with one follows. It opens that one object to whoever has it,
    and cannot be taken back before it ends. The link is to the file as it is now.
    """
    result = request_with_bar(*locate(path), "Storing", "share", seconds=seconds or _DEFAULT_SECONDS)
    public = public_gateway(result.pop("endpoints"))
    if not (gateway or public):
        warn(f"this network has no known gateway, so the link is for one at {_LOCAL_GATEWAY}; --gateway names another")
    url = f"{gateway or public or _LOCAL_GATEWAY}/v1/objects/{result['container']}/by_id/{result['object']}"
    if seconds and not result["token"]:
        warn("anyone may read this container, so the link needs no token and --for does not end it")
    if as_json:
        print_json({"url": url, **result})
        return
    say(url)
    if result["token"]:
        say(shlex.join(["curl", "-fgOJ", "-H", f"Authorization: Bearer {result['token']}", f"{url}?download=1"]))
        warn(f"the URL works only with the token, as in that command, until about {format_date(result['until'])}")
