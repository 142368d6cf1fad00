"""Extended ACL tables: reading neofs-cli's files, showing them, foreseeing a refusal, and those for sharing.

Operations have the names that `acl.OPERATIONS` gives.
"""

from pathlib import Path

from neofsfs.client.auth.acl import OPERATIONS
from neofsfs.client.auth.keys import OWNER_ID_SIZE, address_of
from neofsfs.client.base.message_files import decode_message
from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.protocol import acl_pb2
from neofsfs.textfile import describe, read_bytes

_MAX_FILE_SIZE = 1 << 20
_OPERATIONS = dict(enumerate(OPERATIONS, acl_pb2.GET))  # numbered in the order of the basic ACL
_ACTIONS: dict[int, str] = {acl_pb2.ALLOW: "allow", acl_pb2.DENY: "deny"}
_ROLES: dict[int, str] = {acl_pb2.USER: "owner", acl_pb2.SYSTEM: "system", acl_pb2.OTHERS: "others"}
_HEADERS: dict[int, str] = {acl_pb2.REQUEST: "request", acl_pb2.OBJECT: "object", acl_pb2.SERVICE: "service"}
_MATCHES: dict[int, str] = {
    acl_pb2.STRING_EQUAL: "=",
    acl_pb2.STRING_NOT_EQUAL: "!=",
    acl_pb2.NOT_PRESENT: "is absent",
    acl_pb2.NUM_GT: ">",
    acl_pb2.NUM_GE: ">=",
    acl_pb2.NUM_LT: "<",
    acl_pb2.NUM_LE: "<=",
}
_PUBLIC_KEY_SIZE = 33
_OBJECT_ID = "$Object:objectID"
_TABLE_VERSION = (2, 18)


def load_table(path: Path) -> acl_pb2.EACLTable:
    """Reads an eACL file, and returns its table. It refuses rules that could never apply, so no deny rule is lost."""
    name = describe(path, "eACL file")
    table = decode_message(read_bytes(path, "eACL file", _MAX_FILE_SIZE), acl_pb2.EACLTable, name)
    size = table.ByteSize()
    table.DiscardUnknownFields()
    if table.ByteSize() != size:
        raise UserError(f"{name} is not an eACL table; make one with `neofs-cli acl extended create`")
    for number, record in enumerate(table.records, 1):
        if problem := _problem(record):
            raise UserError(f"{name}: rule {number} {problem}")
    return table


def format_table(table: acl_pb2.EACLTable) -> str:
    """Returns one line for each rule, in the order that nodes try them."""
    return "\n".join(map(_format_record, table.records)) or "no rules"


def denies(table: acl_pb2.EACLTable, operation: str, *, is_owner: bool, public_key: bytes, owner_id: bytes) -> bool:
    """Tells whether the table refuses this sender the operation on every object."""
    code = acl_pb2.GET + OPERATIONS.index(operation.lower())
    role = acl_pb2.USER if is_owner else acl_pb2.OTHERS
    for record in table.records:
        if record.operation != code or not any(_names(target, role, public_key, owner_id) for target in record.targets):
            continue
        if record.action == acl_pb2.ALLOW:
            return False
        if not record.filters:
            return True
    return False


def may_deny_others(table: acl_pb2.EACLTable, operation: str) -> bool:
    """Tells whether the table refuses a stranger the operation on any object."""
    code = acl_pb2.GET + OPERATIONS.index(operation)
    for record in table.records:
        applies = record.operation == code and any(_names(each, acl_pb2.OTHERS, b"", b"") for each in record.targets)
        if applies and (record.action != acl_pb2.ALLOW or not record.filters):
            return record.action != acl_pb2.ALLOW
    return False


def closed_table(container_id: bytes, readable: bytes | None = None) -> acl_pb2.EACLTable:
    """Returns a table that lets others do nothing but read that one object. Nodes allow whatever no rule denies."""
    table, others = acl_pb2.EACLTable(), [{"role": "OTHERS"}]
    table.container_id.value = container_id
    table.version.major, table.version.minor = _TABLE_VERSION
    if readable:
        only = {"header_type": "OBJECT", "match_type": "STRING_EQUAL", "key": _OBJECT_ID, "value": encode_id(readable)}
        for operation in (acl_pb2.GET, acl_pb2.HEAD, acl_pb2.GETRANGE):
            table.records.add(operation=operation, action=acl_pb2.ALLOW, filters=[only], targets=others)
    for code in _OPERATIONS:
        table.records.add(operation=code, action=acl_pb2.DENY, targets=others)
    return table


def _names(target: acl_pb2.EACLRecord.Target, role: int, public_key: bytes, owner_id: bytes) -> bool:
    if target.role == acl_pb2.SYSTEM:
        return False
    if target.keys:  # they override the role
        return public_key in target.keys or owner_id in target.keys
    return target.role == role


def _problem(record: acl_pb2.EACLRecord) -> str | None:
    if record.operation not in _OPERATIONS:
        return "names no known operation"
    if record.action not in _ACTIONS:
        return "neither allows nor denies"
    if not record.targets or any(not target.keys and target.role not in _ROLES for target in record.targets):
        return "does not say whom it is for"
    if any(target.role == acl_pb2.SYSTEM for target in record.targets):
        return "is for the system role, which only the basic ACL controls"
    if any(len(key) not in (OWNER_ID_SIZE, _PUBLIC_KEY_SIZE) for target in record.targets for key in target.keys):
        return "has a key that is not the Base64 of a 33-byte public key or a 25-byte account"
    if any(f.header_type not in _HEADERS or f.match_type not in _MATCHES or not f.key for f in record.filters):
        return "has a filter that lacks a header type, a match type or a key"
    return None


def _format_record(record: acl_pb2.EACLRecord) -> str:
    targets = ", ".join(map(_format_target, record.targets)) or "nobody"
    line = f"{_ACTIONS.get(record.action, '?')} {_OPERATIONS.get(record.operation, '?')} for {targets}"
    if record.filters:
        line += " if " + " and ".join(map(_format_filter, record.filters))
    return line


def _format_target(target: acl_pb2.EACLRecord.Target) -> str:
    keys = [address_of(key) if len(key) == OWNER_ID_SIZE else key.hex() for key in target.keys]
    return ", ".join(keys) or _ROLES.get(target.role, "nobody")


def _format_filter(condition: acl_pb2.EACLRecord.Filter) -> str:
    text = f"{_HEADERS.get(condition.header_type, '?')} {condition.key!r} {_MATCHES.get(condition.match_type, '?')}"
    return text if condition.match_type == acl_pb2.NOT_PRESENT else f"{text} {condition.value!r}"
