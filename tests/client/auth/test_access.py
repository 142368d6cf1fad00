"""Tokens on every call, refusals known beforehand, and TLS."""

import uuid

import pytest

from neofsfs.client import errors
from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.errors import UserError
from neofsfs.protocol import acl_pb2, session_pb2
from tests.support.clients import DATA
from tests.support.networks import EACL_PUBLIC_READ_WRITE, PUBLIC_READ
from tests.support.tls import tls_relay
from tests.support.tokens import save, session_v2

LARGE = DATA[:2_200_000]


def table(action):
    rules = acl_pb2.EACLTable()
    for operation in range(acl_pb2.GET, acl_pb2.GETRANGEHASH + 1):
        rules.records.add(operation=operation, action=action).targets.add(role=acl_pb2.OTHERS)
    return rules


def use_everything(session):
    ids = [session.put(data) for data in (b"small", LARGE)]
    assert session.listing() == sorted(ids)
    assert session.read(ids[1], len(LARGE), 1_000_000, 99_999) == LARGE[1_000_000:1_099_999]
    assert session.container.audit(ids[1]) == []
    owner = session.container.head(ids[0], fresh=True).owner
    for object_id in ids:
        session.container.delete(object_id)
    assert session.listing() == []
    return owner


@pytest.mark.parametrize("split", ["client", "dynamic"])
@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
def test_a_delegated_v2_session_acts_for_the_owner(network, connect, tmp_path, policy, split):
    container_id, holder = network.create_container(policy), Key.generate()
    path = session_v2(network, container_id, holder, tmp_path / "session", expires_in=-3600)
    session = connect(network, container_id, key=holder.secret, session_file=path, split=split)
    with pytest.raises(errors.SessionExpired):
        session.listing()
    session_v2(network, container_id, holder, path)
    assert session.container.write_refusal() is None
    assert use_everything(session) == session.client.address == Key(network.key).address


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
def test_a_delegated_v1_session_serves_its_one_verb(network, connect, tmp_path, policy):
    container_id, holder = network.create_container(policy, PUBLIC_READ), Key.generate()
    token = session_pb2.SessionToken()
    token.body.id, token.body.session_key = uuid.uuid4().bytes, holder.public
    token.body.owner_id.value, token.body.lifetime.exp = Key(network.key).owner_id, 1 << 40
    token.body.object.verb, token.body.object.target.container.value = token.body.object.PUT, container_id
    delegated = {"key": holder.secret, "session_file": save(token, network.key, tmp_path / "session")}
    object_id = connect(network, container_id, **delegated).put(LARGE)
    reader = connect(network, container_id, **delegated, split="dynamic")
    assert reader.read(object_id, len(LARGE)) == LARGE
    assert reader.container.head(object_id).owner == Key(network.key).address
    with pytest.raises(errors.AccessDenied):
        reader.container.delete(object_id)
    with pytest.raises(errors.Unsupported, match="--split client"):
        reader.put(b"x")


@pytest.mark.parametrize(("policy", "split"), [("REP 2", "client"), ("EC 2/1", "client"), ("REP 2", "dynamic")])
def test_a_bearer_token_lets_a_stranger_in_until_it_expires(network, connect, tmp_path, policy, split):
    container_id, stranger = network.create_container(policy, EACL_PUBLIC_READ_WRITE), Key.generate().secret
    (tmp_path / "eacl").write_bytes(table(acl_pb2.DENY).SerializeToString())
    connect(network, container_id).client.set_eacl(container_id, tmp_path / "eacl")
    assert "eACL" in connect(network, container_id, key=stranger).container.write_refusal()

    token = acl_pb2.BearerToken()
    token.body.eacl_table.CopyFrom(table(acl_pb2.ALLOW))
    token.body.eacl_table.container_id.value, token.body.issuer.value = container_id, Key(network.key).owner_id
    token.body.lifetime.exp = 1 << 40
    path = save(token, network.key, tmp_path / "bearer")
    session = connect(network, container_id, key=stranger, bearer_file=path, split=split)
    assert session.container.write_refusal() is None
    assert use_everything(session) == Key(stranger).address

    token.body.lifetime.exp = 1
    save(token, network.key, path)
    if not network.is_real:
        network.tick_epoch(2)
    if session.client.network_info(fresh=True).epoch > 1:
        assert "expired" in session.container.write_refusal()
        with pytest.raises(errors.AccessDenied):
            session.put(b"late")


@pytest.fixture
def tls_front(sandbox, tmp_path):
    with tls_relay(sandbox.endpoints[0], tmp_path) as endpoints:
        yield endpoints


def test_tls_trusts_the_given_or_the_systems_ca_and_no_other(sandbox, tls_front, tmp_path, monkeypatch):
    with Client(sandbox.settings(endpoints=tls_front)) as client, pytest.raises(errors.Unreachable, match="TLS"):
        client.network_info()
    with Client(sandbox.settings(endpoints=tls_front, ca_file=tmp_path / "ca.pem")) as client:
        assert client.network_info().magic == sandbox.magic
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "system.pem"))
    with Client(sandbox.settings(endpoints=tls_front)) as client:
        assert client.network_info().magic == sandbox.magic
    with pytest.raises(UserError, match="certificate"):
        Client(sandbox.settings(ca_file=sandbox.key_file))


def test_a_tls_only_client_never_calls_a_holder_in_the_clear(sandbox, connect, tls_front, tmp_path):
    session = connect(sandbox, sandbox.create_container(), endpoints=tls_front, ca_file=tmp_path / "ca.pem")
    use_everything(session)
    assert [node.address for node in session.client.statistics().nodes] == list(tls_front)
