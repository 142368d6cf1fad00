"""Wires the parts of the sync engine together, connects it and runs its background work."""

import contextlib
import json
import logging
import math
from collections.abc import AsyncIterator
from dataclasses import dataclass

import trio

from neofsfs.client.errors import ContainerNotFound, NeoFSError
from neofsfs.client.model import ENCRYPTION_ATTRIBUTE, ContainerInfo
from neofsfs.errors import UserError
from neofsfs.format.attributes import KEEP, LAYOUT_ATTRIBUTE, VERSIONS_ATTRIBUTE
from neofsfs.settings import MountSettings
from neofsfs.state import recovery
from neofsfs.state.backlog import Backlog
from neofsfs.state.cache import ReadCache
from neofsfs.state.inodes import ROOT
from neofsfs.state.state import State
from neofsfs.sync.content.copies import Copies
from neofsfs.sync.content.disk_sync import DiskSync
from neofsfs.sync.content.downloads import Downloads
from neofsfs.sync.content.headers import Headers
from neofsfs.sync.content.layer_maps import LayerMaps
from neofsfs.sync.content.probes import Probes
from neofsfs.sync.core.directory_cache import DirectoryCache
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.lease import lease_for
from neofsfs.sync.core.network import Network, ReadOnly
from neofsfs.sync.core.scheduler import Scheduler
from neofsfs.sync.core.tasks import SharedTasks, Tasks
from neofsfs.sync.pull.accounting import Accounting
from neofsfs.sync.pull.groups import Groups
from neofsfs.sync.pull.importing import Importer
from neofsfs.sync.pull.listings import Listings
from neofsfs.sync.pull.locks import Locks
from neofsfs.sync.pull.reconcile import Reconciler, Watcher
from neofsfs.sync.pull.searches import Searches
from neofsfs.sync.push.barrier import Barrier
from neofsfs.sync.push.collecting import Collector
from neofsfs.sync.push.deletions import Deletions
from neofsfs.sync.push.directory_times import DirectoryTimes
from neofsfs.sync.push.edits import Edits
from neofsfs.sync.push.layered_puts import LayeredPuts
from neofsfs.sync.push.layering import Layering
from neofsfs.sync.push.orphans import Orphans
from neofsfs.sync.push.planning import Planner
from neofsfs.sync.push.redelivery import redeliver_forever
from neofsfs.sync.push.streaming import Streaming
from neofsfs.sync.push.uploads import Uploads
from neofsfs.worker.jobs import Connection
from neofsfs.worker.workers import Workers

log = logging.getLogger(__name__)

_OFFLINE_AFTER = 5.0  # how long a mount that could do without the network waits for it


@dataclass
class Engine:
    """Only wiring. The parts do not know it, and neither does `vfs`."""

    settings: MountSettings
    state: State
    cache: ReadCache
    network: Network
    watcher: Watcher
    tasks: Tasks

    def __post_init__(self) -> None:
        settings, state, cache, network, tasks = self.settings, self.state, self.cache, self.network, self.tasks
        self.scheduler = scheduler = Scheduler(state, network)
        self.directories = DirectoryCache(network, tasks)
        self.fates = fates = Fates(state.objects, network, self.directories)

        self.disk_sync = disk_sync = DiskSync(state, cache, tasks.warnings)
        self.headers = headers = Headers(state, network, fates)
        self.maps = maps = LayerMaps(state, network, fates, SharedTasks(tasks))
        self.copies = copies = Copies(state, cache, network, fates, maps, tasks, self.watcher.attributes_changed)
        self.downloads = Downloads(cache, network, tasks)
        self.probes = Probes(network, self.downloads, headers, fates, state.manifests, maps, SharedTasks(tasks))

        self.orphans = orphans = Orphans(state)
        self.reconciler = reconciler = Reconciler(state, self.watcher, orphans.release)
        ttl, importer = settings.metadata_ttl, Importer(state, cache, network, reconciler, fates, headers)
        searches = Searches(network, self.directories, tasks, ttl, state.tree.path(ROOT))
        self.listings = Listings(state, network, searches, importer, reconciler, self.watcher, tasks, ttl)
        self.groups = Groups(state, network, self.listings, tasks)
        self.locks = Locks(state, network, tasks, ttl)
        self.accounting = Accounting(state, network, tasks)

        self.edits = edits = Edits(state, settings.write_delay)
        self.layering = layering = Layering(state)
        self.streaming = streaming = Streaming(state, network, copies, disk_sync, tasks)
        planner = Planner(state, edits, layering, settings)
        layered = LayeredPuts(state, network, planner, layering, copies, fates, disk_sync)
        self.uploads = uploads = Uploads(
            *(state, network, scheduler, planner, edits, copies, maps, layered, streaming),
            *(headers, fates, disk_sync, reconciler, orphans, tasks),
        )
        self.deletions = Deletions(state, cache, network, scheduler, uploads, copies, maps, fates, disk_sync, tasks)
        self.directory_times = DirectoryTimes(state, network)
        self.collector = Collector(state, network, fates, self.deletions)
        self.barrier = Barrier(state, network, scheduler, self.uploads, self.deletions)


