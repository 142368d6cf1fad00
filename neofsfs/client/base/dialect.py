"""What each generation of nodes can do. Other modules ask for these traits, and nothing above `client` does."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

ApiVersion = tuple[int, int]

GREETING_VERSION: ApiVersion = (2, 22)  # announced until a node has told its own
NO_HOMOMORPHIC_HASH = "__NEOFS__DISABLE_HOMOMORPHIC_HASHING"

_OLDEST_STATUSES: ApiVersion = (2, 11)  # a client that announces less gets errors without status codes
_SYSTEM = "__NEOFS__"
_FROSTFS_SYSTEM = "__SYSTEM__"


@dataclass(frozen=True)
class Dialect:
    name: str
    version: ApiVersion  # announced in requests and written into objects
    ranged_get: bool = True  # otherwise ranges need GetRange, which sends no header
    signed_parts: bool = False  # otherwise EC parts are unsigned, and their parent lists their hashes
    session_v2: bool = True
    homomorphic_hash: bool = False  # wanted in every object, unless the container turns it off
    # FrostFS: the old Search, split V1, signed replies, a placement and an EC layout of its own, epochs in blocks.
    is_frostfs: bool = False
    # A node that has ten copies on their way fails the next write as incomplete, instead of making it wait.
    writes_at_once: int | None = None

    def node_seals(self, container_attributes: Mapping[str, str]) -> bool:
        """Tells whether only a node can make this container's objects: we make no homomorphic hash or split V1."""
        return self.is_frostfs or (self.homomorphic_hash and container_attributes.get(NO_HOMOMORPHIC_HASH) != "true")

    def spellings(self, key: str) -> list[str]:
        """Returns the names that an attribute may be stored under."""
        has_two = self.is_frostfs and key.startswith(_SYSTEM)
        return [key, _FROSTFS_SYSTEM + key.removeprefix(_SYSTEM)] if has_two else [key]

    def respell(self, attributes: dict[str, str]) -> dict[str, str]:
        """Returns the attributes with FrostFS's system names changed to NeoFS's. On NeoFS they are unchanged."""
        if not self.is_frostfs:
            return attributes
        return {
            _SYSTEM + key.removeprefix(_FROSTFS_SYSTEM) if key.startswith(_FROSTFS_SYSTEM) else key: value
            for key, value in sorted(attributes.items(), key=lambda item: item[0].startswith(_FROSTFS_SYSTEM))
        }


_OLDEST_NEOFS = Dialect(
    "neofs-0.52", (2, 22), ranged_get=False, signed_parts=True, session_v2=False, homomorphic_hash=True
)
# Newest first.
_NEOFS = (
    Dialect("neofs-0.55", (2, 25)),
    Dialect("neofs-0.54", (2, 24), signed_parts=True),
    Dialect("neofs-0.53", (2, 23), signed_parts=True),
    _OLDEST_NEOFS,
)
_FROSTFS = replace(_OLDEST_NEOFS, name="frostfs", version=(2, 13), is_frostfs=True, writes_at_once=3)
_BY_NAME = {dialect.name: dialect for dialect in (*_NEOFS, _FROSTFS)}
NAMES = ("auto", "neofs", *_BY_NAME)


def dialect_for(reported: ApiVersion, choice: str, serves_search_v2: Callable[[], bool]) -> Dialect:
    """Returns the dialect that the user chose, or else the one for a node that reports this API version.

    FrostFS numbers its versions by itself, so it is recognised by its lack of SearchV2.
    """
    if choice in _BY_NAME:
        return _BY_NAME[choice]
    newest = _NEOFS[0].version
    if choice == "auto" and reported < newest and not serves_search_v2():
        return _FROSTFS
    dialect = next((dialect for dialect in _NEOFS if dialect.version <= reported), _OLDEST_NEOFS)
    return replace(dialect, version=max(_OLDEST_STATUSES, min(reported, newest)))
