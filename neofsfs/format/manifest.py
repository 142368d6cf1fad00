"""The text of a layered file's manifest, and the entries of its log."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from neofsfs.client.ids import decode_id, encode_id

LAYERS_MAX = 10_000
EXTENTS_MAX = 100_000
MANIFEST_BYTES_MAX = 8 << 20
LOG_LENGTH_MAX = 256
ENTRY_EXTENTS_MAX = 256

_SIZE_MAX = 2**63 - 1
_NUMBER, _ID, _TIME = "([0-9]{1,19})", "([1-9A-HJ-NP-Za-km-z]{32,44})", "(-?[0-9]{1,19})"
_FIRST_LINE = re.compile(f"manifest 2 {_NUMBER}")
_LAYER = re.compile(f"layer {_ID} {_NUMBER}")
_EXTENT = re.compile(f"extent {_NUMBER} {_NUMBER} {_NUMBER}")
_ENTRY = re.compile(f"{_ID} {_NUMBER} {_ID} {_NUMBER} {_TIME} {_TIME}(?: {_NUMBER})?")
_RANGE = re.compile(rf"{_NUMBER}\+{_NUMBER}")


class StoredLayer(NamedTuple):
    id: bytes
    size: int


class StoredExtent(NamedTuple):
    """The file's bytes from `start` to `end` lie at `offset` of a layer."""

    start: int
    end: int
    offset: int
    layer: StoredLayer


class Manifest(NamedTuple):
    size: int
    extents: list[StoredExtent]  # ascending and disjoint; what lies between them is a hole

    @property
    def layers(self) -> set[StoredLayer]:
        return {extent.layer for extent in self.extents}


class LogEntry(NamedTuple):
    """A layer that changes the content after its predecessor: the manifest, or the entry before."""

    id: bytes
    number: int  # from 1
    previous: bytes
    size: int  # of the file
    mtime: int
    ctime: int
    holes: int = 0  # how many of the file's bytes no layer holds


def format_manifest(manifest: Manifest) -> str:
    by_layer = defaultdict(list)
    for start, end, offset, layer in manifest.extents:
        by_layer[layer].append(f"extent {start} {end - start} {offset}\n")
    layers = (f"layer {encode_id(layer.id)} {layer.size}\n" + "".join(lines) for layer, lines in by_layer.items())
    return f"manifest 2 {manifest.size}\n" + "".join(layers) + "end\n"


def parse_manifest(payload: bytes) -> Manifest:
    """Parses a manifest. Raises ValueError with the first thing that is wrong."""
    if len(payload) > MANIFEST_BYTES_MAX or payload.count(b"\n") > LAYERS_MAX + EXTENTS_MAX + 2:
        raise ValueError("it is longer than a manifest may be")
    first, *lines = payload.decode("ascii").split("\n")
    if not (match := _FIRST_LINE.fullmatch(first)) or lines[-2:] != ["end", ""]:
        raise ValueError("it does not begin and end as a manifest of version 2 does")
    size, layer, extents, sizes = int(match[1]), None, [], dict[bytes, int]()
    for number, line in enumerate(lines[:-2], 2):
        if match := _LAYER.fullmatch(line):
            layer = StoredLayer(decode_id(match[1]), int(match[2]))
            if sizes.setdefault(layer.id, layer.size) != layer.size:
                raise ValueError(f"line {number} gives a layer a second size")
        elif layer and (match := _EXTENT.fullmatch(line)):
            start, length, offset = map(int, match.groups())
            if offset + length > layer.size:
                raise ValueError(f"the extent on line {number} ends beyond its layer")
            extents.append(StoredExtent(start, start + length, offset, layer))
        else:
            raise ValueError(f"line {number} is neither a layer nor one of its extents")
    if len(sizes) > LAYERS_MAX or len(extents) > EXTENTS_MAX:
        raise ValueError(f"it has more than {LAYERS_MAX} layers or {EXTENTS_MAX} extents")
    extents.sort()
    _check_ranges([extent[:2] for extent in extents], size)
    return Manifest(size, extents)


def format_entry(entry: LogEntry) -> str:
    """Returns the value of `Posix-Log-Entry`."""
    text = f"{entry.number} {encode_id(entry.previous)} {entry.size} {entry.mtime} {entry.ctime}"
    return f"{text} {entry.holes}" if entry.holes else text


def entry_text(object_id: bytes, value: str) -> str:
    """Returns an entry as rows and the state directory hold it: its ID, and then its `Posix-Log-Entry`."""
    return f"{encode_id(object_id)} {value}"


def parse_entry(text: str) -> LogEntry:
    """Parses what `entry_text` gives. Raises ValueError."""
    if not (match := _ENTRY.fullmatch(text)):
        raise ValueError("a log entry is malformed")
    key, number, previous, *numbers = match.groups("0")
    entry = LogEntry(decode_id(key), int(number), decode_id(previous), *map(int, numbers))
    if not entry.number or max(entry.size, abs(entry.mtime), abs(entry.ctime), entry.holes) > _SIZE_MAX:
        raise ValueError("a log entry has a number out of range")
    return entry


def format_ranges(ranges: Iterable[tuple[int, int]]) -> str:
    """Returns the value of `Posix-Extents`. NeoFS takes no empty value, so no range at all is a dash."""
    return ",".join(f"{start}+{end - start}" for start, end in ranges) or "-"


def parse_ranges(text: str, size: int) -> list[tuple[int, int]]:
    """Parses `Posix-Extents` for a file of this size. Raises ValueError."""
    matches = [_RANGE.fullmatch(part) for part in text.split(",")] if text != "-" else []
    ranges = [(int(match[1]), int(match[1]) + int(match[2])) for match in matches if match]
    if len(ranges) < len(matches) or len(ranges) > ENTRY_EXTENTS_MAX:
        raise ValueError(f"a log entry's extents are malformed, or more than {ENTRY_EXTENTS_MAX}")
    _check_ranges(ranges, size)
    return ranges


def _check_ranges(ranges: list[tuple[int, int]], size: int) -> None:
    edges = [*itertools.chain.from_iterable(ranges), size, _SIZE_MAX]
    if edges != sorted(edges) or any(start == end for start, end in ranges):
        raise ValueError("its extents are empty, overlap or end beyond the file")
