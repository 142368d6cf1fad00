"""Describes a directory tree completely, so that two trees, or one before and after a remount, can be compared."""

import hashlib
import os
import stat
from pathlib import Path


def describe(path, *, times=True):
    status = os.lstat(path)
    facts = {"mode": stat.filemode(status.st_mode), "owner": (status.st_uid, status.st_gid), "device": status.st_rdev}
    facts["xattrs"] = {
        name: os.getxattr(path, name, follow_symlinks=False)
        for name in os.listxattr(path, follow_symlinks=False)
        if name != "security.selinux"
    }
    if stat.S_ISDIR(status.st_mode):
        facts["entries"] = sorted(os.listdir(path))
        return facts
    facts |= {"size": status.st_size, "links": status.st_nlink}
    if times:
        facts["mtime"] = status.st_mtime_ns
    if stat.S_ISREG(status.st_mode):
        facts["content"] = hashlib.sha256(Path(path).read_bytes()).hexdigest()
    elif stat.S_ISLNK(status.st_mode):
        facts["target"] = os.readlink(path)
    return facts


def snapshot(top, *, times=True):
    """The facts of everything below `top`, by relative path. Hard links name the first path of their inode."""
    found, first_names = {}, {}

    def visit(directory):
        for name in sorted(os.listdir(top / directory)):
            relative = os.path.join(directory, name)
            facts = found[relative] = describe(top / relative, times=times)
            facts["inode"] = first_names.setdefault(os.lstat(top / relative).st_ino, relative)
            if "entries" in facts:
                visit(relative)

    visit("")
    return found


def assert_same(actual, expected):
    differing = {
        path: (actual.get(path), expected.get(path))
        for path in sorted(actual.keys() | expected.keys())
        if actual.get(path) != expected.get(path)
    }
    assert not differing, f"{len(differing)} paths differ (actual, expected): {dict(list(differing.items())[:5])}"
