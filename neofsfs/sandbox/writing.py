"""Checking what a finished object says about other objects, and placing it on the nodes that can be reached."""

from collections.abc import Sequence

from google.protobuf.message import DecodeError

from neofsfs.client.placement.selection import part_order
from neofsfs.protocol import object_pb2
from neofsfs.sandbox import headers, status, validation
from neofsfs.sandbox.cluster import Cluster, ContainerState
from neofsfs.sandbox.payloads import IncomingPayload
from neofsfs.sandbox.reading import NodeReader
from neofsfs.sandbox.status import require
from neofsfs.sandbox.store import mask_of

SealedPart = tuple[object_pb2.Object, IncomingPayload]


class NodeWriter:
    """Stores the objects of one request to one node. `complete` turns false once one gets too few copies."""

    def __init__(self, cluster: Cluster, container: ContainerState, node: int, ttl: int) -> None:
        self.cluster, self.container, self.node = cluster, container, node
        self.complete = True
        self.is_member = bool(cluster.members(container) >> node & 1)
        self._local = ttl <= 1
        require(self.is_member or not self._local, "local operation on the node not compliant with the storage policy")

    def check_paid(self) -> None:
        since = self.container.unpaid_since
        require(since is None, f"could not prepare put parameters: container is unpaid since epoch {since}")

    def check_quota(self, size: int, *, is_part: bool = False) -> None:
        quota, policy = self.container.quota, self.container.policy
        if quota is None or not size:
            return
        needed = sum(size * replica.count for replica in policy.replicas)
        needed += sum(-(-size // r.data_part_num) * (r.data_part_num + r.parity_part_num) for r in policy.ec_rules)
        used = self.cluster.store.used_space(self.container.number)
        within = used + (size if is_part else needed) <= quota
        require(within, f"size quota limits are exceeded: container quota is {quota}", status.QUOTA_EXCEEDED)

    def user_header(self, header: object_pb2.Header) -> object_pb2.Header:
        """Returns the header that eACL filters see: for a child or a part, that of the whole object."""
        if header.split.HasField("parent_header"):
            return self.user_header(header.split.parent_header)
        first = self.cluster.store.get(self.container.number, header.split.first.value)
        return self.user_header(first.header) if first else header

    def write(self, head: object_pb2.Object, payload: IncomingPayload) -> None:
        """Stores a whole object, or an EC part that a client has made."""
        try:
            if head.header.object_type == object_pb2.LINK:
                self._check_link(head.header, object_pb2.Link.FromString(payload.read(0, payload.size)))
            targets = self._targets(head.header, payload)
        except DecodeError:
            message = "could not validate payload content: it cannot be decoded"
            raise status.StatusError(status.INTERNAL, message) from None
        self._add(head, payload, 1 << self.node if self._local else self._choose_nodes(head), targets)

    def write_parts(self, parent_id: bytes, rule: int, parts: Sequence[SealedPart]) -> None:
        """Stores the parts that this node has made, each on a node of its own. A shortfall leaves the rest stored."""
        vector = self.cluster.vectors(self.container, parent_id)[len(self.container.policy.replicas) + rule]
        free = self.cluster.reachable()
        homes = {index: node for index, node in enumerate(vector[: len(parts)]) if free >> node & 1}
        free &= ~mask_of(homes.values())
        for index in sorted(set(range(len(parts))) - homes.keys()):
            spares = [vector[at] for at in part_order(index, len(parts), len(vector)) if free >> vector[at] & 1]
            if spares:
                homes[index] = spares[0]
                free &= ~(1 << spares[0])
        for index, node in homes.items():
            self._add(*parts[index], 1 << node)
        require(len(homes) == len(parts), "incomplete object PUT by placement: not enough nodes for EC parts")

    def _add(
        self, head: object_pb2.Object, payload: IncomingPayload, nodes: int, targets: Sequence[bytes] = ()
    ) -> None:
        require(nodes, "incomplete object PUT by placement: no node can be reached")
        try:
            self.cluster.store.add(self.container.number, head, payload.content, nodes, targets)
        except status.StatusError as refusal:
            raise refusal.while_storing() from None

    def _choose_nodes(self, head: object_pb2.Object) -> int:
        header, policy, reachable = head.header, self.container.policy, self.cluster.reachable()
        vectors = self.cluster.vectors(self.container, head.object_id.value)
        counts = [replica.count for replica in policy.replicas]
        counts += [rule.data_part_num + rule.parity_part_num for rule in policy.ec_rules]
        if position := headers.part_position(headers.attributes_of(header)):
            # As on a real node, the order follows the part's own ID, which is not where readers look first.
            require(self.is_member or head.HasField("signature"), "cannot relay an unsigned EC part")
            rule = len(policy.replicas) + position[0]
            order = [vectors[rule][at] for at in part_order(position[1], counts[rule], len(vectors[rule]))]
            return mask_of([node for node in order if reachable >> node & 1][:1])
        everywhere = header.object_type != object_pb2.REGULAR or headers.is_link(header)
        chosen = 0
        for vector, count in zip(vectors, counts, strict=True):
            available = [node for node in vector if reachable >> node & 1]
            self.complete &= len(available) >= count
            chosen |= mask_of(available if everywhere else available[:count])
        return chosen

    def _reader(self) -> NodeReader:
        return NodeReader(self.cluster, self.container, self.node, ttl=2)

    def _check_link(self, header: object_pb2.Header, link: object_pb2.Link) -> None:
        require(link.children, "empty payload in the link object")
        reader, first, previous = self._reader(), header.split.first.value, b""
        require(link.children[0].id.value == first, "link object's first child is not the first object")
        for child in link.children:
            try:
                found = reader.find(child.id.value).header
            except status.StatusError as refusal:
                raise status.StatusError(refusal.code, f"link object's split chain verification: {refusal}") from None
            require(found.payload_length == child.size, "link object's split chain verification: wrong child size")
            chained = found.split.previous.value == previous and found.split.first.value == (previous and first)
            require(chained, "link object's split chain verification: wrong first or previous ID in a child")
            previous = child.id.value

    def _targets(self, header: object_pb2.Header, payload: IncomingPayload) -> list[bytes]:
        if header.object_type not in validation.WITH_TARGET:
            return []
        if self.cluster.dialect.frostfs:
            return self._listed_targets(header, payload.read(0, payload.size))
        target = validation.associated_object(header)
        if header.object_type == object_pb2.TOMBSTONE:
            self._check_removable(target)
        return [target]

    def _listed_targets(self, header: object_pb2.Header, payload: bytes) -> list[bytes]:
        if header.object_type == object_pb2.LOCK:
            members = object_pb2.Lock.FromString(payload).members
        else:
            tombstone = object_pb2.Tombstone.FromString(payload)
            expiration = int(headers.attributes_of(header)[headers.EXPIRATION])
            require(tombstone.expiration_epoch == expiration, "tombstone body and header have different expirations")
            members = tombstone.members
        require(members, "empty payload in a tombstone or a lock")
        return [member.value for member in members]

    def _check_removable(self, target: bytes) -> None:
        try:
            header = self._reader().find(target).header
        except status.StatusError as refusal:
            if refusal.code == status.ALREADY_REMOVED:
                return
            raise
        kind = object_pb2.ObjectType.Name(header.object_type)
        require(header.object_type == object_pb2.REGULAR, f"tombstone target is {kind}")
        if not header.HasField("split"):
            return
        has_ec = any(key.startswith(headers.EC_PREFIX) for key in headers.attributes_of(header))
        require(not has_ec, "object has EC attributes")
        chain = headers.chain_of(header) or target
        siblings = self.cluster.store.chain(self.container.number, chain, self.cluster.reachable())
        require(not any(headers.is_link(each.header) for each in siblings), "verify split: found link object")
