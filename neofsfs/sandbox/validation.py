"""The rules that a header must meet before a node accepts its payload."""

import base58

from neofsfs.client.auth.keys import owner_id_of
from neofsfs.client.object.headers import id_of
from neofsfs.protocol import object_pb2, refs_pb2
from neofsfs.sandbox import headers, status, tokens
from neofsfs.sandbox.cluster import Cluster, ContainerState
from neofsfs.sandbox.signatures import is_signed
from neofsfs.sandbox.status import require

_MAX_HEADER_SIZE = 16 << 10
_MAX_NESTING = 2
WITH_TARGET = (object_pb2.TOMBSTONE, object_pb2.LOCK)


def check_header_size(header: object_pb2.Header) -> None:
    size = header.ByteSize()
    require(size <= _MAX_HEADER_SIZE, f"object header length exceeds the limit: {size}>{_MAX_HEADER_SIZE}")


def associated_object(header: object_pb2.Header) -> bytes:
    try:
        target = base58.b58decode(headers.attributes_of(header).get(headers.ASSOCIATE, ""))
    except ValueError:
        target = b""
    require(len(target) == 32 and any(target), "object has zero associated object")
    return target


def needs_homomorphic_hash(cluster: Cluster, container: ContainerState) -> bool:
    disabled = container.attributes.get("__NEOFS__DISABLE_HOMOMORPHIC_HASHING") == "true"
    return cluster.dialect.homomorphic_hash and not disabled


def check_draft(cluster: Cluster, container: ContainerState, header: object_pb2.Header) -> None:
    """Checks the header of an object that the node will finish and sign."""
    _check(cluster, container, object_pb2.Object(header=header), finished=False, depth=0)


def check_finished(cluster: Cluster, container: ContainerState, head: object_pb2.Object) -> None:
    header = head.header
    require(header.payload_length <= cluster.max_object_size, "payload size is greater than the limit")
    if needs_homomorphic_hash(cluster, container):
        require(header.HasField("homomorphic_hash"), "missing homomorphic payload checksum")
        checksum = header.homomorphic_hash
        require(checksum.type == refs_pb2.TZ and len(checksum.sum) == 64, "invalid homomorphic payload checksum")
    _check(cluster, container, head, finished=True, depth=0)


def _check(cluster: Cluster, container: ContainerState, head: object_pb2.Object, *, finished: bool, depth: int) -> None:
    header, split = head.header, head.header.split
    _check_fields(cluster, container, header)
    _check_attributes(cluster, header)
    is_part = _check_ec(cluster, container, head, finished=finished, is_parent=depth > 0)
    if split.split_id:
        require(len(split.split_id) == 16 and not split.first.value, "v1 split: invalid split ID, or first ID is set")
    elif header.object_type == object_pb2.LINK:
        require(split.first.value and split.parent_signature.sign, "v2 split: incorrect link object's parent header")
    elif split.first.value:
        require(split.previous.value, "v2 split: middle part does not have previous object ID")
    if finished:
        checksum = header.payload_hash
        require(checksum.type == refs_pb2.SHA256 and len(checksum.sum) == 32, "missing or invalid payload checksum")
        # An empty `split` vanishes when a node encodes the header again, and that changes the ID.
        canonical = split.ByteSize() or not header.HasField("split")
        require(canonical and head.object_id.value == id_of(header), "invalid identifier: incorrect object ID")
        if not is_part or cluster.dialect.signed_parts:
            _authenticate(head, owner_signs=not is_part)
    if parent := headers.parent_of(header):
        require(depth < _MAX_NESTING, f"max object nesting level {_MAX_NESTING} overflow")
        finished = is_part or bool(headers.chain_of(header) or parent.object_id.value)
        _check(cluster, container, parent, finished=finished, depth=depth + 1)


def _check_fields(cluster: Cluster, container: ContainerState, header: object_pb2.Header) -> None:
    known_types = [object_pb2.REGULAR, *WITH_TARGET]
    if not cluster.dialect.frostfs:
        known_types.append(object_pb2.LINK)
        version = (header.version.major, header.version.minor)
        require(not (2, 7) <= version < (2, 18), "invalid version for a non-replicated object")
        check_header_size(header)
    require(header.object_type in known_types, "unsupported object type")
    require(header.container_id.value == container.id, "parent is in another container")
    require(len(header.owner_id.value) == 25, "incorrect object owner")
    both = header.HasField("session_token") and header.HasField("session_token_v2")
    require(not both, "both V1 and V2 session tokens are set")


