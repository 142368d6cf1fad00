"""Headers, LINKs, attributes and replies from a hostile node: seeded fuzzing, and the forgeries that matter."""

import contextlib
import hashlib
import random

import pytest
from google.protobuf.message import DecodeError

from neofsfs.client import errors
from neofsfs.client.auth.identity import Grant, signature
from neofsfs.client.auth.keys import Key
from neofsfs.client.base import wire
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import BytesSource, Child, Filter
from neofsfs.client.object import headers
from neofsfs.client.object.headers import Signed
from neofsfs.client.read.ranges import block_hashes
from neofsfs.client.rpc import status
from neofsfs.client.search.order import Query
from neofsfs.client.store.payloads import digest
from neofsfs.protocol import object_pb2, refs_pb2, session_pb2
from neofsfs.protocol.status_pb2 import Status

CONTAINER = b"c" * 32
OWNER, NODE, STRANGER = (Key(bytes([number]) * 32) for number in (1, 2, 3))
SIZE = 300_000


def mutations(data, count=1500):
    generator = random.Random(len(data))
    for _ in range(count):
        mutated = bytearray(data)
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(mutated) + 1)
            mutated[at : at + generator.choice((0, 1, 1, 1, 9))] = generator.randbytes(
                generator.choice((0, 1, 1, 1, 5))
            )
        yield bytes(mutated)


def decodable(kind, candidates):
    for candidate in candidates:
        with contextlib.suppress(DecodeError):
            yield kind.FromString(candidate)


def session_v1(issuer=OWNER):
    token = session_pb2.SessionToken()
    token.body.owner_id.value, token.body.session_key = OWNER.owner_id, NODE.public
    token.signature.CopyFrom(signature(issuer, token.body.SerializeToString()))
    return Grant(OWNER.owner_id, session_v1=token)


def session_v2(issuer=OWNER, subject=NODE, origin=None):
    token = session_pb2.SessionTokenV2(origin=origin and origin.session_v2)
    token.body.issuer.value = issuer.owner_id
    token.body.subjects.add().owner_id.value = subject.owner_id
    token.signature.CopyFrom(signature(issuer, token.body.SerializeToString()))
    return Grant(OWNER.owner_id, session_v2=token)


def signed_by(key, grant):
    attributes = [*digest(BytesSource(bytes(SIZE))).attributes, (headers.EC_HASHES, ",".join(["ab" * 32] * 3))]
    header = headers.draft(CONTAINER, (2, 25), grant, 7, attributes)
    headers.set_payload(header, SIZE, hashlib.sha256(bytes(SIZE)).digest())
    return headers.sign(header, key)


GENUINE = {
    "owner": (OWNER, Grant(OWNER.owner_id)),
    "V1": (NODE, session_v1()),
    "V2": (NODE, session_v2()),
    "delegated": (NODE, session_v2(STRANGER, NODE, session_v2(OWNER, STRANGER))),
}
FORGED = {
    "stranger": (STRANGER, Grant(OWNER.owner_id)),
    "borrowed V1": (STRANGER, session_v1()),
    "self-made V1": (NODE, session_v1(STRANGER)),
    "borrowed V2": (STRANGER, session_v2()),
    "self-made V2": (NODE, session_v2(STRANGER)),
    "broken chain": (NODE, session_v2(STRANGER, NODE, session_v2(OWNER, NODE))),
}


@pytest.mark.parametrize("name", GENUINE)
def test_only_the_genuine_header_passes_for_its_id(name):
    good = signed_by(*GENUINE[name])
    assert headers.authenticate(good, CONTAINER, good.id)
    encoded = object_pb2.HeaderWithSignature(header=good.header, signature=good.signature).SerializeToString()
    for message in decodable(object_pb2.HeaderWithSignature, mutations(encoded)):
        signed = Signed(good.id, message.header, message.signature)
        with contextlib.suppress(errors.Corrupt):
            headers.authenticate(signed, CONTAINER, good.id)
            assert message.header == good.header
        # Anyone who may write can give a header of their own making an ID and a signature.
        own = headers.sign(message.header, GENUINE[name][0])
        with contextlib.suppress(errors.Corrupt):
            headers.authenticate(own, CONTAINER, own.id)
        assert headers.summary(own).size == own.size
        assert (hashes := headers.part_hashes(own, 3)) is None or list(map(len, hashes)) == [32] * 3
        assert (blocks := block_hashes(own)) is None or not blocks.matches(0, b"\1" * blocks.block_size)


