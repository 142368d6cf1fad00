"""Reads the files of both layouts straight from the sandbox, as docs/format.md says and without the product's code."""

import re
from typing import NamedTuple

from neofsfs.client.ids import decode_id, encode_id
from neofsfs.sandbox.status import StatusError


class MissingLayer(AssertionError):
    pass


class StoredFile(NamedTuple):
    id: bytes
    path: str
    size: int
    attributes: dict
    log: list  # a manifest's entries, the oldest first

    @property
    def is_layered(self):
        return "Posix-File" in self.attributes


def stored_files(sandbox, container):
    """Every plain file and manifest that is alive, shown or not."""
    live, files = sandbox.live_objects(container), []
    for one in live:
        if "Posix-File" in one.attributes:
            entries = (entry for entry in live if entry.attributes.get("Posix-Log") == encode_id(one.id))
            log = sorted(entries, key=_number)
            size = _size(log[-1]) if log else int(re.search(r";z=(\d+)", one.attributes["Posix-Meta"])[1])
            files.append(StoredFile(one.id, one.attributes["Posix-Path"], size, one.attributes, log))
        elif not (path := one.attributes.get("FilePath", "/")).endswith("/"):
            files.append(StoredFile(one.id, path, one.size, one.attributes, []))
    return files


def _number(entry):
    return int(entry.attributes["Posix-Log-Entry"].split()[0])


def _size(entry):
    return int(entry.attributes["Posix-Log-Entry"].split()[2])


def content(sandbox, container, file):
    """Raises StatusError if the file is being deleted."""

    def read_layer(key):
        try:
            return sandbox.payload(container, key)
        except StatusError:
            sandbox.payload(container, file.id)
            raise MissingLayer(f"the live manifest at {file.path} lacks the layer {encode_id(key)}") from None

    payload = sandbox.payload(container, file.id)
    if not file.is_layered:
        return payload
    data = bytearray(file.size)
    for word, *values in map(str.split, payload.decode().splitlines()):
        if word == "layer":
            layer = read_layer(decode_id(values[0]))
        elif word == "extent":
            start, length, offset = map(int, values)
            data[start : start + length] = layer[offset : offset + length]
    if [_number(entry) for entry in file.log] != list(range(1, len(file.log) + 1)):
        sandbox.payload(container, file.id)
        raise MissingLayer(f"the log of the live manifest at {file.path} has a gap or a fork")
    for entry in file.log:
        layer = read_layer(entry.id)
        for start, length in re.findall(r"(\d+)\+(\d+)", entry.attributes["Posix-Extents"]):
            data[int(start) : int(start) + int(length)], layer = layer[: int(length)], layer[int(length) :]
    return bytes(data)


def stored_contents(lab):
    """The path and bytes of each of those files."""
    files = stored_files(lab.sandbox, lab.container)
    return sorted((file.path, content(lab.sandbox, lab.container, file)) for file in files)
