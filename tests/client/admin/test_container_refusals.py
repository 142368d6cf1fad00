"""The Inner Ring refuses a container without telling the client why, so the client names the cause."""

import time

import pytest

from neofsfs.client import errors
from neofsfs.client.client import Client
from neofsfs.sandbox.network import PRIVATE

LOCK_UNTIL = "__NEOFS__LOCK_UNTIL"


@pytest.fixture
def client(network):
    client = Client(network.settings())
    yield client
    client.close()


@pytest.mark.parametrize(
    ("key", "value"),
    [("__NEOFS__FOO", "1"), ("__NEOFS__DISABLE_HOMOMORPHIC_HASHING", "true"), (LOCK_UNTIL, "abc"), (LOCK_UNTIL, "5")],
)
def test_a_bad_system_attribute_is_named(client, key, value):
    with pytest.raises(errors.BadRequest, match=key):
        client.create_container("REP 2", basic_acl=PRIVATE, attributes={key: value})


def test_a_lock_takes_a_future_time(client):
    until = str(int(time.time()) + 600)
    container_id = client.create_container("REP 2", basic_acl=PRIVATE, attributes={LOCK_UNTIL: until})
    assert client.container_info(container_id).attributes[LOCK_UNTIL] == until
    with pytest.raises(errors.BadRequest, match=f"{LOCK_UNTIL} takes a future time"):
        client.set_container_attribute(container_id, LOCK_UNTIL, "abc")


@pytest.mark.parametrize(
    ("policy", "attributes", "cause"),
    [
        ("EC 2/1", {}, "experimental.allow_ec"),
        ("REP 2", {"__NEOFS__METAINFO_CONSISTENCY": "strict"}, "allows __NEOFS__METAINFO_CONSISTENCY"),
    ],
)
def test_a_dropped_request_names_what_the_network_may_not_allow(
    sandbox, connect, monkeypatch, policy, attributes, cause
):
    client = connect(sandbox, sandbox.create_container()).client
    monkeypatch.setitem(vars(client.settings), "timeout", 1)  # only the wait for the container: requests keep theirs
    with (
        sandbox.faults.refuse(3075, "container await timeout", kind="container", times=1),
        pytest.raises(errors.NodeError, match=cause),
    ):
        client.create_container(policy, basic_acl=PRIVATE, attributes=attributes)
