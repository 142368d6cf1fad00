"""What the client does differently for older NeoFS and for FrostFS."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.client import errors
from neofsfs.client.auth.keys import Key
from neofsfs.client.base.dialect import dialect_for
from neofsfs.client.base.wire import field
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, Filter
from neofsfs.client.object.sessions import Sessions
from neofsfs.client.rpc import peer, replies
from neofsfs.errors import UserError
from neofsfs.protocol import object_pb2
from neofsfs.sandbox import signatures
from tests.support.clients import DATA, Breaking, eventually, named, payload_holders
from tests.support.networks import PRIVATE

SPLIT = DATA[:2_300_000]
FROSTFS = pytest.mark.sandbox(dialect="frostfs")


@pytest.mark.parametrize(
    ("version", "choice", "has_search_v2", "name"),
    [
        ((2, 26), "auto", True, "neofs-0.55"),
        ((2, 23), "auto", True, "neofs-0.53"),
        ((2, 21), "auto", True, "neofs-0.52"),
        ((2, 13), "auto", False, "frostfs"),
        ((2, 23), "auto", False, "frostfs"),
        ((2, 13), "neofs", False, "neofs-0.52"),
        ((2, 25), "frostfs", True, "frostfs"),
    ],
)
def test_detection(version, choice, has_search_v2, name):
    assert dialect_for(version, choice, lambda: has_search_v2).name == name


@pytest.mark.sandbox(dialect="neofs-0.54")
def test_an_unfinished_chain_of_signed_parts_is_removed(sandbox, connect, tmp_path):
    container_id = sandbox.create_container("EC 2/1")
    session = connect(sandbox, container_id, split="client")
    upload = {"attributes": named("file"), "epoch": sandbox.epoch, "resume_log": tmp_path / "notes"}
    with sandbox.faults.refuse(2054, kind="put", skip=6), pytest.raises(errors.QuotaExceeded):
        session.put(SPLIT, **upload)
    assert payload_holders(sandbox, container_id)
    session.container.abandon(**upload)
    assert not payload_holders(sandbox, container_id)


@FROSTFS
def test_an_unfinished_v1_chain_is_removed_and_no_other(sandbox, connect, tmp_path):
    container_id = sandbox.create_container()
    session = connect(sandbox, container_id)
    source = Breaking(1 << 20, lambda: len(payload_holders(sandbox, container_id)) >= 2)
    upload = {"attributes": named("file"), "epoch": sandbox.epoch, "resume_log": tmp_path / "notes"}
    with pytest.raises(OSError, match="the disk broke"):
        session.container.put(source=source, **upload)
    orphans, bystander = payload_holders(sandbox, container_id), session.put(SPLIT)
    session.container.abandon(**upload)
    assert not orphans & payload_holders(sandbox, container_id)
    assert connect(sandbox, container_id).read(bystander, len(SPLIT)) == SPLIT


@pytest.mark.parametrize("dialect", ["neofs-0.52", "frostfs"])
def test_deleting_survives_a_forgotten_session_and_an_absent_node(make_sandbox, connect, dialect):
    sandbox = make_sandbox(dialect=dialect)
    session = connect(sandbox, sandbox.create_container())
    first, second, third = (session.put(data) for data in (b"1", b"2", SPLIT))
    session.container.delete(first)
    sandbox.forget_sessions()
    session.container.delete(second)
    sandbox.stop_node(0)
    session.client.probe_nodes()
    session.container.delete(third)
    sandbox.start_node(0)
    assert session.container.missed_deletions(0) == ({third}, True)
    eventually(lambda: session.container.redeliver_deletions(0))
    assert session.listing() == []


@pytest.mark.parametrize("dialect", ["neofs-0.52", "frostfs"])
@pytest.mark.parametrize("busy_for", [1, 100])
def test_a_deletion_that_a_busy_node_did_not_pass_on_is_repeated(make_sandbox, connect, monkeypatch, dialect, busy_for):
    sandbox = make_sandbox(dialect=dialect)
    session = connect(sandbox, sandbox.create_container("REP 2"), endpoints=sandbox.endpoints[:1])
    victim, run, tries = session.put(b"1"), Sessions.run, itertools.count()
    (passed_over,) = [max(each.nodes) for each in sandbox.physical_objects(session.container.id)]

    def run_past_a_holder(*arguments):
        with monkeypatch.context() as patch:
            if next(tries) < busy_for:
                patch.setattr(sandbox.faults, "isolates", lambda node: node == passed_over)
            run(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Sessions, "run", run_past_a_holder)
        session.container.delete(victim, size=1)
    owed = set() if busy_for == 1 else {victim}
    assert set(payload_holders(sandbox, session.container.id)) == session.container.missed_deletions(0)[0] == owed
    assert session.container.redeliver_deletions(0)
    assert not payload_holders(sandbox, session.container.id)


@FROSTFS
def test_a_node_gets_few_writes_at_once_and_may_shed_one(sandbox, connect):
    session = connect(sandbox, sandbox.create_container(), endpoints=sandbox.endpoints[:1])
    with ThreadPoolExecutor(8) as pool:
        with sandbox.faults.hang(kind="put") as hang:
            puts = [pool.submit(session.put, b"data") for _ in range(8)]
            eventually(lambda: hang.hits >= 3 and session.client.statistics().requests["put"] == 8)
            assert hang.hits == 3
        stored = [put.result() for put in puts]
    with sandbox.faults.refuse(1024, "incomplete object PUT by placement", kind="put", times=1):
        stored.append(session.put(b"data"))
    with sandbox.faults.refuse(1024, "incomplete object PUT by placement", kind="delete", times=1):
        session.container.delete(stored.pop(0))
    assert session.listing() == sorted(stored)


def test_the_old_search_answers_as_the_new_one_does(make_sandbox, connect):
    paths = ["a", "a/", "a/b", "a/b", "a/b", "a/b/c", "a0", "é", "\U0001f600", "\uffee"]
    objects = [
        ({"FilePath": path, "N": str(20 - 5 * n), "I": str(n)} | ({"Odd": "x"} if n % 2 else {}), bytes(n))
        for n, path in enumerate(paths)
    ]
    searches = [
        ([Filter("FilePath", "prefix", ""), ROOT], None),
        ([Filter("FilePath", "prefix", "a/"), Filter("Odd", "absent")], None),
        ([Filter("FilePath", "prefix", "a")], ("a/b0", bytes(32))),
        ([Filter("FilePath", "prefix", "a/")], ("", bytes(32))),
        ([Filter("FilePath", "eq", "a/b")], None),
        ([Filter("FilePath", "ne", "a/b")], None),
        ([Filter("N", "ge", "-10")], ("0", b"\xff" * 32)),
        ([Filter("N", "lt", "10"), Filter("Odd", "eq", "x")], None),
        ([Filter("Odd", "ge", "0")], None),
        ([Filter("$Object:payloadLength", "ge", "7"), ROOT], None),
        ([Filter("Odd", "absent"), Filter("$Object:objectType", "ne", "LOCK")], None),
    ]

    def answers(dialect):
        sandbox = make_sandbox(dialect=dialect)
        container_id = sandbox.create_container()
        sandbox.seed(container_id, objects)
        container = connect(sandbox, container_id).container
        for filters, after in searches:
            rows, more = [], True
            while more:
                page, more, complete = container.search(filters, [filters[0].key, "I"], after=after, count=2)
                assert complete
                rows += page
                after = (page[-1][1][0], page[-1][0]) if page else None
            # IDs, and so the order of equal values, differ between networks.
            yield [values[0] for _, values in rows], sorted(values[1] for _, values in rows)
        assert sandbox.requests["head"] <= len(objects)

    assert list(answers("frostfs")) == list(answers("neofs-0.55"))


@FROSTFS
def test_a_search_is_incomplete_once_every_copy_may_be_hidden(sandbox, connect):
    container_id = sandbox.create_container("REP 2")
    for node, complete in ((3, True), (2, False)):
        sandbox.stop_node(node)
        container = connect(sandbox, container_id, endpoints=sandbox.endpoints[:1]).container
        assert container.search([ROOT], []).complete == complete
    with pytest.raises(errors.Incomplete):
        container.head(b"\1" * 32, fresh=True)


@pytest.mark.parametrize(("dialect", "known"), [("frostfs", True), ("neofs-0.55", False)])
def test_system_names_count_on_frostfs_alone(make_sandbox, connect, dialect, known):
    sandbox = make_sandbox(dialect=dialect)
    session, ours = connect(sandbox, sandbox.create_container()), "__NEOFS__EXPIRATION_EPOCH"
    stored = session.put(b"", [("__SYSTEM__EXPIRATION_EPOCH", "99")])
    assert (session.container.head(stored).attributes.get(ours) == "99") == known
    assert session.container.search([Filter(ours, "eq", "99")], [ours]).rows == [(stored, ["99"])] * known


@FROSTFS
def test_a_lock_lists_every_child(sandbox, connect):
    session = connect(sandbox, sandbox.create_container())
    stored = session.put(SPLIT)
    session.container.lock(stored, 50)
    slots = ["$Object:objectType", "__NEOFS__ASSOCIATE"]
    locked = {row[1] for _, row in session.container.search_all([Filter(slots[0], "eq", "LOCK")], slots).rows}
    assert locked > {encode_id(stored), *(child["id"] for child in session.container.describe(stored)["children"])}


def test_a_reply_must_match_each_of_its_signatures():
    reply, key = object_pb2.GetResponse(), Key.generate()
    reply.body.chunk, reply.meta_header.epoch = b"payload", 7
    signatures.sign_response(reply, key)
    encoded = reply.SerializeToString()
    assert replies.signer_of(encoded, "n") == key.public
    later_status = field(2, b"\x32\x03\x08\x81\x10")
    for wrong in (encoded.replace(b"payload", b"paylord"), encoded + later_status, encoded[:-1], encoded[:11], b""):
        with pytest.raises(errors.NodeError):
            replies.signer_of(wrong, "n")


@FROSTFS
def test_a_reply_must_be_signed_by_the_node_asked(sandbox, connect, monkeypatch):
    session, sign = connect(sandbox, sandbox.create_container()), signatures.sign_response
    stored = session.put(b"data")
    monkeypatch.setattr(signatures, "sign_response", lambda reply, _: sign(reply, Key.generate()))
    with pytest.raises(errors.NodeError, match="another node's key"):
        session.read(stored, 4)


@FROSTFS
def test_colliding_numbers_mean_what_frostfs_means(sandbox, connect):
    session = connect(sandbox, sandbox.create_container())
    with sandbox.faults.refuse(3074, kind="put"), pytest.raises(errors.AccessDenied):
        session.put(b"data")
    with pytest.raises(UserError, match="FrostFS"):
        session.client.create_container("EC 2/1", basic_acl=PRIVATE)


@FROSTFS
@pytest.mark.parametrize("assembles", [True, False])
def test_erasure_coded_objects_are_left_to_the_node(sandbox, connect, monkeypatch, assembles):
    container_id = sandbox.create_container()
    stored, stream = connect(sandbox, container_id).put(b"data"), peer.Peer.stream

    def answer_with_chunks(self, method, request, work):
        kind = {"Get": object_pb2.GetRequest, "Head": object_pb2.HeadRequest}.get(
            method.rpartition("ObjectService/")[2]
        )
        if kind and (kind.FromString(request).body.raw or not assembles):
            yield field(1, field(4, b"a list of chunks"))
        else:
            yield from stream(self, method, request, work)

    monkeypatch.setattr(peer.Peer, "stream", answer_with_chunks)
    session = connect(sandbox, container_id)
    if assembles:
        assert (session.read(stored, 4), session.container.head(stored, fresh=True).size) == (b"data", 4)
        return
    for request in (lambda: session.read(stored, 4), lambda: session.container.head(stored), session.listing):
        with pytest.raises(errors.Unsupported, match="will not assemble"):
            request()
