"""Who gets in, through real mounts, with tokens made as docs/access.md makes them."""

import base64
import errno
import json
import os
import subprocess
import uuid
from pathlib import Path

import pytest

from neofsfs.client.auth.keys import Key
from neofsfs.client.errors import SessionExpired
from neofsfs.client.ids import encode_id
from tests.features.aids import epoch_of, fails_with, next_epoch, status_once_online
from tests.support.machines import in_lab, stored_files
from tests.support.mounts import wait_until
from tests.support.networks import EACL_PUBLIC_READ_WRITE, PUBLIC_READ
from tests.support.tls import tls_relay
from tests.support.tokens import session_v2

OPERATIONS = "get,head,put,delete,search,getrange"


def refusal(mount):
    done = mount.run("mount", *mount.arguments, check=False)
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) <= 2, done.stderr
    return done.stderr


def owner_of(mount, path):
    return json.loads(mount.run("info", mount.path / path, "--json").stdout)["object"]["owner"]


def test_a_guest_is_refused_let_in_refused_again_and_loses_nothing(network, mount_as, tmp_path):
    container, guest = network.create_container(basic_acl=EACL_PUBLIC_READ_WRITE), Key.generate()
    cid, token = encode_id(container), tmp_path / "guest.token"
    for action in ("deny", "allow"):
        rule = f"{action} {OPERATIONS} others"
        network.cli("acl", "extended", "create", "--cid", cid, "-r", rule, "-o", tmp_path / action)

    def issue(lifetime):
        epochs = ["--issued-at", "+0", "--not-valid-before", "+0", "--expire-at", f"+{lifetime}"]
        common = ["-r", network.endpoints[0], "--eacl", tmp_path / "allow", "--owner", guest.address]
        network.cli("bearer", "create", *common, *epochs, "--out", tmp_path / "unsigned")
        network.cli("util", "sign", "bearer-token", "--from", tmp_path / "unsigned", "--to", token)

    mount = mount_as(network, container, key=guest)
    mount.run("container", "set-eacl", "-c", network.cli_config, cid, tmp_path / "deny")
    assert "access denied" in refusal(mount)

    issue(100)
    mount.options += ["--bearer", token]
    with mount:
        (mount.path / "early").write_bytes(b"in time")
        mount.sync()
        # It is opened first, since any request may tell the mount that it has become read-only.
        with fails_with(errno.EACCES), (mount.path / "late").open("wb", buffering=0) as file:
            issue(0)
            last = epoch_of(network)
            next_epoch(network)
            wait_until(lambda: epoch_of(network) > last)
            for _ in range(100):  # each node learns of the epoch in its own time
                file.seek(0)
                file.write(b"too late")
                os.fsync(file.fileno())
        assert "late: access denied" in mount.sync(check=False).stderr
        assert os.getxattr(mount.path / "late", "user.neofs.state") == b"failed"

        mount.unmount(wait=False)
        status = status_once_online(mount.start())
        assert "expired" in status["read_only"]
        assert (status["pending_files"], (mount.path / "late").read_bytes()) == (1, b"too late")
        issue(100)
        mount.sync()
    with mount_as(network, container) as owner:
        assert {file.name: file.read_bytes() for file in owner.path.iterdir()} == {
            "early": b"in time",
            "late": b"too late",
        }


def test_a_server_works_in_the_owners_name_with_a_v2_token(real_network, mount_as, tmp_path):
    container, server, token = real_network.create_container(), Key.generate(), tmp_path / "server.token"

    def issue(verbs):
        context = f"{encode_id(container)}:{verbs}"
        issuer = ["-r", real_network.endpoints[0], "-w", real_network.cli_config.with_name("wallet.json")]
        grant = ["--lifetime", 3600, "--subject", server.address, "--context", context]
        real_network.cli("session", "create-v2", *issuer, *grant, "--out", token)

    mount = mount_as(real_network, container, "--session", token, key=server)
    issue("PUT")
    assert "access denied" in refusal(mount)
    issue("GET,HEAD,PUT,DELETE,SEARCH,RANGE")
    with mount:
        for content in (b"draft", b"final"):
            (mount.path / "file").write_bytes(content)
            mount.sync()
        assert owner_of(mount, "file") == Key(real_network.key).address


@in_lab
async def test_uploads_wait_for_a_renewed_session_token(lab, tmp_path):
    server, token = Key.generate(), tmp_path / "token"
    session_v2(lab.sandbox, lab.container, server, token)
    machine = await lab.machine(client={"key": server.secret, "session_file": token})
    machine.engine.network.timeout = 1  # only now: on a busy machine connecting can take longer
    session_v2(lab.sandbox, lab.container, server, token, expires_in=-3600)
    with pytest.raises(SessionExpired):
        await machine.write("file", b"kept", fsync=True)
    assert "expired" in machine.fs.commands.status()["waiting"]
    session_v2(lab.sandbox, lab.container, server, token)
    await machine.drain()
    assert lab.stored() == [("file", b"kept")]


