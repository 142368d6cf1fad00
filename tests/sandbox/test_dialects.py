"""The sandbox's poses answer as those releases do."""

import random

import grpc
import pytest

from neofsfs.protocol import object_pb2, refs_pb2
from neofsfs.sandbox.signatures import is_signed
from tests.contract.wire import ROOT, connect, id_of, pairs, part

DATA = random.Random(4).randbytes(2_200_000)


def code_of(function, *arguments, **options):
    try:
        return function(*arguments, **options).code
    except grpc.RpcError as error:
        return error.code().name


def old_search(wire, *filters):
    return wire.call("object", "Search", wire.query(filters))


@pytest.mark.parametrize(
    ("dialect", "expected"),
    [
        ("neofs-0.55", [25, 0, 0, 0, 0, 1028, 0, "UNIMPLEMENTED"]),
        ("neofs-0.54", [24, 1026, 0, 0, 1026, 1028, 0, "UNIMPLEMENTED"]),
        ("neofs-0.52", [22, 1026, 1024, 1026, 1026, 1028, 0, 0]),
        ("frostfs", [13, 1026, 0, 1024, 1024, 1024, "UNIMPLEMENTED", 0]),
    ],
)
def test_what_each_release_serves(make_sandbox, dialect, expected):
    sandbox = make_sandbox(dialect=dialect)
    wire = connect(sandbox)
    (stored,) = sandbox.seed(wire.container, [({}, b"0123456789")])
    assert expected == [
        wire.call("netmap", "LocalNodeInfo", {}).body.version.minor,
        wire.ask("Head", stored, spoil=lambda request: request.verify_header.ClearField("origin_signature")).code,
        wire.send(wire.make(b"no homomorphic hash"), b"no homomorphic hash").code,
        wire.ask("Get", stored, {"range": {"length": 1}}).code,
        wire.ask("Get", stored, {"extended_range": {"first_pos": 1}}).code,
        wire.ask("GetRange", stored, {"range": {"offset": 5}}).code,
        code_of(wire.search),
        code_of(old_search, wire),
    ]


@pytest.mark.sandbox(dialect="neofs-0.54")
def test_older_ec_parts_are_signed_and_their_parent_has_no_hashes(sandbox):
    wire = connect(sandbox, "EC 2/1")
    assert wire.send(*wire.encode(b"0123456789", {"a": "b"})[1][0]).code == 1024
    parent, parts = wire.encode(b"0123456789", {"a": "b"}, signed=True)
    assert [wire.send(*each).code for each in parts] == [0, 0, 0]
    assert wire.ask("Get", id_of(parent)).data == b"0123456789"

    stored = wire.stream(b"by the node", session_token=wire.session_v1()).body.object_id.value
    assert not wire.ask("Head", stored).body.header.header.attributes
    answers = [wire.ask("Head", stored, node=node, x_headers=pairs(part(2))) for node in wire.nodes]
    assert [answer.body.header.HasField("signature") for answer in answers if answer.code == 0] == [True]


@pytest.mark.sandbox(dialect="neofs-0.52")
def test_a_node_that_demands_the_homomorphic_hash_adds_it_itself(sandbox):
    wire = connect(sandbox)
    stored = wire.stream(DATA, session_token=wire.session_v1()).body.object_id.value
    assert {len(each.header.homomorphic_hash.sum) for each in sandbox.physical_objects(wire.container)} == {64}
    assert (wire.mark("TOMBSTONE", stored).code, wire.ask("Delete", stored).code) == (1024, 0)
    assert (old_search(wire, ROOT).bodies, wire.ask("Head", stored).code) == ([], 2052)


@pytest.mark.sandbox(dialect="frostfs")
def test_frostfs_splits_deletes_and_signs_the_old_way(sandbox):
    wire = connect(sandbox)
    assert wire.send(*wire.split([b"a", b"b", b"c"], {})[1][1]).code == 1024
    assert wire.stream(b"abc", session_token_v2=wire.session_v2([wire.key.owner_id])).code == 1024
    stored = wire.stream(DATA, {"N": "1"}, session_token=wire.session_v1()).body.object_id.value

    info = wire.ask("Head", stored, {"raw": True}).body.split_info
    link = wire.ask("Head", info.link.value).body.header.header
    assert (len(info.split_id), link.object_type, link.payload_length) == (16, object_pb2.REGULAR, 0)
    assert b"".join(wire.ask("Get", child.value).data for child in link.split.children) == DATA
    assert wire.ask("GetRange", stored, {"range": {"offset": 1048570, "length": 9}}).data == DATA[1048570:1048579]
    assert list(old_search(wire, ("N", "eq", "1"), ROOT).body.id_list) == [refs_pb2.ObjectID(value=stored)]
    assert not old_search(wire, ("N", "ge", "1")).body.id_list

    for reply in wire.ask("Get", stored).replies:
        signature = reply.verify_header.body_signature
        assert signature.key == wire.node_key(0) and is_signed(signature, reply.body.SerializeToString())

    tombstone = wire.ask("Delete", stored).body.tombstone.object_id.value
    assert len(object_pb2.Tombstone.FromString(wire.ask("Get", tombstone).data).members) == 5
    assert [each.id for each in sandbox.physical_objects(wire.container)] == [tombstone]
    assert wire.ask("Head", stored).code == 2052
