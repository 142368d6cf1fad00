"""Block hashes are part of the stored format, so they are checked against its definition."""

import base64
import hashlib
import random

import pytest

from neofsfs.client.errors import Corrupt
from neofsfs.client.object.blocks import BlockChecker, BlockHasher, BlockHashes, block_size

BLOCK = 128 << 10
PAYLOAD = random.Random(1).randbytes(3 * BLOCK + 5)


def by_definition(payload):
    digests = [hashlib.sha256(payload[start : start + BLOCK]).digest()[:16] for start in range(0, len(payload), BLOCK)]
    return "17:" + base64.b64encode(b"".join(digests)).decode()


@pytest.mark.parametrize(
    ("size", "expected"),
    [(0, None), (BLOCK, None), (BLOCK + 1, BLOCK), (8 << 20, BLOCK), ((8 << 20) + 1, 2 * BLOCK), (64 << 20, 1 << 20)],
)
def test_block_size(size, expected):
    assert block_size(size) == expected


@pytest.mark.parametrize("step", [1000, BLOCK, BLOCK + 1, 1 << 20])
@pytest.mark.parametrize("size", [BLOCK + 1, 2 * BLOCK, len(PAYLOAD)])
def test_the_attribute_does_not_depend_on_how_the_payload_arrives(size, step):
    payload, hasher = PAYLOAD[:size], BlockHasher(size)
    for start in range(0, size, step):
        hasher.update(payload[start : start + step])
    assert hasher.attribute() == by_definition(payload)


def test_a_small_payload_has_no_attribute():
    hasher = BlockHasher(3)
    hasher.update(b"abc")
    assert hasher.attribute() is None


@pytest.mark.parametrize("size", [len(PAYLOAD) - 1, len(PAYLOAD) + 1])
def test_a_payload_of_another_length_is_noticed(size):
    hasher = BlockHasher(size)
    hasher.update(PAYLOAD)
    with pytest.raises(ValueError, match="hashed"):
        hasher.attribute()


@pytest.mark.parametrize(("start", "end"), [(0, None), (BLOCK, 3 * BLOCK), (3 * BLOCK, None)])
def test_whole_blocks_match_unless_a_bit_is_flipped(start, end):
    hashes = BlockHashes.parse(by_definition(PAYLOAD), len(PAYLOAD))
    data = bytearray(PAYLOAD[start:end])
    assert hashes.matches(start, data)
    data[-1] ^= 1
    assert not hashes.matches(start, data)


@pytest.mark.parametrize(
    ("offset", "start", "end"), [(0, 0, 0), (0, 0, BLOCK - 1), (1, 0, BLOCK), (BLOCK, 0, BLOCK), (-BLOCK, 0, BLOCK)]
)
def test_empty_partial_and_misplaced_blocks_do_not_match(offset, start, end):
    assert not BlockHashes.parse(by_definition(PAYLOAD), len(PAYLOAD)).matches(offset, PAYLOAD[start:end])


@pytest.mark.parametrize(
    "value", [None, "", "17:", "17:é", "17:!!!!", by_definition(PAYLOAD[:-5]), "18" + by_definition(PAYLOAD)[2:]]
)
def test_a_malformed_attribute_is_ignored(value):
    assert BlockHashes.parse(value, len(PAYLOAD)) is None


@pytest.mark.parametrize("step", [1000, BLOCK, BLOCK + 1, 1 << 20])
@pytest.mark.parametrize("start", [0, BLOCK])
@pytest.mark.parametrize("wrong_at", [None, 2 * BLOCK, len(PAYLOAD) - 1])
def test_a_stream_gives_each_right_block_and_ends_at_a_wrong_one(step, start, wrong_at):
    sent, passed = bytearray(PAYLOAD), {}
    checker = BlockChecker(BlockHashes.of(PAYLOAD), start)

    def feed():
        for offset in range(start, len(sent), step):
            passed.update((at, bytes(block)) for at, block in checker.feed(bytes(sent[offset : offset + step])))

    if wrong_at is None:
        feed()
    else:
        sent[wrong_at] ^= 1
        with pytest.raises(Corrupt):
            feed()
    end = len(PAYLOAD) if wrong_at is None else wrong_at - wrong_at % BLOCK
    assert passed == {at: PAYLOAD[at : at + BLOCK] for at in range(start, end, BLOCK)}
