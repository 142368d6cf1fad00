"""The networks that tests run on: the sandbox and real nodes, behind one interface."""

import base64
import fcntl
import functools
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import base58
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from neofsfs.client.auth.keys import Key
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.sandbox.network import PRIVATE, Network
from neofsfs.settings import ClientSettings
from tests.support.mounts import run_command

LOCALNET = [sys.executable, str(Path(__file__).parents[2] / "scripts" / "localnet")]
MAX_OBJECT_SIZE = 1 << 20
PASSWORD = "test"
PUBLIC_READ = 0x1FBF8CFF
EACL_PUBLIC_READ = 0x0FBF8CFF
EACL_PUBLIC_READ_WRITE = 0x0FBFBFFF


def require_programs(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)} on PATH")


def write_wallet(path, key):
    """A NEP-6 wallet with cheap scrypt settings, which saves neofs-cli most of a second on every run."""
    salt = hashlib.sha256(hashlib.sha256(key.address.encode()).digest()).digest()[:4]
    derived = hashlib.scrypt(PASSWORD.encode(), salt=salt, n=2, r=1, p=1, dklen=64)
    masked = bytes(a ^ b for a, b in zip(key.secret, derived[:32], strict=True))
    encrypted = Cipher(algorithms.AES(derived[32:]), modes.ECB()).encryptor().update(masked)
    script = b"\x0c\x21" + key.public + bytes.fromhex("4156e7b327")
    account = {
        "address": key.address,
        "key": base58.b58encode_check(b"\x01\x42\xe0" + salt + encrypted).decode(),
        "contract": {"script": base64.b64encode(script).decode(), "parameters": [{"name": "s", "type": "Signature"}]},
        "isDefault": True,
    }
    path.write_text(json.dumps({"version": "1.0", "scrypt": {"n": 2, "r": 1, "p": 1}, "accounts": [account]}))
    return path


class Account:
    """What both kinds of network give a test. They set `endpoints`, `key` and `files`, a scratch directory."""

    def settings(self, **overrides):
        return ClientSettings(**{"endpoints": self.endpoints, "key": self.key, **overrides})

    @functools.cached_property
    def key_file(self):
        path = self.files / "user.key"
        path.touch(mode=0o600)
        path.write_text(self.key.hex())
        return path

    @functools.cached_property
    def cli_config(self):
        """A neofs-cli configuration file that names the first endpoint, a wallet with the key, and its password."""
        wallet, path = write_wallet(self.files / "wallet.json", Key(self.key)), self.files / "cli.yaml"
        path.write_text(json.dumps({"wallet": str(wallet), "password": PASSWORD, "rpc-endpoint": self.endpoints[0]}))
        return path

    def cli(self, *arguments):
        """Run neofs-cli as the key's owner and return its output. Skips the test if there is no neofs-cli."""
        require_programs("neofs-cli")
        argv = ["neofs-cli", *map(str, arguments), "--config", str(self.cli_config)]
        done = subprocess.run(argv, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=330)
        assert done.returncode == 0, f"{' '.join(argv)}\n{done.stdout}{done.stderr}"
        return done.stdout

    def assembles_ranges(self, policy):
        """Whether a node can be asked for a range of a split object. docs/compatibility.md says why not."""
        return not (self.is_real and policy.startswith("EC"))

    def create_encrypted_container(self, policy="REP 2", layout="layered"):
        """The key's owner can mount it with no further option. Returns its ID and its recovery key's file."""
        recovery_key = self.files / f"{os.urandom(8).hex()}.key"
        options = ["--encrypt", "--recovery-key", recovery_key, "--policy", policy, "--layout", layout]
        connection = ["-r", ",".join(self.endpoints), "-w", self.key_file]
        done = run_command("container", "create", *connection, *options, home=self.files / "home")
        return decode_id(done.stdout.strip()), recovery_key

    def object_cli(self, verb, container_id, *arguments):
        return self.cli("object", verb, "--cid", encode_id(container_id), "--timeout", "5m", *arguments)

    def find(self, container_id, *arguments):
        return re.findall(r"(?m)^\w{42,44}$", self.object_cli("search", container_id, *arguments))


class Sandbox(Account, Network):
    is_real = False

    def __init__(self, directory, **options):
        super().__init__(directory / "network", **{"max_object_size": MAX_OBJECT_SIZE, **options})
        self.files = directory

    def live_objects(self, container, *, times=False):
        """Leaves out the companions with directories' `times`, which any change of a name brings."""
        return [one for one in super().live_objects(container) if times or not _holds_times(one.attributes)]


def _holds_times(attributes):
    path = attributes.get("Posix-Path", "")
    return path.endswith("/") or (path == "." and ";m=0;" in attributes.get("Posix-Meta", ";m=0;"))


class RealNetwork(Account):
    """A network that scripts/localnet started. Other tests use it at the same time, so never stop its nodes."""

    is_real = True

    def __init__(self, directory, files):
        self.directory, self.files = directory, files
        self.key = Key.generate().secret
        self.endpoints = tuple(re.search(r"NEOFS_ENDPOINTS=(\S+)", localnet("env", directory))[1].split(","))

    @functools.cached_property
    def max_object_size(self):
        return int(re.search(r"Maximum object size: (\d+)", self.cli("netmap", "netinfo"))[1])

    def create_container(self, policy="REP 2", basic_acl=PRIVATE, attributes=None):
        options = [f"--attributes={name}={value}" for name, value in (attributes or {}).items()]
        output = self.cli("container", "create", "--policy", policy, "--basic-acl", hex(basic_acl), "--await", *options)
        return decode_id(re.search(r"container ID: (\w+)", output)[1])


def localnet(*arguments):
    done = subprocess.run([*LOCALNET, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


class SharedLocalnet:
    """One real network for a whole test run. The first process that needs it starts it."""

    def __init__(self, home, owner_pid):
        self.home, self._owner_pid = Path(home), owner_pid
        self._directory = self.home / "net"

    def directory(self):
        if existing := os.environ.get("NEOFS_TEST_NETWORK"):
            return Path(existing)
        require_programs("neofs-node", "neofs-ir", "neofs-adm", "neofs-cli")
        self.home.mkdir(mode=0o700, exist_ok=True)
        with (self.home / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not self._directory.exists():
                self._stop_if_owner_is_killed()
                localnet("up", self._directory, "--max-object-size", MAX_OBJECT_SIZE)
                (self.home / "ready").touch()
        assert (self.home / "ready").exists(), "the real network failed to start for an earlier test"
        return self._directory

    def _stop_if_owner_is_killed(self):
        script = '(tail --pid="$0" -f /dev/null; "$@") <&- >/dev/null 2>&1 &'
        argv = ["sh", "-c", script, str(self._owner_pid), *LOCALNET, "down", str(self._directory)]
        subprocess.run(argv, start_new_session=True, check=True)

    def stop(self):
        if self.home.exists():
            localnet("down", self._directory)
            shutil.rmtree(self.home)
