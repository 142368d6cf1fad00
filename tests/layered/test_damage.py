"""A layered file that is damaged gives EIO with the cause in the log, and harms no other."""

import errno
import os
import stat

import pytest

from neofsfs.client.client import Client
from neofsfs.client.ids import encode_id
from neofsfs.format import attributes
from neofsfs.format.manifest import LOG_LENGTH_MAX, MANIFEST_BYTES_MAX, LogEntry
from neofsfs.format.meta import Meta
from tests.features.aids import fails_with
from tests.layered.aids import noise
from tests.support.mounts import Mount

SIZE = 300_000
DATA = noise(SIZE)


class Forged:
    """One layered file, stored by hand."""

    def __init__(self, sandbox, container, name):
        self._sandbox, self._container, self.name, self._file = sandbox, container, name, os.urandom(16)

    def put(self, header, payload):
        return self._sandbox.seed(self._container, [(dict(header), payload)])[0]

    def layer(self, file=None):
        return self.put(attributes.layer_header(file or self._file, os.urandom(16)), DATA)

    def manifest(self, layer=None, text=None, has_log=False):
        text = text or f"manifest 2 {SIZE}\nlayer {encode_id(layer or self.layer())} {SIZE}\nextent 0 {SIZE} 0\nend\n"
        meta = Meta(stat.S_IFREG | 0o644, 0, 0, 1, 1, 1, os.urandom(16), b"", file=self._file, size=SIZE)
        header = attributes.file_header(self.name.encode(), meta._replace(has_log=has_log), 1, xattrs={}, extra={})
        return self.put(header, text.encode())

    def entry(self, manifest, number, previous, payload=b"1234", size=SIZE):
        entry = LogEntry(b"", number, previous, size, 2, 2)
        return self.put(attributes.log_entry_header(self._file, os.urandom(16), manifest, entry, [(0, 4)], 2), payload)

    def log(self, *numbers, **last):
        manifest = previous = self.manifest(has_log=True)
        for number in numbers:
            previous = self.entry(manifest, number, previous, **(last if number == numbers[-1] else {}))
        return manifest, previous

    def deleted(self, object_id):
        with Client(self._sandbox.settings()) as client:
            client.container(self._container).delete(object_id)
        return object_id


def gap(file):
    manifest, second = file.log(1, 2)
    file.entry(manifest, 3, file.deleted(second))


def fork(file):
    manifest, _ = file.log(1, 2)
    file.entry(manifest, 1, manifest)


DAMAGE = {
    "garbage": (lambda file: file.manifest(text="\0\x1b[2J\xff"), "cannot be used"),
    "cut short": (lambda file: file.manifest(text=f"manifest 2 {SIZE}\n"), "does not begin and end"),
    "of another size": (lambda file: file.manifest(text="manifest 2 5\nend\n"), "describes 5 bytes"),
    "oversized": (lambda file: file.manifest(text="x" * (MANIFEST_BYTES_MAX + 1)), "longer than 8 MiB"),
    "nested": (lambda file: file.manifest(file.put({"Posix-File": "00"}, DATA)), "not a layer of this file"),
    "another file's layer": (lambda file: file.manifest(file.layer(os.urandom(16))), "not a layer of this file"),
    "a layer never stored": (lambda file: file.manifest(os.urandom(32)), "is missing"),
    "a deleted layer": (lambda file: file.manifest(file.deleted(file.layer())), "is missing"),
    "a gap in the log": (gap, "has a gap"),
    "a forked log": (fork, "forks at entry 1"),
    "a skipped number": (lambda file: file.log(1, 3), "out of order"),
    "a log that starts late": (lambda file: file.log(2), "has a gap"),
    "a long log": (lambda file: file.log(LOG_LENGTH_MAX + 1), "more than 256 entries"),
    "a short entry": (lambda file: file.log(1, payload=b"12"), "not as long as its extents"),
    "a shrinking entry": (lambda file: file.log(1, size=100), "makes the file shorter"),
}


@pytest.mark.parametrize("layout", ["plain", "layered"])
def test_damage_gives_an_error_for_that_file_alone(sandbox, tmp_path, layout):
    container = sandbox.create_container()
    Forged(sandbox, container, "sound").log(1, 2)
    for name, (forge, _) in DAMAGE.items():
        forge(Forged(sandbox, container, name))
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, "--layout", layout) as mount:
        assert sorted(os.listdir(mount.path)) == sorted([*DAMAGE, "sound"])
        for name, (_, cause) in DAMAGE.items():
            logged = len(mount.log())
            with fails_with(errno.EIO):
                (mount.path / name).read_bytes()
            assert cause in mount.log()[logged:], name
        assert (mount.path / "sound").read_bytes() == b"1234" + DATA[4:]

        (mount.path / "garbage").write_bytes(DATA)
        for name in DAMAGE.keys() - {"garbage"}:
            (mount.path / name).unlink()
        mount.run("gc", mount.path, "--older-than", "0s", "--yes")
        assert "Traceback" not in mount.log() and "\x1b" not in mount.log()
        mount.remount()
        files = {file.name: file.read_bytes() for file in mount.path.iterdir()}
        assert files == {"garbage": DATA, "sound": b"1234" + DATA[4:]}
