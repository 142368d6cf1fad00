"""What the commands that talk to a running mount do. Paths are under the mountpoint; results are ready for JSON."""

import contextlib
import math
import os
from collections import Counter
from dataclasses import dataclass
from typing import Any

import trio

from neofsfs.admin import layouts, pruning
from neofsfs.admin.pins import Pins, Progress, files_at, list_all
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BadCopy
from neofsfs.errors import UserError
from neofsfs.format import names
from neofsfs.state import moved_folders
from neofsfs.state.backlog import Backlog
from neofsfs.state.content import base_of, is_layered
from neofsfs.state.content_map import ContentMap, Stored
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.objects import Known
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.engine import Engine
from neofsfs.sync.push.collecting import Unused
from neofsfs.vfs.history import History
from neofsfs.vfs.metadata import Metadata
from neofsfs.vfs.special import Special
from neofsfs.worker.jobs import Audit, Describe, MayAskEveryNode

Json = dict[str, Any]

_PROGRESS_EVERY = 0.2
_AUDITS_AT_ONCE = 4
_QUEUE_SHOWN = 100
_GC_SYNC_PATIENCE = 30.0


def _layers_json(content: ContentMap) -> list[Json]:
    live = Counter[Stored]()
    for extent in content.extents:
        if extent.stored:
            live[extent.stored] += extent.end - extent.start
    return [{"object": encode_id(layer.id), "size": layer.size, "live_bytes": size} for layer, size in live.items()]


def _unused_json(layers: list[Unused]) -> list[Json]:
    return [
        {"object": encode_id(each.layer.id), "size": each.layer.size, "unused_since": each.since} for each in layers
    ]


