"""An embedded NeoFS network on loopback. Its objects, containers, keys and epoch persist in one directory."""

import fcntl
import itertools
import threading
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from neofsfs.client.model import ENCRYPTION_ATTRIBUTE
from neofsfs.client.placement.policy import parse_policy
from neofsfs.encryption.keys import ContainerKey, wallet_identity
from neofsfs.encryption.marking import mark
from neofsfs.errors import UserError
from neofsfs.format.attributes import LAYOUT_ATTRIBUTE
from neofsfs.protocol import container_pb2, object_pb2
from neofsfs.sandbox import headers
from neofsfs.sandbox.chain_services import register_container
from neofsfs.sandbox.cluster import Cluster
from neofsfs.sandbox.dialects import DIALECTS
from neofsfs.sandbox.faults import Call
from neofsfs.sandbox.index import Index
from neofsfs.sandbox.node import NodeServer, reserve_port
from neofsfs.sandbox.reading import NodeReader
from neofsfs.sandbox.slicing import Slicer
from neofsfs.sandbox.store import Record, nodes_in
from neofsfs.sandbox.writing import NodeWriter

PRIVATE = 0x1C8C8CCC
_MAX_NODES = 32
_SEED_BATCH = 2000


class DirectoryInUse(UserError):
    """Another network has the directory open."""


class StoredObject(NamedTuple):
    id: bytes
    type: str
    size: int
    attributes: dict[str, str]
    nodes: list[int]  # who holds it or, for a parent, a piece that names it
    header: object_pb2.Header


def _inspect(record: Record) -> StoredObject:
    header = record.header
    kind, attributes = object_pb2.ObjectType.Name(header.object_type), headers.attributes_of(header)
    return StoredObject(record.id, kind, header.payload_length, attributes, nodes_in(record.holders), header)


