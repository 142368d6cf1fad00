"""Ranges, searches and access rules, as they look on the wire."""

import base64
import time

import grpc
import pytest

from tests.contract.wire import ROOT, connect, id_of
from tests.support.networks import EACL_PUBLIC_READ_WRITE, PUBLIC_READ

PATHS = ["a/b/1", "a/b/2", "a/b0", "a/c", "a/é", "b"]
UNDER_A = ("FilePath", "prefix", "a/")


def cursor_at(value, object_id=bytes(32), key="FilePath"):
    return base64.b64encode(f"{key}\0{value}\0".encode() + object_id).decode()


def test_ranges(network):
    wire = connect(network)
    stored = wire.put(b"0123456789")
    for name in ("Get", "GetRange"):
        ranges = [{"range": {"offset": at, "length": length}} for at, length in ((2, 3), (0, 0), (8, 3), (5, 0))]
        inner, whole, past, empty = (wire.ask(name, stored, body) for body in ranges)
        assert (inner.data, whole.data, past.code, empty.code) == (b"234", b"0123456789", 2053, 1028)
    assert wire.ask("Get", stored, {"extended_range": {"first_pos": 8, "last_pos": 99}}).data == b"89"
    assert wire.ask("Get", stored, {"extended_range": {"last_pos": 3}}).data == b"789"
    bare = wire.ask("Get", stored, {"range": {"length": 2}, "payload_only": True})
    assert [body.WhichOneof("object_part") for body in bare.bodies] == ["chunk"]
    assert wire.ask("Get", stored, {"range": {"length": 2}}).body.init.header.payload_length == 10
    assert wire.ask("Get", b"\1" * 32).code == 2049


def test_what_a_node_answers_alone(network):
    wire = connect(network)
    root, pieces = wire.split([b"aaaa", b"bbbb", b"cccc", b"dddd", b"ee"], {"FilePath": "f"})
    assert [wire.send(*piece).code for piece in pieces] == [0] * 6
    assert wire.holders(id_of(pieces[-1][0])) == wire.holders(id_of(root)) == list(wire.nodes)
    assert wire.ask("Get", id_of(root), ttl=1).data == b"aaaabbbbccccddddee"

    coded = connect(network, "EC 2/1")
    stored = coded.stream(b"0123456789", session_token=coded.session_v1()).body.object_id.value
    holders = coded.holders(stored)
    assert len(holders) == 3
    assert coded.ask("Get", stored, ttl=1, node=holders[0]).data == b"0123456789"


def test_text_searches_and_their_cursors(network):
    # A cursor before the prefix ends the search only on a node that holds a row in between.
    wire = connect(network, "REP 4")
    ids = {path: wire.put(path.encode(), {"FilePath": path}) for path in PATHS}

    def paths(*filters, **options):
        return [row[1] for row in wire.search(*filters, attributes=["FilePath"], **options).rows]

    page = wire.search(UNDER_A, attributes=["FilePath", "$Object:payloadLength", "Missing"], count=2)
    assert page.rows == [(ids["a/b/1"], "a/b/1", "5", ""), (ids["a/b/2"], "a/b/2", "5", "")]
    assert page.body.cursor == cursor_at("a/b/2", ids["a/b/2"])
    assert wire.search(UNDER_A, attributes=["FilePath"], count=5).body.cursor == ""
    assert paths(UNDER_A, cursor=page.body.cursor) == paths(UNDER_A, cursor=cursor_at("a/b0")) == PATHS[2:5]
    assert paths(("FilePath", "prefix", "b"), cursor=cursor_at("a")) == []
    assert paths(("FilePath", "prefix", ""), ROOT) == PATHS
    assert paths(("FilePath", "eq", "a/b")) == []
    assert paths(("FilePath", "ne", "b"), ("Missing", "absent", "")) == PATHS[:5]

    bare = wire.search(UNDER_A, count=2)
    assert (bare.rows, bare.body.cursor) == ([(ids["a/b/1"],), (ids["a/b/2"],)], page.body.cursor)
    by_id, ordered = wire.search(count=2), sorted((object_id,) for object_id in ids.values())
    assert (by_id.rows, base64.b64decode(by_id.body.cursor)) == (ordered[:2], ordered[1][0])
    assert wire.search(cursor=by_id.body.cursor).rows == ordered[2:]


