"""Listings, against the plain definition: read every object, and sort them into directories."""

import random
import stat
import time
from collections import defaultdict

import pytest

from neofsfs.client.ids import encode_id
from neofsfs.format import attributes, names, rows
from neofsfs.format.meta import Meta
from neofsfs.format.winner import choose
from neofsfs.worker import bare_names, full_scan, scan

pytestmark = pytest.mark.sandbox(nodes=2)

META = Meta(stat.S_IFREG | 0o600, 0, 0, 0, 0, 0, bytes(16), bytes(8))
DELETED = {attributes.DELETE_MARKER: "1"}
# Names that sort just around "a/" and around a leading slash.
COMPONENTS = ["a", "a0", "a.", "a-b", "0", ".x", "é", "\uefff"]


def companion(path, target=bytes(32), meta=META):
    return attributes.companion_header(path, target, meta, 1, xattrs={}, extra={})


def random_objects(rng):
    yield companion(b"", meta=META._replace(mode=stat.S_IFDIR))
    components = rng.sample(COMPONENTS, 4)
    for number in range(90):
        path = "/".join(rng.choices(components, k=rng.choice([1, 2, 2, 3, 3])))
        header = {"FilePath": rng.choice(["", "", "/"]) + path, "Timestamp": str(rng.randrange(4)), "n": str(number)}
        match rng.randrange(12):
            case 0:
                yield companion(names.decode_path(path))
            case 1:
                yield {**header, "FilePath": header["FilePath"] + "/", **rng.choice([{}, {}, DELETED])}
            case 2:
                yield {**header, "FilePath": header["FilePath"] + rng.choice(["//x", "/../x"])}
            case 3:
                yield {**header, rng.choice(attributes.SERVICE_TYPES): "tags"}
            case 4 | 5 | 6 | 7:
                yield {**header, **DELETED}
            case _:
                yield header


class Truth:
    def __init__(self, bucket, at, history):
        stored = bucket.sandbox.live_objects(bucket.id, times=True)
        shown = [each for each in stored if not each.attributes.keys() & set(attributes.SERVICE_TYPES)]
        every = [rows.row_of(each.id, each.size, each.attributes.items()) for each in shown]
        self.rows = [row for row in every if row and (at is None or row.timestamp <= at)]
        groups = defaultdict(list)
        for row in self.rows:
            if row.name and not row.target:
                groups[row.path, row.flags & rows.DIRECTORY].append(row)
        self.winners = {choose(group).winner for group in groups.values()} - {None}
        self.proofs = {row for group in groups.values() for row in group} if history else self.winners

    def check(self, path, listing):
        assert listing.complete
        assert sorted(listing.rows) == sorted(row for row in self.rows if row.name and row.directory == path)
        assert set(listing.own) == {row for row in self.rows if row.flags & rows.DIRECTORY and row.path == path}
        below = defaultdict(set)
        for row in self.proofs:
            holder = row.path if row.flags & rows.DIRECTORY else row.directory
            if holder != path and names.is_within(holder, path):
                below[holder[len(path) :].lstrip(b"/").split(b"/")[0]].add(row)
        assert listing.proofs.keys() == below.keys()
        for name, proof in listing.proofs.items():
            assert proof in below[name]
            markers = [row for row in below[name] & self.winners if row.path == names.join(path, name)]
            assert not markers or proof == markers[0]


@pytest.mark.parametrize("seeds", [range(6), range(6, 12)])
def test_every_listing_returned_is_right(bucket, monkeypatch, seeds):
    for seed in seeds:
        rng = random.Random(seed)
        monkeypatch.setattr(scan, "PAGE_MAX", rng.choice([4, 9, 30]))
        at, history = rng.choice([None, None, 2]), seed % 4 == 3
        bucket.renew()
        bucket.remount(at)
        bucket.put(*random_objects(rng))
        truth = Truth(bucket, at, history)
        waiting = [b""]
        while waiting:
            top = waiting.pop()
            listings = bucket.listings(top, subtree_rows=rng.choice([0, 0, 15]), history=history)
            for path, listing in listings.items():
                assert names.is_within(path, top)
                truth.check(path, listing)
            waiting += [names.join(top, name) for name in listings[top].proofs]
            for start in list(listings[top].proofs)[1:2]:
                stretch = bucket.listings(top, subtree_rows=rng.choice([10, 1000]), history=history, start=start)
                assert top not in stretch
                for path, listing in stretch.items():
                    truth.check(path, listing)


