"""Checks that this machine lets this user mount. `mount` stops at the first UserError; `doctor` reports them all."""

import os
import re
import resource
import shutil
from pathlib import Path

from neofsfs.cli.text import printable
from neofsfs.errors import UserError

FUSE_DEVICE = Path("/dev/fuse")
FUSE_CONFIG = Path("/etc/fuse.conf")
UPDATEDB_CONFIG = Path("/etc/updatedb.conf")
OPEN_FILES_NEEDED = 64
OPEN_FILES_WANTED = 8192


def check_fuse() -> None:
    try:
        os.close(os.open(FUSE_DEVICE, os.O_RDWR))
    except OSError as error:
        if isinstance(error, PermissionError):
            remedy = "Its usual mode is 0666: `sudo chmod 666 /dev/fuse`."
        else:
            remedy = "Run `sudo modprobe fuse`."
        raise UserError(
            f"cannot open {FUSE_DEVICE}: {error.strerror}.\n"
            f"{remedy} A container needs `--device /dev/fuse --cap-add SYS_ADMIN`."
        ) from None
    if os.geteuid() == 0:
        return
    if not shutil.which("fusermount3"):
        raise UserError("fusermount3 is missing; install it with `sudo apt install fuse3`")
    if not os.path.exists("/etc/mtab"):
        raise UserError("fusermount3 cannot unmount without /etc/mtab; run `sudo ln -s /proc/self/mounts /etc/mtab`")


def check_privileges(*, allow_other: bool, allow_suid: bool) -> None:
    if os.geteuid() == 0:
        return
    if allow_suid:
        raise UserError("only root may mount with --allow-suid")
    if allow_other and not _users_may_allow_others():
        raise UserError(f"--allow-other needs the line `user_allow_other` in {FUSE_CONFIG}, or root")


def _users_may_allow_others() -> bool:
    try:
        return bool(re.search(rb"(?m)^\s*user_allow_other\s*(#.*)?$", FUSE_CONFIG.read_bytes()))
    except OSError as error:
        return isinstance(error, PermissionError)  # then only fusermount3 can tell


def updatedb_enters(filesystem: str) -> bool:
    """Tells whether `updatedb` is set up here, and walks mounts of this type."""
    try:
        lists = re.findall(rb'(?m)^\s*PRUNEFS\s*=\s*"([^"]*)"', UPDATEDB_CONFIG.read_bytes())
    except OSError:
        return False
    return filesystem.encode() not in b" ".join(lists).lower().split()


def raise_open_file_limit() -> None:
    """Raises this process's soft limit of open files, which the mount's processes inherit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < OPEN_FILES_NEEDED:
        raise UserError(
            f"a mount needs {OPEN_FILES_NEEDED} open files, and the hard limit is {hard}.\n"
            "Raise it with `ulimit -Hn`, or with LimitNOFILE= in a systemd unit."
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, OPEN_FILES_WANTED)), hard))


def check_mountpoint(mountpoint: Path) -> None:
    where = printable(mountpoint)
    try:
        os.close(os.open(mountpoint, os.O_PATH | os.O_DIRECTORY))
    except FileNotFoundError:
        raise UserError(f"the mountpoint {where} does not exist; create it with mkdir") from None
    except OSError as error:
        raise UserError(f"cannot mount on {where}: {error.strerror}") from None
    if os.geteuid() != 0 and not os.access(mountpoint, os.W_OK | os.X_OK):
        raise UserError(f"cannot mount on {where}: you may not write to it; choose a directory of your own")
