"""Makes the names of a directory show the objects that are known to be there.

A name that is dirty, or open for writing, is left alone, and so are the objects at its path: they stay NEW, so that
nothing local displaces them, and the next listing takes them up. Every method runs in the caller's transaction.
"""

import logging
import os
import stat
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, Protocol

from neofsfs.format import names, winner
from neofsfs.format.meta import Meta, clamp_time
from neofsfs.format.rows import SIGNED, Row
from neofsfs.state import moved_folders
from neofsfs.state.backlog import Backlog
from neofsfs.state.content import set_base, stored_as
from neofsfs.state.inodes import Defaults, Inode
from neofsfs.state.objects import Known, Role, competing
from neofsfs.state.state import State
from neofsfs.state.tree import NO_GENERATION, Entry

log = logging.getLogger(__name__)


class Watcher(Protocol):
    """Hears of the changes that no local system call made."""

    def entry_changed(self, parent: int, name: bytes) -> None: ...
    def attributes_changed(self, ino: int) -> None: ...
    def content_changed(self, ino: int) -> None: ...
    def expire_pages(self, ino: int) -> None: ...
    async def caught_up(self, directory: int | None, patience: float) -> None: ...


class Version(NamedTuple):
    """A stored object, and the row that holds its metadata: a companion or itself."""

    row: Row
    described: Row
    meta: Meta | None

    @classmethod
    def of(cls, row: Row, companion: Row | None = None) -> "Version":
        meta = companion.meta if companion else None
        if not (meta and stat.S_IFMT(meta.mode) == row.file_type):
            companion, meta = None, row.meta
        if row.head_text and meta and (head := row.head) and not (companion and row.prefixes[1] in meta.replaces):
            meta = meta._replace(mtime=head.mtime, ctime=head.ctime)
        return cls(row, companion or row, meta)

    @property
    def companion(self) -> bytes | None:
        return None if self.described is self.row else self.described.id

    @property
    def counter(self) -> int:
        return self.meta.counter if self.meta else 0


def inode_for(ino: int, version: Version, defaults: Defaults) -> Inode:
    """Returns a new inode that shows a stored version."""
    inode = Inode(ino, version.row.file_type, 0, 0, 0, 0, 0)
    _take_content(inode, version)
    _take_metadata(inode, version, defaults)
    return inode


def _take_content(inode: Inode, version: Version) -> None:
    row, file_type = version.row, stat.S_IFMT(inode.mode)
    set_base(inode, row, inode.data_gen)
    inode.size = inode.base_size if file_type in (stat.S_IFREG, stat.S_IFLNK) else 0
    inode.holes = row.holes
    inode.target = version.meta.target if version.meta and file_type == stat.S_IFLNK else None
    if file_type == stat.S_IFLNK and not inode.size and (own := row.meta):  # GeeseFS keeps it in an attribute
        inode.target, inode.size = own.target, len(own.target or b"")
    inode.extra = None


def _take_metadata(inode: Inode, version: Version, defaults: Defaults) -> None:
    meta = version.meta
    lacks = (meta.lacks or "") if meta else "mug"
    inode.described_by, inode.plain = version.described.id, lacks == "mug"
    inode.xattrs = None if meta and meta.has_xattrs else ""
    inode.acl = meta.acl if meta else ""
    if meta:
        inode.mode, inode.uid, inode.gid, inode.atime, inode.mtime, inode.ctime = meta[:6]
        inode.rdev = meta.rdev
    else:
        inode.atime = inode.mtime = inode.ctime = clamp_time(version.row.seconds * 10**9)
    if lacks:
        inode.mode = defaults.mode(inode.is_dir) if "m" in lacks else inode.mode
        inode.uid = defaults.uid if "u" in lacks else inode.uid
        inode.gid = defaults.gid if "g" in lacks else inode.gid


