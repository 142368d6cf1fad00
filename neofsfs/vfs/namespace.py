"""Changing names: creating, linking, removing and renaming.

Each operation first waits for whatever it needs from the network, and then makes its whole change in one transaction
with no wait inside, having read the entries again.
"""

import errno
import json
import stat
import time
from dataclasses import dataclass
from typing import NamedTuple

from neofsfs.format import attributes, names
from neofsfs.format.acl import STORED_DEFAULT, Acl
from neofsfs.format.meta import format_xattrs
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.state import State
from neofsfs.state.tree import Entry
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.pull.groups import Groups
from neofsfs.sync.pull.listings import Listings
from neofsfs.sync.push.directory_times import DirectoryTimes
from neofsfs.sync.push.edits import Edits
from neofsfs.sync.push.orphans import Orphans
from neofsfs.sync.push.predecessors import exposed_by_rename
from neofsfs.sync.push.uploads import Uploads
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.guard import Guard
from neofsfs.vfs.owners import Owner
from neofsfs.vfs.space import Space

_LINK_MAX = 65000
_SURELY_FITS = 256  # a path no longer than this needs no check against the header's limit


class Place(NamedTuple):
    directory: Inode
    name: bytes


def _restrict(new: Inode, inherited: Acl | None, umask: int) -> None:
    """Applies the directory's default ACL to a new inode, or else the umask."""
    if inherited is None:
        new.mode &= ~umask
        return
    new.mode &= inherited.mode | ~0o777
    new.acl = inherited.entries
    if new.is_dir:
        new.xattrs = format_xattrs({STORED_DEFAULT: inherited.format().encode()})


