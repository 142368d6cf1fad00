"""No wrong byte is returned, whatever a node has on its disk or sends."""

import hashlib
import itertools
import random

import pytest

from neofsfs.client import errors
from neofsfs.client.auth.keys import Key
from neofsfs.client.ids import decode_id
from neofsfs.client.model import BytesSource, Child
from neofsfs.client.object import headers
from neofsfs.client.object.service import Route
from neofsfs.client.read import ranges as pieces
from neofsfs.client.read import reading, reassembly
from neofsfs.client.rpc.peer import Peer
from neofsfs.client.store.payloads import digest
from neofsfs.client.store.storing import Storer
from neofsfs.client.write.client_split import ClientSplit
from neofsfs.protocol import object_pb2
from neofsfs.protocol.session_pb2 import OBJECT_PUT
from tests.support.clients import DATA, named

LARGE = DATA[:2_700_000]
SPOT = (1 << 20) + 200_000  # in the first data part of the second child
POLICIES = ["REP 2", "EC 2/1"]


def second_child(session, object_id):
    child = session.container.describe(object_id)["children"][1]
    return decode_id(child["id"]), child["nodes"]


@pytest.fixture
def narrow_checks(monkeypatch):
    """Makes the sandbox's children of 1 MiB count as too large to fetch whole for a small read."""
    monkeypatch.setattr(pieces, "WIDEST_CHECK", 1000)
    monkeypatch.setattr(pieces, "_WHOLE_WHEN_UNKNOWN", 1000)
    monkeypatch.setattr(reading, "WIDEST_CHECK", 128 << 10)  # the blocks of a root that a node cut stay narrow


@pytest.mark.usefixtures("narrow_checks")
@pytest.mark.parametrize("split", ["client", "dynamic"])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.usefixtures("patient")
def test_a_damaged_copy_is_skipped_and_named(sandbox, connect, policy, split):
    container_id = sandbox.create_container(policy)
    writer = connect(sandbox, container_id, split=split)
    object_id = writer.put(LARGE)
    child, nodes = second_child(writer, object_id)
    with sandbox.faults.flip_byte(child, node=sandbox.endpoints.index(nodes[0]), offset=200_000):
        for offset, length in ((SPOT - 50, 100), (0, len(LARGE))):
            reader = connect(sandbox, container_id)
            assert reader.read(object_id, len(LARGE), offset, length) == LARGE[offset : offset + length]
            assert reader.blamed() == {nodes[0]}
        assert [(bad.object, bad.node) for bad in reader.container.audit(object_id)] == [(child, nodes[0])]
    with sandbox.faults.flip_byte(child, offset=200_000):
        reader = connect(sandbox, container_id)
        with pytest.raises(errors.Corrupt):
            reader.read(object_id, len(LARGE), SPOT - 50, 100)
        assert reader.read(object_id, len(LARGE), 5, 100) == LARGE[5:105]
        assert {bad.node for bad in reader.container.audit(object_id)} == set(nodes)


@pytest.mark.usefixtures("narrow_checks")
@pytest.mark.parametrize("policy", POLICIES)
def test_strict_verification_covers_objects_without_block_hashes(sandbox, connect, policy):
    container_id = sandbox.create_container(policy)
    (object_id,) = sandbox.seed(container_id, [({"FileName": "foreign"}, LARGE)])
    usual, strict = connect(sandbox, container_id), connect(sandbox, container_id, verify_strict=True)
    assert usual.read(object_id, len(LARGE), SPOT, 10) == LARGE[SPOT : SPOT + 10]
    assert usual.client.statistics().downloaded_bytes < 200_000
    with sandbox.faults.flip_byte(second_child(usual, object_id)[0], offset=200_000), pytest.raises(errors.Corrupt):
        strict.read(object_id, len(LARGE), SPOT, 10)


