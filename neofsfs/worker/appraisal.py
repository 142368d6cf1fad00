"""Divides what is stored at and below a path into current files, old versions and unused layers."""

import contextlib
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Literal

from neofsfs.client.admin.billing import overhead
from neofsfs.client.client import Client
from neofsfs.client.errors import Cancelled, Corrupt, Incomplete, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.encryption import age
from neofsfs.format import attributes, history, names
from neofsfs.format.manifest import parse_manifest
from neofsfs.format.rows import MANIFEST, Row
from neofsfs.worker import usage
from neofsfs.worker.jobs import Appraisal, ListDirectory, Listing
from neofsfs.worker.layered import LayeredFiles
from neofsfs.worker.listing import Lister

_FILES_AT_ONCE = 8
_SUBTREE_ROWS = 20_000  # bounds the memory that one search takes
_LAYER_SLOTS = (attributes.FILE_ID, attributes.LAYER_OF, attributes.LOG_OF)

_Use = Literal["current", "old", "unused"]


@dataclass(slots=True)
class _LayeredFile:
    manifests: list[bytes] = field(default_factory=list)
    layers: list[tuple[bytes, int, str]] = field(default_factory=list)  # ID, size, and the manifest that it continues


@dataclass
class Appraiser:
    """Serves one job. All sizes are as stored, so in an encrypted container those of the ciphertext."""

    _client: Client
    _container_id: bytes
    _lister: Lister
    _layered: LayeredFiles
    _cancelled: threading.Event
    _progress: Callable[[int], None]

    def __post_init__(self) -> None:
        self._files: dict[str, _LayeredFile] = defaultdict(_LayeredFile)
        self._manifests: dict[bytes, _Use] = {}  # those below the path
        self._seen = 0

    def appraise(self, top: bytes) -> Appraisal:
        total = usage.measure(
            self._client, self._container_id, self._cancelled, sample=False, attributes=_LAYER_SLOTS, visit=self._note
        )
        sizes = Counter[_Use]()
        is_sealed = self._client.settings.container_key is not None
        for rows in self._paths(top):
            old = {row.id for row, _ in history.superseded(rows)}
            for row in rows:
                use: _Use = "old" if row.id in old or row.target in old else "current"
                sizes[use] += age.sealed_size(row.size) if is_sealed else row.size
                if row.flags & MANIFEST:
                    self._manifests[row.id] = use
        # Layers have no path, so those of a deleted file belong to the container as a whole.
        files = [file for file in self._files.values() if not top or self._manifests.keys() & file.manifests]
        with ThreadPoolExecutor(_FILES_AT_ONCE, "appraisal") as pool:
            for layers in pool.map(self._layer_sizes, files):
                sizes += layers

        if top:
            factor = overhead(self._client.definition(self._container_id).placement_policy)
            stored, billed = sizes.total(), round(sizes.total() * factor)
        else:
            stored, billed = max(total.stored, sizes.total()), total.billed  # more may have been written meanwhile
        return Appraisal(stored, billed, sizes["current"], sizes["old"], sizes["unused"], total)

    def _note(self, key: bytes, size: int, values: Sequence[str]) -> None:
        manifest_of, layer_of, log_of = values
        if manifest_of:
            self._files[manifest_of].manifests.append(key)
        elif layer_of:
            self._files[layer_of].layers.append((key, size, log_of))
        self._seen += size
        self._progress(self._seen)

    def _paths(self, top: bytes) -> Iterator[list[Row]]:
        """Yields the rows of each path at and below `top`, those of a file apart from those of a directory."""
        if top:
            parent, name = names.split(top)
            yield from _by_place(row for row in self._list(parent, 0)[parent].rows if row.name == name)
        pending, read = [top], dict[bytes, Listing]()
        while pending:
            if (directory := pending.pop()) not in read:
                read |= self._list(directory, _SUBTREE_ROWS)
            listing = read.pop(directory)
            yield from _by_place(listing.rows)
            pending += [names.join(directory, name) for name in listing.proofs]

    def _list(self, directory: bytes, subtree_rows: int) -> dict[bytes, Listing]:
        listings = self._lister.list(ListDirectory(directory, subtree_rows, history=True), self._cancelled)
        if not all(listing.complete for listing in listings.values()):
            raise Incomplete("too few nodes answered to count what the container holds")
        return listings

    def _layer_sizes(self, file: _LayeredFile) -> Counter[_Use]:
        """Counts each layer once, however many versions and copies share it, and not if only other paths use it."""
        if self._cancelled.is_set():
            raise Cancelled("the count is no longer wanted")
        uses = defaultdict[bytes, set[_Use | None]](set)
        for manifest in file.manifests:
            for layer in self._layers_of(manifest, file):
                uses[layer].add(self._manifests.get(manifest))
        sizes = Counter[_Use]()
        for layer, size, _ in file.layers:
            if not uses[layer]:
                sizes["unused"] += size
            elif uses[layer] != {None}:
                sizes["current" if "current" in uses[layer] else "old"] += size
        return sizes

    def _layers_of(self, manifest: bytes, file: _LayeredFile) -> set[bytes]:
        """Takes a manifest that cannot be read to use all of its file's layers."""
        if len(file.layers) > 1:  # most files have one, and are spared the download
            with contextlib.suppress(NotFound, Corrupt, ValueError):
                named, text = parse_manifest(self._layered.payload(manifest)).layers, encode_id(manifest)
                return {layer.id for layer in named} | {key for key, _, log_of in file.layers if log_of == text}
        return {key for key, _, _ in file.layers}


def _by_place(rows: Iterable[Row]) -> Iterable[list[Row]]:
    places = defaultdict(list)
    for row in rows:
        places[row.name, row.is_dir].append(row)
    return places.values()
