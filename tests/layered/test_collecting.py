"""Layers are deleted by three rules, and leak where those cannot be shown."""

import os
import time

import pytest
import trio

from neofsfs.client.errors import Incomplete, NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.sync.push import collecting
from neofsfs.worker import jobs
from neofsfs.worker.layered import LayeredFiles
from tests.layered.aids import MIB, assert_whole, gc, layered, layers, manifests, noise, patched, store, used_layers
from tests.support.machines import in_lab, until

DATA, OTHER = noise(MIB), noise(MIB, 1)


async def with_a_dead_layer(lab, **settings):
    machine = await layered(lab, **settings)
    for data in (DATA, OTHER):
        await machine.write("file", data)
        await machine.sync()
    return machine


def sizes(result):
    return [len(result[key]) for key in ("layers", "unproven", "waiting")]


@in_lab
async def test_a_layer_goes_after_two_searches_a_grace_period_apart(lab, monkeypatch):
    machine = await with_a_dead_layer(lab)
    assert sizes(await gc(machine, older_than=3600)) == [0, 0, 1]
    assert sizes(await gc(machine, dry_run=True)) == [1, 0, 0]
    assert len(layers(lab)) == 2
    await machine.crash()
    later = time.time() + 3601
    monkeypatch.setattr(time, "time", lambda: later)
    assert sizes(await gc(machine, older_than=3600)) == [1, 0, 0]
    assert {layer.id for layer in layers(lab)} == used_layers(lab)
    assert await lab.cold_files() == {"file": OTHER}


@in_lab
async def test_what_another_mount_left_needs_consent(lab):
    await (await with_a_dead_layer(lab)).kill()
    machine = await layered(lab)
    assert sizes(await gc(machine)) == [0, 1, 0]
    assert len(layers(lab)) == 2
    assert sizes(await gc(machine, yes=True)) == [1, 0, 0]
    assert await lab.cold_files() == {"file": OTHER}


@in_lab
async def test_the_mount_collects_its_own_layers_by_itself(lab, monkeypatch):
    for name in ("GRACE", "_FIRST_LOOK_AFTER", "_LOOK_EVERY", "_PAUSE"):
        monkeypatch.setattr(collecting, name, 0.2)
    (foreign,) = lab.sandbox.seed(lab.container, [({"Posix-Layer-Of": "00" * 16}, b"no manifest was seen")])
    await with_a_dead_layer(lab)
    await until(lambda: {layer.id for layer in layers(lab)} == used_layers(lab) | {foreign})
    assert await lab.cold_files() == {"file": OTHER}


@in_lab
async def test_a_layer_stays_while_any_name_uses_it(lab):
    await store(lab, {"file": DATA})
    machine, stale = await layered(lab), await layered(lab)
    await machine.link("file", "twin")
    await machine.sync()
    await stale.remove("file")
    assert sizes(await gc(stale, yes=True)) == [0, 0, 0]
    assert await lab.cold_files() == {"twin": DATA}


@in_lab
async def test_kept_versions_keep_their_layers_until_they_are_pruned(lab):
    machine = await with_a_dead_layer(lab, keep_versions=True)
    assert sizes(await gc(machine, yes=True)) == [0, 0, 0]
    await machine.fs.commands.prune(b"", -3600, dry_run=False)
    assert sizes(await gc(machine)) == [1, 0, 0]
    assert await lab.cold_files() == {"file": OTHER}


@in_lab
async def test_an_open_file_keeps_its_layers(lab):
    await store(lab, {"file": DATA})
    machine = await layered(lab)
    async with machine.opened("file", os.O_RDONLY) as handle:
        await machine.remove("file")
        assert sizes(await gc(machine, yes=True)) == [0, 0, 0]
        assert await machine.fs.files.read(handle, 0, MIB) == DATA
    assert sizes(await gc(machine)) == [1, 0, 0]
    assert layers(lab) == []


@in_lab
async def test_a_manifest_that_searches_leave_out_keeps_its_layers(lab):
    await store(lab, {"file": DATA})
    machine = await layered(lab)
    await machine.link("file", "twin")
    await machine.sync()
    await machine.remove("file")
    await machine.sync()
    with lab.sandbox.faults.hide_rows([one.id for one in manifests(lab)]):
        assert sizes(await gc(machine, yes=True))[0] == 0
    assert await lab.cold_files() == {"twin": DATA}


@in_lab
async def test_a_file_that_changes_during_the_search_is_collected_too(lab, monkeypatch):
    writer = await with_a_dead_layer(lab)
    dead, (manifest,) = layers(lab)[0].id, manifests(lab)
    collector, token = await layered(lab), trio.lowlevel.current_trio_token()

    async def edit():
        await writer.write("file", b"edit", 0)
        await writer.sync()

    payload = LayeredFiles.payload

    def after_an_edit(self, key):
        if key == manifest.id:
            trio.from_thread.run(edit, trio_token=token)
        return payload(self, key)

    monkeypatch.setattr(LayeredFiles, "payload", after_an_edit)
    assert [each.layer.id for each in await collector.engine.collector.find()] == [dead]


