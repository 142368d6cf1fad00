"""Whatever step of an upload fails, resuming gives exactly one object and abandoning leaves nothing."""

import itertools
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.client import errors
from neofsfs.client.base.threads import cancelled_by
from neofsfs.client.object import context
from neofsfs.client.object.service import CHUNK_SIZE
from neofsfs.client.store.resume_log import ResumeLog
from neofsfs.sandbox.slicing import Slicer
from tests.support.clients import DATA, eventually, named, payload_holders

CHILD = 20_000
SPLIT = DATA[: 2 * CHILD + 7]
POLICIES = ["REP 2", "EC 2/1"]
QUOTA_EXCEEDED = 2054

pytestmark = pytest.mark.sandbox(max_object_size=CHILD)


def interruptions(sandbox, session, data, tmp_path, applied):
    """Stops one upload at each Put in turn, just before or just after the node carries it out."""
    before = sandbox.requests["put"]
    session.container.delete(session.put(data))
    for step in range(sandbox.requests["put"] - before):
        upload = {"attributes": named("file"), "epoch": sandbox.epoch, "resume_log": tmp_path / str(step)}
        fault = sandbox.faults.lose_reply if applied else lambda **scope: sandbox.faults.refuse(QUOTA_EXCEEDED, **scope)
        with fault(kind="put", skip=step), pytest.raises(errors.NeoFSError):
            session.put(data, **upload)
        yield upload


@pytest.mark.parametrize("applied", [False, True], ids=["refused", "reply lost"])
@pytest.mark.parametrize("data", [DATA[:100], SPLIT], ids=["unsplit", "split"])
@pytest.mark.parametrize("split", ["client", "dynamic"])
@pytest.mark.parametrize("policy", POLICIES)
class TestEveryStep:
    def test_resume(self, sandbox, connect, tmp_path, policy, split, data, applied):
        container_id = sandbox.create_container(policy)
        session = connect(sandbox, container_id, split=split)
        for upload in interruptions(sandbox, session, data, tmp_path, applied):
            restarted = connect(sandbox, container_id, split=split)
            object_id = restarted.put(data, **upload, resume=True)
            assert [stored.id for stored in sandbox.live_objects(container_id)] == [object_id]
            assert sandbox.payload(container_id, object_id) == data
            assert restarted.container.audit(object_id) == []
            restarted.container.delete(object_id)
            assert not payload_holders(sandbox, container_id)
            session.client.probe_nodes()

    def test_abandon(self, sandbox, connect, tmp_path, policy, split, data, applied):
        container_id = sandbox.create_container(policy)
        session = connect(sandbox, container_id, split=split)
        session.put(SPLIT, named("bystander"))
        others = payload_holders(sandbox, container_id)
        for upload in interruptions(sandbox, session, data, tmp_path, applied):
            session.client.probe_nodes()
            for _ in range(2):
                session.container.abandon(**upload)
                assert payload_holders(sandbox, container_id) == others


def test_resuming_sends_only_the_missing_children(sandbox, connect, tmp_path):
    session = connect(sandbox, sandbox.create_container())
    upload = {"attributes": named("file"), "epoch": sandbox.epoch, "resume_log": tmp_path / "notes"}
    with sandbox.faults.refuse(QUOTA_EXCEEDED, kind="put", skip=2), pytest.raises(errors.QuotaExceeded):
        session.put(SPLIT, **upload)
    assert session.listing() == []
    sandbox.tick_epoch()
    before, reports = sandbox.requests["put"], []
    session.put(SPLIT, **upload, resume=True, progress=reports.append)
    assert sandbox.requests["put"] - before == 2
    assert reports == sorted(reports) and reports[-1] == len(SPLIT)


class Failing:
    def __init__(self, data, reads):
        self.size, self._data, self._reads = len(data), data, reads

    def pread(self, offset, length):
        self._reads -= 1
        if self._reads < 0:
            raise OSError("the disk broke")
        return self._data[offset : offset + length]


@pytest.mark.parametrize("settings", [{}, {"direct": False}], ids=["direct", "relayed"])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("then", ["resume", "abandon"])
def test_a_stream_that_broke_leaves_no_children(make_sandbox, connect, tmp_path, policy, then, settings):
    sandbox = make_sandbox(max_object_size=1 << 20)
    container_id, data = sandbox.create_container(policy), DATA[: 5 << 20]
    session = connect(sandbox, container_id, split="dynamic", endpoints=sandbox.endpoints[:1], **settings)
    upload = {"attributes": named("file"), "epoch": sandbox.epoch, "resume_log": tmp_path / "notes"}

    class Short(Failing):
        def pread(self, offset, length):
            if self._reads == 0:
                eventually(lambda: len(payload_holders(sandbox, container_id)) >= (2 if "REP" in policy else 6))
            return super().pread(offset, length)

    with pytest.raises(OSError, match="the disk broke"):
        session.container.put(source=Short(data, math.ceil(len(data) / CHUNK_SIZE) + 4), **upload)
    if then == "resume":
        object_id = session.put(data, **upload, resume=True)
        assert sandbox.payload(container_id, object_id) == data
        session.container.delete(object_id)
    else:
        session.container.abandon(**upload)
    assert not payload_holders(sandbox, container_id)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("then", ["resume", "abandon", "abandon without notes"])
