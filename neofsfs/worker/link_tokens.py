"""Bearer tokens that let a stranger read one object."""

from neofsfs.client.auth import eacl
from neofsfs.client.auth.identity import signature
from neofsfs.client.auth.keys import Key
from neofsfs.client.client import Client
from neofsfs.protocol.acl_pb2 import BearerToken
from neofsfs.worker.jobs import SignLinkToken, Strangers


def strangers(client: Client, container_id: bytes) -> Strangers:
    table, secret = client.eacl(container_id), client.settings.key
    return Strangers(table is not None and eacl.may_deny_others(table, "get"), Key(secret).address if secret else None)


def sign(client: Client, container_id: bytes, job: SignLinkToken) -> bytes:
    assert client.settings.key
    key, token = Key(client.settings.key), BearerToken()
    token.body.eacl_table.CopyFrom(eacl.closed_table(container_id, readable=job.id))
    token.body.lifetime.exp, token.body.issuer.value = job.until_epoch, key.owner_id
    token.signature.CopyFrom(signature(key, token.body.SerializeToString()))
    return token.SerializeToString()
