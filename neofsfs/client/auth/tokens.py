"""Bearer and session token files, which may be renewed while a mount runs.

A file that is missing or half written for a moment never replaces the last good token.
The nodes judge signatures and lifetimes. Callers must send a token unchanged: even its empty fields are signed.
"""

import logging
import os
import stat
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from neofsfs.client.auth.keys import SCHEME_WALLET_CONNECT, verify
from neofsfs.client.base.message_files import decode_message
from neofsfs.errors import UserError
from neofsfs.protocol.acl_pb2 import BearerToken
from neofsfs.protocol.session_pb2 import SessionToken, SessionTokenV2
from neofsfs.textfile import describe, read_bytes

log = logging.getLogger(__name__)

_MAX_FILE_SIZE = 1 << 20

T = TypeVar("T")


class Tokens(NamedTuple):
    bearer: BearerToken | None = None
    session_v1: SessionToken | None = None
    session_v2: SessionTokenV2 | None = None


class TokenFiles:
    def __init__(self, bearer_file: Path | None, session_file: Path | None) -> None:
        self._bearer = _Watched(bearer_file, "bearer token file", _decode_bearer) if bearer_file else None
        self._session = _Watched(session_file, "session token file", _decode_session) if session_file else None

    def current(self) -> Tokens:
        """Reloads any file that has changed, at the cost of a stat each. Returns the tokens."""
        session = self._session.current() if self._session else None
        return Tokens(
            self._bearer.current() if self._bearer else None,
            session if isinstance(session, SessionToken) else None,
            session if isinstance(session, SessionTokenV2) else None,
        )


class _Watched(Generic[T]):
    def __init__(self, path: Path, what: str, decode: Callable[[bytes, str], T]) -> None:
        self._path = path.absolute()  # not resolved: renewal may switch a symbolic link
        self._what = what
        self._decode = decode
        self._lock = threading.Lock()
        self._seen = self._stamp()
        self._token = self._load()

    def current(self) -> T:
        with self._lock:
            stamp = self._stamp()
            if stamp is not None and stamp != self._seen:
                self._seen = stamp
                try:
                    self._token = self._load()
                except UserError as error:
                    log.warning("keeping the previous token: %s", error)
            return self._token

    def _load(self) -> T:
        return self._decode(read_bytes(self._path, self._what, _MAX_FILE_SIZE), describe(self._path, self._what))

    def _stamp(self) -> tuple[int, ...] | None:
        """Returns values that change when the file does, or None if it cannot be read again, as with a pipe."""
        try:
            status = os.stat(self._path)
        except (OSError, ValueError):
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _decode_bearer(data: bytes, name: str) -> BearerToken:
    if _find_session(data) is not None:
        raise UserError(f"{name} holds a session token; pass it with --session")
    token = _find_bearer(data)
    if token is None:
        decode_message(data, BearerToken, name)  # may name the fault
        raise UserError(f"{name} holds no bearer token; make one with `neofs-cli bearer create`")
    _check_signature(token, name, "bearer-token")
    return token


def _decode_session(data: bytes, name: str) -> SessionToken | SessionTokenV2:
    token = _find_session(data)
    if token is None:
        if _find_bearer(data) is not None:
            raise UserError(f"{name} holds a bearer token; pass it with --bearer")
        decode_message(data, SessionTokenV2 if b"issuer" in data else SessionToken, name)  # may name the fault
        raise UserError(f"{name} holds no session token; make one with `neofs-cli session create-v2`")
    _check_signature(token, name, "session-token")
    if isinstance(token, SessionToken) and not token.body.owner_id.value:
        raise UserError(f"{name} names no issuer; sign it with `neofs-cli util sign session-token --force-issuer`")
    return token


def _check_signature(token: BearerToken | SessionToken | SessionTokenV2, name: str, kind: str) -> None:
    signature = token.signature
    if not signature.sign:
        raise UserError(f"{name} is not signed; its issuer signs it with `neofs-cli util sign {kind}`")
    checkable = signature.scheme <= SCHEME_WALLET_CONNECT
    # Only a warning: a newer token may have fields that we do not encode as its issuer did.
    if checkable and not verify(signature.key, signature.scheme, signature.sign, token.body.SerializeToString()):
        log.warning("%s does not match its signature; if it was edited, nodes will refuse it", name)


def _find_session(data: bytes) -> SessionToken | SessionTokenV2 | None:
    """Returns the session token in `data`, or None. Binary ones have no type, so required fields tell V1 from V2."""
    with suppress(UserError):
        second = decode_message(data, SessionTokenV2, "")
        if second.body.subjects and second.body.contexts:
            return second
    with suppress(UserError):
        first = decode_message(data, SessionToken, "")
        if len(first.body.id) == 16 and len(first.body.session_key) == 33:
            return first
    return None


def _find_bearer(data: bytes) -> BearerToken | None:
    with suppress(UserError):
        token = decode_message(data, BearerToken, "")
        if token.body.lifetime.exp:
            return token
    return None
