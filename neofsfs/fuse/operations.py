"""The pyfuse3 operations class. It translates between the kernel's requests and `vfs`, and decides what is cached.

The kernel keeps names and file attributes for long. Only a directory's attributes expire, together with its listing:
every path walk checks them, so the `getattr` that follows is where the listing is renewed and the kernel is told what
changed. An idle mount therefore sends nothing, and a busy one answers `stat` from the kernel.
"""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Sequence

import pyfuse3
from pyfuse3 import (
    EntryAttributes,
    FileHandleT,
    FileInfo,
    FileNameT,
    FlagT,
    InodeT,
    ModeT,
    ReaddirToken,
    RequestContext,
    SetattrFields,
    StatvfsData,
    XAttrNameT,
)

from neofsfs.filesystem import Filesystem
from neofsfs.format.acl import ACCESS_XATTR, DEFAULT_XATTR, Acl
from neofsfs.format.names import NAME_MAX
from neofsfs.fuse import umask
from neofsfs.fuse.errnos import answering_with_errnos, errno_of
from neofsfs.fuse.interrupts import Interrupts
from neofsfs.fuse.kernel import Kernel
from neofsfs.fuse.readdir_cache import ReaddirCache
from neofsfs.state.inodes import Inode
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.metadata import Change
from neofsfs.vfs.namespace import Place

_LONG = 3600.0
_INVALIDATION_PATIENCE = 0.25
_IO_SIZE = 128 << 10
_BLOCK = 4096
_CAPACITY = 1 << 50  # a container has no size of its own
_INODES_MAX = 1 << 32
_COPY_MAX = (1 << 32) - _BLOCK  # the reply has 32 bits for the count, and older kernels ask for more
_ACLS = (ACCESS_XATTR, DEFAULT_XATTR)
_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10
_DOTS = 2  # the positions that "." and ".." take in a directory stream


