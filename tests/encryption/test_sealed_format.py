"""The exact bytes of docs/encrypted-format.md. Containers hold them, so they never change."""

import base64
import hashlib
import random
import stat

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from neofsfs.client.errors import Corrupt
from neofsfs.client.model import BytesSource
from neofsfs.encryption import age
from neofsfs.format import attributes, names
from neofsfs.format.meta import Meta, format_xattrs
from neofsfs.format.sealing import PUBLIC, Sealer
from neofsfs.worker.sealed import writing
from tests.encryption.sealed import KEY, MIB, flipped

CONTAINER = b"c" * 32
SEALER = Sealer(KEY, CONTAINER)
META = Meta(stat.S_IFREG | 0o644, 1000, 100, 1, 2, 3, bytes(range(16)), b"")
HEADER = dict(attributes.file_header(b"docs/report.txt", META, 1700000000, xattrs={b"user.a": b"1"}, extra={}))
PATH = "yxhm9Bi6Rp7UG0WOnV5_F_-qWcM9WlOR_ZsAgB_vtOE/V-eg3gnVBPP0TDYoo8ZtE1CfYT1TylSzY2z4kNOtfWY"
SEALED = (
    "ar21cby9shHjZIGg7_GezNzUSTZtR72BQ4qsqGZ4lSmMkMx1nndtcvFV8gxI6EqmPvBmJjBStOIg_VN2QykOgYvave5vBceOnvQZha99sZY0qPnY"
    "al8rTEV5Xc06Y7XIb-Yu2nG-qGdMcPS2MI390veyfaIq2CW3QivybZKPj0hdmPKBZsMq_XgOscqs7M-LrU5oepqx3bzun8BBPinYW4thqXEqFMRb"
    "RbFdWVSZ396x8ryQznqx_VZk8pNWlSAmhSYOyQhTtB8hZtsicg5XNbMAL3OaHg55-M5mk9mCjq6f8IxJ8af1G_R1yD-XpZgxJxLr5F9ibZ0OXyoI"
    "_XbR4zw1Yo8c_Zb3r07rq25tvwRCWTjTNt4gSEzPqbE1dELnzQ2dVFmKgghNqBchz0iWXeR5_4mL26Q4QU8-DCfWHp471efoi5ST-AfWeHi4ipIs"
)


def stored(header=HEADER, data=b"hello\n"):
    secret, payload = writing.seal(SEALER, header["__NEOFS__NONCE"], BytesSource(data))
    return dict(SEALER.seal(header, secret, len(data))), payload.pread(0, payload.size)


def test_golden_object():
    header, payload = stored()
    assert header == {"FilePath": PATH, "__NEOFS__NONCE": META.upload.hex(), "Posix-Sealed": SEALED}
    assert hashlib.sha256(payload).hexdigest() == "3927b8602569a0c524c0160fe1f52b9cf6bd0eb348caeb4f2a8ea9c8f90beb0f"
    assert age.decrypt(payload, [KEY.identity]) == b"hello\n"


def test_the_documents_recipe_opens_it():
    def unseal(purpose, text, *context):
        key = HKDF(SHA256(), 64, None, b"neofs-mount/v1/" + purpose).derive(KEY.secret)
        return AESSIV(key).decrypt(base64.urlsafe_b64decode(text + "=="), [b"1", CONTAINER, *context])

    directory, name = PATH.split("/")
    assert unseal(b"names", directory, b"/") == b"docs".ljust(16, b"\0")
    assert unseal(b"names", name, b"/docs") == b"report.txt".ljust(16, b"\0")
    plain = unseal(b"metadata", SEALED, b"FilePath=" + PATH.encode(), b"Posix-Path=", b"206")
    preamble = age.Header.parse(stored()[1])
    assert plain[:32] == preamble.file_key([KEY.identity]) + preamble.nonce
    hidden = [text for key, value in HEADER.items() if not key.startswith("File") for text in (key, value)]
    assert plain[32:].rstrip(b"\0").decode().split("\0") == hidden


def test_an_attribute_is_sealed_unless_it_is_listed_as_public():
    header, _ = stored({**HEADER, "Future": "secret", "Posix-Future": "secret", **dict.fromkeys(PUBLIC, "1")})
    assert header.keys() == {"FilePath", "Posix-Sealed", *PUBLIC}


