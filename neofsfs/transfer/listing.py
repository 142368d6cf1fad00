"""Lists directories with prefix searches."""

import threading
from collections import defaultdict
from collections.abc import Callable

from neofsfs.client.container import Container
from neofsfs.client.model import ROOT, Filter, NetworkInfo
from neofsfs.mapping import attributes, names, rows, winner
from neofsfs.transfer.jobs import ListDirectory, Listing


class Lister:
    def __init__(self, container: Container, network: Callable[[], NetworkInfo], at: float | None) -> None:
        self._container = container
        self._at = at

    def list(self, job: ListDirectory, cancelled: threading.Event) -> dict[bytes, Listing]:
        prefix = names.encode_path(job.path) + "/" if job.path else ""
        others = [ROOT, *(Filter(key, "absent") for key in attributes.SERVICE_TYPES)]
        found = []
        complete = True
        for spelling in [prefix, "/" + prefix] if prefix else [""]:
            page = self._container.search_all(
                [Filter(attributes.FILE_PATH, "prefix", spelling), *others], rows.FILE_SLOTS
            )
            found += [rows.file_row(*row) for row in page.rows]
            complete &= page.complete
        page = self._container.search_all([Filter(attributes.COMPANION_PATH, "prefix", prefix)], rows.COMPANION_SLOTS)
        found += [rows.companion_row(*row) for row in page.rows]
        listings: dict[bytes, Listing] = defaultdict(lambda: Listing(complete=complete and page.complete))
        by_path = defaultdict(list)
        for row in found:
            if row and (self._at is None or row.timestamp <= self._at):
                if row.name:
                    listings[row.directory].rows.append(row)
                if row.flags & rows.DIRECTORY:
                    listings[row.path].own.append(row)
                if row.name and not row.target:
                    by_path[row.path, row.flags & rows.DIRECTORY].append(row)
        for (path, is_marker), group in by_path.items():
            if witness := winner.choose(group).winner or (group[0] if job.history else None):
                path = path if is_marker else witness.directory
                while len(path) > len(job.path):
                    path, name = names.split(path)
                    listings[path].witnesses.setdefault(name, witness)
        listings[job.path]
        return {path: listing for path, listing in listings.items() if names.is_within(path, job.path)}
