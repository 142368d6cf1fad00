"""Wires the parts of the sync engine together, connects it and runs its background work."""

import contextlib
import json
import logging
import math
from collections.abc import AsyncIterator

import trio

from neofsfs.client.errors import ContainerNotFound, NeoFSError
from neofsfs.client.model import ContainerInfo
from neofsfs.errors import UserError
from neofsfs.settings import MountSettings
from neofsfs.state import recovery
from neofsfs.state.backlog import Backlog
from neofsfs.state.cache import ReadCache
from neofsfs.state.inodes import ROOT
from neofsfs.state.state import State
from neofsfs.sync.content.bases import Bases
from neofsfs.sync.content.disk_sync import Durable
from neofsfs.sync.content.downloads import Downloads
from neofsfs.sync.core.network import Link, ReadOnly
from neofsfs.sync.core.tasks import Tasks
from neofsfs.sync.pull.groups import Groups
from neofsfs.sync.pull.importing import Intake
from neofsfs.sync.pull.listings import Listings
from neofsfs.sync.pull.locks import Locks
from neofsfs.sync.pull.reconcile import Reconciler, Watcher
from neofsfs.sync.push.barrier import Barrier
from neofsfs.sync.push.deletions import Deletes
from neofsfs.sync.push.edits import Edits
from neofsfs.sync.push.orphans import Orphans
from neofsfs.sync.push.planning import Planner
from neofsfs.sync.push.redelivery import redeliver_forever
from neofsfs.sync.push.uploads import Uploads
from neofsfs.worker.jobs import Connection
from neofsfs.worker.workers import Workers

log = logging.getLogger(__name__)

_OFFLINE_AFTER = 5.0  # how long a mount that could do without the network waits for it


class Engine:
    def __init__(
        self, settings: MountSettings, state: State, cache: ReadCache, link: Link, watcher: Watcher, tasks: Tasks
    ) -> None:
        self.settings = settings
        self.state = state
        self.cache = cache
        self.link = link
        self.watcher = watcher
        self.tasks = tasks
        self.durable = Durable(state, cache, tasks.warnings)
        self.edits = Edits(state, settings.write_delay)
        self.orphans = Orphans(state, self.edits)
        self.bases = Bases(state, cache, link, tasks)
        self.downloads = Downloads(cache, link, tasks)
        self.locks = Locks(state, link, tasks, settings.metadata_ttl)
        self.reconciler = reconciler = Reconciler(state, watcher, self.orphans.release)
        intake = Intake(state, link, self.edits, reconciler, self.bases.vanished)
        self.listings = Listings(state, link, intake, reconciler, watcher, tasks, settings.metadata_ttl)
        self.groups = Groups(state, link, self.listings, tasks)
        planner = Planner(state, self.edits, settings)
        self.uploads = Uploads(
            state, link, self.durable, self.edits, planner, self.bases, reconciler, self.orphans, tasks
        )
        self.deletes = Deletes(state, cache, link, self.durable, self.edits, self.bases, self.uploads, tasks)
        self.barrier = Barrier(state, link, self.edits, self.uploads, self.deletes)


@contextlib.asynccontextmanager
async def open_engine(
    settings: MountSettings, state: State, cache: ReadCache, workers: Workers, watcher: Watcher, boot: str
) -> AsyncIterator[Engine]:
    """Raises UserError, inside an exception group, if the container can be neither reached nor served offline."""

    def accept(connection: Connection) -> None:
        state.claim(settings.container, settings.subdir, connection.network.magic)
        state.objects.keep_versions = settings.keep_versions or _is_versioned_bucket(connection.container)

    forbidden = _why_read_only(settings)
    if not forbidden:
        workers.expect_writes()  # it loads while the reading worker does, and not during the first write
    async with trio.open_nursery() as nursery:
        tasks = Tasks(nursery)
        state.objects.keep_versions = settings.keep_versions
        link = Link(workers, tasks, settings.client.timeout, accept, forbidden)
        await _connect(link, is_known=state.db.setting("network") is not None)
        withdrawn = recovery.recover(state, boot)
        engine = Engine(settings, state, cache, link, watcher, tasks)
        with state.db:
            for entry in withdrawn:
                engine.reconciler.restore(entry)
        for loop in (
            link.reconnect_forever,
            engine.uploads.start_due_forever,
            engine.deletes.start_due_forever,
            engine.durable.sync_spool_forever,
            engine.durable.sync_cache_forever,
            engine.durable.write_behind_forever,
            engine.downloads.unload_forever,
        ):
            tasks.keep_running(loop)
        if not forbidden:
            tasks.keep_running(lambda: redeliver_forever(state, link, engine.uploads.finished))
            tasks.keep_running(lambda: link.recheck_forever(lambda: any(Backlog.of_subtree(state, ROOT).summary())))
            for ino in state.spool.layered_inodes("floor > 0"):
                engine.bases.localize(state.inodes[ino])
        if link.read_only and any(backlog := Backlog.of_subtree(state, ROOT).summary()):
            log.warning(
                "%d files and %d deletions are unsent: %s", backlog.files, backlog.deletes, ReadOnly(link.read_only)
            )
        yield engine
        nursery.cancel_scope.cancel()
    with contextlib.suppress(OSError):  # the next mount then treats the stop as unclean
        await engine.durable.sync_intact(*(state.inodes[ino] for ino in state.spool.layered_inodes("NOT clean")))
        recovery.mark_stopped(state)


async def _connect(link: Link, is_known: bool) -> None:
    with trio.move_on_after(min(_OFFLINE_AFTER, link.timeout) if is_known else math.inf):
        try:
            await link.connect().outcome()
        except ContainerNotFound as error:
            advice = (
                link.outage if is_known else "it has been deleted, or the ID or the endpoints are of another network"
            )
            raise UserError(f"{error}\nEither {advice}.") from error
        except NeoFSError as error:
            if not (is_known and error.retryable):
                raise UserError(
                    f"Cannot open the container: {error}\nCheck the endpoints with `neofs-mount doctor`."
                ) from error


def _why_read_only(settings: MountSettings) -> str | None:
    if settings.at is not None:
        return "it shows the past (--at)"
    if settings.read_only:
        return "--read-only was given"
    return "no wallet or key was given" if settings.client.key is None else None


def _is_versioned_bucket(container: ContainerInfo) -> bool:
    try:
        return bool(json.loads(container.attributes["S3_SETTINGS"])["versioning"] == "Enabled")
    except (KeyError, ValueError, TypeError):
        return False
