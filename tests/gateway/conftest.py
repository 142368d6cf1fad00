"""The real S3 gateway on the run's real nodes, and an ordinary S3 client that knows no other address."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import boto3
import pytest
from botocore.config import Config

from tests.support.mounts import Mount
from tests.support.networks import require_programs

PEERS = [sys.executable, Path(__file__).parents[2] / "scripts" / "peers"]


def peers(*arguments):
    done = subprocess.run([*PEERS, *map(str, arguments)], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


class Bucket:
    """One container, as `s3` and `mount` see it."""

    def __init__(self, s3, name, mount):
        self.s3, self.name, self.mount = s3, name, mount

    def call(self, operation, key=None, **arguments):
        return getattr(self.s3, operation)(Bucket=self.name, **({"Key": key} if key else {}), **arguments)

    def put(self, key, body, **arguments):
        return self.call("put_object", key, Body=body, **arguments)

    def get(self, key, **arguments):
        return self.call("get_object", key, **arguments)["Body"].read()

    def keys(self, prefix):
        return [entry["Key"] for entry in self.call("list_objects_v2", Prefix=prefix).get("Contents", [])]

    def history(self, key):
        """The content of each version, newest first, with None for a delete marker."""
        listed = self.call("list_object_versions", Prefix=key)
        entries = [entry for kind in ("Versions", "DeleteMarkers") for entry in listed.get(kind, [])]
        entries.sort(key=lambda entry: (entry["LastModified"], entry["IsLatest"]), reverse=True)
        assert [entry["IsLatest"] for entry in entries] == [entry is entries[0] for entry in entries]
        return [self.get(key, VersionId=entry["VersionId"]) if "Size" in entry else None for entry in entries]

    def refreshed(self, path=""):
        self.mount.run("refresh", self.mount.path / path)
        return self.mount.path / path


@pytest.fixture(scope="package")
def gateway_home(real_network, tmp_path_factory):
    """A view of the network's directory with this run's account, so that the gateway is this run's alone."""
    require_programs("neofs-s3-gw", "neofs-s3-authmate")
    home = tmp_path_factory.mktemp("gateway")
    for file in [*real_network.directory.glob("sn*.yaml"), *real_network.directory.glob("*.json")]:
        (home / file.name).symlink_to(file)
    (home / "adm.yaml").symlink_to(real_network.directory / "adm.yaml")
    (home / "cli.yaml").symlink_to(real_network.cli_config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    try:
        peers("gateway", home, "--port", port, "--no-cache")
        yield home
    finally:
        peers("down", home)


@pytest.fixture(scope="package")
def s3(gateway_home):
    access = json.loads((gateway_home / "peers" / "s3.json").read_text())
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
            patch.delenv(name)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
            patch.setenv(name, os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        session = boto3.Session(access["access_key_id"], access["secret_access_key"], region_name="us-east-1")
        config = Config(s3={"addressing_style": "path"}, retries={"total_max_attempts": 1}, proxies={})
        return session.client("s3", endpoint_url=access["url"], config=config)


@pytest.fixture(scope="package")
def open_bucket(real_network, gateway_home, s3, tmp_path_factory):
    """Makes a bucket through the gateway, and gives it with a mount that is not started yet."""

    def make(*options, versioning=None):
        name = f"test-{os.urandom(6).hex()}"
        s3.create_bucket(Bucket=name)
        if versioning:
            s3.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": versioning})
        container = s3.head_bucket(Bucket=name)["ResponseMetadata"]["HTTPHeaders"]["x-container-id"]
        mount = Mount(real_network.endpoints, real_network.key_file, container, tmp_path_factory.mktemp(name), *options)
        return Bucket(s3, name, mount)

    return make
