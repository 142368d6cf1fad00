"""Keeps chosen trees on this machine for offline use, and follows their new versions."""

import functools
import os
import shutil
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from neofsfs.client.errors import AlreadyRemoved, NeoFSError
from neofsfs.errors import UserError
from neofsfs.format import names
from neofsfs.state.cache import ReadCache
from neofsfs.state.content import base_of
from neofsfs.state.content_map import Stored
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.ranges import Ranges
from neofsfs.state.state import State
from neofsfs.sync.content.downloads import PIECE
from neofsfs.sync.core.tasks import for_each
from neofsfs.sync.engine import Engine
from neofsfs.worker.jobs import Encrypted

_FOLLOW_EVERY_MIN, _FOLLOW_EVERY_MAX = 10.0, 600.0
_FETCHES_AT_ONCE = 8

Progress = Callable[[int, int, int], None]  # bytes done, bytes in all, files left


class _NoRoom(UserError):
    pass


class Size(NamedTuple):
    files: int
    bytes: int


def files_at(state: State, top: Inode) -> list[Inode]:
    """Returns the files in a tree as far as it is known, each once."""
    if not top.is_dir:
        return [top]
    tree = state.tree
    entries = (entry for directory in tree.directories_below(top.ino) for entry in tree.children(directory))
    return [state.inodes[ino] for ino in dict.fromkeys(entry.ino for entry in entries if not entry.is_dir)]


async def list_all(engine: Engine, top: Inode) -> None:
    if top.is_dir:
        async for _ in engine.listings.walk(top):
            pass


def protect_pinned(state: State, cache: ReadCache) -> None:
    """Exempts pinned files from eviction. Call it before anything trims the cache, even a failed start."""
    entries = (state.tree.resolve(names.join(state.tree.path(ROOT), path)) for path in state.pins())
    files = (file for entry in entries if entry for file in files_at(state, state.inodes[entry.ino]))
    contents = (state.manifests.map(base_of(file)) for file in files if file.base)
    cache.pin({stored.id for content in contents if content for stored in content.objects})


class Pins:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._state = engine.state
        self._protect = functools.partial(protect_pinned, engine.state, engine.cache)
        self._protect()

    async def pin(self, path: bytes, top: Inode, progress: Progress) -> Size:
        was_pinned = path in self._state.pins()
        self._state.set_pins({path, *self._state.pins()})
        try:
            return await self._download(top, progress)
        except _NoRoom:
            if not was_pinned:
                self._state.set_pins({*self._state.pins()} - {path})
                self._protect()
            raise

    def unpin(self, path: bytes, top: Inode | None) -> Size:
        pins = self._state.pins()
        for pin in pins:
            if pin != path and names.is_within(path, pin):
                raise UserError(f"It is pinned as part of {os.fsdecode(pin) or '.'!r}. Unpin that instead.")
        if not any(names.is_within(pin, path) for pin in pins):
            raise UserError("Nothing there is pinned. `neofs-mount status` lists what is.")
        self._state.set_pins({pin for pin in pins if not names.is_within(pin, path)})
        self._protect()
        for pin in {*pins} - {*self._state.pins()}:
            self._engine.tasks.warnings.clear(("pin", pin))
        files = files_at(self._state, top) if top else []
        return Size(len(files), sum(file.size for file in files))

    async def _download(self, top: Inode, progress: Progress) -> Size:
        engine = self._engine
        await list_all(engine, top)
        files, failures, wanted = files_at(self._state, top), list[NeoFSError](), dict[Stored, Ranges]()

        async def attempt(work: Awaitable[None]) -> None:
            try:
                await work
            except (AlreadyRemoved, Encrypted):
                pass  # the next round finds what replaced it
            except NeoFSError as error:
                if not engine.network.online:
                    raise
                failures.append(error)  # one damaged file must not keep the others from being fetched

        async def locate(file: Inode) -> None:
            if file.base and file.target is None and self._state.content(file).needs_base:
                for extent in (await engine.maps.load(base_of(file))).extents:
                    if extent.stored:
                        wanted.setdefault(extent.stored, Ranges()).add(*extent.source_range)

        await for_each(files, lambda file: attempt(locate(file)), _FETCHES_AT_ONCE)
        self._protect()
        engine.cache.drop_vanished()
        missing = [
            (stored, start, min(end, start + PIECE))
            for stored, spans in wanted.items()
            for span in spans
            for first, end in engine.cache.gaps(stored.id, *span)
            for start in range(first, end, PIECE)
        ]
        total, done = sum(end - start for _, start, end in missing), 0
        left = Counter(stored.id for stored, _, _ in missing)
        if total and total > shutil.disk_usage(engine.cache.directory.parent).free * 0.95:
            raise _NoRoom(f"{total >> 20} MiB do not fit on the disk that holds the cache.")

        async def fetch(piece: tuple[Stored, int, int]) -> None:
            nonlocal done
            stored, start, end = piece
            await attempt(engine.downloads.fetch(stored, start, end))
            done += end - start
            left[stored.id] -= 1
            if not left[stored.id]:
                del left[stored.id]
            progress(done, total, len(left))

        await for_each(missing, fetch, _FETCHES_AT_ONCE)
        directories = map(self._state.inodes.find, self._state.tree.directories_below(top.ino))  # for default ACLs
        unread = [inode for inode in (*files, *directories) if inode and inode.xattrs is None]
        await for_each(unread, engine.headers.load_xattrs, _FETCHES_AT_ONCE)
        await engine.disk_sync.sync_cache()
        if failures:
            raise failures[0]
        return Size(len(files), sum(file.size for file in files))

    async def follow_forever(self) -> None:
        pause = min(max(self._engine.listings.ttl, _FOLLOW_EVERY_MIN), _FOLLOW_EVERY_MAX)
        warnings = self._engine.tasks.warnings
        while True:
            await self._engine.network.wait_online()
            began = trio.current_time()
            for path in self._state.pins():
                try:
                    if top := await self._engine.listings.find(path):
                        await self._download(top, lambda *_: None)
                except (NeoFSError, OSError, UserError) as error:
                    stored_path = names.join(self._state.tree.path(ROOT), path).rstrip(b"/")
                    warnings.add(("pin", path), stored_path, f"it is pinned, but cannot be brought up to date: {error}")
                else:
                    warnings.clear(("pin", path))
            await trio.sleep(max(pause, min(10 * (trio.current_time() - began), _FOLLOW_EVERY_MAX)))
