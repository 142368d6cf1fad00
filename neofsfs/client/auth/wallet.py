"""Getting a private key out of a NEP-6 wallet, or a file with one key (WIF, hex, NEP-2 or 32 raw bytes), and
putting one into a new wallet.

No error quotes a key or a password. The password is asked for at most once, after all else has been checked.
"""

import base64
import hashlib
import json
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import base58
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from neofsfs.client.auth.keys import Key, address_of, checksum, parse_address, sole_key, verification_script
from neofsfs.errors import UserError
from neofsfs.textfile import decode_text, describe, parse_json, read_bytes

_MAX_FILE_SIZE = 4 << 20
_MAX_SCRYPT_MEMORY = 1 << 30
_MAX_SCRYPT_WORK = 1 << 25  # 32 times the usual, or some 15 seconds
_NEP2_PREFIX = b"\x01\x42\xe0"


class _Scrypt(NamedTuple):
    n: int = 16384
    r: int = 8
    p: int = 8


def new_wallet(key: Key, password: str) -> str:
    """Returns the text of a NEP-6 wallet with this one account."""
    salt = checksum(key.address.encode())
    mask, cipher = _derive(password, salt, _Scrypt())
    account = {
        "address": key.address,
        "key": base58.b58encode_check(_NEP2_PREFIX + salt + cipher.encryptor().update(_xor(key.secret, mask))).decode(),
        "label": "",
        "contract": {
            "script": base64.b64encode(verification_script(key.public)).decode(),
            "parameters": [{"name": "signature", "type": "Signature"}],
            "deployed": False,
        },
        "lock": False,
        "isDefault": True,
    }
    wallet = {"name": None, "version": "1.0", "scrypt": _Scrypt()._asdict(), "accounts": [account], "extra": None}
    return json.dumps(wallet, indent=2) + "\n"


def load_key(path: Path | str, address: str | None, password: Callable[[], str]) -> Key:
    """Reads a wallet or key file. Returns the key of `address`, or of the wallet's default account."""
    name, address = describe(path, "wallet"), _checked(address)
    found = _read(path, name, address, password)
    return found if isinstance(found, Key) else _open_wallet(found, name, address, password)


def load_address(path: Path | str, address: str | None, password: Callable[[], str]) -> str:
    """Returns the address of the account that `load_key` would open. A NEP-6 wallet tells it without the password."""
    name, address = describe(path, "wallet"), _checked(address)
    found = _read(path, name, address, password)
    if isinstance(found, Key):
        return found.address
    try:
        return address_of(parse_address(str(_choose(found, name, address).get("address"))))
    except ValueError as error:
        raise UserError(f"{name} has a damaged account: {error}") from None


def _checked(address: str | None) -> str:
    try:
        return address_of(parse_address(address)) if address and address.strip() else ""
    except ValueError as error:
        raise UserError(f"bad address: {error}") from None


def _read(path: Path | str, name: str, address: str, password: Callable[[], str]) -> Any:
    """Returns the JSON of a wallet, or the Key of a file that holds only one."""
    data = read_bytes(path, "wallet", _MAX_FILE_SIZE)
    text = decode_text(data)
    if len(data) == 32 and not (text and text.isascii()) and not data.startswith((b"\xff\xfe", b"\xef\xbb\xbf")):
        key = _key(data, name)
    elif text is None:
        raise _unknown_format(name)
    elif text.lstrip().startswith("{"):
        return parse_json(text.strip(), name)
    else:
        key = _read_key(text, name, password)
    if address and address != key.address:
        raise UserError(f"{name} holds the key of {key.address}, not of {address}")
    return key


def _read_key(text: str, name: str, password: Callable[[], str]) -> Key:
    word = "".join(text.split()).strip("\"'")
    if not word:
        raise UserError(f"{name} is empty")
    if digits := re.fullmatch(r"(?:0[xX])?([0-9a-fA-F]+)", word):
        if len(digits[1]) != 64:
            hint = "; 66 would be a public key" if len(digits[1]) == 66 else ""
            raise UserError(f"{name} holds {len(digits[1])} hex digits, but a private key has 64{hint}")
        return _key(bytes.fromhex(digits[1]), name)
    if re.fullmatch(r"6P\w{50,60}", word):
        return _decrypt(word, _Scrypt(), name, password)
    if re.fullmatch(r"[KL]\w{45,55}", word):
        body = _from_base58(word)
        if len(body) != 34 or body[0] != 0x80 or body[-1] != 1:
            raise UserError(f"{name} holds a damaged WIF key; look for a typing mistake")
        return _key(body[1:33], name)
    raise _unknown_format(name)


