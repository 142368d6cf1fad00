"""A bounded set of open local files, so that any number of files can be open in the mount."""

import os
import resource

_OPEN_MAX = 128
_SHARE_OF_LIMIT = 8  # a process has several sets, and sockets and a database besides


class Descriptors:
    """A descriptor is valid only until the next call."""

    def __init__(self) -> None:
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._max = min(_OPEN_MAX, limit // _SHARE_OF_LIMIT)
        self._open: dict[str, int] = {}  # oldest first

    def open(self, file: str, flags: int) -> int:
        if file not in self._open:
            if len(self._open) >= self._max:
                self.close(next(iter(self._open)))
            self._open[file] = os.open(file, flags, 0o600)
        return self._open[file]

    def close(self, file: str) -> None:
        if file in self._open:
            os.close(self._open.pop(file))

    def close_all(self) -> None:
        for file in list(self._open):
            self.close(file)
