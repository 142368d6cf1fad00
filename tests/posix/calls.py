"""System calls that Python lacks, and quick ways to steer a mount."""

import contextlib
import ctypes
import errno
import os
import struct
import subprocess
import sys

from neofsfs.cli.host.control import Channel
from tests.support.mounts import TIME_LIMIT

IS_ROOT = os.getuid() == 0
STRANGER = 12345
ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x03, 0x10
_AT_FDCWD = -100
_HANDLE_MAX = 128
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename(old, new, flags):
    checked(libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags))


def outcome(call, *arguments, **keywords):
    """What a call returns, or the name of its errno."""
    try:
        return call(*arguments, **keywords)
    except OSError as error:
        return errno.errorcode[error.errno].replace("ENOTSUP", "EOPNOTSUPP")


@contextlib.contextmanager
def opened(path, flags, mode=0o644):
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def read_uncached(descriptor, size=1 << 22, offset=0):
    """Reads from the filesystem, not from the kernel's pages."""
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(descriptor, size, offset)


def in_python(directory, code):
    """Runs code in another process. A page fault in this one would hold the lock that the sandbox's threads need."""
    argv = [sys.executable, "-c", f"import os, sys; os.chdir(sys.argv[1])\n{code}", directory]
    return subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True, timeout=TIME_LIMIT).stdout.strip()


def as_ordinary_user(directory, script):
    """Whether a shell script succeeds. Root runs it as STRANGER."""
    identity = ["setpriv", f"--reuid={STRANGER}", f"--regid={STRANGER}", "--clear-groups"] * IS_ROOT
    argv = ["env", "--chdir", directory, *identity, "sh", "-ec", script]
    return not subprocess.run(argv, timeout=TIME_LIMIT).returncode


def command(mount, name, directory):
    """`sync` or `refresh`, without the cost of a new process."""
    return Channel(mount.state_dir).request(name, str(directory.relative_to(mount.path)), patience=TIME_LIMIT)


def drain(mount, directory):
    left = command(mount, "sync", directory)
    assert not (left["pending_files"] or left["pending_deletes"] or left["failed"]), left


def is_put_of(file):
    """Picks the Puts of a file in `here`. Other tests' directories have their times stored at any moment."""
    path = f"{file.parent.name}/{file.name}"
    return lambda call: any(one.value == path for one in call.request.body.init.header.attributes)


def acl(text):
    """The value of ACCESS or DEFAULT for entries such as `u::6,u:1000:4,g::0,m::4,o::0`."""
    value = struct.pack("<I", 2)
    for kind, number, bits in (entry.split(":") for entry in text.split(",")):
        tag = {"u": 1, "g": 4, "m": 16, "o": 32}[kind] << bool(number)
        value += struct.pack("<HHI", tag, int(bits), int(number or 2**32 - 1))
    return value


def fallocate(descriptor, mode, offset, length):
    checked(libc.fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def name_to_handle(path):
    handle = ctypes.create_string_buffer(struct.pack("I", _HANDLE_MAX), 8 + _HANDLE_MAX)
    checked(libc.name_to_handle_at(_AT_FDCWD, os.fsencode(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle


@contextlib.contextmanager
def opened_by_handle(mountpoint, handle):
    with opened(mountpoint, os.O_RDONLY) as top:
        descriptor = checked(libc.open_by_handle_at(top, handle, os.O_RDONLY))
    try:
        yield descriptor
    finally:
        os.close(descriptor)
