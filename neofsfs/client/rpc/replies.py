"""Checks the signatures that FrostFS puts on every reply. No I/O.

They are checked over the bytes as received, since a later release may send fields that we would encode differently.
"""

from neofsfs.client.auth.keys import verify
from neofsfs.client.base.wire import decode, split_fields
from neofsfs.client.errors import NodeError
from neofsfs.protocol.refs_pb2 import Signature
from neofsfs.protocol.session_pb2 import ResponseVerificationHeader

_BODY, _META, _VERIFICATION = 1, 2, 3
_META_ORIGIN, _VERIFICATION_ORIGIN = 5, 4


def signer_of(reply: bytes, node: str) -> bytes:
    """Verifies a reply's signatures, one layer for each node that relayed it. Returns the last sender's key."""
    try:
        parts = split_fields(reply)
        meta, verification = parts.get(_META, b""), parts.get(_VERIFICATION, b"")
        signer = decode(ResponseVerificationHeader, verification, node).meta_signature.key
        while True:
            signatures = decode(ResponseVerificationHeader, verification, node)
            verification = split_fields(verification).get(_VERIFICATION_ORIGIN, b"")
            _require(signatures.meta_signature, meta)
            _require(signatures.origin_signature, verification)
            if not verification:
                _require(signatures.body_signature, parts.get(_BODY, b""))
                return signer
            meta = split_fields(meta).get(_META_ORIGIN, b"")
    except ValueError:
        raise NodeError(
            f"a reply is not properly signed; if this is not FrostFS, check --dialect (node {node})"
        ) from None


def _require(signature: Signature, data: bytes) -> None:
    if not verify(signature.key, signature.scheme, signature.sign, data):
        raise ValueError
