"""The sandbox keeps its data, follows epochs, and lives exactly as long as the process that launched it."""

import os
import random
import select
import signal
import subprocess
import sys

import grpc
import pytest

from neofsfs.errors import UserError
from neofsfs.sandbox.network import Network
from neofsfs.sandbox.process import launch
from tests.contract.wire import EXPIRATION, ROOT, Wire, connect

DATA = random.Random(3).randbytes(2_200_000)
LAUNCHER = """
import sys
from neofsfs.sandbox.process import launch
with launch(sys.argv[1]) as sandbox:
    print(sandbox.pid, "grpc" in sys.modules, flush=True)
    sys.stdin.read()
"""


def files_of(sandbox):
    return [path for name in ("payloads", "incoming") for path in (sandbox.directory / name).iterdir()]


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
def test_expiry_waits_for_a_lock_and_then_frees_the_disk(sandbox, policy):
    wire = connect(sandbox, policy)
    plain, locked = sandbox.seed(wire.container, [({EXPIRATION: "2", "Name": name}, DATA) for name in "ab"])
    assert wire.mark("LOCK", locked, epochs=2).code == 0
    remaining = []
    for _ in range(3):
        sandbox.tick_epoch()
        remaining.append([each.id for each in sandbox.live_objects(wire.container)])
        assert all(wire.ask("Get", each).data == DATA for each in remaining[-1])
    assert remaining == [[plain, locked], [locked], []]
    assert (wire.ask("Head", plain).code, sandbox.physical_objects(wire.container), files_of(sandbox)) == (2049, [], [])


def test_an_object_can_return_once_its_tombstone_has_expired(sandbox):
    wire = connect(sandbox)
    stored = wire.put(DATA[:100_000], {"FilePath": "f"})
    assert (wire.mark("TOMBSTONE", stored, epochs=1).code, files_of(sandbox)) == (0, [])
    sandbox.tick_epoch(2)
    assert wire.put(DATA[:100_000], {"FilePath": "f"}) == stored
    assert (wire.search(ROOT).rows, wire.ask("Get", stored).data) == ([(stored,)], DATA[:100_000])


def test_quota_counts_every_copy_and_lets_deletes_through(sandbox):
    wire = connect(sandbox)
    sandbox.set_quota(wire.container, 20)
    stored = wire.put(b"0123456789")
    assert wire.send(wire.make(b"x"), b"x").code == 2054
    assert (wire.mark("TOMBSTONE", stored).code, wire.send(wire.make(b"x"), b"x").code) == (0, 0)


def test_a_page_must_fit_one_message(sandbox):
    wire = connect(sandbox)
    sandbox.seed(wire.container, [({"FilePath": f"{n:015000}"}, b"") for n in range(300)])
    with pytest.raises(grpc.RpcError, match="RESOURCE_EXHAUSTED"):
        wire.search(("FilePath", "prefix", ""), attributes=["FilePath"])
    assert len(wire.search(("FilePath", "prefix", ""), attributes=["FilePath"], count=200).rows) == 200


def test_unusable_directories_are_named(tmp_path):
    with Network(tmp_path), pytest.raises(UserError, match="in use"):
        Network(tmp_path)
    with pytest.raises(UserError, match="has 4 nodes, not 6"):
        Network(tmp_path, nodes=6)
    (tmp_path / "network.db").write_bytes(b"damaged" * 1000)
    with pytest.raises(UserError, match="Cannot open the sandbox"), launch(tmp_path):
        pass
    assert (tmp_path / "network.db").read_bytes() == b"damaged" * 1000
    with pytest.raises(UserError, match="Cannot keep a sandbox"):
        Network(tmp_path / "network.db" / "below")


def test_a_launched_sandbox_ignores_signals_and_survives_a_kill(tmp_path):
    with launch(tmp_path) as first:
        os.kill(first.pid, signal.SIGTERM)
        os.kill(first.pid, signal.SIGINT)
        stored = Wire(first, first.container).put(DATA)
        os.kill(first.pid, signal.SIGKILL)
    with launch(tmp_path) as second:
        assert (second.key, second.container, second.magic) == (first.key, first.container, first.magic)
        assert Wire(second, second.container).ask("Get", stored).data == DATA


def test_a_launched_sandbox_ends_with_its_parent(tmp_path):
    argv = [sys.executable, "-c", LAUNCHER, tmp_path]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as parent:
        pid, imported_grpc = parent.stdout.readline().split()
        child = os.pidfd_open(int(pid))
        parent.kill()
    ended = select.select([child], [], [], 30)[0]
    os.close(child)
    assert (imported_grpc, ended) == ("False", [child])
