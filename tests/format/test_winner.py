"""Which object has a name: the rule's cases, and what must hold for any history."""

import random

import pytest

from neofsfs.format.meta import Meta, format_meta
from neofsfs.format.rows import DELETE_MARKER, DIRECTORY, FOREIGN, NAME_ONLY, VERSIONED, Row
from neofsfs.format.winner import choose, next_timestamp, replaces


def row(label, timestamp, flags=0, over=()):
    prefixes = tuple(other.encode() * 8 if isinstance(other, str) else other for other in over)
    meta = "" if flags & FOREIGN else format_meta(Meta(0o100644, 0, 0, 0, 0, 0, bytes(16), bytes(8), prefixes))
    return Row(label.encode() * 32 if isinstance(label, str) else label, b"", b"file", flags, timestamp, 0, meta)


CASES = {
    "nothing": ([], None, ""),
    "concurrent edits": ([row("a", 2), row("b", 1), row("c", 1)], "a", "cb"),
    "the ID breaks a tie": ([row("a", 1), row("b", 1)], "b", "a"),
    "r breaks it first": ([row("a", 1, over="b"), row("b", 1)], "a", ""),
    "two edits of one base": ([row("a", 1), row("b", 2, over="a"), row("c", 3, over="a")], "c", "b"),
    "foreign hides what it outranks": ([row("a", 1), row("b", 2, FOREIGN), row("c", 1, FOREIGN)], "b", ""),
    "an unseen foreign edit survives": ([row("a", 1, FOREIGN), row("b", 2)], "b", "a"),
    "a replaced foreign row still hides": ([row("a", 1), row("b", 2, FOREIGN), row("c", 3, over="b")], "c", ""),
    "but not what replaced it": ([row("a", 1, over="b"), row("b", 1, FOREIGN), row("0", 1)], "a", ""),
    "unless another does": ([row("a", 1, over="b"), row("b", 1, FOREIGN), row("c", 1, FOREIGN)], "c", ""),
    "a lone delete marker": ([row("a", 1, FOREIGN | DELETE_MARKER)], None, ""),
    "a delete marker on top": ([row("a", 1), row("b", 2, FOREIGN | DELETE_MARKER)], None, ""),
    "an edit that the marker never saw": ([row("a", 1), row("b", 2, DELETE_MARKER)], None, "a"),
    "a delete marker below": ([row("a", 2), row("b", 1, DELETE_MARKER)], "a", ""),
    "versions make no copies": ([row("a", 1, VERSIONED), row("b", 2, VERSIONED)], "b", ""),
    "markers make no copies": ([row("a", 1, DIRECTORY), row("b", 2, DIRECTORY)], "b", ""),
    "a bare FileName ranks last": ([row("a", 9, FOREIGN | NAME_ONLY), row("b", 1, FOREIGN)], "b", "a"),
    "bare FileNames hide each other": ([row("a", 2, FOREIGN | NAME_ONLY), row("b", 1, FOREIGN | NAME_ONLY)], "a", ""),
}


@pytest.mark.parametrize(("rows", "winner", "copies"), CASES.values(), ids=CASES)
def test_cases(rows, winner, copies):
    for order in (rows, rows[::-1]):
        outcome = choose(order)
        assert (outcome.winner and chr(outcome.winner.id[0])) == winner
        assert "".join(chr(copy.id[0]) for copy in outcome.copies) == copies


def test_a_leaving_row_does_not_uncover_what_it_replaced():
    old, new = row("a", 1), row("b", 1, over="a")
    assert choose([old, new], leaving={new.id}).winner is None


def test_replaces_names_the_displaced_and_then_eight_ancestors():
    assert replaces([row("x", 1, over="abcdefghij"), row("y", 2, over="x")]) == tuple(
        letter.encode() * 8 for letter in "yxabcdefgh"
    )
    assert len(replaces(row(bytes([number]) * 32, number) for number in range(40))) == 32


def test_timestamps_tie_with_the_displaced_and_pass_what_stays():
    assert next_timestamp(5, [row("a", 3)], []) == 5
    assert next_timestamp(5, [row("a", 7)], []) == 7
    assert next_timestamp(5, [row("a", 7)], [row("b", 7)]) == 8


@pytest.mark.parametrize("seed", range(50))
def test_an_edit_stays_visible_until_someone_who_saw_it_replaces_it(seed):
    """Writers with skewed clocks edit from out-of-date views, and no delete ever lands."""
    rng = random.Random(seed)
    stored, replaced = [], set()
    for _ in range(25):
        view = stored[: max(0, len(stored) - rng.randrange(3))]
        seen = choose(view)
        displaced = [other for other in view if other not in seen.copies]
        timestamp = next_timestamp(rng.randrange(5), displaced, seen.copies)
        new = row(rng.randbytes(32), timestamp, over=replaces(displaced))
        assert choose([*view, new]).winner == new
        stored.append(new)
        replaced.update(displaced)
        outcome = choose(rng.sample(stored, len(stored)))
        assert {outcome.winner, *outcome.copies} == set(stored) - replaced
        assert outcome.winner == choose(stored).winner
