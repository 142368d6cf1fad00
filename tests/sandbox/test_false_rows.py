"""Searches list the rows that a fault makes up, in order and page by page."""

from neofsfs.client.ids import encode_id
from neofsfs.client.model import Filter
from tests.support.clients import Session

ASSOCIATE, TYPE = "__NEOFS__ASSOCIATE", "$Object:objectType"


def test_false_rows(sandbox):
    container, faults = sandbox.create_container(), sandbox.faults
    files = [({"FilePath": name, "Posix-Meta": "1;k=0a;r=0b;x=1"}, b"") for name in "bdf"]
    b, d, f = sandbox.seed(container, files)
    session = Session(sandbox, container)

    def rows(first, *others, **page):
        found = session.container.search([first], [first.key, *others], **page).rows
        return [(key, *values) for key, values in found]

    paths = Filter("FilePath", "prefix", "")
    with faults.add_row(f, {"FilePath": "a"}), faults.alter_row(b, {"FilePath": "e"}):
        assert rows(paths) == [(f, "a"), (d, "d"), (b, "e"), (f, "f")]
        assert rows(paths, after=("d", d), count=1) == [(b, "e")]
    with faults.claim_replaced(b, by=d):
        assert rows(Filter("FilePath", "eq", "d"), "Posix-Meta") == [(d, "d", f"1;k=0a;r={b[:8].hex()};x=1")]
    with faults.claim_deleted(b), faults.claim_deleted(d, missed=True):
        assert {row[2] for row in rows(Filter(TYPE, "eq", "TOMBSTONE"), ASSOCIATE)} == {encode_id(b), encode_id(d)}
        assert {row[2] for row in rows(Filter("Missed-At", "ge", "0"), ASSOCIATE)} == {encode_id(d)}
    with faults.claim_tag(b, of=d):
        assert rows(Filter(ASSOCIATE, "eq", encode_id(d)), "S3-MetaType") == [(b, encode_id(d), "tags")]
    assert rows(paths) == [(b, "b"), (d, "d"), (f, "f")]
    session.client.close()
