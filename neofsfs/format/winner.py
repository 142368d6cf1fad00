"""Which object has a name. A pure function of the rows at one path, so mounts agree without writing anything."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from neofsfs.format.meta import REPLACES_MAX, REPLACES_PREFIX
from neofsfs.format.rows import FOREIGN, MANIFEST, NAME_ONLY, VERSIONED, Kind, Row

_ANCESTORS_KEPT = 8
_CLOCK_SKEW_MAX = 86400


class Outcome(NamedTuple):
    winner: Row | None
    copies: Sequence[Row] = ()


def rank(row: Row) -> tuple[bool, int, int, int, bytes]:
    """A copy that anyone has made of a manifest lacks its log, and so must not win the tie."""
    return not row.flags & NAME_ONLY, row.seconds, row.timestamp, row.log_length, row.id


def choose(rows: Sequence[Row], leaving: Collection[bytes] = ()) -> Outcome:
    """Returns the winner and the concurrent edits among the files, the markers or one object's companions at a path.

    Rows in `leaving` are about to be deleted: they still hide what they replaced, but take no name.
    """
    if len(rows) == 1 and not leaving:
        return Outcome(None if rows[0].kind is Kind.DELETE_MARKER else rows[0])
    ranked = sorted(rows, key=rank, reverse=True)
    replaced_at = {prefix: row.seconds for row in ranked for prefix in row.replaces}
    remaining = []
    # A foreign row hides what it outranks, unless that replaced it. A FilePath says nothing about a bare FileName.
    # Nor does any foreign row hide a manifest, which its writer could not see.
    foreign: dict[int, set[bytes]] = {0: set(), NAME_ONLY: set(), MANIFEST: set()}
    for row in ranked:
        prefix, above = row.id[:REPLACES_PREFIX], foreign[row.flags & (NAME_ONLY | MANIFEST)]
        is_replaced = all(each in replaced_at for each in row.prefixes)
        if not is_replaced and row.id not in leaving and (not above or above <= set(row.replaces)):
            remaining.append(row)
        # One that was replaced before its own time has a false Timestamp, which must not hide later writers.
        if row.flags & FOREIGN and row.seconds <= replaced_at.get(prefix, row.seconds):
            above.add(prefix)
    if not remaining:
        return Outcome(None)
    highest, *others = remaining
    copies = [row for row in others if row.kind not in (Kind.MARKER, Kind.DELETE_MARKER) and not row.flags & VERSIONED]
    return Outcome(None if highest.kind is Kind.DELETE_MARKER else highest, copies)


def is_hidden(row: Row, by: Row | None) -> bool:
    """Tells whether a row would have no name, not even a conflict copy's, with only that other one beside it."""
    outcome = choose([row, by] if by and by.id != row.id and _place(by) == _place(row) else [row])
    return row != outcome.winner and row not in outcome.copies


def hider(row: Row, others: Iterable[Row]) -> bytes | None:
    """Returns the ID of the first of the others that hides a row."""
    return next((other.id for other in others if is_hidden(row, by=other)), None)


def _place(row: Row) -> tuple[bytes, bytes | None, int]:
    return row.path, row.target, row.is_dir


def replaces(displaced: Iterable[Row]) -> tuple[bytes, ...]:
    """Returns the `r` of a new object: what it displaces, newest first, then their latest ancestors."""
    rows = sorted(displaced, key=rank, reverse=True)
    named = [prefix for row in rows for prefix in row.prefixes]
    ancestors = dict.fromkeys(prefix for row in rows for prefix in row.replaces if prefix not in named)
    return tuple([*named, *list(ancestors)[:_ANCESTORS_KEPT]][:REPLACES_MAX])


def next_timestamp(now: int, displaced: Iterable[Row], staying: Iterable[Row]) -> int:
    """Returns a new object's Timestamp. It may tie with what `r` names, so rapid rewrites do not outrun the clock.

    A displaced row from the far future is left to `r` alone, so that its Timestamp goes with it.
    """
    plausible = (row.seconds for row in displaced if row.seconds <= now + _CLOCK_SKEW_MAX)
    return max([now, *plausible, *(row.seconds + 1 for row in staying)])


def next_sealed_timestamp(now_ns: int, displaced: Sequence[Row], staying: Sequence[Row]) -> int:
    """Returns one in nanoseconds, which never ties: a replayed object has a new ID, so no `r` would hide it."""
    seconds = next_timestamp(now_ns // 10**9, displaced, staying)
    return max([now_ns, seconds * 10**9, *(row.timestamp + 1 for row in displaced if row.seconds == seconds)])
