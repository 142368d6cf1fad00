"""Files that are deleted while a node is down stay deleted when it returns with its copies."""

import contextlib
import os
import shutil

import pytest

from tests.conftest import REAL
from tests.support.clients import DATA, Session, eventually
from tests.support.damage import await_mutual_reach
from tests.support.mounts import Mount
from tests.support.networks import MAX_OBJECT_SIZE, localnet

pytestmark = pytest.mark.xdist_group("degraded")

KEPT = {"small": b"kept", "split": DATA[: 2 * MAX_OBJECT_SIZE + 1], "replaced": b"new"}


@pytest.fixture(params=["sandbox", pytest.param("disposable_network", id="real", marks=REAL)])
def network(request):
    chosen = request.getfixturevalue(request.param)
    yield chosen
    if chosen.is_real:
        await_mutual_reach(chosen)


@contextlib.contextmanager
def second_node_down(network):
    with contextlib.ExitStack() as stack:
        if network.is_real:
            localnet("stop", network.directory, 2)
            stack.callback(localnet, "start", network.directory, 2)
        else:
            stack.enter_context(network.faults.down(node=1))
        yield


def files_in(mount):
    return {name: (mount.path / name).read_bytes() for name in os.listdir(mount.path)}


def test_deleted_files_stay_deleted(network, tmp_path, monkeypatch):
    monkeypatch.setattr("neofsfs.client.search.searcher._STRAGGLER_GRACE", 30)  # `session` must hear every node
    container = network.create_container("REP 2")
    # The onlookers are read-only, so that they cannot mend what they are there to see.
    deleter, warm, cold = (
        Mount(network.endpoints, network.key_file, container, tmp_path / name, *options)
        for name, options in [("deleter", []), ("warm", ["--read-only"]), ("cold", ["--read-only"])]
    )
    session = Session(network, container)
    with session.client, deleter, warm:
        (deleter.path / "tree").mkdir()
        doomed = {f"{place}small{n}": b"%d" % n for place in ("", "tree/") for n in range(8)}
        doomed |= {f"{place}split{n}": DATA[n : n + MAX_OBJECT_SIZE + 9] for place in ("", "tree/") for n in range(4)}
        for name, content in (KEPT | doomed | {"replaced": KEPT["split"]}).items():
            (deleter.path / name).write_bytes(content)
        deleter.sync()
        warm.run("refresh", warm.path)
        assert {name: (warm.path / name).stat().st_size for name in doomed} == {n: len(c) for n, c in doomed.items()}

        with second_node_down(network):
            shutil.rmtree(deleter.path / "tree")
            for name in doomed:
                (deleter.path / name).unlink(missing_ok=True)
            (deleter.path / "replaced").write_bytes(KEPT["replaced"])
            deleter.unmount()

        assert len(session.listing()) > len(KEPT), "the node brought nothing back, so this test shows nothing"
        with cold:
            assert files_in(cold) == KEPT
        warm.run("refresh", warm.path)
        assert files_in(warm) == KEPT

        # Other clients know only what the nodes say, so the deletions have to be repeated.
        assert files_in(deleter.start()) == KEPT
        eventually(lambda: len(session.listing()) == len(KEPT), 120)