def test_a_stretch_gives_the_subtrees_from_its_start_and_stops(bucket, monkeypatch):
    monkeypatch.setattr(scan, "PAGE_MAX", 5)
    bucket.put(*(f"top/{directory}/{file}" for directory in "abcdef" for file in "12"))
    assert bucket.listings(b"top", subtree_rows=4, start=b"b").keys() == {b"top/b", b"top/c"}
    assert bucket.listings(b"top", subtree_rows=100, start=b"e").keys() == {b"top/e", b"top/f"}


def test_a_stretch_does_not_go_far_into_a_subtree_that_it_cannot_finish(bucket, monkeypatch):
    monkeypatch.setattr(scan, "PAGE_MAX", 5)
    bucket.put(*(f"top/{large}/{small:02}/f" for large in "abc" for small in range(40)))
    listings = bucket.listings(b"top", subtree_rows=70, start=b"a")
    assert b"top/a" in listings
    assert sum(path.startswith(b"top/b") for path in listings) <= 5


def test_a_small_tree_takes_one_search_of_each_kind(bucket):
    bucket.put("d/", "d/a", "/d/b", "d/e/f/g", "d0", "d.txt")
    assert bucket.listings(b"d").keys() == {b"d", b"d/e", b"d/e/f"}
    assert sorted(bucket.searches) == ["$Object:objectType", "FilePath", "FilePath", "Posix-Path"]
    assert len(bucket.foreign_searches) == 2  # one for each spelling


def test_large_subtrees_are_skipped_and_small_ones_read(bucket, monkeypatch):
    monkeypatch.setattr(scan, "PAGE_MAX", 200)
    bucket.put(*(f"t/big{big}/{number}" for big in range(3) for number in range(450)))
    bucket.put(*(f"t/small{small:03}/{number}" for small in range(200) for number in range(2)))
    listings = bucket.listings(b"t")
    assert len(listings[b"t"].proofs) == 203
    assert not any(b"big" in path for path in listings)
    assert len(bucket.searches) <= 14
    assert len(bucket.foreign_searches) <= bucket.searches.count("FilePath")
    assert len(bucket.listings(b"t", subtree_rows=2000)) == 204


@pytest.mark.parametrize("children", [[f"n{number}" for number in range(7, 13)], ["a", "a-b", "a0", "b", "c", "d"]])
def test_predicted_jumps_miss_nothing(bucket, monkeypatch, children):
    monkeypatch.setattr(scan, "PAGE_MAX", 4)
    bucket.put(*(f"t/{child}/{number}" for child in children for number in range(6)))
    expected = [f"{child}/" for child in children]
    assert bucket.names(b"t") == sorted(expected)
    between = [children[2] + "0", children[3] + "x"]
    bucket.put(*(f"t/{name}" for name in between), f"t/{children[3]}y/new")
    assert bucket.names(b"t") == sorted([*expected, *between, f"{children[3]}y/"])


def test_unshowable_names_are_logged_once_and_harm_nothing(bucket, caplog):
    bad, *_ = bucket.put("d/../\x1b[2J", "d//x", "d/" + "x" * 256, "d/good")
    assert bucket.names(b"d") == bucket.names(b"d") == ["good"]
    assert len(caplog.records) == 3
    assert encode_id(bad) in caplog.text
    assert "\x1b" not in caplog.text


def test_a_marker_without_a_slash_makes_a_directory(bucket):
    [marker] = bucket.put({"FilePath": "d", "Content-Type": attributes.DIRECTORY_TYPE})
    assert bucket.names() == ["d/"]
    assert [row.id for row in bucket.listings(b"d")[b"d"].own] == [marker]
    bucket.delete(marker)
    assert bucket.listings(b"d")[b"d"].own == []


@pytest.mark.sandbox(nodes=4)
def test_a_listing_is_incomplete_only_beyond_the_redundancy(bucket):
    bucket.put(*map(str, range(20)))
    bucket.sandbox.stop_node(3)
    assert len(bucket.names()) == 20
    bucket.sandbox.stop_node(2)
    assert not bucket.listings()[b""].complete


