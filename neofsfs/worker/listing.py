"""Turns the rows under a directory into listings: of that directory, and of those below that were read in full."""

import functools
import itertools
import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter

from cachetools import LRUCache

from neofsfs.client.container import Container
from neofsfs.client.errors import Incomplete
from neofsfs.client.ids import encode_id
from neofsfs.client.model import NetworkInfo
from neofsfs.format import names, rows, winner
from neofsfs.format.rows import DIRECTORY, MANIFEST, Row
from neofsfs.format.sealing import Paths
from neofsfs.worker import foreign_rows, lookups
from neofsfs.worker.bare_names import BareNames
from neofsfs.worker.full_scan import FullScanner
from neofsfs.worker.jobs import FindName, ListDirectory, Listing
from neofsfs.worker.layered import LayeredFiles
from neofsfs.worker.missed import MissedDeletions
from neofsfs.worker.pages import Hit, Pages
from neofsfs.worker.recent_changes import RecentChanges
from neofsfs.worker.scan import Keyed, Scan
from neofsfs.worker.sealed.container import SealedContainer, paths_of

log = logging.getLogger(__name__)

_SEARCHES_AT_ONCE = 48
_UNSHOWABLE_LOGGED_MAX = 1000
_STRAY_MARKERS_KEPT = 20_000
_LARGE_CHILDREN_KEPT = 20_000


class _Tree:
    """Sorts rows into their directories, at and below `top`."""

    def __init__(
        self,
        job: ListDirectory,
        paths: Paths,
        at: float | None,
        unshowable: Callable[[Hit], None],
        is_dead: Callable[[bytes], bool],
    ) -> None:
        self.relisted: list[Row] = []
        self._companions: list[Row] = []
        self.listings: dict[bytes, Listing] = defaultdict(Listing, {job.path: Listing()})
        # Markers that lie outside their directory's prefix: no slash at the end, or no FilePath.
        self.strays: dict[bytes, list[Row]] = defaultdict(list)
        self._top = job.path
        self._paths = paths
        self._stored_top = paths.seal(names.encode_path(job.path))
        self._history = job.history
        self._at = float("inf") if at is None else at
        self._unshowable = unshowable
        self._is_dead = is_dead

    def add(self, batch: Iterable[Keyed], *, name_only: bool = False) -> None:
        for key, keyed in itertools.groupby(batch, itemgetter(0)):
            under_prefix = not name_only and (not key or key.endswith("/"))
            group = []
            for _, (object_id, (stored, *values)) in keyed:
                hit = object_id, (self._paths.open(stored), *values)
                has_file_path = len(hit[1]) == len(rows.FILE_SLOTS)
                row = rows.file_row(*hit, name_only=name_only) if has_file_path else rows.companion_row(*hit)
                if row is None:
                    if has_file_path:
                        self._unshowable(hit)
                elif self._is_dead(row.id):
                    self.relisted.append(row)
                elif row.seconds > self._at:
                    continue
                elif not (has_file_path or row.flags & MANIFEST):
                    self._companions.append(row)
                elif row.flags & DIRECTORY and not under_prefix:
                    self.strays[row.path].append(row)
                else:
                    group.append(row)
            if group:
                self._add_group(group)

    def settle_companions(self) -> None:
        """Places them last, as one alone does not make a directory."""
        for row in self._companions:
            if row.name and row.directory in self.listings:
                self.listings[row.directory].rows.append(row)
            if row.is_dir and row.path in self.listings:
                self.listings[row.path].own.append(row)

    def settle_strays(self) -> None:
        for path, markers in self.strays.items():
            self.listings[path].own += markers
            self.listings[markers[0].directory].rows += markers
            self._add_proof(path, self.listings[path].own, prefer=True)

    def only(self, name: bytes) -> Listing:
        """Returns what the top directory holds under one name."""
        top = self.listings[self._top]
        proofs = {key: row for key, row in top.proofs.items() if key == name}
        return Listing([row for row in top.rows if row.name == name], proofs, complete=False)

    def may_skip(self, child: str) -> bool:
        name = names.decode_path(self._paths.open(f"{self._stored_top}/{child}").rpartition("/")[2])
        return name is None or not names.is_showable(name) or name in self.listings[self._top].proofs

    def _add_group(self, group: list[Row]) -> None:
        first = group[0]
        directory = first.directory
        if first.flags & DIRECTORY:
            self.listings[first.path].own += group
            if first.path == self._top:
                return
            directory = first.path
        self.listings[first.directory].rows += group
        self._add_proof(directory, group)

    def _add_proof(self, directory: bytes, group: list[Row], *, prefer: bool = False) -> None:
        """Records that `directory` and those above it exist, if the rows at one path show anything."""
        if directory == self._top:
            return
        parent, name = names.split(directory)
        if name in self.listings[parent].proofs and not prefer:
            return
        outcome = winner.choose(group)
        proof = outcome.winner or next(iter(outcome.copies), None)
        if proof is None and self._history:
            proof = max(group, key=winner.rank)
        while proof:
            self.listings[parent].proofs[name] = proof
            if parent == self._top:
                return
            parent, name = names.split(parent)
            if name in self.listings[parent].proofs:
                return


