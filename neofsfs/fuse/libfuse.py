"""Takes from libfuse what pyfuse3 does not pass on: `fallocate`, `lseek`, `copy_file_range`, and each request's caller.

The three handlers go into the session's table of operations. The first `getattr`, which precedes any use of a file,
leads from pyfuse3's request object to the session. Nothing is written there unless the table is found as pyfuse3 fills
it. With any other build, the kernel does without the three calls, and no signal ends a wait.
"""

import ctypes
import logging
import os
import re
import struct
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from ctypes import CFUNCTYPE, c_int, c_int64, c_size_t, c_uint64, c_void_p
from typing import Any, Protocol

import pyfuse3
import trio

log = logging.getLogger(__name__)

_HANDLERS, _PROBED_HANDLER = "fuse_[a-z_]+_async", "fuse_getattr_async"
_WORD = 8
_SESSION_WORDS = 64
# `struct fuse_lowlevel_ops` from `init` to `lseek`: x where pyfuse3 has a handler. Only newer releases have `poll`.
_TABLE = re.compile("x-x{19}-x{9}----.x-x--x--")
_FALLOCATE, _COPY_FILE_RANGE, _LSEEK = 40, 42, 43


class _FileInfo(ctypes.Structure):
    _fields_ = (("flags", c_uint64 * 2), ("handle", c_uint64))


class _Context(ctypes.Structure):
    _fields_ = (("uid", c_int), ("gid", c_int), ("pid", c_int))


_File = ctypes.POINTER(_FileInfo)


class Handlers(Protocol):
    async def fallocate(self, fh: int, mode: int, offset: int, length: int) -> None: ...
    async def lseek(self, fh: int, offset: int, whence: int) -> int: ...
    async def copy_file_range(self, fh_in: int, off_in: int, fh_out: int, off_out: int, length: int) -> int: ...


def _words(address: int, count: int) -> tuple[int, ...]:
    """Reads this process's memory in a way that fails with OSError, and not with a crash."""
    with open("/proc/self/mem", "rb", buffering=0) as memory:
        return struct.unpack(f"{count}Q", os.pread(memory.fileno(), count * _WORD, address))


class Libfuse:
    def __init__(self) -> None:
        # Each task's own, as pyfuse3 may call a second handler for it after a wait. 0 if it cannot be told.
        self.request = ContextVar("request", default=0)
        self._request_offset = 0  # in pyfuse3's request object
        self._is_probed = False
        self._callbacks: dict[int, Any] = {}  # libfuse's pointers do not keep them alive

    def install(self, handlers: Handlers, nursery: trio.Nursery) -> None:
        """Call it before `pyfuse3.main`. The added handlers run in the nursery."""
        self._handlers, self._nursery = handlers, nursery
        if _PROBED_HANDLER not in vars(pyfuse3) or ctypes.sizeof(c_void_p) != _WORD:
            self._do_without("this pyfuse3 or word size is unknown")
            return
        for name, handler in list(vars(pyfuse3).items()):
            if re.fullmatch(_HANDLERS, name):
                vars(pyfuse3)[name] = self._watching(handler, is_probe=name == _PROBED_HANDLER)

    def caller(self, request: int) -> int:
        """Returns the thread that made a request which is not answered yet, or 0."""
        return int(self._library.fuse_req_ctx(c_void_p(request)).contents.pid) if request else 0

    def _do_without(self, cause: object) -> None:
        log.warning("There will be no fallocate, SEEK_HOLE or shared copies, and no signal ends a wait: %s", cause)

    def _watching(self, handler: Callable[..., Awaitable[None]], is_probe: bool) -> Callable[..., Awaitable[None]]:
        def start(container: object, *arguments: object) -> Awaitable[None]:
            if is_probe and not self._is_probed:
                self._is_probed = True
                try:
                    self._probe(container)
                except (OSError, OverflowError, AttributeError, ValueError, struct.error) as error:
                    self._do_without(error)
            if self._request_offset:
                self.request.set(c_uint64.from_address(id(container) + self._request_offset).value)
            return handler(container, *arguments)

        return start

    def _probe(self, container: object) -> None:
        words = _words(id(container), type(container).__basicsize__ // _WORD)
        used = [index for index in range(object.__basicsize__ // _WORD, len(words)) if words[index]]
        if len(used) != 2:  # the inode and the request
            raise ValueError("this pyfuse3 lays out its requests differently")
        (session,) = _words(words[used[1]], 1)
        table = _TABLE.search("".join("x" if word else "-" for word in _words(session, _SESSION_WORDS)))
        self._library = library = ctypes.PyDLL(pyfuse3.__file__)  # it leads to the libfuse that it was linked with
        if not table or os.readlink(f"/proc/self/fd/{library.fuse_session_fd(c_void_p(session))}") != "/dev/fuse":
            raise ValueError("this libfuse lays out its session differently")
        library.fuse_req_ctx.restype = ctypes.POINTER(_Context)
        self._callbacks = self._make_callbacks(library)
        for slot, callback in self._callbacks.items():
            address = ctypes.cast(callback, c_void_p).value
            c_void_p.from_address(session + (table.start() + slot) * _WORD).value = address
        self._request_offset = used[1] * _WORD
        log.debug("libfuse passes on fallocate, lseek and copy_file_range")

    def _make_callbacks(self, library: ctypes.PyDLL) -> dict[int, Any]:
        handlers, start = self._handlers, self._nursery.start_soon
        reply_err, reply_lseek, reply_write = library.fuse_reply_err, library.fuse_reply_lseek, library.fuse_reply_write

        async def answer(request: int, reply: Any, handler: Callable[..., Awaitable[int | None]], *values: int) -> None:
            self.request.set(request)
            try:
                reply(c_void_p(request), c_int64(await handler(*values) or 0))
            except pyfuse3.FUSEError as error:
                reply_err(c_void_p(request), error.errno)

        def fallocate(request: int, _: int, mode: int, offset: int, length: int, file: Any) -> None:
            start(answer, request, reply_err, handlers.fallocate, file[0].handle, mode, offset, length)

        def lseek(request: int, _: int, offset: int, whence: int, file: Any) -> None:
            start(answer, request, reply_lseek, handlers.lseek, file[0].handle, offset, whence)

        def copy_file_range(request: int, *values: Any) -> None:
            _, off_in, source, _, off_out, target, length, _ = values
            ranges = source[0].handle, off_in, target[0].handle, off_out, length
            start(answer, request, reply_write, handlers.copy_file_range, *ranges)

        place = c_uint64, c_int64, _File  # an inode, an offset and its open file
        return {
            _FALLOCATE: CFUNCTYPE(None, c_void_p, c_uint64, c_int, c_int64, c_int64, _File)(fallocate),
            _LSEEK: CFUNCTYPE(None, c_void_p, c_uint64, c_int64, c_int, _File)(lseek),
            _COPY_FILE_RANGE: CFUNCTYPE(None, c_void_p, *place, *place, c_size_t, c_int)(copy_file_range),
        }
