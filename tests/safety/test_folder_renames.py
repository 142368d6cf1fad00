"""One mount renames a folder while another uses a file in it."""

import errno
import os

import pytest

from tests.safety.aids import fails_with
from tests.support.mounts import Mount

DATA = os.urandom(12 << 20)
NOT_FOUND = 2049


@pytest.fixture
def pair(network, tmp_path):
    place = network.endpoints, network.key_file, network.create_container()
    with Mount(*place, tmp_path / "a") as renamer, Mount(*place, tmp_path / "b", "--metadata-ttl", "inf") as other:
        (renamer.path / "old").mkdir()
        yield renamer, other


def rename(renamer):
    (renamer.path / "old").rename(renamer.path / "new")
    renamer.sync()


def test_a_reader_gets_estale(network, pair):
    renamer, reader = pair
    (renamer.path / "old/f").write_bytes(DATA)
    renamer.sync()
    reader.run("refresh", reader.path)
    with open(reader.path / "old/f", "rb", buffering=0) as file:
        assert file.read(10) == DATA[:10]
        rename(renamer)
        if not network.is_real:  # real nodes say so only while they are removing the children
            network.faults.refuse(NOT_FOUND, kind="get")
        with fails_with(errno.ESTALE):
            os.pread(file.fileno(), 10, len(DATA) - 10)


def test_an_edit_that_stays_behind_is_a_conflict_on_both(pair):
    renamer, editor = pair
    (renamer.path / "old/f").write_bytes(b"first")
    renamer.sync()
    editor.run("refresh", editor.path)
    rename(renamer)
    (editor.path / "old/f").write_bytes(b"edited")
    editor.sync()
    for mount, path in ((renamer, "new"), (editor, "old")):
        mount.run("refresh", mount.path)
        assert [(mount.path / name).read_bytes() for name in ("new/f", "old/f")] == [b"first", b"edited"]
        assert mount.status()["conflicts"] == [{"path": path, "copy": "old"}]
        assert "Conflict" in mount.log()
    (editor.path / "old/f").rename(editor.path / "new/f")
    (editor.path / "old").rmdir()
    editor.sync()
    renamer.run("refresh", renamer.path)
    assert renamer.status()["conflicts"] == editor.status()["conflicts"] == []
