"""Says in a line or two why a command failed, whatever was raised."""

from neofsfs.client.errors import NeoFSError, Unreachable
from neofsfs.errors import UserError


def is_expected(error: Exception) -> bool:
    return isinstance(error, UserError | NeoFSError | OSError)


def explain(error: Exception) -> str:
    if isinstance(error, Unreachable):
        return f"{error}\nCheck the node's address (-r); `neofs-mount doctor` tests each step."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if is_expected(error):
        return str(error)
    return (
        f"internal error: {type(error).__name__}: {error}\n"
        "Please report it; NEOFS_MOUNT_LOG_LEVEL=debug shows where it happened."
    )