class Network(ExitStack):
    """A sandbox, which runs from construction until `close` or the end of its `with` block. Nodes count from 0."""

    def __init__(
        self, directory: Path, *, nodes: int = 4, max_object_size: int = 64 << 20, dialect: str = "neofs-0.55"
    ) -> None:
        super().__init__()
        if dialect not in DIALECTS:
            raise UserError(f"The sandbox cannot pose as {dialect!r}. Choose from {', '.join(DIALECTS)}.")
        if not 1 <= nodes <= _MAX_NODES or max_object_size < 1:
            raise UserError(f"A sandbox needs 1 to {_MAX_NODES} nodes and a positive object size limit.")
        self.directory, self.dialect, self.max_object_size = Path(directory), dialect, max_object_size
        self.requests: Counter[str] = Counter()  # by kind
        self.requests_by_node: Counter[tuple[int, str]] = Counter()
        self.crashes: list[Exception] = []  # errors in the sandbox itself or in a hook
        self._counting = threading.Lock()
        with ExitStack() as stack:
            self._lock_directory(stack)
            ports = [stack.enter_context(reserve_port()).getsockname()[1] for _ in range(nodes)]
            self.endpoints = tuple(f"127.0.0.1:{port}" for port in ports)
            self._cluster = Cluster(self.directory, list(self.endpoints), max_object_size, DIALECTS[dialect])
            stack.callback(self._cluster.store.close)
            if (created_with := self._cluster.store.setting("nodes", nodes)) != nodes:
                raise UserError(f"The sandbox in {directory} has {created_with} nodes, not {nodes}.")
            self.faults = self._cluster.faults
            stack.callback(self.faults.clear)
            self._nodes = [
                NodeServer(self._cluster, number, self._count, self.crashes.append) for number in range(nodes)
            ]
            for node in self._nodes:
                stack.callback(node.stop)
                node.start()
            self.push(stack.pop_all())
        self.magic = self._cluster.magic
        self.key = self._cluster.user_key.secret  # owns what `create_container` and `seed` make
        self.container_key = ContainerKey(wallet_identity(self.key).secret)  # of the default container, if encrypted

    def _lock_directory(self, stack: ExitStack) -> None:
        try:
            self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((self.directory / "lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DirectoryInUse(f"The sandbox in {self.directory} is in use by another process.") from None
        except OSError as error:
            raise UserError(f"Cannot keep a sandbox in {self.directory}: {error.strerror}.") from None

    def _count(self, call: Call) -> None:
        with self._counting:
            self.requests[call.kind] += 1
            self.requests_by_node[call.node, call.kind] += 1

    @property
    def epoch(self) -> int:
        return self._cluster.epoch

    def tick_epoch(self, count: int = 1) -> None:
        for _ in range(count):
            self._cluster.tick_epoch()

    def stop_node(self, node: int) -> None:
        """Breaks a node's connections and refuses new ones. It stays in the network map and keeps its objects."""
        self._nodes[node].stop()

    def start_node(self, node: int) -> None:
        self._nodes[node].start()

    def forget_sessions(self) -> None:
        self._cluster.session_keys.clear()

    def set_quota(self, container: bytes, limit: int | None) -> None:
        """Limits the bytes that a container may hold, counting every replica and parity part."""
        self._cluster.container(container).quota = limit

    def set_billing(self, rate: int, balance: int) -> None:
        """Announces a price for each GiB and epoch, and the balance of `key`, both in 10^-12 GAS. Nothing is taken."""
        self._cluster.storage_rate = rate
        self._cluster.balances[self._cluster.user_key.owner_id] = balance

    def set_unpaid(self, container: bytes, unpaid: bool) -> None:
        """Marks the last epoch's bill unpaid or paid. An unpaid container takes no Put, and is emptied in 2 epochs."""
        found = self._cluster.container(container)
        self._cluster.storage_rate = self._cluster.storage_rate or 1  # only a network that charges can be owed anything
        if not unpaid:
            found.unpaid_since = None
        elif found.unpaid_since is None:
            found.unpaid_since = self.epoch - 1

    def set_maintenance(self, node: int, maintenance: bool) -> None:
        """Turns a node's maintenance, which refuses object calls, on or off. The map shows it from the next epoch."""
        self._cluster.in_maintenance[node] = maintenance

    def create_container(
        self, policy: str = "REP 2", basic_acl: int = PRIVATE, attributes: Mapping[str, str] | None = None
    ) -> bytes:
        key, description = self._cluster.user_key, container_pb2.GetResponse.Body()
        message = description.container
        message.version.CopyFrom(self._cluster.dialect.version)
        message.owner_id.value, message.nonce, message.basic_acl = key.owner_id, uuid.uuid4().bytes, basic_acl
        message.placement_policy.CopyFrom(parse_policy(policy))
        for name, value in (attributes or {}).items():
            message.attributes.add(key=name, value=value)
        description.signature.key, description.signature.sign = key.public, key.sign(message.SerializeToString())
        return register_container(self._cluster, description).id

    def is_encrypted(self, container: bytes) -> bool:
        return ENCRYPTION_ATTRIBUTE in self._cluster.container(container).attributes

    def default_container(self, encrypt: bool = False) -> bytes:
        """Returns the ID of this directory's default container, which is created if it is missing."""
        store = self._cluster.store
        with store.transaction():
            container: bytes = store.setting("default container", b"")
            if container not in self._cluster.containers:
                attributes = {"Name": "sandbox"}
                if encrypt:
                    attributes = mark(attributes | {LAYOUT_ATTRIBUTE: "layered"}, self.container_key)
                container = self.create_container(f"REP {min(2, len(self._nodes))}", attributes=attributes)
                store.query("UPDATE setting SET value = ? WHERE name = 'default container'", container)
        return container

    def seed(self, container: bytes, objects: Iterable[tuple[Mapping[str, str], bytes]]) -> list[bytes]:
        """Stores (attributes, payload) pairs as another client would, without gRPC or faults. Returns their IDs."""
        cluster, key = self._cluster, self._cluster.user_key
        home = cluster.container(container)
        writer = NodeWriter(cluster, home, 0, ttl=2)
        # Built now, these cost a benchmark's first listing and first poll nothing.
        for index in (Index("FilePath", numeric=False), Index(headers.EPOCH, numeric=True)):
            cluster.store.build_index(home.number, index)
        ids: list[bytes] = []
        remaining = iter(objects)
        while batch := list(itertools.islice(remaining, _SEED_BATCH)):
            with cluster.store.transaction():
                for attributes, payload in batch:
                    draft = object_pb2.Header()
                    draft.container_id.value, draft.owner_id.value = container, key.owner_id
                    for name, value in attributes.items():
                        draft.attributes.add(key=name, value=value)
                    with Slicer(writer, draft, key) as slicer:
                        slicer.write(payload)
                        ids.append(slicer.finish())
        return ids

    def _live(self, container: bytes) -> list[Record]:
        return self._cluster.store.live(self._cluster.container(container).number)

    def live_objects(self, container: bytes) -> list[StoredObject]:
        """Returns the whole regular objects that any node, running or not, still has, oldest first."""
        whole = (record for record in self._live(container) if not record.header.HasField("split"))
        return [_inspect(record) for record in whole if record.header.object_type == object_pb2.REGULAR]

    def physical_objects(self, container: bytes) -> list[StoredObject]:
        """Returns all physically stored objects: unsplit objects, children, parts, links, tombstones and locks."""
        return [_inspect(record) for record in self._live(container) if record.content is not None]

    def payload(self, container: bytes, object_id: bytes) -> bytes:
        """Returns a live object's bytes, assembled from all nodes, running or not."""
        reader = NodeReader.of_all_nodes(self._cluster, self._cluster.container(container))
        record = reader.find(object_id)
        return b"".join(reader.read(record))[: record.header.payload_length]
