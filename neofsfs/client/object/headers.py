"""Object headers and LINK payloads: building and signing ours, checking everyone else's. No I/O.

An ID is the hash of its header, so a header that matches its ID is the right one whoever sent it. The signature says
who wrote it, which matters most for a LINK: nothing but its owner's signature ties it to the root that it describes.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from google.protobuf.message import DecodeError

from neofsfs.client.auth import keys
from neofsfs.client.auth.identity import Grant, delegation_chain, signature
from neofsfs.client.auth.keys import OWNER_ID_SIZE, Key
from neofsfs.client.base.dialect import ApiVersion
from neofsfs.client.base.wire import field
from neofsfs.client.errors import BadRequest, Corrupt
from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import Child, ObjectHeader
from neofsfs.protocol import object_pb2, refs_pb2
from neofsfs.protocol.object_pb2 import Header, Link
from neofsfs.protocol.refs_pb2 import Signature
from neofsfs.protocol.session_pb2 import SessionToken, SessionTokenV2

NONCE = "__NEOFS__NONCE"
ASSOCIATE = "__NEOFS__ASSOCIATE"
EXPIRATION = "__NEOFS__EXPIRATION_EPOCH"
EC_RULE = "__NEOFS__EC_RULE_IDX"
EC_PART = "__NEOFS__EC_PART_IDX"
EC_HASHES = "__NEOFS__EC_PART_HASHES"

MAX_HEADER_SIZE = 16 << 10
EMPTY_HASH = hashlib.sha256().digest()

_OWNERS_CHECKED_SINCE: ApiVersion = (2, 18)  # nodes took older objects from any signer, and with any session
_TYPE_NAMES = {number: name for name, number in object_pb2.ObjectType.items()}

Attributes = Sequence[tuple[str, str]]


class Signed(NamedTuple):
    id: bytes
    header: Header
    signature: Signature | None  # EC parts have none since NeoFS 0.55

    @property
    def size(self) -> int:
        return self.header.payload_length

    @property
    def sha256(self) -> bytes | None:
        """Returns the payload's hash, or None for the homomorphic hash that older nodes took in its place."""
        checksum = self.header.payload_hash
        return None if checksum.type == refs_pb2.TZ else checksum.sum

    def attribute(self, key: str) -> str | None:
        return next((attribute.value for attribute in self.header.attributes if attribute.key == key), None)

    def parent(self) -> "Signed":
        split = self.header.split
        return Signed(split.parent.value, split.parent_header, split.parent_signature)


def draft(container: bytes, version: ApiVersion, grant: Grant, epoch: int, attributes: Attributes = ()) -> Header:
    """Builds and returns a header that lacks only its payload's length and hash."""
    header = Header(creation_epoch=epoch, session_token=grant.session_v1, session_token_v2=grant.session_v2)
    header.version.major, header.version.minor = version
    header.container_id.value = container
    header.owner_id.value = grant.owner
    add_attributes(header, attributes)
    return header


def add_attributes(header: Header, attributes: Attributes) -> None:
    for key, value in attributes:
        header.attributes.add(key=key, value=value)


def set_payload(header: Header, size: int, digest: bytes) -> None:
    header.payload_length = size
    header.payload_hash.type = refs_pb2.SHA256
    header.payload_hash.sum = digest


def set_parent(header: Header, parent: Signed) -> None:
    assert parent.signature is not None
    header.split.parent.value = parent.id
    header.split.parent_signature.CopyFrom(parent.signature)
    header.split.parent_header.CopyFrom(parent.header)


def id_of(header: Header) -> bytes:
    return hashlib.sha256(header.SerializeToString()).digest()


def sign(header: Header, key: Key) -> Signed:
    object_id = id_of(header)
    return Signed(object_id, header, signature(key, field(1, object_id)))


def check_attributes(attributes: Attributes) -> None:
    """Raises BadRequest for invalid attributes. Nodes refuse them too, but with a status that asks for a retry."""
    if len(dict(attributes)) != len(attributes):
        raise BadRequest("an attribute is given twice")
    for key, value in attributes:
        if not key or not value or "\0" in key or "\0" in value:
            raise BadRequest(f"attribute {key[:60]!r} is empty or holds a NUL")
        try:
            (key + value).encode()
        except UnicodeEncodeError:
            raise BadRequest(f"attribute {key[:60]!r} is not valid Unicode") from None


def check_size(header: Header, room: int = 0) -> None:
    size = header.ByteSize() + room
    if size > MAX_HEADER_SIZE:
        raise BadRequest(f"the attributes make a header of {size} bytes; nodes take at most {MAX_HEADER_SIZE}")


def authenticate(signed: Signed, container: bytes, object_id: bytes, magic: int | None = None) -> bool:
    """Raises Corrupt unless this is that object's header. Returns whether its owner provably wrote it.

    Given the network's `magic`, a single-signature N3 witness counts as proof.
    """
    header = signed.header
    if id_of(header) != object_id:
        raise Corrupt("the header does not match its ID")
    if header.container_id.value != container or len(header.owner_id.value) != OWNER_ID_SIZE:
        raise Corrupt("the header names another container or no owner")
    if signed.signature is None:
        raise Corrupt("the header is not signed")
    signer = _signer(signed.signature, field(1, object_id), magic)
    try:
        if header.HasField("session_token_v2"):
            owner = _owner_by_v2(header.session_token_v2.SerializeToString(), signer)
        elif header.HasField("session_token"):
            owner = _owner_by_v1(header.session_token.SerializeToString(), keys.compress(signed.signature.key))
        else:
            owner = signer
        if owner not in (None, header.owner_id.value):
            raise Corrupt("the header is not signed for its owner")
    except Corrupt:
        if _version(header) >= _OWNERS_CHECKED_SINCE:
            raise
        return False
    return signer is not None and owner is not None


