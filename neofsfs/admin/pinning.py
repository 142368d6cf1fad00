"""`pin` and `unpin`."""

from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress


async def pin(mount: Mount, path: bytes, progress: Progress) -> Json:
    return (await mount.pins.pin(path, await mount.find(path), progress))._asdict()


async def unpin(mount: Mount, path: bytes) -> Json:
    is_gone = path in mount.state.pins() and mount.state.tree.resolve(mount.stored_path(path)) is None
    return mount.pins.unpin(path, None if is_gone else await mount.find(path))._asdict()
