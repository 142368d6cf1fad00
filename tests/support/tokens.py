"""Signed token files."""

import tempfile
import time
from pathlib import Path

from neofsfs.client.auth.identity import signature
from neofsfs.client.auth.keys import Key
from neofsfs.protocol import acl_pb2, session_pb2

OBJECT_VERBS = range(session_pb2.OBJECT_PUT, session_pb2.OBJECT_RANGE + 1)


def save(token, issuer, path):
    token.signature.CopyFrom(signature(Key(issuer), token.body.SerializeToString()))
    path.with_suffix(".new").write_bytes(token.SerializeToString())
    return path.with_suffix(".new").rename(path)


def session_v2(network, container_id, holder, path, expires_in=3600, verbs=OBJECT_VERBS):
    token, now = session_pb2.SessionTokenV2(), int(time.time())
    token.body.issuer.value = Key(network.key).owner_id
    token.body.subjects.add().owner_id.value = holder.owner_id
    token.body.contexts.add(verbs=verbs).container.value = container_id
    token.body.lifetime.CopyFrom(session_pb2.TokenLifetime(iat=now - 7200, nbf=now - 7200, exp=now + expires_in))
    return save(token, network.key, path)


def bearer(network, container_id, path, last_epoch=1 << 40, first_epoch=0):
    """It lets whoever holds it do everything."""
    others = [{"role": acl_pb2.OTHERS}]
    records = [{"operation": number, "action": acl_pb2.ALLOW, "targets": others} for number in range(1, 8)]
    table = {"version": {"major": 2, "minor": 18}, "container_id": {"value": container_id}, "records": records}
    lifetime, issuer = {"nbf": first_epoch, "exp": last_epoch}, {"value": Key(network.key).owner_id}
    token = acl_pb2.BearerToken(body={"eacl_table": table, "lifetime": lifetime, "issuer": issuer})
    return save(token, network.key, path)


def allow_only(owner, key, value):
    """Sets an eACL by which others may read only the objects with this header value."""
    table = acl_pb2.EACLTable()
    only = {"header_type": acl_pb2.OBJECT, "match_type": acl_pb2.STRING_EQUAL, "key": key, "value": value}
    for action, filters in ((acl_pb2.ALLOW, [only]), (acl_pb2.DENY, [])):
        for operation in (acl_pb2.GET, acl_pb2.HEAD):
            table.records.add(operation=operation, action=action, filters=filters, targets=[{"role": acl_pb2.OTHERS}])
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(table.SerializeToString())
        owner.client.set_eacl(owner.container.id, Path(file.name))
