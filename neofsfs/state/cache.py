"""The read cache: verified runs of stored objects, one immutable file each, named by object ID and range.

Nothing here can go stale, and any file may vanish or be damaged: each read is compared with its checksums.
They are in a file beside it, or for a single block in its name.
"""

import contextlib
import hashlib
import logging
import os
import re
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import cachetools

from neofsfs.errors import UserError
from neofsfs.state.checksums import BLOCK, Checksums, Damaged, read_checked
from neofsfs.state.content_map import LocalFile
from neofsfs.state.descriptors import Descriptors
from neofsfs.state.ranges import Range, Ranges

log = logging.getLogger(__name__)

_CHECKSUMS, _LEGACY = ".checksums", ".legacy"
_RUN_NAME = re.compile(r"([0-9a-f]{64})-([0-9]+)-([0-9]+)(\.legacy|\+[0-9a-f]{16}|)")
_LEGACY_KEPT = 90 * 86400
_DISK_BLOCK = 4096
_RUNS_MAX = 100_000  # bounds the index's memory
_IN_MEMORY_MAX = 32 << 20
_WORTH_UNLOADING = 1 << 20
_SPARED = 4  # the newest runs have readers waiting, so even a tiny cache keeps them until `trim`


@dataclass(slots=True, eq=False)
class Run:
    object: bytes
    start: int
    end: int
    data: bytes | None = None  # when the disk would not take it
    suffix: str = ""  # "+" and the checksum; or _LEGACY: left by release 0.1.0 without any, so never uploaded

    @property
    def cost(self) -> int:
        return self.end - self.start + (self.start - self.end) % _DISK_BLOCK


