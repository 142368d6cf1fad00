"""Reads what the nodes hold, and finds the objects that no file accounts for."""

import contextlib
import functools
import hashlib
import os
import re
from pathlib import Path

from neofsfs.client.container import Container
from neofsfs.client.errors import Incomplete, NotFound, Unreachable
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import ROOT, Filter
from neofsfs.encryption.slots import SLOT
from neofsfs.worker.sealed.container import SealedContainer, paths_of
from soaking.ledger import Finding, Linked, StoredFile, Tree

_TYPE, _FIRST, _PARENT = "$Object:objectType", "$Object:split.first", "$Object:split.parent"
_SIZE = "$Object:payloadLength"


def stored_files(container: Container) -> dict[str, StoredFile]:
    """By ID. A node may be away, so some can be missing."""
    slots = [_TYPE, "FilePath", "$Object:payloadHash", _SIZE, "Posix-Meta"]
    page, files = container.search_all([Filter(_TYPE, "eq", "REGULAR"), ROOT], slots), {}
    for object_id, (_, path, digest, size, _) in page.rows:
        if path and not path.endswith("/"):
            with contextlib.suppress(NotFound, Incomplete, Unreachable):
                if isinstance(container, SealedContainer):  # its header has only the ciphertext's hash
                    digest = hashlib.sha256(container.read(object_id, int(size), 0, int(size))).hexdigest()
                files[encode_id(object_id)] = StoredFile(paths_of(container).open(path), bytes.fromhex(digest))
    return files


def is_gone(container: Container, object_id: str) -> bool:
    try:
        container.head(decode_id(object_id), fresh=True)
    except NotFound:
        return True
    return False


def _search(container: Container, kind: str, slots: list[str], *filters: Filter) -> dict[str, list[str]]:
    page = container.search_all([Filter(_TYPE, "eq", kind), *filters], [_TYPE, *slots])
    assert page.complete, "too few nodes answered"
    return {encode_id(object_id): list(values[1:]) for object_id, values in page.rows}


def _layers_by_manifest(container: Container) -> dict[str, set[str]]:
    found = {}
    for object_id, (file, of, size) in _search(container, "REGULAR", ["Posix-File", "Posix-Of", _SIZE], ROOT).items():
        if file and not of:
            with contextlib.suppress(NotFound):  # replaced since the search
                text = container.read(decode_id(object_id), int(size), 0, int(size)).decode()
                found[object_id] = set(re.findall(r"(?m)^layer (\w+) ", text))
    return found


def missing_layers(container: Container) -> list[Finding]:
    manifests = _layers_by_manifest(container)
    assert manifests, "no file is layered"
    return [
        Finding("lost", manifest, f"a live manifest lacks the layer {layer}")
        for manifest, layers in manifests.items()
        for layer in sorted(layers)
        if is_gone(container, layer) and not is_gone(container, manifest)
    ]


def audit(container: Container, root: Path, tree: Tree) -> list[Finding]:
    """`root` is a mount that shows `tree`. Unused layers count too, so run `gc` first."""
    search = functools.partial(_search, container)
    # The attribute names one object for all the links of a file, so these go by path, as directories do.
    linked = {path for path in tree if isinstance(tree[path], Linked)}
    plain = {path for path in tree if tree[path] is not None} - linked
    files = {os.getxattr(root / path, "user.neofs.oid").decode() for path in plain}
    unmatched = linked | {path + "/" for path in tree if tree[path] is None}
    findings = []
    roots = search("REGULAR", ["FilePath", "Posix-Path", "Posix-Layer-Of", "Posix-Log", "Posix-Notice"], ROOT)
    manifests = _layers_by_manifest(container)
    used = set().union(*manifests.values())
    for object_id, (*paths, layer_of, log_of, notice) in roots.items():
        path, companion_of = map(paths_of(container).open, paths)
        if notice:  # it expires by itself
            continue
        if layer_of:
            if object_id in used or log_of in manifests:  # a kill may leave a log open for good
                files.add(object_id)
            else:
                findings.append(Finding("orphaned", object_id, f"a layer of {layer_of} that no manifest uses"))
            continue
        if object_id in manifests:
            path, companion_of = companion_of, ""
        if object_id in files or companion_of == "." or companion_of.removesuffix("/") in tree:
            continue
        if path in unmatched:
            unmatched.remove(path)
            files.add(object_id)
        else:
            findings.append(
                Finding("duplicate", object_id, f"an object at {path or companion_of!r} that no name shows")
            )
    stored = container.stored if isinstance(container, SealedContainer) else container
    roots |= _search(stored, "REGULAR", [], Filter(SLOT, "eq", "1"))
    links = search("LINK", [_FIRST, _PARENT])
    chains = {first for first, parent in links.values() if parent in files}
    for object_id, (first, _) in (search("REGULAR", [_FIRST, _PARENT]) | links).items():
        if object_id not in roots and (first or object_id) not in chains:
            kind = "LINK" if object_id in links else "child"
            findings.append(Finding("orphaned", object_id, f"a {kind} of no file, in the chain {first or object_id}"))
    return findings
