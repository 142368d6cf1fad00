"""Pages of prefix searches, checked against a full scan whenever nodes may be leaving rows out.

The full scan only says where to look. Every row comes from a search made now, so nothing deleted comes back.
"""

import os
import threading
import time
from collections.abc import Sequence

from neofsfs.client.container import Container
from neofsfs.client.errors import Cancelled
from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import ROOT, Filter, Position, SearchPage
from neofsfs.format import attributes
from neofsfs.worker.full_scan import FullScanner

PAGE_MAX = 1000
FILES_ONLY = (ROOT, *(Filter(key, "absent") for key in attributes.SERVICE_TYPES))

_DELETIONS_WORTH_A_FULL_SCAN = 64

Hit = tuple[bytes, Sequence[str]]  # a row as the nodes give it


def position_of(hit: Hit) -> Position:
    return hit[1][0], hit[0]


def just_before(position: Position) -> Position:
    value, object_id = position
    return value, max(0, int.from_bytes(object_id) - 1).to_bytes(ID_SIZE)


class Pages:
    """Runs the searches of one listing. The first of the `slots` names the index."""

    def __init__(
        self, container: Container, scanner: FullScanner, cancelled: threading.Event, *, thorough: bool
    ) -> None:
        self.complete = True  # so far
        self.unchecked = False  # rows may have been left out, and there was no full scan to tell
        self._container = container
        self._scanner = scanner
        self._cancelled = cancelled
        self._thorough = thorough
        self._began = time.monotonic()
        self._not_before = self._began if thorough else 0.0

    def prepare(self) -> None:
        """Estimates the uncollected deletions now, so that the first page need not wait for that."""
        self._scanner.assess(self._not_before)

    def search(
        self, filters: Sequence[Filter], slots: Sequence[str], after: Position | None, count: int = PAGE_MAX
    ) -> SearchPage:
        """Searches among files, and returns the page as the nodes gave it, unchecked."""
        if self._cancelled.is_set():
            raise Cancelled("the listing is no longer wanted")
        page = self._container.search([*filters, *FILES_ONLY], slots, after=after, count=count)
        if not page.complete or (page.more and not page.rows):
            self.complete = False
        return page if page.rows else page._replace(more=False)

    def get(self, slots: Sequence[str], prefix: str, after: Position | None, count: int = PAGE_MAX) -> SearchPage:
        """Searches by prefix, and adds the rows that nodes left out. Returns a page; only the last can be empty."""
        index = slots[0]
        page = self.search([Filter(index, "prefix", prefix)], slots, after, count)
        if not self._scanner.assess(self._not_before):
            return page
        hits = {position_of(hit): hit for hit in page.rows}
        while full_scan := self._scanner.current(self._cancelled, self._not_before, patient=self._thorough):
            self.complete &= full_scan.complete
            expected = full_scan.following(index, prefix, after, count + 1)
            ends = [position_of(page.rows[-1])] if page.more else []
            if len(expected) > count:
                ends.append(expected[count - 1])
            end = min(ends, default=None)
            missing = [position for position in expected if position not in hits and (end is None or position <= end)]
            may_start_over = full_scan.began < self._began and self._scanner.is_quick()
            gone_max = _DELETIONS_WORTH_A_FULL_SCAN if may_start_over else len(missing)
            gone = self._recover(slots, missing, hits, gone_max)
            full_scan.forget(index, gone)
            if len(gone) > gone_max:
                self._not_before = self._began
                continue
            rows = [hits[position] for position in sorted(hits) if end is None or position <= end]
            if rows or end is None or not self.complete:
                return SearchPage(rows, bool(rows and end), page.complete)
        self.unchecked = self._scanner.at_risk
        return page

    def _recover(
        self, slots: Sequence[str], missing: list[Position], hits: dict[Position, Hit], gone_max: int
    ) -> list[Position]:
        """Adds the missing rows to `hits` by ever narrower searches. Returns those that even an exact one missed.

        A node reads one row past a page, so a search must stop short of the last row before a deleted run.
        """
        gone: list[Position] = []
        slices = [missing]
        while slices and len(gone) <= gone_max:
            wanted = slices.pop()
            if not wanted:
                continue
            (first, _), (last, _) = wanted[0], wanted[-1]
            if len(wanted) == 1:
                narrow, count = Filter(slots[0], "eq", first), 1
            else:
                shared = os.path.commonprefix([first, last])  # noqa: RUF071 - characters are meant
                narrow, count = Filter(slots[0], "prefix", shared), len(wanted) - 1
            page = self.search([narrow], slots, just_before(wanted[0]), count)
            hits.update((position_of(hit), hit) for hit in page.rows)
            left = [position for position in wanted if position not in hits]
            if len(wanted) == 1:
                gone += left if page.complete else []
            else:
                slices += [left[len(left) // 2 :], left[: len(left) // 2]]
        return gone
