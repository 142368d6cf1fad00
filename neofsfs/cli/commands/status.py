"""The `status` command: what mounts are doing, once or as a live view, and the unsent work outside them."""

import contextlib
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import click

from neofsfs.cli.commands.cost import LOW_FUNDS, describe_funds
from neofsfs.cli.commands.flags import ANY_PATH, json_flag
from neofsfs.cli.commands.sync import describe_queue
from neofsfs.cli.commands.traffic import traffic_rows
from neofsfs.cli.host import backlogs, mount_table
from neofsfs.cli.host.control import Channel, Reply
from neofsfs.cli.text import format_size, labelled, print_json, print_table, printable, warn
from neofsfs.errors import UserError

PATIENCE = 30.0
WATCH_INTERVAL = 1.0
ITEMS_SHOWN = 10
UNPAID = "unpaid: nodes will erase the container's objects unless its owner deposits GAS; the log names the epoch"


@click.command()
@click.argument("mountpoint", type=ANY_PATH, required=False)
@json_flag
@click.option("--all", "everything", is_flag=True, help="Show what no argument shows, also with --json.")
@click.option("--watch", is_flag=True, help="Update every second, with transfer rates, until interrupted.")
def status(mountpoint: str | None, as_json: bool, everything: bool, watch: bool) -> None:
    """Show a mount's queue, funds, options, nodes, failures and conflicts.

    Without MOUNTPOINT it shows all your mounts, and the unsent work in state directories that are not mounted; --json
    and --watch then take your only mount, or the one that holds the current directory. With both, one JSON object is
    printed a line.
    """
    if everything and (mountpoint is not None or watch):
        raise click.UsageError("--all goes with neither a MOUNTPOINT nor --watch")
    if everything or (mountpoint is None and not as_json and not watch):
        _show_all(as_json, needs_mount=not everything)
        return
    root = _only_mount() if mountpoint is None else mount_table.ask(mountpoint, mount_table.locate, PATIENCE)[0]
    if watch:
        _watch(root, as_json)
    elif as_json:
        print_json(_fetch(root))
    else:
        print_table(status_rows(_fetch(root)))


def _fetch(mountpoint: Path) -> Reply:
    return mount_table.ask(mountpoint, Channel.of, PATIENCE).request("status", patience=PATIENCE)


def _show_all(as_json: bool, *, needs_mount: bool) -> None:
    mountpoints, mounts = mount_table.own_mountpoints(), []
    others = [str(entry.mountpoint) for entry in mount_table.our_mounts() if entry.mountpoint not in mountpoints]
    for mountpoint in mountpoints:
        try:
            mounts.append(_fetch(mountpoint))
        except UserError as error:
            warn(error)
    unmounted = list(backlogs.unmounted(mount["state_dir"] for mount in mounts))
    if as_json:
        print_json({"mounts": mounts, "unmounted": unmounted, "other_users": others})
    else:
        tables = [] if mountpoints or others else [[("Nothing is mounted.", "")]]
        tables += [*map(status_rows, mounts), *map(_backlog_rows, unmounted)]
        tables += [[(f"Mounted by other users: {', '.join(others)}", "")]] if others else []
        for index, rows in enumerate(tables):
            if index:
                print()
            print_table(rows)
    if len(mounts) < len(mountpoints) or (needs_mount and not mounts):  # scripts rely on `status || mount`
        raise click.exceptions.Exit(1)


def _backlog_rows(backlog: Reply) -> list[tuple[str, str]]:
    rows = [("Not mounted", backlog["state_dir"]), *labelled("Last mounted on", filter(None, [backlog["mountpoint"]]))]
    if backlog["error"]:
        return [*rows, ("Unsent", f"cannot tell: {backlog['error']}")]
    remedy = "Mount it again with this state directory, or copy the files out with `neofs-mount export`."
    return [
        *rows,
        ("Container", ":/".join(filter(None, [backlog["container"], backlog["subdir"]]))),
        ("Unsent", describe_queue(backlog)),
        ("", f"Process {backlog['pid']} still holds it, and sends what it can." if backlog["pid"] else remedy),
    ]


def _only_mount() -> Path:
    if current := mount_table.holder(Path.cwd(), mount_table.read_table()):
        return current[0]
    mountpoints = mount_table.own_mountpoints()
    if not mountpoints:
        hint = "; `neofs-mount status --all` shows unsent work" if any(backlogs.unmounted([])) else ""
        raise UserError("nothing is mounted" + " by this user" * bool(mount_table.our_mounts()) + hint)
    if len(mountpoints) > 1:
        raise click.UsageError(f"name one of the mounts: {', '.join(map(printable, mountpoints))}")
    return mountpoints[0]


