"""What the upload or deletion of a split object must remember across a crash, as lines appended to a file.

A chain is noted durably before any of it is sent, so it can always be cleaned up. Stored children are noted without
syncing: losing such a line only means sending the child again. A torn or unknown line is skipped.
Of a chain that is sent ahead, each child is noted durably both before and after it is sent.
"""

import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import Child


class Planned(NamedTuple):
    """A child of a chain that is sent ahead. Nodes may hold it, so no other may take its place."""

    child: Child
    digest: bytes  # of its payload
    draft: bytes  # its encoded version, owner, epoch and session, from which a repeat gets the same ID
    is_last: bool


class ResumeLog:
    """The progress of one upload or deletion. Without a path it is kept only in memory."""

    def __init__(self, path: Path | None) -> None:
        self.durable = path is not None
        self.chains: dict[bytes, int] = {}  # the first child's ID and the child size of each chain that we cut
        self.streams: set[int] = set()  # the child sizes of chains that a node cut, whose IDs we never learn
        self.sessions: set[bytes] = set()  # the IDs of sessions in which a node cut this upload and no other
        self.ahead: list[Planned] = []
        self.stored: set[bytes] = set()
        self._path = path
        self._lock = threading.Lock()
        with suppress(FileNotFoundError):
            for line in path.read_text(errors="replace").splitlines() if path else ():
                with suppress(ValueError):
                    self._apply(line)

    def note_chain(self, first_child: bytes, child_size: int) -> None:
        self._append(f"chain {child_size} {first_child.hex()}", sync=True)

    def note_stream(self, child_size: int) -> None:
        self._append(f"stream {child_size} .", sync=True)

    def note_session(self, session_id: bytes) -> None:
        self._append(f"session {session_id.hex()} .", sync=True)

    def note_ahead(self, planned: Planned) -> None:
        child, digest, draft, is_last = planned
        fields = f"{child.id.hex()} {child.offset} {child.size} {digest.hex()} {draft.hex()}"
        self._append(f"ahead {fields} {'last' if is_last else 'more'}", sync=True)

    def note_stored(self, child: bytes) -> None:
        self._append(f"stored {child.hex()}", sync=bool(self.ahead))

    def distrust_stored(self) -> None:
        if self.stored:
            self._append("distrust", sync=False)

    def _apply(self, line: str) -> None:
        match line.split():
            case ["chain", size, first] if len(first) == 2 * ID_SIZE and int(size) > 0:
                self.chains[bytes.fromhex(first)] = int(size)
            case ["ahead", child_id, offset, size, digest, draft, "more" | "last" as end]:
                child = Child(bytes.fromhex(child_id), int(offset), int(size))
                self.ahead.append(Planned(child, bytes.fromhex(digest), bytes.fromhex(draft), end == "last"))
                if not child.offset:
                    self.chains[child.id] = child.size
            case ["stream", size, "."]:
                self.streams.add(int(size))
            case ["session", session_id, "."]:
                self.sessions.add(bytes.fromhex(session_id))
            case ["stored", child]:
                self.stored.add(bytes.fromhex(child))
            case ["distrust"]:
                self.stored.clear()

    def _append(self, line: str, *, sync: bool) -> None:
        with self._lock:
            self._apply(line)
            if self._path is None:
                return
            with open(self._path, "a", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(f"\n{line}")  # the newline first, to end a line that a crash tore
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
            if sync:
                directory = os.open(self._path.parent, os.O_RDONLY)
                try:
                    os.fsync(directory)
                finally:
                    os.close(directory)
