"""Copies unsent files out of a state directory, with no network, wallet or mount."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from neofsfs.errors import UserError
from neofsfs.format.acl import Acl
from neofsfs.state import database
from neofsfs.state.checksums import Damaged
from neofsfs.state.content_map import LocalFile
from neofsfs.state.inodes import Defaults, Inode
from neofsfs.state.ranges import Range
from neofsfs.state.state import State

_CHUNK = 4 << 20


class Exported(NamedTuple):
    path: str
    size: int
    missing: list[Range]  # never fetched from the stored version; zeros in the copy


def export_unsent(state_dir: Path, dest: Path) -> list[Exported]:
    """Exports every file and symlink whose content exists only here. It overwrites nothing.

    A file that fails does not keep the others from being rescued: UserError names the failures at the end.
    """
    if not (state_dir / database.FILE_NAME).exists():
        raise UserError(f"{state_dir} is not a state directory: it has no {database.FILE_NAME}.")
    exported, failures = [], []
    with State(state_dir, Defaults()) as state:
        unsent = [(entry, state.inodes[entry.ino]) for entry in state.tree.select("due IS NOT NULL AND NOT is_dir")]
        # Symlinks come last, so that nothing is written through one.
        for entry, inode in sorted(unsent, key=lambda pair: stat.S_ISLNK(pair[1].mode)):
            path = os.fsdecode(state.tree.relative(state.tree.path_of(entry)))
            try:
                if state.content(inode).has_edits:
                    size, missing, damage = _copy(state, inode, dest / path)
                    exported.append(Exported(path, size, missing))
                    if damage:
                        failures.append(f"{path!r} is exported as the disk has it, and may be wrong: {damage}.")
                elif inode.target and inode.base is None:
                    (dest / path).parent.mkdir(parents=True, exist_ok=True)
                    os.symlink(inode.target, dest / path)
                    exported.append(Exported(path, inode.size, []))
            except OSError as error:
                failures.append(f"Cannot export {path!r} to {dest}: {error.strerror}.")
    if failures:
        failures += [f"Parts of {file.path!r} were never fetched, and are zeros." for file in exported if file.missing]
        raise UserError("\n".join([*failures, f"Files exported: {len(exported)}."]))
    return exported


@contextlib.contextmanager
def _new_file(file: Path) -> Iterator[BinaryIO]:
    """Creates a file, and removes it on failure: half a copy would pass for the file and block another try."""
    copy = open(file, "xb")  # noqa: SIM115
    try:
        with copy:
            yield copy
    except BaseException:
        file.unlink()
        raise


def _copy(state: State, inode: Inode, file: Path) -> tuple[int, list[Range], str | None]:
    """Writes out what is here. Returns the size, the ranges that are not here, and any damage that was noticed."""
    content = state.content(inode)
    top, sizes = content.layers[-1], {layer.path: layer.size for layer in content.layers}
    size = top.size if top.size >= 0 and top.checksums is None else inode.size
    missing, damage = [], content.failure()
    file.parent.mkdir(parents=True, exist_ok=True)
    with _new_file(file) as copy:
        os.fchmod(copy.fileno(), Acl(inode.mode, inode.acl).safe_mode & 0o777 | 0o600)
        for extent in content.map(0, size).extents:
            if extent.file is None or sizes[extent.file.path] < extent.end:
                missing.append((extent.start, extent.end))
                continue
            for offset in range(extent.start, extent.end, _CHUNK):
                span = extent.cut(offset, offset + _CHUNK).source_range
                try:
                    data = state.spool.read(extent.file, *span)
                except Damaged as error:
                    data, damage = state.spool.read(LocalFile(extent.file.path), *span), damage or error.strerror
                if data.strip(b"\0"):
                    copy.seek(offset)
                    copy.write(data)
        copy.truncate(size)
        copy.flush()
        os.fsync(copy.fileno())
    os.utime(file, ns=(inode.atime, inode.mtime))
    return size, missing, damage
