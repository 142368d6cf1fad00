"""The journal of uploads. A Put is written here before it is sent, and leaves only when its outcome is recorded."""

import json
from dataclasses import dataclass
from pathlib import Path

from neofsfs.format.attributes import FILE_ID, LAYER_OF, Header
from neofsfs.state.database import Database
from neofsfs.state.ranges import Range

_UPLOADS = "SELECT id FROM put UNION SELECT coalesce(layer_upload, id) FROM put UNION SELECT id FROM chain"


@dataclass
class Put:
    """A row of the `put` table."""

    id: bytes
    ino: int | None
    path: bytes
    header: Header
    epoch: int
    size: int = 0
    top_layer: int = 0
    data_gen: int = 0
    meta_gen: int = 0
    abandoned: bool = False
    # A manifest and a log entry both come with one new layer. The entry is its own.
    ranges: list[Range] | None = None  # of the content, in the order in which the new layer holds them
    kept: str = ""  # a manifest of the extents that stay in older layers; empty for a log entry
    source: bytes | None = None  # the manifest that those come from, or whose log the entry continues
    layer_upload: bytes | None = None  # the upload ID of a manifest's new layer,
    layer: bytes | None = None  # and its object ID once it is stored

    @property
    def is_log_entry(self) -> bool:
        return self.ranges is not None and not self.kept

    @property
    def file(self) -> bytes:
        """The ID that a layered file's manifests and layers share."""
        header = dict(self.header)
        return bytes.fromhex(header.get(FILE_ID) or header[LAYER_OF])


class Journal:
    def __init__(self, db: Database, resume_logs: Path) -> None:
        self._db = db
        self._resume_logs = resume_logs
        resume_logs.mkdir(exist_ok=True)

    def all(self) -> list[Put]:
        puts = []
        for row in self._db.execute("SELECT * FROM put").fetchall():
            put = Put(*row)
            put.header = [(key, value) for key, value in json.loads(row[3])]
            put.ranges = row[10] and [(start, end) for start, end in json.loads(row[10])]
            puts.append(put)
        return puts

    def has(self, upload: bytes) -> bool:
        return bool(self._db.value("SELECT 1 FROM put WHERE id = ?", upload))

    def is_sending(self, upload: bytes) -> bool:
        """Tells whether a Put that is not abandoned stores its object, or its layer, under this upload ID."""
        return bool(self._db.value("SELECT 1 FROM put WHERE ? IN (id, layer_upload) AND NOT abandoned", upload))

    def uploads(self) -> set[bytes]:
        """Returns the IDs of all uploads whose outcome is open."""
        return {upload for (upload,) in self._db.execute(_UPLOADS)}

    def top_layer(self, ino: int) -> int | None:
        """Returns the highest layer that an upload of this inode reads, or None if there is no upload."""
        top: int | None = self._db.value("SELECT max(top_layer) FROM put WHERE ino = ?", ino)
        return top

    def add(self, put: Put) -> None:
        ranges = None if put.ranges is None else json.dumps(put.ranges)
        values = {**vars(put), "header": json.dumps(put.header), "ranges": ranges}
        self._db.execute(f"INSERT INTO put VALUES ({', '.join('?' * len(values))})", list(values.values()))

    def note_layer(self, put: Put, layer: bytes) -> None:
        self._db.execute("UPDATE put SET layer = ? WHERE id = ?", (layer, put.id))

    def abandon(self, put: Put) -> None:
        """Marks a Put as never to be sent again, only cleaned up."""
        self._db.execute("UPDATE put SET abandoned = 1 WHERE id = ?", (put.id,))
        put.abandoned = True

    def remove(self, put: Put) -> None:
        self._db.execute("DELETE FROM put WHERE id = ?", (put.id,))

    def resume_log(self, key: bytes) -> str:
        """Returns the file in which the client notes how to resume the upload or the deletion with this ID."""
        return f"{self._resume_logs}/{key.hex()}"

    def sweep_resume_logs(self) -> None:
        query = f"{_UPLOADS} UNION SELECT id FROM object WHERE due IS NOT NULL"
        wanted = {key.hex() for (key,) in self._db.execute(query)}
        for file in self._resume_logs.iterdir():
            if file.name not in wanted:
                file.unlink()
