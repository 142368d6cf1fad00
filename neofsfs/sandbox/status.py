"""The status codes that a node answers with, and the exception that carries one to the reply."""

INCOMPLETE = 1
INTERNAL = 1024
BAD_SIGNATURE = 1026
MAINTENANCE = 1027
BAD_REQUEST = 1028
BUSY = 1029
ACCESS_DENIED = 2048
NOT_FOUND = 2049
LOCKED = 2050
LOCK_NON_REGULAR = 2051
ALREADY_REMOVED = 2052
OUT_OF_RANGE = 2053
QUOTA_EXCEEDED = 2054
CONTAINER_NOT_FOUND = 3072
EACL_NOT_FOUND = 3073
CONTAINER_LOCKED = 3074
AWAIT_TIMEOUT = 3075
TOKEN_NOT_FOUND = 4096
TOKEN_EXPIRED = 4097


class StatusError(Exception):
    """Ends a call with a NeoFS status. `reason` travels as the status's detail."""

    def __init__(self, code: int, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.reason = reason

    def while_storing(self) -> "StatusError":
        """Returns this error as a real node reports it while storing: with its code only in the text."""
        cause = f"status: code = {self.code} message = {self.message}"
        return StatusError(INTERNAL, f"incomplete object PUT by placement: {cause}")


def require(condition: object, message: str, code: int = INTERNAL) -> None:
    if not condition:
        raise StatusError(code, message)


def validate(condition: object, message: str) -> None:
    require(condition, message, BAD_REQUEST)


def permit(condition: object, reason: str) -> None:
    if not condition:
        raise denied(reason)


def denied(reason: str) -> StatusError:
    return StatusError(ACCESS_DENIED, "access to object operation denied", reason)


def not_found() -> StatusError:
    return StatusError(NOT_FOUND, "object not found")


def already_removed() -> StatusError:
    return StatusError(ALREADY_REMOVED, "object already removed")
