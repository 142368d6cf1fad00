"""Decides what a dirty name needs stored, from state alone, and records a stored Put.

Every function runs inside the caller's transaction and sends nothing.
"""

import json
import math
import os
import stat
import time
from dataclasses import dataclass

import trio

from neofsfs.client.model import NetworkInfo
from neofsfs.format import attributes, winner
from neofsfs.format.meta import REPLACES_MAX, REPLACES_PREFIX, Meta, parse_xattrs
from neofsfs.format.rows import LEADING_SLASH, MANIFEST, SIGNED, Kind, Row, row_of
from neofsfs.settings import MountSettings
from neofsfs.state.chains import Stage
from neofsfs.state.inodes import Inode
from neofsfs.state.journal import Put
from neofsfs.state.objects import Known, Role, competing
from neofsfs.state.schema import BLOCKED
from neofsfs.state.state import State
from neofsfs.state.tree import Entry
from neofsfs.sync.push.edits import Edits
from neofsfs.sync.push.layering import Layering, can_be_layered


def _clean(entry: Entry) -> Entry:
    return entry._replace(since=None, due=None, error=None)


@dataclass
class Planner:
    _state: State
    _edits: Edits
    _layering: Layering
    _settings: MountSettings

    def plan(self, entry: Entry, inode: Inode, path: bytes, network: NetworkInfo) -> Put | None:
        """Freezes the content and journals its Put, or marks the name clean if the container already agrees."""
        stored = self._state.objects.get(entry.object) if entry.object else None
        has_data = entry.data_gen == inode.data_gen
        if stored and has_data and self._moved_back(stored, inode, path):
            self._state.objects.assign(stored.row.id, Role.SHOWN)
            stored = stored._replace(role=Role.SHOWN)
        # Only an object that has its name can be a hard link, so a linked conflict copy is stored under its own.
        in_place = stored is not None and stored.visible and has_data and (stored.role != Role.COPY or inode.nlink == 1)
        rewrite = self._layering.rewrites.pop((entry.id, entry.ino), None)
        in_place &= rewrite is None
        # A change of metadata alone must not bring back a version that another writer has removed.
        removed = stored is None and has_data and entry.object is not None and not inode.is_dir
        if removed or (in_place and entry.meta_gen == inode.meta_gen):
            self._state.tree.update(_clean(entry))
            self._state.objects.unblock_at(path)
            return None
        if inode.nlink > 1 and not inode.is_dir:
            inode.link_group = inode.link_group or os.urandom(16)
        if stored and in_place and not inode.is_dir:
            put = self._companion(inode, stored.row, network)
            self._layering.end_log(inode)  # an entry could not take back what the companion says
        elif stored and rewrite is None and (appended := self._layering.log_entry(inode, stored, path, network.epoch)):
            put = appended
        else:
            put = self._whole(entry, inode, path, network, self._state.is_layered if rewrite is None else rewrite)
        put.data_gen, put.meta_gen = inode.data_gen, inode.meta_gen
        inode.times_unsent = False
        self._state.inodes.save(inode)
        self._state.journal.add(put)
        return put

    def _moved_back(self, stored: Known, inode: Inode, path: bytes) -> bool:
        """Tells whether a base was renamed away and back. It was never deleted, so it can simply stay."""
        if stored.role != Role.DISPLACED or stored.row.path != path or inode.base != stored.row.id:
            return False
        return len(competing(self._state.objects.at(path), inode.is_dir)) == 1

    def _companion(self, inode: Inode, target: Row, network: NetworkInfo) -> Put:
        others = [known for known in self._state.objects.at(target.path) if known.row.target == target.id]
        seen = [known.row for known in others if known.role != Role.NEW]
        unseen = [known.row for known in others if known.role == Role.NEW]
        # It names the end of a log too, as its times must not outlast an entry that this mount has not seen.
        meta = _meta_of(inode, tuple(dict.fromkeys([*target.prefixes[1:], *winner.replaces(seen)]))[:REPLACES_MAX])
        timestamp = self._timestamp(seen, unseen)
        extra = _unexpired(json.loads(inode.extra or "{}"), network)
        xattrs = parse_xattrs(inode.xattrs or "")
        header = attributes.companion_header(target.path, target.id, meta, timestamp, xattrs=xattrs, extra=extra)
        return Put(meta.upload, inode.ino, target.path, header, network.epoch)

    def _whole(self, entry: Entry, inode: Inode, path: bytes, network: NetworkInfo, layered: bool) -> Put:
        objects, content = self._state.objects, self._state.content(inode)
        unchanged = objects.get(entry.object) if entry.data_gen == inode.data_gen else None
        self._edits.displace(entry, objects.at(path), entry.since or 0, BLOCKED)
        replaces, timestamp, leading_slash = self._succession(path, inode.is_dir, inode)
        # A mere merge keeps its place in time, so that it does not take the name from another writer's edit.
        if unchanged and unchanged.visible and unchanged.row.flags & MANIFEST and len(objects.at(path)) == 1:
            timestamp = unchanged.row.timestamp + self._state.is_encrypted
        if inode.nlink == 1 and inode.all_names_known:
            inode.link_group = None
        elif inode.link_group:
            # So that readers can tell a name that lags behind from one that another writer has edited.
            stored = (objects.get(other.object) for other in self._state.tree.names_of(inode.ino, REPLACES_MAX))
            twins = [prefix for known in stored if known and known.row.path != path for prefix in known.row.prefixes]
            replaces = tuple(dict.fromkeys([*replaces, *twins]))[:REPLACES_MAX]
        extra = json.loads(inode.extra or "{}")
        edited = content.has_edits
        if edited:
            extra = attributes.after_edit(extra)
            extra.pop(attributes.EXPIRATION, None)  # new content takes the expiry of the mount that writes it
        if self._settings.expire_after and not inode.is_dir and (edited or inode.base is None):
            epochs = math.ceil(self._settings.expire_after / network.epoch_seconds)
            extra[attributes.EXPIRATION] = str(network.epoch + epochs)
        extra = _unexpired(extra, network)
        inode.extra = json.dumps(extra)

        meta, xattrs = _meta_of(inode, replaces), parse_xattrs(inode.xattrs or "")
        packing = self._layering.pack(inode) if layered and can_be_layered(inode, extra) else None
        top_layer = content.seal()
        if packing:
            meta = meta._replace(file=packing.file, size=inode.size, has_log=packing.has_log, holes=packing.holes)
        elif chain := self._state.spool.chains.continuable(top_layer, is_layered=False):
            meta = meta._replace(upload=chain.id)
        if path:
            header = attributes.file_header(
                path,
                meta,
                timestamp,
                xattrs=xattrs,
                extra=extra,
                leading_slash=leading_slash,
                versioned=objects.keep_versions,
            )
        else:
            container = self._settings.container
            header = attributes.companion_header(path, container, meta, timestamp, xattrs=xattrs, extra={})
        size = 0 if inode.is_dir else inode.size
        put = Put(meta.upload, inode.ino, path, header, network.epoch, size, top_layer)
        if packing:
            put.ranges, put.kept, put.source, put.layer_upload = packing[3:]
            self._layering.planned(inode, put)
        return put

    def _succession(
        self, path: bytes, is_dir: bool, successor: Inode | None = None
    ) -> tuple[tuple[bytes, ...], int, bool]:
        """Returns what a new object at a path replaces, its Timestamp, and whether its path starts with a slash."""
        objects = self._state.objects
        here = competing(objects.at(path), is_dir)
        # Other writers delete what a winner hides, so the only copy of a renamed file must not be hidden.
        displaced = [
            known.row
            for known in here
            if known.role == Role.DISPLACED and (is_dir or self._state.named_holder(known) in (None, successor))
        ]
        staying = [
            known.row for known in here if known.row not in displaced or known.error or objects.is_kept(known.row)
        ]
        leading_slash = bool(displaced and max(displaced, key=winner.rank).flags & LEADING_SLASH)
        timestamp = self._timestamp(displaced, staying)
        return winner.replaces(displaced), timestamp, leading_slash

    def _timestamp(self, displaced: list[Row], staying: list[Row]) -> int:
        if self._state.is_encrypted:
            return winner.next_sealed_timestamp(time.time_ns(), displaced, staying)
        return winner.next_timestamp(int(time.time()), displaced, staying)

    def plan_delete_marker(self, covered: Row, network: NetworkInfo) -> Put:
        is_dir = covered.is_dir
        replaces, timestamp, leading_slash = self._succession(covered.path, is_dir)
        defaults, now = self._state.inodes.defaults, time.time_ns()
        meta = Meta(defaults.mode(is_dir), defaults.uid, defaults.gid, now, now, now, os.urandom(16), b"", replaces)
        header = attributes.delete_marker_header(covered.path, meta, timestamp, leading_slash=leading_slash)
        put = Put(meta.upload, None, covered.path, header, network.epoch)
        self._state.journal.add(put)
        return put

    def enter(self, put: Put, object_id: bytes, size: int) -> Row:
        """Ends a stored Put, and makes its object known."""
        row = row_of(object_id, size, put.header)
        assert row, "the mount writes only headers that it can read"
        self._state.journal.remove(put)
        self._state.spool.chains.end(put.id, Stage.FINISHED)
        role = Role.HIDDEN if row.kind is Kind.DELETE_MARKER else Role.SHOWN
        self._state.objects.add([(row._replace(flags=row.flags | SIGNED), role, put.ino)])
        return row

    def record(self, put: Put, row: Row, frozen_at: float) -> None:
        """Gives an entered object its name. If that has gone or moved meanwhile, the object is displaced at once."""
        objects, tree, object_id = self._state.objects, self._state.tree, row.id
        if put.ino is None:
            return
        inode = self._state.inodes[put.ino]
        now = trio.current_time()
        if row.kind is not Kind.COMPANION:
            entry = tree.name_at(put.ino, put.path)
            objects.unblock(entry.object if entry else None)
            entry = entry and entry._replace(object=object_id, companion=None, data_gen=put.data_gen)
            in_place = True
        else:
            # Whoever waits for the change waits for this too.
            self._displace_replaced_companions(row, tree.dirty_since(put.ino, frozen_at))
            target = objects.get(row.target)
            entry = tree.name_with(put.ino, row.target) if target else None
            entry = entry and entry._replace(companion=object_id)
            in_place = target is not None and target.visible
        if entry is None:
            objects.displace([row], frozen_at, now)
            return
        inode.described_by = object_id
        self._state.inodes.save(inode)
        self._settle(entry, put, frozen_at, in_place)

    def record_log_entry(self, put: Put, frozen_at: float) -> None:
        known = self._state.objects.get(put.source)
        for entry in self._state.tree.names_of(put.ino or 0):
            if known and entry.object == put.source:
                self._settle(entry._replace(data_gen=put.data_gen), put, frozen_at, known.visible)

    def _settle(self, entry: Entry, put: Put, frozen_at: float, in_place: bool) -> None:
        """Marks a name clean, unless it has changed since its Put was planned."""
        inode, entry = self._state.inodes[entry.ino], entry._replace(meta_gen=put.meta_gen, error=None)
        is_current = (entry.data_gen, entry.meta_gen) == (inode.data_gen, inode.meta_gen)
        if in_place and is_current and (entry.id, entry.ino) not in self._layering.rewrites:
            self._state.tree.update(_clean(entry))
        else:
            self._state.tree.update(entry._replace(since=frozen_at) if in_place and not is_current else entry)

    def _displace_replaced_companions(self, row: Row, since: float) -> None:
        replaced = row.replaces
        older = [known.row for known in self._state.objects.at(row.path) if known.row.id[:REPLACES_PREFIX] in replaced]
        self._state.objects.displace(older, since, trio.current_time())


def _meta_of(inode: Inode, replaces: tuple[bytes, ...]) -> Meta:
    return Meta(
        *(inode.mode, inode.uid, inode.gid, inode.atime, inode.mtime, inode.ctime),
        upload=os.urandom(16),
        check=b"",
        replaces=replaces,
        group=inode.link_group,
        counter=inode.meta_gen,
        rdev=inode.rdev,
        acl=inode.acl,
        target=inode.target if stat.S_ISLNK(inode.mode) else None,
    )


def _unexpired(extra: dict[str, str], network: NetworkInfo) -> dict[str, str]:
    """Moves a past expiry to the next epoch, as nodes refuse an object that has expired already."""
    if is_expired(extra, network.epoch):
        return {**extra, attributes.EXPIRATION: str(network.epoch + 1)}
    return extra


def is_expired(header: dict[str, str], epoch: int) -> bool:
    last = header.get(attributes.EXPIRATION, "")
    return last.isascii() and last.isdigit() and int(last) < epoch