class Lister:
    def __init__(
        self, container: Container, network: Callable[..., NetworkInfo], layered: LayeredFiles, at: float | None
    ) -> None:
        self._container = container
        self._paths = paths_of(container)
        self._layered = layered
        self._at = at
        self._pool = ThreadPoolExecutor(_SEARCHES_AT_ONCE, "search")
        self._scanner = FullScanner(container, network)
        self._network = network
        self.recent = RecentChanges(container, network, self._scanner, self._paths)
        self.missed = MissedDeletions(container)
        background_pages = functools.partial(Pages, container, self._scanner, threading.Event(), thorough=False)
        self._bare_names = BareNames(container, background_pages)
        self._foreign = foreign_rows.ForeignRows(container, self._pool)
        self._lock = threading.Lock()
        self._logged: set[bytes] = set()
        self._strays: LRUCache[bytes, list[Row]] = LRUCache(_STRAY_MARKERS_KEPT)
        self._large_children: LRUCache[bytes, list[str]] = LRUCache(_LARGE_CHILDREN_KEPT, len)

    def find_name(self, job: FindName, cancelled: threading.Event) -> dict[bytes, Listing]:
        return self.list(ListDirectory(job.path, 1, start=job.name), cancelled, only_start=True)

    def list(self, job: ListDirectory, cancelled: threading.Event, *, only_start: bool = False) -> dict[bytes, Listing]:
        epoch = self._network().epoch
        pages = Pages(self._container, self._scanner, cancelled, thorough=job.thorough)
        prefix = self._stored(job.path) + "/" if job.path else ""
        start = None if job.start is None else self._stored(names.join(job.path, job.start))[len(prefix) :]
        with self._lock:
            expected = self._large_children.pop(job.path, ()) if start is None else ()
        searches = [(rows.FILE_SLOTS, prefix), (rows.FILE_SLOTS, "/" + prefix), (rows.COMPANION_SLOTS, prefix)]
        files = Scan(pages, self._pool, searches, job.subtree_rows, expected, start, only_start)
        bare = None if job.path or start else self._pool.submit(self._bare_names.find, pages, thorough=job.thorough)
        missed = self._pool.submit(self.missed.update, thorough=job.thorough)
        pages.prepare()
        missed.result()

        tree = _Tree(job, self._paths, self._at, self._log_unshowable, self.missed.includes)
        foreign = []
        for batch in files.batches(tree.may_skip):
            foreign += self._foreign.request(pages, prefix, map(itemgetter(1), batch))
            tree.add(batch)
        if 0 < len(files.large) <= _LARGE_CHILDREN_KEPT:
            with self._lock:
                self._large_children[job.path] = files.large
        found_nothing = len(tree.listings) == 1 and tree.listings[job.path] == Listing()
        bare_hits, more_may_come = bare.result() if bare else ([], False)
        tree.add(sorted((hit[1][0], hit) for hit in bare_hits), name_only=True)
        tree.settle_strays()
        tree.settle_companions()
        self._recall_strays(job.path, tree)
        foreign_rows.apply(foreign, tree.listings.values())

        tree.listings[job.path].relisted = tree.relisted
        listings = {}
        for path, listing in tree.listings.items():
            key = self._stored(path)[len(prefix) :]
            if start is None if path == job.path else files.has_read(key):
                # Nothing at all, not even a marker, is just what nodes say when they give up.
                listing.complete = pages.complete and not (found_nothing and pages.unchecked)
                listing.epoch = epoch
                listing.is_final = not (pages.unchecked or (more_may_come and not path))
                listings[path] = listing
        if only_start and job.start and start and pages.complete:
            is_settled = job.start in tree.listings[job.path].proofs or files.has_read(start)
            listings |= {job.path: tree.only(job.start)} if is_settled else {}
        self._resolve_logs(listings.values())
        if isinstance(self._container, SealedContainer):
            tree.listings[job.path].unauthentic = self._container.searcher.rejected()
        return listings

    def _stored(self, path: bytes) -> str:
        return self._paths.seal(names.encode_path(path))

    def _resolve_logs(self, listings: Iterable[Listing]) -> None:
        """Gives each manifest its log's head. One whose head cannot be found is left out, lest old bytes show."""
        searches = [
            (listing, row, self._pool.submit(self._layered.log_head, row.id, self._at))
            for listing in listings
            for row in listing.rows
            if row.flags & MANIFEST and (meta := row.meta) and meta.has_log
        ]
        for listing, row, search in searches:
            listing.rows.remove(row)
            listing.is_final = False  # an entry has no path, so a search for changes would not report it
            try:
                listing.rows.append(row._replace(head_text=search.result()))
            except Incomplete:
                listing.complete = False

    def _recall_strays(self, path: bytes, tree: _Tree) -> None:
        """Remembers the stray markers below, and adds this directory's own, which only a listing from above sees."""
        with self._lock:
            self._strays.update(tree.strays)
            markers = self._strays.get(path, [])
        if markers:
            gone = lookups.find_gone(self._container, [row.id for row in markers])
            tree.listings[path].own += [row for row in markers if row.id not in gone]

    def _log_unshowable(self, hit: Hit) -> None:
        object_id, (stored, *_) = hit
        with self._lock:
            if object_id in self._logged or len(self._logged) >= _UNSHOWABLE_LOGGED_MAX:
                return
            self._logged.add(object_id)
            last = len(self._logged) == _UNSHOWABLE_LOGGED_MAX
        more = "; further such objects are not logged" if last else ""
        log.warning("Object %s is left out: no file can be named %r%s", encode_id(object_id), stored[:300], more)
