"""Signed token files."""

import time

from neofsfs.client.identity import signature
from neofsfs.client.keys import Key
from neofsfs.protocol import session_pb2

OBJECT_VERBS = range(session_pb2.OBJECT_PUT, session_pb2.OBJECT_RANGE + 1)


def save(token, issuer, path):
    token.signature.CopyFrom(signature(Key(issuer), token.body.SerializeToString()))
    path.with_suffix(".new").write_bytes(token.SerializeToString())
    return path.with_suffix(".new").rename(path)


def session_v2(network, container_id, holder, path, expires_in=3600):
    token, now = session_pb2.SessionTokenV2(), int(time.time())
    token.body.issuer.value = Key(network.key).owner_id
    token.body.subjects.add().owner_id.value = holder.owner_id
    token.body.contexts.add(verbs=OBJECT_VERBS).container.value = container_id
    token.body.lifetime.CopyFrom(session_pb2.TokenLifetime(iat=now - 7200, nbf=now - 7200, exp=now + expires_in))
    return save(token, network.key, path)
