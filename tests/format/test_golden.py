"""The stored format, byte for byte. Containers hold these values for ever: add vectors, and never change one.

The `k` values can be checked by hand: printf 'docs/report.txt\\0001700000000' | sha256sum
"""

import os
import stat

import pytest

from neofsfs.format import attributes, manifest, names, rows
from neofsfs.format.meta import Meta, format_meta, format_xattrs, parse_meta, parse_xattrs

NOW = 1700000000
UPLOAD = "000102030405060708090a0b0c0d0e0f"
OWNER_AND_TIMES = f"u=1000;g=100;at={NOW}000000001;mt={NOW}000000002;ct={NOW}000000003;id={UPLOAD}"
STAMP = [("Timestamp", "1700000000"), ("__NEOFS__NONCE", UPLOAD)]
FILE = Meta(0o100644, 1000, 100, NOW * 10**9 + 1, NOW * 10**9 + 2, NOW * 10**9 + 3, bytes(range(16)), bytes(8))
DIRECTORY = FILE._replace(mode=0o41777)
REPORT = [("FilePath", "docs/report.txt"), ("FileName", "report.txt"), ("Content-Type", "text/plain")]
REPORT_META = f"1;t=f;m=644;{OWNER_AND_TIMES};k=e36d280f0e919c79"
ID_ONE, ID_ONE_TEXT = bytes(31) + b"\1", "1" * 31 + "2"
ID_TWO, ID_TWO_TEXT = bytes(31) + b"\2", "1" * 31 + "3"
FILE_ID = "cd" * 16
LAYERED = FILE._replace(file=b"\xcd" * 16, size=1_000_000)
PLAIN = {"xattrs": {}, "extra": {}}