def test_numeric_searches_and_their_cursors(network):
    wire = connect(network)
    ids = {value: wire.put(b"", {"N": value}) for value in ("-20", "-3", "007", "10", "ten")}
    page = wire.search(("N", "ge", "-20"), attributes=["N"], count=2)
    assert [row[1] for row in page.rows] == ["-20", "-3"]
    assert base64.b64decode(page.body.cursor) == b"N\0\0" + b"\xff" * 31 + b"\xfc" + ids["-3"]
    rest = wire.search(("N", "ge", "-20"), attributes=["N"], cursor=page.body.cursor)
    assert rest.rows == [(ids["007"], "7"), (ids["10"], "10")]
    assert [row[1] for row in wire.search(("N", "gt", "-20"), ("N", "lt", "10"), attributes=["N"]).rows] == ["-3", "7"]
    assert wire.search(("N", "eq", "007"), attributes=["N"]).rows == [(ids["007"], "007")]


def test_bad_searches_are_refused(network):
    wire = connect(network)
    misshapen = {
        "no rows": wire.search(count=0),
        "too many rows": wire.search(count=1001),
        "too many filters": wire.search(*[UNDER_A] * 9),
        "too many attributes": wire.search(UNDER_A, attributes=["FilePath"] * 9),
        "first attribute is not filtered first": wire.search(ROOT, UNDER_A, attributes=["FilePath"]),
        "ID filter": wire.search(("$Object:objectID", "eq", "x")),
        "flag with a value": wire.search(("$Object:ROOT", "eq", "1")),
        "zero ttl": wire.search(ttl=0),
    }
    unreadable = {
        "not a number": wire.search(("N", "ge", "x")),
        "not Base64": wire.search(UNDER_A, attributes=["FilePath"], cursor="?"),
        "cursor of another key": wire.search(UNDER_A, attributes=["FilePath"], cursor=cursor_at("a", key="FileName")),
        "cursor without a value": wire.search(UNDER_A, attributes=["FilePath"], cursor=cursor_at("")),
        "empty ID prefix": wire.search(("__NEOFS__ASSOCIATE", "prefix", ""), attributes=["__NEOFS__ASSOCIATE"]),
    }
    for cases, code in ((misshapen, 1024), (unreadable, 1028)):
        assert {name: answer.code for name, answer in cases.items()} == dict.fromkeys(cases, code)
    with pytest.raises(grpc.RpcError) as failure:
        wire.call("object", "Search", wire.query([]))
    assert failure.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_basic_acl(network):
    for basic_acl, readable in ((0x1C8C8CCC, 2048), (PUBLIC_READ, 0)):
        owner = connect(network, basic_acl=basic_acl)
        stored, stranger = owner.put(b"abc"), owner.stranger()
        reads = [stranger.ask("Get", stored), stranger.ask("Head", stored), stranger.search()]
        writes = [stranger.send(stranger.make()), stranger.ask("Delete", stored), stranger.mark("TOMBSTONE", stored)]
        assert [answer.code for answer in reads + writes] == [readable] * 3 + [2048] * 3


def test_eacl_and_bearer_tokens(network):
    owner = connect(network, basic_acl=EACL_PUBLIC_READ_WRITE)
    stranger, others = owner.stranger(), [{"role": "OTHERS"}]
    plain, secret = owner.put(b"plain"), owner.put(b"secret", {"Secret": "yes"})
    is_secret = {"header_type": "OBJECT", "match_type": "STRING_EQUAL", "key": "Secret", "value": "yes"}
    hide = {"operation": "GET", "action": "DENY", "targets": others, "filters": [is_secret]}
    assert owner.set_eacl(owner.table(hide, {"operation": "PUT", "action": "DENY", "targets": others})).code == 0
    deadline = time.monotonic() + 10  # real nodes hear of the table a moment later
    while stranger.ask("Get", secret).code != 2048:
        assert time.monotonic() < deadline
        time.sleep(0.1)
    assert stranger.ask("Get", plain).data == b"plain"

    def put_with(token):
        return stranger.send(stranger.make(), bearer_token=token).code

    allow = owner.table({"operation": "PUT", "action": "ALLOW", "targets": others})
    refused = [
        None,
        owner.bearer(allow, epochs=-1),
        owner.bearer(allow, user=owner.key.owner_id),
        stranger.bearer(allow),
    ]
    assert [put_with(token) for token in refused] == [2048] * 4
    assert put_with(owner.bearer(allow, user=stranger.key.owner_id)) == 0
