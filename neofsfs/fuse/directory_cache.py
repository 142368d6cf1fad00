"""Lets the kernel keep a directory's entries, so that reading them again costs no request.

That takes two bits in the reply to `opendir`, which libfuse has and pyfuse3 does not offer. They are therefore set in
the `fuse_file_info` inside pyfuse3's request object. Nothing is written there before a first request has shown the
structure to lie where it is expected. With any other build of pyfuse3, the kernel just asks each time.
"""

import ctypes
import sys
from typing import Any

import pyfuse3

_HANDLER = "fuse_opendir_async"
_KEEP_CACHE = 1 << 2
# Some releases of libfuse have it one place further. The neighbouring bit means nothing for a directory in either.
_CACHE_READDIR = 1 << 6 | 1 << 7


class _Request(ctypes.Structure):
    """The start of pyfuse3's `_Container`."""

    _fields_ = (
        ("object_header", ctypes.c_char * object.__basicsize__),
        ("rdev", ctypes.c_uint64),
        ("open_flags", ctypes.c_int32),
        ("bits", ctypes.c_uint32),
        ("padding", ctypes.c_uint64),
        ("handle", ctypes.c_uint64),
    )


class DirectoryCache:
    def __init__(self) -> None:
        self._is_layout_proven = False
        self._request: _Request | None = None
        self._handle: int | None = None
        if sys.byteorder == "little" and _HANDLER in vars(pyfuse3):
            self._opendir = vars(pyfuse3)[_HANDLER]
            vars(pyfuse3)[_HANDLER] = self._watch_opendir

    async def _watch_opendir(self, container: Any) -> None:
        is_large_enough = type(container).__basicsize__ >= ctypes.sizeof(_Request)
        request = self._request = _Request.from_address(id(container)) if is_large_enough else None
        self._handle = None
        await self._opendir(container)
        self._request = None
        if request and not request.bits and request.handle == self._handle:
            self._is_layout_proven = True

    def allow(self, handle: int, *, keep: bool) -> None:
        """For the `opendir` handler, which must not have waited. Without `keep`, what the kernel has is dropped."""
        self._handle = handle
        if self._request and self._is_layout_proven:
            self._request.bits |= _CACHE_READDIR | (_KEEP_CACHE if keep else 0)
