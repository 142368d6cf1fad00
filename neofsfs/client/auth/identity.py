"""Who sends requests: the key, the tokens that go with each verb, and the signed envelope around a request body.

Requests hold no nonce or time, so the signatures of a meta header are computed once and each message costs one more.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from neofsfs.client.auth.keys import SCHEME_RFC6979, Key
from neofsfs.client.auth.tokens import TokenFiles
from neofsfs.client.base.dialect import ApiVersion
from neofsfs.client.base.wire import field, field_start
from neofsfs.protocol import session_pb2
from neofsfs.protocol.acl_pb2 import BearerToken
from neofsfs.protocol.refs_pb2 import Signature
from neofsfs.protocol.session_pb2 import RequestMetaHeader, SessionToken, SessionTokenV2
from neofsfs.settings import ClientSettings

LOCAL = 1  # a time to live that keeps a request on the node that gets it
RELAYED = 2

# V1 tokens number object verbs as V2 does, and start again from 1 for container verbs.
_LAST_OBJECT_VERB = session_pb2.OBJECT_RANGEHASH
_IMPLIED_BY_V1: dict[int, tuple[int, ...]] = {
    session_pb2.OBJECT_HEAD: (session_pb2.OBJECT_GET, session_pb2.OBJECT_DELETE, session_pb2.OBJECT_RANGE),
    session_pb2.OBJECT_SEARCH: (session_pb2.OBJECT_DELETE,),
}


class Grant(NamedTuple):
    """The account that a request acts for, and the tokens that prove it."""

    owner: bytes
    bearer: BearerToken | None = None
    session_v1: SessionToken | None = None
    session_v2: SessionTokenV2 | None = None


class Envelope:
    """Wraps request bodies in one meta header."""

    def __init__(self, key: Key, meta: bytes) -> None:
        self._key = key
        self._meta = field(2, meta)
        self._fixed_signatures = field(2, self._signature(meta)) + field(3, self._signature(b""))

    def seal(self, body: bytes) -> bytes:
        verification = field(3, field(1, self._signature(body)) + self._fixed_signatures)
        return b"".join((field_start(1, len(body)), body, self._meta, verification))

    def _signature(self, data: bytes) -> bytes:
        return signature(self._key, data).SerializeToString()


class Identity:
    def __init__(self, settings: ClientSettings) -> None:
        self.anonymous = settings.key is None
        self.key = Key.generate() if settings.key is None else Key(settings.key)
        self.own = Grant(self.key.owner_id)
        self._tokens = TokenFiles(settings.bearer_file, settings.session_file)
        self._envelope_for = lru_cache(maxsize=256)(lambda meta: Envelope(self.key, meta))

    @property
    def owner(self) -> bytes:
        """Returns the issuer of the session token if there is one, or else the key's account."""
        _, first, second = self._tokens.current()
        if second is not None:
            return delegation_chain(second)[-1].body.issuer.value
        return first.body.owner_id.value if first is not None else self.key.owner_id

    def grant(self, container: bytes, verb: int) -> Grant:
        """Returns the account and tokens for a request. If the session does not cover it, the key acts for itself."""
        bearer, first, second = self._tokens.current()
        if verb > _LAST_OBJECT_VERB:
            bearer = None
        if second is not None and _covers_v2(second, container, verb):
            return Grant(delegation_chain(second)[-1].body.issuer.value, bearer, session_v2=second)
        if first is not None and _covers_v1(first, container, verb):
            return Grant(first.body.owner_id.value, bearer, session_v1=first)
        return Grant(self.key.owner_id, bearer)

    def session_gap(self, container: bytes, verb: int) -> str | None:
        """Returns why the session token does not cover an object request, or None if it does or there is none."""
        _, first, second = self._tokens.current()
        if second is not None and not _covers_v2(second, container, verb):
            is_related = any(context.container.value in (b"", container) for context in second.body.contexts)
        elif first is not None and not _covers_v1(first, container, verb):
            is_related = first.body.object.target.container.value == container
        else:
            return None
        if not is_related:
            return "the session token is for another container"
        name = session_pb2.Verb.Name(session_pb2.Verb.ValueType(verb))
        return f"the session token does not allow {name.removeprefix('OBJECT_')}"

    def envelope(
        self, version: ApiVersion, grant: Grant, ttl: int = RELAYED, x_headers: Sequence[tuple[str, str]] = ()
    ) -> Envelope:
        meta = RequestMetaHeader(
            ttl=ttl, session_token=grant.session_v1, session_token_v2=grant.session_v2, bearer_token=grant.bearer
        )
        meta.version.major, meta.version.minor = version
        for key, value in x_headers:
            meta.x_headers.add(key=key, value=value)
        return self._envelope_for(meta.SerializeToString())


def signature(key: Key, data: bytes) -> Signature:
    return Signature(key=key.public, sign=key.sign(data), scheme=SCHEME_RFC6979)  # type: ignore[arg-type]


def delegation_chain(token: SessionTokenV2) -> list[SessionTokenV2]:
    """Returns the token, then each one that it was delegated from."""
    chain = [token]
    while chain[-1].HasField("origin"):
        chain.append(chain[-1].origin)
    return chain


def _covers_v2(token: SessionTokenV2, container: bytes, verb: int) -> bool:
    return any(context.container.value in (b"", container) and verb in context.verbs for context in token.body.contexts)


def _covers_v1(token: SessionToken, container: bytes, verb: int) -> bool:
    if verb > _LAST_OBJECT_VERB:
        scope = token.body.container
        return scope.verb == verb - _LAST_OBJECT_VERB and (scope.wildcard or scope.container_id.value == container)
    context = token.body.object
    return context.target.container.value == container and context.verb in (verb, *_IMPLIED_BY_V1.get(verb, ()))