def test_a_child_that_lands_after_its_stream_broke_is_removed(
    make_sandbox, connect, tmp_path, monkeypatch, policy, then
):
    sandbox = make_sandbox(max_object_size=1 << 20)
    container_id, data = sandbox.create_container(policy), DATA[: 5 << 20]
    session = connect(sandbox, container_id, split="dynamic")
    resume_log = None if then == "abandon without notes" else tmp_path / "notes"
    upload = {"attributes": named("file"), "epoch": sandbox.epoch, "resume_log": resume_log}
    store_child, in_hand, landed = Slicer._store_child, threading.Event(), threading.Event()
    calls = itertools.count(1)

    def store_second_late(slicer, root):
        if next(calls) != 2:
            return store_child(slicer, root)
        in_hand.set()
        time.sleep(0.4)
        try:
            return store_child(slicer, root)
        finally:
            landed.set()

    class Short(Failing):
        def pread(self, offset, length):
            assert self._reads or in_hand.wait(20)
            return super().pread(offset, length)

    monkeypatch.setattr(Slicer, "_store_child", store_second_late)
    with pytest.raises(OSError, match="the disk broke"):
        session.container.put(source=Short(data, math.ceil(len(data) / CHUNK_SIZE) + 4), **upload)
    if then == "resume":
        session.container.delete(session.put(data, **upload, resume=True))
    else:
        session.container.abandon(**upload)
    assert landed.wait(20)
    assert not payload_holders(sandbox, container_id)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_chain_of_ours_is_removed_when_a_node_finishes_the_upload(sandbox, connect, tmp_path, policy):
    container_id = sandbox.create_container(policy)
    upload = {"attributes": named("file"), "epoch": sandbox.epoch, "resume_log": tmp_path / "notes"}
    with sandbox.faults.refuse(QUOTA_EXCEEDED, kind="put", skip=2), pytest.raises(errors.QuotaExceeded):
        connect(sandbox, container_id, split="client").put(SPLIT, **upload)
    session = connect(sandbox, container_id, split="dynamic")
    object_id = session.put(SPLIT, **upload, resume=True)
    assert session.listing() == [object_id]
    session.container.delete(object_id)
    assert not payload_holders(sandbox, container_id)


@pytest.mark.parametrize("split", ["client", "dynamic"])
def test_cancelling_ends_a_put_that_hangs(sandbox, connect, split):
    session, cancelled = connect(sandbox, sandbox.create_container(), split=split), threading.Event()
    with sandbox.faults.hang(kind="put") as hang, ThreadPoolExecutor() as pool:
        upload = pool.submit(cancelled_by(cancelled)(session.put), SPLIT)
        eventually(lambda: hang.hits)
        cancelled.set()
        assert isinstance(upload.exception(20), errors.Cancelled)


def test_a_forgotten_session_is_made_again(make_sandbox, connect):
    sandbox = make_sandbox(dialect="neofs-0.52")
    session = connect(sandbox, sandbox.create_container(), split="dynamic")
    first = session.put(b"one")
    sandbox.forget_sessions()
    assert sorted([first, session.put(b"two")]) == session.listing()


@pytest.mark.parametrize("policy", ["REP 2 CBF 1", "EC 2/1 CBF 1"])
def test_too_few_nodes_is_reported_and_nothing_is_sent(sandbox, connect, policy):
    container_id = sandbox.create_container(policy)
    session = connect(sandbox, container_id)
    stored = session.put(b"first")
    holder = sandbox.live_objects(container_id)[0].nodes[0]
    sandbox.stop_node(holder)
    session.client.probe_nodes()
    with pytest.raises(errors.Incomplete, match=sandbox.endpoints[holder]):
        session.put(b"second")
    assert session.listing() == [stored]
    sandbox.start_node(holder)
    assert session.container.audit(session.put(b"second")) == []


@pytest.mark.parametrize("split", ["client", "dynamic"])
@pytest.mark.parametrize(
    "attributes",
    [[("a", "x" * 17_000)], [("a", "")], [("a", "b\0")], [("a", "b"), ("a", "c")], [("a", "\udc80")]],
    ids=["long", "empty", "NUL", "twice", "surrogate"],
)
def test_impossible_attributes_are_refused_before_sending(sandbox, connect, attributes, split):
    with pytest.raises(errors.BadRequest, match="attribute"):
        connect(sandbox, sandbox.create_container(), split=split).put(SPLIT, attributes)
    assert sandbox.requests["put"] == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_the_longest_promised_attributes_fit_a_split_object(make_sandbox, connect, policy):
    sandbox = make_sandbox(max_object_size=1 << 20)
    session = connect(sandbox, sandbox.create_container(policy))
    object_id = session.put(DATA[: 2 << 20], [("a", "x" * (12 << 10))])
    assert session.container.head(object_id, fresh=True).attributes == {"a": "x" * (12 << 10)}


def test_all_uploads_share_one_memory_budget(make_sandbox, connect, monkeypatch):
    monkeypatch.setattr(context, "UPLOAD_MEMORY", 12 << 20)
    sandbox = make_sandbox(max_object_size=1 << 20)
    session, lock = connect(sandbox, sandbox.create_container()), threading.Lock()
    in_flight = [0, 0]

    def count(change):
        def hook(call):
            if call.request.body.init.header.payload_length == 1 << 20:
                with lock:
                    in_flight[0] += change
                    in_flight[1] = max(in_flight)

        return hook

    sandbox.faults.hook(count(1), kind="put")
    sandbox.faults.hook(count(-1), kind="put", applied=True)
    with ThreadPoolExecutor(8) as pool:
        ids = list(pool.map(session.put, [DATA[: 3 << 20]] * 8))
    assert session.listing() == sorted(ids)
    assert 1 <= in_flight[1] <= 2


def test_a_torn_resume_log_keeps_its_whole_lines(tmp_path):
    path = tmp_path / "notes"
    ResumeLog(path).note_chain(b"a" * 32, 5)
    with path.open("ab") as file:
        file.write(b"\nchain 7 6262\0\xff")
    ResumeLog(path).note_stored(b"c" * 32)
    notes = ResumeLog(path)
    assert (notes.chains, notes.stored) == ({b"a" * 32: 5}, {b"c" * 32})
