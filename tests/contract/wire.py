"""A bare client that sends exactly what it is told, right or wrong, and returns what comes back."""

import hashlib
import importlib
import itertools
import time
import uuid
from typing import NamedTuple

import grpc

from neofsfs.client.auth.keys import Key
from neofsfs.client.ids import encode_id
from neofsfs.client.object.erasure import Codec
from neofsfs.protocol import acl_pb2, object_pb2, refs_pb2, session_pb2
from neofsfs.sandbox.methods import Method
from neofsfs.sandbox.signatures import seal, sign

VERSION = {"major": 2, "minor": 25}
EXPIRATION = "__NEOFS__EXPIRATION_EPOCH"
MATCHES = {"eq": 1, "ne": 2, "absent": 3, "prefix": 4, "gt": 5, "ge": 6, "lt": 7, "le": 8, "flag": 0}
ROOT = ("$Object:ROOT", "flag", "")


class Answer(NamedTuple):
    code: int
    message: str
    replies: list

    @property
    def bodies(self):
        return [reply.body for reply in self.replies]

    @property
    def body(self):
        assert self.code in (0, 1), self
        return self.bodies[0]

    @property
    def data(self):
        assert self.code == 0, self
        return b"".join(body.chunk for body in self.bodies)

    @property
    def rows(self):
        return [(row.id.value, *row.attributes) for row in self.body.result]

    @property
    def cause(self):
        """The code, or the one in the text if storing has wrapped it."""
        _, found, tail = self.message.rpartition("code = ")
        return int(tail.split()[0]) if self.code == 1024 and found and tail[0].isdigit() else self.code


def id_of(head):
    return head.object_id.value


def pairs(attributes):
    return [{"key": key, "value": value} for key, value in (attributes or {}).items()]


def family(parent):
    return {"parent": parent.object_id, "parent_signature": parent.signature, "parent_header": parent.header}


