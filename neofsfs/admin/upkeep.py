"""The commands that rewrite or delete stored objects: `convert`, `gc`, `prune` and `restore`."""

import contextlib
import os

from neofsfs.admin import layouts, pruning
from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress, files_at
from neofsfs.admin.syncing import refresh, sync
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.format import names
from neofsfs.sync.push.collecting import Unused

_GC_SYNC_PATIENCE = 30.0


async def convert(mount: Mount, path: bytes, layout: str, progress: Progress) -> Json:
    await mount.check_writable()
    await sync(mount, path, None, progress)
    await refresh(mount, path)
    files, tree = files_at(mount.state, await mount.find(path)), mount.state.tree
    converted, failures = await layouts.convert(mount.engine, files, layout == "layered", progress)
    await sync(mount, path, None, progress)  # until the old objects are deleted, other clients still see them
    failed = ((entry, error) for file, error in failures.items() for entry in tree.names_of(file.ino, limit=1))
    return {
        "files": len(converted),
        "bytes": sum(file.size for file in converted),
        "failed": [{"path": mount.shown(tree.path_of(entry)), "error": error} for entry, error in failed],
    }


async def gc(mount: Mount, older_than: float, consent: float, dry_run: bool, progress: Progress) -> Json:
    if not dry_run:
        await mount.check_writable()
        await sync(mount, b"", _GC_SYNC_PATIENCE, progress)  # merges and deletions under way free layers too
    result = await layouts.collect(mount.engine, older_than, consent, dry_run, progress)
    return {
        "searched_at": result.searched_at,
        "layers": _unused_json(result.due),
        "unproven": _unused_json(result.unproven),
        "waiting": _unused_json(result.waiting),
    }


def _unused_json(layers: list[Unused]) -> list[Json]:
    return [
        {"object": encode_id(each.layer.id), "size": each.layer.size, "unused_since": each.since} for each in layers
    ]


async def prune(
    mount: Mount, path: bytes, older_than: float, dry_run: bool, progress: Progress = lambda *_: None
) -> Json:
    if not dry_run:
        await mount.check_writable()
    await refresh(mount, path)  # what this mount shows is never pruned, so it must not be stale
    if not await mount.history.has(mount.stored_path(path)):
        await mount.find(path)  # a wrong path deserves an error
    rows = await pruning.prune(mount.engine, mount.stored_path(path), older_than, dry_run, progress)
    versions = [
        {
            "path": mount.shown(row.path),
            "object": encode_id(row.id),
            "timestamp": row.seconds,
            "size": row.file_size,
        }
        for row in rows
    ]
    return {"versions": versions}


async def restore(
    mount: Mount, path: bytes, to: str | bytes, at: float | None, dry_run: bool, progress: Progress
) -> Json:
    target = os.fsencode(to)
    if mount.special.covers(path) or mount.special.covers(target):
        raise UserError("Give the path that the file has, or had, and none inside .neofs.")
    if target and not names.is_showable(target):
        raise UserError(f"A name can be at most {names.NAME_MAX} bytes long.")
    if not dry_run:
        await mount.check_writable()
    if target != path and not (await mount.find(parent := names.split(target)[0])).is_dir:
        raise UserError(f"{os.fsdecode(parent)!r} is not a directory.")
    for each in {path, target}:
        # What is unsent becomes a version. Where none are kept, sending it would delete the one before.
        if mount.state.objects.keep_versions and not (dry_run and mount.engine.network.is_paused):
            with contextlib.suppress(UserError):  # there is no such path now
                await sync(mount, each, None, progress)
        await refresh(mount, each)
    result = await mount.restorer.restore(mount.stored_path(path), mount.stored_path(target), at, dry_run, progress)
    await mount.engine.watcher.caught_up(None, mount.engine.network.timeout)
    if result["restored"] and not dry_run:
        left = await sync(mount, target, None, progress)
        result["failed"] += left["failed"]
        result["unsent"] = left["waiting"]
    return {"unsent": None, **result}
