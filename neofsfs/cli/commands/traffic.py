"""The `limit`, `pause` and `resume` commands. What they change lasts until the mount ends."""

import click

from neofsfs.cli.commands.flags import ANY_PATH, parsed_by
from neofsfs.cli.config.options import RATE
from neofsfs.cli.host import mount_table
from neofsfs.cli.host.control import Channel, Reply
from neofsfs.cli.text import format_size, labelled, print_table, say

PATIENCE = 30.0
LEASES = {
    "held": "this mount holds the lease",
    "lapsed": "the lease could not be renewed, and nothing is sent until it is",
    "lost": "the lease is lost; mount again to send what is unsent",
}


@click.command()
@click.argument("mountpoint", type=ANY_PATH)
@click.option("--upload-limit", "--upload", **parsed_by(RATE), help="Most bytes a second to send, such as 2M, or off.")
@click.option("--download-limit", "--download", **parsed_by(RATE), help="The same for receiving.")
def limit(mountpoint: str, upload_limit: int | None, download_limit: int | None) -> None:
    """Show or change a mount's speed limits.

    A change applies at once, and lasts until the mount ends.
    """
    now = _request(mountpoint, "limit", upload=upload_limit, download=download_limit)
    print_table([("Upload limit", _rate(now["upload_limit"])), ("Download limit", _rate(now["download_limit"]))])


@click.command()
@click.argument("mountpoint", type=ANY_PATH)
def pause(mountpoint: str) -> None:
    """Stop sending changes until `resume`.

    Programs go on reading and writing, and their changes stay on this machine. Whatever waits for NeoFS, as fsync and
    `sync` do, waits for `resume`.
    """
    _request(mountpoint, "pause")
    say("Paused. Changes stay on this machine, and fsync waits, until `neofs-mount resume`.")


@click.command()
@click.argument("mountpoint", type=ANY_PATH)
def resume(mountpoint: str) -> None:
    """Send changes again after `pause`."""
    _request(mountpoint, "resume")
    say("Resumed.")


def traffic_rows(now: Reply) -> list[tuple[str, str]]:
    """Returns the rows of `status` for whatever holds traffic back."""
    limits = [f"{way} {_rate(rate)}" for way in ("upload", "download") if (rate := now.get(f"{way}_limit"))]
    return [
        *labelled("Paused", ["nothing is sent until `neofs-mount resume`"] if now.get("paused") else []),
        *labelled("Limits", limits),
        *labelled("Exclusive", [LEASES[now["lease"]]] if now.get("lease") else []),
    ]


def _request(mountpoint: str, command: str, **arguments: int | None) -> Reply:
    channel = Channel.of(mount_table.locate(mountpoint)[0])
    return channel.request(command, "", on_progress=None, patience=PATIENCE, **arguments)


def _rate(rate: int | None) -> str:
    return f"{format_size(rate)}/s" if rate else "off"
