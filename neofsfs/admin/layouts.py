"""What the commands do about layered files: `convert`, `gc`, and finding the layers behind a file."""

import stat
import time
from typing import NamedTuple

from neofsfs.admin.pins import Progress
from neofsfs.client.errors import NeoFSError
from neofsfs.format.rows import MANIFEST, Row
from neofsfs.state.content import is_layered, stored_as
from neofsfs.state.content_map import Stored
from neofsfs.state.inodes import Inode
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.engine import Engine
from neofsfs.sync.push.collecting import Unused
from neofsfs.sync.push.layering import can_be_layered
from neofsfs.worker.jobs import UnusedLayer

_FILES_AT_ONCE = 8


class Converted(NamedTuple):
    files: list[Inode]
    failures: dict[Inode, str]


class Collected(NamedTuple):
    searched_at: float  # Unix time
    due: list[Unused]  # what may be deleted, and unless this is a dry run was
    unproven: list[Unused]  # what needs the user's consent
    waiting: list[Unused]  # for the end of the grace period


async def layers_of(engine: Engine, row: Row) -> list[Stored]:
    """Returns the layers that hold a stored file's bytes. A plain one has none."""
    return sorted((await engine.maps.load(stored_as(row))).objects) if row.flags & MANIFEST else []


async def rewrite(engine: Engine, file: Inode, layered: bool) -> None:
    with engine.state.db:
        engine.layering.rewrite(file, layered)
    await engine.barrier.stored(file)


async def convert(engine: Engine, files: list[Inode], layered: bool, progress: Progress) -> Converted:
    """Stores files anew in a layout. Each is replaced as by any other upload, so an interruption loses nothing."""
    wanted = [file for file in files if stat.S_ISREG(file.mode) and _layouts(engine, file) - {layered}]
    result = Converted([], {})
    total, done, left = sum(file.size for file in wanted), 0, len(wanted)

    async def convert_one(file: Inode) -> None:
        nonlocal done, left
        try:
            await engine.groups.ensure(file)
            await engine.locks.ensure()
            if not file.nlink or (layered and not can_be_layered(file, await engine.headers.load_extra(file))):
                return
            if engine.locks.protects(file):
                result.failures[file] = "it is locked"
                return
            await rewrite(engine, file, layered)
            if _layouts(engine, file) - {layered}:
                result.failures[file] = "it changed meanwhile; convert it again"
            else:
                result.files.append(file)
        except (NeoFSError, OSError) as error:
            if not engine.network.online:
                raise
            result.failures[file] = str(error)
        finally:
            done, left = done + file.size, left - 1
            progress(min(done, total), total, left)

    await for_each(wanted, convert_one, _FILES_AT_ONCE)
    return result


def _layouts(engine: Engine, file: Inode) -> set[bool]:
    """Tells for each of a file's stored names whether it is layered."""
    stored = (engine.state.objects.get(entry.object) for entry in engine.state.tree.names_of(file.ino))
    return {bool(known.row.flags & MANIFEST) if known else is_layered(file) for known in stored}


async def collect(engine: Engine, grace: float, consent: float, dry_run: bool, progress: Progress) -> Collected:
    """Deletes the layers that have been unused for `grace`. Consent covers those found unused by that Unix time."""
    unused = await engine.collector.find()
    result = Collected(time.time(), [], [], [])
    for each in unused:
        if each.since > result.searched_at - grace:
            result.waiting.append(each)
        else:
            (result.due if each.is_proven or each.since <= consent else result.unproven).append(each)
    if dry_run:
        return result
    total, done, deleted = sum(each.layer.size for each in result.due), 0, set[bytes]()

    def note(layer: UnusedLayer) -> None:
        nonlocal done
        deleted.add(layer.id)
        done += layer.size
        progress(done, total, len(result.due) - len(deleted))

    await engine.collector.delete(result.due, note)
    return result._replace(due=[each for each in result.due if each.layer.id in deleted])