def bare(name, timestamp=None):
    return {"FileName": name, "Timestamp": str(timestamp or int(time.time()))}


def named(count):
    return [{"FilePath": f"d/{number}", "FileName": f"m{number}", "Timestamp": "1"} for number in range(count)]


def test_objects_with_only_a_name_are_in_the_root(bucket):
    bucket.put(bare("plain"), bare("a/b"), {"Timestamp": "1"}, *named(2))
    assert bucket.names() == ["d/", "plain"]
    assert [row.flags for row in bucket.listings()[b""].rows] == [rows.NAME_ONLY | rows.FOREIGN]


def test_in_a_large_container_they_are_found_in_the_background_and_kept_current(bucket, monkeypatch):
    monkeypatch.setattr(bare_names, "CHEAP_ROWS", 1)
    monkeypatch.setattr(bare_names, "WANTED_SECONDS", 0)
    monkeypatch.setattr(bare_names, "_REST_BETWEEN_SWEEPS", 10**6)
    last, *_ = bucket.put(bare("z", 1), *named(1100))
    assert bucket.names() == ["d/"]
    searches = len(bucket.searches)
    time.sleep(0.3)
    assert len(bucket.searches) == searches  # nobody is listing

    monkeypatch.setattr(bare_names, "WANTED_SECONDS", 10)
    while bucket.names() != ["d/", "z"]:
        time.sleep(0.1)
    bucket.put(bare("new"), bare("zz", 1))
    bucket.delete(last)
    assert bucket.names() == ["d/", "new"]
    assert bucket.names(thorough=True) == ["d/", "new", "zz"]


class TestAfterManyDeletions:
    SURVIVORS = ("a", "f050x", "sub/", "z")

    @pytest.fixture(autouse=True)
    def deletions(self, bucket, monkeypatch):
        doomed = bucket.put(*({"FilePath": f"top/d/f{number:03}", "FileName": f"f{number}"} for number in range(110)))
        self.kept = bucket.put("top/d/a", "top/d/f050x", "top/d/sub/x", "top/d/z", "top/e", "zz", bare("plain"))
        for object_id in doomed:
            bucket.delete(object_id)
        bucket.sandbox.faults.limit_search_iterations(40)
        assert bucket.names(b"top/d") == []  # too few tombstones to raise a doubt
        monkeypatch.setattr(full_scan, "RISKY_BACKLOG", 40)
        bucket.remount()

    def test_a_cold_listing_shows_what_remains(self, bucket, monkeypatch):
        for page in (1000, 4):
            monkeypatch.setattr(scan, "PAGE_MAX", page)
            assert bucket.names(b"top/d") == [*self.SURVIVORS]
            assert bucket.names(b"top") == ["d/", "e"]
            assert bucket.names() == ["plain", "top/", "zz"]
        bucket.delete(self.kept[0])
        assert bucket.names(b"top/d") == [*self.SURVIVORS[1:]]
        bucket.put("top/d/b")
        assert bucket.names(b"top/d", thorough=True) == ["b", *self.SURVIVORS[1:]]

    def test_a_large_container_is_incomplete_until_it_has_been_read(self, bucket, monkeypatch):
        monkeypatch.setattr(full_scan, "OBJECTS_WORTH_WAITING_FOR", 10)
        with bucket.sandbox.faults.hang(
            kind="search", when=lambda call: call.request.body.count == 1000 and is_full_scan(call)
        ):
            assert not bucket.listings(b"top/d")[b"top/d"].complete
        while not bucket.listings(b"top/d")[b"top/d"].complete:
            time.sleep(0.05)
        assert bucket.names(b"top/d") == [*self.SURVIVORS]

    def test_old_tombstones_raise_no_doubt(self, bucket):
        bucket.sandbox.tick_epoch(4)
        bucket.client.network_info(fresh=True)
        assert bucket.names(b"top/d") == [*self.SURVIVORS]
        assert attributes.SERVICE_TYPES[0] not in bucket.searches


def is_full_scan(call):
    return call.request.body.filters[0].key == attributes.SERVICE_TYPES[0]
