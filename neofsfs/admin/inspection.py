"""`info` and `verify`: the objects behind files, and whether their copies are sound."""

import os
from collections import Counter

from neofsfs.admin import layouts
from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress
from neofsfs.admin.status import queue
from neofsfs.admin.syncing import refresh
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BadCopy
from neofsfs.state.backlog import Backlog
from neofsfs.state.content import base_of, is_layered
from neofsfs.state.content_map import ContentMap, Stored
from neofsfs.state.objects import Known
from neofsfs.sync.core.tasks import for_each
from neofsfs.worker.jobs import Audit, Describe, MayAskEveryNode

_AUDITS_AT_ONCE = 4


async def info(mount: Mount, path: bytes) -> Json:
    inode = await mount.find(path, special=True)
    state, error = mount.metadata.state_of(inode)
    entry = mount.state.tree.resolve(mount.stored_path(path))
    stored = entry.object if entry and mount.state.objects.get(entry.object) else inode.base
    described = await mount.engine.network.call(Describe(stored)) if stored else None
    layers = await mount.engine.maps.load(base_of(inode)) if is_layered(inode) else None
    if stored:
        await mount.engine.locks.ensure()
    return {
        "path": os.fsdecode(path),
        "state": state,
        "error": error,
        "queue": queue(mount, Backlog.of_file(mount.state, inode.ino, mount.stored_path(path))),
        "size": inode.size,
        "locked_until_epoch": mount.state.objects.locks().get(stored) if stored else None,
        "object": described,
        "layout": "layered" if layers else "plain",
        "layers": _layers_json(layers) if layers else [],
    }


def _layers_json(content: ContentMap) -> list[Json]:
    live = Counter[Stored]()
    for extent in content.extents:
        if extent.stored:
            live[extent.stored] += extent.end - extent.start
    return [{"object": encode_id(layer.id), "size": layer.size, "live_bytes": size} for layer, size in live.items()]


async def verify(mount: Mount, path: bytes, progress: Progress) -> Json:
    await refresh(mount, path)
    files = await mount.stored_files(path)
    problems: list[Json] = []
    total, done, left = sum(known.row.file_size for _, known in files), 0, len(files)

    async def audit(file: tuple[str, Known]) -> None:
        nonlocal done, left
        shown, known = file
        found, ids = list[BadCopy](), [known.row.id]
        for key in ids:  # it grows by the file's other objects
            try:
                found += await mount.engine.network.call(Audit(key))
                if key == known.row.id:
                    ids += [layer.id for layer in await layouts.layers_of(mount.engine, known.row)]
                    ids += await mount.metadata_objects(known)
            except NeoFSError as error:
                if not mount.engine.network.online:
                    raise
                found.append(BadCopy(key, "", str(error)))
        problems.extend({"path": shown, **copy._asdict(), "object": encode_id(copy.object)} for copy in found)
        done, left = done + known.row.file_size, left - 1
        progress(done, total, left)

    await for_each(files, audit, _AUDITS_AT_ONCE)
    return {
        "files": len(files),
        "bytes": total,
        "problems": sorted(problems, key=lambda problem: problem["path"]),
        "partial": not await mount.engine.network.call(MayAskEveryNode()),
    }
