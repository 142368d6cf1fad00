"""Plans the Puts of the layered layout, and remembers which logs this mount may continue.

Every method runs inside the caller's transaction and sends nothing.
"""

import os
import stat
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from neofsfs.format import attributes, names
from neofsfs.format.manifest import ENTRY_EXTENTS_MAX, LOG_LENGTH_MAX, LogEntry
from neofsfs.format.rows import Row
from neofsfs.state.content import base_of, is_layered
from neofsfs.state.content_map import ContentMap
from neofsfs.state.inodes import Inode
from neofsfs.state.journal import Put
from neofsfs.state.manifests import manifest_text
from neofsfs.state.objects import Known, Role
from neofsfs.state.ranges import Range, Ranges, length
from neofsfs.state.state import State
from neofsfs.sync.core.tasks import Signal
from neofsfs.sync.push import merging

PLAIN_MAX = 256 << 10  # a smaller file is sent again as quickly as a manifest and a layer are
QUIET_AFTER = 60.0
_ENTRY_BYTES_MAX = 4 << 20
# How many stored bytes one Put may copy. With edits, a program may be waiting for it.
_MERGED_WITH_EDITS, _MERGED_ALONE = 8 << 20, 64 << 20


class Packing(NamedTuple):
    """The fields that a manifest's Put and header need."""

    file: bytes
    has_log: bool
    holes: int
    ranges: list[Range]
    kept: str
    source: bytes | None
    layer_upload: bytes


def can_be_layered(inode: Inode, extra: dict[str, str]) -> bool:
    """A reused layer would expire too early, and only the S3 gateway can read what it has encrypted."""
    is_special = attributes.EXPIRATION in extra or attributes.is_encrypted(extra)
    return stat.S_ISREG(inode.mode) and inode.size > PLAIN_MAX and not is_special


def _beyond_a_log(inode: Inode) -> tuple[object, ...]:
    """Returns the metadata that a log entry cannot change."""
    return inode.mode, inode.acl, inode.uid, inode.gid, inode.atime, inode.xattrs, inode.extra, inode.nlink


