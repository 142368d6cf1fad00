"""The one table from failures to errno values, and the wrapper that keeps a handler's failure from ending the mount."""

import errno
import functools
import logging
from collections.abc import Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

import cachetools
import pyfuse3

from neofsfs.client import errors
from neofsfs.errors import UserError
from neofsfs.vfs.errors import Refusal

log = logging.getLogger(__name__)

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_ERRNOS: dict[type[Exception], int] = {
    errors.AccessDenied: errno.EACCES,
    errors.Locked: errno.EPERM,
    errors.QuotaExceeded: errno.EDQUOT,
    errors.Unpaid: errno.EDQUOT,
    errors.AlreadyRemoved: errno.ESTALE,
}
# Any other failure of a local file is about the mount's own files, and would mislead the caller.
_LOCAL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EINVAL)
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


def handler(
    method: Callable[Parameters, Coroutine[Any, Any, Result]],
) -> Callable[Parameters, Coroutine[Any, Any, Result]]:
    @functools.wraps(method)
    async def guarded(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        try:
            return await method(*arguments, **keywords)
        except Refusal as refusal:
            raise pyfuse3.FUSEError(refusal.errno) from None
        except Exception as error:
            raise pyfuse3.FUSEError(errno_of(method.__name__, error)) from None

    return guarded