def status_rows(now: Reply, before: Reply | None = None, seconds: float = 0) -> list[tuple[str, str]]:
    """Returns a status as table rows, with transfer rates if given an earlier status and the time since."""

    def transferred(key: str) -> str:
        rate = f" ({format_size(max(now[key] - before[key], 0) / seconds)}/s)" if before else ""
        return format_size(now[key]) + rate

    def listed(label: str, items: list[str]) -> list[tuple[str, str]]:
        more = [f"and {len(items) - ITEMS_SHOWN:,} more; --json lists them"] if len(items) > ITEMS_SHOWN else []
        return labelled(label, items[:ITEMS_SHOWN] + more)

    queue = now.get("queue", [])[:ITEMS_SHOWN]
    options = [name if value is True else f"{name}={value}" for name, value in now.get("options", {}).items()]
    return [
        ("Mountpoint", now["mountpoint"]),
        ("Container", now["container"]),
        ("State", f"{now['state_dir']} (process {now['pid']})"),
        ("Network", "online" if now["online"] else "offline"),
        *labelled("Billing", _billing(now)),
        *labelled("Options", filter(None, [", ".join(options)])),
        *labelled("Read-only", filter(None, [now["read_only"]])),
        *traffic_rows(now),
        ("Unsent", describe_queue(now) or "nothing"),
        *labelled("Waiting", filter(None, [now["waiting"]])),
        *labelled("Queue", ["{action} {path}: {detail}".format_map(each) for each in queue]),
        ("Uploaded", transferred("uploaded_bytes")),
        ("Downloaded", transferred("downloaded_bytes")),
        ("Cache", f"{format_size(now['cache_bytes'])} of {format_size(now['cache_limit'])}"),
        ("Requests", ", ".join(f"{number:,} {kind}" for kind, number in now["requests"].items())),
        *listed("Nodes", [_describe_node(node) for node in sorted(now["nodes"], key=lambda node: node["healthy"])]),
        *listed("Pinned", [path or "/" for path in now["pinned"]]),
        *listed("Failed", [f"{item['path']}: {item['error']}" for item in now["failed"]]),
        *listed("Warnings", [": ".join(filter(None, item.values())) for item in now.get("warnings", ())]),
        *listed("Conflicts", [_conflict(**item) for item in now["conflicts"]]),
        *listed("Bad copies", [f"{item['object']} on {item['node']}: {item['problem']}" for item in now["bad_copies"]]),
    ]


def _billing(now: Reply) -> Iterator[str]:
    if now.get("unpaid"):
        yield UNPAID
    if funds := now.get("funds"):
        if funds["low"]:
            yield LOW_FUNDS
        yield "about " * funds["estimated"] + describe_funds(funds["balance"], funds["per_month"], funds["days_left"])


def _describe_node(node: Reply) -> str:
    if not node["healthy"]:
        return f"{node['address']}  down: {node['error'] or 'no answer'}"
    return f"{node['address']}  up" + (f"  {node['dialect']}, API {node['version']}" if node["version"] else "")


def _samples(mountpoint: Path) -> Iterator[tuple[Reply, list[tuple[str, str]]]]:
    before, then = None, 0.0
    while mount_table.is_ours(mountpoint):
        now, moment = _fetch(mountpoint), time.monotonic()
        yield now, status_rows(now, before, moment - then)
        before, then = now, moment
        time.sleep(WATCH_INTERVAL)


def _watch(mountpoint: Path, as_json: bool) -> None:
    with contextlib.suppress(KeyboardInterrupt):  # the usual way to end it
        if sys.stdout.isatty() and not as_json:
            _show_live(mountpoint)
            return
        for now, rows in _samples(mountpoint):
            if not as_json:
                print_table(rows)
            print(json.dumps(now) if as_json else "", flush=True)


def _show_live(mountpoint: Path) -> None:
    from rich.live import Live
    from rich.table import Table
    from rich.text import Text

    with Live(auto_refresh=False) as live:
        for _, rows in _samples(mountpoint):
            table = Table.grid(padding=(0, 2))
            table.add_column(style="bold", no_wrap=True)
            table.add_column(overflow="fold")
            for label, value in rows:
                table.add_row(label, Text(printable(value)))  # Text, so that names are never read as markup
            live.update(table, refresh=True)


def _conflict(path: str, copy: str) -> str:
    return f"{path}: left behind by a folder that moved or went" if path == copy else f"{path}: other version in {copy}"
