"""Finding an object among a set of nodes, and assembling it from children and EC parts.

Where a real node gives a wrong or needlessly poor answer, so does this module, so that clients meet it in tests.
"""

from collections.abc import Iterator

from neofsfs.client.object.erasure import Codec
from neofsfs.protocol import object_pb2, refs_pb2
from neofsfs.sandbox import headers, status
from neofsfs.sandbox.cluster import Cluster, ContainerState
from neofsfs.sandbox.payloads import CHUNK_SIZE, chunks_of
from neofsfs.sandbox.store import EVERY_NODE, Record, nodes_in


class NodeReader:
    """A container as one node sees it when it may ask the nodes in the mask."""

    def __init__(self, cluster: Cluster, container: ContainerState, node: int, ttl: int) -> None:
        self._cluster, self._container, self._node = cluster, container, node
        self._store, self._number = cluster.store, container.number
        self._nodes = cluster.asked(container, node, ttl)

    @classmethod
    def of_all_nodes(cls, cluster: Cluster, container: ContainerState) -> "NodeReader":
        reader = cls(cluster, container, 0, ttl=1)
        reader._nodes = EVERY_NODE
        return reader

    def find(self, object_id: bytes) -> Record:
        """Returns an object's record. The node's own copy wins, so one that missed a tombstone still serves it."""
        record = self._store.get(self._number, object_id)
        if record and record.holders >> self._node & 1:
            return record
        if record and record.graves & self._nodes:
            raise status.already_removed()
        if self._store.is_target(self._number, object_id, object_pb2.TOMBSTONE, self._nodes):
            raise status.already_removed()
        if record and record.holders & self._nodes:
            return record
        raise status.not_found()

    def _relatives(self, record: Record) -> tuple[dict[tuple[int, int], Record], list[Record]]:
        """Returns a parent's EC parts by rule and index, and its last child and link."""
        parts, ends = {}, []
        if record.content is None:
            for child in self._store.children(self._number, record.id, self._nodes):
                if position := headers.part_position(headers.attributes_of(child.header)):
                    parts[position] = child
                else:
                    ends.append(child)
        return parts, ends

    def find_part(self, object_id: bytes, position: tuple[int, int]) -> Record:
        """Returns one EC part of an object. For a split object, which has none, it returns the link or the root."""
        record = self.find(object_id)
        parts, ends = self._relatives(record)
        if ends:
            return next((end for end in ends if headers.is_link(end.header)), record)
        if record.header.object_type != object_pb2.REGULAR:
            return record
        if position not in parts:
            raise status.not_found()
        return parts[position]

    def split_info(self, record: Record) -> object_pb2.SplitInfo | None:
        _, ends = self._relatives(record)
        if not ends:
            return None
        split = ends[0].header.split
        info = object_pb2.SplitInfo(split_id=split.split_id, first_part=split.first if split.first.value else None)
        for end in ends:
            (info.link if headers.is_link(end.header) else info.last_part).value = end.id
        return info

    def read(self, record: Record, span: tuple[int, int] | None = None) -> Iterator[bytes]:
        """Yields the whole payload, or the (offset, length) of it."""
        if record.content is not None:
            return self._read_copy(record, *(span or (0, record.header.payload_length)))
        parts, ends = self._relatives(record)
        return self._read_children(ends, span) if ends else self._read_parts(record, parts, span)

    def _read_copy(self, record: Record, offset: int, length: int) -> Iterator[bytes]:
        assert record.content is not None
        holder = self._node if record.holders >> self._node & 1 else nodes_in(record.holders & self._nodes)[0]
        is_part = headers.EC_PART in headers.attributes_of(record.header)
        names = (record.id, record.header.split.parent.value) if is_part else (record.id,)
        flips = self._cluster.faults.flipped_offsets(names, holder)
        for chunk in chunks_of(record.content, offset, length):
            for at in (flip - offset for flip in flips if 0 <= flip - offset < len(chunk)):
                chunk = chunk[:at] + bytes([chunk[at] ^ 0xFF]) + chunk[at + 1 :]
            offset += len(chunk)
            yield chunk

    def _children(self, ends: list[Record]) -> list[tuple[bytes, int]]:
        """Returns the children's IDs and sizes from the link, or else by walking back from the last child."""
        for end in ends:
            if end.header.object_type == object_pb2.LINK:
                link = object_pb2.Link.FromString(b"".join(chunks_of(end.content or b"", 0, end.header.payload_length)))
                return [(child.id.value, child.size) for child in link.children]
            if listed := end.header.split.children:
                return [(child.value, self.find(child.value).header.payload_length) for child in listed]
        chain = [ends[0]]
        while previous := chain[-1].header.split.previous.value:
            chain.append(self.find(previous))
        return [(child.id, child.header.payload_length) for child in reversed(chain)]

    def members(self, object_id: bytes) -> list[refs_pb2.ObjectID]:
        """Returns the IDs of an object, its children and its link, as an old tombstone lists them."""
        record = self._store.get(self._number, object_id)
        ends = self._relatives(record)[1] if record else []
        children = [child for child, _ in self._children(ends)] if ends else []
        return [refs_pb2.ObjectID(value=each) for each in dict.fromkeys([object_id, *children, *(e.id for e in ends)])]

    def _read_children(self, ends: list[Record], span: tuple[int, int] | None) -> Iterator[bytes]:
        linked = any(headers.is_link(end.header) for end in ends)
        if span and not (linked or self._container.policy.ec_rules or ends[0].header.split.split_id):
            raise status.not_found()
        start = 0
        for child_id, size in self._children(ends):
            if not span:
                yield from self.read(self.find(child_id))
            elif (low := max(span[0], start)) < (high := min(span[0] + span[1], start + size)):
                yield from self.read(self.find(child_id), (low - start, high - low))
            start += size

    def _read_parts(
        self, record: Record, parts: dict[tuple[int, int], Record], span: tuple[int, int] | None
    ) -> Iterator[bytes]:
        size = record.header.payload_length
        if not size:
            return
        for number, rule in enumerate(self._container.policy.ec_rules):
            present = {index: part for (of_rule, index), part in parts.items() if of_rule == number}
            # A real node serves no range without part 0.
            if len(present) >= rule.data_part_num and (not span or 0 in present):
                break
        else:
            raise status.not_found()
        data, part_size = rule.data_part_num, -(-size // rule.data_part_num)
        if not span and size <= (data - 1) * part_size:
            size = data * part_size  # it also sends the padding if a whole data part is nothing else
        offset, length = span or (0, size)
        sources = sorted(present)[:data]
        while length:
            index, start = divmod(offset, part_size)
            count = min(length, part_size - start)
            if index in present:
                yield from self._read_copy(present[index], start, count)
            else:
                count = min(count, CHUNK_SIZE)
                pieces = {each: b"".join(self._read_copy(present[each], start, count)) for each in sources}
                yield Codec(data, rule.parity_part_num).rebuild(pieces, index)
            offset, length = offset + count, length - count
