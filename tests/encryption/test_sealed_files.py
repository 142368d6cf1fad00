"""Given the key, an encrypted container works as any other does."""

import errno
import os
import stat
import threading
import time

import pytest

from neofsfs.client.errors import Corrupt
from neofsfs.client.ids import encode_id
from neofsfs.sync.push import edits, streaming
from neofsfs.vfs.errors import Refusal
from neofsfs.worker import jobs
from neofsfs.worker.performer import Performer
from tests.encryption.sealed import MIB, decrypted, half_written, in_sealed_lab, opened, write_in_steps
from tests.features.aids import quietly
from tests.layered.aids import KIB, Database, gc, noise, patched, traffic
from tests.support.machines import orphaned_children

DATA = noise(7 * MIB + 5)
LAYOUTS = pytest.mark.parametrize("layout", ["plain", "layered"])


@pytest.mark.parametrize(("layout", "policy"), [("plain", "REP 2"), ("layered", "REP 2"), ("layered", "EC 2/1")])
@in_sealed_lab
async def test_a_tree_comes_back_cold_and_no_object_shows_any_of_it(lab, layout, policy):
    lab.container = lab.sandbox.create_container(policy)
    machine = await lab.machine(layout=layout)
    sizes = (0, 1, 64 * KIB, 64 * KIB + 1, MIB, 3 * MIB)
    files = {f"MARKER/deep/MARKER.{size}.txt": (b"MARKER" * size)[:size] for size in sizes} | {"ü" * 127: b"long"}
    await machine.mkdir("MARKER")
    await machine.mkdir("MARKER/deep")
    for path, data in files.items():
        await machine.write(path, data)
    await machine.symlink("link", b"MARKER" * 99)
    await machine.sync()
    await machine.link(large := f"MARKER/deep/MARKER.{3 * MIB}.txt", "hard")
    await machine.fs.metadata.set_xattr(await machine.find(large), b"user.MARKER", b"MARKER")
    await machine.fs.metadata.set_xattr(await machine.find(large), b"user.neofs.attr.MARKER", b"MARKER")
    await machine.change("", mode=0o711)
    await machine.change("ü" * 127, mode=0o600)
    assert not await machine.sync()

    cold = await lab.machine()
    assert await cold.files() == files | {"hard": files[large], "link": b"MARKER" * 99}
    assert await cold.find("hard") is (inode := await cold.find(large))
    assert await cold.fs.metadata.get_xattr(inode, b"user.MARKER") == b"MARKER"
    assert await cold.fs.metadata.get_xattr(inode, b"user.neofs.attr.MARKER") == b"MARKER"
    assert [stat.S_IMODE((await cold.find(path)).mode) for path in ("", "ü" * 127)] == [0o711, 0o600]
    assert sorted(await cold.engine.network.call(jobs.FindGroup(inode.link_group))) == [large.encode(), b"hard"]
    assert not (await cold.fs.commands.verify(b"", quietly))["problems"]
    assert not cold.fs.commands.status()["warnings"]
    assert await (await lab.machine(subdir=b"MARKER/deep")).read("MARKER.1.txt") == b"M"
    objects = lab.sandbox.live_objects(lab.container)
    assert len(objects) == len(list(opened(lab)))
    for one in objects:
        assert b"MARKER" not in one.header.SerializeToString() + lab.sandbox.payload(lab.container, one.id)
        assert not one.attributes.keys() & {"FileName", "Content-Type", "Timestamp", "Posix-Meta", "Posix-Xattrs"}
        decrypted(lab, one.id)


@in_sealed_lab
async def test_directories_are_found_among_many_rows_and_when_a_path_passes_through(lab):
    machine = await lab.machine()
    files = {f"top/d{n}/sub/f{m}": b"%d %d" % (n, m) for n in range(4) for m in range(45)}
    for directory in ("top", *(f"top/d{n}{tail}" for n in range(4) for tail in ("", "/sub"))):
        await machine.mkdir(directory)
    for path, data in files.items():
        await machine.write(path, data)
    await machine.sync()
    cold = await lab.machine()
    for _ in range(2):  # the second time it jumps over the subtrees that it found to be large
        listing = (await cold.engine.network.call(jobs.ListDirectory(b"top")))[b"top"]
        assert sorted(listing.proofs) == [b"d0", b"d1", b"d2", b"d3"]
    found = await cold.engine.network.call(jobs.FindName(b"top", b"d2"))
    assert (list(found[b"top"].proofs), len(found[b"top/d2/sub"].rows)) == ([b"d2"], 45)
    changes = await cold.engine.network.call(jobs.FindChanges(b"", 10_000))
    assert set(changes.added.values()) >= {path.encode() for path in files}
    assert await cold.files() == files


