"""A search row may hide an object for a while. It never destroys one."""

import base64
import os
import re
import stat

import pytest
import trio

from neofsfs.client.errors import NotFound
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BytesSource
from neofsfs.client.object.headers import NONCE
from neofsfs.format.attributes import COMPANION_PATH
from neofsfs.format.meta import format_meta, parse_meta
from neofsfs.sync.push import redelivery
from neofsfs.worker.jobs import Delete
from tests.layered.aids import MIB, Database, layered, log_entries, manifests, noise, store
from tests.support.clients import Session
from tests.support.machines import in_lab, until
from tests.support.mounts import Mount

pytestmark = pytest.mark.sandbox(nodes=2)


def id_of(lab, data):
    live = lab.sandbox.live_objects(lab.container)
    return next(one.id for one in live if lab.sandbox.payload(lab.container, one.id) == data)


def contents(lab):
    return sorted(data for _, data in lab.stored())


async def with_files(lab, **files):
    machine = await lab.machine()
    for name, data in files.items():
        await machine.write(name, data)
    await machine.sync()
    return machine


async def settled(machine):
    for _ in range(2):
        await machine.refresh()
        assert not await machine.sync()
    return await machine.files()


@in_lab
async def test_a_false_missed_tombstone_in_a_listing(lab, caplog):
    await with_files(lab, a=b"precious")
    lab.sandbox.faults.claim_deleted(id_of(lab, b"precious"), missed=True)
    assert await settled(await lab.machine()) == {"a": b"precious"}
    assert contents(lab) == [b"precious"]
    assert "no tombstone" in caplog.text


@in_lab
async def test_a_false_missed_tombstone_is_not_redelivered(lab, monkeypatch):
    monkeypatch.setattr(redelivery, "_SHORTEST_PAUSE", 0.05)
    machine = await with_files(lab, a=b"precious")
    await machine.kill()
    fault = lab.sandbox.faults.claim_deleted(id_of(lab, b"precious"), missed=True)
    await machine.start()
    await until(lambda: fault.hits)
    await trio.sleep(0.5)
    assert contents(lab) == [b"precious"]


@in_lab
async def test_false_tombstones_of_files_that_a_listing_leaves_out(lab, caplog):
    files = {f"f{number}": b"%d" % number for number in range(20)}
    machine, faults = await with_files(lab, **files), lab.sandbox.faults
    ids = [one.id for one in lab.sandbox.live_objects(lab.container) if "FilePath" in one.attributes]
    faults.hide_rows(ids)
    for object_id in ids:
        faults.claim_deleted(object_id)
    await machine.refresh()
    faults.clear()
    assert await settled(machine) == dict(lab.stored()) == files
    assert "is not deleted" in caplog.text


@in_lab
async def test_a_death_that_the_first_release_recorded_is_no_evidence(lab):
    await with_files(lab, a=b"precious")
    (victim,) = lab.sandbox.live_objects(lab.container)
    with lab.sandbox.faults.hide_rows([victim.id]):
        machine = await lab.machine()
    with machine.state.db:
        machine.state.db.execute("INSERT INTO dead VALUES (?, 1e9)", (victim.id,))
    assert await settled(machine) == {"a": b"precious"}


@pytest.mark.parametrize("act", ["write", "remove", "rename", "prune"])
@in_lab
async def test_a_false_claim_to_replace_a_concurrent_version(lab, act):
    one, other = await lab.machine(), await lab.machine()
    await one.write("a", b"shown", fsync=True)
    await other.write("a", b"precious", fsync=True)
    with lab.sandbox.faults.claim_replaced(id_of(lab, b"precious"), by=id_of(lab, b"shown")):
        third = await lab.machine()
        assert await third.files() == {"a": b"shown"}
        if act == "prune":
            await third.fs.commands.prune(b"", -60, False)
        else:
            await getattr(third, act)(*{"write": ("a", b"new"), "remove": ("a",), "rename": ("a", "b")}[act])
        assert not await third.sync()
    assert b"precious" in contents(lab)
    assert b"precious" in (await lab.cold_files()).values()


@in_lab
async def test_a_false_claim_is_not_passed_on_to_the_next_version(lab):
    one, other, faults = await lab.machine(), await lab.machine(), lab.sandbox.faults
    await one.write("a", b"shown", fsync=True)
    await other.write("a", b"precious", fsync=True)
    victim = id_of(lab, b"precious")
    with faults.claim_replaced(victim, by=id_of(lab, b"shown")), faults.hide_rows([victim]):
        await with_files(lab, a=b"new")
    assert sorted((await lab.cold_files()).values()) == [b"new", b"precious"]


