"""A state machine that makes the same calls in a mount and on the local disk, and compares what they give.

POSIX_EXAMPLES and POSIX_SEED make the run longer and different.
"""

import itertools
import os
import random
import stat

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from neofsfs.format.names import encode_path
from tests.posix import calls
from tests.posix.calls import IS_ROOT, opened, outcome, read_uncached
from tests.posix.trees import assert_same, describe, snapshot

EXAMPLES = int(os.environ.get("POSIX_EXAMPLES", "6"))
SEED = int(os.environ.get("POSIX_SEED", "1"))
STEPS, REMOUNT_EVERY = 100, 60
CROWDED = 14  # in a larger tree, calls would seldom meet in one file
SET_TIMES = (-1_000_000_007, 0, 1_234_567_890_123_456_789)

# A path is an existing entry, picked by number, or a name in an existing directory: blind paths would mostly miss.
numbers = st.integers(0, 99)
names = st.sampled_from(["a", "b", "c", "a b\n\\", os.fsdecode(b"\xff\xfe"), "\uef80", "n" * 255])
existing = st.tuples(numbers, st.none())
fresh = st.tuples(numbers, names)
paths = existing | fresh
offsets = st.sampled_from([0, 1, 4095, 4096, 70_000, 131_072, 1_100_000])
contents = st.builds(
    lambda n, size: random.Random(n).randbytes(size), numbers, st.sampled_from([1, 100, 5000, 140_000])
)
modes = st.integers(0, 0o7777).map(lambda mode: mode if IS_ROOT else mode | 0o700)
xattr_names = st.sampled_from(["user.a", "user.b"])
open_flags = st.sampled_from([0, os.O_APPEND, os.O_TRUNC, os.O_EXCL, os.O_SYNC])
_directories = itertools.count()


def comparable(facts):
    """Times that the clock gave differ between the two sides; those that were set must not."""
    return {**facts, "mtime": facts.get("mtime") if facts.get("mtime") in SET_TIMES else None}


def tree(top):
    return {path: comparable(facts) for path, facts in snapshot(top).items()}


