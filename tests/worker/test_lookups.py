"""What became of an object is never guessed."""

import threading

from neofsfs.worker.jobs import Fate
from neofsfs.worker.lookups import confirm


def test_fates(bucket):
    alive, removed = bucket.put("a", "b")
    bucket.delete(removed)
    expected = {alive: Fate.PRESENT, removed: Fate.REMOVED, b"x" * 32: Fate.ABSENT}
    assert confirm(bucket.container, list(expected), threading.Event()) == expected


def test_many_deletions_cost_no_heads(bucket):
    ids = bucket.put(*map(str, range(30)))
    for object_id in ids:
        bucket.delete(object_id)
    heads = bucket.sandbox.requests["head"]
    assert confirm(bucket.container, ids, threading.Event()) == dict.fromkeys(ids, Fate.REMOVED)
    assert bucket.sandbox.requests["head"] == heads


def test_objects_whose_holders_are_down_are_present(bucket):
    ids = bucket.put(*map(str, range(20)))
    for node in bucket.sandbox.live_objects(bucket.id)[0].nodes:
        bucket.sandbox.stop_node(node)
    assert confirm(bucket.container, ids, threading.Event()) == dict.fromkeys(ids, Fate.PRESENT)