class Reconciler:
    def __init__(self, state: State, watcher: Watcher, orphaned: Callable[[Inode], None]) -> None:
        self._state = state
        self._watcher = watcher
        self._orphaned = orphaned
        self._unsettled: set[Inode] = set()
        self._times: dict[bytes, Meta] = {}  # the newest that companions give each unsettled directory's path

    def adopt(self, directory: Inode, versions: Iterable[Version], announce: bool) -> None:
        """Adds files the quick way. Each must be alone at a path that has no entry."""
        state = self._state
        inodes, entries, rows = [], [], []
        for version in versions:
            inode = inode_for(state.inodes.new_number(), version, state.inodes.defaults)
            inode.nlink = 1
            inodes.append(inode)
            entries.append(Entry(None, directory.ino, version.row.name, inode.ino, False, version.row.id, None, 0, 0))
            rows.append((version.row, Role.SHOWN, inode.ino))
            if announce:
                self._announce(directory, version.row.name)
        state.inodes.insert_many(inodes)
        state.tree.insert_many(entries)
        state.objects.add(rows)

    def reconcile(self, directory: Inode, name: bytes, proof: Row | None) -> None:
        """Makes a name show its objects. `proof` is one below it, which makes it a directory even without a marker."""
        tree, objects = self._state.tree, self._state.objects
        here = objects.at(names.join(tree.path(directory.ino), name))
        current = self._entries_showing(directory, name, here)
        if any(map(self._is_busy, current.values())):
            return
        leaving = {known.row.id for known in here if known.role == Role.DISPLACED}
        marker = winner.choose([known.row for known in competing(here, True)], leaving).winner
        chosen, copies = winner.choose([known.row for known in competing(here, False)], leaving)
        entry = current.get(name)
        if marker or proof or (entry and entry.is_dir):
            chosen, copies = marker, [chosen, *copies] if chosen else copies
        wanted = {names.conflict_name(name, row.id): row for row in copies}

        if entry and (borrowed := objects.get(entry.object)) and borrowed.role == Role.COPY:
            if not (chosen or proof):
                return  # the conflict copy of another name
            objects.assign(borrowed.row.id, Role.NEW)
        for stale in current.keys() - wanted.keys() - {name}:
            self.remove(current[stale])
        roles = {known.row.id: Role.HIDDEN for known in here if known.role != Role.DISPLACED}
        if chosen:
            self._show(directory, name, entry, self._version(chosen, here, leaving), roles, Role.SHOWN)
        elif entry and entry.is_dir:
            tree.update(entry._replace(object=None))
            if entry.object:
                self._note_lost_marker(entry, proof)
        else:
            if entry:
                self.remove(entry)
            if proof:
                self._imply_directory(directory, name, proof)
        for copy_name, row in wanted.items():
            if copy_name not in current and tree.get(directory.ino, copy_name):
                roles[row.id] = Role.NEW  # a real file has that name for now
                continue
            if copy_name not in current:
                log.warning("%r has a concurrent version, kept as %r", os.fsdecode(row.path), os.fsdecode(copy_name))
            self._show(
                directory, copy_name, current.get(copy_name), self._version(row, here, leaving), roles, Role.COPY
            )
        self._assign(here, roles)

    def advance(self, directory: Inode, row: Row) -> None:
        """Shows a manifest's longer log, unless its name is busy: the next Put there replaces only what was shown."""
        objects = self._state.objects
        known, here = objects.get(row.id), objects.at(row.path)
        if not known or known.role == Role.DISPLACED or row.log_length <= known.row.log_length:
            return
        entries = self._entries_showing(directory, row.name, here).values()
        if not any(map(self._is_busy, entries)):
            objects.advance(row.id, row.head_text)
            self._unsettled |= {self._state.inodes[entry.ino] for entry in entries if entry.object == row.id}
            self.reconcile(directory, row.name, None)
            self.settle()

    def _note_lost_marker(self, entry: Entry, proof: Row | None) -> None:
        """Reports a folder that another writer moved or removed, if what was written in it here stays behind."""
        state, path = self._state, self._state.tree.path_of(entry)
        is_unsent = Backlog.of_subtree(state, entry.ino).summary().files
        if is_unsent or (proof and state.objects.any_within(path, SIGNED)):
            moved_folders.remember(state, path, entry.ino)
            log.warning("Conflict: another writer moved or removed %r, which still holds files", os.fsdecode(path))

    def reconcile_root(self, root: Entry) -> None:
        if self._is_busy(root):
            return
        here = [known for known in self._state.objects.at(root.name) if known.row.is_dir]
        leaving = {known.row.id for known in here if known.role == Role.DISPLACED}
        marker = winner.choose([known.row for known in competing(here, True)], leaving).winner
        roles = {known.row.id: Role.HIDDEN for known in here if known.role != Role.DISPLACED}
        if marker:
            self._show(self._state.inodes[root.ino], root.name, root, Version.of(marker), roles, Role.SHOWN)
        self._assign(here, roles)

    def _assign(self, here: list[Known], roles: dict[bytes, Role]) -> None:
        if times := [known.row for known in here if known.row.is_times and known.role != Role.DISPLACED]:
            roles |= {row.id: Role.SHOWN for row in times}
            self._times[times[0].path] = max(filter(None, (row.meta for row in times)), key=lambda meta: meta.ctime)
        for known in here:
            if roles.get(known.row.id, known.role) != known.role:
                self._state.objects.assign(known.row.id, roles[known.row.id])

    def _entries_showing(self, directory: Inode, name: bytes, here: list[Known]) -> dict[bytes, Entry]:
        tree = self._state.tree
        entries = [tree.get(directory.ino, name)]
        for known in here:
            if known.role == Role.COPY:
                copy = tree.get(directory.ino, names.conflict_name(name, known.row.id))
                entries.append(copy if copy and copy.object == known.row.id else None)
        return {entry.name: entry for entry in entries if entry}

    def _is_busy(self, entry: Entry) -> bool:
        return entry.dirty or self._is_in_use(self._state.inodes[entry.ino])

    def _is_in_use(self, inode: Inode) -> bool:
        if inode.writers or inode.uploading:
            return True
        return inode.nlink > 1 and not inode.is_dir and self._state.tree.is_dirty(inode.ino)

    def _version(self, row: Row, here: list[Known], leaving: set[bytes]) -> Version:
        companions = [known.row for known in here if known.row.describes(row)]
        return Version.of(row, winner.choose(companions, leaving).winner)

    def _show(
        self, directory: Inode, name: bytes, entry: Entry | None, version: Version, roles: dict[bytes, Role], role: Role
    ) -> None:
        state, row = self._state, version.row
        is_dir = version.row.file_type == stat.S_IFDIR
        group = version.meta.group if version.meta and role == Role.SHOWN and not is_dir else None
        member = state.inodes.in_group(group) if group else None
        if member and stat.S_IFMT(member.mode) != version.row.file_type:
            group = member = None
        inode = state.inodes[entry.ino] if entry else None
        if member and member is not inode and (self._is_in_use(member) or state.tree.is_dirty(member.ino)):
            roles[row.id] = Role.NEW
            if entry and entry.object in roles:
                roles[entry.object] = role
            return
        roles[row.id] = role
        if version.companion:
            roles[version.companion] = Role.SHOWN
        if entry and inode:
            if (entry.object, entry.companion) == (row.id, version.companion):
                state.objects.assign(row.id, role, inode.ino)  # its row may have been entered anew
                return
            leaves_group = not is_dir and inode.nlink > 1 and inode.link_group != group
            if stat.S_IFMT(inode.mode) != version.row.file_type or leaves_group or member not in (None, inode):
                self.remove(entry)
                entry = None
        if entry and inode:
            state.tree.update(entry._replace(object=row.id, companion=version.companion))
            inode.link_group = group
        else:
            inode = member or self._new_inode(version, group)
            state.tree.attach(Entry(None, directory.ino, name, inode.ino, is_dir, row.id, version.companion), inode)
            self._announce(directory, name)
        state.inodes.save(inode)
        state.objects.assign(row.id, role, inode.ino)
        self._unsettled.add(inode)

    def _new_inode(self, version: Version, group: bytes | None) -> Inode:
        inodes = self._state.inodes
        inode = inode_for(inodes.new_number(), version, inodes.defaults)
        inode.link_group, inode.meta_gen = group, version.counter
        inodes.insert(inode)
        return inode

    def _imply_directory(self, directory: Inode, name: bytes, proof: Row) -> None:
        if (path := names.join(self._state.tree.path(directory.ino), name)) in moved_folders.remembered(self._state):
            log.warning("Conflict: %r was renamed, and another writer's files stay behind in it", os.fsdecode(path))
        inodes, when = self._state.inodes, clamp_time(proof.seconds * 10**9)
        uid, gid, _ = inodes.defaults
        inode = Inode(inodes.new_number(), inodes.defaults.mode(is_dir=True), uid, gid, when, when, when, plain=True)
        self._state.tree.attach(Entry(None, directory.ino, name, inode.ino, is_dir=True), inode)
        inodes.insert(inode)
        self._announce(directory, name)

    def remove(self, entry: Entry, detach: Callable[[Entry, Inode], None] | None = None) -> None:
        """Takes away a name that another writer removed."""
        inode = self._state.inodes[entry.ino]
        (detach or self._state.tree.detach)(entry, inode)
        self._state.inodes.save(inode)
        self._announce(self._state.inodes[entry.parent], entry.name)
        self._watcher.attributes_changed(inode.ino)
        if inode.nlink:
            self._unsettled.add(inode)
        else:
            self._supersede(inode)

    def restore(self, withdrawn: Entry) -> None:
        """Shows what a withdrawn name would have replaced, without waiting for a listing."""
        self.reconcile(self._state.inodes[withdrawn.parent], withdrawn.name, None)
        self.settle()

    def _supersede(self, inode: Inode) -> None:
        inode.superseded = True
        self._orphaned(inode)

    def _announce(self, directory: Inode, name: bytes) -> None:
        if directory.listed:
            # Programs that cache a listing look at this time. The change is local and is not stored.
            directory.mtime = directory.ctime = time.time_ns()
            self._watcher.entry_changed(directory.ino, name)

    def settle(self) -> None:
        """Has each inode whose names were changed follow the newest version among them."""
        unsettled, self._unsettled = self._unsettled, set()
        for inode in unsettled:
            if inode.nlink and not inode.writers and not self._state.tree.is_dirty(inode.ino):
                self._follow(inode)
        while self._times:
            self._take_times(*self._times.popitem())

    def _take_times(self, path: bytes, times: Meta) -> None:
        if (entry := self._state.tree.resolve(path)) and entry.is_dir:
            directory = self._state.inodes[entry.ino]
            is_guess = not (entry.object or directory.listed)
            if times.ctime > directory.ctime or is_guess:
                directory.mtime, directory.ctime = times.mtime, times.ctime
                self._state.inodes.save_times(directory)
                self._watcher.attributes_changed(directory.ino)

    def _follow(self, inode: Inode) -> None:
        state = self._state
        members = {}
        for entry in state.tree.names_of(inode.ino):
            if known := state.objects.get(entry.object):
                companion = state.objects.get(entry.companion) if entry.companion else None
                members[entry] = Version.of(known.row, companion.row if companion else None)
        if not members:
            return
        best = max(members.values(), key=lambda version: (version.counter, winner.rank(version.row)))
        current = [version for version in members.values() if _same_state(version, best)]
        replaced = {prefix for version in current for prefix in version.row.replaces}
        for entry, version in list(members.items()):
            if not (_same_content(version, best) or replaced.issuperset(version.row.prefixes)):
                self._split_off(entry, inode, members.pop(entry))
        base = inode.base, inode.base_head
        if is_new := all((version.row.id, stored_as(version.row).head) != base for version in current):
            is_same_content = inode.link_group and _state_of(best) == (inode.meta_gen, inode.mtime, inode.size)
            if not (is_same_content or inode.is_dir):
                inode = self._make_way(inode)
                state.content(inode).mark_changed()
            _take_content(inode, best)
        if (is_new and best.row.head_text) or all(version.described.id != inode.described_by for version in current):
            _take_metadata(inode, best, state.inodes.defaults)
        if inode.link_group:
            inode.meta_gen = best.counter
        state.inodes.save(inode)
        self._watcher.attributes_changed(inode.ino)
        for entry, version in members.items():
            data_gen = inode.data_gen if version in current else NO_GENERATION
            state.tree.update(entry._replace(data_gen=data_gen, meta_gen=inode.meta_gen))

    def _split_off(self, entry: Entry, inode: Inode, version: Version) -> None:
        """Makes a hard link a file of its own, because the newest version's writer did not see its content."""
        state, own = self._state, self._new_inode(version, None)
        state.tree.detach(entry, inode)
        state.tree.attach(entry._replace(ino=own.ino, data_gen=own.data_gen, meta_gen=own.meta_gen), own)
        state.inodes.save(own)
        state.objects.assign(version.row.id, Role.SHOWN, own.ino)
        self._watcher.entry_changed(entry.parent, entry.name)

    def _make_way(self, inode: Inode) -> Inode:
        """Returns the inode for new content. An open one keeps the old bytes, or a reader would get a mix."""
        state = self._state
        if not inode.handles:
            state.content(inode).drop(*state.spool.layers(inode))
            self._watcher.content_changed(inode.ino)
            return inode
        successor = replace(inode, ino=state.inodes.new_number())
        state.tree.move_names(inode, successor)
        state.inodes.insert(successor)
        state.inodes.save(inode)
        for entry in state.tree.names_of(successor.ino):
            if known := state.objects.get(entry.object):
                state.objects.assign(known.row.id, Role(known.role), successor.ino)
            self._watcher.entry_changed(entry.parent, entry.name)
        self._watcher.attributes_changed(inode.ino)
        self._supersede(inode)
        return successor


def _state_of(version: Version) -> tuple[int, int, int]:
    return version.counter, version.meta.mtime if version.meta else 0, version.row.file_size


def _same_content(one: Version, other: Version) -> bool:
    """Tells whether two versions have the same bytes, judged by size and time, as stored with them or since."""
    times = [{each.mtime for each in (it.meta, it.row.head or it.row.meta) if each} for it in (one, other)]
    return one is other or (one.row.file_size == other.row.file_size and bool(times[0] & times[1]))


def _same_state(one: Version, other: Version) -> bool:
    """Tells whether two names of a file were stored from the same change. Concurrent edits can share a counter."""
    return _state_of(one) == _state_of(other)