@pytest.mark.parametrize("role", ["tags", "companion", "older version"])
@in_lab
async def test_a_file_that_is_listed_as_part_of_a_removed_one(lab, role):
    victim, removed = lab.sandbox.seed(
        lab.container, [({"FilePath": "d/kept"}, b"precious"), ({"FilePath": "a", "Timestamp": "5"}, b"removed")]
    )
    faults = lab.sandbox.faults
    if role == "tags":
        faults.claim_tag(victim, of=removed)
    elif role == "older version":
        faults.alter_row(victim, {"FilePath": "a", "Timestamp": "1"})
    else:
        writer = await lab.machine()
        await writer.change("a", mode=0o600)
        await writer.sync()
        (companion,) = (one for one in lab.sandbox.live_objects(lab.container) if "Posix-Path" in one.attributes)
        faults.alter_row(victim, {**companion.attributes, "FilePath": None})
    machine = await lab.machine()
    await machine.remove("a")
    assert not await machine.sync()
    assert contents(lab) == [b"precious"]


@in_lab
async def test_a_false_upload_id_on_a_removed_file(lab):
    await with_files(lab, a=b"removed", b=b"precious")
    metas = {one.id: one.attributes["Posix-Meta"] for one in lab.sandbox.live_objects(lab.container)}
    removed, victim, faults = id_of(lab, b"removed"), id_of(lab, b"precious"), lab.sandbox.faults
    own, false = (parse_meta(metas[key]) for key in (removed, victim))
    with faults.alter_row(removed, {"Posix-Meta": format_meta(own._replace(upload=false.upload))}):
        with faults.hide_rows([victim]):
            machine = await lab.machine()
        await machine.remove("a")
        await machine.sync()
    assert await settled(machine) == {"b": b"precious"}


@pytest.mark.parametrize("field", [NONCE, "$Object:split.first"])
def test_a_file_that_is_listed_as_left_by_an_upload(sandbox, field):
    container, nonce = sandbox.create_container(), os.urandom(16).hex()
    session, header = Session(sandbox, container), [("FilePath", "abandoned"), (NONCE, nonce)]
    (victim,) = sandbox.seed(container, [({"FilePath": "kept"}, b"precious")])
    root = session.container.put(header, BytesSource(bytes(sandbox.max_object_size + 1)), epoch=sandbox.epoch)
    first = session.container.describe(root)["children"][0]["id"]
    sandbox.faults.add_row(victim, {field: nonce if field == NONCE else first})
    session.container.abandon(header, epoch=sandbox.epoch, resume_log=None)
    session.client.close()
    assert [one.id for one in sandbox.live_objects(container)] == [victim]


def test_a_file_that_is_listed_as_a_child_of_a_deleted_one(sandbox):
    container = sandbox.create_container()
    session = Session(sandbox, container)
    (victim,) = sandbox.seed(container, [({"FilePath": "kept"}, b"precious")])
    root = session.put(bytes(sandbox.max_object_size + 1))
    first = session.container.describe(root)["children"][0]["id"]
    sandbox.faults.add_row(victim, {"$Object:split.first": first})
    session.container.delete(root)
    session.client.close()
    assert [one.id for one in sandbox.live_objects(container)] == [victim]


@in_lab
async def test_removing_files_reads_no_header(lab, monkeypatch):
    monkeypatch.setattr("neofsfs.client.object.race._LEAST_DELAY", 30)  # or a slow Head goes to a second holder too
    await with_files(lab, a=b"1", b=b"2")
    machine = await lab.machine()
    (times,) = (one.id for one in lab.sandbox.live_objects(lab.container, times=True) if "Posix-Path" in one.attributes)
    heads = []
    lab.sandbox.faults.hook(lambda call: heads.append(call.request.body.address.object_id.value), kind="head")
    await machine.remove("a")
    await machine.remove("b")
    await machine.sync()
    assert (lab.stored(), heads) == ([], [times])  # the root's earlier times, which no system call removed


@in_lab
async def test_a_companion_stays_while_its_file_is_only_said_to_be_gone(lab):
    writer = await with_files(lab, a=b"precious")
    await writer.change("a", mode=0o600)
    await writer.sync()
    target, faults = id_of(lab, b"precious"), lab.sandbox.faults

    def asks_for_target(call):
        return call.request.body.address.object_id.value == target

    with faults.hide_rows([target]), faults.refuse(2052, kind="head", when=asks_for_target):
        await settled(writer)
    assert (await (await lab.machine()).find("a")).mode & 0o777 == 0o600


