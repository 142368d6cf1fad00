"""A bounded set of open local files, so that any number of files can be open in the mount."""

import os
import resource

import cachetools

_OPEN_MAX = 128
_SHARE_OF_LIMIT = 8  # a process has several sets, and sockets and a database besides


class _ClosingCache(cachetools.FIFOCache[str, int]):
    def popitem(self) -> tuple[str, int]:
        file, descriptor = super().popitem()
        os.close(descriptor)
        return file, descriptor


class Descriptors:
    """A descriptor is valid only until the next call."""

    def __init__(self) -> None:
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._open = _ClosingCache(min(_OPEN_MAX, limit // _SHARE_OF_LIMIT))

    def open(self, file: str, flags: int) -> int:
        descriptor = self._open.get(file)
        if descriptor is None:
            descriptor = self._open[file] = os.open(file, flags, 0o600)
        return descriptor

    def close(self, file: str) -> None:
        descriptor = self._open.pop(file, None)
        if descriptor is not None:
            os.close(descriptor)

    def close_all(self) -> None:
        while self._open:
            self._open.popitem()
