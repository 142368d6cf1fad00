"""Each fault does what it says, and only within its scope."""

import threading
import time

import grpc
import pytest
from google.protobuf.message import DecodeError

from tests.contract.wire import connect, id_of, pairs, part


def failure_of(function, *arguments, **options):
    with pytest.raises(grpc.RpcError) as failure:
        function(*arguments, **options)
    return failure.value.code()


def test_scope_picks_the_node_the_kind_and_the_nth_call(sandbox):
    wire = connect(sandbox)
    stored = wire.put(b"abc")
    fault = sandbox.faults.refuse(1029, node=1, kind="head", skip=1, times=2)
    assert (wire.ask("Head", stored).code, wire.ask("Get", stored, node=1).code) == (0, 0)
    assert [wire.ask("Head", stored, node=1).code for _ in range(4)] == [0, 1029, 1029, 0]
    assert (fault.hits, sandbox.requests["head"], sandbox.requests_by_node[1, "head"]) == (2, 5, 4)
    with sandbox.faults.refuse(2048, kind="delete"):
        assert (wire.mark("TOMBSTONE", stored).code, wire.ask("Delete", stored).code) == (2048, 2048)
    with sandbox.faults.refuse(2054, kind="put", when=lambda call: call.request.body.init.header.payload_length > 1):
        assert [wire.send(wire.make(data), data).code for data in (b"x", b"xy")] == [0, 2054]
    assert [each.size for each in sandbox.live_objects(wire.container)] == [3, 1]
    with pytest.raises(TypeError, match="nodes"):
        sandbox.faults.down(nodes=1)


def test_a_lost_reply_and_hooks_surround_the_change(sandbox):
    wire, seen = connect(sandbox), []
    for applied in (False, True):
        sandbox.faults.hook(lambda call: seen.append(len(sandbox.live_objects(wire.container))), applied=applied)
    sandbox.faults.lose_reply(kind="put")
    head = wire.make(b"abc")
    assert failure_of(wire.send, head, b"abc") == grpc.StatusCode.UNAVAILABLE
    assert (seen, sandbox.payload(wire.container, id_of(head))) == ([0, 1], b"abc")


def test_a_hung_call_goes_on_when_the_fault_ends(sandbox):
    wire = connect(sandbox)
    hang = sandbox.faults.hang(kind="put")
    assert failure_of(wire.put, b"abandoned", timeout=0.2) == grpc.StatusCode.DEADLINE_EXCEEDED
    writer = threading.Thread(target=wire.put, args=[b"held"], kwargs={"node": 1})
    writer.start()
    while hang.hits < 2:
        time.sleep(0.01)
    assert sandbox.live_objects(wire.container) == []
    hang.remove()
    writer.join()
    assert [each.size for each in sandbox.live_objects(wire.container)] == [4]


@pytest.mark.parametrize("how", ["stop", "fault"])
def test_a_node_that_is_down_misses_writes_and_tombstones(sandbox, how):
    wire = connect(sandbox)
    stored = wire.put(b"abc")
    absent, present = wire.holders(stored)
    if how == "stop":
        sandbox.stop_node(absent)
    else:
        sandbox.faults.down(node=absent)
    assert failure_of(wire.search, node=absent) == grpc.StatusCode.UNAVAILABLE
    found = wire.search(node=present)
    assert (found.code, found.rows) == (1, [(stored,)])
    address = {"container_id": {"value": wire.container}, "object_id": {"value": stored}}
    assert wire.call("object", "Delete", {"address": address}, node=present).code == 0
    sandbox.faults.clear()
    sandbox.start_node(absent)
    assert (stored,) in wire.search(node=present).rows
    assert (wire.ask("Head", stored, node=absent).code, wire.ask("Head", stored, node=present).code) == (0, 2052)


def test_too_few_nodes(sandbox):
    copied, coded = connect(sandbox, "REP 4"), connect(sandbox, "EC 3/1")
    sandbox.stop_node(3)
    head = copied.make(b"abc")
    answer = copied.send(head, b"abc")
    assert (answer.code, answer.body.object_id) == (1, head.object_id)
    assert coded.stream(b"0123456789ab", session_token=coded.session_v1()).code == 1024
    (leftover,) = sandbox.live_objects(coded.container)
    assert coded.ask("Get", leftover.id).data == b"0123456789ab"


def test_ec_reads_have_the_flaws_of_real_nodes(sandbox):
    wire = connect(sandbox, "EC 2/1")
    tiny, stored = sandbox.seed(wire.container, [({}, b"x"), ({}, b"0123456789")])
    assert (wire.ask("Get", tiny).data, wire.ask("Get", tiny, {"range": {"length": 1}}).data) == (b"x\0", b"x")
    (holder,) = [n for n in wire.nodes if wire.ask("Head", stored, node=n, x_headers=pairs(part(0))).code == 0]
    sandbox.stop_node(holder)
    assert wire.ask("Get", stored, node=holder - 1).data == b"0123456789"
    assert wire.ask("Get", stored, {"range": {"offset": 7, "length": 1}}, node=holder - 1).code == 2049


@pytest.mark.sandbox(nodes=6)
def test_a_wide_ec_container_hides_rows_from_user_filters(sandbox):
    wire = connect(sandbox, "EC 2/1")
    sandbox.seed(wire.container, [({"FilePath": str(n)}, b"data") for n in range(200)])
    assert 0 < len(wire.search(("FilePath", "prefix", "")).rows) < 200
    assert len({row for n in wire.nodes for row in wire.search(("FilePath", "prefix", ""), node=n, ttl=1).rows}) == 200


def test_lying_searches(sandbox):
    wire = connect(sandbox)
    a, b, c, d = sandbox.seed(wire.container, [({"FilePath": name}, b"") for name in "abcd"])
    assert [wire.mark("TOMBSTONE", each).code for each in (b, c)] == [0, 0]

    def listed(fault):
        with fault:
            return [row[0] for row in wire.search(("FilePath", "prefix", "")).rows]

    faults = sandbox.faults
    assert listed(faults.empty_searches()) == []
    assert listed(faults.hide_rows([a])) == [d]
    assert listed(faults.resurrect_rows()) == [a, b, c, d]
    assert (listed(faults.limit_search_iterations(2)), listed(faults.limit_search_iterations(3))) == ([], [a, d])
    sandbox.tick_epoch()
    assert listed(faults.limit_search_iterations(2)) == [a, d]


def test_damaged_copies_and_garbled_replies(sandbox):
    wire = connect(sandbox)
    stored = wire.put(b"abc")
    bad, good = wire.holders(stored)
    with sandbox.faults.flip_byte(stored, node=bad, offset=1):
        assert [wire.ask("Get", stored, node=node).data for node in (bad, good)] == [b"a\x9dc", b"abc"]
    for how, expected in (("short", b"ab"), ("surplus", b"abc\0")):
        with sandbox.faults.garble(how):
            assert wire.ask("Get", stored).data == expected
    with sandbox.faults.garble("oversized", kind="head"):
        assert failure_of(wire.ask, "Head", stored) == grpc.StatusCode.RESOURCE_EXHAUSTED
    with sandbox.faults.garble("malformed"), pytest.raises(DecodeError):
        wire.ask("Get", stored)
    with sandbox.faults.garble("endless"):
        assert wire.ask("Get", stored, at_most=20).data == b"abc" + bytes(18 << 18)
