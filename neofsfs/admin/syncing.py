"""`sync`, which waits for this mount's changes to go out, and `refresh`, which brings other writers' in."""

import contextlib
import math

import trio

from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.pins import Progress
from neofsfs.admin.status import pending
from neofsfs.client.errors import NeoFSError
from neofsfs.format import names
from neofsfs.state.backlog import Backlog
from neofsfs.state.inodes import ROOT, Inode

_PROGRESS_EVERY = 0.2


async def sync(mount: Mount, path: bytes, timeout: float | None = None, progress: Progress = lambda *_: None) -> Json:
    top, tree = mount.stored_path(path), mount.state.tree
    if not (mount.engine.network.outage or mount.engine.network.refusal):
        with contextlib.suppress(OSError), mount.state.db:
            mount.engine.layering.tidy_within(top)
    before, entry = trio.current_time(), tree.resolve(top)
    if entry is None and not mount.state.objects.at(top):
        await mount.find(path)  # only what is local can be pending, but a wrong path deserves an error
    if entry and entry.is_dir:
        backlog = Backlog.of_subtree(mount.state, entry.ino)
    else:
        backlog = Backlog.of_file(mount.state, entry.ino if entry else 0, top)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_report, mount, backlog, before, top, progress)
        # The result names the obstacle.
        with trio.move_on_after(math.inf if timeout is None else timeout), contextlib.suppress(NeoFSError, OSError):
            await mount.engine.barrier.drain(backlog, before, lambda other: names.is_within(other, top))
            await mount.engine.streaming.delete_unwanted()
            await mount.engine.directory_times.store_within(top, before)
            if backlog.has_work(before):  # the companions that new times replace
                await mount.engine.barrier.drain(backlog, before, lambda other: False)
        nursery.cancel_scope.cancel()
    return pending(mount, backlog, before)


async def _report(mount: Mount, backlog: Backlog, before: float, top: bytes, progress: Progress) -> None:
    total, pause = 0, _PROGRESS_EVERY
    while True:
        await trio.sleep(pause)
        began = trio.current_time()
        summary = backlog.summary(before)
        uploads = (upload for path, upload in mount.engine.uploads.by_path.items() if names.is_within(path, top))
        left = max(0, summary.bytes - sum(min(upload.sent, upload.size) for upload in uploads))
        total = max(total, summary.bytes)
        progress(total - left, total, summary.files + summary.deletes)
        pause = max(_PROGRESS_EVERY, 20 * (trio.current_time() - began))


async def refresh(mount: Mount, path: bytes) -> Json:
    engine, tree = mount.engine, mount.state.tree
    engine.locks.forget()
    engine.directories.forget_shared()
    engine.groups.forget()
    inode: Inode | None = mount.state.inodes[ROOT]
    for name in filter(None, path.split(b"/")):
        if inode and inode.is_dir:
            await engine.listings.refresh(inode, trio.current_time(), wide=False)
        entry = tree.get(inode.ino, name) if inode else None
        inode = mount.state.inodes[entry.ino] if entry else None
    if inode and inode.is_dir:
        async for _ in engine.listings.walk(inode, anew=True):
            pass
    await engine.watcher.caught_up(None, engine.network.timeout)
    return {}
