"""No key and nonce ever seal two plaintexts, whatever happens to the mount and its state directory."""

import contextlib
import hashlib
import os
import shutil

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from neofsfs.encryption import age
from neofsfs.sync.push import edits, streaming
from neofsfs.worker import jobs
from tests.encryption.sealed import MIB, half_written, in_sealed_lab, write_in_steps
from tests.layered.aids import noise, patched
from tests.support.machines import orphaned_children, until

DATA = noise(6 * MIB)
pytestmark = pytest.mark.parametrize("layout", ["plain", "layered"])


@pytest.fixture(autouse=True)
def _record_every_sealing(monkeypatch):
    plaintexts, endings = {}, {}

    class Recording:
        def __init__(self, key):
            self._key, self._cipher = key, ChaCha20Poly1305(key)
            self.decrypt = self._cipher.decrypt

        def encrypt(self, nonce, data, associated):
            plaintexts.setdefault((self._key, nonce), set()).add(hashlib.sha256(data).digest())
            endings.setdefault((self._key, nonce[:-1]), set()).add(nonce[-1])
            return self._cipher.encrypt(nonce, data, associated)

    monkeypatch.setattr(age, "ChaCha20Poly1305", Recording)
    monkeypatch.setattr(streaming, "STEP", MIB)
    monkeypatch.setattr(edits, "_MAX_AGE", 3600)  # so that the open file is not stored halfway
    yield
    assert len(plaintexts) > 32
    assert {len(each) for each in (*plaintexts.values(), *endings.values())} == {1}


@contextlib.asynccontextmanager
async def and_again_from_a_copy(machine):
    """Kills the machine, runs the block after a restart, and then goes back to the state directory as it was."""
    state = machine.settings.state_dir
    await machine.kill()
    shutil.copytree(state, copy := state.with_name("copy"))
    await machine.start()
    yield
    await machine.kill()
    shutil.rmtree(state)
    copy.rename(state)


def damage_spool(machine, offset):
    """Changes a byte of the largest layer."""
    with open(max(machine.settings.state_dir.glob("spool/*"), key=os.path.getsize), "r+b") as file:
        os.pwrite(file.fileno(), bytes([DATA[offset] ^ 1]), offset)
    return patched(DATA, offset, bytes([DATA[offset] ^ 1]))


async def about_to_send(lab, monkeypatch, layout, ahead):
    """Gives a machine whose Put of DATA is on disk, and stalled."""
    if ahead:
        machine, handle = await half_written(lab, layout, DATA)
        machine.stalled = jobs.Store
        machine.fs.files.release(handle)
    else:
        monkeypatch.setattr(streaming, "STEP", 1 << 40)
        machine = await lab.machine(layout=layout)
        machine.stalled = jobs.Store
        await machine.write("file", DATA)
    await until(lambda: any(put.size == len(DATA) for put in machine.state.journal.all()))
    await machine.engine.disk_sync.sync(await machine.find("file"))
    return machine


@pytest.mark.parametrize("power_cut", [False, True])
@pytest.mark.parametrize("ahead", [False, True])
@in_sealed_lab
async def test_an_upload_that_is_cut_off_again_and_again(lab, monkeypatch, layout, ahead, power_cut):
    machine = await about_to_send(lab, monkeypatch, layout, ahead)
    for skip in (0, 1):
        with machine.struck_after_write(skip):
            machine.stalled = ()
            await machine.ended.wait()
        machine.stalled = jobs.Store
        await (machine.cut_power() if power_cut else machine.start())
    machine.stalled = ()
    assert not await machine.sync()
    assert await lab.cold_files() == {"file": DATA}
    assert orphaned_children(lab.sandbox, lab.container) == 0


@in_sealed_lab
async def test_two_copies_of_a_state_directory_that_go_on_differently(lab, layout):
    machine, _ = await half_written(lab, layout, DATA)
    machine.offline = True  # so that each restart adds to the file before it is stored
    with machine.state.db:
        machine.state.content(await machine.find("file")).save_checksums()  # or their loss would end the chain

    async def append(tail):
        await machine.write("file", tail, len(DATA))
        machine.offline = False
        await machine.engine.network.connect().outcome()
        assert not await machine.sync()
        assert DATA + tail in (await lab.cold_files()).values()

    async with and_again_from_a_copy(machine):
        await append(noise(2 * MIB, 1))
    machine.offline = True
    await machine.start()
    await append(noise(MIB, 2))


@pytest.mark.parametrize("ahead", [False, True])
@in_sealed_lab
async def test_a_restored_spool_that_is_damaged_and_has_no_checksums(lab, monkeypatch, layout, ahead):
    machine = await about_to_send(lab, monkeypatch, layout, ahead)
    async with and_again_from_a_copy(machine):
        machine.stalled = ()
        assert not await machine.sync()
    damaged = damage_spool(machine, 5 * MIB)
    machine.reboot()  # which forgets the checksums
    await machine.start()
    assert not await machine.sync()
    assert damaged in (await lab.cold_files()).values()


@in_sealed_lab
async def test_a_spool_that_is_damaged_while_it_is_sent_ahead(lab, layout):
    machine, handle = await half_written(lab, layout, DATA)
    (chain,) = machine.state.spool.chains.by_layer.values()
    damage_spool(machine, chain.sent.size + 1)  # in the chunk of which a part has been sent
    await write_in_steps(machine, handle, noise(2 * MIB, 1), len(DATA))
    machine.fs.files.release(handle)
    assert "is damaged" in (await machine.sync())[0]["error"]
    assert await lab.cold_files() == {"file": b""}
