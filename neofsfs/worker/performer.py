"""Carries out each kind of job with the client. Everything here blocks, and any thread may call it."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from neofsfs.client.base.limits import Limits
from neofsfs.client.base.threads import Budget, cancelled_by
from neofsfs.client.client import Client
from neofsfs.client.model import BytesSource, Source
from neofsfs.settings import ClientSettings
from neofsfs.state.content_map import ContentMap
from neofsfs.worker import jobs, leases, link_tokens, lookups, unused_layers, usage
from neofsfs.worker.appraisal import Appraiser
from neofsfs.worker.content import BaseBlocks, ContentSource
from neofsfs.worker.deleting import Deleter
from neofsfs.worker.large_xattrs import LargeXattrs
from neofsfs.worker.layered import LayeredFiles
from neofsfs.worker.listing import Lister
from neofsfs.worker.local_files import fetch, fetch_many, write_to_spool
from neofsfs.worker.sealed.container import SealedContainer, open_container, paths_of

_FETCH_BYTES_AT_ONCE = 64 << 20  # gRPC and malloc hold about three times as much
_SMALL_STORE = 64 << 10  # it is read once for hashing and sending, and reports no progress
_SMALL_FETCH = 1 << 20  # the number of threads bounds these, and someone is usually waiting for them


class Performer:
    def __init__(
        self, settings: ClientSettings, container_id: bytes, at: float | None, limits: Limits | None = None
    ) -> None:
        self._limits = limits or Limits()
        self.client = Client(settings, self._limits)
        self._container = open_container(self.client, container_id, settings.container_key)
        self._blocks = BaseBlocks(self._container)
        self._layered = LayeredFiles(self._container, self.client.network_info)
        self._xattrs = LargeXattrs(self._container, sealed=settings.container_key is not None)
        self._deleter = Deleter(self._container, self._layered, self._xattrs)
        self._fetching = Budget(_FETCH_BYTES_AT_ONCE)
        self._lister = Lister(self._container, self.client.network_info, self._layered, at)

    def perform(self, job: jobs.Job[Any], cancelled: threading.Event, progress: Callable[[int], None]) -> object:
        container = self._container
        if job.listed and isinstance(container, SealedContainer):
            container.reader.expect(job.listed)
        match job:
            case jobs.Fetch():
                with cancelled_by(cancelled), self._fetching.hold(job.length if job.length > _SMALL_FETCH else 0):
                    return fetch(container, job)
            case jobs.FetchMany() if self._limits.download.rate:  # the first would lie unread while the last waits
                return [None] * len(job.fetches)
            case jobs.FetchMany():
                with cancelled_by(cancelled):
                    return fetch_many(container, job)
            case jobs.Store(content=bytes() as payload):
                return self._store(job, BytesSource(payload), cancelled, progress)
            case jobs.Store(content=ContentMap() as content):
                with ContentSource(content, self._blocks, cancelled) as source:
                    if source.size <= _SMALL_STORE:
                        return self._store(job, BytesSource(source.pread(0, source.size)), cancelled, None)
                    return self._store(job, source, cancelled, progress)
            case jobs.StoreAhead():
                with ContentSource(job.content, self._blocks, cancelled) as source, cancelled_by(cancelled):
                    return container.put_ahead(
                        job.upload.hex(), source, epoch=job.epoch, resume_log=Path(job.resume_log), progress=progress
                    )
            case jobs.ReadManifest():
                return self._layered.read(job.stored)
            case jobs.FindLost():
                return self._layered.find_lost(job.ids, job.noticed)
            case jobs.FindUnusedLayers():
                return unused_layers.survey(container, self._layered, job, cancelled)
            case jobs.GiveNotice():
                self._layered.give_notice(job.id)
            case jobs.ListDirectory():
                return self._lister.list(job, cancelled)
            case jobs.FindName():
                return self._lister.find_name(job, cancelled)
            case jobs.FindChanges():
                return self._lister.recent.find(job, cancelled)
            case jobs.Head():
                return container.head(job.id)
            case jobs.ReadXattrs():
                return self._xattrs.read(job)
            case jobs.Delete():
                return self._deleter.delete(job)
            case jobs.Confirm():
                removed = dict.fromkeys(filter(self._lister.missed.includes, job.ids), jobs.Fate.REMOVED)
                return removed | lookups.confirm(container, [key for key in job.ids if key not in removed], cancelled)
            case jobs.Redeliver():
                return container.redeliver_deletions(job.since)
            case jobs.FindGroup():
                return lookups.find_group(container, job.group, paths_of(container))
            case jobs.ListLocks():
                return lookups.list_locks(container)
            case jobs.CheckStrangers():
                return link_tokens.strangers(self.client, container.id)
            case jobs.SignLinkToken():
                return link_tokens.sign(self.client, container.id, job)
            case jobs.MayHaveHistory():
                return lookups.may_have_history(container, sealed=isinstance(container, SealedContainer))
            case jobs.Announce():
                with cancelled_by(cancelled):
                    return leases.announce(container, self.client.network_info(), job)
            case jobs.Describe():
                return container.describe(job.id)
            case jobs.Audit():
                return container.audit(job.id)
            case jobs.MayAskEveryNode():
                return container.may_ask_every_node()
            case jobs.Connect():
                network = self.client.network_info(fresh=True)
                container.greet_holders()
                return jobs.Connection(network, self.client.container_info(container.id), container.write_refusal())
            case jobs.CheckPaid():
                self.client.check_paid(container.id)
            case jobs.ReadAccount():
                return self.client.paying_account(container.id)
            case jobs.CountContainers():
                return len(self.client.list_containers(self.client.container_info(container.id).owner))
            case jobs.Measure():
                return usage.measure(self.client, container.id, cancelled, sample=True)
            case jobs.Appraise():
                appraiser = Appraiser(self.client, container.id, self._lister, self._layered, cancelled, progress)
                return appraiser.appraise(job.path)
            case jobs.WriteToSpool():
                with ContentSource(job.content, self._blocks, cancelled) as source:
                    return write_to_spool(source, job.file, job.sync)
            case jobs.Abandon():
                container.abandon(job.header, epoch=job.epoch, resume_log=Path(job.resume_log))
                self._xattrs.abandon(job)
            case jobs.Lock():
                container.lock(job.id, job.until_epoch)
            case _:
                raise TypeError(f"{type(job).__name__} is not a job")
        return None

    def _store(
        self, job: jobs.Store, source: Source, cancelled: threading.Event, progress: Callable[[int], None] | None
    ) -> bytes:
        resume_log = Path(job.resume_log)
        with cancelled_by(cancelled):
            header = self._xattrs.store(job)
            return self._container.put(
                header, source, epoch=job.epoch, resume_log=resume_log, resume=job.resume, progress=progress
            )