class ReadCache:
    def __init__(self, directory: Path, state_dir: Path, limit: int) -> None:
        """Uses a folder of the state directory's own, so that no other mount evicts what is pinned."""
        self.directory = directory / hashlib.sha256(os.fsencode(os.path.realpath(state_dir))).hexdigest()[:16] / "runs"
        self.limit = limit
        self.size = 0
        self.expected = 0  # bytes on their way into the directory
        self._prefix = f"{self.directory}/"
        self._runs: dict[bytes, list[Run]] = {}
        self._evictable: OrderedDict[Run, None] = OrderedDict()  # least recently used first
        self._pinned: set[bytes] = set()
        self._in_memory: list[Run] = []
        self._checksums: cachetools.LRUCache[Run, Checksums] = cachetools.LRUCache(256)
        self._unsynced: set[Run] = set()
        self._read_through: set[str] = set()
        self.on_read_through: Callable[[], None] = lambda: None
        self._descriptors = Descriptors()
        self._serial = 0
        try:
            self._make_directory()
            self._load()
        except OSError as error:
            raise UserError(f"Cannot use the cache directory {directory}: {error.strerror}.") from error

    def _make_directory(self) -> None:
        for directory in (self.directory.parents[1], self.directory.parent, self.directory):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)

    def _load(self) -> None:
        names = set(os.listdir(self.directory))
        for name in names:
            match = _RUN_NAME.fullmatch(name)
            if match and (match[4] or name + _CHECKSUMS in names):
                self._index(Run(bytes.fromhex(match[1]), int(match[2]), int(match[3]), suffix=match[4]))
            elif not (name.endswith(_CHECKSUMS) and name.removesuffix(_CHECKSUMS) in names):
                _unlink(self._prefix + name)

    def adopt_legacy(self, is_known: Callable[[bytes], object], boot: str) -> None:
        """Moves in the known objects' runs from the folder that all mounts of release 0.1.0 shared.

        The rest is kept for other mounts, until that release has not run for 90 days.
        """
        shared = self.directory.parents[1]
        with contextlib.suppress(OSError, ValueError):
            last_boot, synced = (shared / "synced").read_text().split()
            is_abandoned = time.time() - (shared / "synced").stat().st_mtime > _LEGACY_KEPT
            for file in (shared / "runs").iterdir():
                if (match := _RUN_NAME.fullmatch(file.name)) and is_known(object_id := bytes.fromhex(match[1])):
                    if last_boot == boot or file.stat().st_ctime < float(synced):  # or a power cut may have spoilt it
                        self.add(Run(object_id, int(match[2]), int(match[3]), suffix=_LEGACY), str(file), None)
                    file.unlink(missing_ok=True)
                elif match and is_abandoned:
                    file.unlink(missing_ok=True)

    def drop_legacy(self) -> None:
        legacy = [run for runs in self._runs.values() for run in runs if run.suffix == _LEGACY]
        if any(run.object in self._pinned for run in legacy):
            log.warning("Pinned files are fetched again, as release 0.1.0 kept no checksums; stay online until then")
        for run in legacy:
            self._remove(run)

    def file(self, run: Run) -> str:
        return f"{self._prefix}{run.object.hex()}-{run.start}-{run.end}{run.suffix}"

    def checksums(self, run: Run) -> Checksums | None:
        """Returns a run's checksums, or None for a legacy run. If they are lost, the run will be found damaged."""
        if run.suffix:
            return None if run.suffix == _LEGACY else Checksums({0: int(run.suffix, 16)})
        if run not in self._checksums:
            try:
                self._checksums[run] = Checksums.unpack(Path(self.file(run) + _CHECKSUMS).read_bytes())
            except OSError:
                return Checksums.lost()
        return self._checksums.get(run)

    def checked_files(self, object_id: bytes) -> list[tuple[LocalFile, int]]:
        """Returns the files of an object that an upload may read, each with where in the object it ends."""
        runs = (run for run in self.runs(object_id) if run.data is None and run.suffix != _LEGACY)
        return [(LocalFile(self.file(run), self.checksums(run), run.start), run.end) for run in runs]

    def incoming_file(self) -> str:
        self._serial += 1
        return f"{self._prefix}incoming-{os.getpid()}-{self._serial}"

    def runs(self, object_id: bytes) -> list[Run]:
        return self._runs.get(object_id, [])

    def gaps(self, object_id: bytes, start: int, end: int) -> list[Range]:
        overlapping = ((run.start, run.end) for run in self.runs(object_id) if run.start < end and start < run.end)
        return Ranges(overlapping).gaps(start, end)

    def read(self, object_id: bytes, start: int, end: int) -> bytes | None:
        """Returns the range, or None if some of it is not here."""
        pieces = []
        while start < end:
            runs = self.runs(object_id)
            run = next((run for run in reversed(runs) if run.start <= start < run.end), None)
            if run is None:
                return None
            stop = min(end, run.end)
            piece = self._read_run(run, start - run.start, stop - start)
            if len(piece) != stop - start:
                self._remove(run)
                continue
            if run is not runs[-1]:  # the next read most likely wants it too
                runs.remove(run)
                runs.append(run)
            if run in self._evictable:
                self._evictable.move_to_end(run)
            if stop == run.end and run.data is None and run.cost >= _WORTH_UNLOADING:
                self._read_through.add(self.file(run))
                self.on_read_through()
            pieces.append(piece)
            start = stop
        return b"".join(pieces)

    def _read_run(self, run: Run, offset: int, length: int) -> bytes:
        if run.data is not None:
            return run.data[offset : offset + length]
        file = self.file(run)
        try:
            descriptor = self._descriptors.open(file, os.O_RDONLY)
            return read_checked(descriptor, file, offset, offset + length, self.checksums(run))
        except Damaged as error:
            log.warning("Cached data is dropped and fetched again: %s", error)
        except OSError:
            pass
        return b""

    def add(
        self, run: Run, file: str, checksums: Checksums | None, place: Callable[[str, str], None] = os.rename
    ) -> bool:
        """Takes in a finished file by renaming it, or with `os.link` by sharing it. False if that is impossible."""
        if checksums is None and run.data is None and run.suffix != _LEGACY:
            return False
        for other in [other for other in self.runs(run.object) if run.start <= other.start and other.end <= run.end]:
            self._remove(other)
        if run.data is None:
            try:
                if checksums and 0 in checksums and run.end - run.start <= BLOCK:
                    run.suffix = f"+{checksums[0]:016x}"
                elif checksums is not None:
                    with open(self.file(run) + _CHECKSUMS, "wb", buffering=0) as beside:
                        beside.write(checksums.pack())
                    self._checksums[run] = checksums
                place(file, self.file(run))
            except OSError:
                _unlink(self.file(run) + _CHECKSUMS)
                self._repair()
                return False
            self._unsynced.add(run)
        else:
            self._in_memory.append(run)
            while len(self._in_memory) > 1 and sum(kept.cost for kept in self._in_memory) > _IN_MEMORY_MAX:
                self._remove(self._in_memory[0])
            self._repair()
        self._index(run)
        self._evict(self.limit, _SPARED)
        return True

    def take_in(self, run: Run, file: str, checksums: Checksums | None) -> bool:
        """Adds an incoming file, or removes it. Returns whether it was added."""
        if not (is_added := self.add(run, file, checksums)):
            _unlink(file)
        return is_added

    def expect(self, size: int) -> None:
        """Makes room for a download, or with a negative size notes its end."""
        self.expected += size
        self._evict(self.limit - self.expected, _SPARED)

    def _repair(self) -> None:
        with contextlib.suppress(OSError):
            self._make_directory()

    def rename_object(self, old: bytes, new: bytes) -> None:
        """Shares an old object's runs with a new one that has the same payload."""
        for run in [run for run in self.runs(old) if run.data is None]:
            self.add(replace(run, object=new), self.file(run), self.checksums(run), os.link)
        if old in self._pinned:
            self.keep(new)

    def discard(self, object_id: bytes) -> None:
        for run in list(self.runs(object_id)):
            self._remove(run)

    def pin(self, objects: set[bytes]) -> None:
        """Names all the objects that eviction leaves alone."""
        for object_id in objects - self._pinned:
            for run in self.runs(object_id):
                self._evictable.pop(run, None)
        for object_id in self._pinned - objects:
            self._evictable.update(dict.fromkeys(self.runs(object_id)))
        self._pinned = objects

    def keep(self, object_id: bytes) -> None:
        """Pins one more object."""
        self._pinned.add(object_id)
        for run in self.runs(object_id):
            self._evictable.pop(run, None)

    def drop_vanished(self) -> None:
        """Notices the files that somebody removed, which otherwise only a read would."""
        try:
            present = {self._prefix + name for name in os.listdir(self.directory)}
        except FileNotFoundError:
            present = set()
            self._repair()
        for run in [run for runs in self._runs.values() for run in runs]:
            if run.data is None and self.file(run) not in present:
                self._remove(run)

    def trim(self) -> None:
        self._evict(self.limit, 0)

    def give_up(self, size: int) -> None:
        """Frees disk space for something more important."""
        self._evict(self.size - size, 0)

    def _evict(self, down_to: int, spared: int) -> None:
        while len(self._evictable) > spared and (self.size > down_to or len(self._evictable) > _RUNS_MAX):
            self._remove(next(iter(self._evictable)))

    def _index(self, run: Run) -> None:
        self._runs.setdefault(run.object, []).append(run)
        self.size += run.cost
        if run.object not in self._pinned:
            self._evictable[run] = None

    def _remove(self, run: Run) -> None:
        self._runs[run.object].remove(run)
        if not self._runs[run.object]:
            del self._runs[run.object]
        self._evictable.pop(run, None)
        self.size -= run.cost
        if run.data is None:
            self._descriptors.close(self.file(run))
            self._checksums.pop(run, None)
            self._unsynced.discard(run)
            _unlink(self.file(run))
            _unlink(self.file(run) + _CHECKSUMS)
        else:
            self._in_memory.remove(run)

    def prepare_sync(self) -> Callable[[], None] | None:
        """Returns a blocking call, for any thread, after which the pinned files survive a power cut."""
        pinned = {run for run in self._unsynced if run.object in self._pinned}
        self._unsynced -= pinned
        files = [self.file(run) + suffix for run in pinned for suffix in ("", _CHECKSUMS)]

        def sync() -> None:
            for file in files:
                with contextlib.suppress(OSError), open(file, "rb") as opened:
                    os.fdatasync(opened.fileno())

        return sync if files else None

    def prepare_unload(self) -> Callable[[], None] | None:
        """Returns a blocking call, for any thread, that frees the pages of the files that were read to their end.

        The kernel has those bytes as pages of the mounted file too, so a long read would take twice the memory.
        """
        files, self._read_through = self._read_through, set()

        def unload() -> None:
            for file in files:
                with contextlib.suppress(OSError), open(file, "rb") as opened:
                    os.fdatasync(opened.fileno())  # dirty pages would stay
                    os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

        return unload if files else None

    def close(self) -> None:
        self.trim()
        self._descriptors.close_all()


def _unlink(file: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(file)
