"""The objects shared by all components of one client, and by those of one container."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from neofsfs.client.auth.identity import Identity
from neofsfs.client.base.meter import Meter
from neofsfs.client.base.threads import Budget, ThreadPool
from neofsfs.client.errors import Incomplete, NeoFSError
from neofsfs.client.object.race import Pace
from neofsfs.client.object.service import ObjectService
from neofsfs.client.placement.network import NetworkState
from neofsfs.client.placement.topology import Topology
from neofsfs.client.rpc.pool import Pool
from neofsfs.settings import ClientSettings

UPLOAD_MEMORY = 150 << 20
DOWNLOAD_MEMORY = 128 << 20


@dataclass(frozen=True)
class ClientContext:
    settings: ClientSettings
    identity: Identity
    pool: Pool
    network: NetworkState
    meter: Meter = field(default_factory=Meter)
    threads: ThreadPool = field(default_factory=ThreadPool)
    upload_memory: Budget = field(default_factory=lambda: Budget(UPLOAD_MEMORY))
    download_memory: Budget = field(default_factory=lambda: Budget(DOWNLOAD_MEMORY))

    @cached_property
    def pace(self) -> Pace:
        return Pace(self.pool.limits.download)


@dataclass(frozen=True)
class ContainerContext:
    id: bytes
    client: ClientContext
    objects: ObjectService
    topology: Topology
    attributes: Mapping[str, str]

    def may_be_overload(self, error: NeoFSError) -> bool:
        """Tells whether a write fell short of the policy although every node is up, and so is worth repeating."""
        if not isinstance(error, Incomplete) or self.client.pool.dialect.writes_at_once is None:
            return False
        self.topology.probe_all()
        return not any(member.lost for member in self.topology.view().nodes)

    @property
    def node_seals(self) -> bool:
        """Tells whether every object, even a tombstone or a lock, must be finished and signed by a node."""
        return self.client.pool.dialect.node_seals(self.attributes)
