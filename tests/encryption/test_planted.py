"""What is stored or listed without the key never shows wrong bytes, and never hides or deletes a real file."""

import contextlib
import os

import pytest
import trio

from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.client.errors import Corrupt, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, BytesSource, Filter
from neofsfs.client.write import ahead
from neofsfs.encryption import age
from neofsfs.format.rows import FILE_SLOTS, LENGTH
from neofsfs.format.sealing import Sealer
from neofsfs.sandbox.status import NOT_FOUND
from neofsfs.sync.push import edits, streaming
from neofsfs.worker import jobs
from neofsfs.worker.evidence import Unproven
from neofsfs.worker.sealed.container import open_container
from tests.encryption.sealed import KEY, MIB, capture, flipped, half_written, in_sealed_lab, opened, plant
from tests.features.aids import quietly
from tests.layered.aids import KIB, Database, gc, noise
from tests.support.networks import EACL_PUBLIC_READ_WRITE

DATA = noise(640 * KIB)
FIRST, SECOND, THIRD = (age.PREAMBLE_SIZE + n * age.SEALED_CHUNK_SIZE for n in range(3))
FORGERIES = {
    "flipped": lambda real: flipped(real, len(real) - 1),
    "reordered": lambda real: real[:FIRST] + real[SECOND:THIRD] + real[FIRST:SECOND] + real[THIRD:],
    "another age file": lambda real: age.encrypt(noise(age.plain_size(len(real)), 1), KEY.recipient),
}


async def stored(lab, files, **settings):
    machine = await lab.machine(**settings)
    for path, data in files.items():
        await machine.write(path, data)
    assert not await machine.sync()
    return machine


def alive(lab):
    return {one.id for one in lab.sandbox.live_objects(lab.container)}


def reported(machine):
    return {warning["error"].split()[1] for warning in machine.fs.commands.status()["warnings"]}


@in_sealed_lab
async def test_objects_without_the_key_are_reported_and_change_nothing(lab, caplog):
    machine = await lab.machine()
    await machine.mkdir("dir")
    await machine.write("dir/file", b"real")
    await machine.sync()
    real, attributes, payload = capture(lab, "FilePath", "dir/file")
    path, late, seal = attributes["FilePath"], {"Timestamp": "4000000000"}, Sealer(KEY, lab.container).paths.seal
    planted = lab.sandbox.seed(
        lab.container,
        [
            ({"FilePath": "dir/file", **late}, b"plain"),
            ({"FileName": "bare", **late}, b"plain"),
            ({"FileName": seal("bare"), **late}, payload),
            ({"FilePath": path, **late}, payload),
            ({"FilePath": path, "S3-Meta-DeleteMarker": "1", **late}, b""),
            ({"FilePath": path + "/"}, b""),
            ({"Posix-Path": path, "Posix-Of": encode_id(real), **late}, b""),
            ({**attributes, "FilePath": seal("new/file")}, payload),
            ({**attributes, "FilePath": seal("moved")}, payload),
            (attributes, payload[:-1]),
            ({**attributes, "__NEOFS__EXPIRATION_EPOCH": "9999"}, payload),
        ],
    )
    for each in (machine, await lab.machine()):
        assert await each.files() == {"dir/file": b"real"}
        assert each.inodes().keys() == {"dir", "dir/file"}
        assert reported(each) == set(map(encode_id, planted))
        assert await each.fs.special.find(b".neofs/objects/" + encode_id(planted[0]).encode()) is None
        await each.sync()
    assert f"{encode_id(planted[0])} ('dir/file') is left out" in caplog.text
    assert alive(lab) >= {real, *planted}


@in_sealed_lab
async def test_pages_of_planted_rows_end_no_listing(lab):
    machine = await lab.machine()
    await machine.mkdir("dir")
    await machine.write("dir/file", b"real")
    await machine.sync()
    prefix = capture(lab, "FilePath", "dir/")[1]["FilePath"]
    lab.sandbox.seed(lab.container, [({"FilePath": f"{top}!{n}"}, b"") for top in ("", prefix) for n in range(1100)])
    assert await lab.cold_files() == {"dir/file": b"real"}


