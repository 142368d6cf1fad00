"""Sets a worker's share of the CPU."""

from pathlib import Path

CHANGE_INTERVAL = 0.11  # the kernel takes one change in a tenth of a second from all ordinary users together


def set_session_niceness(pid: int, niceness: int) -> bool:
    """Sets the niceness of a process's session, and returns False if it has to be tried again.

    Where sessions are scheduled as groups, only this counts. Unlike a process's own, anyone may set it back to 0.
    """
    group = Path(f"/proc/{pid}/autogroup")
    try:
        if group.read_text().split()[-1:] != [str(niceness)]:
            group.write_text(str(niceness))
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
