"""Adds to a listing what other tools have stored about their files, for which its own searches have no room.

That takes one more search for each page with foreign rows, beside the listing's next, and none when they come again.
"""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future

from cachetools import LRUCache

from neofsfs.client.base.threads import SharedCache
from neofsfs.client.container import Container
from neofsfs.client.errors import NotFound
from neofsfs.format import attributes, foreign, rows
from neofsfs.format.rows import FILE_SLOTS, Row
from neofsfs.worker.jobs import Listing
from neofsfs.worker.pages import PAGE_MAX, Hit, Pages, just_before, position_of

_SLOTS = (attributes.FILE_PATH, *foreign.SEARCHED)
_META = FILE_SLOTS.index(attributes.META)
_KEPT = 100_000

Described = dict[bytes, str]  # each object's `Row.meta_text`


class ForeignRows:
    def __init__(self, container: Container, pool: Executor) -> None:
        self._container = container
        self._pool = pool
        self._known = SharedCache[bytes, str](LRUCache(_KEPT))

    def request(self, pages: Pages, prefix: str, hits: Iterable[Hit]) -> list[Future[Described]]:
        """Starts on a run of consecutive rows, which may have both spellings of the prefix."""
        files = [hit for hit in hits if len(hit[1]) == len(FILE_SLOTS)]
        if all(values[_META] for _, values in files):
            return []
        spellings = {
            prefix: [hit for hit in files if not hit[1][0].startswith("/")],
            f"/{prefix}": [hit for hit in files if hit[1][0].startswith("/")],
        }
        return [
            self._pool.submit(self._describe, pages, spelling, run[start : start + PAGE_MAX])
            for spelling, run in spellings.items()
            for start in range(0, len(run), PAGE_MAX)
        ]

    def _describe(self, pages: Pages, prefix: str, run: Sequence[Hit]) -> Described:
        known = {key: self._known.get(key) for key, values in run if not values[_META]}
        described = {key: text for key, text in known.items() if text is not None}
        if places := [place for place, (key, _) in enumerate(run) if key in known and key not in described]:
            page = pages.get(_SLOTS, prefix, just_before(position_of(run[places[0]])), places[-1] - places[0] + 1)
            found = {key: dict(zip(_SLOTS, values, strict=True)) for key, values in page.rows}
            for key, values in (run[place] for place in places):
                if key in found and not any(map(found[key].get, foreign.SEARCHED)):
                    self._known.put(key, "")
                elif row := rows.file_row(key, values):
                    with contextlib.suppress(NotFound):
                        described[key] = self._known.put(key, self._with_metadata(row, found.get(key)).meta_text)
        return described

    def _with_metadata(self, row: Row, searched: Mapping[str, str] | None) -> Row:
        if searched and not foreign.is_device((described := rows.with_foreign_metadata(row, searched)).meta):
            return described
        return rows.with_foreign_metadata(row, self._container.head(row.id).attributes)


def apply(requests: list[Future[Described]], listings: Iterable[Listing]) -> None:
    if texts := {key: text for request in requests for key, text in request.result().items() if text}:
        for listing in listings:
            for listed in (listing.rows, listing.own):
                listed[:] = [row._replace(meta_text=texts[row.id]) if row.id in texts else row for row in listed]