@dataclass
class Layering:
    _state: State
    # The names to store anew, by their ID and inode: whether layered.
    rewrites: dict[tuple[int | None, int], bool] = field(default_factory=dict)
    _logs: dict[int, tuple[bytes, tuple[object, ...]]] = field(default_factory=dict)  # by inode, with the manifest's ID
    _untidy: dict[int, float] = field(default_factory=dict)  # by inode, its last Put; the oldest first
    _has_untidy: Signal = field(default_factory=Signal)

    def log_entry(self, inode: Inode, stored: Known, path: bytes, epoch: int) -> Put | None:
        """Returns the Put that appends the edits to the log of the name's manifest, if that can do."""
        row, content = stored.row, self._state.content(inode)
        is_own = self._logs.get(inode.ino) == (row.id, _beyond_a_log(inode)) and not self._state.objects.keep_versions
        if not (is_own and stored.role == Role.SHOWN and row.path == path and inode.base == row.id):
            return None
        if row.log_length >= LOG_LENGTH_MAX or content.was_cut or not content.has_edits:
            return None
        changed, unchanged = content.changes(0, inode.size)
        if not Ranges(sorted([*changed, *unchanged])).covers(0, inode.base_size):  # an entry cannot punch a hole
            return None
        ranges, meta = list(changed), row.meta
        if length(ranges) > _ENTRY_BYTES_MAX or len(ranges) > ENTRY_EXTENTS_MAX or not (meta and meta.file):
            return None
        previous = inode.base_head or row.id
        entry = LogEntry(b"", row.log_length + 1, previous, inode.size, inode.mtime, inode.ctime, inode.holes)
        upload = os.urandom(16)
        header = attributes.log_entry_header(meta.file, upload, row.id, entry, ranges, int(time.time()))
        return Put(upload, inode.ino, path, header, epoch, inode.size, content.seal(), ranges=ranges, source=row.id)

    def pack(self, inode: Inode) -> Packing:
        """Divides the content between the stored layers that it can go on using and a new one."""
        content, source = self._state.content(inode), self._state.objects.get(inode.base)
        changed, unchanged = content.changes(0, inode.size)
        base = self._state.manifests.map(base_of(inode)) if is_layered(inode) else None
        extents = [extent for span in unchanged for extent in base.data(*span)] if base else []
        meta = source.row.meta if source and base else None
        if meta is None:  # a plain object is deleted with its name, and a deleted manifest's layers may go at any time
            changed = Ranges(sorted([*changed, *((extent[:2] for extent in extents) if base else unchanged)]))
            extents = []
        budget = _MERGED_WITH_EDITS if content.has_edits else 0 if self._state.objects.keep_versions else _MERGED_ALONE
        kept, fresh = merging.merge(ContentMap(inode.size, extents), changed, budget)

        chain = self._state.spool.chains.continuable(content.layers[-1].id, True) if content.has_edits else None
        sent = Ranges(chain.ranges if chain else ())
        ranges = [*sent, *(gap for span in fresh for gap in sent.gaps(*span))]
        may_log = inode.nlink == 1 and not self._state.objects.keep_versions
        is_patched = content.has_edits and not content.was_cut and bool(inode.base_size)
        return Packing(
            file=meta.file if meta and meta.file and kept.extents else os.urandom(16),
            has_log=may_log and is_patched and inode.writers > 0,
            holes=length(Ranges(sorted([*ranges, *(extent[:2] for extent in kept.extents)])).gaps(0, inode.size)),
            ranges=ranges,
            kept=manifest_text(kept),
            # A mere merge must not bring back what another writer has removed, even if it reuses no layer.
            source=inode.base if kept.extents or (meta and not content.has_edits) else None,
            layer_upload=chain.id if chain else os.urandom(16),
        )

    def planned(self, inode: Inode, put: Put) -> None:
        """Notes what a manifest says of the metadata, which may change before it is stored."""
        self._logs[inode.ino] = put.id, _beyond_a_log(inode)

    def stored(self, inode: Inode, put: Put, row: Row, content: ContentMap | None) -> None:
        """Notes a stored manifest with its content, or without one a log entry."""
        has_log = bool((meta := row.meta) and meta.has_log)
        upload, metadata = self._logs.get(inode.ino, (None, ()))
        if not has_log:
            self.end_log(inode)
        elif upload == put.id:
            self._logs[inode.ino] = row.id, metadata
        self._untidy.pop(inode.ino, None)
        if has_log or (content and merging.needs_merging(content, _MERGED_ALONE)):
            self._untidy[inode.ino] = trio.current_time()
            self._has_untidy.fire()

    def end_log(self, inode: Inode) -> None:
        self._logs.pop(inode.ino, None)

    def rewrite(self, inode: Inode, layered: bool) -> None:
        """Has a file stored anew as it is. A restart forgets that, which does no harm."""
        self.rewrites |= {(entry.id, entry.ino): layered for entry in self._state.tree.names_of(inode.ino)}
        self._state.tree.hurry(inode.ino, trio.current_time())

    def tidy_within(self, path: bytes) -> None:
        """Closes the logs at and below a path now, and merges what needs it."""
        tree = self._state.tree
        for ino in list(self._untidy):
            if any(names.is_within(tree.path_of(entry), path) for entry in tree.names_of(ino)):
                self._tidy(ino)

    def _tidy(self, ino: int) -> None:
        state, inode = self._state, self._state.inodes.find(ino)
        del self._untidy[ino]
        self._logs.pop(ino, None)
        if inode is None or not is_layered(inode) or state.objects.keep_versions:  # it would only add a version
            return
        here = [known for entry in state.tree.names_of(ino) for known in state.objects.at(state.tree.path_of(entry))]
        if state.objects.locks().keys() & {known.row.id for known in here}:
            return
        # If another writer has replaced it, a new manifest would be a conflict copy. Unsent edits bring their own.
        if not (state.content(inode).has_edits or any(known.role in (Role.NEW, Role.COPY) for known in here)):
            self.rewrite(inode, layered=True)

    async def tidy_forever(self, wait_writable: Callable[[], Awaitable[None]]) -> None:
        while True:
            while not self._untidy:
                await self._has_untidy.wait()
            ino, stored_at = next(iter(self._untidy.items()))
            await trio.sleep_until(stored_at + QUIET_AFTER)
            await wait_writable()  # or a file that is stored would count as unsent
            if self._untidy.get(ino) == stored_at:
                with self._state.db:
                    self._tidy(ino)