HEADERS = {
    "file": (
        attributes.file_header(b"docs/report.txt", FILE, NOW, **PLAIN),
        [*REPORT, *STAMP, ("Posix-Meta", REPORT_META)],
        (b"docs", b"report.txt", 0, None),
    ),
    "leading slash, versioned, foreign attributes": (
        attributes.file_header(
            b"docs/report.txt",
            FILE,
            NOW,
            xattrs={},
            extra={"Content-Type": "a/b", "colour": "red"},
            leading_slash=True,
            versioned=True,
        ),
        [
            ("FilePath", "/docs/report.txt"),
            ("FileName", "report.txt"),
            ("Content-Type", "a/b"),
            ("S3-Meta-VersioningState", "Enabled"),
            ("colour", "red"),
            *STAMP,
            ("Posix-Meta", f"1;t=f;m=644;{OWNER_AND_TIMES};k=36f62e64d4a2d7dd"),
        ],
        (b"docs", b"report.txt", 4 | 16, None),
    ),
    "hard link with extended attributes": (
        attributes.file_header(
            b"docs/report.txt",
            FILE._replace(group=b"\xab" * 16, counter=7, replaces=(b"\x11" * 8, b"\x22" * 8)),
            NOW,
            xattrs={b"user.a": b"1"},
            extra={},
        ),
        [
            *REPORT,
            *STAMP,
            ("Posix-Meta", f"{REPORT_META};r=1111111111111111,2222222222222222;l={'ab' * 16}.7;x=1"),
            ("Posix-Link", "ab" * 16),
            ("Posix-Xattrs", "dXNlci5h:MQ"),
        ],
        (b"docs", b"report.txt", 0, None),
    ),
    "ACL": (
        attributes.file_header(b"docs/report.txt", FILE._replace(mode=0o100664, acl="4,u7:6,g8:0"), NOW, **PLAIN),
        [*REPORT, *STAMP, ("Posix-Meta", f"1;t=f;m=640;{OWNER_AND_TIMES};k=e36d280f0e919c79;a=664,4,u7:6,g8:0")],
        (b"docs", b"report.txt", 0, None),
    ),
    "a directory's times": (
        attributes.times_header(b"docs", ID_ONE, 2, 3, bytes(range(16)), NOW),
        [
            ("Posix-Path", "docs/"),
            *STAMP,
            ("Posix-Meta", f"1;t=d;m=0;u=0;g=0;at=2;mt=2;ct=3;id={UPLOAD};k=7f77d00c475b2df9"),
            ("Posix-Of", ID_ONE_TEXT),
        ],
        (b"", b"docs", 1, ID_ONE),
    ),
    "the root's times": (
        attributes.times_header(b"", None, 2, 3, bytes(range(16)), NOW),
        [
            ("Posix-Path", "."),
            *STAMP,
            ("Posix-Meta", f"1;t=d;m=0;u=0;g=0;at=2;mt=2;ct=3;id={UPLOAD};k=73c90dfe7f89841f"),
        ],
        (b"", b"", 1, bytes(32)),
    ),
    "marker": (
        attributes.file_header(b"docs", DIRECTORY, NOW, **PLAIN),
        [
            ("FilePath", "docs/"),
            ("Content-Type", "application/x-directory"),
            *STAMP,
            ("Posix-Meta", f"1;t=d;m=1777;{OWNER_AND_TIMES};k=7f77d00c475b2df9"),
        ],
        (b"", b"docs", 1, None),
    ),
    "companion": (
        attributes.companion_header(
            b"docs/report.txt", ID_ONE, FILE, NOW, xattrs={}, extra={"__NEOFS__EXPIRATION_EPOCH": "9", "colour": "red"}
        ),
        [
            ("Posix-Path", "docs/report.txt"),
            ("Posix-Of", ID_ONE_TEXT),
            *STAMP,
            ("Posix-Meta", REPORT_META),
            ("__NEOFS__EXPIRATION_EPOCH", "9"),
        ],
        (b"docs", b"report.txt", 0, ID_ONE),
    ),
    "root": (
        attributes.companion_header(b"", ID_ONE, DIRECTORY, NOW, **PLAIN),
        [
            ("Posix-Path", "."),
            ("Posix-Of", ID_ONE_TEXT),
            *STAMP,
            ("Posix-Meta", f"1;t=d;m=1777;{OWNER_AND_TIMES};k=a663736b38215c87"),
        ],
        (b"", b"", 1, None),
    ),
    "manifest": (
        attributes.file_header(b"docs/report.txt", LAYERED, NOW, **PLAIN, leading_slash=True),
        [
            ("Posix-Path", "docs/report.txt"),
            ("Posix-File", FILE_ID),
            *STAMP,
            ("Posix-Meta", f"2;f={FILE_ID};z=1000000;t=f;m=644;{OWNER_AND_TIMES};k=e36d280f0e919c79"),
        ],
        (b"docs", b"report.txt", 1024, None),
    ),
    "manifest with a log": (
        attributes.file_header(b"docs/report.txt", LAYERED._replace(has_log=True), NOW, **PLAIN),
        [
            ("Posix-Path", "docs/report.txt"),
            ("Posix-File", FILE_ID),
            *STAMP,
            ("Posix-Meta", f"2;f={FILE_ID};z=1000000;j=1;t=f;m=644;{OWNER_AND_TIMES};k=e36d280f0e919c79"),
        ],
        (b"docs", b"report.txt", 1024, None),
    ),
    "delete marker": (
        attributes.delete_marker_header(b"docs/report.txt", FILE, NOW, leading_slash=False),
        [
            *REPORT,
            ("S3-Meta-VersioningState", "Enabled"),
            ("S3-Meta-DeleteMarker", "1700000000"),
            *STAMP,
            ("Posix-Meta", REPORT_META),
        ],
        (b"docs", b"report.txt", 4 | 8, None),
    ),
}


@pytest.mark.parametrize(("written", "stored", "read"), HEADERS.values(), ids=HEADERS)
def test_headers(written, stored, read):
    assert written == stored
    directory, name, flags, target = read
    expected = rows.Row(b"id", directory, name, flags, NOW, 0, dict(stored)["Posix-Meta"], target)
    assert rows.row_of(b"id", 0, stored) == expected


