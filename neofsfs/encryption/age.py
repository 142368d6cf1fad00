"""The age file format, version 1 (https://c2sp.org/age), with X25519 and scrypt recipients and no armor.

`encrypt` and `decrypt` handle a whole file. `preamble` and `Payload` make and open its parts, for ranges and resuming.
"""

import base64
import hmac
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from neofsfs.encryption import bech32

FILE_KEY_SIZE = 16
NONCE_SIZE = 16
TAG_SIZE = 16
CHUNK_SIZE = 64 << 10
SEALED_CHUNK_SIZE = CHUNK_SIZE + TAG_SIZE
PREAMBLE_SIZE = 168 + NONCE_SIZE  # a header with one X25519 stanza, and the payload's nonce

WORK_FACTOR = 18  # what age itself writes: 256 MiB, and about a second
WORK_FACTOR_MAX = 20

_VERSION = b"age-encryption.org/v1"
_STANZA = re.compile(rb"->((?: [!-~]+)+)\n((?:[A-Za-z0-9+/]{64}\n)*[A-Za-z0-9+/]{0,63}\n)")
_MAC = re.compile(rb"--- ([A-Za-z0-9+/]{43})\n")
_WRAPPED_SIZE = FILE_KEY_SIZE + TAG_SIZE

Buffer = bytes | bytearray | memoryview


class AgeError(Exception):
    """The base of this module's errors. No message quotes a key."""


class Malformed(AgeError):
    """A header or a key breaks the format's rules."""


class NoMatch(AgeError):
    """The file is not for any of the identities."""


class Damaged(AgeError):
    """The header or a chunk does not authenticate."""


@dataclass(frozen=True)
class Stanza:
    """The file key, wrapped for one recipient."""

    kind: bytes
    arguments: tuple[bytes, ...]
    body: bytes


@dataclass(frozen=True)
class Recipient:
    """An X25519 public key."""

    public: bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        if (public := bech32.decode("age", text)) is None:
            raise Malformed("not an age recipient")
        return cls(public)

    def __str__(self) -> str:
        return bech32.encode("age", self.public)

    def wrap(self, file_key: bytes, ephemeral: bytes | None = None) -> Stanza:
        sender = Identity(ephemeral) if ephemeral else Identity.generate()
        share = sender.recipient.public
        key = _x25519_key(sender.secret, self.public, salt=share + self.public)
        return Stanza(b"X25519", (_encode(share),), _wrap(key, file_key))


@dataclass(frozen=True)
class Identity:
    """An X25519 private key."""

    secret: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(32))

    @classmethod
    def parse(cls, text: str) -> Self:
        secret = bech32.decode("age-secret-key-", text.lower())
        if secret is None or not (text.isascii() and text.isupper()):
            raise Malformed("not an age identity")
        return cls(secret)

    def reveal(self) -> str:
        """Returns the secret as a line of an identity file."""
        return bech32.encode("age-secret-key-", self.secret).upper()

    @property
    def recipient(self) -> Recipient:
        return Recipient(X25519PrivateKey.from_private_bytes(self.secret).public_key().public_bytes_raw())

    def unwrap(self, stanza: Stanza) -> bytes | None:
        """Returns the file key, or None if the stanza is for someone else."""
        if stanza.kind != b"X25519":
            return None
        if len(stanza.arguments) != 1 or len(share := _decode(stanza.arguments[0])) != 32:
            raise Malformed("an X25519 stanza must have one 32-byte share")
        return _unwrap(_x25519_key(self.secret, share, salt=share + self.recipient.public), stanza)


@dataclass(frozen=True)
class Passphrase:
    """Both a recipient and an identity."""

    text: str = field(repr=False)
    work_factor: int = WORK_FACTOR  # for wrapping; a stanza names its own

    def wrap(self, file_key: bytes) -> Stanza:
        salt = os.urandom(16)
        arguments = (_encode(salt), b"%d" % self.work_factor)
        return Stanza(b"scrypt", arguments, _wrap(self._key(salt, self.work_factor), file_key))

    def unwrap(self, stanza: Stanza) -> bytes | None:
        """Returns the file key, or None if the stanza is for another passphrase."""
        if stanza.kind != b"scrypt":
            return None
        return _unwrap(self._key(*scrypt_parameters(stanza)), stanza)

    def _key(self, salt: bytes, work_factor: int) -> bytes:
        return Scrypt(_VERSION + b"/scrypt" + salt, 32, 1 << work_factor, 8, 1).derive(self.text.encode())


