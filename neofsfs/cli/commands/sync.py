"""The `sync` and `unmount` commands. Both exit 0 only when everything is in NeoFS."""

import time
from pathlib import Path

import click

from neofsfs.cli.commands.flags import ANY_PATH, parsed_by
from neofsfs.cli.commands.progress import request_with_bar
from neofsfs.cli.config.options import TIME
from neofsfs.cli.host import mount_table
from neofsfs.cli.host.control import Reply
from neofsfs.cli.text import count, files_and_size, printable, warn
from neofsfs.errors import UserError

FAILURES_SHOWN = 10
EXIT_PATIENCE = 60.0


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option("--timeout", **parsed_by(TIME), help="Give up after this long. Uploads go on regardless.")
def sync(path: str, timeout: float | None) -> None:
    """Wait until every change under PATH is in NeoFS.

    Deletions count too, and refused uploads are tried again. It gives up when the network has been unreachable for
    the mount's --timeout, and exits 1 while anything is unsent or refused.
    """
    result = request_with_bar(*mount_table.locate(path), "Uploading", "sync", timeout=timeout)
    if left := _report_leftovers(result):
        raise UserError(f"{left}\nThe mount keeps all that is unsent, and `neofs-mount sync` tries again.")


@click.command()
@click.argument("mountpoint", type=ANY_PATH)
@click.option("--no-wait", is_flag=True, help="Leave unsent work for the next mount.")
def unmount(mountpoint: str, no_wait: bool) -> None:
    """Sync, unmount, and wait for the mount's processes to end.

    If something cannot be sent, the mount stays unless --no-wait is given. Either way the exit status is 1 while
    anything is unsent or refused.
    """
    root, inside = mount_table.locate(mountpoint)
    if inside:
        raise UserError(f"{printable(mountpoint)} is not a mountpoint; it lies in the mount at {printable(root)}")
    if mount_table.is_dead(root):
        mount_table.clear_dead(root)
        raise UserError(
            f"cleared the mount at {printable(root)}, whose process had died.\n"
            "Run the same mount command again to send anything that it left unsent."
        )
    result = request_with_bar(root, "", "Uploading", "unmount", wait=not no_wait)
    left = _report_leftovers(result)
    if not result["unmounted"]:
        raise UserError(f"still mounted. {left}\nTry again, or leave the work for the next mount with --no-wait.")
    _wait_for_exit(result["pids"])
    if left:
        raise UserError(f"unmounted. {left}\nIt stays in the state directory, and the next mount sends it.")


def describe_queue(result: Reply) -> str:
    parts = []
    if result["pending_files"] or result["pending_bytes"]:
        parts.append(files_and_size(result["pending_files"], result["pending_bytes"]))
    if result["pending_deletes"]:
        parts.append(count(result["pending_deletes"], "deletion"))
    return " and ".join(parts)


def _report_leftovers(result: Reply) -> str:
    """Lists the refused files, and returns a summary that is empty if all is stored."""
    failed = result["failed"]
    for failure in failed[:FAILURES_SHOWN]:
        warn(printable(f"{failure['path']}: {failure['error']}"))
    parts = [describe_queue(result), f"{len(failed):,} refused" if failed else ""]
    if not any(parts):
        return ""
    reason = f" ({printable(result['waiting'])})" if result["waiting"] else ""
    return f"Not in NeoFS yet: {'; '.join(filter(None, parts))}{reason}."


def _wait_for_exit(pids: list[int]) -> None:
    deadline = time.monotonic() + EXIT_PATIENCE
    while pids := [pid for pid in pids if is_running(pid)]:
        if time.monotonic() > deadline:
            raise UserError(f"unmounted, but process {pids[0]} is still running; see the mount's log")
        time.sleep(0.01)


def is_running(pid: int) -> bool:
    """Tells whether a process runs. A zombie does not, unless it is only the first of several threads to end."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return False
    state, threads = fields[0], int(fields[17])
    return state not in (b"Z", b"X") or threads > 1
