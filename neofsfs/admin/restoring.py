"""Gives kept versions their names again.

A restored file is a new, dirty name that builds on the old object, as a renamed one does. It appears whole in one
transaction, and the ordinary uploads store it. What had the name stays as a version, or else is renamed first.
"""

import errno
import os
import stat
import time
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import trio

from neofsfs.admin.pins import Progress
from neofsfs.admin.restore_plans import Plan, make_plan
from neofsfs.client.errors import Corrupt, NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.format import attributes, names
from neofsfs.format.rows import NEWER_FORMAT
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.objects import Role
from neofsfs.state.tree import Entry
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.engine import Engine
from neofsfs.sync.pull.reconcile import Version, inode_for
from neofsfs.vfs.errors import Refusal
from neofsfs.vfs.guard import Guard
from neofsfs.vfs.namespace import Namespace, Place
from neofsfs.vfs.readahead import Stream
from neofsfs.vfs.reading import Reading
from neofsfs.worker.jobs import FindGroup

_FILES_AT_ONCE = 8
_COMPARED_AT_ONCE = 1 << 20
_FAILURES = (UserError, Refusal, NeoFSError)


@dataclass
class Restorer:
    engine: Engine
    guard: Guard
    namespace: Namespace
    reading: Reading

    async def restore(
        self, source: bytes, target: bytes, at: float | None, dry_run: bool, progress: Progress
    ) -> dict[str, Any]:
        """Takes paths in the container, which the caller has just listed. Returns what `restore --json` prints."""
        plan = await make_plan(self.engine, source, at)
        if not (plan.files or plan.directories):
            raise UserError(self._why_nothing(source, at, plan))
        run = _Run(self, source, target, dry_run)
        await run.carry_out(plan, progress)
        return {
            "restored": sorted(run.restored, key=lambda item: item["path"]),
            "unchanged": run.unchanged,
            "deleted_earlier": plan.earlier,
            "failed": run.failed,
        }

    def _why_nothing(self, source: bytes, at: float | None, plan: Plan) -> str:
        state = self.engine.state
        shown = repr(os.fsdecode(state.tree.relative(source)) or ".")
        if plan.earlier:
            return f"The last deletions in {shown} are undone. For earlier ones, name the file or give --at."
        if at is not None:
            cause = f"Nothing that {shown} held at that time is kept."
        elif (entry := state.tree.resolve(source)) and entry.is_dir:
            cause = f"No deleted file is kept in {shown}. For overwritten ones, name the file or give --at."
        else:
            cause = f"No earlier version of {shown} is kept."
        return cause if state.objects.keep_versions else f"{cause}\nThis mount keeps none; --keep-versions would."


