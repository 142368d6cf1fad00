"""The entry point: a blocking, thread-safe NeoFS client that knows nothing of files."""

import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from decimal import Decimal
from pathlib import Path

from neofsfs.client.admin import administration, permissions
from neofsfs.client.auth import acl, eacl
from neofsfs.client.auth.identity import Identity
from neofsfs.client.auth.keys import address_of, parse_address
from neofsfs.client.base.dialect import NO_HOMOMORPHIC_HASH
from neofsfs.client.container import Container
from neofsfs.client.errors import ContainerNotFound
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import ContainerInfo, NetworkInfo, NodeHealth, Statistics
from neofsfs.client.object.context import ClientContext
from neofsfs.client.object.headers import check_attributes
from neofsfs.client.placement.network import NetworkState
from neofsfs.client.placement.policy import parse_policy
from neofsfs.client.placement.selection import Placement, PlacementError, nodes_of
from neofsfs.client.rpc.pool import Pool
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings


class Client(AbstractContextManager["Client"]):
    """Manages containers and accounts, and opens a `Container` for objects. It connects on first use."""

    def __init__(self, settings: ClientSettings) -> None:
        identity = Identity(settings)
        pool = Pool(settings, identity)
        self._context = ClientContext(settings, identity, pool, NetworkState(pool, identity))
        self._administration = administration.Administration(self._context)
        self._containers: dict[bytes, Container] = {}

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the requests in flight."""
        self._context.pool.close()
        self._context.threads.close()

    @property
    def address(self) -> str:
        """Returns the address of the account that requests act for."""
        return address_of(self._context.identity.owner)

    def network_info(self, fresh: bool = False) -> NetworkInfo:
        return self._context.network.info(fresh)

    def statistics(self) -> Statistics:
        return self._context.meter.statistics([peer.health() for peer in self._context.pool.peers()])

    def probe_nodes(self) -> list[NodeHealth]:
        """Probes the configured nodes and the holders met so far. Returns the health of each."""
        peers = self._context.pool.peers()
        self._context.pool.examine(peers)
        return [peer.health() for peer in peers]

    def balance(self, owner: str | None = None) -> Decimal:
        try:
            owner_id = parse_address(owner or self.address)
        except ValueError as error:
            raise UserError(str(error)) from None
        return self._administration.balance(owner_id)

    def check_paid(self, container_id: bytes) -> None:
        """Sends a Put that stores nothing, and raises Unpaid if the container has not been paid for."""
        permissions.check_paid(self._context, container_id)

    def container(self, container_id: bytes) -> Container:
        """Returns the container with this ID. It sends no request, so it works offline."""
        if container_id not in self._containers:
            self._containers.setdefault(container_id, Container(container_id, self._context, self._administration))
        return self._containers[container_id]

    def create_container(self, policy: str, *, basic_acl: int, attributes: Mapping[str, str] | None = None) -> bytes:
        parsed = parse_policy(policy)
        wanted = {"Timestamp": str(int(time.time())), **(attributes or {})}
        check_attributes(list(wanted.items()))
        dialect = self._context.pool.dialect
        if dialect.is_frostfs and parsed.ec_rules:
            raise UserError("EC policies are NeoFS's, and FrostFS would misread one; use a REP policy")
        if dialect.homomorphic_hash and self._context.network.without_homomorphic_hash():
            wanted[NO_HOMOMORPHIC_HASH] = "true"  # or the Inner Ring drops the request in silence
        try:
            # The network would accept a policy that it cannot satisfy, and then refuse every object.
            Placement(parsed, nodes_of(self._context.network.netmap()), bytes(32))
        except PlacementError as error:
            raise UserError(str(error)) from None
        return self._administration.create(parsed, basic_acl, wanted)

    def list_containers(self) -> list[bytes]:
        return self._administration.owned_by(self._context.identity.owner)

    def container_info(self, container_id: bytes) -> ContainerInfo:
        return administration.summary(container_id, self._administration.get(container_id))

    def delete_container(self, container_id: bytes) -> None:
        self._administration.delete(container_id)
        self._containers.pop(container_id, None)

    def resolve_container(self, id_or_name: str) -> bytes:
        """Returns the ID of an existing container. A name is looked up among the account's own containers."""
        text = id_or_name.strip()
        try:
            container_id = decode_id(text)
        except ValueError:
            return self._find_by_name(text)
        try:
            self._administration.get(container_id)
        except ContainerNotFound:
            causes = "it was deleted, or the ID or the endpoint is wrong"
            raise UserError(f"there is no container {text} on this network; {causes}") from None
        return container_id

    def set_container_attribute(self, container_id: bytes, key: str, value: str) -> None:
        check_attributes([(key, value)])
        self._administration.change_attribute(container_id, key, value)

    def remove_container_attribute(self, container_id: bytes, key: str) -> None:
        self._administration.change_attribute(container_id, key, None)

    def set_eacl(self, container_id: bytes, table_file: Path) -> None:
        table = eacl.load_table(table_file)
        if acl.is_final(self._administration.get(container_id).basic_acl):
            raise UserError("the container's basic ACL is final and rules out an eACL; the eacl-* presets allow one")
        self._administration.set_eacl(container_id, table)

    def get_eacl(self, container_id: bytes) -> str | None:
        table = self._administration.eacl(container_id)
        return None if table is None else eacl.format_table(table)

    def _find_by_name(self, name: str) -> bytes:
        def bears_name(container_id: bytes) -> bool:
            with suppress(ContainerNotFound):
                attributes = administration.attributes_of(self._administration.get(container_id))
                return any(attributes.get(key) == name for key in administration.NAME_ATTRIBUTES)
            return False

        if self._context.identity.anonymous:
            raise UserError(f"{name[:60]!r} is not a container ID, and finding a container by name takes a wallet")
        owned = self.list_containers()
        matches = self._context.threads.each(bears_name, owned, at_once=16)
        found = [container_id for container_id, match in zip(owned, matches, strict=True) if match]
        if not found:
            raise UserError(f"{self.address} has no container named {name[:60]!r}; see `neofs-mount container list`")
        if len(found) > 1:
            ids = ", ".join(map(encode_id, found[:4]))
            raise UserError(f"{len(found)} containers are named {name[:60]!r}; give an ID: {ids}")
        return found[0]
