"""What the container is known to hold, what part each object plays in the tree, and what is known to be deleted."""

import enum
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from neofsfs.format import names
from neofsfs.format.rows import DELETE_MARKER, DIRECTORY, SIGNED, UNSEEN, VERSIONED, WAS_COPY, Kind, Row
from neofsfs.state.database import Database
from neofsfs.state.schema import BLOCKED, UNBLOCK

_DEAD_KEPT = 30 * 86400
_BATCH = 500
_HERE = b"here:"  # before an ID in `dead`: it is this mount's own deed, and rests on no node's word
_IS_RELIED_ON = "EXISTS (SELECT 1 FROM inode WHERE inode.ino = unlisted.ino AND id IN (base, described_by))"
_ADD = "INSERT OR IGNORE INTO object (id, directory, name, flags, timestamp, size, meta, target, head, role, ino)"


class Role(enum.IntEnum):
    NEW = 0  # listed, but not shown to any program yet, so nothing local may displace it
    SHOWN = 1
    COPY = 2  # shown under a conflict name
    HIDDEN = 3
    DISPLACED = 4  # by a local system call: it is deleted once that is safe


_DISPLACE = f"""role = {Role.DISPLACED},
    flags = flags | CASE role WHEN {Role.SHOWN} THEN 0 WHEN {Role.COPY} THEN {WAS_COPY} ELSE {UNSEEN} END"""


class Known(NamedTuple):
    row: Row
    role: int
    ino: int | None
    since: float | None
    due: float | None
    error: str | None

    @property
    def visible(self) -> bool:
        return self.role in (Role.SHOWN, Role.COPY)

    @property
    def was_shown(self) -> bool:
        """Whether a name shows it, or did when it was displaced. Release 0.1.0 set no UNSEEN, so `ino` counts too."""
        is_unseen = self.role in (Role.NEW, Role.HIDDEN) or self.row.flags & UNSEEN
        return not is_unseen and self.ino is not None


def _known(values: tuple[Any, ...]) -> Known:
    return Known(Row._make((*values[:8], values[-1])), *values[8:-1])


def competing(here: list[Known], is_dir: bool) -> list[Known]:
    """Returns the markers or the files among the objects at a path, with their delete markers."""
    return [known for known in here if known.row.competes_as(is_dir)]


def within(path: bytes) -> tuple[str, tuple[bytes, ...]]:
    """Returns the condition, with its parameters, for the objects in a directory and below it."""
    if not path:
        return "1", ()
    return "(directory = ? OR directory > ? AND directory < ?)", (path, path + b"/", path + b"0")


