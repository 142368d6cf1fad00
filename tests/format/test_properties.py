"""What must hold for any name, any metadata and any attribute value that a stranger stores."""

import os
import stat

from hypothesis import given, settings
from hypothesis import strategies as st

from neofsfs.format import attributes, names, rows
from neofsfs.format.meta import Meta, find_xattr, format_meta, format_xattrs, parse_meta, parse_xattrs, with_xattr

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

AWKWARD = st.sampled_from(
    [b"\xee\xbe\x80", b"\xee\xbf\xbf", b"\xee", b"\xbe", b"\xc3\xa9", b"\xed\xa0\x80", b".", b" "]
)
RAW = st.lists(AWKWARD | st.binary(max_size=40), max_size=12).map(b"".join)
NAMES = RAW.map(lambda raw: raw.replace(b"/", b"").replace(b"\0", b"")[:255]).filter(names.is_showable)
PATHS = st.lists(NAMES, min_size=1, max_size=4).map(b"/".join)
XATTRS = st.dictionaries(NAMES, st.binary(max_size=30), max_size=3)
TYPES = [stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK]


def octets(size):
    return st.binary(min_size=size, max_size=size)


@st.composite
def metas(draw):
    kind = draw(st.sampled_from(TYPES))
    owner = [draw(st.integers(0, 2**32 - 1)) for _ in range(2)]
    times = [draw(st.integers(-(2**63), 2**63 - 1)) for _ in range(3)]
    meta = Meta(kind | draw(st.integers(0, 0o7777)), *owner, *times, draw(octets(16)), draw(octets(8)))
    meta = meta._replace(replaces=tuple(draw(st.lists(octets(8), max_size=32))), has_xattrs=draw(st.booleans()))
    if draw(st.booleans()):
        meta = meta._replace(group=draw(octets(16)), counter=draw(st.integers(0, 10**17)))
    if kind in (stat.S_IFCHR, stat.S_IFBLK):
        meta = meta._replace(rdev=os.makedev(draw(st.integers(0, 4095)), draw(st.integers(0, 2**20 - 1))))
    return meta._replace(target=draw(NAMES)) if kind == stat.S_IFLNK else meta


@seeded
@given(RAW)
def test_any_bytes_are_stored_as_valid_text_and_come_back(path):
    assert names.decode_path(names.encode_path(path).encode().decode()) == path


@seeded
@given(st.text(st.sampled_from("a/é\uef7f\uef80\uefa9\uefbe\uefc3\uefee\uefff")))
def test_no_two_stored_names_are_one_path(stored):
    path = names.decode_path(stored)
    assert path is None or names.encode_path(path) == stored


@seeded
@given(NAMES, octets(32))
def test_a_conflict_name_is_a_valid_other_name(name, object_id):
    copy = names.conflict_name(name, object_id)
    assert names.is_showable(copy)
    assert object_id[:4].hex().encode() in copy
    assert copy != name


@seeded
@given(XATTRS)
def test_extended_attributes_come_back(xattrs):
    assert parse_xattrs(format_xattrs(xattrs)) == xattrs


@seeded
@given(XATTRS, st.data(), st.none() | st.binary(max_size=30))
def test_one_extended_attribute_is_found_set_and_removed_alone(xattrs, data, value):
    name = data.draw(st.sampled_from([*xattrs, b"other", *(name[1:] or b"x" for name in xattrs)]))
    assert find_xattr(format_xattrs(xattrs), name) == xattrs.get(name)
    text = with_xattr(format_xattrs(xattrs), name, value)
    expected = {key: each for key, each in (xattrs | {name: value}).items() if each is not None}
    assert sorted(text.split(",")) == sorted(format_xattrs(expected).split(","))
    assert find_xattr(text, name) == value


@seeded
@given(PATHS, metas(), XATTRS, st.integers(0, 2**62), st.booleans())
def test_what_is_written_is_read(path, meta, xattrs, timestamp, leading_slash):
    header = attributes.file_header(path, meta, timestamp, xattrs=xattrs, extra={}, leading_slash=leading_slash)
    assert len(dict(header)) == len(header)
    assert all(value and "\0" not in value for _, value in header)  # nodes refuse anything else
    row = rows.row_of(b"id", 0, header)
    assert (row.path, row.timestamp) == (path, timestamp)
    assert row.flags == rows.DIRECTORY * stat.S_ISDIR(meta.mode) | rows.LEADING_SLASH * leading_slash
    assert row.meta == meta._replace(check=row.meta.check, has_xattrs=bool(xattrs))


@seeded
@given(metas(), st.integers(0, 300), st.integers(0, 3), st.text("0189afz;=,.-_é\n", max_size=4))
def test_damaged_metadata_is_refused_or_usable(meta, place, cut, junk):
    text = format_meta(meta)
    parsed = parse_meta(text[:place] + junk + text[place + cut :])
    assert parsed is None or parse_meta(format_meta(parsed))[:11] == parsed[:11]


def test_the_largest_header_that_fits_is_within_the_limit():
    meta = Meta(stat.S_IFLNK | 0o7777, 2**32 - 1, 2**32 - 1, *[-(2**63)] * 3, bytes(16), bytes(8))
    meta = meta._replace(replaces=(bytes(8),) * 32, group=bytes(16), counter=10**17, target=b"x" * 256)
    xattrs = {b"user.a": bytes(4090)}
    text = format_xattrs(xattrs)
    path = max((b"d/" * depth + b"f" for depth in range(2048)), key=lambda p: len(p) * attributes.fits(p, {}, text))
    header = attributes.file_header(path, meta, 2**62, xattrs=xattrs, extra={}, leading_slash=True, versioned=True)
    header += [("Posix-Blocks", "30:" + "A" * 1368), (attributes.EXPIRATION, str(2**63))]
    assert sum(len(key) + len(value) + 8 for key, value in header) <= attributes.ALL_ATTRIBUTES_MAX
    assert not attributes.fits(b"d/" + path, {}, text)