@dataclass
class Namespace:
    _state: State
    _guard: Guard
    _space: Space
    _listings: Listings
    _groups: Groups
    _headers: Headers
    _edits: Edits
    _orphans: Orphans
    _disk_sync: DiskSync
    _uploads: Uploads
    _times: DirectoryTimes

    def __post_init__(self) -> None:
        self._tree, self._inodes = self._state.tree, self._state.inodes

    async def _open_for_change(self, directory: Inode) -> None:
        await self._guard.recheck_rights()
        self._guard.check_writable(directory)
        await self._listings.ensure(directory)

    def _entry(self, place: Place) -> Entry | None:
        self._guard.check_writable(place.directory)
        if not place.directory.nlink:
            raise Refusal(errno.ENOENT)
        if len(place.name) > names.NAME_MAX:
            raise Refusal(errno.ENAMETOOLONG)
        return self._tree.get(place.directory.ino, place.name)

    def _path(self, place: Place) -> bytes:
        return names.join(self._tree.path(place.directory.ino), place.name)

    def _check_fits(self, path: bytes, inode: Inode | None = None) -> None:
        if len(path) > _SURELY_FITS or self._state.is_encrypted:
            extra, acl = (json.loads(inode.extra or "{}"), inode.acl) if inode else ({}, "")
            if not attributes.fits(path, extra, acl, sealed=self._state.is_encrypted):
                raise Refusal(errno.ENAMETOOLONG)

    async def create(
        self, place: Place, mode: int, owner: Owner, rdev: int = 0, target: bytes | None = None, umask: int = 0
    ) -> Inode:
        """Makes a file of any type, or a directory."""
        directory = place.directory
        await self._open_for_change(directory)
        await self._space.reserve(0)
        inherited = await self._headers.load_default_acl(directory)
        if self._entry(place):
            raise Refusal(errno.EEXIST)
        is_dir, gid = stat.S_ISDIR(mode), owner.gid
        if directory.mode & stat.S_ISGID:
            gid = directory.gid
            mode |= stat.S_ISGID if is_dir else 0
        now = time.time_ns()
        inode = Inode(self._inodes.new_number(), mode, owner.uid, gid, now, now, now, len(target or b""))
        inode.rdev, inode.target, inode.listed, inode.layers = rdev, target, is_dir, []
        if not stat.S_ISLNK(mode):
            _restrict(inode, inherited, umask)
        self._check_fits(self._path(place), inode)
        with self._state.db:
            if stat.S_ISREG(mode):
                self._state.content(inode).open_layer(0)
            self._attach(Entry(None, directory.ino, place.name, inode.ino, is_dir), inode)
            self._inodes.insert(inode)
            self._times.touch(directory, now)
        if is_dir:
            self._listings.created(inode)
        elif stat.S_ISREG(mode):
            self._disk_sync.closed.add(inode.ino)
        return inode

    def _attach(self, entry: Entry, inode: Inode) -> None:
        """Adds a dirty name."""
        now, due = self._edits.window()
        self._tree.attach(entry._replace(since=now if entry.since is None else entry.since, due=due, error=None), inode)

    async def link(self, inode: Inode, place: Place) -> None:
        await self._open_for_change(place.directory)
        await self._guard.check_changeable(inode)
        if self._entry(place):
            raise Refusal(errno.EEXIST)
        if not inode.nlink:
            raise Refusal(errno.ENOENT)
        if inode.nlink >= _LINK_MAX:
            raise Refusal(errno.EMLINK)
        self._check_fits(self._path(place), inode)
        with self._state.db:
            self._attach(Entry(None, place.directory.ino, place.name, inode.ino, is_dir=False), inode)
            inode.ctime = time.time_ns()
            self._times.touch(place.directory, inode.ctime)
            self._edits.linked(inode)

    async def remove(self, place: Place, is_dir: bool) -> None:
        await self._open_for_change(place.directory)
        while True:
            entry = self._entry(place)
            if entry is None:
                raise Refusal(errno.ENOENT)
            inode = self._inodes[entry.ino]
            await self._prepare_removal(inode)
            if (entry := self._entry(place)) and entry.ino == inode.ino:
                break
        self._check_removable(entry, is_dir)
        now = time.time_ns()
        with self._state.db:
            self._edits.release_name(entry)
            self._tree.detach(entry, inode)
            self._lose_name(inode, now)
            self._left(place.directory, now)

    async def _prepare_removal(self, inode: Inode) -> None:
        await self._guard.check_changeable(inode)
        if inode.is_dir:
            await self._listings.ensure(inode)

    def _check_removable(self, entry: Entry, is_dir: bool) -> None:
        if entry.is_dir != is_dir:
            raise Refusal(errno.EISDIR if entry.is_dir else errno.ENOTDIR)
        if is_dir and not self._tree.is_empty(entry.ino):
            raise Refusal(errno.ENOTEMPTY)

    def _lose_name(self, inode: Inode, now: int) -> None:
        inode.ctime = now
        self._inodes.save(inode)
        if inode.nlink:
            self._tree.unblock(inode.ino)  # the name that left may have been the next to be sent
        else:
            self._orphans.unlinked(inode, self._edits.window()[1])
            self._uploads.cancel(inode)
            self._listings.removed(inode)

    def _left(self, directory: Inode, now: int) -> None:
        """Notes that an entry has left. A directory that only its entries implied needs a marker once they are gone."""
        self._times.touch(directory, now)
        if directory.ino != ROOT and self._tree.is_empty(directory.ino):
            (entry,) = self._tree.names_of(directory.ino)
            if entry.object is None:
                self._edits.postpone(directory)

    async def rename(self, old: Place, new: Place, *, replace: bool, exchange: bool) -> None:
        await self._open_for_change(old.directory)
        await self._open_for_change(new.directory)
        prepared = None
        while True:
            source, target = self._entry(old), self._entry(new)
            if source is None or (exchange and target is None):
                raise Refusal(errno.ENOENT)
            if target and not (replace or exchange):
                raise Refusal(errno.EEXIST)
            if prepared == (source.ino, target and target.ino):
                break
            prepared = source.ino, target and target.ino
            moving, replaced = self._inodes[source.ino], self._inodes[target.ino] if target else None
            await self._prepare_move(moving, self._path(new))
            if replaced and exchange:
                await self._prepare_move(replaced, self._path(old))
            elif replaced:
                await self._prepare_removal(replaced)
            await self._sync_exposed(old, new, exchange)
        if target and target.ino == source.ino:
            return
        if target and not exchange:
            self._check_removable(target, source.is_dir)
        with self._state.db:
            self._move(source, target, old, new, exchange)

    async def _prepare_move(self, inode: Inode, new_path: bytes) -> None:
        """Checks that an inode may move. A directory is listed in full first: what is not known would stay behind."""
        await self._guard.check_changeable(inode)
        self._check_fits(new_path, inode)
        if inode.is_dir:
            old_path = self._tree.path(inode.ino)
            async for directory in self._listings.walk(inode):
                await self._groups.ensure_in(directory)
                if directory.nlink and (len(new_path) > len(old_path) or self._state.is_encrypted):
                    moved = new_path + self._tree.path(directory.ino).removeprefix(old_path)
                    self._check_fits(names.join(moved, self._tree.longest_name(directory.ino)))
            await self._guard.check_movable_below(old_path)

    async def _sync_exposed(self, old: Place, new: Place, exchange: bool) -> None:
        source = self._entry(old)
        if source and (exposed := exposed_by_rename(self._state, source, self._entry(new), exchange)):
            await self._disk_sync.sync(*exposed)

    def _move(self, source: Entry, target: Entry | None, old: Place, new: Place, exchange: bool) -> None:
        edits, now = self._edits, time.time_ns()
        leaving = [(entry, self._inodes[entry.ino]) for entry in (source, target) if entry]
        for entry, inode in leaving:
            edits.release_name(entry)
            if entry.is_dir:
                edits.release_names_below(inode)
        for entry, inode in leaving:
            self._tree.detach(entry, inode)
        # A name keeps its position, so that a directory stream meets it exactly once.
        position = target.id if target else source.id if old.directory is new.directory else None
        arrivals = [(position, new), (source.id, old)] if exchange else [(position, new)]
        for (entry, inode), (position, place) in zip(leaving, arrivals, strict=False):
            self._attach(entry._replace(id=position, parent=place.directory.ino, name=place.name), inode)
            inode.ctime = now
            self._inodes.save(inode)
        if target and not exchange:
            self._lose_name(leaving[1][1], now)
        self._times.touch(new.directory, now)
        self._left(old.directory, now)
