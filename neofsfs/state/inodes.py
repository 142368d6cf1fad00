"""Inodes: rows of the `inode` table, of which each has at most one Python object at a time."""

import bisect
import json
import operator
import secrets
import stat
import weakref
from collections import deque
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

from neofsfs.state.database import Database

if TYPE_CHECKING:
    from neofsfs.state.spool import Layer

ROOT = 1
_KEPT_IN_MEMORY = 8192


class Defaults(NamedTuple):
    """For objects that carry no POSIX metadata."""

    uid: int = 0
    gid: int = 0
    umask: int = 0o022

    def mode(self, is_dir: bool) -> int:
        return (stat.S_IFDIR | 0o777 if is_dir else stat.S_IFREG | 0o666) & ~self.umask


@dataclass(slots=True, weakref_slot=True, eq=False)
class Inode:
    """The schema explains the stored fields."""

    ino: int
    mode: int
    uid: int
    gid: int
    atime: int
    mtime: int
    ctime: int
    size: int = 0
    nlink: int = 0
    rdev: int = 0
    target: bytes | None = None
    base: bytes | None = None
    base_size: int = 0
    base_flags: int = 0
    base_gen: int = 0
    data_gen: int = 0
    meta_gen: int = 0
    link_group: bytes | None = None
    described_by: bytes | None = None
    xattrs: str | None = ""
    extra: str | None = "{}"
    plain: bool = False
    listed: bool = False
    base_head: bytes | None = None
    acl: str = ""
    times_unsent: bool = False
    holes: int = 0

    layers: "list[Layer] | None" = field(default=None, init=False)  # loaded by the spool, lowest first
    handles: int = field(default=0, init=False)
    writers: int = field(default=0, init=False)
    uploading: bool = field(default=False, init=False)
    unflushed: bool = field(default=False, init=False)  # written to since the last close or fsync
    was_closed: bool = field(default=False, init=False)  # since it was made or last cut short
    all_names_known: bool = field(default=False, init=False)  # a search of its link group found no others
    superseded: bool = field(default=False, init=False)  # another writer's change took its last name
    virtual: bool = field(default=False, init=False)  # under .neofs, with no row

    @property
    def is_dir(self) -> bool:
        return stat.S_ISDIR(self.mode)


_STORED = [column.name for column in fields(Inode) if column.init]
STAT_COLUMNS = ", ".join([*_STORED[: _STORED.index("rdev") + 1], "link_group", "plain", "listed", "holes"])
_values = operator.attrgetter(*_STORED)
_SAVE = f"INSERT OR REPLACE INTO inode VALUES ({', '.join('?' * len(_STORED))})"
_UPDATE = f"UPDATE inode SET {', '.join(f'{name} = ?{n}' for n, name in enumerate(_STORED[1:], 2))} WHERE ino = ?1"