@pytest.mark.parametrize("collector", ["remover", "changer", "newcomer"])
def test_a_companion_goes_after_its_file(network, tmp_path, collector):
    container = network.create_container()
    place, options = (network.endpoints, network.key_file, container), ("--metadata-ttl", "inf")
    with Mount(*place, tmp_path / "a", *options) as changer, Mount(*place, tmp_path / "b", *options) as remover:
        (changer.path / "f").write_bytes(b"x")
        changer.sync()
        remover.run("refresh", remover.path)
        (changer.path / "f").chmod(0o600)
        changer.sync()
        (remover.path / "f").unlink()
        remover.sync()
        assert network.find(container, "--filters", "Posix-Path EQ f")
        mount = remover if collector == "remover" else changer
        if collector == "newcomer":
            mount.remount()
        mount.run("refresh", mount.path)
        mount.sync()
        assert not network.find(container, "--filters", "Posix-Path EQ f")


async def with_folder_made_twice(lab):
    machines = [await lab.machine(write_delay=600) for _ in range(2)]
    for machine in machines:
        await machine.mkdir("d")
    for machine in machines:
        await machine.sync()
    return await lab.machine()


def stored_paths(lab):
    return [one.attributes["FilePath"] for one in lab.sandbox.live_objects(lab.container)]


@pytest.mark.parametrize("moves", [False, True])
@in_lab
async def test_a_folder_that_two_mounts_made_goes_whole(lab, moves):
    machine = await with_folder_made_twice(lab)
    with lab.sandbox.faults.delay(0.3, kind="head"):  # the winner's tombstone would come first
        await (machine.rename("d", "e") if moves else machine.remove("d"))
        assert not await machine.sync()
    assert stored_paths(lab) == ["e/"] * moves


@in_lab
async def test_a_deletion_is_not_given_up_at_one_not_found(lab):
    machine = await with_folder_made_twice(lab)
    run, failed = machine.engine.network.run, []

    async def run_with_holders_down(job, *more):
        if isinstance(job, Delete) and not failed:
            failed.append(job)
            raise NotFound("object not found")
        return await run(job, *more)

    machine.engine.network.run = run_with_holders_down
    await machine.remove("d")
    assert not await machine.sync()
    assert failed and not stored_paths(lab)


@in_lab
async def test_removing_a_file_does_not_delete_another_that_a_false_row_puts_beside_it(lab):
    await with_files(lab, precious=b"unrelated", junk=b"junk")
    victim = id_of(lab, b"unrelated")
    with lab.sandbox.faults.alter_row(victim, {"FilePath": "junk", "FileName": "junk", "Timestamp": "1"}):
        visitor = await lab.machine()
        await visitor.remove("junk")
        await visitor.sync()
    assert (await lab.cold_files()).get("precious") == b"unrelated", lab.stored()


@pytest.mark.parametrize(
    "changes",
    [{"FilePath": "elsewhere"}, {"FilePath": None}, {"$Object:payloadLength": "3"}, {"S3-Meta-DeleteMarker": "true"}],
    ids=["another path", "bare name", "another size", "delete marker"],
)
@in_lab
async def test_a_false_row_is_corrected_by_the_next_true_listing(lab, changes):
    writer = await lab.machine()
    await writer.mkdir("d")
    await writer.write("d/a", b"precious")
    await writer.sync()
    victim = id_of(lab, b"precious")
    with lab.sandbox.faults.alter_row(victim, changes):
        machine = await lab.machine()
    await machine.crash()
    await machine.refresh()
    assert await machine.files() == {"d/a": b"precious"}
    await machine.remove("d/a")
    assert not await machine.sync() and not lab.stored()


@pytest.mark.parametrize("size", ["0", "3"])
@pytest.mark.parametrize("change", ["rename", "append"])
@in_lab
async def test_a_false_size_does_not_cut_a_file_short(lab, size, change):
    await with_files(lab, a=b"precious")
    with lab.sandbox.faults.alter_row(id_of(lab, b"precious"), {"$Object:payloadLength": size}):
        machine = await lab.machine()
    await (machine.rename("a", "b") if change == "rename" else machine.write("a", b"!", offset=int(size)))
    await machine.sync()
    assert b"precious" in (await lab.cold_files()).values()


