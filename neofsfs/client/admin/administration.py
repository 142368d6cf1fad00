"""Requests about containers and accounts, as opposed to objects."""

import hashlib
import re
import time
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path

from neofsfs.client.admin.billing import Account
from neofsfs.client.auth.acl import is_final
from neofsfs.client.auth.eacl import format_table, load_table
from neofsfs.client.auth.identity import Grant, signature
from neofsfs.client.auth.keys import OWNER_ID_SIZE, address_of, parse_address
from neofsfs.client.base.dialect import NO_HOMOMORPHIC_HASH
from neofsfs.client.errors import AccessDenied, BadRequest, ContainerNotFound, NodeError, Unsupported, printable
from neofsfs.client.model import MUTABLE_ATTRIBUTES, ContainerInfo
from neofsfs.client.object.context import ClientContext
from neofsfs.client.object.headers import check_attributes
from neofsfs.client.placement.policy import format_policy, parse_policy
from neofsfs.client.placement.selection import Placement, PlacementError, nodes_of
from neofsfs.client.rpc import status
from neofsfs.client.rpc.peer import Peer
from neofsfs.errors import UserError
from neofsfs.protocol import accounting_pb2, session_pb2
from neofsfs.protocol import container_pb2 as pb
from neofsfs.protocol.acl_pb2 import EACLTable
from neofsfs.protocol.netmap_pb2 import PlacementPolicy
from neofsfs.protocol.refs_pb2 import ContainerID, OwnerID, SignatureRFC6979

NAME_ATTRIBUTES = ("__NEOFS__NAME", "__SYSTEM__NAME", "Name")

_LOCK_UNTIL = "__NEOFS__LOCK_UNTIL"
_CHAIN_METADATA = "__NEOFS__METAINFO_CONSISTENCY"
_SYSTEM_ATTRIBUTES = ("__NEOFS__NAME", "__NEOFS__ZONE", _LOCK_UNTIL, _CHAIN_METADATA)

_SERVICE = "/neo.fs.v2.container.ContainerService/"
_CHAIN_WAIT = 20.0  # a node waits up to 15 s for the chain before it answers
_POLL_INTERVAL = 0.2
_CHANGE_VALID_FOR = 600
_MAX_PRECISION = 30


