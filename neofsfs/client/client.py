"""The entry point: a blocking, thread-safe NeoFS client that knows nothing of files."""

from contextlib import AbstractContextManager, suppress

from neofsfs.client.admin import permissions
from neofsfs.client.admin.administration import NAME_ATTRIBUTES, Administration, attributes_of
from neofsfs.client.auth.identity import Identity
from neofsfs.client.base.limits import Limits
from neofsfs.client.container import Container
from neofsfs.client.errors import ContainerNotFound
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.client.model import NetworkInfo, NodeHealth, Statistics
from neofsfs.client.object.context import ClientContext
from neofsfs.client.placement.network import NetworkState
from neofsfs.client.rpc.pool import Pool
from neofsfs.errors import UserError
from neofsfs.settings import ClientSettings


class Client(Administration, AbstractContextManager["Client"]):
    """Manages containers and accounts, and opens a `Container` for objects. It connects on first use."""

    def __init__(self, settings: ClientSettings, limits: Limits | None = None) -> None:
        self.settings = settings
        identity = Identity(settings)
        pool = Pool(settings, identity, limits)
        super().__init__(ClientContext(settings, identity, pool, NetworkState(pool, identity)))
        self._containers: dict[bytes, Container] = {}

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the requests in flight."""
        self._context.pool.close()
        self._context.threads.close()

    def network_info(self, fresh: bool = False) -> NetworkInfo:
        return self._context.network.info(fresh)

    def statistics(self) -> Statistics:
        return self._context.meter.statistics([peer.health() for peer in self._context.pool.peers()])

    def probe_nodes(self) -> list[NodeHealth]:
        """Probes the configured nodes and the holders met so far. Returns the health of each."""
        peers = self._context.pool.peers()
        self._context.pool.examine(peers)
        return [peer.health() for peer in peers]

    def check_paid(self, container_id: bytes) -> None:
        """Sends a Put that stores nothing, and raises Unpaid if the container has not been paid for."""
        permissions.check_paid(self._context, container_id)

    def container(self, container_id: bytes) -> Container:
        """Returns the container with this ID. It sends no request, so it works offline."""
        return self._containers.setdefault(container_id, Container(container_id, self._context, self))

    def delete_container(self, container_id: bytes) -> None:
        super().delete_container(container_id)
        self._containers.pop(container_id, None)

    def resolve_container(self, id_or_name: str) -> bytes:
        """Returns the ID of an existing container. A name is looked up among the account's own containers."""
        text = id_or_name.strip()
        try:
            container_id = decode_id(text)
        except ValueError:
            return self._find_by_name(text)
        try:
            self.definition(container_id)
        except ContainerNotFound:
            causes = "it was deleted, or the ID or the endpoint is wrong"
            raise UserError(f"there is no container {text} on this network; {causes}") from None
        return container_id

    def containers_named(self, name: str) -> list[bytes]:
        """Returns the account's containers that have this name."""

        def bears_name(container_id: bytes) -> bool:
            with suppress(ContainerNotFound):
                attributes = attributes_of(self.definition(container_id))
                return any(attributes.get(key) == name for key in NAME_ATTRIBUTES)
            return False

        owned = self.list_containers()
        matches = self._context.threads.each(bears_name, owned, at_once=16)
        return [container_id for container_id, match in zip(owned, matches, strict=True) if match]

    def _find_by_name(self, name: str) -> bytes:
        if self._context.identity.anonymous:
            raise UserError(f"{name[:60]!r} is not a container ID, and finding a container by name takes a wallet")
        found = self.containers_named(name)
        if not found:
            raise UserError(f"{self.address} has no container named {name[:60]!r}; see `neofs-mount container list`")
        if len(found) > 1:
            ids = ", ".join(map(encode_id, found[:4]))
            raise UserError(f"{len(found)} containers are named {name[:60]!r}; give an ID: {ids}")
        return found[0]
