"""The client's API behaves the same on every dialect of the sandbox and on real nodes."""

import hashlib
import json
import random
import uuid

import pytest

from neofsfs.client import errors
from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.client.model import ROOT, BytesSource, Filter
from neofsfs.errors import UserError
from neofsfs.worker.lookups import list_locks
from tests.conftest import REAL
from tests.support.networks import EACL_PUBLIC_READ_WRITE, PRIVATE, PUBLIC_READ

DIALECTS = ["neofs-0.55", "neofs-0.54", "neofs-0.52", "frostfs"]
POLICIES = ["REP 2", "EC 2/1 CBF 1"]
DATA = random.Random(5).randbytes(2_300_000)


@pytest.fixture(params=[*DIALECTS, pytest.param("real", marks=REAL)])
def network(request, make_sandbox):
    return request.getfixturevalue("real_network") if request.param == "real" else make_sandbox(dialect=request.param)


@pytest.fixture
def connect(network):
    clients = []

    def open_client(**settings):
        clients.append(Client(network.settings(**settings)))
        return clients[-1]

    yield open_client
    for client in clients:
        client.close()


def is_frostfs(network):
    return not network.is_real and network.dialect == "frostfs"


@pytest.fixture(params=POLICIES)
def container_id(request, network):
    if request.param.startswith("EC") and is_frostfs(network):
        pytest.skip("this FrostFS release has no erasure coding")
    return network.create_container(request.param)


def named(path):
    return [("FilePath", path), ("__NEOFS__NONCE", uuid.uuid4().hex)]


def put(client, container_id, attributes, data=b"data", **options):
    options.setdefault("epoch", client.network_info().epoch)
    return client.container(container_id).put(attributes, BytesSource(data), **options)


def read(container, object_id, size, offset=0, length=None):
    return container.read(object_id, size, offset, size if length is None else length, strict=False)


def listing(container, prefix=""):
    page = container.search_all([Filter("FilePath", "prefix", prefix), ROOT], ["FilePath"])
    assert page.complete
    return [(values[0], object_id) for object_id, values in page.rows]


def test_network_facts(network, connect):
    client = connect()
    info = client.network_info()
    assert (info.max_object_size, info.epoch_seconds, info.epoch > 0) == (network.max_object_size, 240, True)
    assert (client.address, client.balance()) == (Key(network.key).address, 0)
    assert {(node.address, node.healthy) for node in client.probe_nodes()} == {(at, True) for at in network.endpoints}


def test_the_life_of_a_container(connect):
    client, name = connect(key=Key.generate().secret), f"c{uuid.uuid4().hex[:12]}"
    created = client.create_container("REP 2 CBF 1", basic_acl=PRIVATE, attributes={"Colour": "blue", "Name": name})
    info = client.container_info(created)
    assert (info.owner, info.name, info.basic_acl) == (client.address, name, PRIVATE)
    assert (info.policy.split(), info.attributes["Colour"]) == (["REP", "2", "CBF", "1"], "blue")
    assert (client.list_containers(), client.resolve_container(name)) == ([created], created)
    client.delete_container(created)
    assert client.list_containers() == []
    with pytest.raises(UserError):
        client.resolve_container(name)
    with pytest.raises(errors.ContainerNotFound):
        client.container_info(b"\1" * 32)


def test_container_attributes(network, connect):
    client, container_id = connect(), network.create_container()
    if is_frostfs(network):
        with pytest.raises(errors.Unsupported):
            client.set_container_attribute(container_id, "S3_TAGS", '{"a":"b"}')
        return
    client.set_container_attribute(container_id, "S3_TAGS", '{"a":"b"}')
    assert client.container_info(container_id).attributes["S3_TAGS"] == '{"a":"b"}'
    client.set_container_attribute(container_id, "S3_TAGS", None)
    assert "S3_TAGS" not in client.container_info(container_id).attributes


@pytest.mark.parametrize("split", ["client", "dynamic"])
def test_what_is_put_is_listed_read_and_deleted(connect, container_id, split):
    writer, sizes = connect(split=split), [0, 1, 5, 200_000, 1 << 20, len(DATA)]
    stored = {size: put(writer, container_id, named(f"{size:08}"), DATA[:size]) for size in sizes}
    container = connect().container(container_id)
    assert listing(container) == [(f"{size:08}", object_id) for size, object_id in stored.items()]
    for size, object_id in stored.items():
        header = container.head(object_id)
        assert (header.size, header.owner) == (size, writer.address)
        assert header.payload_hash == hashlib.sha256(DATA[:size]).digest()
        assert read(container, object_id, size) == DATA[:size]
    assert read(container, stored[len(DATA)], len(DATA), 1_048_000, 2000) == DATA[1_048_000:1_050_000]

    for object_id in stored.values():
        container.delete(object_id)
        container.delete(object_id)
        with pytest.raises(errors.AlreadyRemoved):
            container.head(object_id, fresh=True)
    assert container.search_all([Filter("$Object:objectType", "ne", "TOMBSTONE")], ["$Object:objectType"]).rows == []