@pytest.mark.parametrize("change", ["rename", "append"])
@in_lab
async def test_a_manifest_that_is_listed_as_a_plain_file_is_not_replaced_by_its_text(lab, change):
    data = noise(MIB)
    await store(lab, {"a": data})
    (manifest,) = manifests(lab)
    as_plain = {"FilePath": "a", COMPANION_PATH: None, "Posix-Meta": None}
    with lab.sandbox.faults.alter_row(manifest.id, as_plain):
        machine = await lab.machine()
    size = (await machine.find("a")).size
    assert size < len(data)
    await (machine.rename("a", "b") if change == "rename" else machine.write("a", b"!", offset=size))
    await machine.sync()
    assert data in (await lab.cold_files()).values()


@pytest.mark.parametrize("claim", ["t=p", "t=s", "t=l"])
@in_lab
async def test_a_file_that_is_listed_as_another_type_outlives_a_rename(lab, claim):
    await with_files(lab, a=b"precious")

    def retyped(meta):
        return meta.replace("t=f", claim) + (";s=ZWxzZS9oZXI" if claim == "t=l" else "")

    with lab.sandbox.faults.alter_row(id_of(lab, b"precious"), {"Posix-Meta": retyped}):
        machine = await lab.machine()
    assert not stat.S_ISREG((await machine.find("a")).mode)
    await machine.rename("a", "b")
    await machine.sync()
    assert ("a", b"precious") in lab.stored()


def with_meta(**fields):
    return {"Posix-Meta": lambda meta: format_meta(parse_meta(meta)._replace(**fields))}


@pytest.mark.parametrize("length", [8, 300], ids=["in the row", "in the payload"])
@in_lab
async def test_a_link_that_is_listed_with_another_target_outlives_a_rename(lab, length):
    writer, target = await lab.machine(), b"p" * length
    await writer.symlink("a", target)
    await writer.sync()
    false_target = base64.urlsafe_b64encode(b"e" * length).decode().rstrip("=")
    lie = {"Posix-Meta": lambda meta: re.sub(";s=[^;]*", "", meta) + f";s={false_target}"}
    with lab.sandbox.faults.alter_row(id_of(lab, target), lie):
        machine = await lab.machine()
    await machine.rename("a", "b")
    await machine.sync()
    assert ("a", target) in lab.stored()


@pytest.mark.parametrize("name_is_reused", [False, True])
@pytest.mark.parametrize("lie", [{"has_xattrs": False}, {"mode": stat.S_IFREG | 0o4777}], ids=["xattrs", "mode"])
@in_lab
async def test_metadata_that_a_row_falsifies_outlives_a_rename(lab, lie, name_is_reused):
    writer = await with_files(lab, a=b"replaced")
    await writer.write("a", b"precious")
    await writer.change("a", mode=0o600)
    await writer.fs.metadata.set_xattr(await writer.find("a"), b"user.note", b"kept")
    await writer.sync()
    with lab.sandbox.faults.alter_row(id_of(lab, b"precious"), with_meta(**lie)):
        machine = await lab.machine()
    await machine.rename("a", "b")
    if name_is_reused:  # storing it takes the rows at that path from their headers
        await machine.write("a", b"newer", fsync=True)
    await machine.sync()
    cold = await lab.machine()
    found = [(stat.S_IMODE(one.mode), await cold.fs.metadata.list_xattrs(one)) for one in cold.inodes().values()]
    assert (0o600, [b"user.note"]) in found


async def told_of_a_false_link(lab, *, a, x, counter):
    """Stores `a`, and `x` with a hard link `y`. Returns a machine to which `a` was listed as a third link."""
    writer = await with_files(lab, a=a)
    await writer.write("x", x)
    await writer.link("x", "y")
    await writer.sync()
    linked = await writer.find("x")
    lie = with_meta(group=linked.link_group, counter=counter, mtime=linked.mtime)
    with lab.sandbox.faults.alter_row(id_of(lab, a), lie):
        return await lab.machine()


@in_lab
async def test_a_file_that_is_listed_as_a_hard_link_to_another_outlives_a_rename(lab):
    machine = await told_of_a_false_link(lab, a=b"precious", x=b"whatever", counter=0)
    assert await machine.read("a") == b"whatever"
    await machine.rename("a", "b")
    await machine.sync()
    assert ("a", b"precious") in lab.stored()


