"""For tests that stop real nodes or damage their disks, with neofs-cli as a second writer and reader."""

import contextlib
import json
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from neofsfs.client import errors
from neofsfs.client.client import Client
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import BytesSource
from tests.support.clients import eventually, named
from tests.support.networks import PRIVATE, localnet


def create(network, policy):
    with Client(network.settings()) as client:
        return client.create_container(policy, basic_acl=PRIVATE)


@contextlib.contextmanager
def stopped(network, *addresses):
    numbers = [network.endpoints.index(address) + 1 for address in addresses]
    for number in numbers:
        localnet("stop", network.directory, number)
    try:
        yield
    finally:
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda number: localnet("start", network.directory, number), numbers))
        await_mutual_reach(network)


def administer(network, *arguments):
    """Runs `neofs-adm fschain`."""
    argv = ["neofs-adm", "fschain", *arguments, "-c", network.directory / "adm.yaml"]
    subprocess.run(argv, check=True, stdin=subprocess.DEVNULL, timeout=120)


@contextlib.contextmanager
def in_maintenance(network, address):
    config = json.loads((network.directory / f"sn{network.endpoints.index(address) + 1}.yaml").read_text())
    options = ["-c", network.directory / "cli.yaml", "-w", config["node"]["wallet"]["path"]]
    options += ["--endpoint", config["control"]["grpc"]["endpoint"]]

    def control(*arguments):
        argv = ["neofs-cli", "control", *arguments, *options]
        return subprocess.check_output(argv, stdin=subprocess.DEVNULL, stderr=subprocess.STDOUT, text=True, timeout=120)

    def set_status(status):
        """A node ignores a request for the status that the map shows, so the map has to follow."""

        def is_in_next_map():
            administer(network, "force-new-epoch")
            return status.upper() in control("healthcheck")

        control("set-status", "--status", status)
        eventually(is_in_next_map, 60)

    set_status("maintenance")
    try:
        yield
    finally:
        set_status("online")


def await_mutual_reach(network):
    """Nodes take a while to call one that has come back, and would fail the next test's uploads.

    They keep separate connections for searches and for Puts. Each probe needs an answer from all of them.
    """
    spread, copied = create(network, "REP 1 CBF 6"), create(network, "REP 6")

    def reaches_all(client):
        with contextlib.suppress(errors.Incomplete, errors.NodeError):
            client.container(copied).put(named("probe"), BytesSource(b""), epoch=client.network_info().epoch)
            return client.container(spread).search([], []).complete
        return False

    for endpoint in network.endpoints:
        with Client(network.settings(endpoints=(endpoint,), direct=False)) as client:
            eventually(partial(reaches_all, client), 120)


def cli_put(network, container_id, data):
    (network.files / "in").write_bytes(data)
    options = ["--file", network.files / "in", "--attributes", f"FilePath=cli{len(data)}", "--no-progress"]
    return decode_id(re.search(r"OID: (\w+)", network.object_cli("put", container_id, *options))[1])


def cli_get(network, container_id, object_id):
    options = ["--oid", encode_id(object_id), "--file", network.files / "out", "--no-progress"]
    network.object_cli("get", container_id, *options)
    return (network.files / "out").read_bytes()


def files_with(network, address, stored_bytes):
    blobs = network.directory / f"sn{network.endpoints.index(address) + 1}" / "blobs"
    found = {}
    for directory, _, names in os.walk(blobs):
        for path in (Path(directory, name) for name in names):
            with contextlib.suppress(FileNotFoundError):  # the node collects garbage meanwhile
                if stored_bytes in path.read_bytes():
                    found[path.stat().st_ino] = path
    return list(found.values())


def flip_on_disk(network, address, stored_bytes):
    """Damages the first of these bytes wherever that node keeps them."""
    (path,) = files_with(network, address, stored_bytes)
    with path.open("r+b") as file:
        file.seek(file.read().index(stored_bytes))
        file.write(bytes([stored_bytes[0] ^ 1]))