@pytest.mark.parametrize("name", FORGED)
def test_a_header_not_signed_for_its_owner_is_refused(name):
    forged = signed_by(*FORGED[name])
    with pytest.raises(errors.Corrupt):
        headers.authenticate(forged, CONTAINER, forged.id)


def test_claiming_an_uncheckable_signature_or_an_old_version_proves_nothing():
    forged = signed_by(*FORGED["stranger"])
    assert headers.expects_proof(signed_by(*GENUINE["V2"]))
    forged.signature.scheme = refs_pb2.N3
    assert not headers.authenticate(forged, CONTAINER, forged.id)
    forged.header.version.minor = 17
    forged = headers.sign(forged.header, STRANGER)
    assert not headers.authenticate(forged, CONTAINER, forged.id)


def test_a_link_always_adds_up():
    children = [Child(bytes([number]) * 32, number * 1000, 1000) for number in range(5)]
    assert headers.decode_link(headers.encode_link(children), 5000) == children
    for mutated in mutations(headers.encode_link(children)):
        with contextlib.suppress(errors.Corrupt):
            decoded = headers.decode_link(mutated, 5000)
            assert decoded[-1].offset + decoded[-1].size == 5000 and all(len(child.id) == 32 for child in decoded)


@pytest.mark.parametrize(
    ("condition", "value"),
    [(Filter("FilePath", "prefix"), "a"), (Filter("N", "ge", "0"), "12"), (Filter("$Object:ownerID", "ne", "2"), "3x")],
)
def test_search_results_always_move_forward(condition, value):
    query, reply = Query(CONTAINER, [condition], [condition.key]), object_pb2.SearchV2Response.Body(cursor="x")
    for number in (2, 3, 4):
        reply.result.add(attributes=[value]).id.value = bytes([number]) * 32
    after = query.start((value, b"\1" * 32))
    for body in decodable(type(reply), mutations(reply.SerializeToString())):
        with contextlib.suppress(errors.NodeError):
            rows, position = query.merge([query.read(body, after, 3, "node")], 3)
            assert all(len(object_id) == 32 and len(values) == 1 for object_id, values in rows)
            assert position is None or (position > after and query.request(position, 1).cursor)


def test_the_chunk_shortcut_agrees_with_protobuf():
    for size in (0, 1, 127, 128, 129, 20_000):
        encoded = object_pb2.GetResponse.Body(chunk=bytes(size)).SerializeToString()
        assert wire.sole_field(memoryview(encoded), 2) == bytes(size)
        for mutated in mutations(encoded[:140], 300):
            chunk = wire.sole_field(memoryview(mutated), 2)
            assert chunk is None or chunk == object_pb2.GetResponse.Body.FromString(mutated).chunk


@pytest.mark.parametrize(
    ("code", "message", "kind"),
    [
        (1024, "incomplete object PUT by placement: code = 1024 message = x: code = 2050", errors.Locked),
        (1024, "not enough nodes for EC parts", errors.Incomplete),
        (1024, "\x1b[2Jboom\n" * 999, errors.NodeError),
        (2052, "", errors.AlreadyRemoved),
        (77777, "", errors.NodeError),
    ],
    ids=["inner code", "shortage", "escapes", "plain", "unknown"],
)
def test_a_status_becomes_one_safe_line(code, message, kind):
    error = status.error_for(Status(code=code, message=message), "host:1")
    assert type(error) is kind
    assert str(error).isprintable() and len(str(error)) < 400 and "host:1" in str(error)


def test_ids_round_trip_and_nothing_else_decodes():
    for raw in (bytes(32), b"\xff" * 32):
        assert decode_id(encode_id(raw)) == raw
    for text in ("", "0" * 44, "z" * 44, "é" * 44, "2" * 10**6, encode_id(bytes(31)), encode_id(b"a" * 32) + " "):
        with pytest.raises(ValueError, match="not a NeoFS ID"):
            decode_id(text)


@pytest.mark.parametrize(
    ("cause", "retryable"), [("invalid body signature: signature mismatch", True), ("missing origin signature", False)]
)
def test_a_request_that_a_node_garbled_on_its_way_is_tried_again(cause, retryable):
    refusal = Status(code=1026, message=f"invalid verification header at depth 0: {cause}")
    error = status.error_for(refusal, "host:1")
    assert (error.retryable, str(error)) == (retryable, f"signature refused: {refusal.message} (node host:1)")
