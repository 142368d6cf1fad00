"""Turns values into text for people. Names that users or other clients chose always pass through `printable`."""

import json
import sys
from collections.abc import Iterable, Sequence

PROGRAM = "neofs-mount"
SIZE_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")


def printable(value: object) -> str:
    """Spells out control characters and undecodable bytes, and returns one line that cannot drive a terminal."""
    text = str(value)
    return text if text.isprintable() else "".join(map(_spell, text))


def _spell(character: str) -> str:
    if character.isprintable():
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def format_size(size: float) -> str:
    power = 0
    while size >= 1023.95 and power < len(SIZE_UNITS) - 1:
        size, power = size / 1024, power + 1
    return f"{size:.1f} {SIZE_UNITS[power]}" if power else f"{size:.0f} B"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def files_and_size(files: int, size: int) -> str:
    return f"{count(files, 'file')} ({format_size(size)})"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns the end of a sentence that offers the nearest known word, or nothing if none is near."""
    from difflib import get_close_matches

    matches = get_close_matches(word, list(known), n=1, cutoff=0.7)
    return f"; did you mean {matches[0]}?" if matches else ""


def say(line: str) -> None:
    print(printable(line))


def warn(message: object) -> None:
    """Writes to standard error. Later lines are indented, so that none can pass for a message of its own."""
    print(f"{PROGRAM}: " + "\n  ".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def can_ask() -> bool:
    """Tells whether somebody would see a question and could answer it. A closed stream is None."""
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def labelled(label: str, values: Iterable[str]) -> list[tuple[str, str]]:
    """Returns table rows for a list, with the label beside the first value only."""
    return [("" if index else label, value) for index, value in enumerate(values)]
