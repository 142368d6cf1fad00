"""Reads manifests and their logs, and exchanges the notices by which a deletion and a new use cannot miss each other.

Whoever is about to delete stores a notice and then searches for uses. Whoever has stored a use then searches for a
notice. So at least one of them sees the other.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from neofsfs.client.container import Container
from neofsfs.client.errors import AlreadyRemoved, Corrupt, Incomplete, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, BytesSource, Filter, NetworkInfo, ObjectHeader
from neofsfs.format import attributes
from neofsfs.format.manifest import LOG_LENGTH_MAX, MANIFEST_BYTES_MAX, entry_text, parse_entry, parse_ranges
from neofsfs.format.meta import Meta
from neofsfs.format.rows import row_of
from neofsfs.state.content_map import Stored
from neofsfs.state.manifests import Described, Entry
from neofsfs.state.ranges import length

_REQUESTS_AT_ONCE = 16
_NOTICE_SECONDS = 86400  # far longer than any deletion takes
_LOG_SLOTS = (attributes.LOG_OF, attributes.LOG_ENTRY, attributes.TIMESTAMP)


@contextlib.contextmanager
def _naming_damage(manifest: bytes) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise Corrupt(f"manifest {encode_id(manifest)} cannot be used: {error}") from None


class LayeredFiles:
    def __init__(self, container: Container, network: Callable[[], NetworkInfo]) -> None:
        self._container = container
        self._network = network
        self._pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE, "layered")

    def meta(self, manifest: bytes) -> Meta:
        """Returns what a manifest's signed header says. Raises Corrupt if the object is none."""
        header = self._container.head(manifest)
        row = row_of(manifest, header.size, header.attributes.items())
        with _naming_damage(manifest):
            if not (row and (meta := row.meta) and meta.file):
                raise ValueError("its header is not a manifest's")
            if header.attributes.get(attributes.FILE_ID) != meta.file.hex():
                raise ValueError(f"its {attributes.FILE_ID} is not its file's")
        return meta

    def payload(self, manifest: bytes) -> bytes:
        size = self._container.head(manifest).size
        with _naming_damage(manifest):
            if size > MANIFEST_BYTES_MAX:
                raise ValueError(f"it is longer than {MANIFEST_BYTES_MAX >> 20} MiB")
        return self._container.read(manifest, size, 0, size)

    def read(self, stored: Stored) -> Described:
        """Reads a manifest and its log up to a head, and checks that all that they name belongs to the file."""
        file = self.meta(stored.id).file or b""
        with _naming_damage(stored.id):
            described = Described(file, self.payload(stored.id), self._log(stored))
            content = described.content()
            if content.size != stored.size:
                raise ValueError(f"it describes {content.size} bytes, and was listed with {stored.size}")
            layers = list(content.objects)
            for layer, header in zip(layers, self._heads(each.id for each in layers), strict=True):
                # A missing layer spoils only the reads that need it, so that the rest can be rescued.
                if header and (header.attributes.get(attributes.LAYER_OF), header.size) != (file.hex(), layer.size):
                    raise ValueError(f"object {encode_id(layer.id)} is not a layer of this file, or of that size")
        return described

    def _heads(self, ids: Iterable[bytes]) -> Iterator[ObjectHeader | None]:
        return self._pool.map(self._head, ids)

    def _head(self, object_id: bytes, fresh: bool = False) -> ObjectHeader | None:
        with contextlib.suppress(NotFound):
            return self._container.head(object_id, fresh=fresh)
        return None

    def _log(self, stored: Stored) -> list[Entry]:
        """Follows the signed headers from the head back to the manifest."""
        if stored.head is None:
            return []
        listed = [key for key, _ in self._search_log(stored.id)[: 2 * LOG_LENGTH_MAX]]
        headers = dict(zip(listed, self._heads(listed), strict=True))
        entries: list[Entry] = []
        uploads, wanted, number = {}, stored.head, None
        while wanted != stored.id or number != 0:
            header = headers.get(wanted) or self._head(wanted)
            if header is None or header.attributes.get(attributes.LOG_OF) != encode_id(stored.id):
                self._container.head(stored.id, fresh=True)  # the whole file may just have been deleted
                raise ValueError(f"its log has a gap at {encode_id(wanted)}")
            text, extents = (header.attributes.get(key, "") for key in (attributes.LOG_ENTRY, attributes.EXTENTS))
            entry = parse_entry(entry_text(wanted, text))
            if entry.number > LOG_LENGTH_MAX:
                raise ValueError(f"its log has more than {LOG_LENGTH_MAX} entries")
            if number not in (None, entry.number) or length(parse_ranges(extents, entry.size)) != header.size:
                raise ValueError(f"log entry {encode_id(wanted)} is out of order, or not as long as its extents")
            entries.insert(0, Entry(entry_text(wanted, text), extents))
            uploads[str(entry.number)] = header.attributes.get(attributes.NONCE)
            wanted, number = entry.previous, entry.number - 1
        for other in (header.attributes for header in headers.values() if header):
            place, upload = other.get(attributes.LOG_ENTRY, "").partition(" ")[0], other.get(attributes.NONCE)
            if other.get(attributes.LOG_OF) == encode_id(stored.id) and uploads.get(place, upload) != upload:
                raise ValueError(f"its log forks at entry {place}: two mounts ran on copies of one state directory")
        return entries

    def _search_log(self, manifest: bytes) -> list[tuple[bytes, list[str]]]:
        page = self._container.search_all([Filter(attributes.LOG_OF, "eq", encode_id(manifest)), ROOT], _LOG_SLOTS)
        if not page.complete:
            raise Incomplete("too few nodes answered to find the end of a file's log")
        return [(key, list(values[1:])) for key, values in page.rows]

    def log_head(self, manifest: bytes, at: float | None = None) -> str:
        """Searches for a log's last entry, or the last up to a Unix time. Returns it as a row holds it."""
        entries = [(0, "")]
        for key, (value, timestamp) in self._search_log(manifest):
            with contextlib.suppress(ValueError):  # if an entry follows it, that one has a gap
                if at is None or int(timestamp) <= at:
                    entries.append((parse_entry(entry_text(key, value)).number, entry_text(key, value)))
        return max(entries)[1]

    def has_grown(self, manifest: bytes, log_length: int) -> bool:
        """Ends a manifest's log, if it has one. Returns whether that is longer than the caller knew."""
        with contextlib.suppress(AlreadyRemoved, Corrupt):
            if self.meta(manifest).has_log:
                self.give_notice(manifest)
                head = self.log_head(manifest)
                return bool(head) and parse_entry(head).number > log_length
        return False

    def give_notice(self, object_id: bytes) -> None:
        network = self._network()
        last_epoch = network.epoch + 1 + math.ceil(_NOTICE_SECONDS / network.epoch_seconds)
        header = [
            (attributes.NOTICE, encode_id(object_id)),
            (attributes.NONCE, os.urandom(16).hex()),
            (attributes.EXPIRATION, str(last_epoch)),
        ]
        self._container.put(header, BytesSource(b""), epoch=network.epoch)

    def find_lost(self, ids: list[bytes], noticed: bytes | None) -> set[bytes]:
        """Returns those of the objects that are gone, and `noticed` also if its deletion has been announced."""
        asking = {key: self._pool.submit(self._head, key, True) for key in ids}
        lost = set()
        if noticed:
            page = self._container.search([Filter(attributes.NOTICE, "eq", encode_id(noticed))], [], count=1)
            if not page.complete:
                raise Incomplete("too few nodes answered to rule out that another writer is deleting this file")
            lost = {noticed} if page.rows else set()
        return lost | {key for key, header in asking.items() if header.result() is None}
