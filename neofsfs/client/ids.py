"""Container and object IDs: 32 raw bytes inside the program, Base58 wherever people or attributes see them."""

from contextlib import suppress

import base58

ID_SIZE = 32
_LONGEST_TEXT = 44


def encode_id(raw: bytes) -> str:
    return base58.b58encode(raw).decode()


def decode_id(text: str) -> bytes:
    """Decodes Base58 text into a 32-byte ID. Raises ValueError for anything else."""
    # Base58 decoding takes quadratic time, so length comes first.
    if len(text) <= _LONGEST_TEXT and text.isascii() and text.isalnum():
        with suppress(ValueError):
            if len(raw := base58.b58decode(text)) == ID_SIZE:
                return raw
    raise ValueError(f"{text[:60]!r} is not a NeoFS ID (Base58 of {ID_SIZE} bytes)")
