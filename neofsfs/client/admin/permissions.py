"""Tells beforehand whether a container's access rules or unpaid bills will refuse our Puts, and what would help."""

from contextlib import suppress

from neofsfs.client import errors
from neofsfs.client.admin.administration import Administration
from neofsfs.client.auth import acl, eacl
from neofsfs.client.auth.identity import Grant, delegation_chain
from neofsfs.client.auth.keys import address_of
from neofsfs.client.model import BytesSource
from neofsfs.client.object import headers
from neofsfs.client.object.context import ClientContext, ContainerContext
from neofsfs.client.object.service import ObjectService, Route
from neofsfs.client.rpc.peer import Peer
from neofsfs.protocol.container_pb2 import Container
from neofsfs.protocol.session_pb2 import OBJECT_PUT

_NEW_TOKEN = "ask the owner for a new one"


def write_refusal(context: ContainerContext, administration: Administration, container: Container) -> str | None:
    """Reads the tokens and the eACL afresh. Returns the cause and the remedy in one line, or None."""
    identity = context.client.identity
    if identity.anonymous:
        return "no wallet or key was given"
    grant = context.objects.grant(OBJECT_PUT)
    refusal = _basic_refusal(container, grant)
    if not refusal and (fault := _bearer_fault(context, container, grant)):
        return f"the bearer token {fault}; {_NEW_TOKEN}"
    refusal = refusal or _eacl_refusal(context, administration, container, grant)
    if refusal and (gap := identity.session_gap(context.id, OBJECT_PUT)):
        return f"{gap}; {_NEW_TOKEN}"
    return refusal


def _bearer_fault(context: ContainerContext, container: Container, grant: Grant) -> str | None:
    if grant.bearer is None:
        return None
    token = grant.bearer.body
    if token.owner_id.value not in (b"", grant.owner):
        return f"is for {address_of(token.owner_id.value)}, not {address_of(grant.owner)}"
    if token.eacl_table.container_id.value not in (b"", context.id):
        return "is for another container"
    if token.issuer.value not in (b"", container.owner_id.value):
        return "was not issued by the container's owner"
    epoch, start = context.client.network.info(fresh=True).epoch, max(token.lifetime.iat, token.lifetime.nbf)
    if token.lifetime.exp < epoch:
        return f"expired after epoch {token.lifetime.exp}"
    return f"is not valid before epoch {start}" if epoch < start else None


def _basic_refusal(container: Container, grant: Grant) -> str | None:
    basic = container.basic_acl
    if acl.allows(basic, "put", "owner" if grant.owner == container.owner_id.value else "others"):
        return None
    return (
        f"the container's basic ACL ({acl.format_basic_acl(basic)}) does not let {address_of(grant.owner)} write; "
        "use the owner's wallet or a session token (--session), as no bearer token widens it"
    )


def _eacl_refusal(
    context: ContainerContext, administration: Administration, container: Container, grant: Grant
) -> str | None:
    basic = container.basic_acl
    if acl.is_final(basic):
        return None
    # Within a session, rules that name keys see the key of whoever began it.
    key = context.client.identity.key.public
    if grant.session_v2 is not None:
        key = delegation_chain(grant.session_v2)[-1].signature.key
    elif grant.session_v1 is not None:
        key = grant.session_v1.signature.key
    takes_bearer = acl.bearer_allowed(basic, "put")
    bearer = grant.bearer if takes_bearer else None
    table = administration.eacl(context.id) if bearer is None else bearer.body.eacl_table
    is_owner = grant.owner == container.owner_id.value
    if table is None or not eacl.denies(table, "put", is_owner=is_owner, public_key=key, owner_id=grant.owner):
        return None
    refusal = f"does not let {address_of(grant.owner)} write"
    if bearer is not None:
        return f"the bearer token {refusal}; {_NEW_TOKEN}"
    other_way = " or issue a bearer token (--bearer)" if takes_bearer else ", as the basic ACL ignores bearer tokens"
    return f"the container's eACL {refusal}; the owner must change it{other_way}"


def judges_by_attributes(context: ContainerContext, administration: Administration, container: Container) -> bool:
    """Tells whether the eACL, or the bearer token's, has a rule that looks at objects."""
    if acl.is_final(container.basic_acl):
        return False
    bearer = context.objects.grant(OBJECT_PUT).bearer
    tables = filter(None, [administration.eacl(context.id), bearer.body.eacl_table if bearer else None])
    return any(record.filters for table in tables for record in table.records)


def check_paid(client: ClientContext, container: bytes) -> None:
    """Raises Unpaid if a Put does, as no other call tells whether a container is paid for.

    The Put's header has no payload hash, which nodes refuse after checking payment.
    """
    objects = ObjectService(container, client.identity, client.meter)
    grant, epoch = objects.grant(OBJECT_PUT), client.network.info().epoch

    def offer(peer: Peer) -> None:
        signed = headers.sign(headers.draft(container, peer.dialect.version, grant, epoch), client.identity.key)
        try:
            objects.put(Route(peer), signed, BytesSource(b""), grant)
        except errors.UnderMaintenance:
            raise  # another node is asked
        except (errors.NodeError, errors.BadRequest, errors.AccessDenied, errors.SessionExpired):
            pass

    if not client.pool.dialect.is_frostfs:
        with suppress(errors.UnderMaintenance):
            client.pool.run(offer)
