"""Which nodes hold a container's objects in the current epoch, and which of them this client can reach.

Placement is only ever a shortcut. When it is unknown or out of date, requests still work through the configured nodes.
On FrostFS, which ranks nodes by another formula, it is always unknown.

An answer is credited to a node only at an address that the map announces for that node alone. Any other address may be
a load balancer, whose next connection leads to another node, so requests sent there are left to be relayed. FrostFS
signs every reply, so its nodes are known at any address.
"""

import logging
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from neofsfs.client.base.threads import SharedCalls
from neofsfs.client.errors import NodeError, Unsupported, printable
from neofsfs.client.placement.network import NetworkState
from neofsfs.client.placement.selection import Node, Placement, PlacementError, nodes_of, part_order
from neofsfs.client.rpc.endpoints import Endpoint, parse_endpoint
from neofsfs.client.rpc.peer import Peer
from neofsfs.client.rpc.pool import Pool
from neofsfs.errors import UserError
from neofsfs.protocol.netmap_pb2 import PlacementPolicy

log = logging.getLogger(__name__)

_MAX_ADDRESSES = 4
_RETRY_PLACEMENT = 10.0
_PROBE_ALL_SECONDS = 2.0


class Rule(NamedTuple):
    """A REP rule keeps `total` copies, of which one is enough. An EC rule has `total` parts and needs `data`."""

    total: int
    data: int = 1
    ec_index: int | None = None

    @property
    def redundancy(self) -> int:
        return self.total - self.data


class Member:
    """A node of the container, found at its `own` addresses and at any where `signed` replies carry its key."""

    def __init__(self, node: Node, own: Sequence[Peer], signed: Sequence[Peer]) -> None:
        self.key = node.key
        self._own = own
        self._signed = signed
        self._last_used: Peer | None = None
        endpoints = _endpoints(node)
        self.name = str(endpoints[0]) if endpoints else printable(node.key.hex(), 80)

    @property
    def peers(self) -> list[Peer]:
        return [*self._own, *(peer for peer in self._signed if peer.key == self.key)]

    @property
    def silent(self) -> bool:
        return self.peer() is None and any(peer.silent for peer in self.peers)

    @property
    def down(self) -> bool:
        """Tells whether we have an address for the node, and it does not answer there."""
        return self.peer() is None and bool(self.peers)

    @property
    def lost(self) -> bool:
        """Tells whether the node answered before and does not now, as opposed to never having been reachable."""
        return self.peer() is None and any(peer.key == self.key for peer in self.peers)

    def peer(self) -> Peer | None:
        last = self._last_used
        if last is None or not last.up or last.key != self.key:
            last = next((peer for peer in self.peers if peer.available() and peer.key == self.key), None)
            self._last_used = last
        return last


class PlacementVector(NamedTuple):
    """One rule's nodes in the order that placement gives for an object."""

    rule: Rule
    members: list[Member]

    @property
    def primaries(self) -> list[Member]:
        return self.members[: self.rule.total]

    def for_part(self, number: int) -> list[Member]:
        return [self.members[position] for position in part_order(number, self.rule.total, len(self.members))]


class View:
    """The container's nodes in one epoch. Without a placement it has no vector and no members.

    `candidates` are then all the network's nodes, if they are known, since any of them may hold a copy.
    """

    def __init__(self, rules: list[Rule], placement: Placement | None, members: dict[bytes, Member]) -> None:
        self._rules = rules
        self._placement = placement
        self._members = members
        self.members = list(members.values()) if placement else []
        self.candidates = [] if placement else list(members.values())
        self.nodes = self.members or self.candidates
        self.container_vectors = self._vectors(placement.container_nodes) if placement else []

    def vectors(self, object_id: bytes) -> list[PlacementVector]:
        return self._vectors(self._placement.for_object(object_id)) if self._placement else []

    def ec_vectors(self, object_id: bytes) -> list[PlacementVector]:
        return [vector for vector in self.vectors(object_id) if vector.rule.ec_index is not None]

    def has_room(self) -> bool:
        """Tells whether every copy or part can be sent straight to a node of its own."""
        return bool(self.container_vectors) and all(
            sum(member.peer() is not None for member in members) >= rule.total
            for rule, members in self.container_vectors
        )

    def _vectors(self, lists: list[list[Node]]) -> list[PlacementVector]:
        pairs = zip(self._rules, lists, strict=True)
        return [PlacementVector(rule, [self._members[node.key] for node in nodes]) for rule, nodes in pairs]


