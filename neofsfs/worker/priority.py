"""Sets a worker's share of the CPU."""

import contextlib
import os
from pathlib import Path

CHANGE_INTERVAL = 0.11  # the kernel takes one change in a tenth of a second from all ordinary users together


def lower(niceness: int) -> None:
    """Makes this process, and the threads that it starts from now on, give way to others."""
    os.nice(niceness)
    set_session_niceness(os.getpid(), niceness)
    # A thread that is woken to take Python's lock then does not push aside the one that is about to want it back.
    with contextlib.suppress(OSError):
        if os.sched_getscheduler(0) != os.SCHED_IDLE:  # which the user chose, and is lower still
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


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
