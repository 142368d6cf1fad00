"""Describes where an object's copies and parts belong, and checks that each is there and intact."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from neofsfs.client import errors
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BadCopy, Child
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.race import FINAL
from neofsfs.client.object.service import IsSplit, PartIndex, Route
from neofsfs.client.placement.topology import Member, PlacementVector
from neofsfs.client.read.header_cache import HeaderCache, ObjectLayout
from neofsfs.client.read.holders import uncheckable
from neofsfs.client.read.reading import MAX_NESTING, Reader
from neofsfs.client.read.reassembly import part_hash, part_size
from neofsfs.protocol.object_pb2 import REGULAR

_MISSING = "missing"
_PIECES_AT_ONCE = 4


class Inspector:
    def __init__(self, context: ContainerContext, cache: HeaderCache, reader: Reader) -> None:
        self._context = context
        self._client = context.client
        self._cache = cache
        self._reader = reader

    def describe(self, object_id: bytes) -> dict[str, Any]:
        """Returns an object's header and children, with the nodes that placement names or else that report a copy."""
        layout = self._cache.layout(object_id)
        header = headers.summary(layout.signed)
        children = layout.children or [Child(object_id, 0, header.size)]
        return {
            "id": encode_id(object_id),
            "size": header.size,
            "attributes": header.attributes,
            "owner": header.owner,
            "epoch": header.epoch,
            "children": [self._describe_child(child) for child in children],
        }

    def audit(self, object_id: bytes) -> list[BadCopy]:
        view = self._context.topology.recheck()
        found = self._audit_object(self._cache.fresh(object_id), 0)
        if not all(member.peers for member in view.nodes) or not any(member.peer() for member in view.nodes):
            found += self._audit_through_relay(object_id)
        return found

    def may_ask_every_node(self) -> bool:
        nodes = self._context.topology.view().nodes
        return bool(nodes) and all(member.peers for member in nodes)

    def _describe_child(self, child: Child) -> dict[str, Any]:
        view = self._context.topology.view()
        vectors = view.vectors(child.id)
        parts = [
            {
                "rule": vector.rule.ec_index,
                "index": number,
                "kind": "data" if number < vector.rule.data else "parity",
                "node": member.name,
                "size": part_size(child.size, vector.rule),
            }
            for vector in vectors
            if vector.rule.ec_index is not None
            for number, member in enumerate(vector.primaries)
        ]
        nodes = list(dict.fromkeys(member.name for vector in vectors for member in vector.primaries))
        nodes += [member.name for member in view.candidates if self._has_copy(member, child.id)]
        return {"id": encode_id(child.id), "offset": child.offset, "size": child.size, "nodes": nodes, "parts": parts}

    def _has_copy(self, member: Member, object_id: bytes) -> bool:
        if peer := member.peer():
            with suppress(errors.NeoFSError, IsSplit):
                return bool(self._context.objects.head(Route(peer, local=True), object_id, raw=True))
        return False

    def _audit_object(self, layout: ObjectLayout, depth: int) -> list[BadCopy]:
        if layout.children is None:
            return self._audit_piece(layout.signed)
        if depth > MAX_NESTING:
            return [BadCopy(layout.signed.id, "", "split too many times over")]
        missing_link = BadCopy(layout.signed.id, "", "the LINK is missing")
        found = self._audit_piece(layout.link) if layout.link else [missing_link]
        for problems in self._client.threads.each(partial(self._audit_child, depth), layout.children, _PIECES_AT_ONCE):
            found += problems
        return found

    def _audit_child(self, depth: int, child: Child) -> list[BadCopy]:
        try:
            layout = self._cache.layout(child.id)
        except (errors.NotFound, errors.Corrupt, errors.Incomplete) as error:
            return [BadCopy(child.id, "", f"no node has a sound header of this child: {error}")]
        if layout.signed.size != child.size:
            return [BadCopy(child.id, "", f"the child has {layout.signed.size} bytes, and its LINK says {child.size}")]
        return self._audit_object(layout, depth + 1)

    def _audit_piece(self, signed: Signed) -> list[BadCopy]:
        view = self._context.topology.view()
        found = list(self._audit_unplaced(signed, view.candidates))
        for vector in view.vectors(signed.id):
            if vector.rule.ec_index is None or signed.header.object_type != REGULAR:
                found += self._audit_copies(signed, vector)
            else:
                found += self._audit_parts(signed, vector, vector.rule.ec_index)
        return found

    def _audit_unplaced(self, signed: Signed, candidates: list[Member]) -> Iterator[BadCopy]:
        """Checks and counts the copies when placement is unknown. Yields the problems; a shortage names no node."""
        reachable = [member for member in candidates if member.peer()]
        problems = [self._examine(member, signed, signed.size, signed.sha256) for member in reachable]
        for member, problem in zip(reachable, problems, strict=True):
            if problem and problem != _MISSING:
                yield BadCopy(signed.id, member.name, problem)
        copies = sum(problem != _MISSING for problem in problems)
        wanted = max((rule.total for rule in self._context.topology.rules), default=1)
        if reachable and all(member.peers for member in candidates) and copies < wanted:
            yield BadCopy(signed.id, "", f"{copies} of {wanted} copies were found")

    def _audit_copies(self, signed: Signed, vector: PlacementVector) -> Iterator[BadCopy]:
        """Checks each copy, and yields the problems. A copy on a spare node makes up for a missing one."""
        absent, good = [], 0
        for member in vector.members:
            if good >= vector.rule.total:
                return
            problem = self._examine(member, signed, signed.size, signed.sha256)
            good += problem is None
            if problem == _MISSING and member in vector.primaries:
                absent.append(BadCopy(signed.id, member.name, problem))
            elif problem is not None and member in vector.primaries:
                yield BadCopy(signed.id, member.name, problem)
        if good < vector.rule.total:
            yield from absent

    def _audit_parts(self, parent: Signed, vector: PlacementVector, rule: int) -> Iterator[BadCopy]:
        """Checks each part, and that no node holds two, since its loss would then cost both."""
        size, holders = part_size(parent.size, vector.rule), set()
        for number in range(vector.rule.total):
            part = PartIndex(rule, number)
            digest = part_hash(parent, self._context.topology.ec_rules, part)
            holder, *others = vector.for_part(number)
            problem = self._examine(holder, parent, size, digest, part)
            if problem == _MISSING or (problem and holder.down):
                for member in others:
                    elsewhere = self._examine(member, parent, size, digest, part) if member.peer() else _MISSING
                    if elsewhere != _MISSING:
                        holder, problem = member, elsewhere
                        break
            if problem or holder in holders:
                problem = problem or "it shares this node with another part"
                yield BadCopy(parent.id, holder.name, f"part {number} of EC rule {rule}: {problem}")
            else:
                holders.add(holder)

    def _examine(
        self, member: Member, signed: Signed, size: int, digest: bytes | None, part: PartIndex | None = None
    ) -> str | None:
        """Downloads and checks one node's copy or part. Returns the problem, or None if sound or we may not ask."""
        peer = member.peer()
        if peer is None:
            return "the node cannot be reached" if member.peers else None
        received: list[Signed] = []
        route = Route(peer, local=True, part=part)
        try:
            with self._client.download_memory.hold(size):
                objects = self._context.objects
                data = objects.get(route, signed.id, size, range(size), raw=part is None, on_header=received.append)
                found = hashlib.sha256(data).digest()
            headers.authenticate(received[0].parent() if part else received[0], self._context.id, signed.id)
            expected = digest or received[0].sha256
            if expected is None:
                raise uncheckable(signed.id)
            if found != expected:
                raise errors.Corrupt("the payload does not match its hash")
        except FINAL:
            raise
        except errors.NotFound:
            return _MISSING
        except IsSplit:
            return "the node takes it for a split object"
        except errors.NeoFSError as error:
            if isinstance(error, errors.Corrupt):
                self._client.meter.bad_copy(signed.id, peer.address, str(error))
            return str(error)
        return None

    def _audit_through_relay(self, object_id: bytes) -> list[BadCopy]:
        """Reads the object through a relay, to check that one good copy exists. Returns the problem, if any."""
        size = self._cache.layout(object_id).signed.size
        try:
            for _ in self._reader.runs(object_id, size, range(size), strict=True) if size else ():
                pass
        except (errors.Corrupt, errors.NotFound, errors.Incomplete) as error:
            return [BadCopy(object_id, "", str(error))]
        return []
