"""Which nodes hold a container's objects in the current epoch, and which of them this client can reach.

Placement is only ever a shortcut. When it is unknown or out of date, requests still work through the configured nodes.
On FrostFS, which ranks nodes by another formula, it is always unknown.
"""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from neofsfs.client.endpoints import Endpoint, parse_endpoint
from neofsfs.client.errors import NodeError, Unsupported, printable
from neofsfs.client.network import Network
from neofsfs.client.peer import Peer
from neofsfs.client.placement import Node, Placement, PlacementError, nodes_of, part_order
from neofsfs.client.pool import Pool
from neofsfs.client.workers import SharedCalls
from neofsfs.errors import UserError
from neofsfs.protocol.netmap_pb2 import PlacementPolicy

log = logging.getLogger(__name__)

_MAX_ADDRESSES = 4
_RETRY_PLACEMENT = 10.0
_ROLL_CALL_SECONDS = 2.0


class Rule(NamedTuple):
    """A REP rule keeps `total` copies, of which one is enough. An EC rule has `total` parts and needs `data`."""

    total: int
    data: int = 1
    ec_index: int | None = None

    @property
    def redundancy(self) -> int:
        return self.total - self.data


class Member:
    """A node of the container, with every address at which we may find it."""

    def __init__(self, node: Node, announced: Sequence[Peer], configured: Sequence[Peer]) -> None:
        self.key = node.key
        self._announced = announced
        self._configured = configured
        self._last_used: Peer | None = None
        endpoints = _endpoints(node)
        self.name = str(endpoints[0]) if endpoints else printable(node.key.hex(), 80)

    @property
    def peers(self) -> list[Peer]:
        return [*self._announced, *(peer for peer in self._configured if peer.key == self.key)]

    @property
    def silent(self) -> bool:
        return self.peer() is None and any(peer.silent for peer in self.peers)

    @property
    def down(self) -> bool:
        """Whether we have an address for it, and it does not answer there."""
        return self.peer() is None and bool(self.peers)

    @property
    def lost(self) -> bool:
        """Whether it has answered before and does not now, as opposed to being out of this machine's reach."""
        return self.peer() is None and any(peer.key == self.key for peer in self.peers)

    def peer(self) -> Peer | None:
        last = self._last_used
        if last is None or not last.up or last.key != self.key:
            last = next((peer for peer in self.peers if peer.available() and peer.key == self.key), None)
            self._last_used = last
        return last


class Seats(NamedTuple):
    """One rule's nodes in the order that placement gives for an object."""

    rule: Rule
    members: list[Member]

    @property
    def primaries(self) -> list[Member]:
        return self.members[: self.rule.total]

    def for_part(self, number: int) -> list[Member]:
        return [self.members[position] for position in part_order(number, self.rule.total, len(self.members))]


class View:
    """The container's nodes in one epoch. Without a placement it has no seats and no members.

    `candidates` are then all the network's nodes, if they are known, since any of them may hold a copy.
    """

    def __init__(self, rules: list[Rule], placement: Placement | None, members: dict[bytes, Member]) -> None:
        self._rules = rules
        self._placement = placement
        self._members = members
        self.members = list(members.values()) if placement else []
        self.candidates = [] if placement else list(members.values())
        self.nodes = self.members or self.candidates
        self.container_seats = self._seats(placement.container_nodes) if placement else []

    def seats(self, object_id: bytes) -> list[Seats]:
        return self._seats(self._placement.for_object(object_id)) if self._placement else []

    def ec_seats(self, object_id: bytes) -> list[Seats]:
        return [seats for seats in self.seats(object_id) if seats.rule.ec_index is not None]

    def _seats(self, lists: list[list[Node]]) -> list[Seats]:
        pairs = zip(self._rules, lists, strict=True)
        return [Seats(rule, [self._members[node.key] for node in nodes]) for rule, nodes in pairs]


class Topology:
    def __init__(self, container: bytes, policy: PlacementPolicy, network: Network, pool: Pool, direct: bool) -> None:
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
        self._shared = SharedCalls()
        self._view = View(self.rules, None, {})
        self._epoch: int | None = None
        self._retry_at = 0.0
        self._next_roll_call = 0.0

    def view(self) -> View:
        epoch = self._network.info().epoch
        if epoch != self._epoch and time.monotonic() >= self._retry_at:
            self._shared.run("view", lambda: self._rebuild(epoch))
        return self._view

    def recheck(self) -> View:
        """The view after giving the nodes that refused a connection another chance, for when they are needed."""
        view = self.view()
        self._pool.greet([peer for member in view.members for peer in member.peers if not peer.silent])
        return view

    def call_roll(self, *, fresh: bool = False) -> None:
        """Finds the nodes that have gone down, unless that was done just now."""
        if fresh or time.monotonic() >= self._next_roll_call:
            peers = [peer for member in self.view().nodes for peer in member.peers if not peer.silent]
            self._shared.run("roll call", lambda: self._pool.examine(peers))
            self._next_roll_call = time.monotonic() + _ROLL_CALL_SECONDS

    def enough_answer(self, *, fresh: bool = False) -> bool:
        """Without a placement: whether too few of the network's nodes are known to be down to hide any object."""
        self.call_roll(fresh=fresh)
        candidates = self.view().candidates
        down = sum(member.lost or (member.down and any(peer.refused for peer in member.peers)) for member in candidates)
        return down <= max((rule.redundancy for rule in self.rules), default=0)

    def _rebuild(self, epoch: int) -> None:
        try:
            nodes = nodes_of(self._network.netmap())
            placement = None if self._pool.dialect.is_frostfs else Placement(self._policy, nodes, self._container)
        except (PlacementError, NodeError, Unsupported) as error:
            log.info("requests go through the configured nodes, as placement is unknown: %s", error)
            self._retry_at = time.monotonic() + _RETRY_PLACEMENT
            return
        chosen = {node.key: node for listed in (placement.container_nodes if placement else [nodes]) for node in listed}
        members = {key: Member(node, self._announced(node), self._pool.configured) for key, node in chosen.items()}
        self._pool.retain(endpoint for node in nodes for endpoint in _endpoints(node))
        peers = [*self._pool.configured, *(peer for member in members.values() for peer in member.peers)]
        self._pool.greet([peer for peer in peers if peer.error is None])
        self._view, self._epoch = View(self.rules, placement, members), epoch

    def _announced(self, node: Node) -> list[Peer]:
        # A user who trusts only TLS endpoints must not have tokens and listings travel in the clear behind their back.
        plain_allowed = not all(peer.endpoint.tls for peer in self._pool.configured)
        configured = [peer.endpoint for peer in self._pool.configured]
        return [
            self._pool.peer(endpoint)
            for endpoint in _endpoints(node)
            if endpoint in configured or (self._direct and (endpoint.tls or plain_allowed))
        ]


def _endpoints(node: Node) -> list[Endpoint]:
    endpoints = []
    for address in node.addresses[:_MAX_ADDRESSES]:
        with suppress(UserError):
            endpoints.append(parse_endpoint(address))
    return endpoints
