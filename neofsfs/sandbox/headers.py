"""Reading an object's header: its relatives, its attributes and the fields that a search sees."""

import functools
import uuid

from neofsfs.client.ids import encode_id
from neofsfs.protocol import object_pb2

EXPIRATION = "__NEOFS__EXPIRATION_EPOCH"
ASSOCIATE = "__NEOFS__ASSOCIATE"
EC_PREFIX = "__NEOFS__EC_"
EC_RULE = "__NEOFS__EC_RULE_IDX"
EC_PART = "__NEOFS__EC_PART_IDX"
EC_HASHES = "__NEOFS__EC_PART_HASHES"
ROOT = "$Object:ROOT"
PHYSICAL = "$Object:PHY"
EPOCH = "$Object:creationEpoch"

text_of = functools.lru_cache(maxsize=1024)(encode_id)


def attributes_of(header: object_pb2.Header) -> dict[str, str]:
    return {attribute.key: attribute.value for attribute in header.attributes}


def is_number(text: str) -> bool:
    """Tells whether the text is a decimal that fits 64 unsigned bits."""
    return text.isascii() and text.isdigit() and len(text) <= 20 and int(text) < 1 << 64


def part_position(attributes: dict[str, str]) -> tuple[int, int] | None:
    """Returns the rule and index that the attributes of an EC part, or a request's X-headers, name."""
    rule, index = attributes.get(EC_RULE, ""), attributes.get(EC_PART, "")
    return (int(rule), int(index)) if is_number(rule) and is_number(index) else None


def parent_of(header: object_pb2.Header) -> object_pb2.Object | None:
    """Returns the parent that a header carries, or None. The draft in a first child has no ID yet."""
    split = header.split
    if not split.HasField("parent_header"):
        return None
    return object_pb2.Object(
        object_id=split.parent if split.HasField("parent") else None,
        signature=split.parent_signature if split.HasField("parent_signature") else None,
        header=split.parent_header,
    )


def chain_of(header: object_pb2.Header) -> bytes:
    """Returns the ID that the children of one split object share, or empty bytes."""
    return header.split.first.value or header.split.split_id


def is_link(header: object_pb2.Header) -> bool:
    return header.object_type == object_pb2.LINK or bool(header.split.children)


def fields_of(header: object_pb2.Header, *, physical: bool) -> dict[str, str]:
    """Returns every field that a search filter or an eACL filter can name."""
    fields = attributes_of(header)
    fields.pop(EC_HASHES, None)
    fields["$Object:version"] = f"v{header.version.major}.{header.version.minor}"
    fields["$Object:ownerID"] = text_of(header.owner_id.value)
    fields["$Object:objectType"] = object_pb2.ObjectType.Name(header.object_type)
    fields["$Object:payloadLength"] = str(header.payload_length)
    fields["$Object:payloadHash"] = header.payload_hash.sum.hex()
    fields[EPOCH] = str(header.creation_epoch)
    if physical:
        fields[PHYSICAL] = "1"
    if not header.HasField("split"):
        if header.object_type == object_pb2.REGULAR:
            fields[ROOT] = "1"
        return fields
    split = header.split
    if split.first.value:
        fields["$Object:split.first"] = text_of(split.first.value)
    if split.parent.value:
        fields["$Object:split.parent"] = text_of(split.parent.value)
    if split.split_id:
        fields["$Object:split.splitID"] = str(uuid.UUID(bytes=split.split_id))
    return fields
