"""Bech32 (BIP 173), in which age spells its keys."""

_ALPHABET = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
_GENERATOR = (0x3B6A57B2, 0x26508E6D, 0x1EA119FA, 0x3D4233DD, 0x2A1462B3)
_KEY_DIGITS = 52  # 256 bits, and four of padding
_CHECKSUM_DIGITS = 6


def encode(prefix: str, key: bytes) -> str:
    """Returns the lower-case spelling of a 32-byte key."""
    digits = _digits(int.from_bytes(key) << 4, _KEY_DIGITS)
    expanded = [ord(char) >> 5 for char in prefix] + [0] + [ord(char) & 31 for char in prefix]
    checksum = _digits(_polymod(expanded + digits + [0] * _CHECKSUM_DIGITS) ^ 1, _CHECKSUM_DIGITS)
    return f"{prefix}1" + "".join(_ALPHABET[digit] for digit in digits + checksum)


def decode(prefix: str, text: str) -> bytes | None:
    """Returns the 32-byte key that `encode` spells as `text`, or None if there is none."""
    number = 0
    for char in text[len(prefix) + 1 :][:_KEY_DIGITS]:
        number = number << 5 | _ALPHABET.find(char) & 31
    key = (number >> 4).to_bytes(32)
    return key if encode(prefix, key) == text else None


def _digits(number: int, count: int) -> list[int]:
    return [number >> 5 * place & 31 for place in reversed(range(count))]


def _polymod(digits: list[int]) -> int:
    state = 1
    for digit in digits:
        top, state = state >> 25, (state & 0x1FFFFFF) << 5 ^ digit
        for bit, term in enumerate(_GENERATOR):
            if top >> bit & 1:
                state ^= term
    return state