class Topology:
    def __init__(
        self, container: bytes, policy: PlacementPolicy, network: NetworkState, pool: Pool, direct: bool
    ) -> None:
        self._container = container
        self._policy = policy
        self._network = network
        self._pool = pool
        self._direct = direct
        self.ec_rules = [
            Rule(rule.data_part_num + rule.parity_part_num, rule.data_part_num, index)
            for index, rule in enumerate(policy.ec_rules)
        ]
        self.rules = [*(Rule(max(1, rule.count)) for rule in policy.replicas), *self.ec_rules]
        # The fewest copies that a successful Put has stored. Under an initial placement policy the rest follow later.
        self._limits = [rule.total if rule.ec_index is None else 1 for rule in self.rules]  # all parts count as one
        if len(policy.initial.replica_limits) == len(self.rules):
            self._limits = list(policy.initial.replica_limits)
        self._least = min(policy.initial.max_replicas or sum(self._limits), sum(self._limits))
        self._shared = SharedCalls()
        self._view = View(self.rules, None, {})
        self._epoch: int | None = None
        self._retry_at = 0.0
        self._next_probe_all = 0.0

    def view(self) -> View:
        epoch = self._network.info().epoch
        if epoch != self._epoch and time.monotonic() >= self._retry_at:
            self._shared.run("view", lambda: self._rebuild(epoch))
        return self._view

    def recheck(self) -> View:
        """Probes again the nodes that refused a connection. Returns the view."""
        view = self.view()
        self._pool.greet([peer for member in view.members for peer in member.peers if not peer.silent])
        return view

    def probe_all(self, *, fresh: bool = False) -> None:
        """Finds the nodes that have gone down, unless that was done just now."""
        if fresh or time.monotonic() >= self._next_probe_all:
            peers = [peer for member in self.view().nodes for peer in member.peers if not peer.silent]
            self._shared.run("probe all", lambda: self._pool.examine(peers))
            self._next_probe_all = time.monotonic() + _PROBE_ALL_SECONDS

    def suffice(self, view: View, answered: Collection[Member]) -> bool:
        """Tells whether the local search results of the nodes that answered include every object."""
        unheard = [sum(member not in answered for member in members) for _, members in view.container_vectors]
        return bool(unheard) and not self._may_be_hidden(unheard)

    def enough_answer(self, *, fresh: bool = False) -> bool:
        """Probes all nodes, for when placement is unknown. Returns whether too few are down to hide any object."""
        self.probe_all(fresh=fresh)
        candidates = self.view().candidates
        down = sum(member.lost or (member.down and any(peer.refused for peer in member.peers)) for member in candidates)
        return not self._may_be_hidden([down] * len(self.rules))

    def _may_be_hidden(self, unheard: Sequence[int]) -> bool:
        """Tells whether a search can miss an object if `unheard` nodes of each rule did not answer."""
        room = sum(
            min(limit, count) if rule.ec_index is None else limit * (count > rule.redundancy)
            for rule, limit, count in zip(self.rules, self._limits, unheard, strict=True)
        )
        return any(unheard) and room >= self._least

    def _rebuild(self, epoch: int) -> None:
        try:
            nodes = nodes_of(self._network.netmap())
            placement = None if self._pool.dialect.is_frostfs else Placement(self._policy, nodes, self._container)
        except (PlacementError, NodeError, Unsupported) as error:
            log.info("requests go through the configured nodes, as placement is unknown: %s", error)
            self._retry_at = time.monotonic() + _RETRY_PLACEMENT
            return
        chosen = {node.key: node for listed in (placement.container_nodes if placement else [nodes]) for node in listed}
        announcers = Counter(endpoint for node in nodes for endpoint in set(_endpoints(node)))
        signed = self._pool.configured if self._pool.dialect.is_frostfs else []
        members = {key: Member(node, self._own_peers(node, announcers), signed) for key, node in chosen.items()}
        self._pool.retain(announcers)
        peers = [*self._pool.configured, *(peer for member in members.values() for peer in member.peers)]
        self._pool.greet([peer for peer in peers if peer.error is None])
        self._view, self._epoch = View(self.rules, placement, members), epoch

    def _own_peers(self, node: Node, announcers: Counter[Endpoint]) -> list[Peer]:
        # A user who trusts only TLS endpoints must not have tokens and listings travel in the clear behind their back.
        plain_allowed = not all(peer.endpoint.tls for peer in self._pool.configured)
        configured = [peer.endpoint for peer in self._pool.configured]
        return [
            self._pool.peer(endpoint)
            for endpoint in _endpoints(node)
            if announcers[endpoint] == 1
            and (endpoint in configured or (self._direct and (endpoint.tls or plain_allowed)))
        ]


def _endpoints(node: Node) -> list[Endpoint]:
    endpoints = []
    for address in node.addresses[:_MAX_ADDRESSES]:
        with suppress(UserError):
            endpoints.append(parse_endpoint(address))
    return endpoints
