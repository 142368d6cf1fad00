"""Layers over a base, against a bytearray."""

import os
import random

import pytest

from neofsfs.state.inodes import Defaults, Inode
from neofsfs.state.spool import locate
from neofsfs.state.state import State


def content(state, inode, base):
    parts = locate(state.spool.layers(inode), 0, inode.size)
    return b"".join(state.spool.read(layer, start, end) if layer else base[start:end] for start, end, layer in parts)


@pytest.mark.parametrize("seed", range(10))
def test_layers_give_what_was_written_also_after_reopening(tmp_path, seed):
    chance = random.Random(seed)
    base = chance.randbytes(200)
    expected, inode = bytearray(base), Inode(2, 0o100644, 0, 0, 0, 0, 0, size=len(base))
    for _ in range(3):
        with State(tmp_path, Defaults()) as state:
            spool, inode.layers = state.spool, None
            assert content(state, inode, base) == expected
            for _ in range(40):
                top, position, roll = spool.top(inode), chance.randrange(260), chance.random()
                if roll < 0.6:
                    data = chance.randbytes(chance.randint(1, 30))
                    spool.write(top or spool.open_layer(inode, inode.size), position, data)
                    expected = expected.ljust(position, b"\0")
                    expected[position : position + len(data)] = data
                elif roll < 0.8:
                    size = position if roll < 0.78 else 0
                    with state.db:
                        spool.resize(top, size) if top and spool.can_resize(top, size) else spool.open_layer(
                            inode, size
                        )
                    spool.drop_covered(inode, None)
                    expected = expected[:size].ljust(size, b"\0")
                else:
                    spool.seal(inode)
                inode.size = len(expected)
                assert content(state, inode, base) == expected


@pytest.mark.parametrize("harm", [os.unlink, lambda file: os.truncate(file, 2)])
def test_harmed_spool_file_gives_an_error_and_not_zeros(tmp_path, harm):
    inode = Inode(2, 0o100644, 0, 0, 0, 0, 0)
    with State(tmp_path, Defaults()) as state:
        layer = state.spool.open_layer(inode, 0)
        inode.size = state.spool.write(layer, 0, b"content")
    harm(state.spool.file(layer.id))
    inode.layers = None
    with State(tmp_path, Defaults()) as state, pytest.raises(OSError, match="spool file"):
        content(state, inode, b"")
