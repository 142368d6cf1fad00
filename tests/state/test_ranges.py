import random

import pytest

from neofsfs.state.ranges import Ranges, align


@pytest.mark.parametrize("seed", range(10))
def test_ranges_behave_as_a_set_of_bytes(seed):
    chance, ranges, members = random.Random(seed), Ranges(), set()
    for _ in range(12):
        start = chance.randrange(60)
        end = start + chance.randrange(8)
        ranges.add(start, end)
        members.update(range(start, end))
        for _ in range(30):
            start, end = sorted(chance.sample(range(70), 2))
            parts = list(ranges.split(start, end))
            assert [inside for first, last, inside in parts for _ in range(first, last)] == [
                byte in members for byte in range(start, end)
            ]
            assert ranges.covers(start, end) == members.issuperset(range(start, end))
            gaps = [byte for gap in ranges.gaps(start, end) for byte in range(*gap)]
            assert gaps == sorted(set(range(start, end)) - members)


def test_align_widens_to_whole_units_within_the_limit():
    assert [align(5, 9, 4, 100), align(4, 8, 4, 100), align(5, 9, 4, 10)] == [(4, 12), (4, 8), (4, 10)]
