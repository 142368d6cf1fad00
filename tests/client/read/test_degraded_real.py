"""Six real nodes, which these tests stop and whose disks they damage."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from neofsfs.client import errors
from neofsfs.client.ids import decode_id
from neofsfs.client.model import Filter
from neofsfs.client.object.erasure import Codec
from tests.conftest import REAL
from tests.support.clients import DATA, eventually, named
from tests.support.damage import cli_get, cli_put, create, files_with, flip_on_disk, stopped
from tests.support.networks import MAX_OBJECT_SIZE, localnet

pytestmark = [*REAL, pytest.mark.xdist_group("degraded")]

LARGE = DATA[:2_600_001]


@pytest.fixture(scope="module")
def six(disposable_network):
    return disposable_network


def part_nodes(session, object_id, child=0):
    return session.container.describe(object_id)["children"][child]["nodes"]


@pytest.mark.parametrize(("policy", "losses"), [("EC 4/2 CBF 1", 2), ("EC 2/1 CBF 1", 1)])
def test_parity_covers_stopped_nodes_for_our_objects_and_neofs_clis(six, connect, policy, losses):
    container_id = create(six, policy)
    writer, generator = connect(six, container_id), random.Random(losses)
    files = {writer.put(data): data for data in (*(DATA[:size] for size in range(13)), LARGE)}
    ours = list(files)[-1]
    assert cli_get(six, container_id, ours) == LARGE
    assert cli_get(six, container_id, list(files)[12]) == DATA[:12]
    files |= {cli_put(six, container_id, data): data for data in (*(DATA[:size] for size in (0, 1, 2, 5, 9)), LARGE)}
    theirs = list(files)[-1]
    assert writer.container.audit(theirs) == writer.container.audit(ours) == []
    hashes = [
        writer.container.head(decode_id(writer.container.describe(root)["children"][1]["id"])).attributes
        for root in (ours, theirs)
    ]
    assert hashes[0]["__NEOFS__EC_PART_HASHES"] == hashes[1]["__NEOFS__EC_PART_HASHES"]

    victims = part_nodes(writer, ours)[: losses + 1]
    with stopped(six, *victims):
        with pytest.raises(errors.NeoFSError) as raised:
            connect(six, container_id).read(ours, len(LARGE), 0, 100)
        assert raised.value.retryable
        localnet("start", six.directory, six.endpoints.index(victims[-1]) + 1)
        reader = connect(six, container_id)
        assert reader.listing() == sorted(files)
        for object_id, data in files.items():
            for _ in range(12 if data is LARGE else 1):
                offset, length = generator.randrange(len(data) + 1), generator.randrange(1, 300_000)
                assert reader.read(object_id, len(data), offset, length) == data[offset : offset + length]
            assert reader.read(object_id, len(data)) == data
        assert not reader.blamed()
        localnet("stop", six.directory, six.endpoints.index(victims[-1]) + 1)


@pytest.mark.parametrize("split", ["client", "dynamic"])
def test_each_part_lies_on_the_node_that_placement_names(six, connect, split):
    session, data = connect(six, create(six, "EC 3/2"), split=split), random.randbytes(3000)
    nodes = part_nodes(session, session.put(data))
    found = [[at for at in six.endpoints if files_with(six, at, part)] for part in Codec(3, 2).encode(data)]
    assert found == [[node] for node in nodes]


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
@pytest.mark.usefixtures("patient")
def test_a_flipped_byte_on_disk_is_bypassed_and_named(six, connect, policy):
    container_id, data, spot = create(six, policy), random.randbytes(len(LARGE)), MAX_OBJECT_SIZE + 200_000
    writer = connect(six, container_id)
    object_id = writer.put(data)
    first, second, *parity = part_nodes(writer, object_id, child=1)
    flip_on_disk(six, first, data[spot : spot + 32])
    reader = connect(six, container_id)
    assert reader.read(object_id, len(data), spot - 50, 100) == data[spot - 50 : spot + 50]
    assert reader.read(object_id, len(data)) == data
    assert reader.blamed() == {first} == {bad.node for bad in reader.container.audit(object_id)}

    # In EC the second node has the other half of the child, whose same range the parity needs.
    twin = spot + (MAX_OBJECT_SIZE // 2 + 1 if parity else 0)
    flip_on_disk(six, second, data[twin : twin + 32])
    with pytest.raises(errors.Corrupt):
        connect(six, container_id).read(object_id, len(data), spot - 50, 100)


def test_a_wide_ec_container_lists_every_file_from_cold(six, connect):
    container_id = create(six, "EC 2/1")
    writer = connect(six, container_id)
    with ThreadPoolExecutor(8) as pool:
        ids = sorted(pool.map(lambda number: writer.put(b"ab", named(f"d/{number}")), range(150)))
    for direct in (True, True, True, False):
        assert connect(six, container_id, endpoints=six.endpoints[:1], direct=direct).listing("d/") == ids


class Breaking:
    """A source that fails on reaching an offset for the nth time."""

    def __init__(self, data, offset, nth):
        self.size, self._data, self._offset, self._left = len(data), data, offset, nth

    def pread(self, offset, length):
        self._left -= offset <= self._offset < offset + length
        if self._left == 0:
            raise OSError("the disk broke")
        return self._data[offset : offset + length]


@pytest.mark.parametrize("then", ["resume", "abandon"])
@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("REP 2", {"split": "client"}),
        ("REP 2", {"split": "dynamic"}),
        ("EC 2/1", {"split": "client"}),
        ("EC 2/1", {"split": "dynamic"}),
        ("EC 2/1", {"direct": False}),
    ],
    ids=["REP client", "REP dynamic", "EC client", "EC dynamic", "EC relayed"],
)
def test_a_broken_upload_leaves_nothing_behind(six, connect, tmp_path, policy, settings, then):
    container_id = create(six, policy)
    session, observer = connect(six, container_id, endpoints=six.endpoints[:1], **settings), connect(six, container_id)
    upload = {
        "attributes": named("file"),
        "epoch": session.client.network_info().epoch,
        "resume_log": tmp_path / "notes",
    }

    def remains():
        return observer.container.search_all([Filter("$Object:objectType", "ne", "TOMBSTONE")], []).rows

    class Late(Breaking):
        def pread(self, offset, length):
            if offset <= self._offset < offset + length and self._left == 1:
                eventually(lambda: len(remains()) >= (2 if "REP" in policy else 8))
            return super().pread(offset, length)

    with pytest.raises(OSError, match="the disk broke"):
        session.container.put(source=Late(DATA, 6 * MAX_OBJECT_SIZE, nth=2), **upload)
    if then == "resume":
        object_id = session.put(DATA, **upload, resume=True)
        assert session.put(DATA, **upload, resume=True) == object_id
        assert observer.listing() == [object_id] and observer.read(object_id, len(DATA)) == DATA
        session.container.delete(object_id)
    else:
        session.container.abandon(**upload)
    assert remains() == []
