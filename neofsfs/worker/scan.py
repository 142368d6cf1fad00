"""Reads the rows under one directory in path order, and jumps over the subtrees that are not wanted.

A key is a stored path less the directory's prefix. Its child is the part before the first slash, if it has one.
No filter can leave a subtree out, but a search can resume at any position, and "0" is the character after "/".
Each jump depends on the last one's answer, so the next few are predicted and sent early, to save round trips.
"""

import bisect
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from operator import itemgetter

from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import Position, SearchPage
from neofsfs.worker.pages import PAGE_MAX, Hit, Pages, position_of

_PAGE_MIN = 4  # enough to find a proof
_PAGE_GROWTH = 8
_ROWS_WORTH_A_REQUEST = 128
_LARGE_SUBTREES_BETWEEN_TRIALS = 12
_JUMPS_AHEAD = 12
_NUMBERED = re.compile(r"(.*?)([0-9]{1,18})([^0-9]*)", re.DOTALL)

Keyed = tuple[str, Hit]
_key = itemgetter(0)


class _Stream:
    """Reads the rows under one spelling of the prefix. `rows` are those received and not yet taken."""

    def __init__(self, pages: Pages, pool: Executor, slots: Sequence[str], prefix: str, stem: str) -> None:
        self.rows: list[Keyed] = []
        self.more = True
        self._pages = pages
        self._pool = pool
        self._slots = slots
        self._prefix = prefix
        self._stem = stem  # what every key must begin with
        self._after: Position | None = None
        self._coming: Future[SearchPage] | None = None
        self._early: dict[Position | None, Future[SearchPage]] = {}

    @property
    def reached(self) -> str:
        """Returns the key below which every row has been received."""
        return self._after[0][len(self._prefix) :] if self._after else ""

    def request(self, count: int) -> None:
        if self._coming is None:
            early = self._early.get(self._after) if count == _PAGE_MIN else None
            self._coming = early or self._submit(self._after, count)

    def expect_jump_to(self, key: str) -> None:
        after = self._prefix + key, bytes(ID_SIZE)
        if after not in self._early:
            self._early[after] = self._submit(after, _PAGE_MIN)

    def _submit(self, after: Position | None, count: int) -> Future[SearchPage]:
        return self._pool.submit(self._pages.get, self._slots, self._prefix + self._stem, after, count)

    def receive(self) -> None:
        if self._coming is None:
            return
        page, self._coming = self._coming.result(), None
        self.more = page.more
        start = len(self._prefix)
        rows = [(hit[1][0][start:], hit) for hit in page.rows]
        if rows:
            self._after = position_of(page.rows[-1])
        if not self._prefix:  # the other spelling lies in the midst of this one
            rows = [row for row in rows if not row[0].startswith("/")]
            if self.reached.startswith("/"):
                self._after = "0", bytes(ID_SIZE)
        self.rows += rows

    def take_before(self, key: str | None) -> list[Keyed]:
        end = len(self.rows) if key is None else bisect.bisect_left(self.rows, key, key=_key)
        taken, self.rows = self.rows[:end], self.rows[end:]
        return taken

    def jump_to(self, key: str) -> None:
        self.take_before(key)
        if self.reached < key:
            self._after = self._prefix + key, bytes(ID_SIZE)


