"""Refusals that a local filesystem would make too."""

import os


class Refusal(Exception):
    """An ordinary answer to a system call, which is not worth a log line."""

    def __init__(self, errno: int) -> None:
        self.errno = errno

    def __str__(self) -> str:
        return os.strerror(self.errno)
