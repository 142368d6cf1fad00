"""Records what local system calls leave for the network: names to upload and objects to delete.

Every method runs inside the caller's transaction.
"""

from dataclasses import dataclass

import trio

from neofsfs.format import names
from neofsfs.format.meta import REPLACES_PREFIX
from neofsfs.format.rows import Row
from neofsfs.state import moved_folders
from neofsfs.state.content import is_layered
from neofsfs.state.inodes import Inode
from neofsfs.state.objects import Known, Role, competing
from neofsfs.state.state import State
from neofsfs.state.tree import Entry
from neofsfs.sync.push.layering import PLAIN_MAX

_MAX_AGE = 30.0
_ASSUMED_UPLOAD_RATE = 20 << 20
_AGE_PER_UPLOAD_TIME = 4
_RESENT_PER_SECOND, _RESEND_AGE_MAX = 128 << 10, 600.0


@dataclass
class Edits:
    _state: State
    write_delay: float

    def window(self) -> tuple[float, float]:
        """Returns now, and when a change made now is due."""
        now = trio.current_time()
        return now, now + self.write_delay

    def max_age(self, inode: Inode) -> float:
        """Returns how long a busy file may stay unsent. It grows with the upload, or traffic would be quadratic."""
        size, resent = inode.size, min(inode.base_size, inode.size)
        if self._state.is_layered and (is_layered(inode) or inode.base_size <= PLAIN_MAX):
            size, resent = min(size, sum(layer.bytes_written for layer in self._state.spool.layers(inode))), 0
        spacing = min(resent / _RESENT_PER_SECOND, _RESEND_AGE_MAX) if inode.writers else 0
        return self.write_delay + max(_MAX_AGE, spacing, _AGE_PER_UPLOAD_TIME * size / _ASSUMED_UPLOAD_RATE)

    def changed(self, inode: Inode) -> None:
        """Saves an inode whose metadata or content has changed."""
        self._save_change(inode)
        self.postpone(inode)

    def linked(self, inode: Inode) -> None:
        """Saves an inode that has a new name. Dirty names keep their times, or each link would rewrite them all."""
        self._save_change(inode)
        if self._state.tree.last_dirtied != inode.ino:
            self.postpone(inode)

    def _save_change(self, inode: Inode) -> None:
        inode.meta_gen += 1
        inode.plain = False
        self._state.inodes.save(inode)

    def postpone(self, inode: Inode) -> None:
        """Marks an inode's names dirty and starts their write delay again."""
        now, due = self.window()
        self._state.tree.mark_dirty(inode.ino, now, due, self.max_age(inode))

    def release_name(self, entry: Entry) -> None:
        """Displaces the objects of a name that is about to go. Its conflict copies become files of their own."""
        now, due = self.window()
        path = self._state.tree.path_of(entry)
        here = self._state.objects.at(path)
        self.displace(entry, here, now, due)
        if entry.is_dir:
            self._state.objects.displace((known.row for known in here if known.row.is_times), now, due)
        for known in here:
            if known.role == Role.COPY:
                self._state.objects.displace([known.row], now, due)
                copy = self._state.tree.get(entry.parent, names.conflict_name(entry.name, known.row.id))
                if copy and copy.object == known.row.id:
                    self.postpone(self._state.inodes[copy.ino])
        if here:
            self._state.objects.unblock_at(path, due)
        if entry.object and all(known.row.id != entry.object for known in here):
            self._leave_behind(entry, due)

    def _leave_behind(self, entry: Entry, due: float) -> None:
        """Handles a name whose object is at another path, or has been deleted by another writer."""
        inode = self._state.inodes[entry.ino]
        if self._state.objects.get(entry.object):
            self._state.objects.unblock(entry.object, due)
        elif inode.nlink == 1:
            self._state.content(inode).mark_changed()  # the new name is stored, or gives way to what it replaces

    def release_names_below(self, directory: Inode) -> None:
        """Displaces everything in a directory that is about to move, and has it stored again."""
        now, due = self.window()
        path = self._state.tree.path(directory.ino)
        moved_folders.remember(self._state, path, directory.ino)
        self._state.objects.displace_within(path, now, due)
        self._state.objects.unblock_within(path, due)
        self._state.tree.mark_dirty_below(directory.ino, now, due)

    def displace(self, entry: Entry, here: list[Known], since: float, due: float) -> None:
        """Displaces what a name shows and what that hides, and nothing that no program has seen."""
        objects = self._state.objects
        seen = [known.row for known in competing(here, entry.is_dir) if self._gives_way(known)]
        own = objects.get(entry.object) if entry.object and all(row.id != entry.object for row in seen) else None
        if own and own.role == Role.COPY:
            # These lie at another path, where no Put will unblock them.
            objects.displace([own.row, *self._hidden_by(own.row)], since, min(due, trio.current_time()))
        objects.displace(seen, since, due)

    def _gives_way(self, known: Known) -> bool:
        return known.role == Role.SHOWN or (known.role == Role.HIDDEN and not self._state.objects.is_kept(known.row))

    def _hidden_by(self, copy: Row) -> list[Row]:
        replaced = copy.replaces
        return [
            known.row
            for known in self._state.objects.at(copy.path)
            if known.role == Role.HIDDEN and self._gives_way(known) and known.row.id[:REPLACES_PREFIX] in replaced
        ]
