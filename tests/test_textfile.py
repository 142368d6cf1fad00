"""Small files read the same however they were saved, and failures name the file."""

import os

import pytest

from neofsfs.errors import UserError
from neofsfs.textfile import parse_json, read_bytes, read_text

TEXT = " pässword ✓ \nsecond\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(mark, encoding) for mark in ("", "\ufeff") for encoding in ("utf-8", "utf-16-le", "utf-16-be")]
    + [("\ufeff", "utf-32-le"), ("\ufeff", "utf-32-be")],
)
def test_text_is_the_same_in_every_encoding(tmp_path, mark, encoding, ending):
    path = tmp_path / "file"
    path.write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(path, "password file", 1000) == TEXT


@pytest.mark.parametrize("data", ["sécret".encode("latin-1"), b"secret\0\0\1"])
def test_other_bytes_are_refused_without_being_shown(tmp_path, data):
    path = tmp_path / "file"
    path.write_bytes(data)
    with pytest.raises(UserError, match="save it as UTF-8") as caught:
        read_text(path, "password file", 1000)
    assert "cret" not in str(caught.value)


def test_the_limit_is_exact_and_ends_an_endless_file(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"12345")
    assert read_bytes(path, "wallet", 5) == b"12345"
    for too_large in (path, "/dev/zero"):
        with pytest.raises(UserError, match="larger than 4 bytes"):
            read_bytes(too_large, "wallet", 4)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("gone\x1b[2J", "does not exist"), (".", "is a directory"), ("x" * 300, "too long"), ("a\0b", "not a valid path")],
)
def test_an_unreadable_file_is_named_with_its_cause(tmp_path, name, cause):
    with pytest.raises(UserError, match=f"wallet .*{cause}") as caught:
        read_bytes(tmp_path / name, "wallet", 5)
    assert str(caught.value).isprintable()


def test_a_pipe_can_be_read():
    reader, writer = os.pipe()
    os.write(writer, b"secret\n")
    os.close(writer)
    try:
        assert read_text(f"/dev/fd/{reader}", "password file", 100) == "secret\n"
    finally:
        os.close(reader)


@pytest.mark.parametrize(("text", "cause"), [('{\n"a": }', "line 2, column 6"), ("[" * 100_000, "nests too deeply")])
def test_bad_json_is_explained(text, cause):
    with pytest.raises(UserError, match=cause):
        parse_json(text, "wallet")
