"""The sandbox refuses for an unpaid container, and on a node in maintenance, as real nodes do."""

from tests.contract.wire import connect


def test_an_unpaid_container_takes_nothing_and_is_emptied_in_the_third_epoch(sandbox):
    sandbox.tick_epoch(4)
    wire, saved = connect(sandbox, "REP 2"), sandbox.create_container()
    (old,), (kept,) = (sandbox.seed(each, [({"Name": "old"}, b"old")]) for each in (wire.container, saved))
    for each in (wire.container, saved):
        sandbox.set_unpaid(each, True)
    for kind in ("TOMBSTONE", "LOCK"):
        refusal = wire.mark(kind, old)
        assert (refusal.code, refusal.message.rpartition(": ")[2]) == (1024, "container is unpaid since epoch 4")
    sandbox.tick_epoch()
    assert sandbox.payload(wire.container, old) == b"old"
    sandbox.set_unpaid(saved, False)
    sandbox.tick_epoch()
    assert sandbox.epoch == 4 + 3
    assert sandbox.physical_objects(wire.container) == []
    assert sandbox.payload(saved, kept) == b"old"


def test_a_node_in_maintenance_refuses_and_gets_no_copy(sandbox):
    wire = connect(sandbox, "REP 2")
    sandbox.set_maintenance(0, True)
    (stored,) = sandbox.seed(wire.container, [({"Name": "new"}, b"new")])
    assert 0 not in sandbox.live_objects(wire.container)[0].nodes
    assert wire.mark("LOCK", stored).code == 1027
    sandbox.set_maintenance(0, False)
    assert wire.mark("LOCK", stored).code == 0
