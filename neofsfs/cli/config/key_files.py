"""Reads what unlocks an encrypted container: age identity files and passphrases. No message quotes either."""

import re
import unicodedata
from pathlib import Path

from neofsfs.cli.config.identity import ask_terminal
from neofsfs.encryption import age
from neofsfs.errors import UserError
from neofsfs.textfile import describe, read_text

LARGEST_FILE = 64 << 10
IDENTITIES_MAX = 32
_IDENTITY = re.compile(r"AGE-SECRET-KEY-[\w-]*")


def read_identities(path: Path) -> list[age.Identity]:
    name, identities = describe(path, "key file"), []
    for number, line in enumerate(read_text(path, "key file", LARGEST_FILE).upper().split("\n"), 1):
        for text in _IDENTITY.findall(line.partition("#")[0]):
            try:
                identities.append(age.Identity.parse(text))
            except age.Malformed:
                raise UserError(f"{name}, line {number}: the key is mistyped, cut short or not for X25519") from None
    if not identities:
        raise UserError(f"{name} has no age identity, which is a line that begins with AGE-SECRET-KEY-1")
    if len(identities) > IDENTITIES_MAX:
        raise UserError(f"{name} has more than {IDENTITIES_MAX} keys")
    return identities


def read_passphrase(path: Path) -> age.Passphrase:
    text = read_text(path, "passphrase file", LARGEST_FILE)
    return _passphrase(text.strip().partition("\n")[0], f"{describe(path, 'passphrase file')} is empty")


def ask_passphrase(prompt: str) -> age.Passphrase | None:
    """Returns None if there is no terminal to ask on."""
    complaint = "no passphrase was typed for the encrypted container"
    text = ask_terminal(prompt, complaint)
    return None if text is None else _passphrase(text, complaint)


def _passphrase(text: str, complaint: str) -> age.Passphrase:
    if not text.strip():
        raise UserError(complaint)
    # Editors and keyboards differ in stray and no-break spaces, and in how they spell accents.
    return age.Passphrase(unicodedata.normalize("NFC", re.sub(r"\s", " ", text.strip())))
