"""RIPEMD-160, which Neo addresses need and some OpenSSL 3 builds leave out of hashlib."""

import struct

_MASK = 0xFFFFFFFF
_INITIAL = (0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476, 0xC3D2E1F0)
_PERMUTATION = (7, 4, 13, 1, 10, 6, 15, 3, 12, 0, 9, 5, 2, 14, 11, 8)
# By round, then by message word.
_SHIFTS = (
    (11, 14, 15, 12, 5, 8, 7, 9, 11, 13, 14, 15, 6, 7, 9, 8),
    (12, 13, 11, 15, 6, 9, 9, 7, 12, 15, 11, 13, 7, 8, 7, 7),
    (13, 15, 14, 11, 7, 7, 6, 8, 13, 14, 13, 12, 5, 5, 6, 9),
    (14, 11, 12, 14, 8, 6, 5, 5, 15, 12, 15, 14, 9, 9, 8, 6),
    (15, 12, 13, 13, 9, 5, 8, 6, 14, 11, 12, 11, 8, 6, 5, 5),
)
# Each of the two lines: its first word order, then the mixing function and the constant of each round.
_LEFT = (tuple(range(16)), ((0, 0), (1, 0x5A827999), (2, 0x6ED9EBA1), (3, 0x8F1BBCDC), (4, 0xA953FD4E)))
_RIGHT = (
    tuple((9 * word + 5) % 16 for word in range(16)),
    ((4, 0x50A28BE6), (3, 0x5C4DD124), (2, 0x6D703EF3), (1, 0x7A6D76E9), (0, 0)),
)


def ripemd160(data: bytes) -> bytes:
    padded = data + b"\x80" + bytes(-(len(data) + 9) % 64) + struct.pack("<Q", 8 * len(data))
    state: tuple[int, ...] = _INITIAL
    for words in struct.iter_unpack("<16I", padded):
        left, right = _line(state, words, *_LEFT), _line(state, words, *_RIGHT)
        state = tuple((state[(i + 1) % 5] + left[(i + 2) % 5] + right[(i + 3) % 5]) & _MASK for i in range(5))
    return struct.pack("<5I", *state)


def _line(
    state: tuple[int, ...], words: tuple[int, ...], order: tuple[int, ...], rounds: tuple[tuple[int, int], ...]
) -> tuple[int, ...]:
    a, b, c, d, e = state
    for shifts, (function, constant) in zip(_SHIFTS, rounds, strict=True):
        for word in order:
            mixed = (b ^ c ^ d, b & c | ~b & d, (b | ~c) ^ d, b & d | c & ~d, b ^ (c | ~d))[function]
            rotated = _rotate((a + mixed + words[word] + constant) & _MASK, shifts[word])
            a, b, c, d, e = e, (rotated + e) & _MASK, b, _rotate(c, 10), d
        order = tuple(_PERMUTATION[word] for word in order)
    return a, b, c, d, e


def _rotate(value: int, bits: int) -> int:
    return (value << bits | value >> 32 - bits) & _MASK
