"""Tells beforehand whether a container's access rules are certain to refuse our Puts."""

from neofsfs.client import acl, eacl
from neofsfs.client.administration import Administration
from neofsfs.client.context import ContainerContext
from neofsfs.client.identity import delegation_chain
from neofsfs.client.keys import address_of
from neofsfs.protocol.container_pb2 import Container
from neofsfs.protocol.session_pb2 import OBJECT_PUT


def write_refusal(context: ContainerContext, administration: Administration, container: Container) -> str | None:
    if context.client.identity.anonymous:
        return "no wallet or key was given"
    grant = context.objects.grant(OBJECT_PUT)
    account, basic = address_of(grant.owner), container.basic_acl
    is_owner = grant.owner == container.owner_id.value
    if not acl.allows(basic, "put", "owner" if is_owner else "others"):
        return f"the container's basic ACL ({acl.format_basic_acl(basic)}) does not let {account} write"
    if grant.bearer is not None:
        token = grant.bearer.body
        if token.owner_id.value not in (b"", grant.owner):
            return f"the bearer token is for {address_of(token.owner_id.value)}, not {account}"
        if token.eacl_table.container_id.value not in (b"", context.id):
            return "the bearer token is for another container"
        if token.lifetime.exp < context.client.network.info(fresh=True).epoch:
            return f"the bearer token expired after epoch {token.lifetime.exp}"
    if acl.is_final(basic):
        return None

    # Within a session, rules that name keys see the key of whoever began it.
    key = context.client.identity.key.public
    if grant.session_v2 is not None:
        key = delegation_chain(grant.session_v2)[-1].signature.key
    elif grant.session_v1 is not None:
        key = grant.session_v1.signature.key
    bearer = grant.bearer if acl.bearer_allowed(basic, "put") else None
    table = administration.eacl(context.id) if bearer is None else bearer.body.eacl_table
    if table is not None and eacl.denies(table, "put", is_owner=is_owner, public_key=key, owner_id=grant.owner):
        source = "the container's eACL" if bearer is None else "the bearer token"
        return f"{source} does not let {account} write"
    return None
