"""Basic ACL bits and extended ACL tables."""

import base64
import json

import pytest

from neofsfs.client.auth import acl, eacl
from neofsfs.client.auth.keys import Key
from neofsfs.errors import UserError

ME = Key(b"\1" * 32)
FILTER = {"headerType": "OBJECT", "matchType": "STRING_EQUAL", "key": "Kind", "value": "a\nb"}


@pytest.mark.parametrize(
    ("text", "bits", "shown"),
    [
        (" Private\n", 0x1C8C8CCC, "private"),
        ("eacl-public-read", 0x0FBF8CFF, "eacl-public-read"),
        ("1fbfbfff", 0x1FBFBFFF, "public-read-write"),
        ("0X3FBFBFFF", 0x3FBFBFFF, "0x3FBFBFFF"),
    ],
)
def test_basic_acl_spellings(text, bits, shown):
    assert acl.parse_basic_acl(text) == bits
    assert acl.format_basic_acl(bits) == shown


@pytest.mark.parametrize(("text", "advice"), [("privat", "mean private"), ("644", "bits"), ("0x123456789", "bits")])
def test_a_bad_basic_acl_gets_advice(text, advice):
    with pytest.raises(UserError, match=advice):
        acl.parse_basic_acl(text)


@pytest.mark.parametrize(
    ("preset", "role", "refused"),
    [
        ("private", "owner", []),
        ("private", "others", list(acl.OPERATIONS)),
        ("public-read", "others", ["put", "delete"]),
        ("public-append", "others", ["delete"]),
        ("public-read-write", "others", []),
    ],
)
def test_what_the_presets_refuse(preset, role, refused):
    assert [name for name in acl.OPERATIONS if not acl.allows(acl.PRESETS[preset], name, role)] == refused


def test_a_bearer_token_needs_its_bit_and_an_extendable_acl():
    assert acl.bearer_allowed(acl.PRESETS["eacl-public-read"], "get")
    assert not acl.bearer_allowed(acl.PRESETS["eacl-public-read"], "put")
    assert not acl.bearer_allowed(acl.PRESETS["public-read"], "get")


def rule(action, role="OTHERS", keys=(), **fields):
    target = {"role": role, "keys": [base64.b64encode(key).decode() for key in keys]}
    return {"operation": "PUT", "action": action, "targets": [target], **fields}


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps({"records": content}).encode("utf-16"))
        return eacl.load_table(path)

    return load


def test_a_table_loads_from_json_or_binary_and_reads_well(load):
    table = load([rule("ALLOW", keys=[ME.owner_id, ME.public]), rule("DENY", "USER", filters=[FILTER])])
    assert load(table.SerializeToString()) == table
    assert eacl.format_table(table).splitlines() == [
        f"allow put for {ME.address}, {ME.public.hex()}",
        "deny put for owner if object 'Kind' = 'a\\nb'",
    ]


@pytest.mark.parametrize(
    ("rules", "denied"),
    [
        ([], False),
        ([rule("DENY")], True),
        ([rule("DENY", "USER")], False),
        ([rule("DENY", operation="GET")], False),
        ([rule("DENY", "USER", [ME.public])], True),
        ([rule("DENY", keys=[Key(b"\2" * 32).public])], False),
        ([rule("ALLOW", keys=[ME.owner_id]), rule("DENY")], False),
        ([rule("DENY"), rule("ALLOW")], True),
        ([rule("DENY", filters=[FILTER])], False),
        ([rule("ALLOW", filters=[FILTER]), rule("DENY")], False),
        ([rule("DENY", filters=[FILTER]), rule("DENY")], True),
    ],
)
def test_a_refusal_is_foreseen_only_when_certain(load, rules, denied):
    assert eacl.denies(load(rules), "put", is_owner=False, public_key=ME.public, owner_id=ME.owner_id) is denied


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"deny put others\n", "neither JSON nor"),
        (b"\x20\x01", "not an eACL table"),
        (b'{"records": [', "not valid JSON"),
        ([rule("ALLOW", filter=[FILTER])], '"filter"'),
        ([rule("REFUSE")], "REFUSE"),
        ([rule("ALLOW"), rule(None)], "rule 2 neither allows nor denies"),
        ([rule("DENY", operation=None)], "no known operation"),
        ([rule("DENY", targets=[])], "whom it is for"),
        ([rule("DENY", "SYSTEM")], "system role"),
        ([rule("DENY", keys=[ME.public.hex().encode()])], "33-byte"),
        ([rule("DENY", filters=[{"key": "Kind"}])], "lacks a header type"),
    ],
)
def test_a_bad_table_is_explained(load, content, cause):
    with pytest.raises(UserError, match=cause):
        load(content)
