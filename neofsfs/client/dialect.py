"""What each generation of nodes can do. No other module looks at a version number."""

from dataclasses import dataclass, replace

from neofsfs.errors import UserError

Version = tuple[int, int]

GREETING_VERSION: Version = (2, 22)  # announced until a node has told its own; replies to it are unsigned
_OLDEST_STATUSES: Version = (2, 11)  # a client that announces less gets errors without status codes


@dataclass(frozen=True)
class Dialect:
    name: str
    version: Version  # announced in requests and written into objects
    ranged_get: bool  # otherwise ranges need GetRange, which sends no header
    client_erasure: bool  # takes unsigned EC parts whose hashes are listed in the parent
    session_v2: bool


# Newest first.
_DIALECTS = (
    Dialect("neofs-0.55", (2, 25), ranged_get=True, client_erasure=True, session_v2=True),
    Dialect("neofs-0.53", (2, 23), ranged_get=True, client_erasure=False, session_v2=True),
    Dialect("neofs-0.52", (2, 22), ranged_get=False, client_erasure=False, session_v2=False),
)
_DETECTED = ("auto", "neofs")
NAMES = (*_DETECTED, *(dialect.name for dialect in _DIALECTS))


def check_choice(choice: str) -> None:
    if choice not in NAMES:
        raise UserError(f"unknown dialect {choice[:40]!r}; use one of {', '.join(NAMES)}")


def dialect_for(reported: Version, choice: str) -> Dialect:
    """The dialect to speak with a node that reports this API version, unless the user chose one."""
    if choice not in _DETECTED:
        return next(dialect for dialect in _DIALECTS if dialect.name == choice)
    dialect = next((dialect for dialect in _DIALECTS if dialect.version <= reported), _DIALECTS[-1])
    return replace(dialect, version=max(_OLDEST_STATUSES, min(reported, _DIALECTS[0].version)))
