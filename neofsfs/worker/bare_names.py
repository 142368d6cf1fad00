"""Finds the objects that have a FileName and no FilePath, as neofs-cli puts them. They belong in the root.

Nodes have no index of them, and a search that filters on the missing FilePath gives up among 10,000 others.
So every FileName is read: while the listing waits if that is cheap, and otherwise in the background, at a low
duty cycle and only while the root is being listed. In between, a search by Timestamp brings the new ones.
"""

import logging
import threading
import time
from collections.abc import Callable

from neofsfs.client.container import Container
from neofsfs.client.errors import NeoFSError
from neofsfs.client.model import Filter, Position
from neofsfs.format import attributes, rows
from neofsfs.worker import lookups
from neofsfs.worker.pages import PAGE_MAX, Hit, Pages, position_of

log = logging.getLogger(__name__)

CHEAP_ROWS = 2 * PAGE_MAX
WANTED_SECONDS = 10.0  # how long after a listing the background work goes on

_OTHERS_PER_FIND = 8
_REST_PER_PAGE = 2
_REST_BETWEEN_SWEEPS = 50
_CLOCK_SLACK_SECONDS = 60
_FEW_SECONDS = 2
_BY_NAME = (attributes.FILE_NAME, attributes.TIMESTAMP, attributes.FILE_PATH, rows.LENGTH)
_BY_TIME = (attributes.TIMESTAMP, attributes.FILE_NAME, attributes.FILE_PATH, rows.LENGTH)


class _Sweep:
    """A pass over all FileNames, or over the objects with a Timestamp from `since` on, that can be put aside."""

    def __init__(self, since: int | None = None) -> None:
        self.found: dict[bytes, Hit] = {}
        self.done = False
        self.complete = True
        self.seconds = 0.0
        self.others = 0
        self._since = since
        self._after: Position | None = None

    def run_while_cheap(self, pages: Pages, others_max: float) -> None:
        while not self.done and self.others < others_max + _OTHERS_PER_FIND * len(self.found):
            self.found.update(self.step(pages))

    def step(self, pages: Pages) -> dict[bytes, Hit]:
        """Reads the next page. Returns its objects without a FilePath, with values in the order of FILE_SLOTS."""
        began = time.monotonic()
        if self._since is None:
            page = pages.get(_BY_NAME, "", self._after)
        else:
            page = pages.search([Filter(attributes.TIMESTAMP, "ge", str(self._since))], _BY_TIME, self._after)
        finds: dict[bytes, Hit] = {}
        for object_id, (first, second, path, length) in page.rows:
            name, timestamp = (first, second) if self._since is None else (second, first)
            if name and not path:
                finds[object_id] = object_id, (name, timestamp, length, "", "", "", "", "")
        self.others += len(page.rows) - len(finds)
        self.seconds += time.monotonic() - began
        self.complete &= page.complete
        self.done = not page.more
        self._after = position_of(page.rows[-1]) if page.rows else None
        return finds


class BareNames:
    def __init__(self, container: Container, background_pages: Callable[[], Pages]) -> None:
        self._container = container
        self._background_pages = background_pages
        self._lock = threading.Lock()
        self._known: dict[bytes, Hit] = {}
        self._cheap = True
        self._sweep: _Sweep | None = None  # of all names, unfinished
        self._catch_up: _Sweep | None = None  # by time, unfinished
        self._sweep_due = 0.0
        self._since = 0
        self._wanted_until = 0.0
        self._working = False

    def find(self, pages: Pages, *, thorough: bool) -> tuple[list[Hit], bool]:
        """Brings the known objects up to date. Returns them, and whether the background work may bring more."""
        if thorough or self._cheap:
            self._sweep_now(pages, thorough=thorough)
        else:
            self._update(pages)
        with self._lock:
            self._wanted_until = time.monotonic() + WANTED_SECONDS
            if not self._cheap and not self._sweep and time.monotonic() >= self._sweep_due:
                self._sweep = _Sweep()
            more_may_come = bool(self._sweep or self._catch_up)
            if more_may_come and not self._working:
                self._working = True
                threading.Thread(target=self._work, name="bare names", daemon=True).start()
            return list(self._known.values()), more_may_come

    def _sweep_now(self, pages: Pages, *, thorough: bool) -> None:
        since = int(time.time()) - _CLOCK_SLACK_SECONDS
        sweep = _Sweep()
        sweep.run_while_cheap(pages, float("inf") if thorough else CHEAP_ROWS)
        with self._lock:
            self._since = since
            self._known.update(sweep.found)
            self._sweep, self._cheap = sweep, False
            if sweep.done:
                self._adopt(sweep)

    def _update(self, pages: Pages) -> None:
        now = int(time.time())
        recent = _Sweep(self._since)
        recent.run_while_cheap(pages, 1)
        with self._lock:
            remembered = [object_id for object_id in self._known if object_id not in recent.found]
        gone = lookups.find_gone(self._container, remembered)
        with self._lock:
            self._learn(recent.found)
            for object_id in gone:
                self._known.pop(object_id, None)
                if self._sweep:
                    self._sweep.found.pop(object_id, None)
            if not recent.done:
                self._catch_up = self._catch_up or recent  # either runs on to the present
            if recent.complete:
                # Where much is being written, rereading a whole minute each time would cost too much.
                slack = _CLOCK_SLACK_SECONDS if recent.done else _FEW_SECONDS
                self._since = max(self._since, now - slack)

    def _learn(self, finds: dict[bytes, Hit]) -> None:
        self._known.update(finds)
        if self._sweep:
            self._sweep.found.update(finds)

    def _adopt(self, sweep: _Sweep) -> None:
        if sweep.complete:
            self._known = sweep.found
        self._sweep = None
        self._cheap = sweep.others < CHEAP_ROWS + _OTHERS_PER_FIND * len(sweep.found)
        self._sweep_due = time.monotonic() + _REST_BETWEEN_SWEEPS * sweep.seconds

    def _next_work(self) -> _Sweep | None:
        with self._lock:
            sweep = (self._catch_up or self._sweep) if time.monotonic() < self._wanted_until else None
            self._working = sweep is not None
            return sweep

    def _work(self) -> None:
        rest = 0.05  # the listing that started this comes first
        while True:
            time.sleep(rest)
            if not (sweep := self._next_work()):
                return
            began = time.monotonic()
            try:
                finds = sweep.step(self._background_pages())
            except Exception as error:
                level = logging.DEBUG if isinstance(error, NeoFSError) else logging.ERROR
                log.log(level, "The search for objects without a path waits for the next listing: %r", error)
                self._wanted_until = 0.0
                continue
            rest = min(_REST_PER_PAGE * (time.monotonic() - began), WANTED_SECONDS / 10)
            with self._lock:
                if sweep is self._catch_up or sweep is self._sweep:
                    self._learn(finds)
                if sweep.done and sweep is self._catch_up:
                    self._catch_up = None
                elif sweep.done and sweep is self._sweep:
                    self._adopt(sweep)
