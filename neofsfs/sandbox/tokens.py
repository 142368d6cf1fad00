"""Checking session and bearer tokens. NNS names resolve to nobody here."""

import itertools
import time

from neofsfs.client.auth.identity import delegation_chain
from neofsfs.client.auth.keys import owner_id_of
from neofsfs.protocol import acl_pb2, session_pb2
from neofsfs.sandbox import status
from neofsfs.sandbox.signatures import is_signed
from neofsfs.sandbox.status import permit, validate

_MAX_DELEGATIONS = 4
_V1Verb = session_pb2.ObjectSessionContext
# A V1 token for one verb also serves the requests that a node makes to carry that verb out.
_V1_ALSO_SERVED_BY = {
    "HEAD": (_V1Verb.GET, _V1Verb.DELETE, _V1Verb.RANGE, _V1Verb.RANGEHASH),
    "SEARCH": (_V1Verb.DELETE,),
    "PUT": (_V1Verb.DELETE,),
    "RANGE": (_V1Verb.RANGEHASH,),
}


def _check_lifetime(life: session_pb2.TokenLifetime | session_pb2.SessionToken.Body.TokenLifetime, now: int) -> None:
    status.require(now <= life.exp, "expired session token", status.TOKEN_EXPIRED)
    validate(max(life.iat, life.nbf) <= now, f"session token is invalid at {now}")


def _check_issuer(token: session_pb2.SessionToken | session_pb2.SessionTokenV2, issuer: bytes) -> None:
    signed = is_signed(token.signature, token.body.SerializeToString())
    validate(signed and owner_id_of(token.signature.key) == issuer, "session token is not signed by its issuer")


def authenticate_v1(token: session_pb2.SessionToken) -> None:
    body = token.body
    validate(len(body.id) == 16 and body.id[6] >> 4 == 4, "invalid session token: ID is not a version 4 UUID")
    validate(body.HasField("lifetime") and body.session_key, "invalid session token: missing lifetime or key")
    _check_issuer(token, body.owner_id.value)


def check_v1(token: session_pb2.SessionToken, epoch: int, verb: str, container_id: bytes, object_id: bytes) -> None:
    _check_lifetime(token.body.lifetime, epoch)
    authenticate_v1(token)
    context = token.body.object
    validate(context.target.container.value == container_id, "requested container is not related to the session")
    # Nobody can foresee the ID of a tombstone, so a token for deleting is not held to its list.
    objects = [] if context.verb == _V1Verb.DELETE else [target.value for target in context.target.objects]
    validate(not (objects and object_id) or object_id in objects, "requested object is not related to the session")
    verbs = (_V1Verb.Verb.Value(verb), *_V1_ALSO_SERVED_BY.get(verb, ()))
    permit(context.verb in verbs, "session token verb is invalid")


def check_container_v1(token: session_pb2.SessionToken, epoch: int, verb: str, container_id: bytes) -> None:
    _check_lifetime(token.body.lifetime, epoch)
    authenticate_v1(token)
    context = token.body.container
    validate(context.verb == context.Verb.Value(verb), "wrong container session operation")
    related = context.wildcard or not container_id or context.container_id.value == container_id
    validate(related, "session is not applied to the requested container")


def subjects_of(token: session_pb2.SessionTokenV2) -> list[bytes]:
    return [subject.owner_id.value for subject in token.body.subjects]


def _grants(token: session_pb2.SessionTokenV2, verb: int, container_id: bytes) -> bool:
    contexts = token.body.contexts
    return any(context.container.value in (b"", container_id) and verb in context.verbs for context in contexts)


def _check_v2_fields(body: session_pb2.SessionTokenV2.Body) -> None:
    validate(body.version == 0, "invalid V2 session token: unknown version")
    validate(0 < len(body.subjects) <= 8, "invalid V2 session token: it needs 1 to 8 subjects")
    validate(0 < len(body.contexts) <= 16, "invalid V2 session token: it needs 1 to 16 contexts")
    life = body.lifetime
    validate(life.iat and life.nbf and max(life.iat, life.nbf) <= life.exp, "invalid V2 session token: lifetime")
    containers = [context.container.value for context in body.contexts]
    validate(containers == sorted(set(containers)), "invalid V2 session token: contexts must be sorted and unique")
    for context in body.contexts:
        verbs = list(context.verbs)
        validate(verbs and verbs == sorted(set(verbs)), "invalid V2 session token: verbs must be sorted and unique")


def authenticate_v2(token: session_pb2.SessionTokenV2) -> session_pb2.SessionTokenV2:
    """Checks every step of a delegation, and returns the token that began it."""
    chain = delegation_chain(token)
    validate(len(chain) <= _MAX_DELEGATIONS + 1, "invalid V2 session token: delegation chain is too long")
    for link in chain:
        _check_v2_fields(link.body)
        _check_issuer(link, link.body.issuer.value)
    for derived, origin in itertools.pairwise(chain):
        validate(not origin.body.final, "a final session token cannot be delegated")
        validate(derived.body.issuer.value in subjects_of(origin), "token issuer is not a subject of its origin")
        inner, outer = derived.body.lifetime, origin.body.lifetime
        validate(outer.nbf <= inner.nbf and inner.exp <= outer.exp, "token lifetime is outside that of its origin")
        for context in derived.body.contexts:
            granted = all(_grants(origin, verb, context.container.value) for verb in context.verbs)
            validate(granted, "token has verbs that its origin does not grant")
    return chain[-1]


def check_v2(token: session_pb2.SessionTokenV2, verb: str, container_id: bytes) -> session_pb2.SessionTokenV2:
    original = authenticate_v2(token)
    _check_lifetime(token.body.lifetime, round(time.time()))
    permit(_grants(token, session_pb2.Verb.Value(verb), container_id), "session token verb is invalid")
    return original


def check_bearer(token: acl_pb2.BearerToken, epoch: int, container_id: bytes, owner: bytes, sender: bytes) -> None:
    body, life = token.body, token.body.lifetime
    permit(max(life.iat, life.nbf) <= epoch <= life.exp, "bearer token has expired")
    permit(is_signed(token.signature, body.SerializeToString()), "authenticate bearer token: signature mismatch")
    by_owner = owner_id_of(token.signature.key) == owner and body.issuer.value in (b"", owner)
    permit(by_owner, "bearer token issuer differs from the container owner")
    permit(body.eacl_table.container_id.value in (b"", container_id), "bearer token was created for another container")
    permit(body.owner_id.value in (b"", sender), "bearer token owner differs from the request sender")
