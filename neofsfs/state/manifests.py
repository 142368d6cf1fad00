"""The manifests and log entries that this mount has stored or read, and the stored layers that may be unused."""

from collections.abc import Iterable
from typing import NamedTuple

import cachetools

from neofsfs.format.manifest import (
    EXTENTS_MAX,
    LOG_LENGTH_MAX,
    Manifest,
    StoredExtent,
    StoredLayer,
    format_manifest,
    parse_entry,
    parse_manifest,
    parse_ranges,
)
from neofsfs.format.meta import parse_meta
from neofsfs.format.rows import MANIFEST
from neofsfs.state.content_map import ContentMap, Extent, Stored
from neofsfs.state.database import Database
from neofsfs.state.ranges import Range, length

_EXTENTS_IN_MEMORY = 3 * EXTENTS_MAX
_COST_OF_A_MAP = 16  # in extents


class Entry(NamedTuple):
    """A log entry in the words of its header."""

    text: str  # as `format.manifest.entry_text` gives it
    extents: str


class Described(NamedTuple):
    """A manifest with its log, the oldest entry first."""

    file: bytes
    payload: bytes
    entries: list[Entry]

    def content(self) -> ContentMap:
        """Maps the content onto its layers. Raises ValueError if something is malformed."""
        size, extents = parse_manifest(self.payload)
        content = ContentMap(size, [Extent(*extent[:3], stored=Stored(*extent.layer)) for extent in extents])
        for entry in self.entries:
            content = _apply(content, entry)
        return content


class SpareLayer(NamedTuple):
    id: bytes
    file: bytes
    is_own: bool
    unused_since: float | None = None


def with_layer(content: ContentMap, layer: bytes, ranges: list[Range], size: int) -> ContentMap:
    """Returns the content under one more layer, which holds these ranges."""
    return content.overlaid(ContentMap.of(Stored(layer, length(ranges))).scatter(ranges), size)


def manifest_text(content: ContentMap) -> str:
    extents = [StoredExtent(*each[:3], StoredLayer(*each.stored[:2])) for each in content.extents if each.stored]
    return format_manifest(Manifest(content.size, extents))


def _apply(content: ContentMap, entry: Entry) -> ContentMap:
    parsed = parse_entry(entry.text)
    if parsed.size < content.size:
        raise ValueError("a log entry makes the file shorter")
    return with_layer(content, parsed.id, parse_ranges(entry.extents, parsed.size), parsed.size)