class Administration:
    def __init__(self, context: ClientContext) -> None:
        self._context = context
        self._identity = context.identity
        self._ask = context.network.ask

    @property
    def address(self) -> str:
        """Returns the address of the account that requests act for."""
        return address_of(self._context.identity.owner)

    def balance(self, owner: str | None = None) -> Decimal:
        try:
            owner_id = parse_address(owner or self.address)
        except ValueError as error:
            raise UserError(str(error)) from None
        body = accounting_pb2.BalanceRequest.Body(owner_id=OwnerID(value=owner_id))
        reply = self._ask("/neo.fs.v2.accounting.AccountingService/Balance", body, accounting_pb2.BalanceResponse)
        return Decimal(reply.body.balance.value).scaleb(-min(reply.body.balance.precision, _MAX_PRECISION))

    def paying_account(self, container_id: bytes) -> Account:
        return Account(self._context.network.info(fresh=True), self.balance(self.container_info(container_id).owner))

    def create_container(
        self,
        policy: str,
        *,
        basic_acl: int,
        attributes: Mapping[str, str] | None = None,
        before: Callable[[bytes], None] | None = None,
    ) -> bytes:
        """Creates a container, and returns its ID. `before` gets that ID first, and stops the creation by raising."""
        parsed = parse_policy(policy)
        wanted = {"Timestamp": str(int(time.time())), **(attributes or {})}
        check_attributes(list(wanted.items()))
        dialect = self._context.pool.dialect
        if dialect.is_frostfs and parsed.ec_rules:
            raise UserError("EC policies are NeoFS's, and FrostFS would misread one; use a REP policy")
        if dialect.homomorphic_hash and self._context.network.info(fresh=True).without_homomorphic_hash:
            wanted[NO_HOMOMORPHIC_HASH] = "true"  # or the Inner Ring drops the request in silence
        try:
            # The network would accept a policy that it cannot satisfy, and then refuse every object.
            Placement(parsed, nodes_of(self._context.network.netmap()), bytes(32))
        except PlacementError as error:
            raise UserError(str(error)) from None
        grant = self._identity.grant(b"", session_pb2.CONTAINER_PUT)
        container = pb.Container(
            owner_id=OwnerID(value=grant.owner), nonce=uuid.uuid4().bytes, basic_acl=basic_acl, placement_policy=parsed
        )
        container.version.major, container.version.minor = dialect.version
        for key, value in wanted.items():
            self._check_attribute(key, value)
            container.attributes.add(key=key, value=value)
        encoded = container.SerializeToString()
        container_id = hashlib.sha256(encoded).digest()
        if before:
            before(container_id)
        body = pb.PutRequest.Body(container=container, signature=self._sign(encoded))
        self._ask(_SERVICE + "Put", body, pb.PutResponse, status.AWAIT_TIMEOUT, grant=grant, extra=_CHAIN_WAIT)
        self._await(lambda: self._exists(container_id), f"create the container; {_advice(parsed, wanted)}")
        return container_id

    def definition(self, container_id: bytes) -> pb.Container:
        body = pb.GetRequest.Body(container_id=ContainerID(value=container_id))
        container = self._ask(_SERVICE + "Get", body, pb.GetResponse).body.container
        # It need not match its ID, as an attribute that it was created with may have changed.
        if len(container.owner_id.value) != OWNER_ID_SIZE:
            raise NodeError("a node described a container without an owner")
        return container

    def container_info(self, container_id: bytes) -> ContainerInfo:
        container = self.definition(container_id)
        attributes = attributes_of(container)
        name = next((attributes[key] for key in NAME_ATTRIBUTES if key in attributes), None)
        owner = address_of(container.owner_id.value)
        policy = format_policy(container.placement_policy)
        matches_id = _matches_id(container, container_id)
        return ContainerInfo(container_id, owner, name, policy, container.basic_acl, attributes, matches_id)

    def list_containers(self, owner: str | None = None) -> list[bytes]:
        body = pb.ListRequest.Body(owner_id=OwnerID(value=parse_address(owner) if owner else self._identity.owner))
        reply = self._ask(_SERVICE + "List", body, pb.ListResponse)
        return [found.value for found in reply.body.container_ids]

    def delete_container(self, container_id: bytes) -> None:
        grant = self._as_owner(container_id, session_pb2.CONTAINER_DELETE)
        body = pb.DeleteRequest.Body(container_id=ContainerID(value=container_id), signature=self._sign(container_id))
        self._ask(_SERVICE + "Delete", body, pb.DeleteResponse, status.AWAIT_TIMEOUT, grant=grant, extra=_CHAIN_WAIT)
        self._await(lambda: not self._exists(container_id), "delete the container")

    def eacl(self, container_id: bytes) -> EACLTable | None:
        body = pb.GetExtendedACLRequest.Body(container_id=ContainerID(value=container_id))
        reply = self._ask(_SERVICE + "GetExtendedACL", body, pb.GetExtendedACLResponse, status.EACL_NOT_FOUND)
        return reply.body.eacl if reply.body.HasField("eacl") else None

    def get_eacl(self, container_id: bytes) -> str | None:
        table = self.eacl(container_id)
        return None if table is None else format_table(table)

    def set_eacl(self, container_id: bytes, rules: Path | EACLTable) -> None:
        table = load_table(rules) if isinstance(rules, Path) else rules
        if is_final(self.definition(container_id).basic_acl):
            raise UserError("the container's basic ACL is final and rules out an eACL; the eacl-* presets allow one")
        grant = self._as_owner(container_id, session_pb2.CONTAINER_SETEACL)
        table.container_id.value = container_id
        table.version.major, table.version.minor = self._context.pool.dialect.version
        body = pb.SetExtendedACLRequest.Body(eacl=table, signature=self._sign(table.SerializeToString()))
        method = _SERVICE + "SetExtendedACL"
        self._ask(method, body, pb.SetExtendedACLResponse, status.AWAIT_TIMEOUT, grant=grant, extra=_CHAIN_WAIT)
        self._await(lambda: self.eacl(container_id) == table, "set the eACL")

    def set_container_attribute(self, container_id: bytes, key: str, value: str | None) -> None:
        """Sets a container attribute, or removes it if `value` is None, and waits for the change to show."""
        check_attributes([] if value is None else [(key, value)])
        if self._context.pool.dialect.is_frostfs:
            raise Unsupported("FrostFS cannot change the attributes of a container")
        request: pb.SetAttributeRequest | pb.RemoveAttributeRequest
        if value is None:
            verb, request = session_pb2.CONTAINER_REMOVEATTRIBUTE, pb.RemoveAttributeRequest()
        else:
            self._check_attribute(key, value)
            verb, request = session_pb2.CONTAINER_SETATTRIBUTE, pb.SetAttributeRequest()
            request.body.parameters.value = value
        method, grant = request.DESCRIPTOR.name.removesuffix("Request"), self._as_owner(container_id, verb)
        parameters = request.body.parameters
        parameters.container_id.value = container_id
        parameters.attribute = key
        parameters.valid_until = int(time.time()) + _CHANGE_VALID_FOR
        request.body.signature.CopyFrom(self._sign(parameters.SerializeToString()))
        if grant.session_v2 is not None:
            request.body.session_token.CopyFrom(grant.session_v2)
        if grant.session_v1 is not None:
            request.body.session_token_v1.CopyFrom(grant.session_v1)
        request.body_signature.CopyFrom(signature(self._identity.key, request.body.SerializeToString()))

        def send(peer: Peer) -> None:
            # Both replies consist of a status alone.
            reply = peer.ask(_SERVICE + method, request.SerializeToString(), pb.SetAttributeResponse, extra=_CHAIN_WAIT)
            # The contract's verdict is final, and comes wrapped in the chain's own words.
            if verdict := re.search(r'unhandled exception: "(.+)"', reply.status.message):
                advice = "; most are fixed when the container is created" if "immutable" in verdict[1] else ""
                raise BadRequest(f"the network will not change {key}: {verdict[1][:200]}{advice}")
            if reply.status.code not in (status.OK, status.AWAIT_TIMEOUT):
                raise status.error_for(reply.status, peer.address)

        self._context.pool.run(send)
        self._await(lambda: attributes_of(self.definition(container_id)).get(key) == value, "change the attribute")

    def _check_attribute(self, key: str, value: str) -> None:
        """Raises BadRequest for a system attribute that the network would refuse without saying why."""
        dialect = self._context.pool.dialect
        if dialect.is_frostfs or not key.startswith("__NEOFS__"):
            return
        known = [*_SYSTEM_ATTRIBUTES, *([NO_HOMOMORPHIC_HASH] if dialect.homomorphic_hash else [])]
        if key not in known:
            raise BadRequest(f"NeoFS has no container attribute {printable(key, 60)}; its own are {', '.join(known)}")
        if key == _LOCK_UNTIL and not (re.fullmatch("[0-9]{1,18}", value) and int(value) > time.time()):
            raise BadRequest(f"{key} takes a future time in Unix seconds, not {value[:60]!r}")

    def _as_owner(self, container_id: bytes, verb: int) -> Grant:
        """Returns the grant for a change, or raises unless we are the owner: the chain ignores others silently."""
        grant = self._identity.grant(container_id, verb)
        owner = self.definition(container_id).owner_id.value
        if grant.owner != owner:
            raise AccessDenied(f"only the container's owner, {address_of(owner)}, may change it")
        return grant

    def _exists(self, container_id: bytes) -> bool:
        try:
            self.definition(container_id)
        except ContainerNotFound:
            return False
        return True

    def _await(self, done: Callable[[], bool], action: str) -> None:
        deadline = time.monotonic() + self._context.settings.timeout
        while not done():
            if time.monotonic() > deadline:
                raise NodeError(f"the network did not {action}")
            time.sleep(_POLL_INTERVAL)

    def _sign(self, data: bytes) -> SignatureRFC6979:
        return SignatureRFC6979(key=self._identity.key.public, sign=self._identity.key.sign(data))


def _advice(policy: PlacementPolicy, attributes: Mapping[str, str]) -> str:
    """Returns what to check when a container does not appear. The Inner Ring only logs why it refuses one."""
    advice = "check the balance and the policy"
    if policy.ec_rules:
        advice += ", and that the Inner Ring has experimental.allow_ec, without which it drops EC policies"
    if _CHAIN_METADATA in attributes:
        advice += f", and that the network allows {_CHAIN_METADATA}"
    return advice


def _matches_id(container: pb.Container, container_id: bytes) -> bool:
    """Tells whether the ID is the hash of the container as it is, or as it is without the mutable attributes."""
    fixed = pb.Container()
    fixed.CopyFrom(container)
    del fixed.attributes[:]
    fixed.attributes.extend(each for each in container.attributes if each.key not in MUTABLE_ATTRIBUTES)
    return any(hashlib.sha256(each.SerializeToString()).digest() == container_id for each in (container, fixed))


def attributes_of(container: pb.Container) -> dict[str, str]:
    return {attribute.key: attribute.value for attribute in container.attributes}
