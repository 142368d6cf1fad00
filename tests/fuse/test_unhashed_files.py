"""Large files of other clients have no block hashes, so only whole pieces of them can be checked."""

import json
import random

import pytest

from neofsfs.client.ids import decode_id
from tests.posix.calls import outcome
from tests.support.mounts import Mount

pytestmark = pytest.mark.sandbox(max_object_size=12 << 20)

CONTENT = random.Random(1).randbytes(20 << 20)
IN_HEAD, FURTHER_ON = 5, 2 << 20


@pytest.fixture
def mount(request, sandbox, tmp_path):
    container = sandbox.create_container(getattr(request, "param", "EC 2/1"))
    sandbox.seed(container, [({"FilePath": "file"}, CONTENT)])
    # Under a limit no second holder is asked when the first is slow, which would add bytes and pass the damage by.
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, "--download-limit", "10G") as mount:
        yield mount


def damage(sandbox, mount, offset):
    """Flips that byte of the file in its first data part, or in the copy that is asked first."""
    child = json.loads(mount.run("info", "--json", mount.path / "file").stdout)["object"]["children"][0]
    sandbox.faults.flip_byte(decode_id(child["id"]), node=sandbox.endpoints.index(child["nodes"][0]), offset=offset)


def glance(mount, offset):
    with open(mount.path / "file", "rb", buffering=0) as file:
        file.seek(offset)
        return file.read(100)


def is_copied_right(file, start=0):
    """Reads in small steps, so that the start looks like a glance."""
    with open(file, "rb", buffering=0) as source:
        source.seek(start)
        return b"".join(iter(lambda: source.read(4096), b"")) == CONTENT[start:]


def test_a_glance_fetches_little_and_only_once(mount):
    for _ in range(2):
        assert [glance(mount, offset) for offset in (0, 15 << 20)] == [CONTENT[:100], CONTENT[15 << 20 :][:100]]
        assert mount.status()["downloaded_bytes"] < 1_100_000  # a block each, and two more to compare the head with


@pytest.mark.parametrize("glances_first", [False, True])
def test_a_copy_gets_the_right_bytes(sandbox, mount, glances_first):
    damage(sandbox, mount, FURTHER_ON)
    if glances_first:
        glance(mount, FURTHER_ON)
    assert is_copied_right(mount.path / "file")


def test_a_copy_downloads_the_file_about_once(mount):
    assert is_copied_right(mount.path / "file")
    assert mount.status()["downloaded_bytes"] < 1.1 * len(CONTENT)


@pytest.mark.parametrize("mount", ["EC 2/1", "REP 2"], indirect=True)
def test_damage_in_the_head_is_found_by_comparing(sandbox, mount):
    damage(sandbox, mount, IN_HEAD)
    assert glance(mount, 0) == CONTENT[:100]
    assert len(mount.status()["bad_copies"]) == 1


def test_a_long_read_that_began_with_wrong_bytes_fails_and_the_next_is_right(sandbox, mount):
    damage(sandbox, mount, FURTHER_ON)
    assert outcome(is_copied_right, mount.path / "file", FURTHER_ON) == "EIO"
    assert is_copied_right(mount.path / "file", FURTHER_ON)


def test_strict_verification_ignores_what_was_cached_unchecked(sandbox, mount):
    damage(sandbox, mount, FURTHER_ON)
    assert glance(mount, FURTHER_ON) != CONTENT[FURTHER_ON:][:100], "the damage was not met"
    mount.options += ["--verify", "strict"]
    assert glance(mount.remount(cold=False), FURTHER_ON) == CONTENT[FURTHER_ON:][:100]


def test_a_rename_does_not_sign_the_damage(sandbox, mount):
    damage(sandbox, mount, FURTHER_ON)
    glance(mount, FURTHER_ON)
    (mount.path / "file").rename(mount.path / "renamed")
    assert is_copied_right(mount.remount().path / "renamed")


def test_readers_that_evict_each_other_do_not_fetch_whole_pieces_again(sandbox, tmp_path):
    container, piece = sandbox.create_container("REP 1"), CONTENT[: 6 << 20]
    sandbox.seed(container, [({"FilePath": str(number)}, piece) for number in range(6)])
    options = "--cache-size", "24M", "--verify", "strict"
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, *options) as mount:
        for offset in (0, 2 << 20, 4 << 20):
            for number in range(6):
                with open(mount.path / str(number), "rb", buffering=0) as file:
                    file.seek(offset)
                    assert file.read(100) == piece[offset:][:100]
        assert mount.status()["downloaded_bytes"] < 1.5 * 6 * len(piece)