@pytest.mark.parametrize("split", ["client", "dynamic"])
def test_a_resumed_put_makes_one_object_and_abandon_removes_it(connect, container_id, split, tmp_path):
    attributes, client = named("f"), connect(split=split)
    upload = {"epoch": client.network_info().epoch, "resume_log": tmp_path / "resume_log"}
    stored = put(client, container_id, attributes, DATA, **upload)
    assert put(connect(split=split), container_id, attributes, DATA, resume=True, **upload) == stored
    container = connect(split=split).container(container_id)
    assert listing(container) == [("f", stored)]
    container.abandon(attributes, **upload)
    assert container.search_all([Filter("$Object:objectType", "ne", "TOMBSTONE")], ["$Object:objectType"]).rows == []


def test_searches_page_and_skip(connect, container_id):
    client, paths = connect(), ["a/b/1", "a/b/2", "a/b0", "a/é", "b"]
    stored = {path: put(client, container_id, [*named(path), ("N", str(n * 5))]) for n, path in enumerate(paths)}
    container, under_a = client.container(container_id), [Filter("FilePath", "prefix", "a/")]

    def search(filters, attributes, **options):
        page = container.search(filters, attributes, **options)
        return [tuple(values) for _, values in page.rows], page.more

    wanted = ["FilePath", "$Object:payloadLength", "Missing"]
    assert search(under_a, wanted, count=2) == ([("a/b/1", "4", ""), ("a/b/2", "4", "")], True)
    for after in (("a/b/2", stored["a/b/2"]), ("a/b0", bytes(32))):
        assert search(under_a, ["FilePath"], after=after) == ([("a/b0",), ("a/é",)], False)
    assert search([Filter("FilePath", "eq", "a")], ["FilePath"]) == ([], False)
    assert search([Filter("N", "ge", "5")], ["N"]) == ([("5",), ("10",), ("15",), ("20",)], False)


def test_a_lock_blocks_deletion(network, connect, container_id):
    client = connect()
    container, stored = client.container(container_id), put(client, container_id, named("f"))
    until = client.network_info().epoch + 3
    assert list_locks(container).get(stored) is None
    container.lock(stored, until)
    assert list_locks(container).get(stored) == until
    with pytest.raises(errors.Locked):
        container.delete(stored)
    assert read(container, stored, 4) == b"data"


def test_describe_and_audit(network, connect, container_id):
    client = connect()
    container, stored = client.container(container_id), put(client, container_id, named("f"), DATA)
    children = container.describe(stored)["children"]
    assert sum(child["size"] for child in children) == len(DATA)
    for child in children:
        holders = [part["node"] for part in child["parts"]] or child["nodes"]
        assert len(set(holders) & set(network.endpoints)) == (3 if child["parts"] else 2)
    assert container.audit(stored) == []


def test_strangers_get_what_the_basic_acl_allows(network, connect):
    private, public = (network.create_container("REP 2", acl) for acl in (PRIVATE, PUBLIC_READ))
    stored, stranger = put(connect(), public, named("f")), connect(key=None)
    assert read(stranger.container(public), stored, 4) == b"data"
    assert stranger.container(public).write_refusal()
    for refused in (
        lambda: listing(stranger.container(private)),
        lambda: put(stranger, public, named("g")),
        lambda: stranger.container(public).delete(stored),
    ):
        with pytest.raises(errors.AccessDenied):
            refused()


def test_an_eacl_is_stored_and_applied(network, connect, tmp_path):
    container_id, owner = network.create_container("REP 2", EACL_PUBLIC_READ_WRITE), connect()
    record = {"operation": "PUT", "action": "DENY", "targets": [{"role": "OTHERS"}]}
    (tmp_path / "table.json").write_text(json.dumps({"records": [record]}))
    owner.set_eacl(container_id, tmp_path / "table.json")
    assert "deny" in owner.get_eacl(container_id).lower()
    stored, stranger = put(owner, container_id, named("f")), connect(key=Key.generate().secret)
    assert listing(stranger.container(container_id)) == [("f", stored)]
    with pytest.raises(errors.AccessDenied):
        put(stranger, container_id, named("g"))