class Manifests:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._maps: cachetools.LRUCache[tuple[bytes, bytes], ContentMap] = cachetools.LRUCache(  # by ID and log head
            _EXTENTS_IN_MEMORY, lambda content: len(content.extents) + _COST_OF_A_MAP
        )

    def map(self, stored: Stored) -> ContentMap | None:
        """Maps stored content of either layout onto the objects that hold it. None if a manifest is not known here."""
        if not stored.is_manifest:
            return ContentMap.of(stored)
        content = self._maps.get((stored.id, stored.head or stored.id))
        if content is None and (described := self._read(stored)):
            content = self.remember(stored, described)
        return content if content is None or content.size == stored.size else None  # or its row was false

    def has(self, manifest: bytes) -> bool:
        is_saved = self._db.value("SELECT 1 FROM manifest WHERE id = ?", manifest)
        return bool(is_saved) or (manifest, manifest) in self._maps

    def has_entry(self, manifest: bytes, text: str) -> bool:
        """Tells whether an entry was written here, or read from its header, in exactly these words."""
        query = "SELECT 1 FROM log_entry WHERE manifest = ? AND id = ? AND entry = ?"
        return bool(self._db.value(query, manifest, parse_entry(text).id, text))

    def _read(self, stored: Stored) -> Described | None:
        manifest = self._db.execute("SELECT file, payload FROM manifest WHERE id = ?", (stored.id,)).fetchone()
        query = "SELECT id, entry, extents FROM log_entry WHERE manifest = ?"
        known = {key: Entry(*entry) for key, *entry in self._db.execute(query, (stored.id,))}
        entries, wanted = list[Entry](), stored.head or stored.id
        while wanted in known and len(entries) < LOG_LENGTH_MAX:
            entries.insert(0, known[wanted])
            wanted = parse_entry(known[wanted].text).previous
        return Described(manifest[0], manifest[1], entries) if manifest and wanted == stored.id else None

    def remember(self, stored: Stored, described: Described) -> ContentMap:
        content = self._maps[stored.id, stored.head or stored.id] = described.content()
        return content

    def save(self, manifest: bytes, described: Described) -> None:
        self._db.execute("INSERT OR IGNORE INTO manifest VALUES (?, ?, ?)", (manifest, *described[:2]))
        for entry in described.entries:
            self.save_entry(manifest, entry)

    def save_entry(self, manifest: bytes, entry: Entry) -> None:
        parsed = parse_entry(entry.text)
        self._db.execute("INSERT OR IGNORE INTO log_entry VALUES (?, ?, ?, ?)", (manifest, parsed.id, *entry))
        if (before := self._maps.pop((manifest, parsed.previous), None)) is not None:
            self._maps[manifest, parsed.id] = _apply(before, entry)

    def layers_of(self, manifest: bytes) -> set[bytes]:
        """Returns the layers of a manifest and of its log, as far as they are known here."""
        payload = self._db.value("SELECT payload FROM manifest WHERE id = ?", manifest)
        entries = self._db.execute("SELECT id FROM log_entry WHERE manifest = ?", (manifest,))
        return {key for (key,) in entries} | {layer.id for layer in (parse_manifest(payload).layers if payload else ())}

    def known(self) -> dict[bytes, bytes]:
        """Returns the file of each manifest that this mount has read or listed."""
        listed = self._db.execute(f"SELECT id, meta FROM object WHERE flags & {MANIFEST}")
        files = {key: meta.file for key, text in listed if (meta := parse_meta(text)) and meta.file}
        return files | dict(self._db.execute("SELECT id, file FROM manifest"))

    def bases(self) -> list[tuple[int, bytes]]:
        """Returns each inode whose base is a manifest, with that base."""
        return self._db.execute(f"SELECT ino, base FROM inode WHERE base_flags & {MANIFEST}").fetchall()

    def borrower(self, manifest: bytes, holder: int | None) -> int | None:
        """Returns an inode other than the holder that builds on a manifest: a copy that is not stored yet."""
        query = (
            f"SELECT ino FROM inode CROSS JOIN dirent USING (ino) WHERE base_flags & {MANIFEST} AND base = ?"
            " AND ino IS NOT ? AND +due IS NOT NULL"
        )
        ino: int | None = self._db.value(query, manifest, holder)
        return ino

    def unlisted(self) -> dict[bytes, bytes]:
        """Returns the file of each manifest that was read here, and that no row or inode names any more."""
        query = "SELECT id, file FROM manifest WHERE NOT EXISTS (SELECT 1 FROM object WHERE object.id = manifest.id)"
        files = dict(self._db.execute(query))
        bases = {base for _, base in self.bases()} if files else set()
        return {key: file for key, file in files.items() if key not in bases}

    def forget(self, manifest: bytes) -> None:
        self._db.execute("DELETE FROM manifest WHERE id = ?", (manifest,))
        self._db.execute("DELETE FROM log_entry WHERE manifest = ?", (manifest,))

    def spare(self) -> dict[bytes, SpareLayer]:
        return {row[0]: SpareLayer(*row) for row in self._db.execute("SELECT * FROM spare_layer")}

    def set_spare(self, layers: Iterable[SpareLayer]) -> None:
        self._db.executemany("INSERT OR REPLACE INTO spare_layer VALUES (?, ?, ?, ?)", layers)

    def drop_spare(self, ids: Iterable[bytes]) -> None:
        self._db.executemany("DELETE FROM spare_layer WHERE id = ?", [(key,) for key in ids])
