"""The commands that rewrite or delete stored objects: `convert`, `gc` and `prune`."""

from neofsfs.admin import layouts, pruning
from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress, files_at
from neofsfs.admin.syncing import refresh, sync
from neofsfs.client.ids import encode_id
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


async def prune(mount: Mount, path: bytes, older_than: float, dry_run: bool) -> Json:
    if not dry_run:
        await mount.check_writable()
    await refresh(mount, path)  # what this mount shows is never pruned, so it must not be stale
    if not await mount.history.has(mount.stored_path(path)):
        await mount.find(path)  # a wrong path deserves an error
    rows = await pruning.prune(mount.engine, mount.stored_path(path), older_than, dry_run)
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
