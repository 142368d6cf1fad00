"""What the tests of sealed objects share."""

import functools
import os

from neofsfs.encryption import age
from neofsfs.encryption.keys import ContainerKey
from neofsfs.format.sealing import PATHS, Sealer
from tests.support.machines import in_lab, until

KEY = ContainerKey(bytes(range(32)))
MIB = 1 << 20


def in_sealed_lab(test):
    @functools.wraps(test)
    async def with_key(lab, **fixtures):
        lab.container_key = KEY.secret
        await test(lab=lab, **fixtures)

    return in_lab(with_key)


def opened(lab):
    """Each live object that authenticates, with its attributes in plain text."""
    sealer = Sealer(KEY, lab.container)
    for one in lab.sandbox.live_objects(lab.container):
        if found := sealer.open(one.attributes, one.size):
            paths = {key: sealer.paths.open(one.attributes[key]) for key in PATHS if key in one.attributes}
            yield one, found.attributes | paths


def capture(lab, attribute, value=None):
    """What a stranger can copy of the newest such object: its ID, attributes and payload."""
    one = [one for one, plain in opened(lab) if attribute in plain and value in (None, plain[attribute])][-1]
    attributes = {key: value for key, value in one.attributes.items() if key != "Posix-Blocks"}
    return one.id, attributes, lab.sandbox.payload(lab.container, one.id)


def plant(lab, attributes, payload, copies=1):
    """Returns the IDs. Among several copies, one is likely to have a higher ID than the original."""
    objects = [({**attributes, "Copy": os.urandom(8).hex()}, payload) for _ in range(copies)]
    return lab.sandbox.seed(lab.container, objects)


def flipped(data, offset):
    return data[:offset] + bytes([data[offset] ^ 1]) + data[offset + 1 :]


def decrypted(lab, object_id):
    return age.decrypt(lab.sandbox.payload(lab.container, object_id), [KEY.identity])


async def write_in_steps(machine, handle, data, offset=0):
    """Lets what can be sent ahead be sent after each MiB."""
    inode = await machine.find("file")
    for start in range(0, len(data), MIB):
        await machine.fs.files.write(handle, offset + start, data[start : start + MIB])
        await until(lambda: not machine.engine.streaming.sending(inode))


async def half_written(lab, layout, data):
    """Gives a machine that has written the data to "file" and sent some, and the open handle."""
    machine = await lab.machine(layout=layout)
    await machine.write("file", b"")
    await machine.sync()
    handle = machine.fs.files.open(await machine.find("file"), os.O_WRONLY | os.O_TRUNC, 0)
    await write_in_steps(machine, handle, data)
    assert next(iter(machine.state.spool.chains.by_layer.values())).children
    return machine, handle
