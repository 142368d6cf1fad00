"""Checking and making signatures. Checks cover our own encoding of a parsed message, never the bytes received."""

import base64
import functools
import hashlib
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from neofsfs.client.auth.keys import Key, owner_id_of
from neofsfs.protocol import object_pb2, refs_pb2
from neofsfs.sandbox import status
from neofsfs.sandbox.dialects import Dialect

account_of = functools.lru_cache(maxsize=256)(owner_id_of)


@functools.lru_cache(maxsize=256)
def _public_key(encoded: bytes) -> ec.EllipticCurvePublicKey:
    return ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), encoded)


# Clients repeat their meta, origin and token signatures, so most checks are answered from here.
@functools.lru_cache(maxsize=4096)
def _digest_is_signed(key: bytes, pair: bytes, digest: bytes) -> bool:
    algorithm = hashes.SHA512() if len(digest) == 64 else hashes.SHA256()
    encoded = utils.encode_dss_signature(int.from_bytes(pair[:32]), int.from_bytes(pair[32:]))
    try:
        _public_key(key).verify(encoded, digest, ec.ECDSA(utils.Prehashed(algorithm)))
    except (InvalidSignature, ValueError):
        return False
    return True


def _wallet_connect_message(salt: bytes, data: bytes) -> bytes:
    text = salt.hex().encode() + base64.b64encode(data)
    size = len(text)
    if size < 0xFD:
        length = bytes([size])
    else:
        length = b"\xfd" + size.to_bytes(2, "little") if size <= 0xFFFF else b"\xfe" + size.to_bytes(4, "little")
    return b"\x01\x00\x01\xf0" + length + text + b"\0\0"


def is_signed(signature: refs_pb2.Signature | refs_pb2.SignatureRFC6979, data: bytes) -> bool:
    scheme = signature.scheme if isinstance(signature, refs_pb2.Signature) else refs_pb2.ECDSA_RFC6979_SHA256
    value = signature.sign
    if scheme == refs_pb2.ECDSA_SHA512 and len(value) == 65 and value[0] == 4:
        return _digest_is_signed(signature.key, value[1:], hashlib.sha512(data).digest())
    if scheme == refs_pb2.ECDSA_RFC6979_SHA256_WALLET_CONNECT and len(value) == 80:
        value, data = value[:64], _wallet_connect_message(value[64:], data)
    elif scheme != refs_pb2.ECDSA_RFC6979_SHA256 or len(value) != 64:
        return False
    return _digest_is_signed(signature.key, value, hashlib.sha256(data).digest())


def sign(key: Key, data: bytes) -> refs_pb2.Signature:
    return refs_pb2.Signature(key=key.public, sign=key.sign(data), scheme=refs_pb2.ECDSA_RFC6979_SHA256)


def header_id(header: object_pb2.Header) -> bytes:
    return hashlib.sha256(header.SerializeToString()).digest()


def seal(header: object_pb2.Header, key: Key | None) -> object_pb2.Object:
    """Give a finished header its ID and, if there is a key, its signature."""
    object_id = refs_pb2.ObjectID(value=header_id(header))
    signature = sign(key, object_id.SerializeToString()) if key else None
    return object_pb2.Object(object_id=object_id, signature=signature, header=header)


def _forget_unknown_fields(request: Any, dialect: Dialect) -> None:
    """Drop what this release cannot parse. A signature that covered it then fails, as on a real node."""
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


def check_request(request: Any, dialect: Dialect) -> None:
    _forget_unknown_fields(request, dialect)
    signatures, meta = request.verify_header, request.meta_header
    covered = {"body": request.body.SerializeToString(), "meta": meta.SerializeToString()}
    if min((2, dialect.api_minor), (meta.version.major, meta.version.minor)) < (2, 25):
        covered["origin"] = b""
    for name, data in covered.items():
        signature = getattr(signatures, f"{name}_signature")
        if not is_signed(signature, data):
            code = status.INTERNAL if dialect.frostfs and signature.sign else status.BAD_SIGNATURE
            raise status.Refusal(code, f"signature verification failed: wrong signature of the {name}")


def sign_response(response: Any, key: Key) -> None:
    signatures = response.verify_header
    signatures.body_signature.CopyFrom(sign(key, response.body.SerializeToString()))
    signatures.meta_signature.CopyFrom(sign(key, response.meta_header.SerializeToString()))
    signatures.origin_signature.CopyFrom(sign(key, b""))
