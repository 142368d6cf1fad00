"""How an encrypted container stores paths and attributes, and where its file keys come from."""

import base64
import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from neofsfs.encryption import age
from neofsfs.encryption.keys import ContainerKey
from neofsfs.encryption.payloads import SECRET_SIZE
from neofsfs.format import attributes, names
from neofsfs.format.attributes import Header

SEALED = "Posix-Sealed"
PATHS = (attributes.FILE_PATH, attributes.COMPANION_PATH)
# Repeated in plain text, because searches or nodes need them. Each is a random ID, an object's ID or an expiry.
PUBLIC = (
    attributes.NONCE,
    attributes.EXPIRATION,
    attributes.LINK,
    attributes.FILE_ID,
    attributes.LAYER_OF,
    attributes.LOG_OF,
    attributes.NOTICE,
    attributes.LEASE,
)

_VERSION = b"1"
_PADDED_TO = 64
_DIRECTORIES_KEPT = 4096


class Paths:
    """Turns the spelling of a path into what is stored, and back. Without encryption they are the same."""

    def seal(self, text: str) -> str:
        return text

    def open(self, stored: str) -> str:
        """Returns "", which is no path, for what does not authenticate."""
        return stored


class SealedPaths(Paths):
    """Seals each name by itself, so that a directory is still a prefix. Slashes stay where they are."""

    def __init__(self, key: ContainerKey, container: bytes) -> None:
        self._cipher = AESSIV(key.derive("names", 64))
        self._container = container
        self._open_directory = functools.lru_cache(_DIRECTORIES_KEPT)(self._open_names)

    def seal(self, text: str) -> str:
        if text == attributes.ROOT_PATH:
            return text
        sealed, parent = [], b""
        for name in (names.decode_path(text) or b"").split(b"/"):
            padded = _pad(name, attributes.NAME_PADDED_TO)
            sealed.append(_to_text(self._cipher.encrypt(padded, self._context(parent))) if name else "")
            parent = names.join(parent, name)
        return "/".join(sealed)

    def open(self, stored: str) -> str:
        if stored == attributes.ROOT_PATH:
            return stored
        directory, slash, name = stored.rpartition("/")
        try:
            parent = self._open_directory(directory)
            return names.encode_path(parent + slash.encode() + self._open_name(parent, name))
        except (InvalidTag, ValueError):
            return ""

    def _open_names(self, stored: str) -> bytes:
        opened: list[bytes] = []
        for name in stored.split("/"):
            opened.append(self._open_name(b"/".join(opened), name))
        return b"/".join(opened)

    def _open_name(self, parent: bytes, name: str) -> bytes:
        return self._cipher.decrypt(_from_text(name), self._context(parent)).rstrip(b"\0") if name else b""

    def _context(self, parent: bytes) -> list[bytes]:
        return [_VERSION, self._container, b"/" + parent.removeprefix(b"/")]


class Opened(NamedTuple):
    attributes: dict[str, str]  # with the path still sealed
    secret: bytes  # for `Cipher`
    size: int  # of the plaintext


class Sealer:
    def __init__(self, key: ContainerKey, container: bytes) -> None:
        self.paths = SealedPaths(key, container)
        self._key = key
        self._container = container
        self._cipher = AESSIV(key.derive("metadata", 64))
        self._file_keys = key.derive("file-keys", 32)

    def file_key(self, upload: str, digest: bytes) -> tuple[bytes, bytes]:
        """Returns the secret and the preamble of an upload's age file.

        `digest` is the SHA-256 of the plaintext, so a repeat sends the same bytes, and other bytes get another key.
        It is empty only for an upload that is sent ahead of its end.
        """
        keys = age.hkdf(self._file_keys, b"%b%b\0%b" % (self._container, upload.encode(), digest), SECRET_SIZE + 32)
        secret, ephemeral = keys[:SECRET_SIZE], keys[SECRET_SIZE:]
        file_key, nonce = secret[: age.FILE_KEY_SIZE], secret[age.FILE_KEY_SIZE :]
        return secret, age.preamble(self._key.recipient, file_key, ephemeral, nonce)

    def is_preamble(self, preamble: bytes, secret: bytes) -> bool:
        """Tells whether `age` would come to this secret."""
        try:
            header = age.Header.parse(preamble)
            return header.file_key([self._key.identity]) + header.nonce == secret
        except age.AgeError:
            return False

    def seal(self, header: Mapping[str, str], secret: bytes, size: int) -> Header:
        """Returns what is stored for these attributes of a plaintext of `size` bytes."""
        stored = {key: self.paths.seal(header[key]) for key in PATHS if key in header}
        hidden = [(key, value) for key, value in header.items() if key not in (*PATHS, attributes.FILE_NAME)]
        plain = _pad(secret + "\0".join(itertools.chain(*hidden)).encode(), _PADDED_TO)
        sealed = self._cipher.encrypt(plain, self._context(stored, age.sealed_size(size)))
        return [*stored.items(), *((key, value) for key, value in hidden if key in PUBLIC), (SEALED, _to_text(sealed))]

    def open(self, stored: Mapping[str, str], length: int) -> Opened | None:
        """Opens a header or a search row. Returns None unless it authenticates, with the public values that it has."""
        try:
            plain = self._cipher.decrypt(_from_text(stored.get(SEALED, "")), self._context(stored, length))
        except (InvalidTag, ValueError):
            return None
        fields = plain[SECRET_SIZE:].rstrip(b"\0").decode().split("\0")
        opened = dict(zip(fields[::2], fields[1::2], strict=False))
        if any(stored[key] != opened.get(key, "") for key in PUBLIC if key in stored):
            return None
        opened.update((key, stored[key]) for key in PATHS if stored.get(key))
        return Opened(opened, plain[:SECRET_SIZE], age.plain_size(length))

    def _context(self, stored: Mapping[str, str], length: int) -> list[bytes]:
        paths = (f"{key}={stored.get(key, '')}".encode() for key in PATHS)
        return [_VERSION, self._container, *paths, b"%d" % length]


def _pad(data: bytes, unit: int) -> bytes:
    return data + bytes(-len(data) % unit)


def _to_text(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _from_text(text: str) -> bytes:
    """Raises ValueError for any spelling but the one that `_to_text` gives."""
    if _to_text(data := base64.urlsafe_b64decode(text + "==")) != text:
        raise ValueError("not canonical Base64")
    return data
