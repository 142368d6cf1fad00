"""Searches the whole container for the layers that no live manifest or log uses."""

import contextlib
import logging
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from neofsfs.client.container import Container
from neofsfs.client.errors import AlreadyRemoved, Cancelled, Corrupt, Incomplete, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, Filter, SearchPage
from neofsfs.format import attributes
from neofsfs.format.manifest import parse_manifest
from neofsfs.format.rows import LENGTH
from neofsfs.worker.full_scan import IN_ID_ORDER
from neofsfs.worker.jobs import FindUnusedLayers, Survey, UnusedLayer
from neofsfs.worker.layered import LayeredFiles

log = logging.getLogger(__name__)

_FILES_AT_ONCE = 8
_SLOTS = (IN_ID_ORDER[0].key, attributes.FILE_ID, attributes.LAYER_OF, attributes.LOG_OF, attributes.NONCE, LENGTH)


@dataclass
class _File:
    manifests: set[bytes] = field(default_factory=set)
    layers: list[UnusedLayer] = field(default_factory=list)


def survey(container: Container, layered: LayeredFiles, job: FindUnusedLayers, cancelled: threading.Event) -> Survey:
    """Reads in ID order, the one search that deletions cannot blind. Raises Incomplete unless enough nodes answer."""
    files: dict[bytes, _File] = defaultdict(_File)
    for page in container.pages(IN_ID_ORDER, _SLOTS):
        if cancelled.is_set():
            raise Cancelled("the search for unused layers is no longer wanted")
        for key, (_, manifest_of, layer_of, log_of, upload, size) in _complete(page).rows:
            with contextlib.suppress(ValueError):  # another program's object
                file = bytes.fromhex(manifest_of or layer_of)
                if file and (job.files is None or file in job.files):
                    if manifest_of:
                        files[file].manifests.add(key)
                    else:
                        files[file].layers.append(UnusedLayer(key, file, int(size), bytes.fromhex(upload), log_of))

    def unused(file: bytes) -> list[UnusedLayer] | None:
        try:
            return _unused(container, layered, file, files[file])
        except (NotFound, Corrupt, ValueError) as error:  # what it uses, or what replaced it, is not known
            log.info("The layers of file %s are left alone for now: %s", file.hex(), error)
            return None

    with ThreadPoolExecutor(_FILES_AT_ONCE, "survey") as pool:
        found = dict(zip(files, pool.map(unused, files), strict=True))
    return Survey(
        layers=[layer for layers in found.values() for layer in layers or ()],
        manifests={key for file in files.values() for key in file.manifests},
        undecided={file for file, layers in found.items() if layers is None},
    )


def _unused(container: Container, layered: LayeredFiles, file_id: bytes, file: _File) -> list[UnusedLayer]:
    """Raises NotFound if a manifest was deleted meanwhile and no successor can be read."""
    layers, unread, has_searched = file.layers, set(file.manifests), False
    while layers:
        replaced = None
        for key in unread:
            try:
                used, log_of = {layer.id for layer in parse_manifest(layered.payload(key)).layers}, encode_id(key)
                layers = [layer for layer in layers if layer.id not in used and layer.log_of != log_of]
            except AlreadyRemoved as error:
                replaced = error
        if not layers or (has_searched and not replaced):
            break
        # A long scan can pass a new manifest's place before it is stored, and reach the old one's after it is deleted.
        page = container.search_all([Filter(attributes.FILE_ID, "eq", file_id.hex()), ROOT], [])
        unread, has_searched = {key for key, _ in _complete(page).rows} - file.manifests, True
        file.manifests |= unread
        if replaced and not unread:
            raise replaced
    return layers


def _complete(page: SearchPage) -> SearchPage:
    if not page.complete or (page.more and not page.rows):
        raise Incomplete("too few nodes answered to tell which layers are unused")
    return page
