"""Reads the rows under one directory in path order, and jumps over the subtrees that are not wanted.

A key is a stored path less the directory's prefix. Its child is the part before the first slash, if it has one.
No filter can leave a subtree out, but a search can resume at any position, and "0" is the character after "/".
"""

import bisect
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from operator import itemgetter

from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import SearchPage
from neofsfs.transfer.census import Position
from neofsfs.transfer.pages import PAGE_MAX, Hit, Pages, position_of

_PAGE_MIN = 4  # enough to find a witness
_PAGE_GROWTH = 8
_ROWS_WORTH_A_REQUEST = 128
_LARGE_SUBTREES_BETWEEN_TRIALS = 12

Keyed = tuple[str, Hit]
_key = itemgetter(0)


class _Stream:
    """One spelling of the prefix. `rows` are those received and not yet taken."""

    def __init__(self, pages: Pages, pool: Executor, slots: Sequence[str], prefix: str) -> None:
        self.rows: list[Keyed] = []
        self.more = True
        self._pages = pages
        self._pool = pool
        self._slots = slots
        self._prefix = prefix
        self._after: Position | None = None
        self._coming: Future[SearchPage] | None = None

    @property
    def reached(self) -> str:
        """Every row with a lower key has been received."""
        return self._after[0][len(self._prefix) :] if self._after else ""

    def request(self, count: int) -> None:
        if self._coming is None:
            self._coming = self._pool.submit(self._pages.get, self._slots, self._prefix, self._after, count)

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


class Scan:
    """Merges the spellings of a prefix. The first pages are requested at once."""

    def __init__(
        self, pages: Pages, pool: Executor, slots: Sequence[str], prefixes: Sequence[str], subtree_rows: int
    ) -> None:
        self._streams = [_Stream(pages, pool, slots, prefix) for prefix in prefixes]
        self._subtree_rows = subtree_rows
        self._left_at: dict[str, str] = {}  # for each child that was jumped over, the first key not read
        self._count = PAGE_MAX
        self._large_subtrees = 0
        self._request_at("")

    def batches(self, may_skip: Callable[[str], bool]) -> Iterator[list[Keyed]]:
        """Rows in key order, those of one key always together. `may_skip` is asked about a child between batches."""
        while True:
            for stream in self._streams:
                stream.receive()
            horizon = min((stream.reached for stream in self._streams if stream.more), default=None)
            batch = sorted((row for stream in self._streams for row in stream.take_before(horizon)), key=_key)
            if horizon is None:
                yield batch
                return
            self._subtree_rows -= sum("/" in key for key, _ in batch)
            child, slash, _ = horizon.partition("/")
            wanted = not slash or self._subtree_rows > 0
            if wanted:  # the next page travels while this one is parsed
                self._read_on(horizon)
            yield batch
            if not wanted and may_skip(child):
                self._jump(child, horizon, batch)
            elif not wanted:
                self._read_on(horizon)

    def has_read(self, directory: str) -> bool:
        """Whether all rows at and below this key were read."""
        left_at = self._left_at.get(directory.partition("/")[0])
        return left_at is None or directory + "0" <= left_at

    def _read_on(self, horizon: str) -> None:
        self._count = min(PAGE_MAX, self._count * _PAGE_GROWTH)
        self._request_at(horizon)

    def _jump(self, child: str, horizon: str, batch: list[Keyed]) -> None:
        """Long pages pay among small subtrees and short ones among large, so the last page sets the next length."""
        self._left_at[child] = horizon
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

    def _request_at(self, horizon: str) -> None:
        for stream in self._streams:
            if stream.more and stream.reached <= horizon:
                stream.request(self._count)
