"""An eACL that allows a file by its attribute or ID refuses children of it, which have neither."""

import pytest

from neofsfs.client import errors
from neofsfs.client.auth.keys import Key
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.read import root_reading
from tests.support.clients import DATA, named
from tests.support.mounts import Mount
from tests.support.networks import EACL_PUBLIC_READ
from tests.support.tokens import allow_only

CONTENT = DATA[:3_500_000]
SPOT = (1 << 20) + 200_000  # in the second of four children


@pytest.fixture(autouse=True)
def several_windows(monkeypatch):
    monkeypatch.setattr(root_reading, "_WINDOW", 1 << 20)


@pytest.mark.parametrize(
    ("policy", "split", "by"),
    [
        ("REP 2", "client", "FilePath"),
        ("REP 2", "dynamic", "FilePath"),
        ("EC 2/1 CBF 1", "client", "FilePath"),
        ("REP 2", "client", "$Object:objectID"),
    ],
)
def test_whoever_may_read_the_root_reads_all_of_it(network, connect, policy, split, by):
    container_id, size = network.create_container(policy, EACL_PUBLIC_READ), len(CONTENT)
    owner = connect(network, container_id, split=split)
    big, secret = (owner.put(CONTENT, named(path)) for path in ("big", "secret"))
    allow_only(owner, by, "big" if by == "FilePath" else encode_id(big))
    guest = connect(network, container_id, key=Key.generate().secret)
    with pytest.raises(errors.AccessDenied):
        guest.container.head(decode_id(owner.container.describe(big)["children"][1]["id"]))

    assert not guest.container.try_streaming(big, size, range(1 << 20, 5 << 18), lambda *_: None)
    assert guest.read(big, size, SPOT, 100) == CONTENT[SPOT : SPOT + 100]
    runs = list(guest.container.runs(big, size, 0, size, strict=True))
    assert b"".join(run.data for run in runs) == CONTENT
    assert all(run.checked for run in runs)
    with pytest.raises(errors.AccessDenied):
        guest.read(secret, size, SPOT, 100)


@pytest.mark.parametrize("split", ["client", "dynamic"])
def test_damage_in_a_refused_child_never_passes_as_checked(sandbox, connect, split):
    container_id, size = sandbox.create_container(basic_acl=EACL_PUBLIC_READ), len(CONTENT)
    owner = connect(sandbox, container_id, split=split)
    big = owner.put(CONTENT, named("big"))
    child = decode_id(owner.container.describe(big)["children"][1]["id"])
    allow_only(owner, "FilePath", "big")
    early, late = (connect(sandbox, container_id, key=Key.generate().secret).container for _ in range(2))
    assert early.read(big, size, SPOT, 9) == CONTENT[SPOT : SPOT + 9]
    with sandbox.faults.flip_byte(child, offset=200_000):
        if split == "client":  # such a root has no block hashes
            assert [run.checked for run in late.runs(big, size, SPOT, 9, strict=False)] == [False]
        for guest in (early, late):
            with pytest.raises(errors.Corrupt):
                guest.read(big, size, SPOT, 9)
    assert late.read(big, size, SPOT, 9) == CONTENT[SPOT : SPOT + 9]


def test_a_guests_mount_reads_the_file_that_it_is_allowed(network, connect, tmp_path):
    container_id = network.create_container(basic_acl=EACL_PUBLIC_READ)
    with Mount(network.endpoints, network.key_file, container_id, tmp_path / "owner") as mount:
        for name in ("big", "secret"):
            (mount.path / name).write_bytes(DATA)
        mount.sync()
    allow_only(connect(network, container_id), "FilePath", "big")
    with Mount(network.endpoints, None, container_id, tmp_path / "guest") as mount:
        assert (mount.path / "big").read_bytes() == DATA
        with pytest.raises(PermissionError):
            (mount.path / "secret").read_bytes()
