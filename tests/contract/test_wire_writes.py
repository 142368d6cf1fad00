"""What nodes accept and refuse on Put, and what a tombstone or a lock then does."""

import random

from neofsfs.client.auth.keys import Key, owner_id_of
from neofsfs.protocol import refs_pb2
from neofsfs.sandbox.signatures import seal
from tests.contract.wire import EXPIRATION, ROOT, connect, id_of, pairs, part

DATA = random.Random(2).randbytes(2_300_000)
PHYSICAL = ("$Object:PHY", "flag", "")


def test_request_signatures_cover_what_the_node_parses(network):
    wire = connect(network)

    def code(spoil, minor=25):
        return wire.search(spoil=spoil, version={"major": 2, "minor": minor}).code

    def drop_origin(request):
        request.verify_header.ClearField("origin_signature")

    assert code(lambda request: setattr(request.body, "count", 7)) == 1026
    assert code(lambda request: setattr(request.meta_header, "ttl", 3)) == 1026
    assert code(lambda request: request.ClearField("verify_header")) == 1026
    assert (code(drop_origin), code(drop_origin, minor=24)) == (0, 1026)


def test_malformed_objects_are_refused(network):
    wire, other = connect(network), Key.generate()
    wrong_id = wire.make(b"abc")
    wrong_id.header.creation_epoch += 1
    doubled = wire.header(b"abc")
    doubled.attributes.add(key="a", value="1")
    doubled.attributes.add(key="a", value="2")
    cases = {
        "other bytes": wire.make(b"abd"),
        "short payload": wire.make(b"abcd"),
        "long payload": wire.make(b"ab"),
        "wrong ID": wrong_id,
        "signed by another": seal(wire.header(b"abc"), other),
        "old version": wire.make(b"abc", version={"major": 2, "minor": 13}),
        "large header": wire.make(b"abc", {"a": "x" * 16384}),
        "doubled attribute": seal(doubled, wire.key),
        "empty value": wire.make(b"abc", {"a": ""}),
        "zero byte": wire.make(b"abc", {"a": "x\0y"}),
        "expired": wire.make(b"abc", {EXPIRATION: "0"}),
        "bad expiry": wire.make(b"abc", {EXPIRATION: "soon"}),
        "too large": wire.make(b"abc", payload_length=network.max_object_size + 1),
        "EC attributes": wire.make(b"abc", part(0)),
        "no checksum": wire.make(b"abc", payload_hash=None),
    }
    assert {name: wire.send(head, b"abc").code for name, head in cases.items()} == dict.fromkeys(cases, 1024)
    assert wire.send(wire.make(container_id={"value": b"\1" * 32})).code == 3072
    assert wire.search().rows == []
    assert wire.send(wire.make(b"abc", {"a": "x" * 16000}), b"abc").code == 0


def test_ttl_decides_where_an_object_goes(network):
    wire = connect(network)
    spread, local = wire.put(b"spread"), wire.put(b"local", node=3, ttl=1)
    assert wire.ask("Head", local, node=3, ttl=1).code == 0  # at once, as real nodes soon move a misplaced object
    assert wire.ask("Get", local).data == b"local"
    assert wire.put(b"spread", node=1) == spread
    assert len(wire.holders(spread)) == 2


def test_a_split_root_appears_with_its_last_child_and_the_link_is_checked(network):
    wire = connect(network)
    root, (first, middle, last, link) = wire.split([b"aaaa", b"bbbb", b"cc"], {"FilePath": "f"})
    assert wire.send(*first).code == 0
    assert wire.search(ROOT).rows == []
    assert wire.send(*last).code == 0
    assert wire.search(ROOT).rows == [(id_of(root),)]
    assert wire.send(*link).cause == 2049
    assert wire.send(*middle).code == 0
    assert wire.ask("Get", id_of(root)).data == b"aaaabbbbcc"
    for order, size in (([first, middle, last], 5), ([first, last], None)):
        listed = [{"id": head.object_id, "size": size or len(payload)} for head, payload in order]
        assert wire.send(*wire.link(root, listed)).code == 1024
    assert wire.send(*link).code == 0

    info = wire.ask("Head", id_of(root), {"raw": True}).body.split_info
    assert (info.link.value, info.first_part.value) == (id_of(link[0]), id_of(first[0]))
    assert wire.ask("Head", id_of(root)).body.header.header == root.header
    assert wire.ask("Get", id_of(root), {"range": {"offset": 3, "length": 6}}).data == b"abbbbc"
    assert [wire.mark("TOMBSTONE", id_of(head)).code for head, _ in (first, middle, link)] == [1024] * 3
    tombstone = wire.mark("TOMBSTONE", id_of(root)).body.object_id.value
    assert wire.search().rows == [(tombstone,)]


def test_children_without_a_link_can_be_removed_one_by_one(network):
    wire = connect(network)
    _, (first, middle, *_) = wire.split([b"aaaa", b"bbbb", b"cc"], {"FilePath": "f"})
    for head, payload in (first, middle):
        assert wire.send(head, payload).code == 0
        assert wire.mark("TOMBSTONE", id_of(head)).code == 0
        assert wire.ask("Head", id_of(head)).code == 2052