@answering_with_errnos
class Operations(pyfuse3.Operations):
    supports_dot_lookup = True  # file handles, as NFS servers use them
    # With the write-back cache the kernel keeps its own size for a file, and ignores other writers' versions.
    enable_writeback_cache = False
    enable_acl = True

    def __init__(self, filesystem: Filesystem, kernel: Kernel, interrupts: Interrupts) -> None:
        super().__init__()
        self.interrupts = interrupts
        self._fs = filesystem
        self._lookups = filesystem.lookups
        self._inode = filesystem.lookups.inode
        self._owners = filesystem.owners
        self._kernel = kernel
        self._open_directories: dict[int, Inode] = {}
        self._directory_numbers = itertools.count(1)
        self._readdir_cache = ReaddirCache()

    def init(self) -> None:
        umask.take_over()

    def _place(self, parent: int, name: bytes) -> Place:
        return Place(self._inode(parent), name)

    def _attributes(self, inode: Inode) -> EntryAttributes:
        result = EntryAttributes()
        result.st_ino, result.generation = InodeT(inode.ino), self._lookups.generation(inode.ino)
        result.st_mode = ModeT(inode.mode)
        result.st_uid, result.st_gid = self._owners.shown(inode.uid, inode.gid)
        result.st_rdev = inode.rdev
        result.st_atime_ns, result.st_mtime_ns, result.st_ctime_ns = inode.atime, inode.mtime, inode.ctime
        result.st_blksize = _IO_SIZE
        links, size, fresh_for = inode.nlink, inode.size, None
        if stat.S_ISDIR(inode.mode):
            size, fresh_for = _BLOCK, self._lookups.fresh_for(inode)
            if links:
                links = links + 1 if inode.listed else 1  # 1 tells `find` that subdirectories are not counted
        elif inode.link_group:
            fresh_for = self._lookups.fresh_for(inode)
        result.st_nlink, result.st_size = links, size
        # With no block at all, tar takes a file for zeros unread, whatever a mapping has put there.
        result.st_blocks = (max(size - inode.holes, min(size, 1)) + 511) // 512
        result.attr_timeout = _LONG if fresh_for is None else min(fresh_for, _LONG)
        result.entry_timeout = 0 if inode.virtual else _LONG
        self._kernel.stale_size.discard(inode.ino)
        return result

    async def lookup(self, parent_inode: InodeT, name: FileNameT, ctx: RequestContext) -> EntryAttributes:
        directory = self._inode(parent_inode)
        if inode := await self._lookups.lookup(directory, name):
            found = self._attributes(inode)
            if not directory.listed:  # its first listing does not tell the kernel what has changed
                found.entry_timeout = 0
            return found
        absent = EntryAttributes()
        absent.st_ino, absent.entry_timeout = InodeT(0), 0 if directory.virtual else _LONG
        return absent

    async def forget(self, inode_list: Sequence[tuple[InodeT, int]]) -> None:
        try:
            for ino, _ in inode_list:
                self._lookups.forget(ino)
        except Exception as error:
            errno_of("forget", error)  # only logged: there is no reply to carry it

    async def getattr(self, inode: InodeT, ctx: RequestContext) -> EntryAttributes:
        node = self._inode(inode)
        if node.listed or node.link_group:
            await self._lookups.renew(node)
            await self._kernel.caught_up(inode, _INVALIDATION_PATIENCE)
        return self._attributes(node)

    async def setattr(
        self, inode: InodeT, attr: EntryAttributes, fields: SetattrFields, fh: FileHandleT | None, ctx: RequestContext
    ) -> EntryAttributes:
        node = self._inode(inode)
        change = Change(
            attr.st_mode if fields.update_mode else None,
            *self._owners.chown(attr.st_uid if fields.update_uid else None, attr.st_gid if fields.update_gid else None),
            attr.st_atime_ns if fields.update_atime else None,
            attr.st_mtime_ns if fields.update_mtime else None,
            attr.st_size if fields.update_size else None,
        )
        await self._fs.metadata.change(node, change, has_handle=fh is not None)
        return self._attributes(node)

    async def readlink(self, inode: InodeT, ctx: RequestContext) -> FileNameT:
        return FileNameT(await self._fs.reading.target(self._inode(inode)))

    async def _make(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext, rdev: int = 0, target: bytes | None = None
    ) -> Inode:
        owner = self._owners.stored(ctx.uid, ctx.gid)
        return await self._fs.namespace.create(self._place(parent, name), mode, owner, rdev, target, ctx.umask)

    async def mknod(
        self, parent_inode: InodeT, name: FileNameT, mode: ModeT, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._attributes(await self._make(parent_inode, name, mode, ctx, rdev))

    async def mkdir(self, parent_inode: InodeT, name: FileNameT, mode: ModeT, ctx: RequestContext) -> EntryAttributes:
        return self._attributes(await self._make(parent_inode, name, mode, ctx))

    async def symlink(
        self, parent_inode: InodeT, name: FileNameT, target: FileNameT, ctx: RequestContext
    ) -> EntryAttributes:
        return self._attributes(await self._make(parent_inode, name, stat.S_IFLNK | 0o777, ctx, target=target))

    async def create(
        self, parent_inode: InodeT, name: FileNameT, mode: ModeT, flags: FlagT, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        try:
            inode = await self._make(parent_inode, name, stat.S_IFREG | stat.S_IMODE(mode), ctx)
        except Refusal as refusal:
            if refusal.errno == errno.EEXIST and not flags & os.O_EXCL:
                raise Refusal(errno.ESTALE) from None  # another writer was first: the kernel looks again and opens
            raise
        return FileInfo(FileHandleT(self._fs.files.open_new(inode, flags))), self._attributes(inode)

    async def link(
        self, inode: InodeT, new_parent_inode: InodeT, new_name: FileNameT, ctx: RequestContext
    ) -> EntryAttributes:
        node = self._inode(inode)
        await self._fs.namespace.link(node, self._place(new_parent_inode, new_name))
        return self._attributes(node)

    async def unlink(self, parent_inode: InodeT, name: FileNameT, ctx: RequestContext) -> None:
        await self._fs.namespace.remove(self._place(parent_inode, name), is_dir=False)

    async def rmdir(self, parent_inode: InodeT, name: FileNameT, ctx: RequestContext) -> None:
        await self._fs.namespace.remove(self._place(parent_inode, name), is_dir=True)

    async def rename(
        self,
        parent_inode_old: InodeT,
        name_old: FileNameT,
        parent_inode_new: InodeT,
        name_new: FileNameT,
        flags: FlagT,
        ctx: RequestContext,
    ) -> None:
        if flags not in (0, pyfuse3.RENAME_NOREPLACE, pyfuse3.RENAME_EXCHANGE):
            raise Refusal(errno.EINVAL)
        old, new = self._place(parent_inode_old, name_old), self._place(parent_inode_new, name_new)
        await self._fs.namespace.rename(old, new, replace=not flags, exchange=flags == pyfuse3.RENAME_EXCHANGE)
        if parent_inode_old != parent_inode_new:
            for place in (old, new):
                if (moved := self._lookups.child(*place)) and moved.is_dir:
                    self._kernel.expire_pages(moved.ino)  # its ".."

    async def open(self, inode: InodeT, flags: FlagT, ctx: RequestContext) -> FileInfo:
        node = self._inode(inode)
        await self._fs.files.prepare(node, flags)
        if inode in self._kernel.stale_size:
            raise Refusal(errno.ESTALE)  # or an append would land at the old version's end
        number = self._fs.files.open(node, flags, ctx.uid)
        return FileInfo(FileHandleT(number), keep_cache=self._kernel.may_keep_pages(inode))

    async def read(self, fh: FileHandleT, off: int, size: int) -> bytes:
        return await self._fs.files.read(fh, off, size)

    async def write(self, fh: FileHandleT, off: int, buf: bytes) -> int:
        return await self._fs.files.write(fh, off, buf)

    async def fallocate(self, fh: int, mode: int, offset: int, length: int) -> None:
        if mode & ~(_KEEP_SIZE | _PUNCH_HOLE | _ZERO_RANGE):
            raise Refusal(errno.EOPNOTSUPP)
        if length > _CAPACITY and not mode & _PUNCH_HOLE:
            raise Refusal(errno.ENOSPC)
        zero = bool(mode & (_PUNCH_HOLE | _ZERO_RANGE))
        await self._fs.files.allocate(fh, offset, offset + length, zero=zero, grow=not mode & _KEEP_SIZE)

    async def lseek(self, fh: int, offset: int, whence: int) -> int:
        return await self._fs.files.seek(fh, offset, to_hole=whence == os.SEEK_HOLE)

    async def copy_file_range(self, fh_in: int, off_in: int, fh_out: int, off_out: int, length: int) -> int:
        if off_in == off_out and (count := await self._fs.files.share(fh_in, fh_out, off_in, min(length, _COPY_MAX))):
            return count
        raise Refusal(errno.EOPNOTSUPP)  # the kernel then copies the bytes

    async def flush(self, fh: FileHandleT) -> None:
        await self._fs.files.flush(fh)

    async def fsync(self, fh: FileHandleT, datasync: bool) -> None:
        await self._fs.files.fsync(fh)

    async def release(self, fh: FileHandleT) -> None:
        self._fs.files.release(fh)

    async def opendir(self, inode: InodeT, ctx: RequestContext) -> FileHandleT:
        number = next(self._directory_numbers)
        directory = self._open_directories[number] = self._inode(inode)
        if not directory.virtual:
            self._readdir_cache.allow(number, keep=self._kernel.may_keep_pages(inode))
        return FileHandleT(number)

    async def readdir(self, fh: FileHandleT, start_id: int, token: ReaddirToken) -> None:
        directory = self._open_directories[fh]
        entries = await self._lookups.entries(directory, max(0, start_id - _DOTS), renew=not start_id)
        dots = [(-1, b".", directory), (0, b"..", self._lookups.parent(directory))] if start_id < _DOTS else []
        with contextlib.closing(entries):
            for position, name, inode in itertools.chain(dots[start_id:], entries):
                if not pyfuse3.readdir_reply(token, FileNameT(name), self._attributes(inode), position + _DOTS):
                    return

    async def fsyncdir(self, fh: FileHandleT, datasync: bool) -> None:
        await self._fs.files.fsync_directory(self._open_directories[fh])

    async def releasedir(self, fh: FileHandleT) -> None:
        del self._open_directories[fh]

    async def statfs(self, ctx: RequestContext) -> StatvfsData:
        files, used = self._fs.space.usage()
        result = StatvfsData()
        result.f_bsize = result.f_frsize = _BLOCK
        result.f_blocks = _CAPACITY // _BLOCK
        result.f_bfree = result.f_bavail = max(0, _CAPACITY - used) // _BLOCK
        result.f_files = _INODES_MAX - 1
        result.f_ffree = result.f_favail = result.f_files - files
        result.f_namemax = NAME_MAX
        return result

    async def getxattr(self, inode: InodeT, name: XAttrNameT, ctx: RequestContext) -> bytes:
        if name in _ACLS:
            acl = await self._fs.metadata.get_acl(self._inode(inode), name)
            return acl.to_xattr(self._owners.users.local, self._owners.groups.local)
        return await self._fs.metadata.get_xattr(self._inode(inode), name)

    async def listxattr(self, inode: InodeT, ctx: RequestContext) -> Sequence[XAttrNameT]:
        names = await self._fs.metadata.list_xattrs(self._inode(inode))
        return [XAttrNameT(name) for name in names if ctx.uid == 0 or not name.startswith(b"trusted.")]

    async def setxattr(self, inode: InodeT, name: XAttrNameT, value: bytes, ctx: RequestContext) -> None:
        await self._set_xattr(self._inode(inode), name, value, ctx)

    async def removexattr(self, inode: InodeT, name: XAttrNameT, ctx: RequestContext) -> None:
        await self._set_xattr(self._inode(inode), name, None, ctx)

    async def _set_xattr(self, inode: Inode, name: bytes, value: bytes | None, ctx: RequestContext) -> None:
        metadata, owners = self._fs.metadata, self._owners
        if name not in _ACLS:
            await metadata.set_xattr(inode, name, value)
            return
        acl = Acl.from_xattr(value, owners.users.stored, owners.groups.stored) if value else None
        if name == DEFAULT_XATTR:
            await metadata.set_default_acl(inode, acl)
            return
        _, gid = owners.shown(inode.uid, inode.gid)
        await metadata.set_access_acl(inode, acl, keeps_setgid=bool(inode.mode & stat.S_ISGID) and _is_in(gid, ctx))


def _is_in(gid: int, caller: RequestContext) -> bool:
    """Tells whether the caller is root or a member of a group."""
    with contextlib.suppress(OSError):  # its process is in another namespace
        return caller.uid == 0 or caller.gid == gid or gid in pyfuse3.get_sup_groups(caller.pid)
    return False
