"""Arithmetic on half-open byte ranges."""

import bisect
from collections.abc import Iterable, Iterator

Range = tuple[int, int]


class Ranges:
    """A set of bytes, kept as sorted edges: each even one opens a range and the next closes it."""

    __slots__ = ("_edges",)

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._edges: list[int] = []
        for start, end in ranges:
            self.add(start, end)

    def __iter__(self) -> Iterator[Range]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def add(self, start: int, end: int) -> None:
        if start < end:
            first = bisect.bisect_left(self._edges, start)
            last = bisect.bisect_right(self._edges, end)
            self._edges[first:last] = [start] * (first % 2 == 0) + [end] * (last % 2 == 0)

    def covers(self, start: int, end: int) -> bool:
        index = bisect.bisect_right(self._edges, start)
        return index % 2 == 1 and end <= self._edges[index]

    def split(self, start: int, end: int) -> Iterator[tuple[int, int, bool]]:
        """Cuts a range where the set begins or ends, and says of each part whether it is in the set."""
        index = bisect.bisect_right(self._edges, start)
        while start < end:
            stop = min(end, self._edges[index]) if index < len(self._edges) else end
            yield start, stop, index % 2 == 1
            start = stop
            index += 1

    def gaps(self, start: int, end: int) -> list[Range]:
        return [(first, stop) for first, stop, inside in self.split(start, end) if not inside]


def length(ranges: Iterable[Range]) -> int:
    return sum(end - start for start, end in ranges)


def align(start: int, end: int, unit: int, limit: int) -> Range:
    """Widens a range to whole units, but not past `limit`."""
    return start - start % unit, min(end + -end % unit, limit)
