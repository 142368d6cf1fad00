"""What the nodes hold: one SQLite database and one payload directory for the whole network.

An object is kept once. Its `holders` has a bit for each node that has it, and its `graves` a bit for each
node that has removed it, so every method takes the set of nodes that it acts for as a mask. The parent of a
stored child or part has a row too, but no payload. An attribute is indexed from the first time that a search
leads with it. Every method is atomic, and survives a killed process once it has returned.
"""

import shutil
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from neofsfs.errors import UserError
from neofsfs.protocol import object_pb2
from neofsfs.sandbox import headers, status
from neofsfs.sandbox.index import Index, pack_fields, unpack_fields

EVERY_NODE = -1
_SCHEMA_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE setting (name TEXT PRIMARY KEY, value);
CREATE TABLE container (number INTEGER PRIMARY KEY AUTOINCREMENT, id BLOB UNIQUE, description BLOB, eacl BLOB);
CREATE TABLE object (
    number INTEGER PRIMARY KEY AUTOINCREMENT, container INTEGER, id BLOB, holders INTEGER, graves INTEGER,
    type INTEGER, size INTEGER,  -- size is NULL for a parent, which has no payload of its own
    expires INTEGER, parent BLOB, chain BLOB, fields BLOB, head BLOB,
    payload BLOB,                -- NULL if it is in a file
    UNIQUE (container, id));
