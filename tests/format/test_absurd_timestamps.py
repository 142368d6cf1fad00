"""The winner rule among Timestamps that are not the time of writing in seconds."""

import itertools

import pytest

from neofsfs.format.meta import format_meta
from neofsfs.format.rows import FOREIGN
from neofsfs.format.winner import choose, next_timestamp, replaces
from tests.format.test_winner import row

THEN, NOW = 1_700_000_000, 1_800_000_000


@pytest.mark.parametrize("unit", [10**3, 10**6, 10**9])
def test_smaller_units_rank_by_the_time_that_they_stand_for(unit):
    ordered = [row("d", THEN - 1), row("c", THEN * unit + 1), row("b", THEN * unit + 2), row("a", THEN + 1)]
    assert choose(ordered) == (ordered[-1], ordered[-2::-1])


@pytest.mark.parametrize("stamp", [THEN * 1000, NOW + 86401, 2**31 - 1, 2**32 - 1, 3 * 10**12, 2**62])
def test_an_edit_and_then_a_later_writer_show_even_before_the_old_object_is_deleted(stamp):
    old = row("a", stamp, FOREIGN)
    edit = row("b", next_timestamp(NOW, [old], []), over=replaces([old]))
    later = row("c", NOW + 1, FOREIGN)
    assert edit.timestamp == NOW
    for rows in ([old, edit], [old, edit, later], [edit, later]):
        for order in itertools.permutations(rows):
            assert choose(order) == (rows[-1], [])


def test_an_object_that_inherited_milliseconds_ranks_by_its_change_time():
    heir = row("b", THEN * 1000)
    heir = heir._replace(meta_text=format_meta(heir.meta._replace(ctime=NOW * 10**9)))
    earlier, later = row("a", NOW - 1, FOREIGN), row("c", NOW + 1, FOREIGN)
    assert choose([heir, earlier]).winner == heir
    assert choose([heir, later]) == (later, [])
