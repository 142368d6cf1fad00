"""The `restore` command."""

import time

import click

from neofsfs.cli.commands.files import path_argument
from neofsfs.cli.commands.flags import ANY_PATH, json_flag, parsed_by
from neofsfs.cli.commands.progress import request_with_bar
from neofsfs.cli.commands.times import format_date
from neofsfs.cli.config.options import OPTIONS
from neofsfs.cli.host.control import Reply
from neofsfs.cli.host.mount_table import locate
from neofsfs.cli.text import count, files_and_size, format_size, print_json, print_table, printable, say, warn
from neofsfs.errors import UserError

_AHEAD_MAX = 86400  # rapid rewrites are dated ahead of the clock


@click.command()
@path_argument
@click.option("--at", **parsed_by(OPTIONS["at"].kind), help="The time to go back to, such as 2026-03-01 or '2h ago'.")
@click.option("--to", type=ANY_PATH, metavar="PATH", help="Restore under this path of the same mount instead.")
@click.option("-n", "--dry-run", is_flag=True, help="List what would be restored and change nothing.")
@json_flag
def restore(path: str, at: float | None, to: str | None, dry_run: bool, as_json: bool) -> None:
    """Bring back a deleted or overwritten file or tree from kept versions.

    Without --at, a file gets its previous version, and a directory what was last deleted in it. Nothing is lost: a
    file that is replaced stays as a version, or else under a name with .before-restore in it. Newer files stay.
    """
    if at is not None and at > time.time() + _AHEAD_MAX:
        raise click.UsageError(f"--at {format_date(at)} is in the future")
    mountpoint, source = locate(path)
    target = source if to is None else _within(to, path)
    result = request_with_bar(mountpoint, source, "Restoring", "restore", to=target, at=at, dry_run=dry_run)
    if as_json:
        print_json(result)
    else:
        _report(result, dry_run)
    for failure in result["failed"]:
        warn(f"{failure['path']}: {failure['error']}")
    if result["failed"]:
        raise UserError(f"{count(len(result['failed']), 'path')} could not be restored")
    if result.get("unsent"):
        raise UserError(f"not all of it is stored yet: {result['unsent']}\nThe mount goes on sending it.")


def _within(to: str, path: str) -> str:
    if not to:
        raise click.UsageError("--to needs a path")
    try:
        mountpoint, target = locate(to)
    except UserError:
        mountpoint, target = None, ""
    if mountpoint != locate(path)[0]:
        raise UserError(f"{printable(to)} is not in the same mount; restore to a path there, and move that")
    return target


def _report(result: Reply, dry_run: bool) -> None:
    items = result["restored"]
    files = [item for item in items if not item["directory"]]
    print_table(map(_row, items if dry_run or len(items) == 1 else [item for item in files if item["set_aside"]]))
    amount = files_and_size(len(files), sum(item["size"] for item in files))
    if number := len(items) - len(files):
        amount += f" and {number:,} {'directory' if number == 1 else 'directories'}"
    same = f"; {count(result['unchanged'], 'file')} needed no change" if result["unchanged"] else ""
    say(f"{'Would restore' if dry_run else 'Restored'} {amount}{same}.")
    if result["deleted_earlier"]:
        say(f"Left out: {count(result['deleted_earlier'], 'file')} deleted earlier. Name one, or give --at.")
    if any(item["object"] is None for item in items):
        say("Directories whose own metadata was not kept get mode 700.")


def _row(item: Reply) -> tuple[str, ...]:
    when = "" if item["timestamp"] is None else format_date(item["timestamp"])
    if item["directory"]:
        return when, "", f"{item['path']}/", ""
    kept = f"as {item['set_aside']}" if item["set_aside"] else "as a version"
    return when, format_size(item["size"]), item["path"], f"(what was there stays {kept})" * item["replaces"]
