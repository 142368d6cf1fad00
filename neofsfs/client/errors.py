"""What can go wrong with a request. Each error prints as one line and survives pickling."""

from collections.abc import Sequence


class NeoFSError(Exception):
    """The base of the client's errors. `retryable` tells whether the same request may succeed later."""

    retryable = False


class Unreachable(NeoFSError):
    """No node that could serve the request answered in time."""

    retryable = True


class Incomplete(NeoFSError):
    """Too few nodes took part to satisfy the placement policy."""

    retryable = True


class NodeError(NeoFSError):
    """A node failed, was busy, or sent a reply that makes no sense."""

    retryable = True


class UnderMaintenance(NodeError):
    """A node answers, but serves no object until its operator is done."""


class SessionExpired(NeoFSError):
    """The session token has run out, or the node has forgotten it."""

    retryable = True


class NotFound(NeoFSError):
    """No node asked has the object."""


class AlreadyRemoved(NotFound):
    """The object has a tombstone."""


class AccessDenied(NeoFSError):
    """The basic ACL, the eACL or a token rules the request out."""


class Locked(NeoFSError):
    """A lock protects the object or container."""


class QuotaExceeded(NeoFSError):
    """The container or its owner has reached a hard quota."""


class Unpaid(NeoFSError):
    """The owner could not pay for the container. It takes no object, not even a tombstone, and will be erased."""


class ContainerNotFound(NeoFSError):
    """The network has no such container."""


class BadRequest(NeoFSError):
    """The request is invalid as it stands."""


class Corrupt(NeoFSError):
    """Every copy that could be read failed verification."""


class Unsupported(NeoFSError):
    """This network, or this way of reaching it, cannot do what was asked."""


class Cancelled(NeoFSError):
    """The caller gave up."""


class TimedOut(Unreachable):
    """A node that is otherwise alive left one request without progress for the whole timeout."""


class ReplyTooLarge(NodeError):
    """A reply does not fit in one gRPC message."""


def most_telling(errors: Sequence[NeoFSError]) -> NeoFSError:
    """Picks the most informative of several nodes' errors, and returns it."""
    for kind in (AlreadyRemoved, AccessDenied, Locked, QuotaExceeded, Unpaid, Corrupt, Incomplete):
        for error in errors:
            if isinstance(error, kind):
                return error
    return errors[-1]


def printable(text: str, limit: int = 300) -> str:
    """Returns a node's message as one short, printable line. Its end is kept, as that holds the cause."""
    if len(text) > limit:
        text = f"{text[: limit // 3]}...{text[-limit * 2 // 3 :]}"
    return "".join(char if char.isprintable() else " " for char in text)
