"""Chooses a mount's directories. The same command always gets the same ones, and so finds its unsent work again."""

import hashlib
import os
from pathlib import Path

from platformdirs import user_cache_path, user_state_path

from neofsfs.cli.text import PROGRAM, printable
from neofsfs.errors import UserError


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
