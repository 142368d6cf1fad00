"""The commands for layered files: convert and gc."""

import click

from neofsfs.cli.commands.flags import ANY_PATH, json_flag, parsed_by
from neofsfs.cli.commands.progress import request_with_bar
from neofsfs.cli.commands.times import AGE, Age
from neofsfs.cli.config.options import LAYOUT
from neofsfs.cli.host.control import Reply
from neofsfs.cli.host.mount_table import locate
from neofsfs.cli.text import can_ask, count, files_and_size, format_size, print_json, print_table, say, warn
from neofsfs.errors import UserError

_CONSENT_TO_ALL = 2.0**63


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option("--to", "layout", required=True, **parsed_by(LAYOUT), help="The layout that the files are to have.")
def convert(path: str, layout: str) -> None:
    """Store the files below PATH anew in the plain or the layered layout.

    Files of up to 256 KiB, and those that expire, stay plain. It is safe to interrupt, and goes on when run again.
    A file that changes later takes the layout of the mount that changes it.
    """
    result = request_with_bar(*locate(path), "Converting", "convert", layout=layout)
    say(f"Converted {files_and_size(result['files'], result['bytes'])}.")
    for failure in result["failed"]:
        warn(f"{failure['path']}: {failure['error']}")
    if result["failed"]:
        raise UserError(f"{count(len(result['failed']), 'file')} could not be converted")


@click.command()
@click.argument("mountpoint", type=ANY_PATH)
@click.option(
    "--older-than",
    default="1d",
    **parsed_by(AGE),
    help="The grace period: how long ago a search must first have found a layer unused. Default: 1d.",
)
@click.option("-n", "--dry-run", is_flag=True, help="List the layers and delete nothing.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask about layers whose file this mount did not see deleted.")
@json_flag
def gc(mountpoint: str, older_than: Age, dry_run: bool, yes: bool, as_json: bool) -> None:
    """Delete the container's layers that no file, version or conflict copy uses.

    A short grace period can fail the unsent edits that another mount has made to a file which was deleted meanwhile.
    """

    def run(consent: float) -> Reply:
        arguments: Reply = {"older_than": older_than.seconds, "consent": consent, "dry_run": dry_run}
        return request_with_bar(*locate(mountpoint), "Collecting", "gc", **arguments)

    older_than.say_unit(ask=not (dry_run or yes))
    result = run(_CONSENT_TO_ALL if yes else 0)
    if result["unproven"] and not (dry_run or as_json):
        _list(result["unproven"])
        say(f"No file uses {_amount(result['unproven'])}, but this mount did not see their files deleted.")
        if can_ask() and click.confirm("Delete them?", err=True):
            again = run(result["searched_at"])
            result = {**again, "layers": result["layers"] + again["layers"]}
    if as_json:
        print_json(result)
        return
    if dry_run:
        _list(result["layers"] + result["unproven"])
    say(f"{'Would delete' if dry_run else 'Deleted'} {_amount(result['layers'])}.")
    if result["unproven"]:
        say(f"With --yes, {_amount(result['unproven'])} more would go.")
    if result["waiting"]:
        say(f"Unused for less than the grace period: {_amount(result['waiting'])}. Run gc again after it.")


def _list(layers: list[Reply]) -> None:
    print_table((format_size(layer["size"]), layer["object"]) for layer in layers)


def _amount(layers: list[Reply]) -> str:
    return f"{count(len(layers), 'layer')} ({format_size(sum(layer['size'] for layer in layers))})"
