"""Our age against the `age` program in both directions, and against the format's public vectors."""

import hashlib
import os
import random
import shutil
import subprocess
import zlib
from pathlib import Path

import pytest

from neofsfs.encryption import age

CHUNK = age.CHUNK_SIZE
SIZES = [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 3 * CHUNK + 17]
IDENTITY = age.Identity(bytes(range(32)))
VECTORS = os.environ.get("NEOFS_TEST_AGE_VECTORS")

needs_age = pytest.mark.skipif(not shutil.which("age"), reason="age is not installed")


def content(size):
    return random.Random(size).randbytes(size)


def run(*command, data=None):
    return subprocess.run(command, input=data, capture_output=True, check=True, timeout=30).stdout


def in_parts(plaintext):
    file_key, ephemeral, nonce = b"k" * 16, b"e" * 32, b"n" * 16
    payload, count = age.Payload(file_key, nonce), age.chunk_count(len(plaintext))
    chunks = [payload.seal(n, plaintext[n * CHUNK :][:CHUNK], n == count - 1) for n in range(count)]
    return [age.preamble(IDENTITY.recipient, file_key, ephemeral, nonce), *chunks]


@needs_age
@pytest.mark.parametrize("size", SIZES)
def test_age_reads_what_we_write(size, tmp_path):
    (tmp_path / "key").write_text(IDENTITY.reveal())
    for sealed in age.encrypt(content(size), IDENTITY.recipient), b"".join(in_parts(content(size))):
        assert run("age", "-d", "-i", tmp_path / "key", data=sealed) == content(size)


@needs_age
@pytest.mark.parametrize("size", SIZES)
def test_we_read_what_age_writes(size):
    sealed = run("age", "-r", str(IDENTITY.recipient), data=content(size))
    assert age.decrypt(sealed, [age.Identity.generate(), IDENTITY]) == content(size)
    assert (age.sealed_size(size), age.plain_size(len(sealed))) == (len(sealed), size)
    assert age.Header.parse(sealed).size == age.PREAMBLE_SIZE


@needs_age
def test_keys_are_spelled_as_age_spells_them():
    *_, recipient, secret = run("age-keygen").decode().split()
    identity = age.Identity.parse(secret)
    assert (identity.reveal(), str(identity.recipient)) == (secret, recipient)
    assert age.Recipient.parse(recipient) == identity.recipient


def test_a_key_with_any_one_character_wrong_is_refused():
    for parse, text in (age.Identity.parse, IDENTITY.reveal()), (age.Recipient.parse, str(IDENTITY.recipient)):
        typos = [text[:n] + ("2" if char != "2" else "3") + text[n + 1 :] for n, char in enumerate(text)]
        for wrong in [*typos, text[:-1], text + text[-1], text.swapcase(), text.replace("K", "\u212a") + "é", ""]:
            with pytest.raises(age.Malformed):
                parse(wrong)


def test_the_parts_are_the_same_each_time():
    assert in_parts(content(CHUNK + 5)) == in_parts(content(CHUNK + 5))


def test_a_changed_file_never_opens():
    start, *chunks = in_parts(content(3 * CHUNK))
    whole = b"".join([start, *chunks])
    flipped = [whole[:n] + bytes([whole[n] ^ 1]) + whole[n + 1 :] for n in [*range(len(start) + 1), len(whole) - 1]]
    reordered = [[chunks[1], chunks[0], chunks[2]], chunks[:2], chunks[1:], [*chunks, chunks[2]], []]
    for changed in [*flipped, *(b"".join([start, *order]) for order in reordered), whole[:-1], whole + b"\0"]:
        with pytest.raises(age.AgeError):
            age.decrypt(changed, [IDENTITY])


@pytest.mark.parametrize("extra", [-1, 0, 15, age.SEALED_CHUNK_SIZE + 1, age.SEALED_CHUNK_SIZE + 16])
def test_sizes_that_no_file_has(extra):
    with pytest.raises(age.Damaged):
        age.plain_size(age.PREAMBLE_SIZE + extra)


@pytest.mark.parametrize(("index", "size", "last"), [(0, CHUNK - 1, False), (1, 0, True), (0, CHUNK + 1, True)])
def test_a_chunk_of_a_forbidden_size_is_not_sealed(index, size, last):
    with pytest.raises(ValueError, match="cannot have"):
        age.Payload(bytes(16), bytes(16)).seal(index, bytes(size), last)


def test_a_passphrase_opens_only_its_own_file():
    sealed = age.encrypt(b"text", age.Passphrase("right", work_factor=4))
    assert age.decrypt(sealed, [IDENTITY, age.Passphrase("right")]) == b"text"
    with pytest.raises(age.NoMatch):
        age.decrypt(sealed, [age.Passphrase("wrong")])


@pytest.mark.parametrize("cost", [b"21", b"64", b"9" * 5000])
def test_an_absurd_scrypt_cost_is_refused(cost):
    sealed = age.encrypt(b"text", age.Passphrase("right", work_factor=4)).replace(b" 4\n", b" %b\n" % cost, 1)
    with pytest.raises(age.Malformed, match="work factor"):
        age.decrypt(sealed, [age.Passphrase("right")])


@pytest.mark.skipif(not VECTORS, reason="NEOFS_TEST_AGE_VECTORS does not name age/testdata of C2SP/CCTV")
def test_the_public_vectors():
    failures = {age.Malformed: {"header failure"}, age.NoMatch: {"no match"}}
    failures[age.Damaged] = {"HMAC failure", "payload failure"}
    tried = 0
    for path in sorted(Path(VECTORS).iterdir()):
        head, _, data = path.read_bytes().partition(b"\n\n")
        pairs = [line.split(": ", 1) for line in head.decode().splitlines()]
        fields = dict(pairs)
        if "armored" in fields or any(value.startswith("AGE-SECRET-KEY-PQ-") for _, value in pairs):
            continue  # neither armor nor post-quantum recipients are implemented
        kinds = {"identity": age.Identity.parse, "passphrase": age.Passphrase}
        identities = [kinds[name](value) for name, value in pairs if name in kinds]
        try:
            plaintext = age.decrypt(zlib.decompress(data) if "compressed" in fields else data, identities)
        except age.AgeError as error:
            assert fields["expect"] in failures[type(error)], path.name
        else:
            assert (fields["expect"], fields["payload"]) == ("success", hashlib.sha256(plaintext).hexdigest()), (
                path.name
            )
        tried += 1
    assert tried > 80