@pytest.mark.parametrize(
    ("changes", "start", "end"),
    [
        ({"mode": stat.S_IFREG | 0o7777}, "t=f;m=7777", ""),
        ({"mode": stat.S_IFIFO}, "t=p;m=0", ""),
        ({"mode": stat.S_IFSOCK | 0o600}, "t=s;m=600", ""),
        ({"mode": stat.S_IFCHR | 0o666, "rdev": os.makedev(1, 3)}, "t=c;m=666", ";d=1.3"),
        ({"mode": stat.S_IFBLK | 0o660, "rdev": os.makedev(4095, 1048575)}, "t=b;m=660", ";d=4095.1048575"),
        ({"mode": stat.S_IFLNK | 0o777, "target": b"../\xfb\xff"}, "t=l;m=777", ";s=Li4v-_8"),
    ],
)
def test_meta(changes, start, end):
    text = f"1;{start};{OWNER_AND_TIMES};k=0000000000000000{end}"
    assert format_meta(FILE._replace(**changes)) == text
    assert parse_meta(text) == FILE._replace(**changes)


def test_only_link_targets_of_up_to_256_bytes_are_inline():
    link = FILE._replace(mode=stat.S_IFLNK | 0o777)
    assert parse_meta(format_meta(link._replace(target=b"a" * 256))).target == b"a" * 256
    assert ";s=" not in format_meta(link._replace(target=b"a" * 257))


def test_manifest():
    large, small = manifest.StoredLayer(ID_ONE, 700_000), manifest.StoredLayer(ID_TWO, 4096)
    extents = [(0, 4096, 0, large), (4096, 8192, 0, small), (8192, 700_000, 8192, large)]
    described = manifest.Manifest(1_000_000, [manifest.StoredExtent(*extent) for extent in extents])
    text = (
        "manifest 2 1000000\n"
        f"layer {ID_ONE_TEXT} 700000\nextent 0 4096 0\nextent 8192 691808 8192\n"
        f"layer {ID_TWO_TEXT} 4096\nextent 4096 4096 0\n"
        "end\n"
    )
    assert manifest.format_manifest(described) == text
    assert manifest.parse_manifest(text.encode()) == described
    assert manifest.format_manifest(manifest.Manifest(7, [])) == "manifest 2 7\nend\n"


@pytest.mark.parametrize(("ranges", "text"), [([(0, 4096), (8192, 8292)], "0+4096,8192+100"), ([], "-")])
def test_layer_and_log_entry(ranges, text):
    layer = [("Posix-Layer-Of", FILE_ID), ("__NEOFS__NONCE", UPLOAD)]
    assert attributes.layer_header(LAYERED.file, FILE.upload) == layer
    entry, value = manifest.LogEntry(b"", 2, ID_TWO, 1_000_000, -5, 6), f"2 {ID_TWO_TEXT} 1000000 -5 6"
    header = attributes.log_entry_header(LAYERED.file, FILE.upload, ID_ONE, entry, ranges, NOW)
    assert header == [*layer, STAMP[0], ("Posix-Log", ID_ONE_TEXT), ("Posix-Log-Entry", value), ("Posix-Extents", text)]
    assert manifest.parse_entry(manifest.entry_text(ID_ONE, value)) == entry._replace(id=ID_ONE)
    assert manifest.parse_ranges(text, entry.size) == ranges
    assert rows.row_of(b"id", 0, header) is None


def test_names_of_the_other_attributes():
    assert (attributes.NOTICE, attributes.LAYOUT_ATTRIBUTE) == ("Posix-Notice", "Posix-Layout")


def test_extended_attributes():
    xattrs, text = {b"user.b": b"", b"user.a": b"\xfb\xff\0"}, "dXNlci5h:-_8A,dXNlci5i:"
    assert format_xattrs(xattrs) == text
    assert parse_xattrs(text) == xattrs
    assert parse_xattrs(f"junk,{text},:MQ,a:b:c,é:MQ,AA:MQ") == xattrs


@pytest.mark.parametrize(
    ("path", "stored"),
    [
        (b"a b/%41\\\n", "a b/%41\\\n"),
        (b"caf\xc3\xa9/cafe\xcc\x81", "caf\u00e9/cafe\u0301"),
        (b"caf\xe9", "caf\uefe9"),
        (b"\xed\xa0\x80", "\uefed\uefa0\uef80"),
        (b"\xee\xbe\x80", "\uefee\uefbe\uef80"),
        (b"\xee\xbd\xbf", "\uef7f"),
    ],
)
def test_names(path, stored):
    assert names.encode_path(path) == stored
    assert names.decode_path(stored) == path