@dataclass
class _Run:
    _parts: Restorer
    _source: bytes
    _target: bytes
    _dry_run: bool
    restored: list[dict[str, Any]] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    unchanged: int = 0
    _made: set[bytes] = field(default_factory=set)  # directories, which keep their restored times

    def __post_init__(self) -> None:
        self._engine = self._parts.engine
        self._state, self._tree = self._engine.state, self._engine.state.tree

    async def carry_out(self, plan: Plan, progress: Progress) -> None:
        for path, marker in plan.directories.items():
            if self._source == self._target or names.is_within(path, self._source):
                try:
                    await self._directory(self._moved(path), marker)
                except _FAILURES as error:
                    self._fail(self._moved(path), error)
        files = defaultdict[Hashable, list[Version]](list)
        for version in plan.files.values():
            files[_identity(version)].append(version)
        total, done, left = sum(version.row.file_size for version in plan.files.values()), 0, len(plan.files)

        async def restore_names(versions: list[Version]) -> None:
            nonlocal done, left
            twin = None
            for version in versions:
                path = self._moved(version.row.path)
                try:
                    twin = await self._file(path, version, twin)
                except _FAILURES as error:
                    self._fail(path, error)
                done, left = done + version.row.file_size, left - 1
                progress(done, total, left)

        await for_each(files.values(), restore_names, _FILES_AT_ONCE)

    def _moved(self, path: bytes) -> bytes:
        if self._source == self._target:
            return path
        return names.join(self._target, path.removeprefix(self._source).lstrip(b"/")).rstrip(b"/")

    def _shown(self, path: bytes) -> str:
        return os.fsdecode(self._tree.relative(path))

    def _fail(self, path: bytes, error: Exception) -> None:
        if not self._engine.network.online:
            raise error
        is_locked = isinstance(error, Refusal) and error.errno == errno.EPERM
        cause = "what is there now is locked; restore it with --to" if is_locked else str(error)
        self.failed.append({"path": self._shown(path), "error": cause})

    def _note(self, path: bytes, inode: Inode, version: Version | None, **more: object) -> None:
        item = {"path": self._shown(path), "directory": inode.is_dir, "size": inode.size}
        stored = {"object": version and encode_id(version.row.id), "timestamp": version and version.row.seconds}
        self.restored.append(item | stored | {"replaces": False, "set_aside": None} | more)

    async def _directory(self, path: bytes, marker: Version | None) -> None:
        if not self._tree.resolve(path):
            if marker:
                inode = await self._load(path, marker)
            else:  # closed, as it may have been
                now, (uid, gid, _) = time.time_ns(), self._state.inodes.defaults
                inode = Inode(self._state.inodes.new_number(), stat.S_IFDIR | 0o700, uid, gid, now, now, now)
            if not self._tree.resolve(path):
                inode.listed = True
                if not self._dry_run:
                    self._attach(path, inode)
                    # What is stored there next must outrank the delete markers, so they have to be known.
                    await self._engine.listings.refresh(inode, trio.current_time(), wide=False)
                self._made.add(path)
                self._note(path, inode, marker)
        if (entry := self._tree.resolve(path)) and not entry.is_dir:
            raise UserError("a file has this directory's name now; move it, or give another path with --to")

    async def _file(self, path: bytes, version: Version, twin: Inode | None) -> Inode:
        """Returns the inode that has the version's content now. `twin` is such a one for another of its names."""
        entry = self._tree.resolve(path)
        present = self._state.inodes[entry.ino] if entry else None
        if present and present.is_dir:
            raise UserError("a directory has this file's name now; move it, or give the file's own path with --to")
        inode = await self._load(path, version)
        if present and await self._is_same(present, inode):
            self.unchanged += 1
            return present
        twin = twin or await self._surviving_link(version)
        if twin and not (await self._is_same(twin, inode) and await self._is_changeable(twin)):
            twin = None
        if present:
            await self._parts.guard.check_changeable(present)
        entry = self._tree.resolve(path)
        if (entry and entry.ino) != (present and present.ino) or (present and present.writers):
            raise UserError("it is being written; close it and try again")
        aside = _aside(path) if entry and not self._stays_as_version(entry) else None
        if not self._dry_run:
            if aside:
                await self._rename(path, aside)
            inode = twin if twin and twin.nlink else inode
            self._attach(path, inode, None if aside else entry)
        self._note(path, inode, version, replaces=bool(entry), set_aside=aside and self._shown(aside))
        return inode

    async def _load(self, path: bytes, version: Version) -> Inode:
        """Returns a nameless inode with a version's content and metadata, once its signed headers bear the rows out."""
        engine, inodes = self._engine, self._state.inodes
        for row in {version.row, version.described}:
            if not ((signed := await engine.headers.signed_row(row)) and signed.agrees_with(row)):
                raise Corrupt(f"object {encode_id(row.id)} is not what a search said it is")
        inode = inode_for(inodes.new_number(), version, inodes.defaults)
        inode.layers, inode.plain = [], False
        extra, _ = await engine.headers.load_all(inode)
        if attributes.is_encrypted(extra) or version.row.flags & NEWER_FORMAT:
            raise UserError("only the program that wrote this version can copy it")
        if not attributes.fits(path, extra, inode.acl, sealed=self._state.is_encrypted):
            raise Refusal(errno.ENAMETOOLONG)
        await self._parts.reading.load_map(inode)
        return inode

    async def _is_same(self, present: Inode, wanted: Inode) -> bool:
        """Compares the bytes too, since a program that overwrites a file can keep its size and time."""
        if _outline(present) != _outline(wanted):
            return False
        if await self._engine.headers.load_xattrs(present) != await self._engine.headers.load_xattrs(wanted):
            return False
        is_edited = self._state.content(present).has_edits
        if (present.base, present.base_head) == (wanted.base, wanted.base_head) and not is_edited:
            return True
        streams = (present, Stream()), (wanted, Stream())
        for start in range(0, wanted.size, _COMPARED_AT_ONCE):
            ours, theirs = [await self._parts.reading.read(*each, start, _COMPARED_AT_ONCE) for each in streams]
            if ours != theirs:
                return False
        return True

    async def _surviving_link(self, version: Version) -> Inode | None:
        """Returns the file that a version was a hard link to, if that still has a name."""
        if self._source != self._target or not (version.meta and (group := version.meta.group)):
            return None
        for path in await self._engine.network.call(FindGroup(group)):
            if names.is_within(path, self._tree.path(ROOT)):
                await self._engine.listings.find(self._tree.relative(path))
        return self._state.inodes.in_group(group)

    async def _is_changeable(self, inode: Inode) -> bool:
        try:
            await self._parts.guard.check_changeable(inode)
        except Refusal:
            return False
        return True

    def _stays_as_version(self, entry: Entry) -> bool:
        known = self._state.objects.get(entry.object)
        return bool(known and known.role == Role.SHOWN and not entry.dirty and self._state.objects.is_kept(known.row))

    def _place(self, path: bytes) -> Place:
        directory, name = names.split(path)
        if not ((entry := self._tree.resolve(directory)) and entry.is_dir):
            raise UserError("its directory is missing")
        return Place(self._state.inodes[entry.ino], name)

    async def _rename(self, old: bytes, new: bytes) -> None:
        places = self._place(old), self._place(new)
        await self._parts.namespace.rename(*places, replace=False, exchange=False)
        for place in places:
            self._engine.watcher.entry_changed(place.directory.ino, place.name)

    def _attach(self, path: bytes, inode: Inode, replaced: Entry | None = None) -> None:
        """Gives an inode a name in one transaction. The kernel is told, since no system call made the change."""
        engine, (directory, name), is_new = self._engine, self._place(path), not inode.nlink
        self._parts.guard.check_writable(directory)
        if self._tree.get(directory.ino, name) != replaced:
            raise UserError("it changed meanwhile; try again")
        now, due = engine.edits.window()
        with self._state.db:
            if replaced:
                engine.edits.release_name(replaced)
                old = self._state.inodes[replaced.ino]
                self._tree.detach(replaced, old)
                self._state.inodes.save(old)
            inode.ctime = time.time_ns()
            self._tree.attach(Entry(None, directory.ino, name, inode.ino, inode.is_dir, since=now, due=due), inode)
            if is_new:
                self._state.inodes.insert(inode)
            engine.edits.changed(inode)
            if names.split(path)[0] not in self._made:
                engine.directory_times.touch(directory, inode.ctime)
        if replaced:
            old.superseded = not old.nlink
            engine.watcher.attributes_changed(old.ino)
            engine.orphans.release(old)
        engine.watcher.entry_changed(directory.ino, name)
        for changed in (directory, inode):
            engine.watcher.attributes_changed(changed.ino)


def _identity(version: Version) -> Hashable:
    """Returns what the names of one hard-linked file have in common."""
    meta = version.meta
    return (meta.group, meta.mtime, version.row.file_size) if meta and meta.group else version.row.id


def _outline(inode: Inode) -> tuple[object, ...]:
    return inode.mode, inode.uid, inode.gid, inode.mtime, inode.size, inode.rdev, inode.acl


def _aside(path: bytes) -> bytes:
    directory, name = names.split(path)
    stem, extension = os.path.splitext(name)
    return names.join(directory, stem[:190] + b".before-restore-" + os.urandom(4).hex().encode() + extension[:32])