@dataclass(eq=False)
class Scan:
    """Merges the searches under a prefix: one for each index and spelling. The first pages are requested at once.

    `large` collects the children that needed a jump each. Given to the next scan as `expected`, it speeds that up.
    With `start`, it reads one run of `subtree_rows` rows from that key on, and jumps over nothing.
    `only_start` leaves out the keys that do not begin with it.
    """

    pages: Pages
    pool: Executor
    searches: Sequence[tuple[Sequence[str], str]]  # the slots and the prefix of each
    subtree_rows: int  # how many more rows of subtrees are wanted
    expected: Sequence[str] = ()
    start: str | None = None
    only_start: bool = False

    def __post_init__(self) -> None:
        self.large: list[str] = []
        self._stem = self.start if self.start and self.only_start else ""
        self._numbered_run = 0
        self._streams = [_Stream(self.pages, self.pool, *search, self._stem) for search in self.searches]
        self._left_at: dict[str, str] = {}  # for each child that was jumped over, the first key not read
        self._count = min(PAGE_MAX, _ROWS_WORTH_A_REQUEST) if self.expected and not self.subtree_rows else PAGE_MAX
        self._large_subtrees = 0
        self._current_child, self._current_rows = "", 0
        self._end: str | None = None  # where a prefetch stopped
        for stream in self._streams:
            stream.jump_to(self.start or "")
        self._request_at(self.start or "")

    def batches(self, may_skip: Callable[[str], bool]) -> Iterator[list[Keyed]]:
        """Yields rows in key order, those of one key together. Between batches it asks `may_skip` about a child."""
        while True:
            for stream in self._streams:
                stream.receive()
            horizon = min((stream.reached for stream in self._streams if stream.more), default=None)
            batch = sorted((row for stream in self._streams for row in stream.take_before(horizon)), key=_key)
            if horizon is None:
                yield batch
                return
            self.subtree_rows -= sum("/" in key for key, _ in batch) if self.start is None else len(batch)
            if self.start is not None and self.subtree_rows <= self._track_child(batch, horizon):
                self._end = horizon
                yield batch
                return
            child, slash, _ = horizon.partition("/")
            wanted = not slash or self.subtree_rows > 0
            if wanted:  # the next page travels while this one is parsed
                self._read_on(horizon)
            yield batch
            if not wanted and may_skip(child):
                self._jump(child, horizon, batch)
            elif not wanted:
                self._read_on(horizon)

    def has_read(self, directory: str) -> bool:
        """Tells whether all rows at and below this key were read."""
        left_at = self._left_at.get(directory.partition("/")[0], self._end)
        is_inside = directory >= (self.start or "") and directory.startswith(self._stem)
        return is_inside and (left_at is None or directory + "0" <= left_at)

    def _track_child(self, batch: list[Keyed], horizon: str) -> int:
        """Counts the current child's rows. Returns the size of the child before if a new one began here, or else 0.

        A prefetch with less room than that stops here, since the next one would read an unfinished child again.
        """
        child, previous_rows = horizon.partition("/")[0], 0
        if child == self._current_child:
            self._current_rows += len(batch)
        else:
            previous_rows = self._current_rows
            self._current_child, self._current_rows = child, len(batch) - bisect.bisect_left(batch, child, key=_key)
        return previous_rows

    def _read_on(self, horizon: str) -> None:
        self._count = min(PAGE_MAX, self._count * _PAGE_GROWTH)
        self._request_at(horizon)

    def _jump(self, child: str, horizon: str, batch: list[Keyed]) -> None:
        """Skips the rest of a child, and sizes the next page: long among small subtrees, short among large."""
        self._left_at[child] = horizon
        leading = next(stream for stream in self._streams if stream.more and stream.reached == horizon)
        entries = len({key.partition("/")[0] for key, _ in batch})
        if entries > 1 and entries * _ROWS_WORTH_A_REQUEST >= len(batch):
            self._count = min(PAGE_MAX, self._count * _PAGE_GROWTH)
            self._large_subtrees = 0
        else:
            self._large_subtrees += 1
            # A short page cannot tell a small subtree from a large one.
            on_trial = self._large_subtrees % _LARGE_SUBTREES_BETWEEN_TRIALS == 0
            self._count = _ROWS_WORTH_A_REQUEST if on_trial else _PAGE_MIN
        for stream in self._streams:
            stream.jump_to(child + "0")
        self._request_at(child + "0")
        if self._large_subtrees:
            for later in self._predict(child):
                leading.expect_jump_to(later + "0")
            self.large.append(child)

    def _predict(self, child: str) -> Sequence[str]:
        """Guesses the large children after this one. Returns those of last time, or the next numbered names."""
        follows_last = child and self.large and _successor(self.large[-1]) == child
        self._numbered_run = self._numbered_run + 1 if follows_last else 0
        if self.expected:
            place = bisect.bisect_right(self.expected, child + "/", key=lambda name: name + "/")
            return self.expected[place : place + _JUMPS_AHEAD]
        guesses = []
        for _ in range(min(self._numbered_run, _JUMPS_AHEAD)):
            guesses.append(child := _successor(child))
        return guesses

    def _request_at(self, horizon: str) -> None:
        for stream in self._streams:
            if stream.more and stream.reached <= horizon:
                stream.request(self._count)


def _successor(name: str) -> str:
    """Returns the name with its last number raised by one, or "" if it has none."""
    if not (match := _NUMBERED.fullmatch(name[:255])):
        return ""
    start, number, end = match.groups()
    return f"{start}{int(number) + 1:0{len(number)}}{end}"
