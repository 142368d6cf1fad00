"""Whether a file may be changed, as far as the kernel's permission checks cannot know."""

import errno

from neofsfs.format.rows import NEWER_FORMAT
from neofsfs.state.inodes import Inode
from neofsfs.sync.engine import Engine
from neofsfs.vfs.errors import Refusal


def check_writable(engine: Engine, inode: Inode) -> None:
    if engine.network.read_only or inode.virtual:
        raise Refusal(errno.EROFS)
    if inode.superseded:
        raise Refusal(errno.ESTALE)  # the kernel looks the path up again


async def recheck_rights(engine: Engine) -> None:
    """A token may have been renewed, or the eACL changed, since writing was refused."""
    if engine.network.read_only:
        await engine.network.recheck()


async def check_changeable(engine: Engine, inode: Inode) -> None:
    """It may wait for the network, so read the tree again afterwards."""
    await recheck_rights(engine)
    if inode.base and not inode.virtual:
        await engine.groups.ensure(inode)
        await engine.locks.ensure()
    check_writable(engine, inode)
    if inode.base and (inode.base_flags & NEWER_FORMAT or engine.locks.protects(inode)):
        raise Refusal(errno.EPERM)


async def check_movable_below(engine: Engine, path: bytes) -> None:
    await engine.locks.ensure()
    if engine.locks.protects_below(path) or engine.state.objects.any_within(path, NEWER_FORMAT):
        raise Refusal(errno.EPERM)