@pytest.mark.usefixtures("narrow_checks")
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.usefixtures("patient")
def test_checked_ranges_without_block_hashes_cost_one_whole_fetch(sandbox, connect, policy):
    container_id = sandbox.create_container(policy)
    (object_id,) = sandbox.seed(container_id, [({"FileName": "foreign"}, LARGE)])
    reader = connect(sandbox, container_id)
    child, nodes = second_child(reader, object_id)
    assert reader.container.read(object_id, len(LARGE), SPOT + 300_000, 7) == LARGE[SPOT + 300_000 :][:7]
    with sandbox.faults.flip_byte(child, node=sandbox.endpoints.index(nodes[0]), offset=200_000):
        before = reader.client.statistics().downloaded_bytes
        assert reader.container.read(object_id, len(LARGE), SPOT - 5, 10) == LARGE[SPOT - 5 : SPOT + 5]
        assert reader.client.statistics().downloaded_bytes - before <= 3 * (128 << 10)
        assert reader.blamed() == {nodes[0]}
        assert connect(sandbox, container_id).container.read(object_id, len(LARGE), 1, 1 << 30) == LARGE[1:]


@pytest.mark.usefixtures("narrow_checks")
def test_no_range_goes_unchecked_once_a_copy_is_known_to_be_damaged(sandbox, connect):
    container_id = sandbox.create_container("EC 2/1")
    (object_id,) = sandbox.seed(container_id, [({"FileName": "foreign"}, LARGE)])
    reader = connect(sandbox, container_id)
    child, nodes = second_child(reader, object_id)
    with sandbox.faults.flip_byte(child, node=sandbox.endpoints.index(nodes[0]), offset=200_000):
        assert reader.container.audit(object_id)
        assert reader.read(object_id, len(LARGE), SPOT - 5, 10) == LARGE[SPOT - 5 : SPOT + 5]


@pytest.mark.usefixtures("narrow_checks")
def test_it_is_known_whose_ranges_are_checked(sandbox, connect):
    container_id = sandbox.create_container()
    session = connect(sandbox, container_id)

    def is_checked(object_id, size):
        (run,) = session.container.runs(object_id, size, 7, 9, strict=False)
        return run.checked

    for size in (1000, 500_000, len(LARGE)):
        (foreign,) = sandbox.seed(container_id, [({"FileName": "foreign"}, LARGE[:size])])
        assert is_checked(foreign, size) == (size == 1000)
        for split in ("client", "dynamic"):
            assert is_checked(connect(sandbox, container_id, split=split).put(LARGE[:size]), size)


@pytest.mark.usefixtures("narrow_checks")
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.usefixtures("patient")
def test_a_warm_random_read_is_one_request_for_one_block(sandbox, connect, policy):
    session = connect(sandbox, sandbox.create_container(policy))
    object_id = session.put(LARGE)
    for offset in (5, SPOT, SPOT + 300):
        before = session.client.statistics()
        assert session.read(object_id, len(LARGE), offset, 100) == LARGE[offset : offset + 100]
        after = session.client.statistics()
        assert sum(after.requests.values()) - sum(before.requests.values()) == 1
        assert after.downloaded_bytes - before.downloaded_bytes == 128 << 10


@pytest.mark.usefixtures("narrow_checks")
def test_block_hashes_of_other_content_yield_to_the_payload_hash(sandbox, connect):
    container_id, data = sandbox.create_container(), DATA[:500_000]
    stale = dict(digest(BytesSource(data[::-1])).attributes)
    (object_id,) = sandbox.seed(container_id, [(stale, data)])
    assert connect(sandbox, container_id).read(object_id, len(data), 200_000, 9) == data[200_000:200_009]


@pytest.mark.sandbox(nodes=6)
def test_any_four_of_six_parts_give_every_size(sandbox, connect):
    container_id = sandbox.create_container("EC 4/2 CBF 1")
    writer, generator = connect(sandbox, container_id), random.Random(1)
    files = {writer.put(data): data for data in (*(DATA[:size] for size in range(13)), DATA[:1_200_001])}
    for pair in itertools.combinations(range(6), 2):
        with sandbox.faults.down(node=pair[0]), sandbox.faults.down(node=pair[1]):
            reader = connect(sandbox, container_id)
            assert reader.listing() == sorted(files)
            for object_id, data in [*generator.sample(list(files.items()), 4), list(files.items())[-1]]:
                offset = generator.randrange(len(data) + 1)
                assert reader.read(object_id, len(data), offset, 70_000) == data[offset : offset + 70_000]
                assert reader.read(object_id, len(data)) == data
    for node in range(3):
        sandbox.stop_node(node)
    with pytest.raises(errors.NeoFSError) as raised:
        connect(sandbox, container_id).read(object_id, len(data))
    assert raised.value.retryable