class Wire:
    def __init__(self, network, container, secret=None):
        self.network, self.container, self.key = network, container, Key(secret or network.key)
        self.nodes = range(len(network.endpoints))

    def stranger(self):
        return Wire(self.network, self.container, Key.generate().secret)

    def call(self, package, name, *bodies, node=0, spoil=None, timeout=30, at_most=None, **meta):
        method = Method(importlib.import_module(f"neofsfs.protocol.{package}_pb2"), name, None, None)
        requests = [
            method.request_type(body=body, meta_header={"version": VERSION, "ttl": 2, **meta}) for body in bodies
        ]
        for request in requests:
            covered = {"body": request.body, "meta": request.meta_header, "origin": refs_pb2.Signature()}
            for part, message in covered.items():
                getattr(request.verify_header, f"{part}_signature").CopyFrom(
                    sign(self.key, message.SerializeToString())
                )
            if spoil:
                spoil(request)
        with grpc.insecure_channel(self.network.endpoints[node], [("grpc.use_local_subchannel_pool", 1)]) as channel:
            rpc = channel.stream_stream(f"/{method.service}/{name}")
            stream = rpc((request.SerializeToString() for request in requests), timeout=timeout)
            replies = [method.reply_type.FromString(reply) for reply in itertools.islice(stream, at_most)]
        status = (replies[-1] if replies else method.reply_type()).meta_header.status
        return Answer(status.code, status.message, replies)

    @property
    def epoch(self):
        return self.call("netmap", "NetworkInfo", {}).body.network_info.current_epoch

    def node_key(self, node):
        return self.call("netmap", "LocalNodeInfo", {}, node=node).body.node_info.public_key

    def header(self, payload=b"", attributes=None, **fields):
        defaults = {
            "version": VERSION,
            "container_id": {"value": self.container},
            "owner_id": {"value": self.key.owner_id},
            "creation_epoch": 1,
            "payload_length": len(payload),
            "payload_hash": {"type": refs_pb2.SHA256, "sum": hashlib.sha256(payload).digest()},
            "attributes": pairs(attributes),
        }
        return object_pb2.Header(**defaults | fields)

    def make(self, payload=b"", attributes=None, **fields):
        return seal(self.header(payload, attributes, **fields), self.key)

    def send(self, head, payload=b"", **options):
        init = {field.name: value for field, value in head.ListFields()}
        chunks = [{"chunk": payload[at : at + 700_000]} for at in range(0, len(payload), 700_000)]
        return self.call("object", "Put", {"init": init}, *chunks, **options)

    def put(self, payload=b"", attributes=None, **options):
        return self.send(self.make(payload, attributes), payload, **options).body.object_id.value

    def stream(self, payload, attributes=None, declared=None, **options):
        """An unsigned Put, which the node finishes."""
        header = self.header(payload, attributes, payload_hash=None, payload_length=declared or len(payload))
        return self.send(object_pb2.Object(header=header), payload, **options)

    def mark(self, kind, target, epochs=5, **options):
        """Put a TOMBSTONE or a LOCK."""
        attributes = {"__NEOFS__ASSOCIATE": encode_id(target), EXPIRATION: str(self.epoch + epochs)}
        return self.send(self.make(b"", attributes, object_type=kind), **options)

    def split(self, payloads, attributes):
        """Return the root, and each child and then the link as (head, payload)."""
        root = self.make(b"".join(payloads), attributes)
        draft = self.header(b"", attributes, payload_hash=None)
        children = [self.make(payloads[0], split={"parent_header": draft})]
        for number, payload in enumerate(payloads[1:], 2):
            chained = {"first": children[0].object_id, "previous": children[-1].object_id}
            children.append(self.make(payload, split=chained | (family(root) if number == len(payloads) else {})))
        listed = [{"id": child.object_id, "size": child.header.payload_length} for child in children]
        return root, [*zip(children, payloads, strict=True), self.link(root, listed)]

    def link(self, root, listed):
        payload = object_pb2.Link(children=listed).SerializeToString()
        return self.make(payload, object_type="LINK", split={"first": listed[0]["id"], **family(root)}), payload

    def encode(self, payload, attributes, signed=False):
        """Return the parent of an EC 2/1 object, and each part as (head, payload)."""
        pieces = [bytes(piece) for piece in Codec(2, 1).encode(payload)]
        hashes = {"__NEOFS__EC_PART_HASHES": ",".join(hashlib.sha256(piece).hexdigest() for piece in pieces)}
        parent = self.make(payload, attributes if signed else attributes | hashes)
        made = [self.header(piece, part(index), split=family(parent)) for index, piece in enumerate(pieces)]
        return parent, [(seal(each, self.key if signed else None), p) for each, p in zip(made, pieces, strict=True)]

    def ask(self, name, object_id, body=None, **options):
        address = {"container_id": {"value": self.container}, "object_id": {"value": object_id}}
        return self.call("object", name, {"address": address, **(body or {})}, **options)

    def query(self, filters):
        conditions = [{"key": key, "match_type": MATCHES[match], "value": value} for key, match, value in filters]
        return {"container_id": {"value": self.container}, "version": 1, "filters": conditions}

    def search(self, *filters, attributes=(), cursor="", count=1000, **options):
        body = self.query(filters) | {"attributes": attributes, "cursor": cursor, "count": count}
        return self.call("object", "SearchV2", body, **options)

    def holders(self, object_id):
        return [node for node in self.nodes if self.ask("Head", object_id, node=node, ttl=1).code == 0]

    def _signed(self, token):
        token.signature.CopyFrom(sign(self.key, token.body.SerializeToString()))
        return token

    def session_v1(self, verb="PUT", node=0, epochs=5):
        owner, until = {"value": self.key.owner_id}, self.epoch + epochs
        made = self.call("session", "Create", {"owner_id": owner, "expiration": until}, node=node).body
        context = {"verb": verb, "target": {"container": {"value": self.container}}}
        body = {"id": uuid.uuid4().bytes, "owner_id": owner, "lifetime": {"exp": until}, "object": context}
        return self._signed(session_pb2.SessionToken(body=body | {"session_key": made.session_key}))

    def session_v2(self, subjects, verbs=("OBJECT_PUT",), start=-600, end=600, origin=None):
        now = int(time.time())
        body = {
            "issuer": {"value": self.key.owner_id},
            "subjects": [{"owner_id": {"value": subject}} for subject in subjects],
            "lifetime": {"iat": now + start, "nbf": now + start, "exp": now + end},
            "contexts": [{"container": {"value": self.container}, "verbs": verbs}],
        }
        return self._signed(session_pb2.SessionTokenV2(body=body, origin=origin))

    def table(self, *records):
        return acl_pb2.EACLTable(version=VERSION, container_id={"value": self.container}, records=records)

    def bearer(self, table, epochs=5, user=None):
        body = {"eacl_table": table, "lifetime": {"exp": self.epoch + epochs}, "issuer": {"value": self.key.owner_id}}
        return self._signed(acl_pb2.BearerToken(body=body | ({"owner_id": {"value": user}} if user else {})))

    def set_eacl(self, table):
        signature = {"key": self.key.public, "sign": self.key.sign(table.SerializeToString())}
        return self.call("container", "SetExtendedACL", {"eacl": table, "signature": signature})


def part(index):
    """The attributes of an EC part, which are also the X-headers that ask for it."""
    return {"__NEOFS__EC_RULE_IDX": "0", "__NEOFS__EC_PART_IDX": str(index)}


def connect(network, policy="REP 2", **options):
    return Wire(network, network.create_container(policy, **options))
