"""A worker's share of the CPU."""

import contextlib
from pathlib import Path


def set_session_niceness(pid: int, niceness: int) -> None:
    """Where sessions are scheduled as groups, only this counts. Unlike a process's own, anyone may set it back to 0."""
    with contextlib.suppress(OSError):
        Path(f"/proc/{pid}/autogroup").write_text(str(niceness))
