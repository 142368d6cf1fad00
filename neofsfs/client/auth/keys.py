"""P-256 keys, the signature schemes of NeoFS, and Neo addresses.

Our signatures are deterministic, so signing the same header again gives the same object.
`verify` takes bytes from strangers and never raises. A key's repr shows only its address.
"""

import base64
import hashlib
from functools import lru_cache

import base58
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from neofsfs.client.auth.ripemd160 import ripemd160

SCHEME_SHA512 = 0
SCHEME_RFC6979 = 1
SCHEME_WALLET_CONNECT = 2
OWNER_ID_SIZE = 25

_CURVE = ec.SECP256R1()
_CURVE_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
_SHA256 = ec.ECDSA(hashes.SHA256())
_SHA512 = ec.ECDSA(hashes.SHA512())
_DETERMINISTIC = ec.ECDSA(hashes.SHA256(), deterministic_signing=True)
_ADDRESS_VERSION = b"\x35"
_ADDRESS_LENGTH = 34


class Key:
    """A private key. Raises ValueError unless `secret` is a valid 32-byte one."""

    def __init__(self, secret: bytes) -> None:
        number = int.from_bytes(secret)
        if len(secret) != 32 or not 0 < number < _CURVE_ORDER:
            raise ValueError("not a P-256 private key")
        self._private = ec.derive_private_key(number, _CURVE)
        self.secret = secret
        self.public = self._private.public_key().public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
        self.owner_id = owner_id_of(self.public)
        self.address = address_of(self.owner_id)

    @classmethod
    def generate(cls) -> "Key":
        return cls(ec.generate_private_key(_CURVE).private_numbers().private_value.to_bytes(32))

    def sign(self, data: bytes) -> bytes:
        """Signs `data`, and returns the signature in SCHEME_RFC6979."""
        r, s = decode_dss_signature(self._private.sign(data, _DETERMINISTIC))
        return r.to_bytes(32) + s.to_bytes(32)

    def __repr__(self) -> str:
        return f"Key({self.address})"


def verify(public: bytes, scheme: int, signature: bytes, data: bytes) -> bool:
    """Tells whether the holder of `public` signed `data`. It is False for schemes that only the chain can check."""
    if scheme == SCHEME_RFC6979 and len(signature) == 64:
        algorithm = _SHA256
    elif scheme == SCHEME_SHA512 and len(signature) == 65 and signature[0] == 4:
        algorithm, signature = _SHA512, signature[1:]
    elif scheme == SCHEME_WALLET_CONNECT and len(signature) == 80:
        algorithm, data = _SHA256, _wallet_connect_message(data, salt=signature[64:])
    else:
        return False
    encoded = encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:64]))
    try:
        _public_key(public).verify(encoded, data, algorithm)
    except (InvalidSignature, ValueError):
        return False
    return True


def compress(public: bytes) -> bytes:
    """Returns the 33-byte form of a key, by which accounts and sessions name it. Nodes also take the 65-byte form."""
    return bytes([2 + public[-1] % 2]) + public[1:33] if len(public) == 65 else public


def verification_script(public: bytes) -> bytes:
    """Returns the contract of a single-signature account: push the key, call CheckSig."""
    return b"\x0c\x21" + compress(public) + b"\x41\x56\xe7\xb3\x27"


def sole_key(script: bytes) -> bytes | None:
    """Returns the key in the contract of a single-signature account, or None for any other script."""
    return script[2:35] if script == verification_script(script[2:35]) else None


def verify_witness(script: bytes, invocation: bytes, data: bytes, magic: int) -> bool:
    """Tells whether this is a single-signature witness that signs `data` on the chain with that magic."""
    public, message = sole_key(script), (magic % 2**32).to_bytes(4, "little") + hashlib.sha256(data).digest()
    opcode, signature = invocation[:2], invocation[2:]
    return public is not None and opcode == b"\x0c\x40" and verify(public, SCHEME_RFC6979, signature, message)


def owner_id_of(public: bytes) -> bytes:
    return account_of_script(verification_script(public))


@lru_cache(maxsize=1024)
def account_of_script(script: bytes) -> bytes:
    body = _ADDRESS_VERSION + ripemd160(hashlib.sha256(script).digest())
    return body + checksum(body)


@lru_cache(maxsize=1024)
def address_of(owner_id: bytes) -> str:
    return base58.b58encode(owner_id).decode()


def parse_address(text: str) -> bytes:
    """Parses an address, and returns its owner ID. Raises ValueError if it is invalid."""
    text = text.strip()
    try:
        owner_id = base58.b58decode(text) if len(text) == _ADDRESS_LENGTH else b""
    except ValueError:
        owner_id = b""
    # The text is not quoted, since it may be a private key pasted in the wrong place.
    if len(owner_id) != OWNER_ID_SIZE or not owner_id.startswith(_ADDRESS_VERSION):
        raise ValueError(f"a Neo N3 address has {_ADDRESS_LENGTH} letters and digits and begins with N")
    if owner_id[21:] != checksum(owner_id[:21]):
        raise ValueError(f"the address {text} has a wrong checksum; look for a typing mistake")
    return owner_id


def checksum(data: bytes) -> bytes:
    return hashlib.sha256(hashlib.sha256(data).digest()).digest()[:4]


@lru_cache(maxsize=1024)
def _public_key(encoded: bytes) -> ec.EllipticCurvePublicKey:
    # Decompressing a point costs almost as much as checking a signature.
    return ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, encoded)


def _wallet_connect_message(data: bytes, salt: bytes) -> bytes:
    text = salt.hex().encode() + base64.b64encode(data)
    if len(text) < 0xFD:
        length = bytes([len(text)])
    elif len(text) <= 0xFFFF:
        length = b"\xfd" + len(text).to_bytes(2, "little")
    else:
        length = b"\xfe" + len(text).to_bytes(4, "little")
    return b"\x01\x00\x01\xf0" + length + text + b"\x00\x00"
