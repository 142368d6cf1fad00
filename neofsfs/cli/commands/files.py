"""The commands that act on files: refresh, info, verify, pin, unpin, lock, prune and export."""

import os
from pathlib import Path

import click

from neofsfs.cli.commands.flags import ANY_PATH, json_flag, parsed_by
from neofsfs.cli.commands.progress import request_with_bar
from neofsfs.cli.commands.times import AGE, Age, format_date
from neofsfs.cli.config.options import POSITIVE_TIME
from neofsfs.cli.host.control import Reply
from neofsfs.cli.host.mount_table import locate
from neofsfs.cli.text import can_ask, count, files_and_size, format_size, labelled, print_json, print_table, say, warn
from neofsfs.errors import UserError

RANGES_SHOWN = 5
LONG_LOCK = 30 * 86400
path_argument = click.argument("path", type=ANY_PATH)


@click.command()
@path_argument
def refresh(path: str) -> None:
    """Make PATH and all below it show what NeoFS holds now."""
    request_with_bar(*locate(path), "Listing", "refresh")


@click.command()
@path_argument
@json_flag
def info(path: str, as_json: bool) -> None:
    """Show the object behind PATH.

    That is its ID, lock, attributes, children, EC parts and their nodes, and any layers. PATH may also lie in .neofs.
    """
    result = request_with_bar(*locate(path), "Asking", "info")
    if as_json:
        print_json(result)
        return
    rows = [
        ("Path", result["path"] or "/"),
        ("State", result["state"]),
        *labelled("Error", filter(None, [result["error"]])),
        *labelled("Waiting", [f"{item['action']}: {item['detail']}" for item in result.get("queue", ())]),
        ("Size", f"{format_size(result['size'])} ({count(result['size'], 'byte')})"),
    ]
    if until := result.get("locked_until_epoch"):  # a mount from before an upgrade does not say
        rows.append(("Locked", f"until the end of epoch {until}"))
    layers = [
        f"{each['object']}, {format_size(each['size'])}, of which {format_size(each['live_bytes'])} in use"
        for each in result.get("layers", ())
    ]
    rows += labelled("Layers", layers)
    print_table(rows + (_object_rows(result["object"]) if result["object"] else [("Object", "none")]))


def _object_rows(stored: Reply) -> list[tuple[str, str]]:
    rows = [
        ("Object", stored["id"]),
        ("Owner", stored["owner"]),
        ("Epoch", str(stored["epoch"])),
        *labelled("Attributes", [f"{key}={_shorten(value)}" for key, value in stored["attributes"].items()]),
    ]
    for number, child in enumerate(stored["children"], 1):
        part_holders = {part["node"] for part in child["parts"]}
        places = [] if set(child["nodes"]) <= part_holders else [", ".join(child["nodes"])]
        places += [
            f"{part['kind']} part {part['rule']}/{part['index']}, {format_size(part['size'])}, "
            f"on {part['node'] or 'no node'}"
            for part in child["parts"]
        ]
        if child["id"] == stored["id"]:
            rows += labelled("Held by", places or ["no node"])
        else:
            heading = f"{child['id']}, {format_size(child['size'])} at {child['offset']:,}"
            rows += labelled(f"Child {number}", [heading, *(f"  {place}" for place in places)])
    return rows


def _shorten(value: str) -> str:
    return value if len(value) <= 200 else f"{value[:60]}... ({len(value):,} characters)"


@click.command()
@path_argument
@json_flag
def verify(path: str, as_json: bool) -> None:
    """Read every copy of everything below PATH from NeoFS and check it.

    It names what is damaged or short of copies, with the node, and then exits 1.
    """
    result = request_with_bar(*locate(path), "Verifying", "verify")
    problems, checked = result["problems"], files_and_size(result["files"], result["bytes"])
    if as_json:
        print_json(result)
    else:
        for problem in problems:
            node = f" on {problem['node']}" if problem["node"] else ""
            say(f"{problem['path']}: object {problem['object']}{node}: {problem['problem']}")
    if result.get("partial"):  # a mount from before an upgrade does not say
        warn("the check was partial: this mount may not ask every node, as with --no-direct, so copies went unseen")
    if problems:
        raise UserError(f"found {count(len(problems), 'problem')} in {checked}")
    if not as_json:
        say(f"Verified {checked}: no problems.")


