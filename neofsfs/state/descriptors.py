"""A bounded set of open local files, so that any number of files can be open in the mount."""

import os

import cachetools


class _ClosingCache(cachetools.FIFOCache[str, int]):
    def popitem(self) -> tuple[str, int]:
        file, descriptor = super().popitem()
        os.close(descriptor)
        return file, descriptor


class Descriptors:
    """A descriptor is valid only until the next call."""

    def __init__(self, limit: int = 128) -> None:
        self._open = _ClosingCache(limit)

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
