"""Children that are sent ahead make an ordinary object, on the sandbox and on real nodes."""

import hashlib
import itertools
import json

import pytest

from neofsfs.client import errors
from neofsfs.client.auth.keys import Key
from neofsfs.client.ids import encode_id
from neofsfs.client.model import Filter
from neofsfs.client.object.service import ObjectService
from neofsfs.client.read import reading
from neofsfs.client.write import client_split
from tests.support.clients import DATA, Growing, Session, remains
from tests.support.networks import EACL_PUBLIC_READ_WRITE
from tests.support.tokens import session_v2

SMALLEST = 1 << 17
PAYLOAD = DATA[:3_300_000]


@pytest.fixture(params=["REP 2", "EC 2/1"])
def policy(request):
    return request.param


@pytest.fixture
def connect(policy, network, monkeypatch):
    """Gives new sessions on one container. Their children grow from 128 KiB to 1 MiB within the payload."""
    monkeypatch.setattr(client_split, "CHILD_SIZE", SMALLEST)
    monkeypatch.setattr(reading, "_LIKELY_SPLIT", SMALLEST)
    monkeypatch.setattr(client_split, "_PREFERRED_MAX_CHILDREN", 4)
    container_id, sessions = network.create_container(policy), []
    yield lambda **settings: sessions.append(Session(network, container_id, **settings)) or sessions[-1]
    for session in sessions:
        session.client.close()


def read_children(session, children):
    for child in children:
        expected = PAYLOAD[child.offset : child.offset + child.size]
        assert session.container.read(child.id, child.size, 1000, 5000) == expected[1000:6000]
        assert session.container.read(child.id, child.size, 0, child.size) == expected


def test_unequal_children_are_read_by_any_client_and_deleted(network, policy, connect, tmp_path):
    writer, upload = connect(), Growing(PAYLOAD, tmp_path / "notes")
    for size in (0, SMALLEST, SMALLEST + 1, 900_000, 3_000_000):
        upload.send_ahead(writer, size)
        assert bool(upload.children) == (size > SMALLEST)
    assert {child.size for child in upload.children} == {SMALLEST << power for power in range(4)}
    ends = itertools.accumulate((child.size for child in upload.children[:-1]), initial=0)
    assert [child.offset for child in upload.children] == list(ends)
    assert writer.listing() == []
    read_children(connect(), upload.children)

    object_id = upload.finish(writer)
    assert upload.read_back == 0
    read_children(connect(), upload.children)
    reader = connect()
    assert reader.listing() == [object_id]
    assert reader.container.head(object_id).payload_hash == hashlib.sha256(PAYLOAD).digest()
    assert reader.read(object_id, len(PAYLOAD)) == PAYLOAD
    assert reader.container.audit(object_id) == []
    address = [reader.container.id, "--oid", encode_id(object_id), "--file", tmp_path / "out"]
    network.object_cli("get", *address, "--no-progress")
    assert (tmp_path / "out").read_bytes() == PAYLOAD
    for offset, length in [(100, 2_900_000), (700_000, 1_000_000), (2_500_000, 800_000)]:
        assert connect().read(object_id, len(PAYLOAD), offset, length) == PAYLOAD[offset : offset + length]
        if network.assembles_ranges(policy):
            network.object_cli("get", *address, "--range", f"{offset}:{length}", "--no-progress")
            assert (tmp_path / "out").read_bytes() == PAYLOAD[offset : offset + length]

    connect().container.delete(object_id, size=len(PAYLOAD))
    assert remains(reader) == []


@pytest.mark.parametrize("finished", [False, True], ids=["unfinished", "finished"])
def test_new_processes_go_on_from_the_stored_children_and_abandon_them(connect, tmp_path, finished):
    upload = Growing(PAYLOAD, tmp_path / "notes")
    upload.send_ahead(connect(), 900_000)
    upload.send_ahead(connect(), 2_000_000)
    assert upload.read_back
    if finished:
        object_id = upload.finish(connect())
        assert upload.finish(connect(), resume=True) == object_id
        assert connect().read(object_id, len(PAYLOAD)) == PAYLOAD
    upload.abandon(connect())
    assert remains(connect()) == []
    with pytest.raises(errors.NotFound):
        read_children(connect(), upload.children)


def test_a_renewed_session_token_does_not_fork_the_chain(network, connect, monkeypatch, tmp_path):
    owner, holder, put = connect(), Key.generate(), ObjectService.put
    upload, seconds = Growing(PAYLOAD, tmp_path / "notes"), itertools.count(3600)

    def with_new_token():
        path = session_v2(network, owner.container.id, holder, tmp_path / "session", expires_in=next(seconds))
        return connect(key=holder.secret, session_file=path)

    def store_and_fail(*arguments, **options):
        put(*arguments, **options)
        raise errors.QuotaExceeded("injected fault")

    for size in (SMALLEST + 1, 900_000):
        with monkeypatch.context() as patch, pytest.raises(errors.QuotaExceeded):
            patch.setattr(ObjectService, "put", store_and_fail)
            upload.send_ahead(with_new_token(), size)
        upload.send_ahead(with_new_token(), size)
    object_id = upload.finish(with_new_token())
    assert upload.finish(with_new_token(), resume=True) == object_id
    assert owner.read(object_id, len(PAYLOAD)) == PAYLOAD
    first = Filter("$Object:split.first", "eq", encode_id(upload.children[0].id))
    later = owner.container.search_all([first, Filter("$Object:objectType", "eq", "REGULAR")], [])
    assert len(later.rows) == len(owner.container.describe(object_id)["children"]) - 1
    owner.container.delete(object_id)
    assert remains(owner) == []


def test_nothing_is_sent_ahead_of_the_attributes_that_an_eacl_judges_by(network, tmp_path):
    container_id = network.create_container("REP 2", EACL_PUBLIC_READ_WRITE)
    owner, guest = Session(network, container_id), Session(network, container_id, key=Key.generate().secret)
    secret = {"headerType": "OBJECT", "matchType": "STRING_EQUAL", "key": "FilePath", "value": "secret"}
    rule = {"action": "DENY", "filters": [secret], "targets": [{"role": "OTHERS"}]}
    (tmp_path / "table").write_text(json.dumps({"records": [{"operation": verb, **rule} for verb in ("PUT", "GET")]}))
    with owner.client, guest.client:
        owner.client.set_eacl(container_id, tmp_path / "table")
        # Children without their root's attributes would pass the rule, and anyone could then read them.
        for name, session in (("guest", guest), ("owner", owner)):
            with pytest.raises(errors.Unsupported, match="eACL"):
                Growing(PAYLOAD, tmp_path / name).send_ahead(session, 3_000_000)
        assert remains(owner) == []
