"""The node releases that the sandbox can pose as, and how they differ."""

from dataclasses import dataclass, replace

from neofsfs.protocol import refs_pb2


@dataclass(frozen=True)
class NodeRelease:
    release: str
    api_minor: int
    ranged_get: bool = True
    legacy_search: bool = False
    signed_parts: bool = False  # EC parts are signed, and their parent holds no hashes
    homomorphic_hash: bool = False  # demanded of signed objects
    samples_ec_search: bool = True  # asks only parity + 1 nodes
    # The fork: split V1, V1 sessions, targets in a tombstone's payload, signed replies, no SearchV2 and no EC.
    frostfs: bool = False

    @property
    def version(self) -> refs_pb2.Version:
        return refs_pb2.Version(major=2, minor=self.api_minor)


_NEOFS_052 = NodeRelease(
    "0.52.0",
    22,
    ranged_get=False,
    legacy_search=True,
    signed_parts=True,
    homomorphic_hash=True,
    samples_ec_search=False,
)

DIALECTS = {
    "neofs-0.55": NodeRelease("0.55.0", 25),
    "neofs-0.54": NodeRelease("0.54.0", 24, signed_parts=True),
    "neofs-0.52": _NEOFS_052,
    "frostfs": replace(_NEOFS_052, release="0.35.0", api_minor=13, homomorphic_hash=False, frostfs=True),
}