@pytest.mark.parametrize(("forgery", "size"), [("flipped", 1), *((forgery, len(DATA)) for forgery in FORGERIES)])
@in_sealed_lab
async def test_a_header_on_another_payload_takes_no_name_and_gives_no_bytes(lab, forgery, size):
    machine = await stored(lab, {"file": DATA[:size]})
    real, attributes, payload = capture(lab, "FilePath", "file")
    planted = plant(lab, attributes, FORGERIES[forgery](payload), copies=4)
    for each in (machine, await lab.machine()):
        assert await each.files() == {"file": DATA[:size]}
        assert reported(each) == set(map(encode_id, planted))
    with lab.sandbox.faults.hide_rows([real, *planted[1:]]):
        cold = await lab.machine()
        with pytest.raises(Corrupt, match="not written with the container's key"):
            await cold.read("file")
        assert (await cold.fs.commands.verify(b"", quietly))["problems"]


@pytest.mark.parametrize("keep_versions", [False, True])
@in_sealed_lab
async def test_a_replayed_object_does_not_take_the_name_from_newer_work(lab, monkeypatch, keep_versions):
    monkeypatch.setattr("time.time_ns", lambda: 1_800_000_000 * 10**9)
    machine, old = await stored(lab, {"file": b"old"}, keep_versions=keep_versions), []
    old.append(capture(lab, "FilePath", "file"))
    await machine.remove("file")
    await machine.sync()
    old += [capture(lab, "S3-Meta-DeleteMarker")] if keep_versions else []
    monkeypatch.setattr("time.time_ns", lambda: 1_800_000_000 * 10**9 + 1)
    await machine.write("file", b"newer")
    await machine.sync()
    old.append(capture(lab, "FilePath", "file"))
    await machine.write("file", b"newest")
    await machine.sync()
    real = capture(lab, "FilePath", "file")[0]
    for _, attributes, payload in old:
        plant(lab, attributes, payload, copies=4)
    for each in (machine, await lab.machine(keep_versions=keep_versions)):
        assert (await each.files())["file"] == b"newest"
        await each.sync()
    assert real in alive(lab)


@pytest.mark.parametrize("layout", ["plain", "layered"])
@in_sealed_lab
async def test_a_row_with_another_files_id_neither_reads_nor_deletes_that(lab, layout):
    await stored(lab, {"a": DATA, "b": noise(len(DATA), 1)}, layout=layout)
    index = "FilePath" if layout == "plain" else "Posix-Path"
    (a, row, payload), (b, _, _) = capture(lab, index, "a"), capture(lab, index, "b")
    faults = lab.sandbox.faults
    with faults.hide_rows([a]), faults.alter_row(b, {**row, LENGTH: str(len(payload))}):
        cold = await lab.machine(layout=layout)
        with pytest.raises(Corrupt, match="not the one that it was listed as"):
            await cold.read("a")
        await cold.remove("a")
        await cold.sync()
    assert (await lab.cold_files())["b"] == noise(len(DATA), 1)


@pytest.mark.parametrize("layout", ["plain", "layered"])
@in_sealed_lab
async def test_an_open_file_gives_no_other_files_bytes_once_its_false_row_is_withdrawn(lab, layout):
    other = noise(len(DATA), 1)
    await stored(lab, {"a": DATA, "b": other}, layout=layout)
    index = "FilePath" if layout == "plain" else "Posix-Path"
    (a, row, payload), (b, _, _) = capture(lab, index, "a"), capture(lab, index, "b")
    faults = lab.sandbox.faults
    with faults.hide_rows([a]), faults.alter_row(b, {**row, LENGTH: str(len(payload))}):
        cold = await lab.machine(layout=layout)
        misled = await cold.find("a")
        handle = cold.fs.files.open(misled, os.O_RDONLY, 0)
    await cold.refresh()
    with contextlib.suppress(Corrupt):
        assert await cold.read("b") == other
    with pytest.raises(Corrupt, match="not the one that it was listed as"):
        await cold.fs.files.read(handle, 0, 100)
    cold.fs.files.release(handle)
    cold.engine.orphans.forgotten(misled.ino)
    await trio.sleep(1.1)  # a failed read is remembered for a second
    assert await cold.files() == {"a": DATA, "b": other}


