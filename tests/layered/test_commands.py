"""The commands, and the features that read stored objects, on layered files."""

import errno
import json
import os
import time

import pytest

from neofsfs.client.errors import Locked
from neofsfs.client.ids import encode_id
from neofsfs.state.export import export_unsent
from neofsfs.sync.push import layering
from neofsfs.worker import evidence, jobs
from tests.features.aids import fails_with, quietly
from tests.layered.aids import MIB, Database, layered, layers, manifests, noise, patched, store, used_layers
from tests.support.machines import in_lab, until
from tests.support.mounts import Mount, wait_until

DATA, OTHER = noise(2 * MIB + 1), noise(MIB, 1)


def contents(top):
    return {str(file.relative_to(top)): file.read_bytes() for file in top.rglob("*") if file.is_file()}


def patch(file, offset, data):
    with file.open("r+b") as opened:
        opened.seek(offset)
        opened.write(data)


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
def test_a_tree_is_converted_edited_collected_and_converted_back(network, tmp_path, policy):
    container = network.create_container(policy)
    files = {"a/large": DATA, "a/twin": DATA, "a/small": b"small", "outside": OTHER}
    with Mount(network.endpoints, network.key_file, container, tmp_path, "--layout", "layered") as mount:

        def info(path):
            return json.loads(mount.run("info", mount.path / path, "--json").stdout)

        (top := mount.path / "a").mkdir()
        for path in files.keys() - {"a/twin"}:
            (mount.path / path).write_bytes(files[path])
        os.link(top / "large", top / "twin")
        os.setxattr(top / "large", "user.note", b"kept")
        before = (top / "large").stat()
        mount.sync("outside")  # `info` tells how a file is stored
        assert "Converted 1 file" in mount.run("convert", top, "--to", "plain").stdout
        assert [info(path)["layout"] for path in ("a/large", "a/twin", "outside")] == ["plain", "plain", "layered"]
        assert "Converted 1 file" in mount.run("convert", mount.path, "--to", "layered").stdout
        assert "Converted 0 files" in mount.run("convert", mount.path, "--to", "layered").stdout
        assert "Deleted 1 layer (2.0 MiB)" in mount.run("gc", mount.path, "--older-than", "0s").stdout

        mount.remount()
        after = (top / "large").stat()
        assert (after.st_mtime_ns, after.st_mode, after.st_nlink) == (before.st_mtime_ns, before.st_mode, 2)
        assert os.getxattr(top / "twin", "user.note") == b"kept"
        patch(top / "twin", MIB, b"patch")
        mount.sync()
        assert sorted(layer["live_bytes"] for layer in info("a/large")["layers"]) == [5, len(DATA) - 5]
        mount.run("verify", mount.path)
        mount.remount()
        assert contents(mount.path) == files | dict.fromkeys(["a/large", "a/twin"], patched(DATA, MIB, b"patch"))