def test_a_v1_token_adds_files_to_a_public_container_but_deletes_none(real_network, mount_as, tmp_path):
    container, server = real_network.create_container(basic_acl=PUBLIC_READ), Key.generate()
    identifier, key, target = (base64.b64encode(raw).decode() for raw in (uuid.uuid4().bytes, server.public, container))
    context = {"verb": "PUT", "target": {"container": {"value": target}}}
    body = {"id": identifier, "sessionKey": key, "lifetime": {"exp": 1 << 30}, "object": context}
    (tmp_path / "unsigned").write_text(json.dumps({"body": body}))
    sign = ["util", "sign", "session-token", "--from", tmp_path / "unsigned", "--to", tmp_path / "token"]
    mount = mount_as(real_network, container, "--session", tmp_path / "token", key=server)
    real_network.cli(*sign)
    assert "--force-issuer" in refusal(mount)
    real_network.cli(*sign, "--force-issuer")
    with mount:
        (mount.path / "file").write_bytes(b"added")
        mount.sync()
        assert owner_of(mount, "file") == Key(real_network.key).address
        (mount.path / "file").unlink()
        assert "denied" in mount.sync(check=False).stderr


def test_strangers_read_a_public_container_and_cp_fails_at_once(real_network, mount_as):
    container = real_network.create_container(basic_acl=PUBLIC_READ)
    real_network.cli(
        "object", "put", "--cid", encode_id(container), "--file", __file__, "--attributes", "FilePath=file"
    )
    for stranger, reason in [(None, "no wallet"), (Key.generate(), "basic ACL")]:
        with mount_as(real_network, container, key=stranger) as mount:
            assert (mount.path / "file").read_bytes() == Path(__file__).read_bytes()
            copy = subprocess.run(["cp", __file__, mount.path], capture_output=True, env=os.environ | {"LC_ALL": "C"})
            assert b"Read-only file system" in copy.stderr
            assert reason in mount.started.stderr


def test_a_keyless_mount_is_read_only_offline_too(sandbox, mount_as):
    with mount_as(sandbox, sandbox.create_container(basic_acl=PUBLIC_READ), key=None) as mount:
        mount.unmount()
        mount.options += ["--timeout", "2"]
        with sandbox.faults.down(), mount.start(), fails_with(errno.EROFS):
            (mount.path / "file").touch()


def test_tls_needs_the_nodes_authority(network, mount_as, tmp_path):
    with tls_relay(network.endpoints[0], tmp_path) as endpoints:
        mount = mount_as(network, network.create_container(), endpoints=endpoints)
        assert "TLS" in refusal(mount)
        mount.options += ["--ca-file", tmp_path / "ca.pem"]
        with mount:
            (mount.path / "file").write_bytes(b"in private")
            mount.sync()
            assert [node["address"] for node in mount.status()["nodes"]] == list(endpoints)


def test_a_state_directory_keeps_its_unsent_files_from_another_network(sandbox, make_sandbox, mount_as):
    with mount_as(sandbox, sandbox.create_container(), "--write-delay", "1h") as mount:
        (mount.path / "file").write_bytes(b"unsent")
        mount.unmount(wait=False)
        mount.endpoints = make_sandbox().endpoints
        assert "network" in refusal(mount)
        mount.endpoints = sandbox.endpoints
        mount.start().sync()
    assert stored_files(sandbox, mount.container) == [("file", b"unsent")]


def test_a_subdirectory_of_a_named_container(sandbox, mount_as):
    container = sandbox.create_container(attributes={"Name": "photos"})
    sandbox.seed(container, [({"FilePath": path}, path.encode()) for path in ("2026/a", "2026-old/b", "c")])
    mount = mount_as(sandbox, "photos:/typo")
    assert "no directory 'typo'" in refusal(mount)
    mount.container = "photos:/2026"  # the failed attempt has not claimed the state directory
    with mount:
        assert os.listdir(mount.path) == ["a"]
        (mount.path / "a").rename(mount.path / "new")
        mount.sync()
    assert sorted(one.attributes["FilePath"] for one in sandbox.live_objects(container)) == [
        "2026-old/b",
        "2026/new",
        "c",
    ]


@pytest.mark.parametrize(("options", "is_partial"), [([], False), (["--no-direct"], True)])
def test_verify_says_when_it_may_not_ask_every_node(sandbox, mount_as, options, is_partial):
    container = sandbox.create_container("REP 2")
    sandbox.seed(container, [({"FilePath": "f"}, b"x")])
    with mount_as(sandbox, container, *options, endpoints=sandbox.endpoints[:1]) as mount:
        done = mount.run("verify", "--json", mount.path)
    assert json.loads(done.stdout)["partial"] == ("partial" in done.stderr) == is_partial
