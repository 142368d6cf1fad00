"""Shared links and plain files through the real REST gateway, with curl."""

import json
import os
import random
import socket
import subprocess
from urllib.parse import quote

import pytest

from neofsfs.client.ids import encode_id
from tests.support.mounts import Mount, run_command, wait_until
from tests.support.networks import PUBLIC_READ, require_programs

FILES = {"small.txt": b"for one reader\n", "dir/split é.bin": random.Random(0).randbytes(2500 << 10), "empty": b""}
ENVIRONMENT = {"PATH": os.environ["PATH"]}  # no proxy, and no settings of the gateway's


def curl(url, *options):
    """Returns the status and the body."""
    argv = ["curl", "-q", "-s", "-m", "60", "-w", "%{http_code}", *options, url]
    output = subprocess.run(argv, capture_output=True, env=ENVIRONMENT).stdout
    return int(output[-3:]), output[:-3]


@pytest.fixture(scope="module")
def gateways(real_network):
    """One for each node, since those outside a container serve it in another way. Each has a throw-away key."""
    require_programs("neofs-rest-gw", "curl")
    urls, processes = [], []
    try:
        for endpoint in real_network.endpoints:
            with socket.create_server(("127.0.0.1", 0)) as listener:
                address = f"127.0.0.1:{listener.getsockname()[1]}"
            argv = ["neofs-rest-gw", "--listen-address", address, "--peers", endpoint]
            processes.append(subprocess.Popen(argv, env=ENVIRONMENT | {"REST_GW_LOGGER_LEVEL": "error"}))
            urls.append(f"http://{address}")
            wait_until(lambda: curl(f"{urls[-1]}/v1/network-info")[0] == 200, timeout=60)
        yield urls
    finally:
        for process in processes:
            process.kill()
            process.wait()


def fill(mount):
    (mount.path / "dir").mkdir()
    for name, data in FILES.items():
        (mount.path / name).write_bytes(data)


def share(mount, name, gateway):
    return json.loads(mount.run("share", mount.path / name, "--gateway", gateway, "--json").stdout)


@pytest.mark.parametrize("policy", ["REP 1 CBF 1", "EC 2/1 CBF 1"])
def test_a_token_opens_one_object_and_nothing_else(real_network, gateways, tmp_path, policy):
    connection = ["-r", ",".join(real_network.endpoints), "-w", real_network.key_file]
    made = run_command("container", "create", *connection, "--shareable", "-p", policy, home=tmp_path)
    container = made.stdout.strip()
    with Mount(real_network.endpoints, real_network.key_file, container, tmp_path) as mount:
        fill(mount)
        links = {name: share(mount, name, gateways[0]) for name in FILES}
        children = json.loads(mount.run("info", mount.path / "dir/split é.bin", "--json").stdout)["object"]["children"]
        _, command = mount.run("share", mount.path / "small.txt", "--gateway", gateways[0]).stdout.splitlines()
    subprocess.run(command, shell=True, cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=60)
    assert (tmp_path / "small.txt").read_bytes() == FILES["small.txt"]

    for gateway in gateways:
        objects = f"{gateway}/v1/objects/{container}"
        for name, link in links.items():
            url, token = link["url"].replace(gateways[0], gateway), ("-H", f"Authorization: Bearer {link['token']}")
            assert curl(url, *token) == (200, FILES[name])
            assert curl(url, "-I", *token)[0] == 200
            if len(FILES[name]) > 2 << 20:
                assert curl(url, "-r", "1000000-1200000", *token) == (206, FILES[name][1000000:1200001])
            others = [other["object"] for other in links.values() if other is not link]
            refused = [
                curl(url),
                *(curl(f"{objects}/by_id/{each}", *token) for each in [*others, children[0]["id"]]),
                curl(f"{objects}/by_attribute/FilePath/{quote(name, safe='')}", *token),
                curl(f"{gateway}/v2/objects/{container}/search", "--json", '{"filters":[],"attributes":[]}', *token),
                curl(objects, "--data-binary", "planted", *token),
                curl(f"{objects}/{link['object']}", "-X", "DELETE", *token),
            ]
            assert all(status >= 400 and b"denied" in body for status, body in refused), refused


def test_the_gateway_serves_plain_files_by_path(real_network, gateways, tmp_path):
    container = real_network.create_container(basic_acl=PUBLIC_READ)
    by_path = f"{gateways[0]}/v1/objects/{encode_id(container)}/by_attribute/FilePath"
    with Mount(real_network.endpoints, real_network.key_file, container, tmp_path) as mount:
        fill(mount)
        link = share(mount, "small.txt", gateways[0])
        assert (link["token"], curl(link["url"])) == (None, (200, FILES["small.txt"]))
        mount.sync()
        for name, data in FILES.items():
            assert curl(f"{by_path}/{quote(name, safe='')}") == (200, data)
        (mount.path / "small.txt").write_bytes(b"edited")
        (mount.path / "empty").rename(mount.path / "moved")
        mount.sync()
    assert [curl(f"{by_path}/{name}") for name in ("small.txt", "moved")] == [(200, b"edited"), (200, b"")]
    assert curl(f"{by_path}/empty")[0] == curl(link["url"])[0] == 404