class Inodes:
    def __init__(self, db: Database, defaults: Defaults) -> None:
        self._db = db
        self.defaults = defaults
        self._alive: weakref.WeakValueDictionary[int, Inode] = weakref.WeakValueDictionary()
        self._recent: deque[Inode] = deque(maxlen=_KEPT_IN_MEMORY)  # keeps them alive
        # Closed files whose size and times found no room in the database. They stay in memory until they do.
        self.unsaved: set[Inode] = set()
        self._last_number: int = db.value("SELECT max(ino) FROM inode") or 0
        # For each mount that still has inodes: the first number that it gave out, and its generation.
        self._generations: list[list[int]] = json.loads(db.setting("generations") or "[[0, 0]]")

    def begin_generation(self) -> None:
        """Keeps an earlier mount's file handles from opening the files that reuse their numbers."""
        earlier = [each for each in self._generations if each[0] <= self._last_number]
        self._generations = [*earlier, [self._last_number + 1, secrets.randbits(32)]]
        self._db.set("generations", json.dumps(self._generations))

    def generation(self, ino: int) -> int:
        return self._generations[bisect.bisect_left(self._generations, [ino + 1]) - 1][1]

    def new_number(self) -> int:
        """Returns an unused number. None is reused within a mount, so what the kernel remembers is never wrong."""
        self._last_number += 1
        return self._last_number

    def find(self, ino: int) -> Inode | None:
        inode = self._alive.get(ino)
        if inode is None and (row := self._db.execute("SELECT * FROM inode WHERE ino = ?", (ino,)).fetchone()):
            inode = self._from_row(row)
            self.remember(inode)
        return inode

    def __getitem__(self, ino: int) -> Inode:
        inode = self.find(ino)
        if inode is None:
            raise KeyError(ino)
        return inode

    def view(self, row: tuple[Any, ...]) -> Inode:
        """Returns an inode for reading only, so that a long listing does not push those in use out of memory."""
        return self._alive.get(row[0]) or self._from_row(row)

    def _from_row(self, row: tuple[Any, ...]) -> Inode:
        return self._with_defaults(Inode(*row))

    def stat_view(self, row: tuple[Any, ...]) -> Inode:
        """Returns a view from STAT_COLUMNS alone. Its other fields are false, so it must never be saved."""
        if alive := self._alive.get(row[0]):
            return alive
        inode = Inode(*row[:-4])
        inode.link_group, inode.plain, inode.listed, inode.holes = row[-4:]
        return self._with_defaults(inode)

    def _with_defaults(self, inode: Inode) -> Inode:
        if inode.plain:
            inode.uid, inode.gid, inode.mode = self.defaults.uid, self.defaults.gid, self.defaults.mode(inode.is_dir)
        return inode

    def in_group(self, group: bytes) -> Inode | None:
        ino = self._db.value("SELECT ino FROM inode WHERE link_group = ? AND nlink > 0", group)
        return self[ino] if ino else None

    def grouped_in(self, directory: int) -> list[Inode]:
        """Returns the hard-linked files that have a name in a directory."""
        query = "SELECT DISTINCT ino FROM dirent CROSS JOIN inode USING (ino) WHERE parent = ? AND link_group NOT NULL"
        return [self[ino] for (ino,) in self._db.execute(query, (directory,)).fetchall()]

    def remember(self, inode: Inode) -> None:
        self._alive[inode.ino] = inode
        self._recent.append(inode)

    def insert(self, inode: Inode) -> None:
        self._db.execute(_SAVE, _values(inode))
        self.remember(inode)

    def insert_many(self, inodes: list[Inode]) -> None:
        self._db.insert_rows("INSERT OR REPLACE INTO inode", list(map(_values, inodes)))

    def save(self, inode: Inode) -> None:
        self._db.execute(_UPDATE, _values(inode))

    def save_times(self, inode: Inode) -> None:
        """Saves only the times and the sizes, which is all that a create or a close changes."""
        self._db.execute(
            "UPDATE inode SET mtime = ?, ctime = ?, size = ?, holes = ?, times_unsent = ? WHERE ino = ?",
            (inode.mtime, inode.ctime, inode.size, inode.holes, inode.times_unsent, inode.ino),
        )

    def with_unsent_times(self) -> list[int]:
        return [ino for (ino,) in self._db.execute("SELECT ino FROM inode WHERE times_unsent")]

    def save_unsaved(self) -> None:
        if self.unsaved:
            with self._db:
                for inode in self.unsaved:
                    self.save_times(inode)
            self.unsaved.clear()

    def delete(self, inode: Inode) -> None:
        self._db.execute("DELETE FROM inode WHERE ino = ?", (inode.ino,))
        self._alive.pop(inode.ino, None)
        inode.layers = None  # a rollback no longer reaches it, and the caller may try again

    def orphans(self) -> list[Inode]:
        return [self[ino] for (ino,) in self._db.execute("SELECT ino FROM inode WHERE nlink = 0").fetchall()]

    def total_size(self) -> tuple[int, int]:
        """Returns how many inodes are known, and their bytes."""
        count, size = self._db.execute("SELECT count(*), total(size) FROM inode").fetchone()
        return count, int(size)

    def reload(self) -> list[Inode]:
        """Makes the inodes in use agree with their rows after a rollback. Returns them."""
        self._recent.clear()
        reloaded = []
        for inode in [inode for inode in self._alive.values() if not inode.virtual]:
            row = self._db.execute("SELECT * FROM inode WHERE ino = ?", (inode.ino,)).fetchone()
            if row is None:
                self._alive.pop(inode.ino, None)
                continue
            written_at = inode.mtime, inode.ctime
            for name, value in zip(_STORED, _values(self._from_row(row)), strict=True):
                setattr(inode, name, value)
            if inode.unflushed or inode in self.unsaved:  # a write does not save its times
                inode.mtime, inode.ctime = written_at
            inode.layers = None
            reloaded.append(inode)
        return reloaded
