"""Mounts on real NeoFS 0.52 and FrostFS 0.35, with each network's own CLI as the witness. See docs/compatibility.md."""

import contextlib
import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from neofsfs.client import errors
from neofsfs.client.auth.wallet import load_key
from neofsfs.client.client import Client
from neofsfs.client.ids import decode_id
from neofsfs.client.model import BytesSource, Filter
from neofsfs.worker.lookups import list_locks
from tests.real.round_trip import check_files_go_both_ways, run, settle, write_random
from tests.support.clients import Breaking, Session, eventually, named
from tests.support.mounts import Mount
from tests.support.networks import PASSWORD, PRIVATE, Account

pytestmark = [pytest.mark.real, pytest.mark.timeout(1200)]

ROOT = Path(__file__).parents[2]
FULL = bool(os.environ.get("OLD_NETWORKS_FULL"))
LIMIT = 64 << 20 if FULL else 1 << 20
# The variable that names the programs' directory, the script that starts them and their CLI.
KINDS = {
    "neofs-0.52": ("NEOFS_052_BIN", "localnet", "neofs-cli"),
    "frostfs": ("FROSTFS_BIN", "localnet-frostfs", "frostfs-cli"),
}


class OldNetwork(Account):
    def __init__(self, dialect, files):
        variable, self._script, self._cli = KINDS[dialect]
        if not os.environ.get(variable):
            pytest.skip(f"needs {variable}, the directory of that release's programs")
        self.dialect, self.files, self.directory = dialect, files, files / "net"
        self._env = os.environ | {"PATH": f"{os.environ[variable]}:{os.environ['PATH']}"}

    def localnet(self, verb, *arguments):
        return run(sys.executable, ROOT / "scripts" / self._script, verb, self.directory, *arguments, env=self._env)

    def start(self):
        port = ["--port", port] if (port := os.environ.get("OLD_NETWORKS_PORT")) else []
        self.adopt(self.localnet("up", "--nodes", 3, "--max-object-size", LIMIT, *port))

    def adopt(self, variables):
        self.endpoints = tuple(re.search(r"NEOFS_ENDPOINTS=(\S+)", variables)[1].split(","))
        self.key = load_key(self.directory / "user.json", None, lambda: PASSWORD).secret

    def cli(self, *arguments):
        return run(self._cli, *arguments, "--config", self.directory / "cli.yaml", env=self._env)


@pytest.fixture(scope="module", params=KINDS)
def old_network(request, tmp_path_factory):
    network = OldNetwork(request.param, tmp_path_factory.mktemp("old"))
    try:
        network.start()
        yield network
    finally:
        network.localnet("down")
        shutil.rmtree(network.files)


@pytest.fixture(params=["REP 2", "EC 2/1 CBF 1"])
def container_id(request, old_network):
    if old_network.dialect == "frostfs" and request.param.startswith("EC"):
        pytest.skip("this FrostFS release has no erasure coding")
    with Client(old_network.settings()) as client:
        return client.create_container(request.param, basic_acl=PRIVATE)


@pytest.fixture
def mount(old_network, container_id, tmp_path):
    with Mount(old_network.endpoints[:1], old_network.key_file, container_id, tmp_path / "mount") as running:
        yield running
    shutil.rmtree(tmp_path)


@pytest.fixture
def session(old_network, container_id):
    opened = Session(old_network, container_id)
    with opened.client:
        yield opened


def test_files_go_both_ways(old_network, container_id, mount, tmp_path):
    assert {node["dialect"] for node in mount.status()["nodes"] if node["dialect"]} == {old_network.dialect}
    check_files_go_both_ways(old_network, container_id, mount, LIMIT, tmp_path)


def test_git_tar_and_rsync(mount, tmp_path):
    if missing := [program for program in ("git", "tar", "rsync") if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)}")
    source = tmp_path / "source"
    shutil.copytree(ROOT / "neofsfs" / ("sync" if FULL else "mapping"), source, ignore=shutil.ignore_patterns("*.pyc"))
    (source / "link").symlink_to("__init__.py")
    (source / "__init__.py").chmod(0o751)
    run("tar", "-cf", tmp_path / "source.tar", "-C", tmp_path, "source")
    run("tar", "-xf", tmp_path / "source.tar", "-C", mount.path)
    run("rsync", "-a", f"{source}/", mount.path / "work")
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org", "-C", mount.path / "work"]
    for words in (["init", "--template="], ["add", "."], ["commit", "-m", "First"], ["gc"]):
        run(*git, *words)
    settle(mount)

    run("tar", "--compare", "-f", tmp_path / "source.tar", "-C", mount.path)
    assert run("rsync", "-acniO", f"{source}/", mount.path / "work") == ""
    run(*git, "fsck", "--full", "--strict")
    assert run(*git, "status", "--porcelain") == ""


def test_a_mount_killed_in_an_upload_recovers(old_network, container_id, mount, session, tmp_path):
    large = write_random(tmp_path / "large", max(LIMIT * 25 // 8, 16 << 20))
    for number in range(10):
        (mount.path / f"small{number}").write_text(f"content {number}")
    run("cp", large, mount.path)
    full_children = [Filter("$Object:payloadLength", "ge", str(LIMIT // 2))]
    eventually(lambda: session.container.search(full_children, [], count=1).rows, 300)
    mount.kill(workers=True)
    mount.start()
    settle(mount)

    run("cmp", large, mount.path / "large")
    assert [(mount.path / f"small{number}").read_text() for number in range(10)] == [f"content {n}" for n in range(10)]
    assert len(old_network.find(container_id, "--root", "--filters", "FilePath EQ large")) == 1
    assert len(old_network.find(container_id, "--root", "--filters", "FilePath COMMON_PREFIX small")) == 10


def test_many_deletions_at_once_all_reach_their_holders(session):
    victims = [session.put(b"file %d" % number) for number in range(100)]

    def is_deleted(victim):
        with contextlib.suppress(errors.Incomplete):  # a busy node's, which the mount would retry
            session.container.delete(victim, size=7)
            return True

    with ThreadPoolExecutor(32) as pool:
        list(pool.map(lambda victim: eventually(lambda: is_deleted(victim)), victims))
    eventually(lambda: session.container.redeliver_deletions(0))
    assert session.listing() == []


def regular_objects(session):
    return session.container.search_all([Filter("$Object:objectType", "eq", "REGULAR")], []).rows


def test_an_abandoned_stream_leaves_nothing(session, tmp_path):
    upload = {
        "attributes": named("file"),
        "epoch": session.client.network_info().epoch,
        "resume_log": tmp_path / "notes",
    }
    with pytest.raises(OSError, match="the disk broke"):
        session.container.put(source=Breaking(LIMIT, lambda: regular_objects(session)), **upload)

    def is_clean():  # the node may still be storing what it was sent
        session.container.abandon(**upload)
        return not regular_objects(session)

    eventually(is_clean)


def test_a_resumed_upload_is_kept_and_can_be_locked(old_network, container_id, session):
    upload, source = {"epoch": session.client.network_info().epoch}, BytesSource(bytes(LIMIT + 1))
    attributes = named("file")
    stored = session.container.put(attributes, source, **upload)
    assert session.container.put(attributes, source, resume=True, **upload) == stored
    assert session.container.audit(stored) == []
    session.container.lock(stored, upload["epoch"] + 3)
    assert list_locks(session.container).get(stored) == upload["epoch"] + 3
    with pytest.raises(errors.Locked):
        session.container.delete(stored)
    assert [decode_id(found) for found in old_network.find(container_id, "--root")] == [stored]
