"""Whatever step fails, an upload that is sent ahead keeps one chain, and abandoning it leaves nothing."""

import hashlib
import pickle

import pytest

from neofsfs.client import errors
from tests.support.clients import DATA, Growing, payload_holders

CHILD = 20_000
PAYLOAD = DATA[: 4 * CHILD + 7]
QUOTA_EXCEEDED = 2054

pytestmark = pytest.mark.sandbox(max_object_size=CHILD)
both_policies = pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])


def send_all(upload, session, **options):
    """Sends what is left of two steps ahead and the end. Returns the root's ID."""
    for size in (2 * CHILD + 1, 3 * CHILD + 1):
        if upload.size <= size:
            upload.send_ahead(session, size)
    return upload.finish(session, **options)


def interruptions(sandbox, session, tmp_path, applied):
    """Stops one upload at each Put in turn, just before or just after the node carries it out."""
    before = sandbox.requests["put"]
    session.container.delete(send_all(Growing(PAYLOAD, tmp_path / "whole"), session))
    for step in range(sandbox.requests["put"] - before):
        upload = Growing(PAYLOAD, tmp_path / str(step))
        fault = sandbox.faults.lose_reply if applied else lambda **scope: sandbox.faults.refuse(QUOTA_EXCEEDED, **scope)
        with fault(kind="put", skip=step), pytest.raises(errors.NeoFSError):
            send_all(upload, session)
        session.client.probe_nodes()
        sandbox.tick_epoch()
        yield upload


@pytest.mark.parametrize("applied", [False, True], ids=["refused", "reply lost"])
@both_policies
class TestEveryStep:
    @pytest.mark.parametrize("restart", [False, True], ids=["same process", "restarted"])
    def test_repeat(self, sandbox, connect, tmp_path, policy, applied, restart):
        container_id = sandbox.create_container(policy)
        first = connect(sandbox, container_id)
        for upload in interruptions(sandbox, first, tmp_path, applied):
            session = connect(sandbox, container_id) if restart else first
            object_id = send_all(upload, session, resume=True)
            assert restart or upload.read_back == 0
            assert [stored.id for stored in sandbox.live_objects(container_id)] == [object_id]
            assert sandbox.payload(container_id, object_id) == PAYLOAD
            assert session.container.head(object_id).payload_hash == hashlib.sha256(PAYLOAD).digest()
            assert session.container.audit(object_id) == []
            assert len(payload_holders(sandbox, container_id)) == 5 * (3 if "EC" in policy else 1) + 1
            session.container.delete(object_id)
            assert not payload_holders(sandbox, container_id)

    def test_abandon(self, sandbox, connect, tmp_path, policy, applied):
        container_id = sandbox.create_container(policy)
        session = connect(sandbox, container_id)
        send_all(Growing(PAYLOAD, tmp_path / "bystander"), session)
        others = payload_holders(sandbox, container_id)
        for upload in interruptions(sandbox, session, tmp_path, applied):
            for _ in range(2):
                upload.abandon(session)
                assert payload_holders(sandbox, container_id) == others


@pytest.fixture
def upload(tmp_path):
    return Growing(PAYLOAD, tmp_path / "notes")


def test_each_child_is_sent_once_and_the_first_names_only_the_nonce(sandbox, connect, upload):
    session, reports, sent = connect(sandbox, sandbox.create_container()), [], []
    sandbox.faults.hook(lambda call: sent.append(call.request.body.init.header), kind="put")
    for size, children in [(CHILD, 0), (CHILD + 1, 1), (3 * CHILD, 2), (3 * CHILD, 2)]:
        upload.send_ahead(session, size, progress=reports.append)
        assert len(upload.children) == len(sent) == children
    assert pickle.loads(pickle.dumps(upload.children)) == upload.children
    assert [(each.key, each.value) for each in sent[0].split.parent_header.attributes] == [
        ("__NEOFS__NONCE", upload.nonce)
    ]
    sandbox.tick_epoch()
    object_id = upload.finish(session, progress=reports.append)
    assert len(sent) == 6
    assert session.container.head(object_id, fresh=True).epoch == sandbox.epoch
    assert reports == sorted(reports) and reports[-1] == len(PAYLOAD)


