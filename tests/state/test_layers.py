"""Layers over a base, against a bytearray."""

import os
import random

import pytest

from neofsfs.state.inodes import Defaults, Inode
from neofsfs.state.state import State


def content(state, inode, base):
    return b"".join(
        state.spool.read(extent.file, *extent.source_range) if extent.file else base[slice(*extent.source_range)]
        for extent in state.content(inode).map(0, inode.size).extents
    )


@pytest.mark.parametrize("seed", range(10))
def test_layers_give_what_was_written_also_after_reopening(tmp_path, seed):
    chance = random.Random(seed)
    base = chance.randbytes(200)
    expected, inode = bytearray(base), Inode(2, 0o100644, 0, 0, 0, 0, 0, size=len(base), base=b"id")
    for _ in range(3):
        with State(tmp_path, Defaults()) as state:
            file, inode.layers = state.content(inode), None
            assert content(state, inode, base) == expected
            for _ in range(40):
                position, roll = chance.randrange(260), chance.random()
                if roll < 0.6:
                    data = chance.randbytes(chance.randint(1, 30))
                    if not file.top:
                        file.open_layer(inode.size)
                    file.write(position, data)
                    expected = expected.ljust(position, b"\0")
                    expected[position : position + len(data)] = data
                elif roll < 0.8:
                    size = position if roll < 0.78 else 0
                    with state.db:
                        file.truncate(size)
                    expected = expected[:size].ljust(size, b"\0")
                else:
                    file.seal()
                assert content(state, inode, base) == expected


@pytest.mark.parametrize("harm", [os.unlink, lambda file: os.truncate(file, 2)])
def test_harmed_spool_file_gives_an_error_and_not_zeros(tmp_path, harm):
    inode = Inode(2, 0o100644, 0, 0, 0, 0, 0)
    with State(tmp_path, Defaults()) as state:
        layer = state.content(inode).open_layer(0)
        state.content(inode).write(0, b"content")
    harm(layer.path)
    inode.layers = None
    with State(tmp_path, Defaults()) as state, pytest.raises(OSError, match="spool file"):
        content(state, inode, b"")


def test_cutting_a_stored_file_step_by_step_keeps_only_the_layers_that_show(tmp_path):
    base = random.Random(0).randbytes(200)
    inode = Inode(2, 0o100644, 0, 0, 0, 0, 0, size=len(base), base=b"id")
    with State(tmp_path, Defaults()) as state:
        file = state.content(inode)
        for size in range(199, 99, -1):
            with state.db:
                file.truncate(size)
            if size == 150:
                file.write(10, b"kept")
        assert len(file.layers) == 2
        assert content(state, inode, base) == base[:10] + b"kept" + base[14:100]
