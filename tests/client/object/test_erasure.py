"""The code must be the nodes' own: a different one would still rebuild its own parts."""

import itertools
import random

import pytest

from neofsfs.client.object.erasure import Codec


@pytest.mark.parametrize(
    "rows",
    [
        [[3, 2]],
        [[3, 2], [2, 3]],
        [[1, 1, 1]],
        [[27, 28, 18, 20], [28, 27, 20, 18]],
        [[7, 6, 5, 4, 3, 2], [6, 7, 4, 5, 2, 3], [160, 223, 223, 183, 254, 232]],
    ],
)
def test_parity_rows_are_those_of_the_nodes(rows):
    data = len(rows[0])
    identity = bytes(row == column for row in range(data) for column in range(data))
    assert Codec(data, len(rows)).encode(identity)[data:] == [bytes(row) for row in rows]


@pytest.mark.parametrize("repeats", [1, 300_001], ids=["small", "several-blocks"])
def test_the_published_vector_of_the_go_library(repeats):
    data = [[0, 1], [4, 5], [2, 3], [6, 7], [8, 9]]
    parity = [[12, 13], [10, 11], [14, 15], [90, 91], [94, 95]]
    parts = [bytes(part) * repeats for part in data + parity]
    assert Codec(5, 5).encode(b"".join(parts[:5])) == parts


@pytest.mark.parametrize("length", [*range(13), 1000, 200_003])
@pytest.mark.parametrize(("data", "parity"), [(1, 2), (2, 1), (4, 2), (6, 3)])
def test_any_data_count_of_parts_rebuilds_the_others(data, parity, length):
    code, payload = Codec(data, parity), random.Random(length).randbytes(length)
    parts = code.encode(payload)
    assert b"".join(parts[:data]) == payload.ljust(code.part_size(length) * data, b"\0")
    for kept in itertools.combinations(range(data + parity), data):
        pieces = {index: parts[index] for index in kept}
        assert [code.rebuild(pieces, wanted) for wanted in range(data + parity)] == parts


def test_a_range_is_rebuilt_from_the_same_range_of_other_parts():
    code = Codec(4, 2)
    parts = code.encode(random.Random(1).randbytes(400_000))
    assert code.rebuild({index: parts[index][777:999] for index in (5, 1, 4, 3, 2)}, 0) == parts[0][777:999]


@pytest.mark.parametrize(
    ("pieces", "cause"),
    [({1: b"a"}, "takes 2 parts"), ({1: b"a", 2: b"bc"}, "differ in length"), ({1: b"a", 3: b"b"}, "no such part")],
)
def test_unfit_pieces_are_refused(pieces, cause):
    with pytest.raises(ValueError, match=cause):
        Codec(2, 1).rebuild(pieces, 0)


@pytest.mark.parametrize(("data", "parity"), [(0, 1), (2, -1), (200, 57)])
def test_impossible_codes_are_refused(data, parity):
    with pytest.raises(ValueError, match="impossible"):
        Codec(data, parity)