@pytest.mark.sandbox(nodes=6)
@pytest.mark.usefixtures("patient")
def test_two_damaged_parts_are_both_found(sandbox, connect):
    container_id, data = sandbox.create_container("EC 4/2 CBF 1"), DATA[:100_000]
    session = connect(sandbox, container_id)
    object_id = session.put(data)
    nodes = session.container.describe(object_id)["children"][0]["nodes"]
    for number in (1, 4):
        sandbox.faults.flip_byte(object_id, node=sandbox.endpoints.index(nodes[number]), offset=number)
    assert session.read(object_id, len(data)) == data
    assert session.blamed() == {nodes[1], nodes[4]}


@pytest.mark.sandbox(nodes=6)
def test_a_second_ec_rule_serves_when_the_first_cannot(sandbox, connect):
    container_id = sandbox.create_container("EC 2/1 EC 3/3 CBF 1")
    writer = connect(sandbox, container_id)
    object_id = writer.put(DATA[:9999])
    assert writer.container.audit(object_id) == []
    for part in writer.container.describe(object_id)["children"][0]["parts"][:2]:
        sandbox.stop_node(sandbox.endpoints.index(part["node"]))
    assert connect(sandbox, container_id).read(object_id, 9999) == DATA[:9999]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("how", ["surplus", "short", "endless", "oversized", "malformed"])
def test_garbled_replies_are_never_served(sandbox, connect, policy, how):
    container_id, data = sandbox.create_container(policy), DATA[:300_000]
    object_id = connect(sandbox, container_id).put(data)
    with sandbox.faults.garble(how, times=1):
        assert connect(sandbox, container_id).read(object_id, len(data)) == data
    with sandbox.faults.garble(how):
        try:
            assert connect(sandbox, container_id).read(object_id, len(data)) == data  # padding may be tolerated
        except errors.NeoFSError as error:
            assert error.retryable


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("size", [1000, 2_700_000])
def test_a_size_that_the_header_contradicts_is_refused(sandbox, connect, policy, size):
    container_id = sandbox.create_container(policy)
    object_id = connect(sandbox, container_id).put(DATA[:size])
    for believed in (size - 1, size + 1):
        reader = connect(sandbox, container_id)
        with pytest.raises(errors.Corrupt, match=f"has {size} bytes"):
            reader.read(object_id, believed, 0, 10)
        assert not reader.blamed()


class Chain:
    """Stores split objects piece by piece, as other writers do."""

    def __init__(self, session):
        parts = session.container._parts
        self._splitter = ClientSplit(parts.context, parts.writer._storer)
        self._grant = parts.context.objects.grant(OBJECT_PUT)
        self._key, self._epoch = parts.context.client.identity.key, session.client.network_info().epoch

    def root(self, data):
        header = self._splitter.draft(self._grant, self._epoch, named("assembled"))
        headers.set_payload(header, len(data), hashlib.sha256(data).digest())
        return headers.sign(header, self._key)

    def children(self, root, payloads):
        children = []
        for number, payload in enumerate(payloads, 1):
            header = self._splitter.draft(self._grant, self._epoch)
            if children:
                header.split.first.value, header.split.previous.value = children[0].id, children[-1].id
            else:
                header.split.parent_header.CopyFrom(self._splitter.draft(self._grant, self._epoch, named("draft")))
            if number == len(payloads):
                headers.set_parent(header, root)
            sealed = self._splitter.seal(header, BytesSource(payload), digest(BytesSource(payload)))
            self._splitter._send(sealed, self._grant)
            children.append(Child(sealed.signed.id, 0, len(payload)))
        return children

    def link(self, root, children):
        self._splitter.send_link(self._splitter.link(root, children, self._grant), children, self._grant)


@pytest.mark.parametrize("linked", [True, False], ids=["LINK", "no LINK"])
@pytest.mark.parametrize("policy", POLICIES)
def test_uneven_and_empty_children_are_read(network, connect, policy, linked):
    container_id, data = network.create_container(policy), DATA[:400_001]
    chain = Chain(connect(network, container_id))
    root = chain.root(data)
    children = chain.children(root, [b"", data[:300_000], data[300_000:300_001], data[300_001:], b""])
    if linked:
        chain.link(root, children)
    reader = connect(network, container_id)
    assert reader.read(root.id, len(data), 299_990, 20) == data[299_990:300_010]
    assert reader.read(root.id, len(data)) == data
    assert [bad.problem for bad in reader.container.audit(root.id)] == ([] if linked else ["the LINK is missing"])