def test_nothing_that_gives_a_row_its_meaning_can_be_changed():
    header, payload = stored()
    size, other = len(payload), SEALER.paths.seal("docs/other.txt")
    assert SEALER.open(header, size).attributes["Posix-Meta"] == HEADER["Posix-Meta"]
    for change in (
        {"FilePath": other},
        {"FilePath": PATH + "/"},
        {"FilePath": "/" + PATH},
        {"FilePath": "", "Posix-Path": PATH},
        {"Posix-Path": other},
        {"Posix-Sealed": SEALED[:-4]},
        {"Posix-Sealed": SEALED + "="},
        {"Posix-Sealed": "ü"},
        *({key: "1"} for key in PUBLIC),
    ):
        assert SEALER.open(header | change, size) is None, change
    assert SEALER.open(header, size + 1) is Sealer(KEY, b"d" * 32).open(header, size) is None
    assert "S3-Meta-DeleteMarker" not in SEALER.open(header | {"S3-Meta-DeleteMarker": "1"}, size).attributes


def test_any_path_comes_back_and_keeps_its_directory_as_a_prefix():
    chance, paths = random.Random(1), SEALER.paths
    for _ in range(200):
        parts = [chance.randbytes(chance.choice([1, 15, 16, 17, 255])) for _ in range(chance.randint(2, 4))]
        path = b"/".join(part.replace(b"/", b"s").replace(b"\0", b"0") for part in parts)
        text = names.encode_path(path)
        assert paths.seal(text).startswith(paths.seal(names.encode_path(names.split(path)[0])) + "/")
        for spelling in (text, text + "/", "/" + text):
            assert paths.open(paths.seal(spelling)) == spelling
    directory, name = PATH.split("/")
    assert paths.open(name) == paths.open(f"{directory}/{directory}") == paths.open("docs/report.txt") == ""
    assert len(paths.seal("n" * 255)) == 363


@pytest.mark.parametrize("size", [0, 1, 65535, 65536, 65537, MIB, MIB + 1, 2 * MIB])
def test_any_range_is_a_part_of_one_age_file(size):
    chance = random.Random(size)
    _, source = writing.seal(SEALER, "upload", BytesSource(data := chance.randbytes(size)))
    whole = source.pread(0, source.size)
    assert age.decrypt(whole, [KEY.identity]) == data
    edges = [edge + step for edge in (1, 184, 184 + 65552, 184 + 16 * 65552, source.size) for step in (-1, 0, 1)]
    assert all(source.pread(start, end - start) == whole[start:end] for start in edges for end in edges if start < end)


def test_other_bytes_get_another_key_or_are_not_sealed():
    class Spool:
        size, data = 2 * MIB, bytes(2 * MIB)

        def pread(self, offset, length):
            return self.data[offset : offset + length]

    secret, source = writing.seal(SEALER, "upload", spool := Spool())
    assert writing.seal(SEALER, "upload", spool)[0] == secret != writing.seal(SEALER, "another", spool)[0]
    spool.data = flipped(spool.data, MIB)
    with pytest.raises(Corrupt, match="changed during the upload"):
        source.pread(MIB, 4096)
    assert writing.seal(SEALER, "upload", spool)[0] != secret


@pytest.mark.parametrize("name", [b"n", b"n" * 17, b"\xff" * 255])
@pytest.mark.parametrize("xattrs", [{}, {b"user.a": bytes(4090)}])
def test_the_longest_path_that_fits_stays_within_the_limit(name, xattrs):
    path = name
    while attributes.fits(longer := path + b"/" + name, {}, format_xattrs(xattrs), sealed=True):
        path = longer
    times = dict.fromkeys(("atime", "mtime", "ctime"), -(2**63))
    longest = META._replace(mode=stat.S_IFLNK, target=b"t" * 256, replaces=(bytes(8),) * 32, group=bytes(16), **times)
    header, _ = stored(dict(attributes.file_header(path, longest, 2**62, xattrs=xattrs, extra={}, versioned=True)))
    block_hashes = 1400
    assert sum(len(key + value) + 8 for key, value in header.items()) + block_hashes <= attributes.ALL_ATTRIBUTES_MAX