def _check_attributes(cluster: Cluster, header: object_pb2.Header) -> None:
    attributes = headers.attributes_of(header)
    require(len(attributes) == len(header.attributes), "invalid attributes: duplication of attributes detected")
    for key, value in attributes.items():
        require(key and value, "invalid attributes: empty attribute key or value")
        require("\0" not in key + value, "invalid attributes: illegal zero byte")
    if header.object_type in WITH_TARGET:
        require(headers.EXPIRATION in attributes, "expiration attribute: it is missing")
        if not cluster.dialect.frostfs:
            associated_object(header)
            require(not header.payload_length, "a tombstone or a lock has a payload")
    if expiration := attributes.get(headers.EXPIRATION):
        require(headers.is_number(expiration), "expiration attribute: not an epoch")
        require(int(expiration) >= cluster.epoch, f"object has expired: {expiration}, current: {cluster.epoch}")


def _authenticate(head: object_pb2.Object, *, owner_signs: bool) -> None:
    header, signature = head.header, head.signature
    require(is_signed(signature, head.object_id.SerializeToString()), "authenticate: signature mismatch")
    if not owner_signs:
        return
    acting_for = owner_id_of(signature.key)
    try:
        if header.HasField("session_token"):
            tokens.authenticate_v1(header.session_token)
            require(header.session_token.body.session_key == signature.key, "session token is not for object's signer")
            acting_for = header.session_token.body.owner_id.value
        elif header.HasField("session_token_v2"):
            token = header.session_token_v2
            require(acting_for in tokens.subjects_of(token), "session token is not for object's signer")
            acting_for = tokens.authenticate_v2(token).body.issuer.value
    except status.StatusError as refusal:
        raise status.StatusError(status.INTERNAL, f"authenticate: {refusal}") from None
    require(acting_for == header.owner_id.value, "authenticate: owner mismatches signature or session issuer")


def _check_ec(
    cluster: Cluster, container: ContainerState, head: object_pb2.Object, finished: bool, is_parent: bool
) -> bool:
    """Checks a header against the container's EC rules. Returns whether the object is an EC part."""
    header = head.header
    attributes = headers.attributes_of(header)
    ec_keys = {key for key in attributes if key.startswith(headers.EC_PREFIX)}
    if not container.policy.ec_rules or header.object_type != object_pb2.REGULAR or not finished:
        require(not ec_keys, "object cannot have EC attributes here")
        return False
    if is_parent:
        allowed = set() if cluster.dialect.signed_parts else {headers.EC_HASHES}
        require(ec_keys <= allowed, "parent object has a prohibited EC attribute")
        return False
    require(ec_keys, "missing EC part info in signed object")
    require(len(ec_keys) == len(attributes), "mix of EC and non-EC attributes")
    require(head.HasField("signature") == cluster.dialect.signed_parts, "wrongly signed or unsigned EC part object")
    _check_part(cluster, container, header)
    return True


def _check_part(cluster: Cluster, container: ContainerState, header: object_pb2.Header) -> None:
    require(not header.HasField("session_token"), "invalid EC part: session token detected")
    require(header.split.HasField("parent_header"), "invalid EC part: missing parent header")
    parent, rules = header.split.parent_header, container.policy.ec_rules
    for field in ("version", "container_id", "owner_id", "creation_epoch"):
        require(getattr(parent, field) == getattr(header, field), f"invalid EC part: diff {field} in parent and part")
    rule, index = headers.part_position(headers.attributes_of(header)) or (len(rules), 0)
    totals = [each.data_part_num + each.parity_part_num for each in rules]
    require(rule < len(rules) and index < totals[rule], "invalid EC part: rule or part index overflows the policy")
    expected = -(-parent.payload_length // rules[rule].data_part_num)
    require(header.payload_length == expected, f"invalid EC part: wrong part payload len: expected {expected}")
    if not cluster.dialect.signed_parts:
        hashes = headers.attributes_of(parent).get(headers.EC_HASHES, "").split(",")[sum(totals[:rule]) + index :]
        require(hashes[:1] == [header.payload_hash.sum.hex()], "EC part payload checksum does not equal parent's one")