@pytest.mark.parametrize(
    ("name", "copy"),
    [
        (b"report.txt", b"report.conflict-1a2b3c4d.txt"),
        (b"a.tar.gz", b"a.tar.conflict-1a2b3c4d.gz"),
        (b".profile", b".profile.conflict-1a2b3c4d"),
        (b"Makefile", b"Makefile.conflict-1a2b3c4d"),
        (b"x" * 251 + b".txt", b"x" * 233 + b".conflict-1a2b3c4d.txt"),
        ("é".encode() * 127, "é".encode() * 118 + b".conflict-1a2b3c4d"),
    ],
)
def test_conflict_names(name, copy):
    assert names.conflict_name(name, bytes.fromhex("1a2b3c4d") + bytes(28)) == copy


def test_flags_keep_their_values():
    flags = rows.DIRECTORY, rows.FOREIGN, rows.VERSIONED, rows.DELETE_MARKER, rows.LEADING_SLASH, rows.NAME_ONLY
    assert (*flags, rows.NEWER_FORMAT) == (1, 2, 4, 8, 16, 32, 64)


def read(**changes):
    return rows.row_of(b"id", 5, {**dict(HEADERS["file"][1]), **changes}.items())


def test_unknown_keys_are_ignored():
    row = read(**{"Posix-Meta": REPORT_META.replace(";u=", ";new=a.b;u=") + ";z"})
    assert (row.flags, row.meta) == (0, parse_meta(REPORT_META))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("t=f", "t=d"),
        ("t=f", "t=q"),
        ("m=644", "m=648"),
        ("u=1000", "u=4294967296"),
        ("u=1000", "u=-1"),
        (";g=100", ""),
        (f"at={NOW}000000001", f"at={2**63}"),
        ("0e0f", "0E0F"),
        ("9c79", "9c79;s=AA"),
        ("9c79", "9c79;d=4096.0"),
        ("9c79", "9c79\n"),
    ],
)
def test_malformed_metadata_makes_an_object_foreign(old, new):
    row = read(**{"Posix-Meta": REPORT_META.replace(old, new)})
    assert (row.flags, row.meta, row.path, row.size) == (rows.FOREIGN, None, b"docs/report.txt", 5)


def test_another_version_is_marked():
    assert read(**{"Posix-Meta": "2;anything"}).flags == rows.FOREIGN | rows.NEWER_FORMAT


@pytest.mark.parametrize("change", [{"FilePath": "copy.txt"}, {"Timestamp": "1700000001"}])
def test_a_clone_keeps_its_mode_and_loses_its_claims(change):
    row = read(**{**dict(HEADERS["hard link with extended attributes"][1]), **change})
    assert (row.flags, row.meta.mode, row.meta.mtime) == (rows.FOREIGN, FILE.mode, FILE.mtime)
    assert (row.meta.upload, row.meta.replaces, row.meta.group) == (bytes(16), (), None)


@pytest.mark.parametrize(
    ("text", "value"), [("", 0), ("1.5", 0), ("1_0", 0), ("+07", 7), ("-3", -3), ("9" * 70, 2**62)]
)
def test_timestamps(text, value):
    assert read(Timestamp=text).timestamp == value


@pytest.mark.parametrize("stored", ["/", "//a", "a//b", "a//", "./a", "a/..", "x" * 256, "a\0b", "\uefc3\uefa9"])
def test_names_that_cannot_be_shown(stored):
    assert read(FilePath=stored) is None


@pytest.mark.parametrize("change", [{"Posix-Of": "junk"}, {"Posix-Path": "moved"}, {"Posix-Meta": ""}])
def test_a_faulty_companion_is_ignored(change):
    assert rows.row_of(b"id", 0, {**dict(HEADERS["companion"][1]), **change}.items()) is None


def test_what_follows_a_file():
    foreign = {"colour": "red", "__NEOFS__EXPIRATION_EPOCH": "9"}
    dropped = {"Posix-Blocks": "17:", "__NEOFS__EC_RULE_IDX": "0", "S3-Meta-VersioningState": "Enabled"}
    renamed = attributes.carried({**dict(HEADERS["file"][1]), **foreign, **dropped, "md5chksum": "x"})
    assert renamed == {**foreign, "md5chksum": "x"}
    assert attributes.after_edit(renamed) == foreign
    assert attributes.carried({"FilePath": "a.txt", "Content-Type": "a/b"}) == {"Content-Type": "a/b"}
