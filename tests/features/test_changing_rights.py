"""A mount notices when its rights come or go, and names the real cause."""

import errno
import os

from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.client.ids import encode_id
from neofsfs.protocol import session_pb2
from neofsfs.worker import jobs
from tests.features.aids import epoch_of, fails_with, next_epoch, status_once_online
from tests.support.machines import WRITES, in_lab, until
from tests.support.mounts import run_command, wait_until
from tests.support.networks import EACL_PUBLIC_READ_WRITE, PUBLIC_READ
from tests.support.tokens import OBJECT_VERBS, bearer, session_v2


def can_write(file):
    try:
        file.write_bytes(b"written")
    except OSError as error:
        if error.errno != errno.EROFS:
            raise
        return False
    return True


def doctor(network, container, key, directory, *options):
    (directory / "key").write_text(key.secret.hex())
    arguments = ["-r", network.endpoints[0], "-w", directory / "key", *options, encode_id(container)]
    return run_command("doctor", *arguments, home=directory, check=False).stdout


def test_a_mount_becomes_writable_when_its_bearer_token_is_renewed(network, mount_as, tmp_path):
    container, token = network.create_container(basic_acl=EACL_PUBLIC_READ_WRITE), tmp_path / "token"
    if epoch_of(network) == 1:
        next_epoch(network)
        wait_until(lambda: epoch_of(network) > 1)
    with mount_as(network, container, "--bearer", bearer(network, container, token), key=Key.generate()) as mount:
        assert os.listdir(mount.path) == []
        mount.unmount()
        bearer(network, container, token, last_epoch=1)
        assert "bearer token expired" in status_once_online(mount.start())["read_only"]
        assert not can_write(mount.path / "file")
        bearer(network, container, token)
        wait_until(lambda: can_write(mount.path / "file"), 10)
        mount.remount()
        assert (mount.path / "file").read_bytes() == b"written"


async def guest_whose_token_expires(lab, token):
    lab.container = lab.sandbox.create_container(basic_acl=EACL_PUBLIC_READ_WRITE)
    bearer(lab.sandbox, lab.container, token, last_epoch=lab.sandbox.epoch)
    machine = await lab.machine(client={"key": Key.generate().secret, "bearer_file": token})
    machine.stalled = (jobs.Store,)
    await machine.write("file", b"kept")
    lab.sandbox.tick_epoch()
    machine.stalled = ()
    await until(lambda: machine.fs.commands.status()["failed"])
    return machine


@in_lab
async def test_a_backlog_goes_out_by_itself_when_the_token_is_renewed(lab, tmp_path):
    machine = await guest_whose_token_expires(lab, tmp_path / "token")
    assert "expired" in machine.fs.commands.status()["failed"][0]["error"]
    bearer(lab.sandbox, lab.container, tmp_path / "token")
    await until(lambda: lab.stored() == [("file", b"kept")])


@in_lab
async def test_refused_writes_do_not_each_ask_the_network(lab, tmp_path, monkeypatch):
    monkeypatch.setattr("neofsfs.sync.core.network._RECHECK_AFTER", 3600)  # first, since `status` rechecks too
    machine = await guest_whose_token_expires(lab, tmp_path / "token")
    machine.jobs.clear()
    sent = [lab.sandbox.requests[kind] for kind in WRITES]
    for _ in range(20):
        with fails_with(errno.EROFS):
            await machine.mkdir("refused")
    assert jobs.Connect() not in machine.jobs
    assert [lab.sandbox.requests[kind] for kind in WRITES] == sent


def test_a_session_token_without_put_is_named(network, tmp_path):
    container, server = network.create_container(), Key.generate()
    verbs = [verb for verb in OBJECT_VERBS if verb != session_pb2.OBJECT_PUT]
    token = session_v2(network, container, server, tmp_path / "token", verbs=verbs)
    with Client(network.settings(key=server.secret, session_file=token)) as client:
        assert "the session token does not allow PUT" in client.container(container).write_refusal()
        session_v2(network, container, server, token)
        assert client.container(container).write_refusal() is None


def test_a_bearer_token_for_later_is_named(sandbox, tmp_path):
    container = sandbox.create_container(basic_acl=EACL_PUBLIC_READ_WRITE)
    token = bearer(sandbox, container, tmp_path / "token", first_epoch=9)
    with Client(sandbox.settings(key=Key.generate().secret, bearer_file=token)) as client:
        assert "not valid before epoch 9" in (client.container(container).write_refusal() or "")


def test_doctor_does_not_advise_a_bearer_token_against_the_basic_acl(sandbox, tmp_path):
    advice = doctor(sandbox, sandbox.create_container(basic_acl=PUBLIC_READ), Key.generate(), tmp_path)
    assert "--session" in advice and "--bearer" not in advice


def test_doctor_names_an_expired_bearer_token(sandbox, tmp_path):
    container = sandbox.create_container(basic_acl=EACL_PUBLIC_READ_WRITE)
    token = bearer(sandbox, container, tmp_path / "token", last_epoch=1)
    sandbox.tick_epoch()
    advice = doctor(sandbox, container, Key.generate(), tmp_path, "--bearer", token)
    assert "bearer token expired after epoch 1" in advice


def test_a_deleted_container_is_named_and_unsent_files_can_be_exported(network, mount_as, tmp_path):
    with mount_as(network, network.create_container(), "--write-delay", "1h") as mount:
        (mount.path / "file").write_bytes(b"unsent")
        with Client(network.settings()) as client:
            client.delete_container(mount.container)
        wait_until(lambda: "container has been deleted" in mount.sync(check=False).stderr, 20)
        assert "neofs-mount export" in mount.status()["read_only"]
        assert not can_write(mount.path / "other")
        assert (mount.path / "file").read_bytes() == b"unsent"
        mount.unmount(wait=False)
        refusal = mount.run("mount", *mount.arguments, check=False).stderr
        assert "deleted" in refusal and "neofs-mount export" in refusal
    mount.run("export", "--state-dir", mount.state_dir, tmp_path / "rescued")
    assert (tmp_path / "rescued" / "file").read_bytes() == b"unsent"
