"""Reading the small files that people hand to us: configuration, wallets, passwords, tokens, tables.

Every failure is a UserError that names the file, and never quotes its content, which may be secret.
At most `limit` bytes are read, so a device or a huge file given by mistake is refused at once.
"""

import json
from collections.abc import Iterable
from pathlib import Path

from neofsfs.errors import UserError

NESTING_MAX = 64


def describe(path: Path | str, what: str) -> str:
    """Returns a file's name for messages, with control characters in its path escaped."""
    return f"{what} {str(path)!r}"


def read_bytes(path: Path | str, what: str, limit: int) -> bytes:
    """Reads a file or pipe, and returns all its bytes. `what` names it in errors, as in "wallet file"."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise UserError(f"{describe(path, what)} does not exist") from None
    except IsADirectoryError:
        raise UserError(f"{describe(path, what)} is a directory") from None
    except OSError as error:
        raise UserError(f"cannot read {describe(path, what)}: {error.strerror}") from None
    except ValueError:
        raise UserError(f"{describe(path, what)} is not a valid path") from None
    if len(data) > limit:
        raise UserError(f"{describe(path, what)} is larger than {limit:,} bytes; is it the right file?")
    return data


def read_text(path: Path | str, what: str, limit: int) -> str:
    """Reads a file, and returns its text with no byte order mark and every line ending as "\\n". Spaces are kept."""
    text = decode_text(read_bytes(path, what, limit))
    if text is None:
        raise UserError(f"{describe(path, what)} is not UTF-8 or UTF-16 text; save it as UTF-8")
    return text


def decode_text(data: bytes) -> str | None:
    """Decodes bytes as `read_text` does. Returns the text, or None if they are not text."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return None
    if "\0" in text:
        return None
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str, name: str) -> object:
    """Parses JSON, and returns its value. `name`, from `describe`, names the file in errors."""
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        raise UserError(f"{name} is not valid JSON: {error.msg} (line {error.lineno}, column {error.colno})") from None
    except RecursionError:
        raise too_deep(name) from None
    except ValueError:
        raise UserError(f"{name} is not usable JSON: it holds an enormous number") from None
    level = [value]
    for _ in range(NESTING_MAX):
        level = [item for outer in level for item in _items(outer)]
    if any(isinstance(item, dict | list) for item in level):
        raise too_deep(name)
    return value


def _items(value: object) -> Iterable[object]:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


def too_deep(name: str) -> UserError:
    return UserError(f"{name} nests too deeply: the limit is {NESTING_MAX} levels")