def test_tombstones_and_locks(network):
    wire = connect(network)
    gone, locked, by_node = wire.put(b"gone"), wire.put(b"locked"), wire.put(b"by node")
    assert wire.mark("TOMBSTONE", b"\1" * 32).code == 2049
    assert [wire.mark("TOMBSTONE", gone, epochs=epochs).code for epochs in (5, 6)] == [0, 0]
    assert wire.ask("Delete", by_node).code == 0
    assert {wire.ask(name, each).code for name in ("Head", "Get") for each in (gone, by_node)} == {2052}
    assert wire.send(wire.make(b"gone"), b"gone").code == 1024
    assert wire.send(wire.make(b"gone"), b"gone").cause == 2052

    lock = wire.mark("LOCK", locked).body.object_id.value
    assert wire.mark("TOMBSTONE", locked).cause == 2050
    assert wire.ask("Delete", locked).cause == 2050
    assert wire.mark("TOMBSTONE", lock).code == 1024
    assert wire.mark("LOCK", lock).cause == 2051
    assert wire.ask("Get", locked).data == b"locked"
    assert wire.send(wire.make(b"", {"__NEOFS__ASSOCIATE": "x"}, object_type="TOMBSTONE")).code == 1024


def test_a_v1_session_works_on_its_own_node_only(network):
    wire = connect(network)
    token = wire.session_v1(node=1)
    assert wire.stream(b"abc").code == 1024
    assert wire.stream(b"abc", session_token=token, node=2).code == 4096
    assert wire.stream(b"abc", session_token=wire.session_v1("GET")).code == 2048
    assert wire.stream(b"abc", session_token=wire.session_v1(epochs=-1)).code == 4097
    assert wire.stream(b"abc", declared=4, session_token=token, node=1).code == 1024
    stored = wire.stream(DATA, {"FilePath": "f"}, session_token=token, node=1).body.object_id.value
    header = wire.ask("Head", stored).body.header.header
    assert (header.owner_id.value, header.session_token) == (wire.key.owner_id, token)
    assert wire.ask("Get", stored).data == DATA


def test_a_v2_session_works_on_the_nodes_that_it_names(network):
    wire = connect(network)
    nodes = [owner_id_of(wire.node_key(node)) for node in (0, 1)]

    def code(node=0, **changes):
        return wire.stream(b"abc", session_token_v2=wire.session_v2(nodes, **changes), node=node).code

    assert [code(0), code(1), code(2)] == [0, 0, 1024]
    assert [code(start=60), code(end=-60), code(verbs=["OBJECT_GET"])] == [1028, 4097, 2048]
    assert code(verbs=["OBJECT_GET", "OBJECT_PUT"]) == 1028

    agent = wire.stranger()
    granted = wire.session_v2([agent.key.owner_id], start=-900, end=900)
    header = agent.header(b"own", owner_id={"value": wire.key.owner_id}, session_token_v2=granted)
    assert agent.send(seal(header, agent.key), b"own", session_token_v2=granted).code == 0
    stored = agent.stream(b"cut", session_token_v2=agent.session_v2(nodes, origin=granted)).body.object_id.value
    assert wire.ask("Head", stored).body.header.header.owner_id == refs_pb2.OwnerID(value=wire.key.owner_id)
    assert agent.stream(b"cut", session_token_v2=agent.session_v2(nodes, origin=granted, end=1000)).code == 1028


def test_ec_parts_made_by_the_node_equal_ours(network):
    wire = connect(network, "EC 2/1")
    stored = wire.stream(DATA[:1001], session_token=wire.session_v1()).body.object_id.value
    parent, parts = wire.encode(DATA[:1001], {})
    assert wire.ask("Head", stored).body.header.header.attributes == parent.header.attributes
    assert wire.ask("Head", stored, {"raw": True}).body.header.header.payload_length == 1001
    for index, (_, payload) in enumerate(parts):
        answers = [wire.ask("Get", stored, node=node, x_headers=pairs(part(index))) for node in wire.nodes]
        assert [answer.data for answer in answers if answer.code != 2049] == [payload]


def test_ec_parts_made_by_a_client(network):
    wire = connect(network, "EC 2/1")
    parent, parts = wire.encode(b"0123456789", {"FilePath": "f"})
    assert wire.send(wire.make(b"whole"), b"whole").code == 1024
    assert wire.send(*wire.encode(b"0123456789", {"FilePath": "f"}, signed=True)[1][0]).code == 1024
    forged = wire.header(b"wrong", part(0), split=parts[0][0].header.split)
    assert wire.send(seal(forged, None), b"wrong").code == 1024

    assert wire.send(*parts[1], node=1, ttl=1).code == 0
    assert wire.ask("Head", id_of(parent)).body.header.header == parent.header
    assert wire.ask("Get", id_of(parent)).code == 2049
    assert wire.send(*parts[2], node=2, ttl=1).code == 0
    assert wire.ask("Get", id_of(parent)).data == b"0123456789"
    assert wire.mark("TOMBSTONE", id_of(parts[1][0])).code == 1024
    tombstone = wire.mark("TOMBSTONE", id_of(parent)).body.object_id.value
    assert wire.search(PHYSICAL).rows == [(tombstone,)]
