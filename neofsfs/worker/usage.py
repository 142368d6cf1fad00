"""Adds up what a container holds, by one search in ID order, which deletions cannot blind."""

import threading
from collections.abc import Callable, Sequence

from neofsfs.client.admin.billing import Usage, overhead
from neofsfs.client.client import Client
from neofsfs.client.errors import Cancelled, Incomplete
from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import ROOT, Filter
from neofsfs.format.rows import LENGTH

SAMPLE_ROWS = 20_000
_SAMPLE_ROWS_WITHOUT_INDEX = 1000  # each may cost a Head

_EVERY_OBJECT = Filter("Posix-Never-Set", "absent")
# A root is a whole object. A physical one is what a node holds: an unsplit object, a child, a LINK or an EC part.
_SLOTS = (_EVERY_OBJECT.key, LENGTH, ROOT.key, "$Object:PHY")

Visit = Callable[[bytes, int, Sequence[str]], None]  # a root's ID, size and attributes


def measure(
    client: Client,
    container_id: bytes,
    cancelled: threading.Event,
    *,
    sample: bool,
    attributes: Sequence[str] = (),
    visit: Visit = lambda *_: None,
) -> Usage:
    """Counts the objects as they are stored, so it needs no key. With `sample`, a large container is estimated."""
    container, policy = client.container(container_id), client.definition(container_id).placement_policy
    tells_kinds = container.indexes_epochs
    filters = [_EVERY_OBJECT] if tells_kinds else [_EVERY_OBJECT, ROOT]
    rows_max = SAMPLE_ROWS if tells_kinds else _SAMPLE_ROWS_WITHOUT_INDEX
    rows = whole = physical = 0
    scale = 1.0
    for page in container.pages(filters, [*_SLOTS, *attributes]):
        if cancelled.is_set():
            raise Cancelled("the count is no longer wanted")
        if not page.complete or (page.more and not page.rows):
            raise Incomplete("too few nodes answered to count what the container holds")
        for key, (_, length, is_root, is_physical, *values) in page.rows:
            size = int(length) if length.isascii() and length.isdigit() and len(length) < 20 else 0
            physical += size if is_physical else 0
            if is_root or not tells_kinds:
                whole += size
                visit(key, size, values)
        rows += len(page.rows)
        if sample and page.more and rows >= rows_max:
            scale = 256**ID_SIZE / (int.from_bytes(page.rows[-1][0]) + 1)  # IDs are hashes, so they lie evenly
            break

    factor = overhead(policy)
    # This includes what unfinished uploads have left. Copies share an ID, and EC parts have one each.
    held = physical * factor if policy.replicas else physical
    if scale > 1:  # a sample is likely to miss the root of a huge file, but not all its children
        billed = (held or whole * factor) * scale
        return Usage(round(billed / factor), round(billed), is_estimate=True)
    return Usage(whole, round(max(held, whole * factor)))  # parts on a node that did not answer are billed too