class SideBySide(RuleBasedStateMachine):
    def __init__(self, mount, faults, mounted, local):
        super().__init__()
        name = str(next(_directories))
        self.mount, self.ours, self.theirs = mount, mounted / name, local / name
        for top in (self.ours, self.theirs):
            (top / "b" / "b").mkdir(parents=True)
            (top / "a").write_bytes(random.Random(0).randbytes(200_000))
            (top / "b" / "c").write_bytes(b"small")
            os.link(top / "a", top / "b" / "a")
        self.faults = faults
        self.descriptors = []  # pairs
        self.steps = 0

    def has_room(self):
        return len(list(self.theirs.rglob("*"))) < CROWDED

    def resolve(self, path, kind=lambda mode: True):
        number, name = path
        kind = stat.S_ISDIR if name else kind
        found = sorted(entry for entry in self.theirs.rglob("*") if kind(entry.lstat().st_mode))
        found = [self.theirs, *found] if name else found or [self.theirs / "a"]
        return (found[number % len(found)] / (name or "")).relative_to(self.theirs)

    def both(self, call, *paths, kind=lambda mode: True):
        relative = [self.resolve(path, kind) for path in paths]
        ours, theirs = (outcome(call, *(top / path for path in relative)) for top in (self.ours, self.theirs))
        assert ours == theirs, relative
        for path in relative:
            ours, theirs = (
                outcome(lambda at: comparable(describe(at)), top / path) for top in (self.ours, self.theirs)
            )
            assert ours == theirs, path

    def both_open(self, number, call):
        def act(descriptor):
            result, status = outcome(call, descriptor), os.fstat(descriptor)
            return result, status.st_size, status.st_nlink, status.st_mode

        ours, theirs = map(act, self.descriptors[number % len(self.descriptors)])
        assert ours == theirs

    @rule(path=paths, flags=open_flags, offset=offsets, data=contents)
    def write(self, path, flags, offset, data):
        def call(at):
            with opened(at, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | flags) as descriptor:
                return os.pwrite(descriptor, data, offset)

        self.both(call, path, kind=stat.S_ISREG)

    @rule(path=existing, size=offsets)
    def truncate(self, path, size):
        # Local filesystems disagree on whether a truncate that changes nothing sets the time.
        self.both(lambda at: at.stat().st_size == size or os.truncate(at, size), path, kind=stat.S_ISREG)

    @precondition(has_room)
    @rule(path=fresh, mode=modes)
    def mkdir(self, path, mode):
        self.both(lambda at: os.mkdir(at, mode), path)

    @precondition(has_room)
    @rule(path=fresh, text=st.sampled_from(["a", "b/c", "x/" * 300, os.fsdecode(b"\xff")]))
    def symlink(self, path, text):
        self.both(lambda at: os.symlink(text, at), path)

    @precondition(has_room)
    @rule(path=fresh, kind=st.sampled_from([stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFREG]))
    def mknod(self, path, kind):
        self.both(lambda at: os.mknod(at, kind | 0o640), path)

    @precondition(has_room)
    @rule(old=existing, new=fresh)
    def link(self, old, new):
        self.both(lambda source, at: os.link(source, at, follow_symlinks=False), old, new)

    @rule(old=existing, new=paths, flags=st.sampled_from([0, 0, calls.RENAME_NOREPLACE, calls.RENAME_EXCHANGE]))
    def rename(self, old, new, flags):
        self.both(lambda source, at: calls.rename(source, at, flags), old, new)

    @rule(old=existing, new=paths)
    def rename_directory(self, old, new):
        self.both(os.rename, old, new, kind=stat.S_ISDIR)

    @rule(path=existing, call=st.sampled_from([os.unlink, os.rmdir]))
    def remove(self, path, call):
        self.both(call, path)

    @rule(path=existing, mode=modes)
    def chmod(self, path, mode):
        self.both(lambda at: os.chmod(at, mode), path)

    @rule(path=existing, uid=st.sampled_from([-1, 0, 1000]), gid=st.sampled_from([-1, 0, 2000]))
    def chown(self, path, uid, gid):
        self.both(lambda at: os.lchown(at, uid, gid), path)

    @rule(path=existing, time=st.sampled_from(SET_TIMES))
    def utime(self, path, time):
        self.both(lambda at: os.utime(at, ns=(time, time), follow_symlinks=False), path)

    @rule(
        path=existing,
        name=xattr_names,
        value=st.binary(max_size=20),
        flags=st.sampled_from([0, os.XATTR_CREATE, os.XATTR_REPLACE]),
    )
    def setxattr(self, path, name, value, flags):
        self.both(lambda at: os.setxattr(at, name, value, flags, follow_symlinks=False), path)

    @rule(path=existing, name=xattr_names)
    def removexattr(self, path, name):
        self.both(lambda at: os.removexattr(at, name, follow_symlinks=False), path)

    @rule(path=existing, flags=st.sampled_from([os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_APPEND]))
    def open(self, path, flags):
        relative = self.resolve(path, stat.S_ISREG)
        if (self.theirs / relative).is_file():
            self.descriptors.append([os.open(top / relative, flags) for top in (self.ours, self.theirs)])

    @precondition(lambda self: self.descriptors)
    @rule(number=numbers, offset=offsets, data=contents)
    def write_open(self, number, offset, data):
        self.both_open(number, lambda descriptor: os.pwrite(descriptor, data, offset))

    @precondition(lambda self: self.descriptors)
    @rule(number=numbers, size=offsets)
    def truncate_open(self, number, size):
        self.both_open(number, lambda descriptor: os.ftruncate(descriptor, size))

    @precondition(lambda self: self.descriptors)
    @rule(number=numbers, call=st.sampled_from([read_uncached, os.fsync]))
    def use_open(self, number, call):
        self.both_open(number, call)

    @precondition(lambda self: self.descriptors)
    @rule(number=numbers)
    def close(self, number):
        self.both_open(number, read_uncached)
        for descriptor in self.descriptors.pop(number % len(self.descriptors)):
            os.close(descriptor)

    @rule(list_again=st.booleans())
    def drain(self, list_again):
        calls.drain(self.mount, self.ours)
        if list_again:
            calls.command(self.mount, "refresh", self.ours)

    @rule(kind=st.sampled_from(["put", "delete", "search", "get"]))
    def slow_down(self, kind):
        """The next calls then meet requests that are still under way."""
        self.faults.delay(0.1, kind=kind, times=3)

    @invariant()
    def remount_now_and_then(self):
        """The new mount is not looked at, so that the next calls meet files that are not listed or fetched."""
        self.steps += 1
        if self.steps % REMOUNT_EVERY == 0:
            self.compare()
            self.mount.remount()

    def compare(self):
        while self.descriptors:
            self.close(0)
        assert_same(tree(self.ours), tree(self.theirs))

    def teardown(self):
        try:
            self.compare()
        finally:
            for descriptor in itertools.chain(*self.descriptors):
                os.close(descriptor)


@pytest.mark.timeout(60 * EXAMPLES)
def test_the_mount_answers_as_the_local_disk_does(fs, store, here, stored, tmp_path):
    options = settings(
        max_examples=EXAMPLES,
        stateful_step_count=STEPS,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # shrinking would take thousands of remounts
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(SEED)(lambda: SideBySide(fs, store.faults, here, tmp_path)), settings=options)
    fs.remount()
    assert_same(tree(here), tree(tmp_path))
    files = [path for path, facts in tree(tmp_path).items() if "entries" not in facts]
    assert [path for path, _ in stored()] == sorted(encode_path(os.fsencode(path)) for path in files)
