"""The Reed-Solomon code of NeoFS, byte for byte.

It is a systematic code over GF(2^8): a Vandermonde matrix times the inverse of its top square.
Data parts are consecutive slices of the payload, padded with zeros. Coding is bytewise,
so the same range of any `data` parts gives that range of any other part.
reedsolo supplies the field arithmetic only; its RSCodec is a different code.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache, reduce

import numpy as np
import numpy.typing as npt
import reedsolo

MAX_PARTS = 256
_POLYNOMIAL = 0x11D
_BLOCK = 512 << 10  # small enough for the operands to stay in the processor's cache
_SMALL = 16 << 10  # up to here numpy's cost per call outweighs its speed

_Row = tuple[int, ...]
_Bytes = npt.NDArray[np.uint8]

reedsolo.init_tables(_POLYNOMIAL)


class Codec:
    """Encodes and rebuilds parts, numbered from 0 with data before parity. Immutable, so threads can share it."""

    def __init__(self, data: int, parity: int) -> None:
        if data < 1 or parity < 0 or data + parity > MAX_PARTS:
            raise ValueError(f"impossible erasure code {data}/{parity}")
        self.data = data
        self.parity = parity

    def part_size(self, length: int) -> int:
        return -(-length // self.data)

    def encode(self, payload: bytes | bytearray | memoryview) -> list[bytes]:
        size, view = self.part_size(len(payload)), memoryview(payload)
        parts = [bytes(view[index * size : (index + 1) * size]).ljust(size, b"\0") for index in range(self.data)]
        sources = tuple(range(self.data))
        return parts + [_combine(_coefficients(sources, self.data + index), parts) for index in range(self.parity)]

    def rebuild(self, pieces: Mapping[int, bytes], wanted: int) -> bytes:
        """Rebuilds and returns a range of part `wanted`, given that same range of at least `data` parts by index."""
        if not all(0 <= index < self.data + self.parity for index in (*pieces, wanted)):
            raise ValueError(f"no such part in a {self.data}/{self.parity} code")
        if wanted in pieces:
            return bytes(pieces[wanted])
        if len(pieces) < self.data:
            raise ValueError(f"rebuilding takes {self.data} parts, not {len(pieces)}")
        sources = tuple(sorted(pieces)[: self.data])
        if len({len(pieces[index]) for index in sources}) != 1:
            raise ValueError("the parts differ in length")
        return _combine(_coefficients(sources, wanted), [pieces[index] for index in sources])


@lru_cache(maxsize=4096)
def _coefficients(sources: tuple[int, ...], wanted: int) -> _Row:
    """Returns the factor for each source part that makes them add up to the wanted one.

    Part i is the value at i of the one polynomial through the data parts, so these are Lagrange's coefficients.
    """
    return tuple(
        reduce(
            reedsolo.gf_mul,
            (reedsolo.gf_div(wanted ^ other, source ^ other) for other in sources if other != source),
            1,
        )
        for source in sources
    )


@cache
def _products(factor: int) -> bytes:
    return bytes(reedsolo.gf_mul(factor, value) for value in range(256))


def _combine(factors: _Row, parts: Sequence[bytes]) -> bytes:
    """Returns the sum of the parts, each times its factor."""
    total = np.zeros(len(parts[0]), np.uint8)
    if len(total) <= _SMALL:
        for factor, part in zip(factors, parts, strict=True):
            total ^= np.frombuffer(bytes(part).translate(_products(factor)), np.uint8)
    else:
        arrays = [np.frombuffer(part, np.uint8) for part in parts]
        for start in range(0, len(total), _BLOCK):
            _add_by_doubling(total[start : start + _BLOCK], factors, [a[start : start + _BLOCK] for a in arrays])
    return total.tobytes()


def _add_by_doubling(total: _Bytes, factors: _Row, parts: Sequence[_Bytes]) -> None:
    """Adds each part times its factor into a zeroed `total`, by Horner's rule over the factors' bits.

    Its steps are vector operations that release the GIL, two to four times as fast as table look-ups.
    """
    overflow = np.empty_like(total)
    for bit in reversed(range(max(factors).bit_length())):
        for factor, part in zip(factors, parts, strict=True):
            if factor >> bit & 1:
                total ^= part
        if bit:
            np.greater(total, 0x7F, out=overflow.view(np.bool_))
            overflow *= _POLYNOMIAL & 0xFF
            total += total
            total ^= overflow
