"""Keys, signatures and addresses against published vectors and signatures made by the NeoFS SDK."""

import hashlib

import pytest

from neofsfs.client.auth.keys import Key, address_of, owner_id_of, parse_address, verify
from neofsfs.client.auth.ripemd160 import ripemd160

# RFC 6979, A.2.5
KEY = Key(bytes.fromhex("c9afa9d845ba75166b5c215767b1d6934e50c3db36e89b127b8a622b120f6721"))
SIGNED = [
    (
        0,
        3,
        "04b79fcade9218c5bc335f2a9707c01764cbed30b8bc49617378acd55d6f2609f"
        "805f04587665e753d694fd86d92993359c67128451ea9712e2b59a60851709083",
    ),
    (
        1,
        3,
        "d1ba9fa71b8d51648ee1242513b145ced5a67f9e9b6739025f62455dba0c8ad4"
        "ba8e78bce01050ebcd9472d686d412f83b9f08c8ed5c8d4a0e576e4982f16d8f",
    ),
    (
        2,
        3,
        "bbc96be45360582bbcc56a1c464289be89c326860369024e01466930a3405a516630b65084f40490"
        "e5747a5ce82be14bb9ab3be01a921483846244992ae018ad0d9344fc335b99a9b067ef8845704005",
    ),
    (
        2,
        300,
        "a6728cefe0fbe907a57c1fa7c5c3817aa11779d60b6cb26510a394783ffc32598da5b0283e3dd8e9"
        "70e3e2b9a114f9bb70380b07feab6a1c77b1ddffc9dbac8bfe05ddbec8d5ab9133646c55f226a12f",
    ),
    (
        2,
        70000,
        "865e272ed6ec5edd91c48d5c41ad7ebbf43e02970138fd37538c24909e4eafd2115de85ad662ad8a"
        "89527e1f164f71a3266b45a68920d4b7e76d6cab3ff406c4330a1b5ff9cfc46415dfefaa6047b5e5",
    ),
]


def test_signing_is_deterministic_as_in_rfc_6979():
    assert KEY.sign(b"sample").hex() == (
        "efd48b2aacb6a8fd1140dd9cd45e81d69d2c877b56aaf991c34d0ea84eaf3716"
        "f7cb1c942d657c41d436c7a1b6e29f65f3e900dbb9aff4064dc4ab2f843acda8"
    )


@pytest.mark.parametrize(("scheme", "size", "signature"), SIGNED)
def test_each_scheme_accepts_only_its_own_signature(scheme, size, signature):
    signature, data = bytes.fromhex(signature), b"x" * size
    assert [other for other in range(4) if verify(KEY.public, other, signature, data)] == [scheme]
    assert not verify(KEY.public, scheme, signature, data + b"x")
    assert not verify(Key.generate().public, scheme, signature, data)
    for position in (0, 40, -1):
        damaged = bytearray(signature)
        damaged[position] ^= 1
        assert not verify(KEY.public, scheme, bytes(damaged), data)


@pytest.mark.parametrize("public", [b"", b"\0", b"\2" + b"\xff" * 32, KEY.public[:-1]])
def test_a_malformed_public_key_verifies_nothing(public):
    assert not verify(public, 1, KEY.sign(b"data"), b"data")


@pytest.mark.parametrize("signature", [b"", bytes(64), b"\xff" * 64, KEY.sign(b"data") + b"\0"])
def test_a_malformed_signature_is_false(signature):
    assert not verify(KEY.public, 1, signature, b"data")


@pytest.mark.parametrize("secret", [b"", b"\1" * 31, bytes(32), b"\xff" * 32])
def test_an_invalid_secret_is_refused(secret):
    with pytest.raises(ValueError, match="not a P-256 private key"):
        Key(secret)


def test_a_key_shows_only_its_address():
    assert repr(KEY) == f"Key({KEY.address})"


def test_the_address_of_a_known_key():
    owner_id = owner_id_of(bytes.fromhex("022bb4041c50d607ff871dec7e4cd7778388e0ea6849d84ccbd9aa8f32e16a8131"))
    assert address_of(owner_id) == "NejLbQpojKJWec4NQRMBhzsrmCyhXfGJJe"
    assert parse_address(" NejLbQpojKJWec4NQRMBhzsrmCyhXfGJJe\r\n") == owner_id


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("NejLbQpojKJWec4NQRMBhzsrmCyhXfGJJf", "checksum"),
        ("AK2nJJpJr6o664CWJKi1QRXjqeic2zRp8y", "begins with N"),
        ("N" + "é" * 33, "begins with N"),
        ("N" * 100_000, "34 letters"),
    ],
    ids=["typo", "legacy", "not-ascii", "long"],
)
def test_a_bad_address_is_explained(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_address(text)


@pytest.mark.parametrize(
    ("data", "digest"),
    [
        (b"", "9c1185a5c5e9fc54612808977ee8f548b2258d31"),
        (b"abc", "8eb208f7e05d987a9b044a8e98c6b087f15a0bfc"),
        (b"abcdbcdecdefdefgefghfghighijhijkijkljklmklmnlmnomnopnopq", "12a053384a9c0c88e405a06c27dcf49ada62eb2b"),
        (b"1234567890" * 8, "9b752e45573d4b39f4dbd3323cab82bf63326bfb"),
    ],
)
def test_ripemd160_works_where_hashlib_lacks_it(monkeypatch, data, digest):
    def unsupported(name, data):
        raise ValueError(f"unsupported hash type {name}")

    assert ripemd160(data).hex() == digest
    monkeypatch.setattr(hashlib, "new", unsupported)
    assert ripemd160(data).hex() == digest
