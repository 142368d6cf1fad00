"""Which nodes hold a container and each of its objects, by weighted rendezvous hashing.

The result must equal the nodes' own, so the floating-point steps keep their order, and every sort is stable.
A Placement is immutable and good for one network map.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import mmh3

from neofsfs.client.errors import NeoFSError
from neofsfs.client.placement.node_filters import EVERY_NODE, apply_filters, parse_number
from neofsfs.protocol import netmap_pb2

DEFAULT_BACKUP_FACTOR = 3
_MASK = (1 << 64) - 1

T = TypeVar("T")


class PlacementError(NeoFSError):
    """The policy is malformed, or the network has too few nodes for it."""


@dataclass(frozen=True)
class Node:
    key: bytes
    addresses: tuple[str, ...]
    attributes: Mapping[str, str] = field(hash=False)


def nodes_of(netmap: netmap_pb2.Netmap) -> list[Node]:
    """Returns every node in the map's order, including those under maintenance."""
    return [
        Node(node.public_key, tuple(node.addresses), {entry.key: entry.value for entry in node.attributes})
        for node in netmap.nodes
    ]


def part_order(index: int, total: int, node_count: int) -> list[int]:
    """Returns the positions in an object's node list where EC part `index` of `total` belongs, best first."""
    return [position for shift in range(total) for position in range((index + shift) % total, node_count, total)]


class Placement:
    """A container's nodes under one network map, as one list for each rule: the REP rules, then the EC rules."""

    def __init__(self, policy: netmap_pb2.PlacementPolicy, nodes: Sequence[Node], container_id: bytes) -> None:
        selection = _Selection(policy, nodes, container_id)
        rules = [(rule.selector, rule.count) for rule in policy.replicas]
        rules += [(rule.selector, rule.data_part_num + rule.parity_part_num) for rule in policy.ec_rules]
        lists = [selection.for_rule(selector, count) for selector, count in rules]
        self.container_nodes = [[nodes[position] for position in chosen] for chosen in lists]
        self._rankings = [
            _Ranking((nodes[i], selection.hashes[i], selection.weights[i]) for i in chosen) for chosen in lists
        ]

    def for_object(self, object_id: bytes) -> list[list[Node]]:
        """Returns the container's nodes in this object's order. For an EC part, pass its parent's ID."""
        pivot = _hash(object_id)
        return [ranking.nearest_first(pivot) for ranking in self._rankings]


class _Ranking(Generic[T]):
    """Items, each with a hash and a weight, that can be sorted for any pivot."""

    def __init__(self, entries: Iterable[tuple[T, int, float]]) -> None:
        self._entries = list(entries)
        self._weighted = len({weight for _, _, weight in self._entries}) > 1

    def nearest_first(self, pivot: int) -> list[T]:
        ranks: list[float] = []
        for _, item_hash, weight in self._entries:
            # The distance is MurmurHash3's finaliser.
            mixed = item_hash ^ pivot
            mixed = (mixed ^ mixed >> 33) * 0xFF51AFD7ED558CCD & _MASK
            mixed = (mixed ^ mixed >> 33) * 0xC4CEB9FE1A85EC53 & _MASK
            distance = mixed ^ mixed >> 33
            if self._weighted:
                ranks.append(distance / weight if weight else math.inf)
            else:
                ranks.append(distance)
        return [self._entries[i][0] for i in sorted(range(len(ranks)), key=ranks.__getitem__)]