@in_sealed_lab
async def test_concurrent_edits_are_both_kept(lab):
    one, other = await lab.machine(), await lab.machine()
    for machine, data in ((one, b"one"), (other, b"other")):
        await machine.write("file", data)
        await machine.sync()
    files = await lab.cold_files()
    assert (files.pop("file"), *files.values()) == (b"other", b"one")


@in_sealed_lab
async def test_versions_and_delete_markers(lab):
    machine, began = await lab.machine(keep_versions=True), int(time.time())
    for data in (b"first", b"second"):
        await machine.write("file", data)
        await machine.sync()
    await machine.remove("file")
    await machine.sync()
    cold = await lab.machine(keep_versions=True)
    assert await cold.files() == {}
    versions = await cold.fs.special.entries(await cold.fs.special.find(b".neofs/versions/file"))
    handles = [cold.fs.files.open(inode, os.O_RDONLY, 0) for inode in versions.values()]
    assert sorted([await cold.fs.files.read(handle, 0, 99) for handle in handles]) == [b"first", b"second"]
    pruned = (await cold.fs.commands.prune(b"", 0, False))["versions"]
    first, second = (each["timestamp"] for each in pruned)
    assert began <= first <= time.time()
    assert first < second <= max(first + 1, time.time())  # kept versions never share a second
    assert not [plain for _, plain in opened(lab) if "S3-Meta-DeleteMarker" not in plain]


@in_sealed_lab
async def test_the_past_is_listed_by_the_sealed_timestamps(lab, monkeypatch):
    machine = await lab.machine(keep_versions=True)
    for seconds in (1000, 2000):
        monkeypatch.setattr(time, "time_ns", lambda seconds=seconds: (1_800_000_000 + seconds) * 10**9)
        await machine.write("file", bytes(seconds))
        await machine.sync()
    past = Performer(machine.settings.client, lab.container, at=1_800_001_500)
    with past.client:
        listings = past.perform(jobs.ListDirectory(b""), threading.Event(), quietly)
    assert [(row.name, row.size) for row in listings[b""].rows] == [(b"file", 1000)]


@in_sealed_lab
async def test_convert_info_and_lock(lab):
    machine = await lab.machine()
    await machine.write("file", DATA[: 2 * MIB])
    assert (await machine.fs.commands.convert(b"", "layered", quietly))["files"] == 1
    until = (await machine.fs.commands.lock(b"file", 3600, quietly))["until_epoch"]
    cold = await lab.machine()
    info = await cold.fs.commands.info(b"file")
    assert (info["size"], info["layout"], info["locked_until_epoch"]) == (2 * MIB, "layered", until)
    with pytest.raises(Refusal):
        await cold.remove("file")
    assert await cold.files() == {"file": DATA[: 2 * MIB]}


@in_sealed_lab
async def test_a_log_is_followed_and_its_dead_layers_are_collected(lab):
    machine = await lab.machine(layout="layered")
    await machine.write("file", DATA[:MIB])
    await machine.sync()
    async with Database.open(machine, "file", DATA[:MIB]) as database:
        await database.commit(4)
        assert sum("Posix-Log" in plain for _, plain in opened(lab)) == 3
        assert await lab.cold_files() == {"file": database.data}
    await machine.write("file", DATA[MIB : 2 * MIB])
    await machine.sync()
    assert len((await gc(machine))["layers"]) == 5
    (layer,) = (one.id for one, plain in opened(lab) if "Posix-Layer-Of" in plain)
    (manifest,) = (one.id for one, plain in opened(lab) if "Posix-File" in plain)
    assert decrypted(lab, layer) == DATA[MIB : 2 * MIB]
    assert f"layer {encode_id(layer)} {MIB}\n" in decrypted(lab, manifest).decode()


