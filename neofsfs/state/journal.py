"""The journal of uploads. A Put is written here before it is sent, and leaves only when its outcome is recorded."""

import json
from dataclasses import dataclass
from pathlib import Path

from neofsfs.format.attributes import Header
from neofsfs.state.database import Database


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


class Journal:
    def __init__(self, db: Database, resume_logs: Path) -> None:
        self._db = db
        self._resume_logs = resume_logs
        resume_logs.mkdir(exist_ok=True)

    def all(self) -> list[Put]:
        return [
            Put(upload, ino, path, [(key, value) for key, value in json.loads(header)], *rest)
            for upload, ino, path, header, *rest in self._db.execute("SELECT * FROM put").fetchall()
        ]

    def has(self, upload: bytes) -> bool:
        return bool(self._db.value("SELECT 1 FROM put WHERE id = ?", upload))

    def uploads(self) -> set[bytes]:
        return {upload for (upload,) in self._db.execute("SELECT id FROM put")}

    def top_layer(self, ino: int) -> int | None:
        """Returns the highest layer that an upload of this inode reads, or None if there is no upload."""
        top: int | None = self._db.value("SELECT max(top_layer) FROM put WHERE ino = ?", ino)
        return top

    def add(self, put: Put) -> None:
        values = {**vars(put), "header": json.dumps(put.header)}
        self._db.execute(f"INSERT INTO put VALUES ({', '.join('?' * len(values))})", list(values.values()))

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
        query = "SELECT id FROM put UNION ALL SELECT id FROM object WHERE due IS NOT NULL"
        wanted = {key.hex() for (key,) in self._db.execute(query)}
        for file in self._resume_logs.iterdir():
            if file.name not in wanted:
                file.unlink()
