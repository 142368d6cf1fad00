"""Finds our mounts in the kernel's mount table."""

import contextlib
import errno
import fcntl
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from neofsfs.cli.text import printable
from neofsfs.errors import UserError

FILESYSTEM_TYPE = "fuse.neofs-mount"
DEAD_MOUNT_ERRORS = (errno.ENOTCONN, errno.ECONNABORTED)
_LOCK_PATIENCE = 5.0  # a mount holds the lock for a moment, but whoever can read the directory may hold it for ever

P = TypeVar("P", str, Path)
R = TypeVar("R")


class MountEntry(NamedTuple):
    device: str
    root: Path  # not "/" in a bind mount of a subdirectory
    mountpoint: Path
    type: str
    user: int | None = None  # who mounted it, for FUSE


def parse_mountinfo(data: bytes) -> list[MountEntry]:
    entries = []
    for line in filter(None, data.split(b"\n")):
        fields = [_unescape(field) for field in line.split(b" ")]
        kind = fields[fields.index("-", 6) + 1]
        user = re.search(r"(?:^|,)user_id=(\d+)", fields[-1])
        entries.append(MountEntry(fields[2], Path(fields[3]), Path(fields[4]), kind, int(user[1]) if user else None))
    return entries


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field))


def read_table() -> list[MountEntry]:
    return parse_mountinfo(Path("/proc/self/mountinfo").read_bytes())


def our_mounts() -> list[MountEntry]:
    """Returns one entry for each of our filesystems, however often it is bound elsewhere."""
    first: dict[str, MountEntry] = {}
    for entry in read_table():
        if entry.type == FILESYSTEM_TYPE and entry.root == Path("/"):
            first.setdefault(entry.device, entry)
    return list(first.values())


def own_mountpoints() -> list[Path]:
    """Returns where this user has mounted. Other users' mounts are closed to commands, as a rule also to root's."""
    return [entry.mountpoint for entry in our_mounts() if entry.user in (None, os.getuid())]


def holder(path: Path, table: list[MountEntry]) -> tuple[Path, str] | None:
    """Returns the mountpoint of ours whose filesystem holds the resolved `path`, and the path relative to it."""
    # A later mount hides the earlier ones at and below its mountpoint.
    entry = next((entry for entry in reversed(table) if path.is_relative_to(entry.mountpoint)), None)
    if entry is None or entry.type != FILESYSTEM_TYPE:
        return None
    inside = entry.root / path.relative_to(entry.mountpoint)
    wholes = (other for other in [entry, *table] if other.device == entry.device and other.root == Path("/"))
    return next(wholes, entry).mountpoint, str(inside).lstrip("/")


def locate(path: str) -> tuple[Path, str]:
    """Finds the `holder` of a path as typed, or raises. A symbolic link inside a mount stands for itself."""
    table = read_table()
    parent, name = os.path.split(path)
    found = None
    if name not in ("", ".", ".."):
        found = holder(Path(os.path.realpath(parent or "."), name), table)
    found = found or holder(Path(os.path.realpath(path)), table)
    if found is None:
        raise UserError(f"{printable(path)} is not in a NeoFS mount; `neofs-mount status` lists the mounts")
    return found


def is_ours(mountpoint: Path) -> bool:
    return holder(mountpoint, read_table()) == (mountpoint, "")


def already_mounted(mountpoint: Path) -> UserError:
    return UserError(f"{printable(mountpoint)} is already mounted; `neofs-mount unmount` ends that mount")


@contextlib.contextmanager
def reserve(mountpoint: Path) -> Iterator[None]:
    """Locks a mountpoint while a process checks that it is free and mounts on it. The kernel would stack mounts."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # not every directory can be opened and locked
            directory = os.open(mountpoint, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, directory)
            _lock(directory)
        if is_ours(mountpoint):
            raise already_mounted(mountpoint)
        yield


def _lock(directory: int) -> None:
    deadline = time.monotonic() + _LOCK_PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(0.02)


def ask(mountpoint: P, question: Callable[[P], R], patience: float) -> R:
    """Limits the wait for a system call on a mount, which has no end while the mount's process is stopped."""
    from concurrent.futures import Future

    outcome = Future[R]()

    def answer() -> None:
        try:
            outcome.set_result(question(mountpoint))
        except Exception as error:
            outcome.set_exception(error)

    asking = threading.Thread(target=answer, daemon=True)  # an executor's thread would delay the exit
    asking.start()
    asking.join(patience)
    if not outcome.done():
        raise UserError(
            f"the mount at {printable(mountpoint)} has not answered for {patience:g} s\n"
            "If its process is stopped, `kill -CONT` resumes it. Unsent work also survives `kill -9`."
        )
    return outcome.result()


def is_dead(mountpoint: Path) -> bool:
    try:
        os.statvfs(mountpoint)  # unlike stat, this is never answered from the kernel's cache
    except OSError as error:
        return error.errno in DEAD_MOUNT_ERRORS
    return False


def clear_dead(mountpoint: Path) -> None:
    import subprocess

    command = ["umount", "--lazy", "--no-canonicalize"] if os.geteuid() == 0 else ["fusermount3", "-u", "-z"]
    done = subprocess.run([*command, mountpoint], capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise UserError(f"cannot clear the dead mount at {printable(mountpoint)}: {done.stderr.strip()}")