def _open_wallet(wallet: Any, name: str, address: str, password: Callable[[], str]) -> Key:
    account = _choose(wallet, name, address)
    if not isinstance(account.get("key"), str) or not account["key"]:
        raise UserError(f"{name} has no private key for {address}, which it only watches")
    return _decrypt(account["key"].strip(), _scrypt_of(wallet, name), name, password)


def _choose(wallet: Any, name: str, address: str) -> dict[str, Any]:
    accounts: list[dict[str, Any]] | None = wallet.get("accounts")
    if not isinstance(accounts, list) or not all(isinstance(account, dict) for account in accounts):
        raise UserError(f"{name} is JSON, but not a NEP-6 wallet: it has no list of accounts")
    if address:
        known = [str(account.get("address")).strip() for account in accounts]
        if address not in known:
            listed = ", ".join(entry for entry in known[:5] if entry.isalnum()) or "none"
            raise UserError(f"{name} has no account {address}; it has {listed}{' and more' * (len(known) > 5)}")
        return accounts[known.index(address)]
    usable = [account for account in accounts if account.get("key") and _signs_alone(account)]
    if not usable:
        raise UserError(f"{name} has no single-signature account with a private key")
    return next((account for account in usable if account.get("isDefault") or account.get("isdefault")), usable[0])


def _signs_alone(account: dict[str, Any]) -> bool:
    try:
        script = base64.b64decode(account["contract"]["script"])
    except (KeyError, TypeError, ValueError):
        return True  # NEP-6 makes the contract optional
    return sole_key(script) is not None


def _scrypt_of(wallet: dict[str, Any], name: str) -> _Scrypt:
    given = wallet.get("scrypt") or _Scrypt()._asdict()
    n, r, p = (given.get(field) if isinstance(given, dict) else None for field in _Scrypt._fields)
    if not (type(n) is int and type(r) is int and type(p) is int) or min(n - 1, r, p) < 1 or n.bit_count() != 1:
        raise UserError(f"{name} has invalid scrypt parameters")
    if 128 * r * (n + p) > _MAX_SCRYPT_MEMORY or n * r * p > _MAX_SCRYPT_WORK:
        raise UserError(f"{name} has scrypt parameters that would take too much time or memory")
    return _Scrypt(n, r, p)


def _decrypt(nep2: str, cost: _Scrypt, name: str, password: Callable[[], str]) -> Key:
    body = _from_base58(nep2)
    if len(body) != 39 or not body.startswith(_NEP2_PREFIX):
        raise UserError(f"{name} holds a damaged NEP-2 key")
    salt, encrypted = body[3:7], body[7:]
    phrase = password()
    try:
        mask, cipher = _derive(phrase, salt, cost)
    except ValueError:
        raise UserError(f"{name} has scrypt parameters that this machine cannot compute") from None
    key = _key(_xor(cipher.decryptor().update(encrypted), mask), name)
    if checksum(key.address.encode()) != salt:
        raise UserError(f"wrong password for {name}")
    return key


def _derive(password: str, salt: bytes, cost: _Scrypt) -> tuple[bytes, Cipher[modes.ECB]]:
    """Returns the mask and the cipher with which NEP-2 hides a key."""
    phrase = unicodedata.normalize("NFC", password).encode(errors="surrogateescape")
    derived = hashlib.scrypt(phrase, salt=salt, n=cost.n, r=cost.r, p=cost.p, maxmem=2**31 - 1, dklen=64)
    return derived[:32], Cipher(algorithms.AES(derived[32:]), modes.ECB())


def _xor(left: bytes, right: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(left, right, strict=True))


def _from_base58(text: str) -> bytes:
    """Decodes Base58Check of about a key's length. Returns empty bytes for anything else."""
    try:
        return base58.b58decode_check(text) if len(text) < 100 else b""
    except ValueError:
        return b""


def _key(secret: bytes, name: str) -> Key:
    try:
        return Key(secret)
    except ValueError as error:
        raise UserError(f"the key in {name} is {error}") from None


def _unknown_format(name: str) -> UserError:
    return UserError(f"{name} is neither a NEP-6 wallet nor a file with one WIF or hex private key")
