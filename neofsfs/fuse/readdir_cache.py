"""Lets the kernel keep a directory's entries, so that reading them again costs no request.

That takes two bits in the reply to `opendir`, which libfuse has and pyfuse3 does not offer. They are therefore set in
the `fuse_file_info` inside pyfuse3's request object. Nothing is written there before a first request has shown the
structure to lie where it is expected. With any other build of pyfuse3, the kernel just asks each time.
"""

import ctypes
import logging
import sys
from typing import Any

import pyfuse3

log = logging.getLogger(__name__)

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


class ReaddirCache:
    def __init__(self) -> None:
        self._is_layout_proven: bool | None = None  # None until a request has been answered
        self._request: _Request | None = None
        self._handle: int | None = None
        if sys.byteorder == "little" and _HANDLER in vars(pyfuse3):
            self._opendir = vars(pyfuse3)[_HANDLER]
            vars(pyfuse3)[_HANDLER] = self._watch_opendir
        else:
            log.warning("The kernel will not cache directories: this pyfuse3 or byte order is unknown")

    async def _watch_opendir(self, container: Any) -> None:
        is_large_enough = type(container).__basicsize__ >= ctypes.sizeof(_Request)
        request = self._request = _Request.from_address(id(container)) if is_large_enough else None
        self._handle = None
        await self._opendir(container)
        self._request = None
        if self._is_layout_proven is None and self._handle is not None:
            self._is_layout_proven = request is not None and not request.bits and request.handle == self._handle
            if not self._is_layout_proven:
                log.warning("The kernel will not cache directories: this pyfuse3 lays out its requests differently")

    def allow(self, handle: int, *, keep: bool) -> None:
        """Lets the kernel cache the entries, or without `keep` renew them. `opendir` must call it before any wait."""
        self._handle = handle
        if self._request and self._is_layout_proven:
            self._request.bits |= _CACHE_READDIR | (_KEEP_CACHE if keep else 0)
