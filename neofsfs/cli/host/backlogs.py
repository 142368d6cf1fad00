"""Finds the unsent work that no mount shows."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from neofsfs.cli.host import state_dirs
from neofsfs.cli.host.control import Channel, Reply
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError

_PATIENCE = 5.0
_PENDING = ("pending_files", "pending_bytes", "pending_deletes")


def unmounted(mounted: Iterable[str]) -> Iterator[Reply]:
    """Yields, ready for JSON, the state directories besides these that hold unsent work or cannot be read."""
    skipped = set(map(os.path.realpath, mounted))
    for directory, mountpoint in state_dirs.known().items():
        if str(directory) in skipped:
            continue
        try:
            found = _examine(directory)
        except UserError as error:
            found = {"error": str(error)}
        if found:
            blank = dict.fromkeys(["container", "subdir", *_PENDING, "pid", "error"])
            yield {"state_dir": str(directory), "mountpoint": mountpoint, **blank, **found}


def _examine(directory: Path) -> Reply | None:
    from neofsfs.state.unmounted import InUse, left_over  # slow to import

    try:
        left = left_over(directory)
    except InUse:  # by a mount that is finishing its uploads after `umount`, or is in another namespace
        status = Channel(directory).request("status", patience=_PATIENCE)
        return {key: status[key] for key in ("container", "pid", *_PENDING)} if any(map(status.get, _PENDING)) else None
    if left is None:
        return None
    pending = dict(zip(_PENDING, left.unsent, strict=True))
    return {"container": encode_id(left.container), "subdir": os.fsdecode(left.subdir), **pending}
