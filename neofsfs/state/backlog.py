"""The work that has not reached NeoFS yet, as seen from one file, directory or subtree."""

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from neofsfs.format import names
from neofsfs.state.inodes import ROOT
from neofsfs.state.objects import Known, Role, within
from neofsfs.state.schema import AWAITED, BLOCKED, URGENT
from neofsfs.state.state import State
from neofsfs.state.tree import Entry

_Condition = tuple[str, tuple[object, ...]]
_TABLES = ("dirent", "object")
_FAILURES_SHOWN = 1000


class Summary(NamedTuple):
    files: int
    bytes: int
    deletes: int


def summarise(execute: Callable[..., Any], entries: _Condition, objects: _Condition, before: float) -> Summary:
    """Counts the dirty names and the displaced objects that meet the conditions. It reads every released schema."""
    size = (
        "SELECT size FROM inode WHERE inode.ino = dirent.ino AND (dirent.data_gen != inode.data_gen"
        f" OR (SELECT role FROM object WHERE id = dirent.object) = {Role.DISPLACED})"
    )
    query = f"SELECT count(*), total(({size})) FROM dirent WHERE since <= ? AND {entries[0]}"
    files, total = execute(query, (before, *entries[1])).fetchone()
    (deletes,) = execute(
        f"SELECT count(*) FROM object WHERE since <= ? AND {objects[0]}", (before, *objects[1])
    ).fetchone()
    return Summary(files, int(total), deletes)


class Backlog:
    """Dirty names and displaced objects. `before` picks the changes made up to a reading of trio's clock."""

    def __init__(self, state: State, entries: _Condition, objects: _Condition | None, priority: float) -> None:
        self._state = state
        self._priority = priority
        self._conditions = {"dirent": entries, "object": objects or ("0", ())}

    @classmethod
    def of_content(cls, state: State, ino: int) -> "Backlog":
        """Covers one inode's own uploads, which go ahead of all others."""
        return cls(state, ("ino = ?", (ino,)), None, URGENT)

    @classmethod
    def of_file(cls, state: State, ino: int, path: bytes) -> "Backlog":
        return cls(state, ("ino = ?", (ino,)), ("directory = ? AND name = ?", names.split(path)), URGENT)

    @classmethod
    def of_directory(cls, state: State, ino: int) -> "Backlog":
        return cls(
            state, ("(+parent = ? OR +ino = ?)", (ino, ino)), ("+directory = ?", (state.tree.path(ino),)), AWAITED
        )

    @classmethod
    def of_subtree(cls, state: State, ino: int) -> "Backlog":
        if ino == ROOT:
            return cls(state, ("1", ()), ("1", ()), AWAITED)
        below = json.dumps(state.tree.directories_below(ino))
        entries = ("(+parent IN (SELECT value FROM json_each(?)) OR +ino = ?)", (below, ino))
        path = state.tree.path(ino)
        condition, parameters = within(path)
        objects = (f"({condition} OR directory = ? AND name = ?)", (*parameters, *names.split(path)))
        return cls(state, entries, objects, AWAITED)

    def _where(self, table: str) -> _Condition:
        condition, parameters = self._conditions[table]
        # With one inode in question, its own index is the short way.
        return f"{'+' * (self._priority == URGENT)}due IS NOT NULL AND {condition}", parameters

    def _update(self, change: str, condition: str, *parameters: object, tables: Sequence[str] = _TABLES) -> None:
        for table in tables:
            where, scope = self._where(table)
            self._state.db.execute(f"UPDATE {table} SET {change} WHERE {condition} AND {where}", (*parameters, *scope))

    def _any(self, condition: str, *parameters: object) -> bool:
        return any(
            self._state.db.value(f"SELECT 1 FROM {table} WHERE {condition} AND {where}", *parameters, *scope)
            for table, (where, scope) in zip(_TABLES, map(self._where, _TABLES), strict=True)
        )

    def reset(self) -> None:
        """Makes everything due for a new mount, on whose clock the old times mean nothing."""
        self._update("since = 0, due = ?, error = NULL", "1", AWAITED)

    def retry(self) -> None:
        """Gives refused work another chance, and has waiting deletions looked at again."""
        self._update("error = NULL", "error IS NOT NULL")
        self._update("due = ?", "1", self._priority, tables=["object"])

    def hurry(self, before: float) -> None:
        """Moves forward the work that waits only for its due time."""
        due = "+due" if self._priority == URGENT else "due"
        condition = f"{due} > ? AND {due} < ? AND since <= ? AND error IS NULL"
        self._update("due = ?", condition, self._priority, self._priority, BLOCKED, before)

    def unblock(self) -> None:
        """Has all blocked work looked at again. It commits nothing if there is none."""
        if self._any("due = ?", BLOCKED):
            with self._state.db:
                self._update("due = coalesce(since, 0)", "due = ?", BLOCKED)

    def has_work(self, before: float) -> bool:
        """Tells whether anything is left, apart from refused work."""
        return self._any("since <= ? AND error IS NULL", before)

    def summary(self, before: float = BLOCKED) -> Summary:
        return summarise(self._state.db.execute, self._where("dirent"), self._where("object"), before)

    def first(self, count: int, condition: str = "1") -> tuple[list[Entry], list[Known]]:
        """Returns that many of the dirty names, and of the displaced objects. Running work comes first."""
        (entries, of_entries), (objects, of_objects) = map(self._where, _TABLES)
        return (
            self._state.tree.select(f"{entries} AND {condition} ORDER BY due DESC LIMIT {count}", *of_entries),
            self._state.objects.select(f"{objects} AND {condition} ORDER BY due DESC LIMIT {count}", *of_objects),
        )

    def failures(self, otherwise: str | None = None) -> dict[bytes, str]:
        """Returns the cause of each refusal, by path in the container. `otherwise` is the cause for all other work."""
        tree, (where, scope) = self._state.tree, self._where("dirent")
        entries, objects = self.first(_FAILURES_SHOWN, "1" if otherwise else "error IS NOT NULL")
        failures = {known.row.path: known.error for known in objects}
        failures |= {tree.path_of(entry): entry.error for entry in entries}
        for ino in self._state.spool.failed_inodes():  # it may be long before an upload finds that out
            if cause := self._state.content(self._state.inodes[ino]).failure():
                failures |= dict.fromkeys(map(tree.path_of, tree.select(f"ino = ? AND {where}", ino, *scope)), cause)
        return {path: cause for path, error in sorted(failures.items()) if (cause := error or otherwise)}