@click.command()
@path_argument
def pin(path: str) -> None:
    """Download PATH and keep it for offline use.

    If it is interrupted, or the network fails, the mount goes on downloading until `unpin`.
    """
    result = request_with_bar(*locate(path), "Downloading", "pin")
    say(f"Pinned {files_and_size(result['files'], result['bytes'])}.")


@click.command()
@path_argument
def unpin(path: str) -> None:
    """Let the cache drop a pinned PATH again."""
    result = request_with_bar(*locate(path), "Unpinning", "unpin")
    say(f"Unpinned {files_and_size(result['files'], result['bytes'])}.")


@click.command()
@path_argument
@click.option("--for", "seconds", required=True, **parsed_by(POSITIVE_TIME), help="How long, rounded up to epochs.")
@click.option("-n", "--dry-run", is_flag=True, help="Show what would be locked and until when, and lock nothing.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask before a lock of more than 30 days.")
def lock(path: str, seconds: float, dry_run: bool, yes: bool) -> None:
    """Protect the files below PATH from change and deletion.

    Nobody can lift a NeoFS lock before it ends, not even the owner.
    """
    if dry_run or (seconds > LONG_LOCK and not yes and can_ask()):
        # A command of its own, since a mount from before an upgrade would ignore an argument, and lock.
        plan = request_with_bar(*locate(path), "Listing", "plan_lock", seconds=seconds)
        say(
            f"Would lock {files_and_size(plan['files'], plan['bytes'])} until epoch {plan['until_epoch']}, "
            f"which ends at about {format_date(plan['until'])}."
        )
        if dry_run:
            return
        click.confirm("Nobody can change or delete them before that, not even you. Lock them?", abort=True, err=True)
    result = request_with_bar(*locate(path), "Locking", "lock", seconds=seconds)
    say(f"Locked {count(result['files'], 'file')} until epoch {result['until_epoch']}.")
    if "until" in result:  # a mount from before an upgrade does not say
        say(f"That epoch ends at about {format_date(result['until'])}.")


@click.command()
@path_argument
@click.option("--older-than", required=True, **parsed_by(AGE), help="Age of the versions to delete, such as 30d.")
@click.option("-n", "--dry-run", is_flag=True, help="List them and delete nothing.")
def prune(path: str, older_than: Age, dry_run: bool) -> None:
    """Delete old versions of the files below PATH. Current versions stay."""
    older_than.say_unit(ask=not dry_run)
    result = request_with_bar(*locate(path), "Pruning", "prune", older_than=older_than.seconds, dry_run=dry_run)
    versions = result["versions"]
    print_table(
        (format_date(item["timestamp"]), format_size(item["size"]), item["object"], item["path"]) for item in versions
    )
    size = format_size(sum(item["size"] for item in versions))
    say(f"{'Would delete' if dry_run else 'Deleted'} {count(len(versions), 'version')} ({size}).")


@click.command()
@click.option("--state-dir", required=True, type=ANY_PATH, metavar="DIR", help="The state directory to read.")
@click.argument("dest", type=ANY_PATH)
def export(state_dir: str, dest: str) -> None:
    """Copy unsent files out of a state directory into DEST.

    It needs no network, wallet or mount. Parts of a changed file that were never fetched from NeoFS are named, and
    the exit status is then 1.
    """
    from neofsfs.state.export import export_unsent

    exported = export_unsent(Path(os.path.expanduser(state_dir)), Path(dest))
    print_table((format_size(file.size), file.path) for file in exported)
    say(f"Exported {files_and_size(len(exported), sum(file.size for file in exported))} to {dest}.")
    partial = [file for file in exported if file.missing]
    for file in partial:
        ranges = ", ".join(f"{start}-{end - 1}" for start, end in file.missing[:RANGES_SHOWN])
        more = f" and {len(file.missing) - RANGES_SHOWN} more ranges" if len(file.missing) > RANGES_SHOWN else ""
        warn(f"{file.path}: bytes {ranges}{more} were never fetched")
    if partial:
        raise UserError(f"{count(len(partial), 'file')} incomplete; the missing bytes are in the version in NeoFS")
