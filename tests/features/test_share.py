"""What `share` gives or refuses, without a gateway; `tests/gateway/test_rest.py` follows the links."""

import base64

import pytest

from neofsfs.client.auth import acl, eacl
from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.client.errors import AccessDenied
from neofsfs.client.ids import decode_id
from neofsfs.errors import UserError
from tests.encryption.sealed import in_sealed_lab
from tests.support.machines import in_lab
from tests.support.networks import EACL_PUBLIC_READ_WRITE, PUBLIC_READ
from tests.support.tokens import bearer


def close_to_others(lab, basic_acl):
    lab.container = lab.sandbox.create_container(basic_acl=basic_acl)
    with Client(lab.sandbox.settings()) as client:
        client.set_eacl(lab.container, eacl.closed_table(lab.container))


async def shared(lab, path=b"file", data=b"data", **settings):
    machine = await lab.machine(write_delay=60, **settings)
    await machine.write("file", data)
    return await machine.fs.commands.share(path, 1)


@in_lab
async def test_a_token_denies_all_that_the_basic_acl_leaves_open_and_ends(lab, tmp_path):
    close_to_others(lab, EACL_PUBLIC_READ_WRITE)
    (other,) = lab.sandbox.seed(lab.container, [({"FilePath": "other"}, b"secret")])
    link = await shared(lab)
    (tmp_path / "token").write_bytes(base64.b64decode(link["token"]))
    with Client(lab.sandbox.settings(key=Key.generate().secret, bearer_file=tmp_path / "token")) as client:
        container, own = client.container(lab.container), decode_id(link["object"])
        assert container.read(own, 4, 0, 4) == b"data"
        assert "does not let" in container.write_refusal()
        for attempt in (lambda: container.head(other), lambda: container.search([], []), lambda: container.delete(own)):
            with pytest.raises(AccessDenied):
                attempt()
        lab.sandbox.tick_epoch()
        assert container.head(own, fresh=True).size == 4
        lab.sandbox.tick_epoch()
        with pytest.raises(AccessDenied):
            container.head(own, fresh=True)


@in_lab
async def test_each_link_that_cannot_work_says_why(lab):
    with pytest.raises(UserError, match=r"(?s)\(private\).*--shareable"):
        await shared(lab)
    close_to_others(lab, acl.SHAREABLE & ~0x11)
    with pytest.raises(UserError, match="ignores tokens"):
        await shared(lab)
    lab.container = lab.sandbox.create_container(basic_acl=PUBLIC_READ)
    for path, cause in [(b"", "regular file"), (b"typo", "There is no")]:
        with pytest.raises(UserError, match=cause):
            await shared(lab, path)
    with pytest.raises(UserError, match="convert --to plain"):
        await shared(lab, data=b"x" * 300_000, layout="layered")


@in_lab
async def test_only_the_owner_can_sign_a_token(lab, tmp_path):
    close_to_others(lab, EACL_PUBLIC_READ_WRITE)
    await shared(lab)
    token = bearer(lab.sandbox, lab.container, tmp_path / "token")
    guest = await lab.machine(client={"key": Key.generate().secret, "bearer_file": token})
    with pytest.raises(UserError, match="only the owner"):
        await guest.fs.commands.share(b"file", 1)


@in_lab
async def test_a_link_is_to_the_object_of_that_name_or_version(lab):
    lab.container = lab.sandbox.create_container(basic_acl=PUBLIC_READ)
    machine = await lab.machine(keep_versions=True, write_delay=60)
    await machine.write("a", b"old", fsync=True)
    await machine.write("a", b"new")
    await machine.link("a", "b")
    await machine.sync()
    (version,) = await machine.fs.special.entries(await machine.fs.special.find(b".neofs/versions/a"))
    paths = {one.id: one.attributes["FilePath"] for one in lab.sandbox.live_objects(lab.container)}
    for path, expected in {
        b"a": ("a", b"new"),
        b"b": ("b", b"new"),
        b".neofs/versions/a/" + version: ("a", b"old"),
    }.items():
        linked = decode_id((await machine.fs.commands.share(path, 1))["object"])
        assert (paths[linked], lab.sandbox.payload(lab.container, linked)) == expected


@in_sealed_lab
async def test_an_encrypted_file_has_no_link(lab):
    with pytest.raises(UserError, match="encrypted"):
        await shared(lab)


@in_lab
async def test_an_unsent_file_does_not_wait_for_a_pause_in_silence(lab):
    lab.container = lab.sandbox.create_container(basic_acl=PUBLIC_READ)
    machine = await lab.machine()
    machine.fs.commands.pause()
    await machine.write("file", b"data")
    with pytest.raises(UserError, match="paused"):
        await machine.fs.commands.share(b"file", 1)
