"""Names: the `dirent` table, the paths that it spells and the link counts that follow from it."""

import contextlib
from collections.abc import Generator, Iterator
from typing import NamedTuple

import cachetools

from neofsfs.format import names
from neofsfs.state.database import Database
from neofsfs.state.inodes import ROOT, STAT_COLUMNS, Inode, Inodes
from neofsfs.state.schema import AWAITED, BLOCKED, UNBLOCK

NO_GENERATION = -1
_DELAY_TOLERANCE = 0.01
_UNBLOCKED_AT_ONCE = 8  # the names of one file are sent in turn, and the end of each upload unblocks more

# Defines `below`: the directory ?1 and every directory under it.
BELOW = """WITH RECURSIVE below(ino) AS (
    VALUES (?1) UNION ALL SELECT dirent.ino FROM dirent JOIN below ON parent = below.ino WHERE is_dir)"""


class Entry(NamedTuple):
    """A snapshot of a row of `dirent`: read it again after an `await`."""

    id: int | None
    parent: int
    name: bytes
    ino: int
    is_dir: bool
    object: bytes | None = None
    companion: bytes | None = None
    data_gen: int = NO_GENERATION
    meta_gen: int = NO_GENERATION
    since: float | None = None
    due: float | None = None
    error: str | None = None

    @property
    def dirty(self) -> bool:
        return self.due is not None


_INSERT = f"INSERT INTO dirent VALUES ({', '.join('?' * len(Entry._fields))})"