@pytest.mark.parametrize("change", ["rename", "chmod", "link"])
@in_lab
async def test_hard_links_outlive_a_file_that_is_listed_as_their_newest(lab, change):
    machine = await told_of_a_false_link(lab, a=b"whatever", x=b"precious", counter=99)
    assert await machine.read("x") == b"whatever"
    await (machine.change("x", mode=0o600) if change == "chmod" else getattr(machine, change)("x", "z"))
    await machine.sync()
    assert {("a", b"whatever"), ("x", b"precious"), ("y", b"precious")} <= set(lab.stored())


@pytest.mark.parametrize("lie", [{"target": b"else/her"}, {"uid": 6}, {"mode": stat.S_IFIFO, "target": None}], ids=str)
@in_lab
async def test_a_link_whose_companion_is_listed_falsely_outlives_a_rename(lab, lie):
    writer = await lab.machine()
    await writer.symlink("a", b"precious")
    await writer.sync()
    await writer.change("a", uid=5)
    await writer.sync()
    (companion,) = (one for one in lab.sandbox.live_objects(lab.container) if "Posix-Of" in one.attributes)
    with lab.sandbox.faults.alter_row(companion.id, with_meta(**lie)):
        machine = await lab.machine()
    await machine.rename("a", "b")
    await machine.sync()
    link = await (await lab.machine()).find("a")
    assert (link.target, link.uid) == (b"precious", 5)


async def with_open_log(lab):
    """Returns a killed machine, and what its file holds after four commits."""
    machine = await layered(lab)
    await machine.write("a", data := noise(400_000))
    await machine.sync()
    database = await Database.left_open(machine, "a", data)
    await database.commit(4)
    await machine.kill()
    return machine, database.data


@pytest.mark.parametrize("change", ["rename", "write"])
@pytest.mark.parametrize("victim", ["a new mount", "the manifest's writer"])
@pytest.mark.parametrize(("entry", "size"), [("stored", 0), ("stored", 400_000), ("invented", 0)])
@in_lab
async def test_a_log_entry_that_is_falsely_listed_as_the_last_costs_no_commit(lab, entry, size, victim, change):
    machine, data = await with_open_log(lab)
    (first,) = (one for one in log_entries(lab) if one.attributes["Posix-Log-Entry"].startswith("1 "))
    _, previous, _, *times = first.attributes["Posix-Log-Entry"].split()
    lie = {**first.attributes, "$Object:ROOT": "1", "Posix-Log-Entry": " ".join(["9", previous, str(size), *times])}
    with lab.sandbox.faults.add_row(listed := first.id if entry == "stored" else os.urandom(32), lie):
        machine = await (layered(lab) if victim == "a new mount" else machine.start())
        await machine.refresh()
    file = await machine.find("a")
    assert (file.base_head, file.size) == (listed, size)
    await (machine.rename("a", "b") if change == "rename" else machine.write("a", b"!", offset=0))
    await machine.sync()
    assert data in (await lab.cold_files()).values()


@in_lab
async def test_a_log_entry_that_is_listed_but_not_found_for_a_while_undoes_nothing(lab):
    _, data = await with_open_log(lab)
    machine, entries = await layered(lab), {one.id for one in log_entries(lab)}
    assert await machine.read("a") == data
    await machine.crash()

    def is_entry(call):
        return call.request.body.address.object_id.value in entries

    with lab.sandbox.faults.refuse(2049, kind="head", when=is_entry):
        await machine.rename("a", "b")
        await until(lambda: any(upload.trouble for upload in machine.engine.uploads.active))
    assert not await machine.sync()
    assert await lab.cold_files() == {"b": data}


@in_lab
async def test_a_link_whose_object_was_inspected_can_still_be_removed(lab):
    writer = await lab.machine()
    await writer.symlink("a", b"target")
    await writer.sync()
    machine = await lab.machine()
    inode = await machine.find("")
    for name in (b".neofs", b"objects", encode_id(id_of(lab, b"target")).encode()):
        inode = await machine.fs.lookups.lookup(inode, name)
    assert await machine.fs.metadata.get_xattr(inode, b"user.neofs.attr.FilePath") == b"a"
    await machine.remove("a")
    await machine.sync()
    assert not lab.stored()


@in_lab
async def test_a_false_second_place_for_a_known_object_is_not_shown(lab):
    machine = await with_files(lab, a=b"precious")
    await machine.mkdir("d")
    await machine.sync()
    with lab.sandbox.faults.add_row(id_of(lab, b"precious"), {"FilePath": "d/ghost"}):
        await machine.refresh()
    assert await machine.files() == {"a": b"precious"}
