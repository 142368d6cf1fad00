"""A change to a layered file costs what it changes, and gives the right bytes with nothing local."""

import os

import pytest

from neofsfs.format.attributes import LAYOUT_ATTRIBUTE
from neofsfs.state.content_map import ContentMap
from neofsfs.state.ranges import Ranges
from neofsfs.sync.push import edits, layering, merging
from neofsfs.sync.push.layering import PLAIN_MAX
from tests.layered.aids import KIB, MIB, assert_whole, layered, layers, manifests, noise, patched, store, traffic
from tests.support.machines import in_lab

DATA = noise(3 * MIB)
OBJECT_NOT_FOUND = 2049
CHANGES = {
    "rename": (lambda machine: machine.rename("file", "new"), {"new": DATA}),
    "link": (lambda machine: machine.link("file", "new"), {"file": DATA, "new": DATA}),
    "chmod": (lambda machine: machine.change("file", mode=0o600), {"file": DATA}),
    "append": (lambda machine: machine.write("file", b"line\n", len(DATA)), {"file": DATA + b"line\n"}),
    "patch": (lambda machine: machine.write("file", b"patch", MIB - 2), {"file": patched(DATA, MIB - 2, b"patch")}),
    "past the end": (lambda machine: machine.write("file", b"x", 9 * MIB), {"file": patched(DATA, 9 * MIB, b"x")}),
    "shorten": (lambda machine: machine.change("file", size=2 * MIB + 1), {"file": DATA[: 2 * MIB + 1]}),
    "lengthen": (lambda machine: machine.change("file", size=8 * MIB), {"file": DATA.ljust(8 * MIB, b"\0")}),
}


@pytest.mark.parametrize("name", CHANGES)
@in_lab
async def test_a_change_of_a_cold_file_moves_none_of_the_rest(lab, name):
    change, expected = CHANGES[name]
    await store(lab, {"file": DATA})
    machine = await layered(lab)
    await change(machine)
    assert not await machine.sync()
    assert traffic(machine) < 4 * KIB
    assert await machine.files() == await lab.cold_files() == expected
    assert len(manifests(lab)) == len(expected)
    assert lab.stored() == []


@in_lab
async def test_what_a_truncation_took_does_not_return(lab):
    await store(lab, {"file": DATA})
    machine = await layered(lab)
    await machine.change("file", size=MIB)
    await machine.change("file", size=len(DATA))
    await machine.sync()
    assert await lab.cold_files() == {"file": DATA[:MIB].ljust(len(DATA), b"\0")}


@pytest.mark.parametrize("crashes", [False, True])
@in_lab
async def test_holes_are_not_sent(lab, crashes):
    machine, expected = await layered(lab, write_delay=3600), b""
    await machine.write("sparse", b"")
    for offset in (0, 7 * MIB + 5, 20 * MIB):
        await machine.write("sparse", b"x", offset)
        expected = patched(expected, offset, b"x")
    if crashes:
        await machine.crash()
    await machine.sync()
    assert sum(layer.size for layer in layers(lab)) <= 3 * 64 * KIB
    assert await lab.cold_files() == {"sparse": expected}


@in_lab
async def test_a_file_of_holes_alone_has_no_layer(lab):
    machine = await layered(lab)
    await machine.write("empty", b"")
    await machine.change("empty", size=5 * MIB)
    await machine.sync()
    assert layers(lab) == []
    assert await lab.cold_files() == {"empty": bytes(5 * MIB)}


@in_lab
async def test_small_files_and_those_that_expire_stay_plain(lab):
    files = {"small": noise(PLAIN_MAX), "shrunk": DATA}
    await store(lab, files)
    await store(lab, {"expiring": DATA}, expire_after=86400)
    machine = await layered(lab)
    await machine.change("shrunk", size=100)
    await machine.sync()
    assert dict(lab.stored()) == files | {"shrunk": DATA[:100], "expiring": DATA}
    assert manifests(lab) == []


@in_lab
async def test_a_changed_file_takes_the_layout_of_the_mount_that_changes_it(lab):
    await store(lab, {"file": DATA})
    plain = await lab.machine()
    assert await plain.read("file") == DATA
    await plain.write("file", b"plain", 5)
    await plain.sync()
    assert (lab.stored(), manifests(lab)) == ([("file", patched(DATA, 5, b"plain"))], [])

    machine = await layered(lab)
    await machine.write("file", b"layer", 10)
    await machine.sync()
    assert lab.stored() == []
    assert await plain.files() == {"file": patched(DATA, 5, b"plainlayer")}


@in_lab
async def test_the_container_gives_the_default_layout(lab):
    lab.container = lab.sandbox.create_container(attributes={"Posix-Layout": "layered"})
    for name, settings in {"default": {}, "plain": {"layout": "plain"}}.items():
        machine = await lab.machine(**settings)
        await machine.write(name, DATA)
        await machine.sync()
    assert lab.stored() == [("plain", DATA)]
    assert await lab.cold_files() == {"default": DATA, "plain": DATA}


@in_lab
async def test_concurrent_edits_are_both_kept(lab):
    await store(lab, {"file": DATA})
    machines = [await layered(lab, write_delay=3600) for _ in "ab"]
    for machine, patch in zip(machines, (b"one", b"two"), strict=True):
        await machine.write("file", patch, MIB)
    for machine in machines:
        assert not await machine.sync()
    files = await lab.cold_files()
    assert sorted(files.values()) == sorted(patched(DATA, MIB, patch) for patch in (b"one", b"two"))
    assert_whole(lab)