@dataclass
class Commands:
    _engine: Engine
    _metadata: Metadata
    _history: History
    _pins: Pins
    _special: Special

    def __post_init__(self) -> None:
        self._state = self._engine.state

    def _shown(self, stored_path: bytes) -> str:
        return os.fsdecode(self._state.tree.relative(stored_path))

    def _stored_path(self, path: bytes) -> bytes:
        return names.join(self._state.tree.path(ROOT), path).rstrip(b"/")

    async def _find(self, path: bytes, *, special: bool = False) -> Inode:
        inode = await self._engine.listings.find(path)
        if inode is None and self._special.covers(path):
            if not special:
                raise UserError("Only `info` works inside .neofs. Give the path that the file has, or had.")
            inode = await self._special.find(path)
        if inode is None:
            raise UserError(f"There is no {os.fsdecode(path)!r} in the mount.")
        return inode

    def pending(self, backlog: Backlog, before: float = math.inf) -> Json:
        summary, obstacle = backlog.summary(before), self._engine.barrier.obstacle()
        failures = backlog.failures(self._engine.network.lasting_cause)
        return {
            "pending_files": summary.files,
            "pending_bytes": summary.bytes,
            "pending_deletes": summary.deletes,
            "failed": [{"path": self._shown(path), "error": error} for path, error in failures.items()],
            "waiting": str(obstacle) if obstacle and any(summary) else None,
        }

    def _queue(self, backlog: Backlog) -> list[Json]:
        return [
            {"path": self._shown(path), "action": action, "reason": reason.name.lower(), "detail": reason.value}
            for path, action, reason in self._engine.barrier.explain(backlog, _QUEUE_SHOWN)
        ]

    def status(self) -> Json:
        engine, settings = self._engine, self._engine.settings
        engine.network.recheck_soon()
        traffic = engine.network.workers.statistics()
        copies = (known.row for known in self._state.objects.copies())
        conflicts = [(row.path, names.join(row.directory, names.conflict_name(row.name, row.id))) for row in copies]
        conflicts += moved_folders.conflicts(self._state)
        return {
            "pid": os.getpid(),
            "container": encode_id(settings.container),
            "mountpoint": str(settings.mountpoint),
            "state_dir": str(settings.state_dir),
            "online": engine.network.online or engine.network.is_gone,
            "unpaid": engine.network.unpaid is not None,
            "read_only": engine.network.read_only,
            **self.pending(Backlog.of_subtree(self._state, ROOT)),
            "queue": self._queue(Backlog.of_subtree(self._state, ROOT)),
            "warnings": [
                {"path": None if path is None else self._shown(path), "error": problem}
                for path, problem in engine.tasks.warnings.all()
            ],
            "cache_bytes": engine.cache.size,
            "cache_limit": engine.cache.limit,
            "pinned": list(map(os.fsdecode, self._state.pins())),
            "uploaded_bytes": traffic.uploaded_bytes,
            "downloaded_bytes": traffic.downloaded_bytes,
            "requests": traffic.requests,
            "conflicts": [{"path": self._shown(path), "copy": self._shown(copy)} for path, copy in conflicts],
            "nodes": [node._asdict() for node in traffic.nodes],
            "bad_copies": [{**copy._asdict(), "object": encode_id(copy.object)} for copy in traffic.bad_copies],
        }

    async def sync(self, path: bytes, timeout: float | None, progress: Progress) -> Json:
        top, tree = self._stored_path(path), self._state.tree
        if not (self._engine.network.outage or self._engine.network.refusal):
            with contextlib.suppress(OSError), self._state.db:
                self._engine.layering.tidy_within(top)
        before, entry = trio.current_time(), tree.resolve(top)
        if entry is None and not self._state.objects.at(top):
            await self._find(path)  # only what is local can be pending, but a wrong path deserves an error
        if entry and entry.is_dir:
            backlog = Backlog.of_subtree(self._state, entry.ino)
        else:
            backlog = Backlog.of_file(self._state, entry.ino if entry else 0, top)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._report, backlog, before, top, progress)
            # The result names the obstacle.
            with trio.move_on_after(math.inf if timeout is None else timeout), contextlib.suppress(NeoFSError, OSError):
                await self._engine.barrier.drain(backlog, before, lambda other: names.is_within(other, top))
                await self._engine.streaming.delete_unwanted()
                if await self._engine.directory_times.store_within(top, before):
                    await self._engine.barrier.drain(backlog, before, lambda other: False)
            nursery.cancel_scope.cancel()
        return self.pending(backlog, before)

    async def _report(self, backlog: Backlog, before: float, top: bytes, progress: Progress) -> None:
        total, pause = 0, _PROGRESS_EVERY
        while True:
            await trio.sleep(pause)
            began = trio.current_time()
            summary = backlog.summary(before)
            uploads = (upload for path, upload in self._engine.uploads.by_path.items() if names.is_within(path, top))
            left = max(0, summary.bytes - sum(min(upload.sent, upload.size) for upload in uploads))
            total = max(total, summary.bytes)
            progress(total - left, total, summary.files + summary.deletes)
            pause = max(_PROGRESS_EVERY, 20 * (trio.current_time() - began))

    async def refresh(self, path: bytes) -> Json:
        engine, tree = self._engine, self._state.tree
        engine.locks.forget()
        engine.directories.forget_shared()
        engine.groups.forget()
        inode: Inode | None = self._state.inodes[ROOT]
        for name in filter(None, path.split(b"/")):
            if inode and inode.is_dir:
                await engine.listings.refresh(inode, trio.current_time(), wide=False)
            entry = tree.get(inode.ino, name) if inode else None
            inode = self._state.inodes[entry.ino] if entry else None
        if inode and inode.is_dir:
            async for _ in engine.listings.walk(inode, anew=True):
                pass
        await engine.watcher.caught_up(None, engine.network.timeout)
        return {}

    async def info(self, path: bytes) -> Json:
        inode = await self._find(path, special=True)
        state, error = self._metadata.state_of(inode)
        entry = self._state.tree.resolve(self._stored_path(path))
        stored = entry.object if entry and self._state.objects.get(entry.object) else inode.base
        described = await self._engine.network.call(Describe(stored)) if stored else None
        layers = await self._engine.maps.load(base_of(inode)) if is_layered(inode) else None
        if stored:
            await self._engine.locks.ensure()
        return {
            "path": os.fsdecode(path),
            "state": state,
            "error": error,
            "queue": self._queue(Backlog.of_file(self._state, inode.ino, self._stored_path(path))),
            "size": inode.size,
            "locked_until_epoch": self._state.objects.locks().get(stored) if stored else None,
            "object": described,
            "layout": "layered" if layers else "plain",
            "layers": _layers_json(layers) if layers else [],
        }

    async def _stored_files(self, path: bytes) -> list[tuple[str, Known]]:
        """Returns each name below a path with the object that was last stored for it."""
        top, tree = await self._find(path), self._state.tree
        await list_all(self._engine, top)
        entries = (entry for file in files_at(self._state, top) for entry in tree.names_of(file.ino))
        stored = ((self._shown(tree.path_of(entry)), self._state.objects.get(entry.object)) for entry in entries)
        return [(shown, known) for shown, known in stored if known]

    async def verify(self, path: bytes, progress: Progress) -> Json:
        await self.refresh(path)
        files = await self._stored_files(path)
        problems: list[Json] = []
        total, done, left = sum(known.row.file_size for _, known in files), 0, len(files)

        async def audit(file: tuple[str, Known]) -> None:
            nonlocal done, left
            shown, known = file
            found, ids = list[BadCopy](), [known.row.id]
            for key in ids:  # it grows by the layers
                try:
                    found += await self._engine.network.call(Audit(key))
                    if key == known.row.id:
                        ids += [layer.id for layer in await layouts.layers_of(self._engine, known.row)]
                except NeoFSError as error:
                    if not self._engine.network.online:
                        raise
                    found.append(BadCopy(key, "", str(error)))
            problems.extend({"path": shown, **copy._asdict(), "object": encode_id(copy.object)} for copy in found)
            done, left = done + known.row.file_size, left - 1
            progress(done, total, left)

        await for_each(files, audit, _AUDITS_AT_ONCE)
        return {
            "files": len(files),
            "bytes": total,
            "problems": sorted(problems, key=lambda problem: problem["path"]),
            "partial": not await self._engine.network.call(MayAskEveryNode()),
        }

    async def pin(self, path: bytes, progress: Progress) -> Json:
        return (await self._pins.pin(path, await self._find(path), progress))._asdict()

    async def unpin(self, path: bytes) -> Json:
        is_gone = path in self._state.pins() and self._state.tree.resolve(self._stored_path(path)) is None
        return self._pins.unpin(path, None if is_gone else await self._find(path))._asdict()

    async def _check_writable(self) -> None:
        await self._engine.network.recheck()
        if self._engine.network.read_only:
            raise UserError(f"The mount is read-only: {self._engine.network.read_only}.")

    async def lock(self, path: bytes, seconds: float, progress: Progress) -> Json:
        await self._check_writable()
        unsent = await self.sync(path, None, progress)
        if unsent["pending_files"]:
            cause = unsent["failed"][0]["error"] if unsent["failed"] else unsent["waiting"]
            raise UserError(f"Only stored files can be locked, and some are not: {cause}")
        for file in files_at(self._state, await self._find(path)):
            if file.nlink > 1 and self._state.tree.is_dirty(file.ino):
                await self._engine.barrier.stored(file)  # its names outside the path are locked with it
        await self._engine.network.connect().outcome()
        network = (await self._engine.network.current()).network
        until = network.epoch + math.ceil(seconds / network.epoch_seconds)
        await self.refresh(path)  # a lock on a version that was just replaced would protect nothing that shows
        for _, known in await self._stored_files(path):
            if known.ino and (meta := known.row.meta) and meta.has_log:  # its entries could change a locked file
                await layouts.rewrite(self._engine, self._state.inodes[known.ino], layered=True)
        stored = await self._stored_files(path)
        layers = {
            each.id: each.size for _, known in stored for each in await layouts.layers_of(self._engine, known.row)
        }
        for shown, known in stored:
            inode = self._state.inodes.find(known.ino) if known.ino else None
            is_current = (now := self._state.objects.get(known.row.id)) is not None and now.visible
            if not is_current or (inode and (inode.writers or self._state.tree.is_dirty(inode.ino))):
                raise UserError(f"Nothing was locked, as {shown!r} is being written.\nClose it and try again.")
        files = {known.row.id: known.row.size for _, known in stored}
        left = layers | files
        total, done = sum(left.values()), 0

        def placed(object_id: bytes) -> None:
            nonlocal done
            done += left.pop(object_id)
            progress(done, total, len(left))

        await self._engine.locks.add([set(layers), set(files)], until, placed)
        return {"files": len(files), "until_epoch": until}

    async def convert(self, path: bytes, layout: str, progress: Progress) -> Json:
        await self._check_writable()
        await self.sync(path, None, progress)
        await self.refresh(path)
        files, tree = files_at(self._state, await self._find(path)), self._state.tree
        converted, failures = await layouts.convert(self._engine, files, layout == "layered", progress)
        await self.sync(path, None, progress)  # until the old objects are deleted, other clients still see them
        failed = ((entry, error) for file, error in failures.items() for entry in tree.names_of(file.ino, limit=1))
        return {
            "files": len(converted),
            "bytes": sum(file.size for file in converted),
            "failed": [{"path": self._shown(tree.path_of(entry)), "error": error} for entry, error in failed],
        }

    async def gc(self, older_than: float, consent: float, dry_run: bool, progress: Progress) -> Json:
        if not dry_run:
            await self._check_writable()
            await self.sync(b"", _GC_SYNC_PATIENCE, progress)  # merges and deletions under way free layers too
        result = await layouts.collect(self._engine, older_than, consent, dry_run, progress)
        return {
            "searched_at": result.searched_at,
            "layers": _unused_json(result.due),
            "unproven": _unused_json(result.unproven),
            "waiting": _unused_json(result.waiting),
        }

    async def prune(self, path: bytes, older_than: float, dry_run: bool) -> Json:
        if not dry_run:
            await self._check_writable()
        await self.refresh(path)  # what this mount shows is never pruned, so it must not be stale
        if not await self._history.has(self._stored_path(path)):
            await self._find(path)  # a wrong path deserves an error
        rows = await pruning.prune(self._engine, self._stored_path(path), older_than, dry_run)
        versions = [
            {
                "path": self._shown(row.path),
                "object": encode_id(row.id),
                "timestamp": row.seconds,
                "size": row.file_size,
            }
            for row in rows
        ]
        return {"versions": versions}
