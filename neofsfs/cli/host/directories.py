"""Chooses a mount's directories. The same command always gets the same ones, and so finds its unsent work again."""

import hashlib
import os
from collections.abc import Collection
from pathlib import Path

from platformdirs import user_cache_path, user_state_path

from neofsfs.cli.host import past_views
from neofsfs.cli.text import PROGRAM, printable
from neofsfs.errors import UserError

SANDBOX_NAME = "sandbox"
NAMES_FOLDER = "names"
KEYS_FOLDER = "encrypted"
MOUNTS_FOLDER = "mounts"
_SWEPT_FOLDERS = frozenset({"spool", "uploads"})  # a mount deletes from them what its database does not know


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def state_root() -> Path:
    return user_state_path(PROGRAM).absolute()


def cache_root() -> Path:
    return user_cache_path(PROGRAM).absolute()


def default_state_dir(container: str, subdir: bytes) -> Path:
    return state_root() / (f"{container}-{digest(subdir)}" if subdir else container)


def default_cache_dir(state_dir: Path) -> Path:
    return cache_root() / digest(os.fsencode(os.path.realpath(state_dir)))


def make_private(directory: Path) -> None:
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(
            f"cannot create {printable(directory)}: {error.strerror}; choose another place with --state-dir"
        ) from None


def lies_in(path: Path, directory: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(directory))


def check_unshared(state_dir: Path, own_files: Collection[Path]) -> None:
    """Refuses a directory with other uses, like ~ or /var/lib: a mount makes its state private and deletes in it.

    `own_files` are the mount's other files, which may be kept there.
    """
    try:
        names = set(os.listdir(state_dir))
        is_private = not state_dir.stat().st_mode & 0o077
    except OSError:
        return  # the mount creates it, or says why it cannot
    lock = state_dir / "lock"
    if "state.db" in names or (lock.is_file() and not lock.stat().st_size):
        return
    expected = {SANDBOX_NAME, NAMES_FOLDER, KEYS_FOLDER, MOUNTS_FOLDER, "lost+found"}
    expected |= {name for name in names for path in own_files if lies_in(path, state_dir / name)}
    foreign = {name for name in names - expected if not name.startswith(past_views.PREFIX)}
    if in_the_way := names & _SWEPT_FOLDERS or (set() if is_private else foreign):
        raise UserError(
            f"{printable(state_dir)} holds other files, such as '{printable(min(in_the_way))}', and a mount needs "
            f"its state directory to itself.\nGive a new one, such as --state-dir {printable(state_dir / PROGRAM)}."
        )
