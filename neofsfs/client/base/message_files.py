"""Protobuf messages that neofs-cli keeps in files, as JSON or binary."""

import base64
import re

from google.protobuf import json_format
from google.protobuf.message import DecodeError

from neofsfs.client.base.wire import M
from neofsfs.errors import UserError
from neofsfs.textfile import decode_text, parse_json


def decode_message(data: bytes, kind: type[M], name: str) -> M:
    """Decodes a message from JSON, binary or Base64, and returns it. `name` names the source in errors.

    An unknown JSON field is an error, because dropping a misspelt one could widen a rule.
    """
    text = decode_text(data)
    if text is not None and not text.strip():
        raise UserError(f"{name} is empty")
    if text is not None and text.lstrip().startswith("{"):
        try:
            return _from_json(text.strip(), kind(), name)
        except UserError:
            # Binary that opens with a field of 123 bytes begins "\n{" too, but it has control bytes.
            if not any(character < "\t" for character in text):
                raise
    try:
        return kind.FromString(_from_base64(text) or data)
    except DecodeError:
        raise UserError(f"{name} is neither JSON nor the binary form that neofs-cli writes") from None


def _from_json(text: str, message: M, name: str) -> M:
    parse_json(text, name)  # for its account of syntax errors
    try:
        return json_format.Parse(text, message)
    except (json_format.ParseError, RecursionError) as error:
        problem = re.sub(r"^(Failed to parse \w+ field: )+", "", str(error)).partition("\n")[0][:300].rstrip(".")
        raise UserError(f"{name} has unexpected content: {problem.encode('unicode_escape').decode()}") from None


def _from_base64(text: str | None) -> bytes | None:
    try:
        return base64.b64decode("".join(text.split()), validate=True) if text else None
    except ValueError:
        return None