class Objects:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.keep_versions = False
        self.are_sealed = False
        self.covered_at = 0.0  # when a kept version last went out of sight, on trio's clock

    def select(self, condition: str, *parameters: object) -> list[Known]:
        return list(map(_known, self._db.execute(f"SELECT * FROM object WHERE {condition}", parameters)))

    def get(self, object_id: bytes | None) -> Known | None:
        values = self._db.execute("SELECT * FROM object WHERE id = ?", (object_id,)).fetchone()
        return _known(values) if values else None

    def at(self, path: bytes) -> list[Known]:
        return self.select("directory = ? AND name = ?", *names.split(path))

    def copies(self) -> list[Known]:
        return self.select(f"role = {Role.COPY}")

    def displaced_within(self, path: bytes) -> list[Known]:
        condition, parameters = within(path)
        return self.select(f"role = {Role.DISPLACED} AND {condition}", *parameters)

    def any_within(self, path: bytes, flag: int) -> bool:
        condition, parameters = within(path)
        return bool(self._db.value(f"SELECT 1 FROM object WHERE {condition} AND flags & ?", *parameters, flag))

    def uploads_of(self, ids: list[bytes]) -> dict[bytes, bytes]:
        """Returns the upload ID that each object was listed with. A row that an inode relies on outranks later ones."""
        listed = {key: meta.upload for key, known in self.get_many(ids).items() if (meta := known.row.meta)}
        return listed | dict(
            self._select_ids(f"SELECT * FROM (SELECT id, upload FROM unlisted WHERE {_IS_RELIED_ON})", ids)
        )

    def get_many(self, ids: Sequence[bytes]) -> dict[bytes, Known]:
        return {values[0]: _known(values) for values in self._select_ids("SELECT * FROM object", ids)}

    def _select_ids(self, query: str, ids: Sequence[bytes]) -> Iterator[Any]:
        for start in range(0, len(ids), _BATCH):
            batch = ids[start : start + _BATCH]
            yield from self._db.execute(f"{query} WHERE id IN ({','.join('?' * len(batch))})", batch)

    def roles_in(self, directory: bytes) -> dict[bytes, int]:
        query = "SELECT id, role FROM object WHERE directory = ? AND name != x''"
        return dict(self._db.execute(query, (directory,)))

    def unsigned_in(self, directory: bytes) -> list[Row]:
        """Returns the rows in a directory that rest on a search alone, except the displaced ones."""
        condition = f"directory = ? AND name != x'' AND NOT flags & {SIGNED} AND role != {Role.DISPLACED}"
        return [known.row for known in self.select(condition, directory)]

    def names_in(self, directory: bytes, role: Role) -> set[bytes]:
        query = "SELECT name FROM object WHERE directory = ? AND name != x'' AND role = ?"
        return {name for (name,) in self._db.execute(query, (directory, int(role)))}

    def taken(self, directory: bytes, first: bytes, last: bytes) -> set[bytes]:
        """Returns the names in a range at which a directory has objects."""
        query = "SELECT name FROM object WHERE directory = ? AND name BETWEEN ? AND ?"
        return {name for (name,) in self._db.execute(query, (directory, first, last))}

    def add(self, rows: Iterable[tuple[Row, Role, int | None]]) -> None:
        self._db.insert_rows(_ADD, [(*row, int(role), ino) for row, role, ino in rows])

    def assign(self, object_id: bytes, role: Role, ino: int | None = None) -> None:
        self._db.execute(
            f"UPDATE object SET role = ?, flags = flags & ~{UNSEEN}, ino = coalesce(?, ino),"
            " since = NULL, due = NULL, error = NULL WHERE id = ?",
            (int(role), ino, object_id),
        )

    def correct(self, row: Row) -> None:
        """Replaces what a search said of an object."""
        kept = UNSEEN | VERSIONED | WAS_COPY
        query = f"UPDATE object SET flags = flags & {kept} | ?, timestamp = ?, meta = ? WHERE id = ?"
        self._db.execute(query, (row.flags, row.timestamp, row.meta_text, row.id))

    def advance(self, manifest: bytes, head_text: str) -> None:
        """Takes a newer entry of a manifest's log."""
        self._db.execute("UPDATE object SET head = ? WHERE id = ?", (head_text, manifest))

    def is_kept(self, row: Row) -> bool:
        """Tells whether an object is history, which is covered and never deleted."""
        return bool(row.flags & (VERSIONED | DELETE_MARKER)) or (self.keep_versions and row.kind is Kind.FILE)

    def mark_versioned(self, object_id: bytes) -> None:
        self._db.execute("UPDATE object SET flags = flags | ? WHERE id = ?", (VERSIONED, object_id))

    def displace(self, rows: Iterable[Row], since: float, due: float) -> None:
        self._db.executemany(
            f"UPDATE object SET {_DISPLACE}, since = ?, due = ? WHERE id = ? AND role != {Role.DISPLACED}",
            ((since, due, row.id) for row in rows),
        )

    def displace_within(self, path: bytes, since: float, due: float) -> None:
        """Displaces all that the tree under a directory shows or hides. Files' companions follow them later."""
        condition, parameters = within(path)
        is_kept = f"flags & {VERSIONED | DELETE_MARKER} OR ? AND NOT flags & {DIRECTORY}"
        self._db.execute(
            f"UPDATE object SET {_DISPLACE}, since = ?, due = ? WHERE {condition}"
            f" AND (target IS NULL OR flags & {DIRECTORY})"
            f" AND (role IN ({Role.SHOWN}, {Role.COPY}) OR role = {Role.HIDDEN} AND NOT ({is_kept}))",
            (since, due, *parameters, self.keep_versions),
        )

    def schedule(self, object_id: bytes, due: float, error: str | None = None) -> None:
        query = "UPDATE object SET due = ?, error = ? WHERE id = ? AND +due IS NOT NULL"
        self._db.execute(query, (due, error, object_id))

    def unblock(self, object_id: bytes | None, due: float | None = None) -> None:
        """Has a blocked deletion looked at again, by default at once."""
        self._db.execute(f"UPDATE object {UNBLOCK} AND id = ?", (due, object_id))

    def unblock_at(self, path: bytes, due: float | None = None) -> None:
        self._db.execute(f"UPDATE object {UNBLOCK} AND directory = ? AND name = ?", (due, *names.split(path)))

    def unblock_within(self, path: bytes, due: float) -> None:
        condition, parameters = within(path)
        self._db.execute(f"UPDATE object {UNBLOCK} AND {condition}", (due, *parameters))

    def due(self, now: float, count: int) -> list[Known]:
        return self.select("due <= ? ORDER BY due LIMIT ?", now, count)

    def next_due(self) -> float:
        due = self._db.value("SELECT min(due) FROM object WHERE due IS NOT NULL")
        return BLOCKED if due is None else float(due)

    def drop(self, object_id: bytes) -> None:
        known = self.get(object_id) if self.are_sealed else None
        if known and known.ino and not known.row.flags & SIGNED and (meta := known.row.meta):
            self._db.execute("INSERT OR IGNORE INTO unlisted VALUES (?, ?, ?)", (object_id, known.ino, meta.upload))
            self._db.execute(f"DELETE FROM unlisted WHERE id = ? AND NOT {_IS_RELIED_ON}", (object_id,))
        self._db.execute("DELETE FROM object WHERE id = ?", (object_id,))

    def mark_deleted(self, *ids: bytes, here: bool = False) -> None:
        """Remembers object or upload IDs as deleted, because searches can bring them back.

        That hides them. Only those deleted `here` are deleted again without further evidence.
        """
        keys = [*ids, *(_HERE + key for key in ids if here)]
        self._db.executemany("INSERT OR REPLACE INTO dead VALUES (?, ?)", [(key, time.time()) for key in keys])

    def unmark_deleted(self, *ids: bytes) -> None:
        self._db.executemany("DELETE FROM dead WHERE id = ?", [(key,) for key in ids])

    def deleted_here(self, key: bytes) -> bool:
        return bool(self.deleted_at([_HERE + key]))

    def deleted_at(self, ids: Collection[bytes]) -> dict[bytes, float]:
        """Returns the Unix time at which each of these was marked as deleted, if it was."""
        has_any = self._db.value("SELECT 1 FROM dead LIMIT 1")
        return dict(self._select_ids("SELECT * FROM dead", list(ids))) if has_any else {}

    def undeleted(self, rows: list[Row]) -> list[Row]:
        deleted = self.deleted_at([row.id for row in rows])
        return [row for row in rows if row.id not in deleted]

    def forget_old_deletions(self) -> None:
        self._db.execute("DELETE FROM dead WHERE time < ?", (time.time() - _DEAD_KEPT,))
        self._db.execute(f"DELETE FROM unlisted WHERE NOT {_IS_RELIED_ON}")

    def locks(self) -> dict[bytes, int]:
        return dict(self._db.execute("SELECT * FROM object_lock"))

    def set_locks(self, locks: Mapping[bytes, int]) -> None:
        self._db.execute("DELETE FROM object_lock")
        self._db.executemany(
            "INSERT INTO object_lock VALUES (?, ?)", [(key, min(epoch, 2**62)) for key, epoch in locks.items()]
        )
