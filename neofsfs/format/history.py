"""Which of the objects at a path are older versions, and which of those may be restored or pruned.

The rows given are all those of a file or all those of a directory.
Pruning never changes what the tree shows, and leaves no gap in a file's history.
"""

import math
from collections.abc import Callable, Iterable

from neofsfs.format import winner
from neofsfs.format.meta import REPLACES_PREFIX
from neofsfs.format.rows import NAME_ONLY, Kind, Row

_PAUSE_IN_A_RUN = 600  # the longest, in seconds, between deletions that count as one


def versions(rows: list[Row]) -> list[Row]:
    """Returns the files or markers, and the delete markers, among the rows at a path, oldest first."""
    return sorted((row for row in rows if row.kind is not Kind.COMPANION), key=winner.rank)


def shown(rows: list[Row]) -> list[Row | None]:
    outcome = winner.choose(versions(rows))
    return [outcome.winner, *outcome.copies]


def shown_at(rows: list[Row], at: float) -> Row | None:
    return shown([row for row in rows if row.seconds <= at])[0]


def last_version(rows: list[Row]) -> Row | None:
    """Returns what had the name last, also if it has been deleted."""
    return shown([row for row in rows if row.kind is not Kind.DELETE_MARKER])[0]


def start_of_last_run(times: Iterable[int]) -> float:
    """Returns the earliest of the times from which no long pause leads to the latest."""
    start = math.inf
    for moment in sorted(times, reverse=True):
        if moment + _PAUSE_IN_A_RUN < start < math.inf:
            break
        start = moment
    return start


def superseded(rows: list[Row]) -> list[tuple[Row, int]]:
    """Returns the versions that the tree does not show, oldest first, each with the time at which it gave way."""
    files, visible = versions(rows), shown(rows)
    ends = [row.seconds for row in [*files[1:], *files[-1:]]]
    return [(row, end) for row, end in zip(files, ends, strict=True) if row not in visible]


def prunable(rows: list[Row], cutoff: float, is_held: Callable[[Row], bool]) -> list[Row]:
    """Returns what may be deleted at one path, in the order in which it must be."""
    replaced = {prefix for row in rows for prefix in row.replaces}
    doomed: dict[Row, None] = {}
    for row, ended in superseded(rows):
        if row.flags & NAME_ONLY and row.id[:REPLACES_PREFIX] not in replaced:
            continue  # unrelated objects often share a bare FileName
        if ended > cutoff or is_held(row):
            break
        doomed[row] = None
    visible = shown(rows)
    while doomed and shown([row for row in rows if row not in doomed]) != visible:
        doomed.popitem()
    return list(doomed)