CREATE INDEX object_parent ON object (container, parent) WHERE parent IS NOT NULL;
CREATE INDEX object_chain ON object (container, chain) WHERE chain IS NOT NULL;
CREATE INDEX object_expiry ON object (expires) WHERE expires IS NOT NULL;
CREATE INDEX object_gone ON object (holders) WHERE holders = 0;
-- The targets of tombstones and locks.
CREATE TABLE target (container INTEGER, id BLOB, object INTEGER, PRIMARY KEY (container, id, object)) WITHOUT ROWID;
CREATE INDEX target_object ON target (object);
CREATE TABLE indexed (container INTEGER, attribute TEXT, numeric INTEGER);
CREATE TABLE entry (container INTEGER, key BLOB, object INTEGER, PRIMARY KEY (container, key)) WITHOUT ROWID;
PRAGMA user_version = {_SCHEMA_VERSION};
COMMIT;
"""


class Record(NamedTuple):
    """An object as the nodes know it."""

    id: bytes
    head: object_pb2.Object  # without the payload
    holders: int
    graves: int
    content: bytes | Path | None  # None for a parent

    @property
    def header(self) -> object_pb2.Header:
        return self.head.header


def nodes_in(mask: int) -> list[int]:
    return [node for node in range(mask.bit_length()) if mask >> node & 1]


def mask_of(nodes: Iterable[int]) -> int:
    return sum(1 << node for node in set(nodes))


class NodeStorage:
    def __init__(self, directory: Path) -> None:
        self.incoming = directory / "incoming"
        self._payloads = directory / "payloads"
        shutil.rmtree(self.incoming, ignore_errors=True)
        self.incoming.mkdir()
        self._payloads.mkdir(exist_ok=True)
        self._lock = threading.RLock()
        self._unwanted: set[Path] = set()
        self._db = sqlite3.connect(directory / "network.db", check_same_thread=False, isolation_level=None)
        try:
            self._db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; PRAGMA cache_size=-32768")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._db.executescript(_SCHEMA)
            elif version != _SCHEMA_VERSION:
                raise sqlite3.DatabaseError("a newer version of neofs-mount wrote it")
        except sqlite3.DatabaseError as error:
            self._db.close()
            raise UserError(f"Cannot open the sandbox in {directory}: {error}.") from None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Makes several calls atomic. Payload files are removed only after the rows that named them."""
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            self._unwanted.clear()
            with self._db:
                self._db.execute("BEGIN")
                yield
            for path in self._unwanted:
                path.unlink(missing_ok=True)

    def query(self, statement: str, *values: object) -> list[Any]:
        with self._lock:
            return self._db.execute(statement, values).fetchall()

    def setting(self, name: str, default: Any) -> Any:
        """Returns a stored value, after storing `default` if there was none."""
        self.query("INSERT OR IGNORE INTO setting VALUES (?, ?)", name, default)
        return self.query("SELECT value FROM setting WHERE name = ?", name)[0][0]

    def _records(self, container: int, condition: str, *values: object) -> list[Record]:
        statement = f"SELECT id, head, holders, graves, size, payload FROM object WHERE container = ? AND {condition}"
        records = []
        for object_id, head, holders, graves, size, payload in self.query(statement, container, *values):
            content = self._payloads / object_id.hex() if size is not None and payload is None else payload
            records.append(Record(object_id, object_pb2.Object.FromString(head), holders, graves, content))
        return records

    def get(self, container: int, object_id: bytes) -> Record | None:
        return next(iter(self._records(container, "id = ?", object_id)), None)

    def children(self, container: int, parent: bytes, nodes: int) -> list[Record]:
        """Returns the objects that name this parent: its EC parts, or its last child and link."""
        return self._records(container, "parent = ? AND holders & ?", parent, nodes)

    def chain(self, container: int, chain: bytes, nodes: int) -> list[Record]:
        """Returns the children and link of one split object. In split V2 the first child is not among them."""
        return self._records(container, "chain = ? AND holders & ?", chain, nodes)

    def live(self, container: int) -> list[Record]:
        return self._records(container, "holders != 0 ORDER BY number")

    def used_space(self, container: int) -> int:
        statement = "SELECT holders, total(size) FROM object WHERE container = ? GROUP BY holders"
        return sum(holders.bit_count() * int(size) for holders, size in self.query(statement, container))

    def is_target(self, container: int, object_id: bytes, kind: int, nodes: int) -> bool:
        """Tells whether one of the nodes has a tombstone, or a lock, for the object."""
        statement = """SELECT 1 FROM target CROSS JOIN object ON number = target.object
                       WHERE target.container = ? AND target.id = ? AND type = ? AND holders & ? LIMIT 1"""
        return bool(self.query(statement, container, object_id, kind, nodes))

    def add(
        self, container: int, head: object_pb2.Object, content: bytes | Path, nodes: int, targets: Iterable[bytes] = ()
    ) -> None:
        """Stores an object on the nodes, and applies it if it is a tombstone or lock. Takes over the payload's file."""
        with self.transaction():
            number = self._add(container, head, content, nodes)
            for target in targets:
                self.query("INSERT OR IGNORE INTO target VALUES (?, ?, ?)", container, target, number)
                if head.header.object_type == object_pb2.TOMBSTONE:
                    locked = self.is_target(container, target, object_pb2.LOCK, nodes)
                    status.require(not locked, "object is locked", status.LOCKED)
                    self._remove(container, target, nodes)
                elif self.is_target(container, target, object_pb2.TOMBSTONE, nodes):
                    raise status.already_removed()
                elif (record := self.get(container, target)) and record.header.object_type != object_pb2.REGULAR:
                    raise status.StatusError(status.LOCK_NON_REGULAR, "locking non-regular object is forbidden")
            if isinstance(content, Path):
                content.replace(self._payloads / head.object_id.value.hex())

    def _add(self, container: int, head: object_pb2.Object, content: bytes | Path | None, nodes: int) -> int:
        object_id, header = head.object_id.value, head.header
        if self.is_target(container, object_id, object_pb2.TOMBSTONE, nodes):
            raise status.already_removed()
        parent = headers.parent_of(header)
        if parent and parent.object_id.value:
            self._add(container, parent, None, nodes)
        fields = headers.fields_of(header, physical=content is not None)
        expires = fields.get(headers.EXPIRATION)
        ((number,),) = self.query(
            """INSERT INTO object VALUES (NULL, ?, ?, ?, 0, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (container, id)
               DO UPDATE SET holders = holders | excluded.holders, graves = graves & ~excluded.holders,
                             payload = coalesce(excluded.payload, payload) RETURNING number""",
            container,
            object_id,
            nodes,
            header.object_type,
            None if content is None else header.payload_length,
            min(int(expires), (1 << 63) - 1) if expires else None,
            header.split.parent.value or None,
            headers.chain_of(header) or None,
            pack_fields(fields),
            head.SerializeToString(),
            content if isinstance(content, bytes) else None,
        )
        for index in self._indexes(container):
            if key := index.key(fields, object_id):
                self.query("INSERT OR IGNORE INTO entry VALUES (?, ?, ?)", container, key, number)
        return int(number)

    def _remove(self, container: int, object_id: bytes, nodes: int) -> None:
        """Removes an object with its children and parts. A node finds those only through what it holds itself."""
        chains: dict[bytes, int] = {}
        for child in self.children(container, object_id, nodes):
            if chain := headers.chain_of(child.header):
                chains[chain] = chains.get(chain, 0) | child.holders & nodes
            self._remove(container, child.id, nodes)
        for chain, aware in chains.items():
            for member in [chain, *(record.id for record in self.chain(container, chain, aware))]:
                self._remove(container, member, aware)
        statement = """UPDATE object SET graves = graves | (holders & ?1), holders = holders & ~?1
                       WHERE container = ?2 AND id = ?3 RETURNING holders = 0 AND payload IS NULL"""
        if self.query(statement, nodes, container, object_id) == [(1,)]:
            self._unwanted.add(self._payloads / object_id.hex())

    def start_epoch(self, epoch: int) -> None:
        """Removes what has expired, and forgets what no node holds any more."""
        with self.transaction():
            self.query("UPDATE setting SET value = ? WHERE name = 'epoch'", epoch)
            # Locks go first, because they keep expired objects alive.
            expired = "SELECT container, id FROM object WHERE expires < ? ORDER BY type != ?"
            for container, object_id in self.query(expired, epoch, object_pb2.LOCK):
                if not self.is_target(container, object_id, object_pb2.LOCK, EVERY_NODE):
                    self._remove(container, object_id, EVERY_NODE)
            gone = self.query("DELETE FROM object WHERE holders = 0 RETURNING number, container, id, fields")
            for number, container, object_id, packed in gone:
                self.query("DELETE FROM target WHERE object = ?", number)
                for index in self._indexes(container):
                    key = index.key(unpack_fields(packed), object_id)
                    self.query("DELETE FROM entry WHERE container = ? AND key = ?", container, key)

    def erase_objects(self, container: int) -> None:
        with self.transaction():
            in_files = self.query("SELECT id FROM object WHERE container = ? AND payload IS NULL", container)
            self._unwanted.update(self._payloads / object_id.hex() for (object_id,) in in_files)
            for table in ("object", "target", "indexed", "entry"):
                self.query(f"DELETE FROM {table} WHERE container = ?", container)

    def drop_container(self, container: int) -> None:
        with self.transaction():
            self.erase_objects(container)
            self.query("DELETE FROM container WHERE number = ?", container)

    def _indexes(self, container: int) -> list[Index]:
        rows = self.query("SELECT attribute, numeric FROM indexed WHERE container = ?", container)
        return [Index(attribute, bool(numeric)) for attribute, numeric in rows]

    def build_index(self, container: int, index: Index) -> None:
        with self.transaction():
            if index in self._indexes(container):
                return
            self.query("INSERT INTO indexed VALUES (?, ?, ?)", container, *index)
            # The plus sign makes SQLite read the table in its stored order instead of by ID.
            statement = "SELECT number, id, fields FROM object WHERE +container = ? AND instr(fields, ?)"
            self._db.executemany(
                "INSERT INTO entry VALUES (?, ?, ?)",
                (
                    (container, key, number)
                    for number, object_id, packed in self._db.execute(statement, (container, index.prefix[1:]))
                    if (key := index.key(unpack_fields(packed), object_id))
                ),
            )

    def scan(
        self, container: int, index: Index | None, after: bytes, before: bytes, nodes: int, *, removed: bool, count: int
    ) -> list[tuple[bytes, bytes, bool, bytes]]:
        """Returns (key, ID, whether held, packed fields) in index order, or in ID order if there is no index."""
        key, source = "id", "object WHERE container = ?1"
        if index:
            key, source = "key", "entry CROSS JOIN object ON number = entry.object WHERE entry.container = ?1"
        known = "(holders | graves)" if removed else "holders"
        statement = f"""SELECT {key}, id, holders & ?4 != 0, fields FROM {source}
                        AND {key} > ?2 AND {key} < ?3 AND {known} & ?4 ORDER BY {key} LIMIT ?5"""
        return self.query(statement, container, after, before, nodes, count)
