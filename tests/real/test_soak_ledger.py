"""The soak test can fail: its ledger tells each kind of damage from a change that was merely cut short."""

import hashlib
from pathlib import Path

import pytest

from neofsfs.client.client import Client
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import BytesSource


@pytest.fixture
def ledger(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    from soaking.ledger import Ledger

    ledger = Ledger(["top"])
    ledger.tree["top/a"] = b"new"
    for version in (b"old", b"new"):
        ledger.remember(version, "a write")
    return ledger


def kinds(ledger, files):
    return [finding.kind for finding in ledger.compare({"top": None, **files}, "top", "a mount")]


def test_each_kind_of_damage_is_named(ledger):
    assert kinds(ledger, {"top/a": b"new"}) == []
    assert kinds(ledger, {}) == kinds(ledger, {"top/a": b"old"}) == kinds(ledger, {"top/a": OSError()}) == ["lost"]
    assert kinds(ledger, {"top/a": b"nEw"}) == ["corrupted"]
    assert kinds(ledger, {"top/a": b"new", "top/b": b"old"}) == ["resurrected"]


@pytest.mark.parametrize(("copy", "found"), [({"top/a.conflict-01": b"left"}, []), ({}, ["lost"])])
def test_both_concurrent_edits_are_owed(ledger, copy, found):
    ledger.contests["top/a"], seen = [b"left", b"right"], {"top/a": b"right", **copy}
    ledger.settle_contests(seen)
    assert kinds(ledger, seen) == found


@pytest.mark.parametrize(("left", "found"), [(b"new", []), (b"new ta", []), (b"ne", ["corrupted"])])
def test_an_interrupted_append_may_stop_anywhere_but_keeps_what_was_there(ledger, left, found):
    from soaking.work import Change

    ledger.tree = Change("append", "top/a", data=b" tail").as_far_as_it_got(ledger.tree, {"top/a": left})
    assert kinds(ledger, {"top/a": left}) == found


def test_a_write_reaches_every_link_and_no_equal_file(ledger):
    from soaking.work import Change

    ledger.tree["top/equal"] = b"new"
    for change in [
        Change("link", "top/a", "top/b"),
        Change("link", "top/b", "top/c"),
        Change("append", "top/c", data=b"!"),
    ]:
        ledger.advance(change.applied_to(ledger.tree))
    assert kinds(ledger, {"top/a": b"new!", "top/b": b"new!", "top/c": b"new!", "top/equal": b"new"}) == []


@pytest.mark.parametrize(("is_removed", "found"), [(True, []), (False, ["deleted"])])
def test_stored_objects_need_a_write_and_their_deletion_a_call(ledger, is_removed, found):
    from soaking.ledger import StoredFile

    good, bad = ({"id": StoredFile("top/a", hashlib.sha256(data).digest())} for data in (b"new", b"nEw"))
    assert [finding.kind for finding in ledger.check_bytes(bad)] == ["corrupted"]
    assert ledger.check_bytes(good) == ledger.check_deletions(good, lambda _: False) == []
    if is_removed:
        ledger.advance({"top": None})
    assert [finding.kind for finding in ledger.check_deletions({}, lambda _: True)] == found


@pytest.mark.parametrize(
    ("left", "found"),
    [(b"new", []), (b"nAAA", []), (b"n" + b"A" * 200 + b"B", []), (b"n" + b"A" * 199 + b"xB", ["corrupted"])],
)
def test_an_interrupted_edit_may_stop_anywhere_but_skips_nothing(ledger, left, found):
    from soaking.work import Change

    edit = Change("edit", "top/a", data=b"A" * 200 + b"B" * 200, offsets=(1, 201))
    ledger.tree = edit.as_far_as_it_got(ledger.tree, {"top/a": left})
    assert kinds(ledger, {"top/a": left}) == found


@pytest.mark.parametrize(
    ("left", "found"),
    [([b"old", b"edited"], []), ([b"old"], ["lost"]), ([OSError(), b"edited"], ["corrupted"]), ([], ["lost"] * 2)],
)
def test_a_race_must_leave_the_edit_and_only_readable_versions(ledger, left, found):
    from soaking.races import judge
    from soaking.work import Change

    sides = [Change("rename", "a", "b"), Change("edit", "a")]
    findings = judge(sides, [b"old", b"edited"], [b"edited"], dict(enumerate(left)))
    assert [finding.kind for finding in findings] == found


def test_the_audit_finds_unused_and_missing_layers(ledger, network, tmp_path):
    from soaking.audit import audit, missing_layers
    from soaking.ledger import Linked

    with Client(network.settings()) as client:
        container, epoch = client.container(network.create_container()), client.network_info().epoch

        def put(payload, attributes):
            return encode_id(container.put(list(attributes.items()), BytesSource(payload), epoch=epoch))

        layer = {"Posix-Layer-Of": "ab" * 16}
        used, unused = put(bytes(network.max_object_size + 1), layer), put(b"unused", layer)
        text = f"manifest 2 1\nlayer {used} {network.max_object_size + 1}\nextent 0 1 0\nend\n"
        manifest = put(text.encode(), {"Posix-Path": "a", "Posix-File": "ab" * 16})
        put(b"in its log", layer | {"Posix-Log": manifest})
        dead_entry = put(b"in another log", layer | {"Posix-Log": unused})

        found = audit(container, tmp_path, {"a": Linked(b"\0")})  # a linked file is matched by path, with no mount
        assert {finding[:2] for finding in found} == {("orphaned", unused), ("orphaned", dead_entry)}
        assert missing_layers(container) == []
        container.delete(decode_id(used))
        assert [finding[:2] for finding in missing_layers(container)] == [("lost", manifest)]