@in_lab
async def test_another_clients_object_never_hides_a_layered_file(lab):
    await store(lab, {"file": DATA})
    lab.sandbox.seed(lab.container, [({"FilePath": "file", "Timestamp": "2000000000"}, b"it saw no file here")])
    assert sorted((await lab.cold_files()).values(), key=len) == [b"it saw no file here", DATA]


@in_lab
async def test_merging_bounds_the_layers_and_copies_few_bytes(lab):
    await store(lab, {"file": DATA})
    machine, expected = await layered(lab), DATA
    for number in range(40):
        await machine.write("file", line := noise(KIB, number), len(expected))
        await machine.sync()
        expected += line
    assert len((await machine.fs.commands.info(b"file"))["layers"]) <= 10
    assert traffic(machine) < 300 * KIB
    assert await lab.cold_files() == {"file": expected}


@in_lab
async def test_a_layer_that_is_mostly_dead_is_given_up(lab):
    await store(lab, {"file": DATA})
    machine = await layered(lab)
    await machine.change("file", size=MIB)
    await machine.sync()
    assert [layer["size"] for layer in (await machine.fs.commands.info(b"file"))["layers"]] == [MIB]
    assert await lab.cold_files() == {"file": DATA[:MIB]}


@in_lab
async def test_an_open_file_stays_readable_after_it_is_removed(lab):
    await store(lab, {"file": DATA})
    machine = await layered(lab)
    async with machine.opened("file", os.O_RDONLY) as handle:
        await machine.remove("file")
        await machine.sync()
        assert (manifests(lab), traffic(machine) < KIB) == ([], True)
        assert await machine.fs.files.read(handle, 0, len(DATA)) == DATA


@pytest.mark.parametrize("name", ["rename", "patch"])
@in_lab
async def test_a_manifest_that_is_listed_but_not_found_is_not_taken_for_deleted(lab, name):
    change, expected = CHANGES[name]
    await store(lab, {"file": DATA})
    machine = await layered(lab, write_delay=3600)
    await machine.fs.commands.info(b"file")
    await change(machine)
    (manifest,) = manifests(lab)
    is_for_it = lambda call: manifest.id in call.request.SerializeToString()  # noqa: E731
    with lab.sandbox.faults.refuse(OBJECT_NOT_FOUND, kind="head", when=is_for_it):
        await machine.engine.barrier.stored(await machine.find(*expected))
    assert not await machine.sync()
    assert traffic(machine) < 4 * KIB
    assert await lab.cold_files() == expected


@in_lab
async def test_a_small_change_to_a_huge_open_file_is_sent_as_soon_as_any(lab, monkeypatch):
    monkeypatch.setattr(edits, "_MAX_AGE", 0.1)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # the lab's disk would read the holes
    machine = await layered(lab)
    async with machine.opened("image", os.O_RDWR | os.O_CREAT) as handle:
        for offset in (1 << 40, 1 << 30):
            await machine.fs.files.write(handle, offset, b"sector")
            await machine.drain()
        other = await lab.machine()
        async with other.opened("image", os.O_RDONLY) as reader:
            for offset in (1 << 40, 1 << 30):
                assert await other.fs.files.read(reader, offset - 1, 7) == b"\0sector"


@in_lab
async def test_edits_do_not_copy_layers_that_are_too_large_to_join(lab, monkeypatch):
    monkeypatch.setattr(layering, "_MERGED_WITH_EDITS", 128 * KIB)
    machine, expected = await layered(lab, keep_versions=True), DATA[: 300 * KIB]
    await machine.write("file", expected, fsync=True)
    for size in [192 * KIB] * 9 + [KIB] * 3:
        before = traffic(machine)
        await machine.write("file", more := noise(size, len(expected)), len(expected), fsync=True)
        assert traffic(machine) - before < size + 4 * KIB
        expected += more
    await machine.rename("file", "new")
    await machine.sync()
    assert traffic(machine) - before < 8 * KIB
    assert await lab.cold_files() == {"new": expected}


@pytest.mark.parametrize("chosen_by", ["mount", "container"])
@in_lab
async def test_a_mount_that_starts_offline_keeps_its_layout_and_copies_no_base(lab, chosen_by):
    if chosen_by == "container":
        lab.container = lab.sandbox.create_container(attributes={LAYOUT_ATTRIBUTE: "layered"})
    machine = await (layered(lab) if chosen_by == "mount" else lab.machine())
    await machine.write("file", DATA)
    await machine.sync()
    machine.offline = True
    await machine.crash()
    await machine.write("file", b"patch", MIB - 2)
    content = machine.state.content(inode := await machine.find("file"))
    assert not (machine.engine.copies.copying(inode) or content.copy)
    machine.offline = False
    await machine.drain()
    assert await lab.cold_files() == CHANGES["patch"][1]


def test_past_the_limit_of_extents_only_the_narrowest_holes_are_filled(monkeypatch):
    monkeypatch.setattr(merging, "EXTENTS_MAX", 50)
    starts = range(0, 50_000 * MIB, 1000 * MIB)
    changed = [(start + offset, start + offset + 1) for start in starts for offset in (0, 9)]
    _, fresh = merging.merge(ContentMap(1 << 40, []), Ranges(changed), 0)
    assert list(fresh) == [(start, start + 10) for start in starts]
