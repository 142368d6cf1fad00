"""What all nodes agree on, as the chain would tell them: the epoch, the network map and the containers."""

import hashlib
import secrets
from dataclasses import dataclass
from pathlib import Path

from neofsfs.client.auth.keys import Key
from neofsfs.client.placement.selection import Placement, PlacementError, nodes_of
from neofsfs.protocol import container_pb2, netmap_pb2
from neofsfs.sandbox import status
from neofsfs.sandbox.dialects import NodeRelease
from neofsfs.sandbox.faults import Faults
from neofsfs.sandbox.store import NodeStorage, mask_of

EPOCH_SECONDS = 240
_UNPAID_EPOCHS = 3  # from the first epoch that was not paid for to the one that erases the objects


@dataclass
class ContainerState:
    number: int  # its name in the store
    id: bytes
    description: container_pb2.GetResponse.Body
    eacl: container_pb2.GetExtendedACLResponse.Body | None
    quota: int | None = None
    unpaid_since: int | None = None
    placement: Placement | None = None  # computed on first use

    @property
    def owner(self) -> bytes:
        return self.description.container.owner_id.value

    @property
    def policy(self) -> netmap_pb2.PlacementPolicy:
        return self.description.container.placement_policy

    @property
    def attributes(self) -> dict[str, str]:
        return {attribute.key: attribute.value for attribute in self.description.container.attributes}


class Cluster:
    def __init__(self, directory: Path, addresses: list[str], max_object_size: int, dialect: NodeRelease) -> None:
        self.store = NodeStorage(directory)
        self.faults = Faults()
        self.dialect = dialect
        self.max_object_size = max_object_size
        self.magic: int = self.store.setting("magic", secrets.randbits(32))
        self.epoch: int = self.store.setting("epoch", 1)
        self.storage_rate = 0
        self.balances: dict[bytes, int] = {}  # by account, in 10^-12 GAS
        self.user_key = self._key("user")
        self.node_keys = [self._key(f"node {node}") for node in range(len(addresses))]
        self.nodes = [self._describe_node(node, address) for node, address in enumerate(addresses)]
        self.running = [False] * len(addresses)
        self.in_maintenance = [False] * len(addresses)
        # (node, the key's account) to the key and the epoch in which it dies. Lost on restart.
        self.session_keys: dict[tuple[int, bytes], tuple[Key, int]] = {}
        self.containers: dict[bytes, ContainerState] = {}
        for number, container_id, description, eacl in self.store.query("SELECT * FROM container"):
            self.containers[container_id] = ContainerState(
                number,
                container_id,
                container_pb2.GetResponse.Body.FromString(description),
                container_pb2.GetExtendedACLResponse.Body.FromString(eacl) if eacl else None,
            )
        self._node_by_key = {key.public: node for node, key in enumerate(self.node_keys)}

    def _key(self, name: str) -> Key:
        return Key(self.store.setting(f"key of {name}", Key.generate().secret))

    def _describe_node(self, node: int, address: str) -> netmap_pb2.NodeInfo:
        info = netmap_pb2.NodeInfo(
            public_key=self.node_keys[node].public, addresses=[address], state=netmap_pb2.NodeInfo.ONLINE
        )
        attributes = {"Capacity": "100", "Index": str(node + 1), "Price": "1", "Version": self.dialect.release}
        for key, value in attributes.items():
            info.attributes.add(key=key, value=value)
        return info

    def netmap(self) -> netmap_pb2.Netmap:
        return netmap_pb2.Netmap(epoch=self.epoch, nodes=self.nodes)

    def reachable(self) -> int:
        """Returns the mask of nodes that their peers can talk to. A stopped node stays in the network map."""
        serving = (node for node, running in enumerate(self.running) if running and not self.in_maintenance[node])
        return mask_of(node for node in serving if not self.faults.isolates(node))

    def tick_epoch(self) -> None:
        with self.store.transaction():
            self.store.start_epoch(self.epoch + 1)
            self.epoch += 1
            for container in list(self.containers.values()):
                if container.unpaid_since is not None and self.epoch >= container.unpaid_since + _UNPAID_EPOCHS:
                    self.store.erase_objects(container.number)
        for info, in_maintenance in zip(self.nodes, self.in_maintenance, strict=True):
            info.state = info.MAINTENANCE if in_maintenance else info.ONLINE

    def container(self, container_id: bytes) -> ContainerState:
        if container := self.containers.get(container_id):
            return container
        raise status.StatusError(status.CONTAINER_NOT_FOUND, "container not found")

    def add_container(self, description: container_pb2.GetResponse.Body) -> ContainerState:
        container_id = hashlib.sha256(description.container.SerializeToString()).digest()
        with self.store.transaction():
            if container_id not in self.containers:
                statement = "INSERT INTO container VALUES (NULL, ?, ?, NULL) RETURNING number"
                ((number,),) = self.store.query(statement, container_id, description.SerializeToString())
                self.containers[container_id] = ContainerState(number, container_id, description, None)
            return self.containers[container_id]

    def save_container(self, container: ContainerState) -> None:
        self.store.query(
            "UPDATE container SET description = ?, eacl = ? WHERE number = ?",
            container.description.SerializeToString(),
            container.eacl.SerializeToString() if container.eacl else None,
            container.number,
        )

    def drop_container(self, container: ContainerState) -> None:
        self.containers.pop(container.id, None)
        self.store.drop_container(container.number)

    def vectors(self, container: ContainerState, object_id: bytes | None = None) -> list[list[int]]:
        """Returns the nodes of each rule, REP rules first, in the order of one object if it is given."""
        if not container.placement:
            try:
                container.placement = Placement(container.policy, nodes_of(self.netmap()), container.id)
            except PlacementError as error:
                raise status.StatusError(status.INTERNAL, f"select storage nodes for the container: {error}") from None
        vectors = container.placement.for_object(object_id) if object_id else container.placement.container_nodes
        return [[self._node_by_key[node.key] for node in vector] for vector in vectors]

    def members(self, container: ContainerState) -> int:
        return mask_of(node for vector in self.vectors(container) for node in vector)

    def asked(self, container: ContainerState, node: int, ttl: int) -> int:
        """Returns the mask of nodes whose objects count in the answer to a request to `node`."""
        return 1 << node | (self.members(container) & self.reachable() if ttl > 1 else 0)
