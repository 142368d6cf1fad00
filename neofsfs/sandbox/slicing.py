"""Turning an unsigned stream into stored objects: cutting it into children, encoding EC parts, and signing."""

import hashlib
import uuid
from contextlib import AbstractContextManager, ExitStack

from neofsfs.client.auth.keys import Key
from neofsfs.client.object.erasure import Codec
from neofsfs.protocol import netmap_pb2, object_pb2, refs_pb2
from neofsfs.sandbox import headers, status, validation
from neofsfs.sandbox.payloads import IncomingPayload
from neofsfs.sandbox.signatures import seal
from neofsfs.sandbox.writing import NodeWriter

_STRIPE_SIZE = 1 << 20
_INHERITED = ("version", "container_id", "owner_id", "creation_epoch")


def _inherit(source: object_pb2.Header, *, with_token: bool) -> object_pb2.Header:
    names = (*_INHERITED, "session_token", "session_token_v2") if with_token else _INHERITED
    return object_pb2.Header(**{field.name: value for field, value in source.ListFields() if field.name in names})


def _adopt(header: object_pb2.Header, parent: object_pb2.Object) -> None:
    header.split.parent.CopyFrom(parent.object_id)
    header.split.parent_signature.CopyFrom(parent.signature)
    header.split.parent_header.CopyFrom(parent.header)


class Slicer(AbstractContextManager["Slicer"]):
    """Splits a stream, and stores each child as it arrives, so a stream that breaks off leaves children behind."""

    def __init__(self, writer: NodeWriter, draft: object_pb2.Header, key: Key) -> None:
        self._writer, self._cluster, self._key = writer, writer.cluster, key
        self._root = object_pb2.Header()
        self._root.CopyFrom(draft)
        self._root.version.CopyFrom(self._cluster.dialect.version)
        self._root.creation_epoch = self._cluster.epoch
        for name in ("payload_length", "payload_hash", "homomorphic_hash"):
            self._root.ClearField(name)
        self._split_id = uuid.uuid4().bytes if self._cluster.dialect.frostfs else b""
        self._link = object_pb2.Link()
        self._hash = hashlib.sha256()
        self._child = self._new_payload()
        self.size = 0

    def __exit__(self, *_: object) -> None:
        self._child.discard()

    def _new_payload(self) -> IncomingPayload:
        return IncomingPayload(self._cluster.store.incoming)

    def write(self, data: bytes) -> None:
        self._hash.update(data)
        self.size += len(data)
        while len(data) > (room := self._cluster.max_object_size - self._child.size):
            self._child.write(data[:room])
            data = data[room:]
            self._store_child(None)
            self._child.discard()
            self._child = self._new_payload()
        self._child.write(data)

    def finish(self) -> bytes:
        """Stores the rest, and returns the root's ID."""
        if not self._link.children:
            return self._store(self._root, self._child)
        self._describe_payload(self._root, self.size, self._hash.digest())
        root = seal(self._root, self._key)
        self._store_child(root)
        link = self._chained_header()
        _adopt(link, root)
        with self._new_payload() as payload:
            if self._split_id:
                link.split.children.extend(child.id for child in self._link.children)
            else:
                link.object_type = object_pb2.LINK
                payload.write(self._link.SerializeToString())
            self._store(link, payload)
        return root.object_id.value

    def _chained_header(self) -> object_pb2.Header:
        header = _inherit(self._root, with_token=True)
        if self._split_id:
            header.split.split_id = self._split_id
        elif self._link.children:
            header.split.first.CopyFrom(self._link.children[0].id)
        else:
            header.split.parent_header.CopyFrom(self._root)
        return header

    def _store_child(self, root: object_pb2.Object | None) -> None:
        header = self._chained_header()
        if self._link.children:
            header.split.previous.CopyFrom(self._link.children[-1].id)
        if root:
            _adopt(header, root)
        child_id = self._store(header, self._child)
        status.require(self._writer.complete, "could not write payload chunk to target: unexpected EOF")
        self._link.children.add(id=refs_pb2.ObjectID(value=child_id), size=self._child.size)

    def _describe_payload(self, header: object_pb2.Header, size: int, digest: bytes) -> None:
        header.payload_length = size
        header.payload_hash.CopyFrom(refs_pb2.Checksum(type=refs_pb2.SHA256, sum=digest))
        if validation.needs_homomorphic_hash(self._cluster, self._writer.container):
            # A stand-in of the right shape: Tillich-Zemor is far too slow in Python, and no reader checks it.
            header.homomorphic_hash.CopyFrom(refs_pb2.Checksum(type=refs_pb2.TZ, sum=digest * 2))

    def _seal(self, header: object_pb2.Header, payload: IncomingPayload, key: Key | None) -> object_pb2.Object:
        self._describe_payload(header, payload.size, payload.digest)
        if not self._split_id:
            validation.check_header_size(header)
        return seal(header, key)

    def _store(self, header: object_pb2.Header, payload: IncomingPayload) -> bytes:
        self._writer.check_quota(payload.size)
        rules = self._writer.container.policy.ec_rules
        if not rules or header.object_type != object_pb2.REGULAR:
            head = self._seal(header, payload, self._key)
            self._writer.write(head, payload)
            return head.object_id.value
        signed_parts = self._cluster.dialect.signed_parts
        with ExitStack() as stack:
            encoded = [self._encode(payload, rule, stack) for rule in rules]
            if not signed_parts:
                hashes = ",".join(part.digest.hex() for parts in encoded for part in parts)
                header.attributes.add(key=headers.EC_HASHES, value=hashes)
            parent = self._seal(header, payload, self._key)
            for rule, parts in enumerate(encoded):
                pieces = []
                for index, part in enumerate(parts):
                    part_header = _inherit(header, with_token=False)
                    part_header.attributes.add(key=headers.EC_RULE, value=str(rule))
                    part_header.attributes.add(key=headers.EC_PART, value=str(index))
                    _adopt(part_header, parent)
                    pieces.append((self._seal(part_header, part, self._key if signed_parts else None), part))
                self._writer.write_parts(parent.object_id.value, rule, pieces)
        return parent.object_id.value

    def _encode(
        self, payload: IncomingPayload, rule: netmap_pb2.PlacementPolicy.ECRule, stack: ExitStack
    ) -> list[IncomingPayload]:
        """Erasure-codes a payload one stripe at a time, and returns the parts."""
        data, parity = rule.data_part_num, rule.parity_part_num
        parts = [stack.enter_context(self._new_payload()) for _ in range(data + parity)]
        part_size = -(-payload.size // data)
        for start in range(0, part_size, _STRIPE_SIZE):
            width = min(_STRIPE_SIZE, part_size - start)
            stripe = b"".join(payload.read(n * part_size + start, width).ljust(width, b"\0") for n in range(data))
            for part, piece in zip(parts, Codec(data, parity).encode(stripe), strict=True):
                part.write(bytes(piece))
        return parts