@contextlib.asynccontextmanager
async def open_engine(
    settings: MountSettings, state: State, cache: ReadCache, workers: Workers, watcher: Watcher, boot: str
) -> AsyncIterator[Engine]:
    """Raises UserError, inside an exception group, if the container can be neither reached nor served offline."""

    def accept(connection: Connection) -> None:
        if ENCRYPTION_ATTRIBUTE in connection.container.attributes and not state.is_encrypted:
            raise UserError(
                f"The container is encrypted, and the state directory {state.directory} was used without the key.\n"
                "Choose another --state-dir; `neofs-mount export` saves what is unsent in it."
            )
        state.claim(settings.container, settings.subdir, connection.network.magic)
        layout, versions = map(connection.container.attributes.get, (LAYOUT_ATTRIBUTE, VERSIONS_ATTRIBUTE))
        state.objects.keep_versions = _keeps_versions(settings, versions) or _is_versioned_bucket(connection.container)
        state.is_layered = _is_layered(settings, layout)
        for name, default in (("layout", layout), ("versions", versions)):
            if default != state.db.setting(name):
                with contextlib.suppress(OSError):
                    state.db.set(name, default)  # for a start without the network

    forbidden = _why_read_only(settings)
    workers.limits.upload.rate, workers.limits.download.rate = settings.upload_limit, settings.download_limit
    async with contextlib.AsyncExitStack() as at_end, trio.open_nursery() as nursery:
        tasks = Tasks(nursery)
        state.objects.keep_versions = _keeps_versions(settings, state.db.setting("versions"))
        state.is_layered = _is_layered(settings, state.db.setting("layout"))
        state.objects.are_sealed = settings.client.container_key is not None
        network = Network(workers, tasks, settings.client.timeout, accept, forbidden)
        network.listed_uploads = state.objects.uploads_of if state.is_encrypted else None
        await _connect(network, is_known=state.db.setting("network") is not None)
        if settings.exclusive and not forbidden:
            lease = lease_for(settings, network, boot)
            at_end.push_async_callback(lease.release)  # after the tasks that send have ended
            await lease.acquire()
            tasks.keep_running(lease.renew_forever)
            tasks.keep_running(lease.watch_forever)
        withdrawn = recovery.recover(state, boot)
        engine = Engine(settings, state, cache, network, watcher, tasks)
        with state.db:
            for entry in withdrawn:
                engine.reconciler.restore(entry)
        for loop in (
            network.reconnect_forever,
            lambda: engine.scheduler.run_forever(engine.uploads),
            lambda: engine.scheduler.run_forever(engine.deletions),
            lambda: engine.scheduler.recheck_blocked_forever(lambda: bool(engine.uploads.active)),
            lambda: engine.directories.expire_forever(settings.metadata_ttl),
            engine.disk_sync.sync_spool_forever,
            engine.disk_sync.sync_cache_forever,
            engine.disk_sync.write_behind_forever,
            engine.downloads.unload_forever,
            engine.collector.collect_forever,
        ):
            tasks.keep_running(loop)
        if not forbidden:
            tasks.keep_running(lambda: redeliver_forever(state, network, engine.scheduler.changed))
            tasks.keep_running(lambda: network.recheck_forever(lambda: any(Backlog.of_subtree(state, ROOT).summary())))
            tasks.keep_running(lambda: engine.layering.tidy_forever(network.wait_writable))
            tasks.keep_running(engine.directory_times.store_forever)
            tasks.keep_running(engine.streaming.delete_unwanted_forever)
            for ino in state.spool.patched_inodes():
                engine.copies.copy_up(state.inodes[ino])
        if network.read_only and any(backlog := Backlog.of_subtree(state, ROOT).summary()):
            log.warning(
                "%d files and %d deletions are unsent: %s", backlog.files, backlog.deletes, ReadOnly(network.read_only)
            )
        yield engine
        nursery.cancel_scope.cancel()
    with contextlib.suppress(OSError):  # the next mount then treats the stop as unclean
        await engine.disk_sync.sync_intact(*(state.inodes[ino] for ino in state.spool.layered_inodes(edited=True)))
        recovery.mark_stopped(state)


async def _connect(network: Network, is_known: bool) -> None:
    with trio.move_on_after(min(_OFFLINE_AFTER, network.timeout) if is_known else math.inf):
        try:
            await network.connect().outcome()
        except ContainerNotFound as error:
            advice = (
                network.outage if is_known else "it has been deleted, or the ID or the endpoints are of another network"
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


def _is_layered(settings: MountSettings, default: str | None) -> bool:
    return (settings.layout or default) == "layered" and not settings.expire_after


def _keeps_versions(settings: MountSettings, default: str | None) -> bool:
    return default == KEEP if settings.keep_versions is None else settings.keep_versions


def _is_versioned_bucket(container: ContainerInfo) -> bool:
    try:
        return bool(json.loads(container.attributes["S3_SETTINGS"])["versioning"] == "Enabled")
    except (KeyError, ValueError, TypeError):
        return False
