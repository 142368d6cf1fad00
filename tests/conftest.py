"""Networks for every test. See docs/sandbox.md."""

import os
import subprocess
import tempfile
import uuid
from pathlib import Path

import pytest

from tests.support.machines import Lab
from tests.support.mounts import Mount
from tests.support.networks import MAX_OBJECT_SIZE, RealNetwork, Sandbox, SharedLocalnet, localnet, require_programs

# The first test of real nodes also waits for them to start.
REAL = [pytest.mark.real, pytest.mark.timeout(480)]
NETWORK_FIXTURES = {"make_sandbox", "network", "real_network", "disposable_network"}
_LOCALNET = pytest.StashKey()
_LOCALNET_ARGUMENTS = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only the tests that need no mount, sandbox or real nodes")


def pytest_configure(config):
    config.addinivalue_line("markers", "real: runs on real NeoFS nodes")
    config.addinivalue_line("markers", "sandbox(**options): options of the sandbox, such as nodes=6")
    own = (os.path.join(tempfile.gettempdir(), f"neofs-tests-{uuid.uuid4().hex}"), os.getpid())
    config.stash[_LOCALNET_ARGUMENTS] = getattr(config, "workerinput", {}).get("localnet", own)
    config.stash[_LOCALNET] = SharedLocalnet(*config.stash[_LOCALNET_ARGUMENTS])


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["localnet"] = node.config.stash[_LOCALNET_ARGUMENTS]


def pytest_unconfigure(config):
    if not hasattr(config, "workerinput"):
        config.stash[_LOCALNET].stop()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "real_network" in item.fixturenames:
            for mark in REAL:
                item.add_marker(mark)
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=list(filter(needs_network, items)))
        items[:] = [item for item in items if not needs_network(item)]


def needs_network(item):
    return bool(NETWORK_FIXTURES.intersection(item.fixturenames) or item.get_closest_marker("real"))


@pytest.fixture(scope="session", autouse=True)
def _start_nothing_if_quick(request):
    """Skips the tests that start a sandbox or a mount without one of the fixtures here."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick"):
            for started in (Sandbox, Mount):
                patch.setattr(started, "__init__", lambda *_, **__: pytest.skip("needs a mount or a network"))
        yield


@pytest.fixture
def make_sandbox(request, tmp_path_factory):
    """Starts sandboxes with the options of the `sandbox` marker, and fails the test if one of them crashes."""
    marker, started = request.node.get_closest_marker("sandbox"), []

    def start(**options):
        started.append(Sandbox(tmp_path_factory.mktemp("sandbox"), **{**(marker.kwargs if marker else {}), **options}))
        return started[-1]

    yield start
    crashes = [crash for network in started for crash in network.crashes]
    for network in started:
        network.close()
    if crashes:
        raise crashes[0]


@pytest.fixture
def sandbox(make_sandbox):
    """A fresh sandbox: four nodes and an object size limit of 1 MiB."""
    return make_sandbox()


@pytest.fixture(scope="session")
def real_network(request, tmp_path_factory):
    """The run's real nodes, or those in the directory that NEOFS_TEST_NETWORK names."""
    return RealNetwork(request.config.stash[_LOCALNET].directory(), tmp_path_factory.mktemp("account"))


@pytest.fixture(scope="session")
def disposable_network(tmp_path_factory):
    """Six real nodes that may be stopped, or those that NEOFS_TEST_DISPOSABLE_NETWORK names.

    Its tests belong to the xdist group "degraded". They count copies and parts, so the nodes must not repair: for a
    while after an outage, they would rebuild parts of even new objects on other nodes.
    """
    require_programs("neofs-node", "neofs-ir", "neofs-adm", "neofs-cli")
    files = tmp_path_factory.mktemp("six")
    if running := os.environ.get("NEOFS_TEST_DISPOSABLE_NETWORK"):
        yield RealNetwork(Path(running), files)
        return
    try:
        localnet("up", files / "net", "--nodes", 6, "--max-object-size", MAX_OBJECT_SIZE, "--no-repair")
        yield RealNetwork(files / "net", files)
    finally:
        localnet("down", files / "net")


@pytest.fixture(params=["sandbox", pytest.param("real_network", id="real", marks=REAL)])
def network(request):
    """Runs the test on the sandbox and on real nodes."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def mount(sandbox, tmp_path):
    """A running mount of a new container in `sandbox`."""
    with Mount(sandbox.endpoints, sandbox.key_file, sandbox.create_container(), tmp_path) as running:
        yield running


@pytest.fixture
def small_disk(tmp_path):
    """Gives a new filesystem of so many MiB."""
    disk = tmp_path / "disk"

    def make(megabytes):
        disk.mkdir()
        argv = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", disk]
        if subprocess.run(argv, capture_output=True, timeout=30).returncode:
            pytest.skip("needs the right to mount a tmpfs")
        return disk

    yield make
    if disk.is_mount():
        subprocess.run(["umount", "--lazy", disk], check=True, timeout=30)


@pytest.fixture
def lab(sandbox, tmp_path, monkeypatch, caplog):
    """In-process mounts of a new container in `sandbox`. A traceback in their log fails the test."""
    yield Lab(sandbox, tmp_path, monkeypatch)
    assert not [record.exc_info for record in caplog.get_records("call") if record.exc_info and record.levelno > 10]