def scrypt_parameters(stanza: Stanza) -> tuple[bytes, int]:
    """Returns the salt and the work factor of an scrypt stanza. Raises Malformed for a cost above the limit."""
    if len(stanza.arguments) != 2 or len(salt := _decode(stanza.arguments[0])) != 16:
        raise Malformed("an scrypt stanza must have a 16-byte salt and a work factor")
    if stanza.arguments[1] not in (b"%d" % allowed for allowed in range(1, WORK_FACTOR_MAX + 1)):
        raise Malformed(f"the scrypt work factor is not a number from 1 to {WORK_FACTOR_MAX}")
    return salt, int(stanza.arguments[1])


@dataclass(frozen=True)
class Header:
    """What precedes a file's first chunk: its header, and the payload's nonce."""

    stanzas: tuple[Stanza, ...]
    covered: bytes  # what the MAC is of
    mac: bytes
    nonce: bytes
    size: int  # with the nonce

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Reads the start of a file, and checks its form only."""
        if not data.startswith(_VERSION + b"\n"):
            raise Malformed("not an age file of version 1")
        stanzas, position = [], len(_VERSION) + 1
        while found := _STANZA.match(data, position):
            kind, *arguments = found[1].split()
            stanzas.append(Stanza(kind, tuple(arguments), _decode(found[2].replace(b"\n", b""))))
            position = found.end()
        if not stanzas or not (found := _MAC.match(data, position)):
            raise Malformed("the age header is malformed")
        if len(stanzas) > 1 and any(stanza.kind == b"scrypt" for stanza in stanzas):
            raise Malformed("an scrypt stanza must be alone")
        size = found.end() + NONCE_SIZE
        if len(data) < size:
            raise Malformed("the payload has no nonce")
        return cls(tuple(stanzas), data[: position + len(b"---")], _decode(found[1]), data[found.end() : size], size)

    def file_key(self, identities: Sequence[Identity | Passphrase]) -> bytes:
        """Returns the file key, once it has authenticated the header."""
        for identity in identities:
            for stanza in self.stanzas:
                if file_key := identity.unwrap(stanza):
                    if not hmac.compare_digest(_mac(file_key, self.covered), self.mac):
                        raise Damaged("the age header does not authenticate")
                    return file_key
        raise NoMatch("the file is for another key")


class Payload:
    """The chunks of one file. The caller must never seal two plaintexts at one index."""

    def __init__(self, file_key: bytes, nonce: bytes) -> None:
        self._cipher = ChaCha20Poly1305(hkdf(file_key, b"payload", salt=nonce))

    def seal(self, index: int, chunk: Buffer, last: bool) -> bytes:
        if not _may_have_size(len(chunk), index, last):
            raise ValueError(f"chunk {index} cannot have {len(chunk)} bytes")
        return self._cipher.encrypt(_chunk_nonce(index, last), chunk, None)

    def open(self, index: int, sealed: Buffer, last: bool) -> bytes:
        if not _may_have_size(len(sealed) - TAG_SIZE, index, last):
            raise Damaged(f"chunk {index} has the wrong size")
        try:
            return self._cipher.decrypt(_chunk_nonce(index, last), sealed, None)
        except InvalidTag:
            raise Damaged(f"chunk {index} does not authenticate") from None


def preamble(recipient: Recipient, file_key: bytes, ephemeral: bytes, nonce: bytes) -> bytes:
    """Returns the PREAMBLE_SIZE bytes before the first chunk, the same for the same arguments.

    `ephemeral` is 32 secret bytes. It must never serve for two file keys.
    """
    if (len(file_key), len(ephemeral), len(nonce)) != (FILE_KEY_SIZE, 32, NONCE_SIZE):
        raise ValueError("a key or the nonce has the wrong size")
    return _header(recipient.wrap(file_key, ephemeral), file_key) + nonce


def chunk_count(size: int) -> int:
    """Returns how many chunks a plaintext has. An empty one has one."""
    return max(1, -(-size // CHUNK_SIZE))


def sealed_size(size: int, preamble_size: int = PREAMBLE_SIZE) -> int:
    """Returns the size of the file that holds a plaintext of `size` bytes."""
    return preamble_size + size + TAG_SIZE * chunk_count(size)


def plain_size(size: int, preamble_size: int = PREAMBLE_SIZE) -> int:
    """The inverse of `sealed_size`. Raises Damaged for a size that no file has."""
    chunks = size - preamble_size
    plain = chunks - TAG_SIZE * -(-chunks // SEALED_CHUNK_SIZE)
    if plain < 0 or sealed_size(plain, preamble_size) != size:
        raise Damaged(f"no age file has {size} bytes")
    return plain


def encrypt(plaintext: bytes, recipient: Recipient | Passphrase) -> bytes:
    file_key, nonce = os.urandom(FILE_KEY_SIZE), os.urandom(NONCE_SIZE)
    payload, count = Payload(file_key, nonce), chunk_count(len(plaintext))
    chunks = (payload.seal(n, plaintext[n * CHUNK_SIZE : (n + 1) * CHUNK_SIZE], n == count - 1) for n in range(count))
    return b"".join([_header(recipient.wrap(file_key), file_key), nonce, *chunks])


def decrypt(data: bytes, identities: Sequence[Identity | Passphrase]) -> bytes:
    header = Header.parse(data)
    payload = Payload(header.file_key(identities), header.nonce)
    count = chunk_count(plain_size(len(data), header.size))
    starts = enumerate(range(header.size, len(data), SEALED_CHUNK_SIZE))
    return b"".join(payload.open(n, data[start : start + SEALED_CHUNK_SIZE], n == count - 1) for n, start in starts)


def hkdf(secret: bytes, info: bytes, length: int = 32, salt: bytes = b"") -> bytes:
    return HKDF(SHA256(), length, salt, info).derive(secret)


def _header(stanza: Stanza, file_key: bytes) -> bytes:
    # A wrapped key fits on one line.
    covered = b"%b\n-> %b\n%b\n---" % (_VERSION, b" ".join([stanza.kind, *stanza.arguments]), _encode(stanza.body))
    return b"%b %b\n" % (covered, _encode(_mac(file_key, covered)))


def _mac(file_key: bytes, covered: bytes) -> bytes:
    return hmac.digest(hkdf(file_key, b"header"), covered, "sha256")


def _x25519_key(secret: bytes, public: bytes, salt: bytes) -> bytes:
    try:
        shared = X25519PrivateKey.from_private_bytes(secret).exchange(X25519PublicKey.from_public_bytes(public))
    except ValueError:
        raise Malformed("an X25519 key is of low order") from None
    return hkdf(shared, _VERSION + b"/X25519", salt=salt)


def _wrap(key: bytes, file_key: bytes) -> bytes:
    return ChaCha20Poly1305(key).encrypt(bytes(12), file_key, None)


def _unwrap(key: bytes, stanza: Stanza) -> bytes | None:
    if len(stanza.body) != _WRAPPED_SIZE:
        raise Malformed("a wrapped file key has the wrong size")
    try:
        return ChaCha20Poly1305(key).decrypt(bytes(12), stanza.body, None)
    except InvalidTag:
        return None


def _may_have_size(size: int, index: int, last: bool) -> bool:
    """Only the last chunk may be short, and only a file's sole chunk empty."""
    return size == CHUNK_SIZE or (last and min(index, 1) <= size < CHUNK_SIZE)


def _chunk_nonce(index: int, last: bool) -> bytes:
    return index.to_bytes(11) + bytes([last])


def _encode(data: bytes) -> bytes:
    return base64.b64encode(data).rstrip(b"=")


def _decode(text: bytes) -> bytes:
    try:
        if _encode(data := base64.b64decode(text + b"==")) == text:
            return data
    except ValueError:
        pass
    raise Malformed("the age header has Base64 that is not canonical")
