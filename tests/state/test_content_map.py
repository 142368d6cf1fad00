import pytest

from neofsfs.state.content_map import ContentMap, Extent, LocalFile, Stored

BODY, PATCH = Stored(b"body", 100), Stored(b"patch", 10)
SPOOL = LocalFile("spool/1")
MAP = ContentMap(60, [Extent(0, 20, 50, stored=BODY), Extent(20, 30, stored=PATCH), Extent(40, 50, 40, file=SPOOL)])


def test_a_range_is_cut_out_with_its_zeros_and_ends_with_the_content():
    assert list(MAP.within(15, 99)) == [
        Extent(15, 20, 65, stored=BODY),
        Extent(20, 30, stored=PATCH),
        Extent(30, 40),
        Extent(40, 50, 40, file=SPOOL),
        Extent(50, 60),
    ]
    assert list(MAP.within(32, 35)) == [Extent(32, 35)]
    assert list(MAP.within(20, 20)) == list(MAP.within(60, 70)) == []


def test_it_names_the_objects_that_it_needs():
    assert MAP.objects == {BODY, PATCH}


def test_cached_parts_stand_in_for_their_own_object_only():
    early, inside, late = (LocalFile(f"run{start}", start=start) for start in (0, 3, 60))
    assert MAP.with_copies(BODY, [(late, 65), (early, 55), (inside, 9)]).extents == [
        Extent(0, 5, 50, early, BODY),
        Extent(5, 10, 55, None, BODY),
        Extent(10, 15, 60, late, BODY),
        Extent(15, 20, 65, None, BODY),
        *MAP.extents[1:],
    ]


def test_a_range_past_the_end_of_its_object_is_an_error_and_not_zeros():
    with pytest.raises(ValueError, match="past the end"):
        ContentMap(11, [Extent(0, 11, stored=PATCH)]).with_copies(PATCH, [])