def root_named_by(child: Signed, container: bytes, root_id: bytes, magic: int) -> Signed:
    """Takes the root's header from its LINK or last child, and returns it.

    Anyone can write one that names this root, so this raises Corrupt unless the root's owner did.
    """
    root = child.parent()._replace(id=root_id)
    owner = root.header.owner_id.value
    proven = authenticate(child, container, child.id, magic)
    needs_proof = authenticate(root, container, root_id, magic) or expects_proof(root)
    if child.header.owner_id.value == owner and (proven or not needs_proof):
        return root
    # An S3 gateway that slices owns the root, and signs the children in its user's name.
    if child.signature is not None and _signer(child.signature, field(1, child.id), magic) == owner:
        return root
    raise Corrupt("the list of children was not written by the object's owner")


def expects_proof(root: Signed) -> bool:
    """Tells whether a root's signature can be checked without the chain, in which case its LINK's must be too."""
    header = root.header
    if _is_signed_by_script(root):
        return False
    if header.HasField("session_token_v2"):
        return all(
            token.signature.scheme != refs_pb2.N3 and not any(subject.nns_name for subject in token.body.subjects)
            for token in delegation_chain(header.session_token_v2)
        )
    return header.session_token.signature.scheme != refs_pb2.N3 and _version(header) >= _OWNERS_CHECKED_SINCE


def summary(signed: Signed) -> ObjectHeader:
    header = signed.header
    return ObjectHeader(
        signed.id,
        header.payload_length,
        {attribute.key: attribute.value for attribute in header.attributes},
        keys.address_of(header.owner_id.value),
        header.creation_epoch,
        _TYPE_NAMES.get(header.object_type, str(header.object_type)),
        header.payload_hash.sum,
    )


def part_hashes(parent: Signed, count: int) -> list[bytes] | None:
    """Returns the hashes of all `count` EC parts, rule by rule, or None: older nodes do not record them."""
    try:
        hashes = [bytes.fromhex(text) for text in (parent.attribute(EC_HASHES) or "").split(",")]
    except ValueError:
        return None
    return hashes if len(hashes) == count and all(len(digest) == ID_SIZE for digest in hashes) else None


def encode_link(children: Iterable[Child]) -> bytes:
    link = Link()
    for child in children:
        link.children.add(size=child.size).id.value = child.id
    return link.SerializeToString()


def decode_link(payload: bytes, root_size: int) -> list[Child]:
    try:
        link = Link.FromString(payload)
    except DecodeError:
        raise Corrupt("the LINK is malformed") from None
    return lay_out([(child.id.value, child.size) for child in link.children], root_size)


def lay_out(pieces: Sequence[tuple[bytes, int]], root_size: int) -> list[Child]:
    """Turns (ID, size) pairs into children with offsets. Raises Corrupt unless they add up to `root_size`."""
    *offsets, total = accumulate((size for _, size in pieces), initial=0)
    if total != root_size or not pieces or any(len(child_id) != ID_SIZE for child_id, _ in pieces):
        raise Corrupt(f"the children do not add up to the object's {root_size} bytes")
    return [Child(child_id, offset, size) for (child_id, size), offset in zip(pieces, offsets, strict=True)]


def _version(header: Header) -> ApiVersion:
    return header.version.major, header.version.minor


def _is_signed_by_script(signed: Signed) -> bool:
    """Tells whether the writer's account is a script that only the chain can run, such as a multi-signature one.

    No ID covers a signature, and anyone can swap in a witness. So the header must name the script's account.
    """
    if signed.signature is None or signed.signature.scheme != refs_pb2.N3 or keys.sole_key(signed.signature.key):
        return False
    subjects = [subject.owner_id.value for subject in signed.header.session_token_v2.body.subjects]
    return keys.account_of_script(signed.signature.key) in (subjects or [signed.header.owner_id.value])


def _signer(signed: Signature, data: bytes, magic: int | None = None) -> bytes | None:
    """Checks a signature. Returns its account, or None for a witness that only the chain can confirm."""
    if signed.scheme == refs_pb2.N3:
        confirmed = magic is not None and keys.verify_witness(signed.key, signed.sign, data, magic)
        return keys.account_of_script(signed.key) if confirmed else None
    if not keys.verify(signed.key, signed.scheme, signed.sign, data):
        raise Corrupt("a signature in the header is wrong")
    return keys.owner_id_of(signed.key)


@lru_cache(maxsize=256)
def _owner_by_v1(encoded: bytes, signing_key: bytes) -> bytes | None:
    token = SessionToken.FromString(encoded)
    if token.body.session_key != signing_key:
        raise Corrupt("the header's session is not its signer's")
    return _signer(token.signature, token.body.SerializeToString())


@lru_cache(maxsize=256)
def _owner_by_v2(encoded: bytes, signer: bytes | None) -> bytes | None:
    proven = signer is not None
    for token in delegation_chain(SessionTokenV2.FromString(encoded)):
        subjects = token.body.subjects
        if signer not in [subject.owner_id.value for subject in subjects]:
            if signer is not None and not any(subject.nns_name for subject in subjects):
                raise Corrupt("the header's session is not its signer's")
            proven = False
        issuer = _signer(token.signature, token.body.SerializeToString())
        signer = token.body.issuer.value
        if issuer not in (None, signer):
            raise Corrupt("the header's session is not signed by its issuer")
        proven = proven and issuer is not None
    return signer if proven else None
