"""The one table from failures to errno values, and the wrapper that keeps a handler's failure from ending the mount."""

import errno
import functools
import inspect
import logging
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import cachetools
import pyfuse3

from neofsfs.client import errors
from neofsfs.errors import UserError
from neofsfs.vfs.errors import Refusal

log = logging.getLogger(__name__)

Class = TypeVar("Class", bound=type)

_ERRNOS: dict[type[Exception], int] = {
    errors.AccessDenied: errno.EACCES,
    errors.Locked: errno.EPERM,
    errors.QuotaExceeded: errno.EDQUOT,
    errors.Unpaid: errno.EDQUOT,
    errors.AlreadyRemoved: errno.ESTALE,
}
# Any other failure of a local file is about the mount's own files, and would mislead the caller.
_LOCAL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EINVAL)
# A write may carry a mapping's pages, which others wrote and the kernel does not send again.
_NEVER_INTERRUPTED = ("write", "release", "releasedir")
_BEFORE_EACH_WRITE = (b"security.capability",)  # the kernel asks so often that a cancel scope would slow writing
_recently_logged: cachetools.TTLCache[str, None] = cachetools.TTLCache(256, 10)


def errno_of(operation: str, error: Exception) -> int:
    """Logs the cause too, as the caller sees only the number."""
    if str(error) not in _recently_logged:
        _recently_logged[str(error)] = None
        is_expected = isinstance(error, errors.NeoFSError | OSError | UserError)
        log.error("%s failed: %s", operation, error, exc_info=None if is_expected else error)
    if isinstance(error, OSError) and error.errno in _LOCAL_ERRNOS:
        return error.errno
    return next((number for kind, number in _ERRNOS.items() if isinstance(error, kind)), errno.EIO)


def answering_with_errnos(operations: Class) -> Class:
    """Makes each handler of the class raise nothing but FUSEError, and run under its `interrupts`."""
    for name, method in list(vars(operations).items()):
        if inspect.iscoroutinefunction(method) and not name.startswith("_") and name != "forget":  # it has no reply
            setattr(operations, name, _guarded(method))
    return operations


def _guarded(method: Callable[..., Awaitable[object]]) -> Callable[..., Awaitable[object]]:
    is_interruptible = method.__name__ not in _NEVER_INTERRUPTED

    @functools.wraps(method)
    async def guarded(operations: Any, *arguments: object, **keywords: object) -> object:
        try:
            handler = method(operations, *arguments, **keywords)
            if is_interruptible and arguments[1:2] != _BEFORE_EACH_WRITE:
                handler = operations.interrupts.run(handler)
            return await handler
        except Refusal as refusal:
            raise pyfuse3.FUSEError(refusal.errno) from None
        except Exception as error:
            raise pyfuse3.FUSEError(errno_of(method.__name__, error)) from None

    return guarded
