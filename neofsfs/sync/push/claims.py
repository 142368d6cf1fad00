"""What rows claim about other objects, and the evidence that this mount has for a deletion."""

import logging
import os

from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.format import winner
from neofsfs.format.meta import format_meta
from neofsfs.format.rows import FOREIGN, SIGNED, WAS_COPY, Kind, Row
from neofsfs.state.inodes import Inode
from neofsfs.state.objects import Known, Objects, Role
from neofsfs.state.state import State
from neofsfs.state.tree import Entry
from neofsfs.sync.content.headers import Headers
from neofsfs.worker.evidence import Describes, Evidence, LeftByUpload, OutdatedTimes, Replaced, Requested, Tombstoned

log = logging.getLogger(__name__)

_FALSE_ROW = "a search gave a false row for its file"


def evidence_for(objects: Objects, known: Known, *, trusts_rows: bool) -> Evidence:
    """Finds the reason why a displaced object is to be deleted."""
    row = known.row
    if row.is_times:
        return Requested() if row.flags & SIGNED else OutdatedTimes(row.path)
    if known.was_shown or objects.deleted_here(row.id):
        if not (trusts_rows or row.flags & SIGNED):
            return Requested(row.path, meta.upload if (meta := row.meta) else None)
        return Requested(row.path if row.flags & WAS_COPY else None)
    if not row.flags & FOREIGN and (meta := row.meta) and objects.deleted_here(meta.upload):
        return LeftByUpload(meta.upload)
    if row.target and objects.deleted_at([row.target]):
        return Describes(row.target, Requested() if objects.deleted_here(row.target) else Tombstoned())
    if objects.deleted_at([row.id]):
        return Tombstoned()
    # What is displaced too may be gone before its header is read.
    others = sorted(objects.at(row.path), key=lambda one: (one.visible, one.was_shown, winner.rank(one.row)))
    return Replaced(winner.hider(row, (other.row for other in reversed(others))))


def _replaced_by_next_put(objects: Objects, path: bytes) -> list[Known]:
    here = (known for known in objects.at(path) if known.row.kind is not Kind.COMPANION and known.role != Role.NEW)
    return [known for known in here if known.role != Role.HIDDEN or not objects.is_kept(known.row)]


async def check_before_put(state: State, headers: Headers, inode: Inode, entry: Entry, path: bytes) -> bool:
    """Checks the search rows that a name's Put relies on. Returns whether there were any, as it has then waited."""
    sources = _with_companions(state.objects, [inode.base, inode.described_by, entry.object, entry.companion])
    unchecked = [row for row in sources if not _is_checked(state, row)]
    is_review_due = _needs_review(state.objects, path)
    if any([await headers.is_false(row) for row in unchecked]):
        # One false row has changed what all the file's names show, so nothing that they stand for may be replaced.
        held = [key for name in state.tree.names_of(inode.ino) for key in (name.object, name.companion)]
        for row in _with_companions(state.objects, [inode.base, *held]):
            _keep(state, row, _FALSE_ROW)
    if is_review_due:
        await _review(state, headers, path)
    return bool(unchecked) or is_review_due


def _with_companions(objects: Objects, ids: list[bytes | None]) -> set[Row]:
    """Returns the rows of known objects and of all that files among them have as companions, shown or not."""
    rows = {known.row for known in map(objects.get, set(ids)) if known}
    files = [row for row in rows if row.kind is Kind.FILE]
    return rows | {other.row for file in files for other in objects.at(file.path) if other.row.target == file.id}


def _is_checked(state: State, row: Row) -> bool:
    """A log's head comes from a search even in a signed row, unless this mount has written or read that entry."""
    return bool(row.flags & SIGNED) and (not row.head_text or state.manifests.has_entry(row.id, row.head_text))


def _keep(state: State, row: Row, reason: str) -> None:
    log.warning("Object %s of %r is kept: %s", encode_id(row.id), os.fsdecode(row.path), reason)
    with state.db:
        state.objects.drop(row.id)


def _needs_review(objects: Objects, path: bytes) -> bool:
    """Tells whether a Put at a path could name, as replaced, an object that only a search row says was replaced."""
    return any(
        not known.was_shown or (not known.row.flags & SIGNED and known.row.replaces)
        for known in _replaced_by_next_put(objects, path)
    )


async def _review(state: State, headers: Headers, path: bytes) -> None:
    """Corrects the rows at a path from their headers, so that the next Put does not sign a false claim.

    An object that turns out not to have been replaced is left for the next listing to show.
    """
    objects = state.objects
    here = _replaced_by_next_put(objects, path)
    for listed, was_shown in [(known.row, known.was_shown) for known in here if not known.row.flags & SIGNED]:
        try:
            row = await headers.signed_row(listed)
        except NeoFSError as error:
            if error.retryable and len(here) > 1:
                raise
            row = None
        if was_shown and row and not row.shows_as(listed):  # its file may yet be stored under another name
            _keep(state, listed, _FALSE_ROW)
            continue
        if row is None and (meta := listed.meta):
            row = listed._replace(meta_text=format_meta(meta._replace(replaces=())))
        with state.db:
            objects.correct(row or listed)
    signed = [known.row for known in objects.at(path) if known.row.flags & SIGNED]
    with state.db:
        for known in _replaced_by_next_put(objects, path):
            row = known.row
            if not (known.was_shown or objects.deleted_at([row.id]) or (row in signed and winner.hider(row, signed))):
                _keep(state, row, "no signed header replaces it")