class _Selection:
    """The SELECT statements of a policy, worked out for one container. Nodes are positions in the map."""

    def __init__(self, policy: netmap_pb2.PlacementPolicy, nodes: Sequence[Node], container_id: bytes) -> None:
        self.hashes = [_hash(node.key) for node in nodes]
        self.weights = _weights(nodes)
        self._attributes = [node.attributes for node in nodes]
        self._pivot = _hash(container_id)
        self._backup_factor = policy.container_backup_factor or DEFAULT_BACKUP_FACTOR
        try:
            self._matches = apply_filters(policy.filters, self._attributes)
        except ValueError as error:
            raise PlacementError(f"bad placement policy: {error}") from None
        self._names = [selector.name for selector in policy.selectors]
        self._selected = {selector.name: self._select(selector) for selector in policy.selectors}

    def for_rule(self, selector: str, count: int) -> list[int]:
        if selector:
            if selector not in self._selected:
                raise PlacementError(f"bad placement policy: selector not found: {selector!r}")
            return self._selected[selector]
        if self._names:
            return [position for name in self._names for position in self._selected[name]]
        return self._select(netmap_pb2.Selector(count=count, filter=EVERY_NODE))

    def _select(self, selector: netmap_pb2.Selector) -> list[int]:
        if not selector.count:
            raise PlacementError("bad placement policy: it selects no nodes")
        wanted, least = (1, selector.count) if selector.clause == netmap_pb2.SAME else (selector.count, 1)
        most = least * self._backup_factor
        candidates = self._buckets(selector)
        buckets = [bucket[:most] for bucket in candidates if len(bucket) >= most]
        if len(buckets) < wanted:
            buckets += [bucket for bucket in candidates if least <= len(bucket) < most]
        if len(buckets) < wanted:
            raise PlacementError(_shortage(selector, sum(map(len, candidates))))
        buckets = _Ranking(
            (bucket, self.hashes[bucket[0]], _middle_mean([self.weights[i] for i in bucket])) for bucket in buckets
        ).nearest_first(self._pivot)
        chosen = buckets[:wanted]
        if not selector.attribute:
            # Each bucket is one node here, so the spare ones are dealt out as backups.
            for turn, spare in enumerate(buckets[wanted : wanted * most]):
                chosen[turn % wanted] += spare
        return [position for bucket in chosen for position in bucket]

    def _buckets(self, selector: netmap_pb2.Selector) -> list[list[int]]:
        if selector.filter not in self._matches:
            raise PlacementError(f"bad placement policy: filter not found: {selector.filter!r}")
        positions = sorted(self._matches[selector.filter])
        if not selector.attribute:
            return [[position] for position in positions]
        groups: dict[str, list[int]] = {}
        for position in positions:
            groups.setdefault(self._attributes[position].get(selector.attribute, ""), []).append(position)
        return [
            _Ranking((i, self.hashes[i], self.weights[i]) for i in group).nearest_first(self._pivot)
            for group in groups.values()
        ]


def _shortage(selector: netmap_pb2.Selector, matching: int) -> str:
    wanted = str(selector.count)
    if selector.attribute:
        wanted += f" with {'the same' if selector.clause == netmap_pb2.SAME else 'a distinct'} {selector.attribute!r}"
    among = "the network" if selector.filter == EVERY_NODE else f"filter {selector.filter!r}"
    return f"not enough nodes for the placement policy: it needs {wanted}, and {among} has {matching} in all"


def _hash(data: bytes) -> int:
    return mmh3.hash64(data, signed=False)[0]


def _weights(nodes: Sequence[Node]) -> list[float]:
    """Returns each node's weight. More capacity and a lower price, relative to the whole map, weigh more."""
    capacities = [float(parse_number(node.attributes.get("Capacity", "")) or 0) for node in nodes]
    prices = [float(parse_number(node.attributes.get("Price", "")) or 0) for node in nodes]
    mean = 0.0
    for seen, capacity in enumerate(capacities):
        mean = mean * (seen / (seen + 1)) + capacity / (seen + 1)
    lowest = min(prices, default=0.0)
    if not mean or not lowest:
        return [0.0] * len(nodes)
    shares = [capacity / mean for capacity in capacities]
    return [share / (1 + share) * (lowest / price) for share, price in zip(shares, prices, strict=True)]


def _middle_mean(values: list[float]) -> float:
    """Returns the mean of the values between the quartiles, or of all if there are fewer than four."""
    values = sorted(values)
    if len(values) >= 4:
        low, high = values[len(values) // 4], values[len(values) * 3 // 4 - 1]
        values = [value for value in values if low <= value <= high]
    total = 0.0
    for value in values:  # from Python 3.12 sum() corrects rounding errors, which the nodes do not
        total += value
    return total / len(values)