def test_other_bytes_after_a_restart_are_refused(sandbox, connect, upload):
    container_id = sandbox.create_container()
    upload.send_ahead(connect(sandbox, container_id), 2 * CHILD + 1)
    stored, session = payload_holders(sandbox, container_id), connect(sandbox, container_id)
    upload.children, upload.data = [], PAYLOAD[:CHILD] + b"other" + PAYLOAD[CHILD + 5 :]
    for attempt in (lambda: upload.send_ahead(session, 4 * CHILD), lambda: upload.finish(session)):
        with pytest.raises(errors.BadRequest, match=f"offset {CHILD}"):
            attempt()
    with pytest.raises(errors.BadRequest, match="does not fit"):
        upload.finish(session, size=2 * CHILD)
    assert payload_holders(sandbox, container_id) == stored


def test_a_chain_gets_no_second_ending(sandbox, connect, upload):
    session = connect(sandbox, sandbox.create_container())
    upload.send_ahead(session, 2 * CHILD + 1)
    with sandbox.faults.lose_reply(kind="put"), pytest.raises(errors.Unreachable):
        upload.finish(session, size=3 * CHILD)
    session.client.probe_nodes()
    for attempt in (
        lambda: upload.send_ahead(session, 4 * CHILD),
        lambda: upload.finish(session),
        lambda: upload.finish(session, "renamed", size=3 * CHILD),
    ):
        with pytest.raises(errors.BadRequest):
            attempt()
    assert [upload.finish(session, size=3 * CHILD)] == session.listing()


@pytest.mark.parametrize(
    ("dialect", "policy", "settings"),
    [
        ("frostfs", "REP 2", {}),
        ("neofs-0.55", "REP 2", {"split": "dynamic"}),
        ("neofs-0.55", "EC 2/1", {"direct": False}),
    ],
)
def test_nothing_is_sent_ahead_where_a_node_splits(make_sandbox, connect, upload, dialect, policy, settings):
    sandbox = make_sandbox(dialect=dialect)
    session = connect(sandbox, sandbox.create_container(policy), endpoints=sandbox.endpoints[:1], **settings)
    with pytest.raises(errors.Unsupported):
        upload.send_ahead(session, 2 * CHILD)
    assert sandbox.requests["put"] == 0
    assert sandbox.payload(session.container.id, upload.finish(session)) == PAYLOAD


def test_a_chain_is_never_left_to_a_node(sandbox, connect, upload):
    container_id = sandbox.create_container("EC 2/1")
    upload.send_ahead(connect(sandbox, container_id), 2 * CHILD + 1)
    stored = payload_holders(sandbox, container_id)
    with pytest.raises(errors.Incomplete):
        upload.finish(connect(sandbox, container_id, endpoints=sandbox.endpoints[:1], direct=False), resume=True)
    assert payload_holders(sandbox, container_id) == stored
    object_id = upload.finish(connect(sandbox, container_id, split="dynamic"), resume=True)
    assert sandbox.payload(container_id, object_id) == PAYLOAD
    assert stored < payload_holders(sandbox, container_id)


@both_policies
@pytest.mark.parametrize("trouble", ["down", "maintenance"])
def test_a_chain_is_finished_without_a_holder_of_its_first_child(sandbox, connect, upload, policy, trouble):
    container_id = sandbox.create_container(policy)
    session = connect(sandbox, container_id)
    upload.send_ahead(session, CHILD + 1)
    holder = sandbox.physical_objects(container_id)[0].nodes[0]
    sandbox.stop_node(holder) if trouble == "down" else sandbox.set_maintenance(holder, True)
    session = connect(sandbox, container_id)
    object_id = send_all(upload, session)
    assert connect(sandbox, container_id).read(object_id, len(PAYLOAD)) == PAYLOAD
