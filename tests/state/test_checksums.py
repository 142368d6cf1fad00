import os
import random

import pytest

from neofsfs.state.checksums import BLOCK, Checksums, Damaged, read_checked


@pytest.mark.parametrize("seed", range(5))
def test_exactly_the_ranges_that_touch_a_damaged_block_are_refused(tmp_path, seed):
    chance = random.Random(seed)
    data = chance.randbytes(BLOCK) + bytes(BLOCK) + chance.randbytes(chance.randrange(1, 2 * BLOCK))
    checksums = Checksums()
    checksums.add(0, data[:BLOCK])
    checksums.add(2 * BLOCK, data[2 * BLOCK :])
    checksums, damaged = Checksums.unpack(checksums.pack()), chance.randrange(len(data))
    with open(tmp_path / "file", "w+b", buffering=0) as file:
        file.write(data)
        os.pwrite(file.fileno(), bytes([data[damaged] ^ 1]), damaged)
        for _ in range(50):
            start, end = sorted(chance.sample(range(len(data) + 1), 2))
            if start // BLOCK <= damaged // BLOCK <= (end - 1) // BLOCK:
                with pytest.raises(Damaged):
                    read_checked(file.fileno(), file.name, start, end, checksums)
            else:
                assert read_checked(file.fileno(), file.name, start, end, checksums) == data[start:end]


def test_a_short_block_keeps_its_checksum_as_the_file_grows_with_zeros(tmp_path):
    checksums = Checksums()
    checksums.add(0, b"data\0")
    with open(tmp_path / "file", "w+b", buffering=0) as file:
        file.write(b"data\0")
        for size in (5, 100, BLOCK, 2 * BLOCK + 1):
            file.truncate(size)
            assert read_checked(file.fileno(), file.name, 0, size, checksums) == b"data".ljust(size, b"\0")
        os.pwrite(file.fileno(), b"!", 100)
        with pytest.raises(Damaged):
            read_checked(file.fileno(), file.name, 0, 4, checksums)