@in_lab
async def test_layers_that_keep_vanishing_fail_the_file_and_lose_nothing(lab):
    machine = await layered(lab)
    with lab.sandbox.faults.refuse(2049, kind="head"), pytest.raises(NeoFSError, match="keep vanishing"):
        await machine.write("file", DATA, fsync=True)
    assert not await machine.sync()
    assert await lab.cold_files() == {"file": DATA}


@in_lab
async def test_nothing_is_collected_while_too_few_nodes_answer(lab):
    machine = await with_a_dead_layer(lab)
    machine.engine.network.timeout = 1  # only now: on a busy machine the uploads can take longer
    for node in (1, 2, 3):
        lab.sandbox.faults.down(node=node)
    with pytest.raises(Incomplete):
        await machine.engine.collector.find()
    assert len(layers(lab)) == 2


@in_lab
async def test_a_row_that_calls_a_file_a_layer_deletes_nothing(lab):
    (victim,) = lab.sandbox.seed(lab.container, [({"FilePath": "victim"}, b"precious")])
    machine = await layered(lab)
    with lab.sandbox.faults.alter_row(victim, {"Posix-Layer-Of": "00" * 16}):
        assert sizes(await gc(machine, yes=True))[0] == 0
    assert lab.stored() == [("victim", b"precious")]


@in_lab
async def test_a_manifest_that_cannot_be_read_keeps_all_layers_of_its_file(lab):
    await store(lab, {"file": DATA})
    (manifest,) = manifests(lab)
    machine = await layered(lab)
    with lab.sandbox.faults.flip_byte(manifest.id):
        assert sizes(await gc(machine, yes=True)) == [0, 0, 0]
    assert await lab.cold_files() == {"file": DATA}


@in_lab
async def test_a_layer_collected_before_its_manifest_is_stored_is_sent_again(lab):
    writer, collector = await layered(lab), await layered(lab)
    token, deleted = trio.lowlevel.current_trio_token(), []

    def collect(call):
        deleted.extend(trio.from_thread.run(gc, collector, 0, True, trio_token=token)["layers"])

    with lab.sandbox.faults.hook(collect, kind="put", when=lambda call: "Posix-File" in str(call.request), times=1):
        await writer.write("file", DATA[: MIB // 2], fsync=True)
    await writer.sync()
    assert len(deleted) == 1
    assert deleted[0]["object"] not in map(encode_id, used_layers(lab))
    assert await lab.cold_files() == {"file": DATA[: MIB // 2]}


@in_lab
async def test_an_edit_of_a_deleted_file_copies_what_it_would_have_reused(lab):
    await store(lab, {"file": DATA})
    editor, other = await layered(lab, write_delay=3600), await layered(lab)
    await editor.write("file", b"edit", 5)
    await other.remove("file")
    await gc(other, older_than=3600)
    assert not await editor.sync()
    await gc(other, yes=True)
    assert await lab.cold_files() == {"file": patched(DATA, 5, b"edit")}


@in_lab
async def test_an_edit_whose_layers_are_gone_fails_loudly_and_stays(lab):
    await store(lab, {"file": DATA})
    editor, other = await layered(lab, write_delay=3600), await layered(lab)
    editor.stalled = jobs.ReadManifest
    await editor.write("file", b"edit", 5)
    await other.remove("file")
    await gc(other)
    editor.stalled = ()
    (failure,) = await editor.sync()
    assert "`export` saves the changes" in failure["error"]
    async with editor.opened("file", os.O_RDONLY) as handle:
        assert await editor.fs.files.read(handle, 5, 4) == b"edit"
    assert manifests(lab) == []
    assert_whole(lab)


@in_lab
async def test_a_read_only_mount_forgets_the_manifests_that_were_replaced(lab, monkeypatch):
    for name in ("_FIRST_LOOK_AFTER", "_LOOK_EVERY"):
        monkeypatch.setattr(collecting, name, 0.2)
    writer, reader = await layered(lab), await lab.machine(read_only=True)
    for data in (DATA, OTHER):
        await writer.write("file", data)
        await writer.sync()
        assert await reader.files() == {"file": data}
    await until(lambda: reader.state.manifests.known().keys() == {one.id for one in manifests(lab)})


@in_lab
async def test_a_mount_that_cannot_keep_up_collects_the_largest_layers_first(lab, monkeypatch):
    machine, sizes = await layered(lab), [MIB // 2 + number for number in range(5)]
    for size in sizes:
        await machine.write("file", DATA[:size], fsync=True)
    await machine.remove("file")
    await gc(machine, older_than=3600)
    for name in ("GRACE", "_PAUSE"):  # so that a round takes one layer
        monkeypatch.setattr(collecting, name, 1e-6)
    while sizes:
        await machine.engine.collector._collect()
        sizes.pop()
        assert sorted(layer.size for layer in layers(lab)) == sizes
