"""Wallets and key files. The encrypted keys were made by neo-go from the sample key of RFC 6979."""

import base64
import json

import pytest

from neofsfs.client.auth.keys import Key, verification_script
from neofsfs.client.auth.wallet import load_key
from neofsfs.errors import UserError

HEX = "c9afa9d845ba75166b5c215767b1d6934e50c3db36e89b127b8a622b120f6721"
SECRET = bytes.fromhex(HEX)
ADDRESS = "NV5AdggdfWayuYs46H9GAuepDPLEe68pQP"
WIF = "L3ymBCnnfiRCFkMhNoY2fneJGEZH9BMLcmVnwVTbzocfBgrzkM28"
NEP2_STANDARD_COST = "6PYVrbLxLEvH2ZZvutpcDeCSbdrAtkaUpt5rXKzk6jFacVCHD9C4wmTSpD"  # password "test"
NEP2_CAFE = "6PYVrbLxKNGMMuT5nm9eS93NTXZpAoZT3yPEd4JzcD3u1Nbyjsr3YKUL79"
NEP2_EMPTY_PASSWORD = "6PYVrbLxLgte7Vyxu8GpbH2ztr2aAiAjCdakFHinaX5MJ9Ckzpc9WgyHRd"
STRANGER = Key(b"\1" * 32)


def account(key=NEP2_CAFE, address=ADDRESS, script=None, **fields):
    script = script or verification_script(Key(SECRET).public)
    return {"address": address, "key": key, "contract": {"script": base64.b64encode(script).decode()}, **fields}


def wallet(*accounts, **cost):
    return json.dumps({"accounts": accounts, "scrypt": {"n": 2, "r": 1, "p": 1, **cost}}, indent=1)


def never_asked():
    pytest.fail("asked for a password")


@pytest.fixture
def load(tmp_path):
    def load(content, address=None, password=None):
        path = tmp_path / "wallet"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_key(path, address, never_asked if password is None else lambda: password)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [HEX, f"0x{HEX}", f"0X{HEX.upper()}", f"{HEX[:60]}\n{HEX[60:]}", WIF, f'"{WIF}"', wallet(account())],
    ids=["hex", "0x", "upper", "wrapped", "wif", "quoted", "wallet"],
)
def test_files_work_as_people_save_them(load, text, encoding):
    saved = f"\n \u00a0{text}\t \n\n".replace("\n", "\r\n").encode(encoding)
    assert load(saved, password="caf\u00e9").secret == SECRET


def test_a_raw_key(load):
    assert load(SECRET).address == ADDRESS


def test_a_bare_encrypted_key_has_the_standard_cost(load):
    assert load(NEP2_STANDARD_COST, password="test").secret == SECRET


@pytest.mark.parametrize(("key", "password"), [(NEP2_CAFE, "cafe\u0301"), (NEP2_EMPTY_PASSWORD, "")])
def test_decomposed_and_empty_passwords(load, key, password):
    assert load(wallet(account(key)), password=password).secret == SECRET


def test_a_wrong_password_is_named_but_not_shown(load):
    with pytest.raises(UserError, match="wrong password") as caught:
        load(wallet(account()), password="hunter2")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("accounts", "address"),
    [
        ([account("other", STRANGER.address), account(isDefault=True)], None),
        ([account(), account("other", STRANGER.address)], None),
        ([account("multi", script=b"\x11" * 42, isDefault=True), account(None), account()], None),
        ([account("other", STRANGER.address, isDefault=True), account()], f" {ADDRESS} "),
    ],
    ids=["default", "first", "skips-unusable", "by-address"],
)
def test_the_choice_of_account(load, accounts, address):
    assert load(wallet(*accounts), address, "caf\u00e9").secret == SECRET


@pytest.mark.parametrize(
    ("content", "address", "cause"),
    [
        (" \n", None, "is empty"),
        ("these thirty-two are not a key!\n", None, "neither a NEP-6 wallet"),
        (b"\x80\x81", None, "neither a NEP-6 wallet"),
        (HEX[:-1], None, "63 hex digits"),
        (STRANGER.public.hex(), None, "public key"),
        ("0" * 64, None, "not a P-256 private key"),
        (WIF[:20] + WIF[21:], None, "damaged WIF"),
        (WIF, STRANGER.address, f"holds the key of {ADDRESS}"),
        (WIF, WIF, "bad address"),
        (wallet(account())[:-5], None, "not valid JSON"),
        ('{"accounts": [1]}', None, "not a NEP-6 wallet"),
        (wallet(), None, "no single-signature account"),
        (wallet(account()), STRANGER.address, f"it has {ADDRESS}"),
        (wallet(account(None)), ADDRESS, "only watches"),
        (wallet(account(NEP2_CAFE[:-1])), None, "damaged NEP-2"),
        (wallet(account(), n=3), None, "invalid scrypt"),
        (wallet(account(), r="8"), None, "invalid scrypt"),
        (wallet(account(), n=1 << 30), None, "too much time or memory"),
        (wallet(account(), n=16384, p=1 << 20), None, "too much time or memory"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_bad_file_is_explained_before_any_prompt_and_shows_no_key(load, content, address, cause):
    with pytest.raises(UserError, match=cause) as caught:
        load(content, address)
    assert HEX[:16] not in str(caught.value)
    assert WIF[:16] not in str(caught.value)