@in_sealed_lab
async def test_swapped_ids_do_not_have_a_file_deleted_for_its_conflict_copy(lab):
    for machine, data in ((await lab.machine(), b"one"), (await lab.machine(), b"two")):
        await machine.write("file", data)
        await machine.sync()
    older, newer = (one for one, plain in opened(lab) if plain.get("FilePath") == "file")
    faults = lab.sandbox.faults
    with faults.alter_row(older.id, newer.attributes), faults.alter_row(newer.id, older.attributes):
        cold = await lab.machine()
        (copy,) = cold.inodes().keys() - {"file"}
        await cold.remove(copy)
        await cold.sync()
    assert (await lab.cold_files())["file"] == b"two"


@pytest.mark.parametrize("removed", ["original", "copy"])
@in_sealed_lab
async def test_removing_one_of_two_exact_copies_leaves_the_other(lab, removed):
    machine = await stored(lab, {"file": b"text"})
    real, attributes, payload = capture(lab, "FilePath", "file")
    (copy,) = plant(lab, attributes, payload)
    names = {(await machine.find(name)).base: name for name in await machine.files()}
    await machine.remove(names[real if removed == "original" else copy])
    for _ in range(2):
        assert not await machine.sync()
        assert list((await machine.files()).values()) == [b"text"]
    assert list((await lab.cold_files()).values()) == [b"text"]


@pytest.mark.sandbox(max_object_size=8 * MIB)
@in_sealed_lab
async def test_a_row_with_a_childs_id_gives_no_bytes_from_further_on(lab, monkeypatch, tmp_path):
    monkeypatch.setattr(streaming, "STEP", MIB)
    monkeypatch.setattr(edits, "_MAX_AGE", 3600)  # so that the open file is not stored halfway
    monkeypatch.setattr(ahead, "child_size_for", lambda *_: MIB)
    machine, handle = await half_written(lab, "plain", noise(6 * MIB))
    machine.fs.files.release(handle)
    await machine.sync()
    real, row, payload = capture(lab, "FilePath", "file")
    # The second child is as long as the file, and begins with its second chunk.
    sizes = iter([SECOND, len(payload) - FIRST, 1])
    monkeypatch.setattr(ahead, "child_size_for", lambda *_: next(sizes))
    with Client(lab.sandbox.settings()) as client:
        source = BytesSource(payload + bytes(age.SEALED_CHUNK_SIZE + 1))
        _, child = client.container(lab.container).put_ahead(
            row["__NEOFS__NONCE"], source, epoch=lab.sandbox.epoch, resume_log=tmp_path / "log"
        )
    faults = lab.sandbox.faults
    with faults.hide_rows([real]), faults.add_row(child.id, {**row, LENGTH: str(len(payload)), ROOT.key: "1"}):
        cold = await lab.machine()
        async with cold.opened("file", os.O_RDONLY) as handle:
            with pytest.raises(Corrupt, match="not the one that it was listed as"):
                await cold.fs.files.read(handle, 0, 4096)


def paired(lab, object_id, real):
    """Lists a captured object with another's ID."""
    return lab.sandbox.faults.alter_row(object_id, {**real[1], LENGTH: str(len(real[2]))})


@pytest.mark.parametrize("held", ["Posix-Layer-Of", "Posix-File"])
@in_sealed_lab
async def test_a_row_with_the_id_of_what_is_cached_shows_none_of_that(lab, held):
    machine, faults = await stored(lab, {"secret": DATA}, layout="layered"), lab.sandbox.faults
    cached, manifest = capture(lab, held)[0], capture(lab, "Posix-File")[0]
    with faults.hide_rows([manifest]), faults.refuse(NOT_FOUND, kind="head"):
        assert await machine.files() == {}
    await stored(lab, {"public": (data := b"public" if cached != manifest else noise(len(DATA), 1))}, layout="layered")
    real = capture(lab, "FilePath" if cached != manifest else "Posix-Path", "public")
    with faults.hide_rows({real[0], manifest} - {cached}), paired(lab, cached, real):
        assert await machine.files() == {}
    assert await machine.files() == {"secret": DATA, "public": data}


@in_sealed_lab
async def test_a_row_with_the_id_of_an_upload_in_progress_shows_none_of_that(lab, monkeypatch):
    await stored(lab, {"public": b"public"})
    real = capture(lab, "FilePath", "public")
    with lab.sandbox.faults.hide_rows([real[0]]):
        machine = await lab.machine()
        run = machine.engine.network.workers.run

        async def listing_first(job, **options):
            result = await run(job, **options)
            if isinstance(job, jobs.Store) and ("FilePath", "secret") in job.header:
                with paired(lab, result, real):
                    await machine.refresh()
            return result

        monkeypatch.setattr(machine.engine.network.workers, "run", listing_first)
        await machine.write("secret", b"secret")
        assert "as another file" in (await machine.sync())[0]["error"]
    monkeypatch.setattr(machine.engine.network.workers, "run", run)
    assert not await machine.sync()
    assert await machine.files() == {"public": b"public", "secret": b"secret"}