def test_a_child_that_is_split_again_is_read(sandbox, connect):
    container_id = sandbox.create_container()
    session = connect(sandbox, container_id)
    inner, data = session.put(LARGE), LARGE + b"tail"
    chain = Chain(session)
    root, cache = chain.root(data), session.container._parts.cache
    children = headers.lay_out([(inner, len(LARGE)), (session.put(b"tail"), 4)], len(data))
    cache.forget(inner)
    cache.remember(cache.layout(children[1].id)._replace(signed=root, children=children))
    assert session.read(root.id, len(data), len(LARGE) - 9, 11) == data[-13:-2]
    assert session.read(root.id, len(data)) == data


def test_a_strangers_list_of_children_is_not_believed(sandbox, connect):
    container_id = sandbox.create_container(basic_acl=0x1FBFBFFF)
    owner, stranger = (
        Chain(connect(sandbox, container_id)),
        Chain(connect(sandbox, container_id, key=Key.generate().secret)),
    )
    root = owner.root(b"genuine")
    stranger.link(root, stranger.children(root, [b"for", b"gery"]))
    with pytest.raises(errors.Corrupt, match="owner"):
        connect(sandbox, container_id).read(root.id, 7)
    owner.link(root, owner.children(root, [b"gen", b"uine"]))
    assert connect(sandbox, container_id).read(root.id, 7) == b"genuine"


@pytest.mark.usefixtures("narrow_checks")
@pytest.mark.sandbox(nodes=6)
@pytest.mark.usefixtures("patient")
def test_a_degraded_sequential_read_fetches_each_byte_once(sandbox, connect, monkeypatch):
    monkeypatch.setattr(reassembly, "_SHARED_SECONDS", 600)
    container_id, data, step = sandbox.create_container("EC 4/2 CBF 1"), DATA[: 1 << 20], 256 << 10
    writer = connect(sandbox, container_id)
    object_id = writer.put(data)
    for node in writer.container.describe(object_id)["children"][0]["nodes"][1:3]:
        sandbox.stop_node(sandbox.endpoints.index(node))
    reader = connect(sandbox, container_id)
    assert b"".join(reader.read(object_id, len(data), at, step) for at in range(0, len(data), step)) == data
    assert reader.client.statistics().downloaded_bytes == len(data)


@pytest.mark.parametrize("lie", ["removed", "split"])
@pytest.mark.parametrize("policy", POLICIES)
def test_verified_bytes_outvote_a_lying_node(sandbox, connect, monkeypatch, policy, lie):
    container_id = sandbox.create_container(policy)
    stored = {connect(sandbox, container_id).put(data): data for data in (DATA[:5000], LARGE)}
    claim, stream, lies = object_pb2.GetResponse(), Peer.stream, []  # a HeadResponse is encoded alike
    if lie == "removed":
        claim.meta_header.status.code = 2052
    else:
        claim.body.split_info.link.value = b"\7" * 32

    def lying(peer, method, request, work):
        if peer.address == liar and method.endswith(("/Get", "/Head")) and "Object" in method:
            lies.append(method)
            yield claim.SerializeToString()
        else:
            yield from stream(peer, method, request, work)

    monkeypatch.setattr(Peer, "stream", lying)
    for liar in sandbox.endpoints:  # noqa: B007 - `lying` reads it
        for object_id, data in stored.items():
            assert connect(sandbox, container_id).read(object_id, len(data)) == data
    assert lies


def test_an_audit_names_a_node_that_holds_two_parts(sandbox, connect, monkeypatch):
    def fill_two_nodes(self, vector, puts):
        for put, member in zip(puts, vector.members[:1] + vector.members[:2], strict=True):
            put(Route(member.peer(), local=True))

    session = connect(sandbox, sandbox.create_container("EC 2/1"), split="client")
    monkeypatch.setattr(Storer, "_fill", fill_two_nodes)
    object_id = session.put(DATA[:9999])
    first = session.container.describe(object_id)["children"][0]["nodes"][0]
    problem = "part 1 of EC rule 0: it shares this node with another part"
    assert session.container.audit(object_id) == [(object_id, first, problem)]