class Tree:
    def __init__(self, db: Database, inodes: Inodes) -> None:
        self._db = db
        self._inodes = inodes
        self._paths: cachetools.FIFOCache[int, bytes] = cachetools.FIFOCache(16384)
        self._directories: cachetools.FIFOCache[bytes, int] = cachetools.FIFOCache(1024)  # guesses that `_paths` checks
        self.last_dirtied = 0  # an inode that has no clean name, or 0

    def select(self, condition: str, *parameters: object) -> list[Entry]:
        return list(map(Entry._make, self._db.execute(f"SELECT * FROM dirent WHERE {condition}", parameters)))

    def get(self, parent: int, name: bytes) -> Entry | None:
        row = self._db.execute("SELECT * FROM dirent WHERE parent = ? AND name = ?", (parent, name)).fetchone()
        return Entry._make(row) if row else None

    def names_of(self, ino: int, limit: int = -1) -> list[Entry]:
        return self.select("ino = ? LIMIT ?", ino, limit)

    def name_with(self, ino: int, object_id: bytes | None) -> Entry | None:
        """Returns the name of an inode for which this object was stored."""
        return next(iter(self.select("ino = ? AND object = ? LIMIT 1", ino, object_id)), None)

    def name_at(self, ino: int, path: bytes) -> Entry | None:
        entries = self.select("ino = ? AND (name = ? OR parent = 0)", ino, names.split(path)[1])
        return next((entry for entry in entries if self.path_of(entry) == path), None)

    def sendable_names(self, ino: int) -> Iterator[Entry]:
        """Yields the dirty names of an inode that wait for no due time. Each is read when it is asked for."""
        condition, after = "ino = ? AND id > ? AND (+due <= ? OR +due = ?) ORDER BY id LIMIT 1", 0
        while found := self.select(condition, ino, after, AWAITED, BLOCKED):
            yield found[0]
            after = found[0].id or 0

    def dirty_since(self, ino: int, now: float) -> float:
        since: float = self._db.value("SELECT min(?1, coalesce(min(since), ?1)) FROM dirent WHERE ino = ?2", now, ino)
        return since

    def children(self, parent: int) -> list[Entry]:
        return self.select("parent = ?", parent)

    def subdirectories(self, parent: int) -> list[Entry]:
        return self.select("parent = ? AND is_dir", parent)

    def next_subdirectory(self, after: Entry) -> Entry | None:
        """Returns the subdirectory that follows another in a directory stream."""
        found = self.select("parent = ? AND id > ? AND is_dir ORDER BY id LIMIT 1", after.parent, after.id)
        return found[0] if found else None

    def taken(self, parent: int, first: bytes, last: bytes) -> set[bytes]:
        """Returns the names that a directory has in a range."""
        query = "SELECT name FROM dirent WHERE parent = ? AND name BETWEEN ? AND ?"
        return {name for (name,) in self._db.execute(query, (parent, first, last))}

    def is_empty(self, directory: int) -> bool:
        return not self._db.value("SELECT 1 FROM dirent WHERE parent = ? LIMIT 1", directory)

    def longest_name(self, directory: int) -> bytes:
        query = "SELECT name, max(length(name)) FROM dirent WHERE parent = ?"
        return self._db.value(query, directory) or b""

    def stream(self, parent: int, after: int, count: int) -> Iterator[tuple[int, bytes, Inode]]:
        """Returns the next entries of a directory stream: position, name and a view of the inode."""
        rows = self._db.execute(
            "SELECT id, name, inode.* FROM dirent JOIN inode USING (ino)"
            " WHERE parent = ? AND id > ? ORDER BY id LIMIT ?",
            (parent, after, count),
        ).fetchall()
        return ((row[0], row[1], self._inodes.view(row[2:])) for row in rows)

    def stat_stream(self, parent: int, after: int) -> Generator[tuple[int, bytes, Inode], None, None]:
        """Yields what `stream` does, lazily and good only for `stat`. Close it before the next `await` or change."""
        rows = self._db.execute(
            f"SELECT id, name, {STAT_COLUMNS} FROM dirent JOIN inode USING (ino)"
            " WHERE parent = ? AND id > ? ORDER BY id",
            (parent, after),
        )
        with contextlib.closing(rows):
            for row in rows:
                yield row[0], row[1], self._inodes.stat_view(row[2:])

    def directories_below(self, top: int) -> list[int]:
        return [ino for (ino,) in self._db.execute(f"{BELOW} SELECT ino FROM below", (top,))]

    def path(self, directory: int) -> bytes:
        """Returns where in the container a directory is. Raises KeyError if it has been removed."""
        path = self._paths.get(directory)
        if path is None:
            components, ino = [], directory
            while ino and ino not in self._paths:
                row = self._db.execute("SELECT parent, name FROM dirent WHERE ino = ?", (ino,)).fetchone()
                if row is None:
                    raise KeyError(directory)
                ino = row[0]
                components.append(row[1])
            components.append(self._paths.get(ino, b""))
            path = self._paths[directory] = b"/".join(filter(None, reversed(components)))
            self._directories[path] = directory
        return path

    def path_of(self, entry: Entry) -> bytes:
        return names.join(self.path(entry.parent), entry.name) if entry.parent else entry.name

    def relative(self, path: bytes) -> bytes:
        """Returns a path in the container as it appears under the mountpoint."""
        return path.removeprefix(self.path(ROOT)).lstrip(b"/")

    def resolve(self, path: bytes) -> Entry | None:
        top = self.path(ROOT)
        if not names.is_within(path, top):
            return None
        parent, name = names.split(path)
        if name and (known := self._directories.get(parent)) and self._paths.get(known) == parent:
            return self.get(known, name)
        entry = self.get(0, top)
        for name in filter(None, self.relative(path).split(b"/")):
            entry = entry and self.get(entry.ino, name)
        return entry

    def attach(self, entry: Entry, inode: Inode) -> None:
        """Gives an inode a name. The caller saves the inode."""
        self._db.execute(_INSERT, entry)
        if entry.due is None:
            self.last_dirtied = 0
        else:
            self._db.on_due(entry.due)
        inode.nlink += 1
        self._count_subdirectory(entry, +1)

    def insert_many(self, entries: list[Entry]) -> None:
        """Names new inodes other than directories, whose link counts are right already."""
        self._db.insert_rows("INSERT INTO dirent", entries)

    def detach(self, entry: Entry, inode: Inode) -> None:
        """Takes a name away. The caller saves the inode."""
        self._db.execute("DELETE FROM dirent WHERE id = ?", (entry.id,))
        inode.nlink -= 1
        self._count_subdirectory(entry, -1)
        if entry.is_dir and inode.nlink:
            self.forget_paths()
        else:
            self._paths.pop(entry.ino, None)

    def _count_subdirectory(self, entry: Entry, change: int) -> None:
        if entry.is_dir and entry.parent:
            parent = self._inodes[entry.parent]
            parent.nlink += change
            self._inodes.save(parent)

    def forget_paths(self) -> None:
        self._paths = cachetools.FIFOCache(self._paths.maxsize)

    def update(self, entry: Entry) -> None:
        if entry.ino == self.last_dirtied:
            self.last_dirtied = 0
        self._db.execute(
            "UPDATE dirent SET object = ?, companion = ?, data_gen = ?, meta_gen = ?, since = ?, due = ?, error = ?"
            " WHERE id = ?",
            (*entry[5:], entry.id),
        )

    def move_names(self, old: Inode, new: Inode) -> None:
        self._db.execute("UPDATE dirent SET ino = ? WHERE ino = ?", (new.ino, old.ino))
        old.nlink, new.nlink, self.last_dirtied = 0, old.nlink, 0

    def is_dirty(self, ino: int) -> bool:
        return bool(self._db.value("SELECT 1 FROM dirent WHERE ino = ? AND +due IS NOT NULL", ino))

    def mark_dirty(self, ino: int, now: float, due: float, max_age: float) -> None:
        """Sets when an inode's names are uploaded, unless someone already waits for them."""
        self._db.execute(
            "UPDATE dirent SET since = coalesce(since, ?1), error = NULL,"
            " due = CASE WHEN due <= ?2 THEN due ELSE min(?3, coalesce(since, ?1) + ?4) END WHERE ino = ?5"
            " AND (error IS NULL AND due BETWEEN ?6 AND ?3) IS NOT TRUE",  # a close right after a create writes nothing
            (now, AWAITED, due, max_age, ino, due - (due - now) * _DELAY_TOLERANCE),
        )
        self.last_dirtied = ino

    def schedule(self, entry: Entry, due: float) -> None:
        self._db.execute("UPDATE dirent SET due = ? WHERE id = ?", (due, entry.id))

    def hurry(self, ino: int, now: float) -> None:
        """Has an inode's names looked at next, clean or not, unless they are under way."""
        self._db.execute(
            "UPDATE dirent SET since = coalesce(since, ?), due = ? WHERE ino = ? AND due IS NOT ?",
            (now, AWAITED, ino, BLOCKED),
        )

    def mark_dirty_below(self, top: int, now: float, due: float) -> None:
        self._db.execute(
            f"{BELOW} UPDATE dirent SET since = coalesce(since, ?2), due = ?3, error = NULL WHERE parent IN below",
            (top, now, due),
        )

    def unblock(self, ino: int) -> None:
        has_many_names = (inode := self._inodes.find(ino)) and inode.nlink > _UNBLOCKED_AT_ONCE and not inode.is_dir
        blocked = "+ino = ? AND due = 9e999" if has_many_names else "ino = ? AND +due = 9e999"  # the shorter index
        first = f"SELECT id FROM dirent WHERE {blocked} LIMIT {_UNBLOCKED_AT_ONCE}"
        self._db.execute(f"UPDATE dirent {UNBLOCK} AND id IN ({first})", (None, ino))

    def unrefused(self, count: int) -> list[Entry]:
        """Returns the first dirty names that can be sent."""
        return self.select("due IS NOT NULL AND error IS NULL ORDER BY due LIMIT ?", count)

    def never_synced(self, parent: int) -> list[Entry]:
        """Returns a directory's dirty names that have a layer which was never synced."""
        layers = "SELECT 1 FROM layer WHERE layer.ino = dirent.ino AND synced_size IS NULL"
        return self.select(f"due IS NOT NULL AND +parent = ? AND EXISTS ({layers})", parent)

    def due(self, now: float, count: int) -> list[Entry]:
        return self.select("due <= ? ORDER BY due LIMIT ?", now, count)

    def next_due(self) -> float:
        due = self._db.value("SELECT min(due) FROM dirent WHERE due IS NOT NULL")
        return BLOCKED if due is None else float(due)

    def unbacked(self, parent: int) -> list[Entry]:
        """Returns the clean entries with no object in the container: implied directories, and what others removed."""
        return self.select(
            "parent = ? AND +due IS NULL AND (NOT EXISTS (SELECT 1 FROM object WHERE object.id = dirent.object)"
            " OR companion IS NOT NULL AND NOT EXISTS (SELECT 1 FROM object WHERE object.id = dirent.companion))",
            parent,
        )