@pytest.mark.parametrize("owner", ["a", "b"])
@in_sealed_lab
async def test_a_log_entry_with_another_ones_id_gives_no_bytes(lab, owner):
    writer, heads = await stored(lab, {"a": DATA, "b": noise(len(DATA), 1)}, layout="layered"), {}
    async with writer.opened("a", os.O_RDWR) as a, writer.opened("b", os.O_RDWR) as b:

        async def append(handle, place):
            await writer.fs.files.write(handle, len(DATA) + place, b"x")
            await writer.fs.files.fsync(handle)

        for name, handle in ("a", a), ("b", b):
            await append(handle, 0)
            await append(handle, 1)
            heads[name] = capture(lab, "Posix-Log")[0]
        await append(a, 2)
        reader = await lab.machine()
        await reader.files()
        await append(a, 3)
        real = capture(lab, "Posix-Log")
        with lab.sandbox.faults.hide_rows([real[0]]), paired(lab, heads[owner], real):
            await reader.refresh()
            with pytest.raises(Corrupt, match="cannot be used"):
                await reader.read("a")


@in_sealed_lab
async def test_a_garbled_row_hides_nothing(lab):
    await stored(lab, {"file": DATA}, layout="layered")
    with lab.sandbox.faults.alter_row(capture(lab, "Posix-File")[0], {"Posix-Sealed": None}):
        cold = await lab.machine()
        assert not (await gc(cold, yes=True))["layers"]
        assert await cold.files() == {"file": DATA}


@in_sealed_lab
async def test_nothing_extends_breaks_or_ends_a_log_or_has_a_used_layer_collected(lab):
    machine = await stored(lab, {"file": DATA}, layout="layered")
    _, of_first, first = capture(lab, "Posix-Layer-Of")
    async with Database.open(machine, "file", DATA) as database:
        await database.commit(3)
        manifest, of_manifest, text = capture(lab, "Posix-File")
        head, of_head, payload = capture(lab, "Posix-Log")
        _, of_layer, layer = capture(lab, "Posix-Layer-Of", of_head["Posix-Layer-Of"])
        log = {"Posix-Log": encode_id(manifest), "Posix-Layer-Of": of_head["Posix-Layer-Of"]}
        plant(lab, {**log, "Posix-Log-Entry": f"3 {encode_id(head)} 1 1 1", "Posix-Extents": "0+1"}, b"x")
        plant(lab, of_head, flipped(payload, 200), copies=4)
        plant(lab, {**of_layer, "Posix-Log": encode_id(head)}, layer)
        plant(lab, {"Posix-Notice": encode_id(manifest)}, b"")
        plant(lab, {"Posix-File": of_manifest["Posix-File"]}, b"manifest 2 0\nend\n")
        plant(lab, of_manifest, flipped(text, 200), copies=4)
        (slot,) = plant(lab, {"Posix-Key-Slot": "1"}, b"")
        await database.commit()
        assert capture(lab, "Posix-Log")[1]["Posix-Log"] == encode_id(manifest)
        assert await lab.cold_files() == {"file": database.data}
        with lab.sandbox.faults.alter_row(head, {**of_first, "Posix-Log": None, LENGTH: str(len(first))}):
            await gc(await lab.machine(), yes=True)
        plant(lab, of_manifest, text, copies=4)
        await gc(await lab.machine(), yes=True)
        assert (await lab.cold_files())["file"] == database.data
    assert slot in alive(lab)


