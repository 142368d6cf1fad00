"""Finds the objects in a container that no file accounts for."""

import os
from pathlib import Path

from neofsfs.client.container import Container
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, Filter
from soaking.ledger import Finding, Tree

_TYPE, _FIRST, _PARENT = "$Object:objectType", "$Object:split.first", "$Object:split.parent"


def audit(container: Container, root: Path, tree: Tree) -> list[Finding]:
    """`root` is a mount that shows `tree`."""

    def search(kind: str, slots: list[str], *filters: Filter) -> dict[str, list[str]]:
        page = container.search_all([Filter(_TYPE, "eq", kind), *filters], [_TYPE, *slots])
        assert page.complete, "too few nodes answered"
        return {encode_id(object_id): list(values[1:]) for object_id, values in page.rows}

    files = {os.getxattr(root / path, "user.neofs.oid").decode() for path in tree if tree[path] is not None}
    unmarked = {path + "/" for path in tree if tree[path] is None}
    findings = []
    roots = search("REGULAR", ["FilePath"], ROOT)
    for object_id, (path,) in roots.items():
        if object_id not in files and path not in unmarked:
            findings.append(Finding("duplicate", object_id, f"an object at {path!r} that no name shows"))
        elif object_id not in files:
            unmarked.remove(path)
    links = search("LINK", [_FIRST, _PARENT])
    chains = {first for first, parent in links.values() if parent in files}
    for object_id, (first, _) in (search("REGULAR", [_FIRST, _PARENT]) | links).items():
        if object_id not in roots and (first or object_id) not in chains:
            kind = "LINK" if object_id in links else "child"
            findings.append(Finding("orphaned", object_id, f"a {kind} of no file, in the chain {first or object_id}"))
    return findings
