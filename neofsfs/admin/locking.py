"""`lock`: has NeoFS refuse to delete files until a time."""

import logging

from neofsfs.admin import layouts
from neofsfs.admin.lifetimes import lifetime
from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress, files_at
from neofsfs.admin.syncing import refresh, sync
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.state.objects import Known

log = logging.getLogger(__name__)


async def lock(mount: Mount, path: bytes, seconds: float, progress: Progress) -> Json:
    await mount.check_writable()
    unsent = await sync(mount, path, None, progress)
    if unsent["pending_files"]:
        cause = unsent["failed"][0]["error"] if unsent["failed"] else unsent["waiting"]
        raise UserError(f"Only stored files can be locked, and some are not: {cause}")
    for file in files_at(mount.state, await mount.find(path)):
        if file.nlink > 1 and mount.state.tree.is_dirty(file.ino):
            await mount.engine.barrier.stored(file)  # its names outside the path are locked with it
    end = await lifetime(mount.engine, seconds)
    await refresh(mount, path)  # a lock on a version that was just replaced would protect nothing that shows
    for _, known in await mount.stored_files(path):
        if known.ino and (meta := known.row.meta) and meta.has_log:  # its entries could change a locked file
            await layouts.rewrite(mount.engine, mount.state.inodes[known.ino], layered=True)
    stored = await mount.stored_files(path)
    layers = {each.id: each.size for _, known in stored for each in await layouts.layers_of(mount.engine, known.row)}
    for shown, known in stored:
        inode = mount.state.inodes.find(known.ino) if known.ino else None
        is_current = (now := mount.state.objects.get(known.row.id)) is not None and now.visible
        if not is_current or (inode and (inode.writers or mount.state.tree.is_dirty(inode.ino))):
            raise UserError(f"Nothing was locked, as {shown!r} is being written.\nClose it and try again.")
    files = {known.row.id: known.row.size for _, known in stored}
    left = layers | files
    total, done = sum(left.values()), 0

    def placed(object_id: bytes) -> None:
        nonlocal done
        done += left.pop(object_id)
        progress(done, total, len(left))

    await mount.engine.locks.add([set(layers), set(files)], end.until_epoch, placed)
    await _lock_metadata(mount, stored, end.until_epoch)  # last, or a file that failed to lock could not be changed
    return {"files": len(files), **end._asdict()}


async def _lock_metadata(mount: Mount, stored: list[tuple[str, Known]], until_epoch: int) -> None:
    owners = {key: shown for shown, known in stored for key in await mount.metadata_objects(known)}
    for key, fate in (await mount.engine.fates.of(list(owners), retry=True)).items():
        if fate.is_gone:
            log.warning("Metadata of %r is not locked, as object %s is gone", owners.pop(key), encode_id(key))
    await mount.engine.locks.add([set(owners)], until_epoch, lambda _: None)


async def plan_lock(mount: Mount, path: bytes, seconds: float) -> Json:
    await mount.check_writable()
    await refresh(mount, path)
    files, end = files_at(mount.state, await mount.find(path)), await lifetime(mount.engine, seconds)
    sizes = [file.size for file in files for _ in range(file.nlink)]  # each name is an object
    return {"files": len(sizes), "bytes": sum(sizes), **end._asdict()}