@in_sealed_lab
async def test_a_planted_object_is_not_taken_for_a_resumed_upload(lab):
    machine = await lab.machine()
    await machine.write("file", DATA)
    await machine.sync()
    real, attributes, payload = capture(lab, "FilePath", "file")
    job = next(job for job in machine.jobs if isinstance(job, jobs.Store) and ("FilePath", "file") in job.header)
    plant(lab, attributes, flipped(payload, 200), copies=4)
    plant(lab, {"__NEOFS__NONCE": attributes["__NEOFS__NONCE"]}, DATA)
    additions = {"__NEOFS__EXPIRATION_EPOCH": "9999"}, {"Posix-Path": "x"}, {"Posix-Blocks": "17:AAAA"}
    lab.sandbox.seed(lab.container, [(attributes | added, payload) for added in additions])
    with lab.sandbox.faults.hide_rows([real]):
        again = jobs.Store(job.header, DATA, job.epoch, job.resume_log, resume=True)
        assert await machine.engine.network.call(again) == real
    assert [one.id for one, plain in opened(lab) if plain.get("FilePath") == "file"] == [real]


@in_sealed_lab
async def test_a_strangers_split_object_is_not_taken_for_a_resumed_upload(lab):
    lab.container = lab.sandbox.create_container(basic_acl=EACL_PUBLIC_READ_WRITE)
    stranger, machine = await lab.machine(client={"key": Key.generate().secret}), await lab.machine()
    header, log = [("__NEOFS__NONCE", "01")], machine.state.journal.resume_log
    theirs = await stranger.engine.network.call(jobs.Store(header, 2 * DATA, lab.sandbox.epoch, log(b"1"), False))
    assert theirs != await machine.engine.network.call(jobs.Store(header, 2 * DATA, lab.sandbox.epoch, log(b"2"), True))


@in_sealed_lab
async def test_a_false_twin_is_found_out_on_another_page(lab):
    await stored(lab, {"file": DATA})
    real, attributes, payload = capture(lab, "FilePath", "file")
    while (false := plant(lab, attributes, flipped(payload, 200))[0]) < real:
        pass
    with Client(lab.sandbox.settings()) as client:
        container, search = open_container(client, lab.container, KEY.secret), [Filter("FilePath", "prefix", ""), ROOT]
        last = attributes["FilePath"], (int.from_bytes(real) - 1).to_bytes(32)
        assert [key for key, _ in container.search(search, FILE_SLOTS, after=last, count=1).rows] == [real]
        assert container.search(search, FILE_SLOTS, after=(last[0], real), count=1).rows == []
        with pytest.raises(NotFound, match="not written with the container's key"):
            container.head(false)


@in_sealed_lab
async def test_a_false_twin_gives_the_name_back_when_the_real_object_is_listed(lab):
    await stored(lab, {"file": DATA})
    real, attributes, payload = capture(lab, "FilePath", "file")
    plant(lab, attributes, flipped(payload, 200))
    with lab.sandbox.faults.hide_rows([real]):
        machine = await lab.machine()
    assert await machine.files() == {"file": DATA}


@in_sealed_lab
async def test_a_successors_header_on_another_payload_has_no_version_pruned(lab):
    machine = await stored(lab, {"file": b"old"}, keep_versions=True)
    old = capture(lab, "FilePath", "file")[0]
    await machine.write("file", b"new")
    await machine.sync()
    new, attributes, payload = capture(lab, "FilePath", "file")
    plant(lab, attributes, flipped(payload, 200))
    with lab.sandbox.faults.hide_rows([new]):
        cold = await lab.machine(keep_versions=True)
        with pytest.raises(Unproven):
            await cold.fs.commands.prune(b"", 0, False)
        assert old in alive(lab)


@in_sealed_lab
async def test_a_row_with_another_files_id_gives_neither_its_xattrs_nor_a_version(lab):
    machine = await lab.machine(keep_versions=True)
    for name in "ab":
        await machine.write(name, name.encode())
        await machine.fs.metadata.set_xattr(await machine.find(name), b"user.x", name.encode())
        await machine.write(name, name.encode())
    await machine.sync()
    (a, row, _), (b, _, _) = capture(lab, "FilePath", "a"), capture(lab, "FilePath", "b")
    assert await machine.read("b") == b"b"
    faults = lab.sandbox.faults
    with faults.hide_rows([a]), faults.alter_row(b, row):
        cold = await lab.machine()
        for load in cold.engine.headers.load_xattrs, cold.engine.headers.load_extra:
            with pytest.raises(Corrupt, match="not the one that it was listed as"):
                await load(await cold.find("a"))
        versions = await machine.fs.special.entries(await machine.fs.special.find(b".neofs/versions/a"))
    assert b not in {inode.base for inode in versions.values()}
