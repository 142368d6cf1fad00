"""Checking and making signatures. Checks cover our own encoding of a parsed message, never the bytes received."""

import functools
from typing import Any

from neofsfs.client.auth import keys
from neofsfs.client.auth.identity import signature as sign
from neofsfs.client.auth.keys import Key
from neofsfs.client.object.headers import id_of
from neofsfs.protocol import object_pb2, refs_pb2
from neofsfs.sandbox import status
from neofsfs.sandbox.dialects import NodeRelease

# Clients repeat their meta, origin and token signatures, so most checks are answered from here.
_verify_cached = functools.lru_cache(maxsize=4096)(keys.verify)
_LARGEST_CACHED = 4096


def is_signed(signature: refs_pb2.Signature | refs_pb2.SignatureRFC6979, data: bytes) -> bool:
    scheme = signature.scheme if isinstance(signature, refs_pb2.Signature) else keys.SCHEME_RFC6979
    verify = _verify_cached if len(data) <= _LARGEST_CACHED else keys.verify
    return verify(signature.key, scheme, signature.sign, data)


def seal(header: object_pb2.Header, key: Key | None) -> object_pb2.Object:
    """Gives a finished header its ID and, if there is a key, its signature. Returns the object."""
    object_id = refs_pb2.ObjectID(value=id_of(header))
    signature = sign(key, object_id.SerializeToString()) if key else None
    return object_pb2.Object(object_id=object_id, signature=signature, header=header)


def _forget_unknown_fields(request: Any, dialect: NodeRelease) -> None:
    """Drops what this release cannot parse. A signature that covered it then fails, as on a real node."""
    request.DiscardUnknownFields()
    if isinstance(request, object_pb2.GetRequest):
        if dialect.api_minor < 25:
            request.body.ClearField("extended_range")
        if not dialect.ranged_get:
            request.body.ClearField("range")
            request.body.ClearField("payload_only")
    if dialect.frostfs:
        request.meta_header.ClearField("session_token_v2")
        if isinstance(request, object_pb2.PutRequest) and request.body.init.header.split.HasField("first"):
            request.body.init.header.split.ClearField("first")


def check_request(request: Any, dialect: NodeRelease) -> None:
    _forget_unknown_fields(request, dialect)
    signatures, meta = request.verify_header, request.meta_header
    covered = {"body": request.body.SerializeToString(), "meta": meta.SerializeToString()}
    if min((2, dialect.api_minor), (meta.version.major, meta.version.minor)) < (2, 25):
        covered["origin"] = b""
    for name, data in covered.items():
        signature = getattr(signatures, f"{name}_signature")
        if not is_signed(signature, data):
            code = status.INTERNAL if dialect.frostfs and signature.sign else status.BAD_SIGNATURE
            raise status.StatusError(code, f"signature verification failed: wrong signature of the {name}")


def sign_response(response: Any, key: Key) -> None:
    signatures = response.verify_header
    signatures.body_signature.CopyFrom(sign(key, response.body.SerializeToString()))
    signatures.meta_signature.CopyFrom(sign(key, response.meta_header.SerializeToString()))
    signatures.origin_signature.CopyFrom(sign(key, b""))