@in_lab
async def test_an_interrupted_conversion_loses_nothing_and_goes_on(lab):
    files = {str(number): noise(MIB // 2, number) for number in range(3)}
    await store(lab, files)
    machine = await layered(lab)
    machine.struck_after_write(1)
    machine.engine.tasks.start(machine.fs.commands.convert, b"", "plain", quietly)  # so that it ends with the machine
    await machine.ended.wait()
    assert await lab.cold_files() == files
    await machine.start()
    assert not (await machine.fs.commands.convert(b"", "plain", quietly))["failed"]
    assert (dict(lab.stored()), manifests(lab)) == (files, [])


@in_lab
async def test_a_lock_closes_the_log_and_covers_the_layers(lab):
    await store(lab, {"db": OTHER})
    machine = await layered(lab)
    async with Database.open(machine, "db", OTHER) as database:
        await database.commit(3)
    assert (await machine.fs.commands.lock(b"db", 3600, quietly))["files"] == 1
    (manifest,) = manifests(lab)
    assert ";j=1" not in manifest.attributes["Posix-Meta"]
    for key in [manifest.id, *used_layers(lab)]:
        with pytest.raises(Locked):
            await machine.engine.network.call(jobs.Delete(key, evidence.Requested(), foreign=False))
    with fails_with(errno.EPERM):
        await machine.write("db", b"x", 0)
    assert (await machine.fs.commands.convert(b"", "plain", quietly))["failed"][0]["error"] == "it is locked"
    assert await lab.cold_files() == {"db": database.data}


@in_lab
async def test_a_locked_file_is_not_merged(lab, monkeypatch):
    monkeypatch.setattr(layering, "_MERGED_ALONE", 4096)
    monkeypatch.setattr(layering, "_MERGED_WITH_EDITS", 4096)
    await store(lab, {"file": DATA})
    machine = await layered(lab)
    await machine.change("file", size=MIB // 2)
    await machine.fs.commands.lock(b"file", 3600, quietly)
    locked = [one.id for one in manifests(lab)]
    assert not await machine.sync()
    assert [one.id for one in manifests(lab)] == locked
    assert await lab.cold_files() == {"file": DATA[: MIB // 2]}


@in_lab
async def test_a_pinned_file_is_read_offline_also_after_an_edit_and_a_restart(lab):
    await store(lab, {"file": DATA})
    machine = await layered(lab, cache_size=MIB)
    await machine.fs.commands.pin(b"file", quietly)
    await machine.write("file", OTHER, MIB // 2)
    await machine.sync()
    machine.offline = True
    await machine.crash()
    assert await machine.read("file") == patched(DATA, MIB // 2, OTHER)


@in_lab
async def test_a_new_file_enters_the_cache_without_a_copy_and_later_edits_leave_it_alone(lab):
    machine = await layered(lab)
    await machine.write("file", DATA)
    await machine.sync()
    assert not [job for job in machine.jobs if isinstance(job, jobs.WriteToSpool)]
    await machine.write("file", OTHER, MIB // 2)
    await machine.sync()
    machine.offline = True
    await machine.crash()
    assert await machine.read("file") == patched(DATA, MIB // 2, OTHER)


@in_lab
async def test_verify_finds_a_bad_copy_of_a_layer(lab):
    await store(lab, {"file": OTHER})
    (layer,) = layers(lab)
    machine = await layered(lab)
    with lab.sandbox.faults.flip_byte(layer.id, node=layer.nodes[0]):
        problems = (await machine.fs.commands.verify(b"", quietly))["problems"]
        assert [(each["path"], each["object"]) for each in problems] == [("file", encode_id(layer.id))]
        assert await machine.read("file") == OTHER


@in_lab
async def test_export_saves_the_edits_and_names_the_rest(lab, tmp_path):
    await store(lab, {"file": OTHER})
    machine = await layered(lab, write_delay=3600)
    await machine.write("file", b"edit", 10)
    await machine.kill()
    (file,) = export_unsent(machine.settings.state_dir, tmp_path / "rescued")
    assert file.missing == [(0, 10), (14, MIB)]
    assert (tmp_path / "rescued/file").read_bytes() == patched(bytes(MIB), 10, b"edit")


@in_lab
async def test_a_hard_link_made_elsewhere_follows_an_edit(lab):
    await store(lab, {"file": OTHER})
    one, two = await layered(lab), await layered(lab)
    await one.link("file", "twin")
    await one.sync()
    await two.refresh()
    await two.write("twin", b"edit", 0)
    await until(lambda: len(layers(lab)) == 2)
    await two.sync()
    assert await one.files() == dict.fromkeys(["file", "twin"], patched(OTHER, 0, b"edit"))
    assert (await one.find("file")).nlink == 2


def test_versions_share_layers_and_the_past_can_be_mounted(sandbox, tmp_path):
    def mounted(name, *options):
        return Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path / name, *options)

    container = sandbox.create_container()
    with mounted("now", "--layout", "layered", "--keep-versions") as mount:
        (mount.path / "file").write_bytes(DATA)
        mount.sync()
        then = int(time.time())
        wait_until(lambda: int(time.time()) > then)
        patch(mount.path / "file", 7, b"patch")
        mount.run("gc", mount.path, "--older-than", "0s", "--yes")
        assert sum(one.size for one in sandbox.live_objects(container)) < len(DATA) + 4096
        assert list(contents(mount.path / ".neofs/versions").values()) == [DATA]
        assert contents(mount.path) == {"file": patched(DATA, 7, b"patch")}
    with mounted("past", "--at", then) as past:
        assert contents(past.path) == {"file": DATA}


@pytest.mark.parametrize("dialect", ["neofs-0.52", "frostfs"])
def test_older_networks_hold_layered_files(make_sandbox, tmp_path, dialect):
    sandbox = make_sandbox(dialect=dialect)
    container = sandbox.create_container()
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, "--layout", "layered") as mount:
        (mount.path / "file").write_bytes(OTHER)
        mount.sync()
        with (mount.path / "file").open("r+b", buffering=0) as opened:
            for _ in range(3):
                opened.write(b"commit")
                os.fsync(opened)
        (mount.path / "file").rename(mount.path / "moved")
        mount.run("gc", mount.path, "--older-than", "0s", "--yes")
        mount.remount()
        assert contents(mount.path) == {"moved": patched(OTHER, 0, b"commit" * 3)}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["convert", "--to", "flat"], "plain"),
        (["convert"], "--to"),
        (["gc", "--older-than", "soon"], "soon"),
        (["gc", "--older-than", "-1d"], "-1d"),
    ],
)
def test_bad_arguments_are_named(mount, arguments, cause):
    done = mount.run(*arguments, mount.path, check=False)
    assert done.returncode == 2 and cause in done.stderr
