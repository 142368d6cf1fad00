"""Who sends an object request, and whether the basic ACL and the eACL let them."""

from typing import Any

from neofsfs.client.auth.keys import owner_id_of
from neofsfs.protocol import acl_pb2, object_pb2
from neofsfs.sandbox import headers, status, tokens
from neofsfs.sandbox.cluster import ContainerState
from neofsfs.sandbox.exchange import Exchange
from neofsfs.sandbox.index import NUMERIC_MATCHES, integer_of
from neofsfs.sandbox.store import nodes_in

# In the order of their nibbles in the basic ACL, and of their numbers in an eACL record.
_OPERATIONS = ("GET", "HEAD", "PUT", "DELETE", "SEARCH", "RANGE")
_ROLE_BITS = {acl_pb2.USER: 8, acl_pb2.SYSTEM: 4, acl_pb2.OTHERS: 2}
_BEARER_BIT = 1
_FINAL = 1 << 28
_STICKY = 1 << 29
_COMPARISONS = {acl_pb2.MatchType.Value(name): compare for name, compare in NUMERIC_MATCHES.items()}


def _matches_any(condition: acl_pb2.EACLRecord.Filter, sources: list[dict[str, str]]) -> bool:
    values = [source[condition.key] for source in sources if condition.key in source]
    if condition.match_type == acl_pb2.NOT_PRESENT:
        return not values
    return any(_matches(condition, value) for value in values)


def _matches(condition: acl_pb2.EACLRecord.Filter, value: str) -> bool:
    if compare := _COMPARISONS.get(condition.match_type):
        left, right = integer_of(value), integer_of(condition.value)
        return left is not None and right is not None and compare(left, right)
    return (value == condition.value) == (condition.match_type == acl_pb2.STRING_EQUAL)


class Access:
    """The rights of one request. Making it checks the tokens and the basic ACL."""

    def __init__(self, exchange: Exchange, container: ContainerState, operation: str, object_id: bytes = b"") -> None:
        cluster, meta = exchange.cluster, exchange.request.meta_header
        self._cluster, self._container, self._operation, self._object_id = cluster, container, operation, object_id
        self.x_headers: dict[str, str] = {header.key: header.value for header in meta.x_headers}
        self._key = self._sender_key(exchange.request)
        self._account = owner_id_of(self._key)
        self._role = self._role_of(self._key)
        self._basic_acl = container.description.container.basic_acl
        self._table = container.eacl.eacl if container.eacl else None
        if meta.HasField("bearer_token"):
            tokens.check_bearer(meta.bearer_token, cluster.epoch, container.id, container.owner, self._account)
            if self._basic_allows(_BEARER_BIT):
                self._table = meta.bearer_token.body.eacl_table
        if not self._basic_allows(_ROLE_BITS[self._role]):
            raise status.denied(f"access to operation OBJECT_{operation} is denied by basic ACL check")

    def _sender_key(self, request: Any) -> bytes:
        meta, container_id = request.meta_header, self._container.id
        if meta.HasField("session_token_v2"):
            status.require(not meta.HasField("session_token"), "both V1 and V2 tokens are set", status.BAD_REQUEST)
            return tokens.check_v2(meta.session_token_v2, f"OBJECT_{self._operation}", container_id).signature.key
        if meta.HasField("session_token"):
            tokens.check_v1(meta.session_token, self._cluster.epoch, self._operation, container_id, self._object_id)
            return bytes(meta.session_token.signature.key)
        return bytes(request.verify_header.body_signature.key)

    def _role_of(self, key: bytes) -> acl_pb2.Role.ValueType:
        if owner_id_of(key) == self._container.owner:
            return acl_pb2.USER
        members = nodes_in(self._cluster.members(self._container))
        return acl_pb2.SYSTEM if any(self._cluster.node_keys[n].public == key for n in members) else acl_pb2.OTHERS

    def _basic_allows(self, bit: int) -> bool:
        return bool(self._basic_acl >> 4 * _OPERATIONS.index(self._operation) & bit)

    def is_open_to_others(self) -> bool:
        return self._basic_allows(_ROLE_BITS[acl_pb2.OTHERS])

    def check_sticky_bit(self, header: object_pb2.Header) -> None:
        if self._basic_acl & _STICKY and self._role != acl_pb2.SYSTEM and header.owner_id.value != self._account:
            raise status.denied("the sticky bit lets only an object's owner put it")

    def check_eacl(self, header: object_pb2.Header | None = None) -> None:
        """Applies the first eACL record that matches. Object filters see the address, the header and its parents."""
        if self._basic_acl & _FINAL or self._role == acl_pb2.SYSTEM or not self._table:
            return
        fields = headers.fields_of(header, physical=False) if header else {}
        fields["$Object:containerID"] = headers.text_of(self._container.id)
        if self._object_id:
            fields["$Object:objectID"] = headers.text_of(self._object_id)
        sources = {acl_pb2.REQUEST: [self.x_headers], acl_pb2.OBJECT: [fields]}
        while header and header.split.HasField("parent_header"):
            header = header.split.parent_header
            sources[acl_pb2.OBJECT].append(headers.fields_of(header, physical=False))
        for record in self._table.records:
            if record.operation != _OPERATIONS.index(self._operation) + 1 or not self._is_target(record):
                continue
            if all(_matches_any(each, sources.get(each.header_type, [])) for each in record.filters):
                reason = f"access to operation OBJECT_{self._operation} is denied by extended ACL check: denied by rule"
                status.permit(record.action == acl_pb2.ALLOW, reason)
                return

    def _is_target(self, record: acl_pb2.EACLRecord) -> bool:
        return any(
            self._key in target.keys or self._account in target.keys if target.keys else target.role == self._role
            for target in record.targets
        )