@LAYOUTS
@pytest.mark.parametrize("ending", ["close", "write behind", "crash"])
@in_sealed_lab
async def test_what_was_sent_ahead_and_left_the_spool_is_still_read(lab, monkeypatch, layout, ending):
    monkeypatch.setattr(streaming, "STEP", MIB)
    monkeypatch.setattr(edits, "_MAX_AGE", 3600)  # so that the open file is not stored halfway
    machine, handle = await half_written(lab, layout, DATA[: 6 * MIB])
    assert await machine.engine.streaming.make_room()
    assert os.stat(machine.state.content(await machine.find("file")).top.path).st_blocks * 512 < 4 * MIB
    expected = DATA[: 6 * MIB]
    if ending == "crash":
        await machine.crash()
        assert await machine.read("file") == expected
    elif ending == "write behind":
        await machine.fs.files.write(handle, 100, b"header")
        assert await machine.read("file") == (expected := patched(expected, 100, b"header"))
    else:
        await write_in_steps(machine, handle, DATA[6 * MIB :], 6 * MIB)
        expected = DATA
    if ending != "crash":
        machine.fs.files.release(handle)
    assert not await machine.sync()
    assert ending != "close" or traffic(machine) < len(DATA) + 8 * KIB
    assert await lab.cold_files() == {"file": expected}
    assert orphaned_children(lab.sandbox, lab.container) == 0


@pytest.mark.sandbox(max_object_size=64 * MIB)
@pytest.mark.parametrize(("policy", "split"), [("REP 2", "client"), ("REP 2", "dynamic"), ("EC 2/1", "client")])
@in_sealed_lab
async def test_a_small_read_in_a_large_file_fetches_little(lab, monkeypatch, policy, split):
    # If a node seems slow, the same bytes are fetched from others too.
    monkeypatch.setattr("neofsfs.client.object.race._LEAST_DELAY", 30)
    monkeypatch.setattr("neofsfs.client.rpc.peer._SLOW_FOR", 0)
    lab.container, data = lab.sandbox.create_container(policy), noise(64 * MIB)
    machine = await lab.machine(layout="layered", client={"split": split})
    await machine.write("file", data)
    await machine.sync()
    for offset in (32 * MIB - 4096, 41 * MIB + 4096):
        cold = await lab.machine()
        async with cold.opened("file", os.O_RDONLY) as handle:
            assert await cold.fs.files.read(handle, offset, 4096) == data[offset : offset + 4096]
        assert 0 < traffic(cold) < MIB


@pytest.mark.parametrize("bad_copies", [1, 2])
@in_sealed_lab
async def test_a_damaged_copy_is_passed_over(lab, bad_copies):
    machine = await lab.machine()
    await machine.write("file", DATA[: 900 * KIB])
    await machine.sync()
    (one,) = (one for one, plain in opened(lab) if plain.get("FilePath") == "file")
    for nodes in ([one.nodes[0]], [one.nodes[1]]) if bad_copies == 1 else (one.nodes,):
        for node in nodes:
            lab.sandbox.faults.flip_byte(one.id, node=node, offset=300 * KIB)
        async with (cold := await lab.machine()).opened("file", os.O_RDONLY) as handle:
            try:
                data = await cold.fs.files.read(handle, 300 * KIB - 2048, 4096)
            except Corrupt:
                data = None
        assert data == (DATA[300 * KIB - 2048 : 300 * KIB + 2048] if bad_copies == 1 else None)
        lab.sandbox.faults.clear()


@in_sealed_lab
async def test_what_would_not_fit_once_sealed_is_refused_and_the_rest_is_stored(lab):
    lab.container = lab.sandbox.create_container("EC 2/1")  # a split file's parts have the largest headers
    machine, path = await lab.machine(), (name := "d" * 255)
    with pytest.raises(Refusal) as refused:
        while True:
            await machine.mkdir(path)
            path += "/" + name
    assert (refused.value.errno, path.count("/")) == (errno.ENAMETOOLONG, 22)
    await machine.write(deep := path[:-512] + "/" + "f" * 255, DATA[: 2 * MIB])
    await machine.write("top", DATA[: 2 * MIB])
    await machine.fs.metadata.set_xattr(await machine.find("top"), b"user.a", value := noise(4090))
    await machine.fs.metadata.set_xattr(await machine.find(deep), b"user.a", value)  # it leaves the header
    with pytest.raises(Refusal) as refused:
        await machine.fs.metadata.set_xattr(await machine.find(deep), b"user.neofs.attr.a", b"x" * 4000)
    assert refused.value.errno == errno.ENOSPC
    with pytest.raises(Refusal) as refused:
        await machine.rename("top", path)
    assert refused.value.errno == errno.ENAMETOOLONG
    assert not await machine.sync()
    assert await lab.cold_files() == {deep: DATA[: 2 * MIB], "top": DATA[: 2 * MIB]}
