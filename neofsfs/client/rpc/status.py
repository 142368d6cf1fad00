"""Turns the status in a node's reply into a typed error."""

import re

from neofsfs.client import errors
from neofsfs.protocol.status_pb2 import Status

OK = 0
INCOMPLETE = 1
INTERNAL = 1024
EACL_NOT_FOUND = 3073
AWAIT_TIMEOUT = 3075
_BAD_SIGNATURE = 1026
_ACCESS_DENIED = 2048
_CONTAINER_LOCKED = 3074

_ERRORS: dict[int, tuple[type[errors.NeoFSError], str]] = {
    INCOMPLETE: (errors.Incomplete, "too few nodes are up for the placement policy"),
    1025: (errors.BadRequest, "wrong network"),
    _BAD_SIGNATURE: (errors.BadRequest, "signature refused"),
    1027: (errors.UnderMaintenance, "under maintenance"),
    1028: (errors.BadRequest, "bad request"),
    1029: (errors.NodeError, "busy"),
    _ACCESS_DENIED: (errors.AccessDenied, "access denied"),
    2049: (errors.NotFound, "object not found"),
    2050: (errors.Locked, "object is locked"),
    2051: (errors.BadRequest, "only regular objects can be locked"),
    2052: (errors.AlreadyRemoved, "object already removed"),
    2053: (errors.NodeError, "range outside the object"),
    2054: (errors.QuotaExceeded, "quota exceeded"),
    3072: (errors.ContainerNotFound, "container not found"),
    EACL_NOT_FOUND: (errors.NotFound, "no eACL"),
    _CONTAINER_LOCKED: (errors.Locked, "container is locked"),
    AWAIT_TIMEOUT: (errors.NodeError, "the chain did not confirm the change in time"),
    4096: (errors.SessionExpired, "session not found"),
    4097: (errors.SessionExpired, "session token expired"),
}

# A failure while storing is reported as INTERNAL, and keeps its real code or cause only in the text.
_INNER_CODE = re.compile(r"code = (\d{1,4})\b")
_INNER_CAUSES = (2048, 2049, 2050, 2051, 2052, 2054, 3072, 4096, 4097)
_SHORTAGE = re.compile("incomplete object PUT|not enough nodes|number of replicas cannot be met")
_UNPAID = re.compile(r"container is unpaid since epoch (\d{1,20})")
_EPOCHS_UNTIL_ERASURE = 3  # a constant in the nodes' garbage collector


def error_for(status: Status, node: str, *, is_frostfs: bool = False) -> errors.NeoFSError:
    code = status.code
    if code in (INTERNAL, INCOMPLETE) and (unpaid := _UNPAID.search(status.message)):
        since = int(unpaid[1])
        return errors.Unpaid(
            f"the container is unpaid since epoch {since}, and nodes erase its objects for good when epoch "
            f"{since + _EPOCHS_UNTIL_ERASURE} begins; its owner must deposit GAS into NeoFS at once"
        )
    if code == INTERNAL:
        inner = [found for found in map(int, _INNER_CODE.findall(status.message)) if found in _INNER_CAUSES]
        if inner:
            code = inner[-1]
        elif _SHORTAGE.search(status.message):
            code = INCOMPLETE
    if is_frostfs and code == _CONTAINER_LOCKED:  # FrostFS gives this number to a refusal
        code = _ACCESS_DENIED
    kind, summary = _ERRORS.get(code, (errors.NodeError, f"status {code}"))
    if code == _BAD_SIGNATURE and "signature mismatch" in status.message:
        kind = errors.NodeError  # a busy 0.55 node can garble a request that it makes for us, and passes the refusal on
    reason = status.message
    if status.code == _ACCESS_DENIED and status.details:
        reason = status.details[0].value.decode(errors="replace")
    detail = f": {errors.printable(reason)}" if reason and reason != summary else ""
    return kind(f"{summary}{detail} (node {node})")
