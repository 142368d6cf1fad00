"""What can go wrong with a request. Each error prints as one line and survives pickling."""


class NeoFSError(Exception):
    """`retryable` tells whether the same request may succeed later with nobody changing anything."""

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
