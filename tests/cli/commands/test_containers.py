"""The `container` and `doctor` commands, on the sandbox and on real nodes."""

import json

import pytest

from neofsfs.cli.host import checks, container_names
from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import BytesSource
from neofsfs.errors import UserError
from tests.support.mounts import require_fuse

DENY_OTHERS = {"records": [{"operation": "PUT", "action": "DENY", "targets": [{"role": "OTHERS"}]}]}


def test_a_container_from_creation_to_deletion(cli, network, home):
    def container(*arguments, status=0):
        result = cli("-c", network.cli_config, "container", *arguments)
        assert result[0] == status, result
        return result[2 if status else 1]

    cid = container("create", "--name", "lifecycle", "--basic-acl", "eacl-private", "-a", "Note=a\x1b[2J").rstrip("\n")
    with Client(network.settings()) as client:
        for size in (5, network.max_object_size + 1):
            attributes = [("FilePath", f"f{size}"), ("__NEOFS__NONCE", str(size))]
            epoch = client.network_info().epoch
            client.container(decode_id(cid)).put(attributes, BytesSource(bytes(size)), epoch=epoch)
    (home / "table.json").write_text(json.dumps(DENY_OTHERS))
    container("set-eacl", "lifecycle", home / "table.json")
    container("set-attribute", "lifecycle", "S3_SETTINGS={}")

    facts = json.loads(container("info", "lifecycle", "--json"))
    assert (facts["id"], facts["owner"], facts["basic_acl"]) == (cid, Key(network.key).address, "eacl-private")
    assert (facts["policy"], facts["objects"], facts["size"]) == ("REP 2", 2, network.max_object_size + 6)
    assert facts["attributes"]["S3_SETTINGS"] == "{}"
    assert "deny" in container("get-eacl", cid).lower()
    assert r"Note=a\x1b[2J" in container("info", cid)
    assert f"{cid}  lifecycle" in container("list")

    if network.is_real:
        assert "when the container is created" in container("set-attribute", cid, "Note=b", status=1)
    container("remove-attribute", cid, "S3_SETTINGS")
    assert "S3_SETTINGS" not in container("info", cid)
    assert "in 2 objects; --force" in container("delete", "lifecycle", status=1)
    container("delete", "lifecycle", "--force")
    assert cid not in container("list", "--quiet")


def test_doctor_passes_a_sound_set_up(cli, sandbox):
    require_fuse()
    sandbox.create_container(attributes={"Name": "sound"})
    status, output, _ = cli("doctor", "-c", sandbox.cli_config, "sound")
    passed = {line.split()[1] for line in output.splitlines() if line.startswith("ok")}
    assert status == 0, output
    assert {"FUSE", "config", "wallet", "node", "network", "container", "state-dir"} <= passed


def test_doctor_reports_every_fault(cli, sandbox, home):
    (home / "password").write_text("wrong")
    (home / "password").chmod(0o644)
    sandbox.stop_node(0)
    options = "--password-file", home / "password", "--state-dir", home / "password/state", "--timeout", "1"
    status, output, _ = cli("doctor", "-c", sandbox.cli_config, *options)
    assert status == 1
    for finding in ("wrong password", "chmod 600", "no node answers", "Choose another place with --state-dir"):
        assert finding in output


def test_doctor_notices_objects_from_the_future(cli, sandbox):
    container = sandbox.create_container(attributes={"Name": "skewed"})
    sandbox.seed(container, [({"FilePath": "f", "Timestamp": str(2**33)}, b"x")])
    assert "1 object dated in the future" in cli("doctor", "-c", sandbox.cli_config, "skewed")[1]


def test_doctor_checks_what_a_service_file_says(cli, sandbox, home):
    container = encode_id(sandbox.create_container())
    (home / "uploads").mkdir()
    settings = {"rpc-endpoint": sandbox.endpoints[0], "container": container, "mountpoint": "absent", "state-dir": "."}
    (home / "service.yaml").write_text(json.dumps(settings))
    status, output, _ = cli("doctor", "-c", home / "service.yaml")
    assert status == 1
    for finding in ("absent does not exist", "holds other files", "ask the owner for a current token"):
        assert finding in output


def test_attributes_may_be_listed_as_in_neofs_cli(cli, sandbox):
    create = "-c", sandbox.cli_config, "container", "create", "--name", "n"
    cid = cli(*create, "-a", 'A=1,B=x, y,C={"k":1,"l":"m=n"}', "-a", "D=4")[1].strip()
    found = json.loads(cli("-c", sandbox.cli_config, "container", "info", cid, "--json")[1])["attributes"]
    del found["Timestamp"]
    assert found == {"Name": "n", "A": "1", "B": "x, y", "C": '{"k":1,"l":"m=n"}', "D": "4"}
    assert cli(*create, "-a", "Name=other")[0] == 2


def test_a_namesake_is_announced_and_does_not_stop_an_established_mount(cli, sandbox, home, capsys, monkeypatch):
    monkeypatch.setattr(container_names, "PATIENCE_WHEN_REMEMBERED", 30)  # slow nodes must not pass for an outage
    first, note = sandbox.create_container(attributes={"Name": "photos"}), home / "note"
    status, output, errors = cli("-c", sandbox.cli_config, "container", "create", "--name", "photos")
    assert status == 0
    assert f"container delete {output.strip()}" in errors
    with pytest.raises(UserError, match="2 containers are named"):
        container_names.resolve("photos", sandbox.settings(), note)
    container_names.remember(note, first)
    assert container_names.resolve("photos", sandbox.settings(), note) == first
    assert "as last time" in capsys.readouterr().err
    with pytest.raises(UserError, match="no container named"):
        container_names.resolve("other", sandbox.settings(), note)


@pytest.mark.parametrize(
    ("settings", "is_named"),
    [
        ('PRUNEFS="NFS fuse.rclone"\n# PRUNEFS="fuse.neofs-mount"\n', True),
        ('PRUNEPATHS="/tmp"\r\n PRUNEFS = "nfs FUSE.neofs-mount"\r\n', False),
        (None, False),
    ],
)
def test_doctor_names_prunefs_if_updatedb_would_walk_a_mount(cli, sandbox, tmp_path, monkeypatch, settings, is_named):
    monkeypatch.setattr(checks, "UPDATEDB_CONFIG", tmp_path / "updatedb.conf")
    if settings:
        checks.UPDATEDB_CONFIG.write_text(settings)
    status, output, _ = cli("doctor", "-c", sandbox.cli_config)
    assert (status, "Add fuse.neofs-mount to PRUNEFS" in output) == (0, is_named)


def test_on_a_terminal_a_namesake_is_queried_before_it_is_paid_for(cli, sandbox, type_in):
    first = encode_id(sandbox.create_container(attributes={"Name": "photos"}))
    type_in("")
    status, _, errors = cli("-c", sandbox.cli_config, "container", "create", "--name", "photos")
    assert (status, f"already taken by {first}" in errors) == (1, True)
    assert cli("-c", sandbox.cli_config, "container", "list", "-q")[1].split() == [first]


def test_lease_records_and_notices_are_not_content(cli, sandbox):
    id = sandbox.create_container()
    sandbox.seed(id, [({"Posix-Lease": "1800000000"}, b""), ({"Posix-Notice": encode_id(id)}, b"")])
    assert cli("-c", sandbox.cli_config, "container", "delete", encode_id(id))[::2] == (0, "")
