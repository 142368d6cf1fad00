"""Puts one signed object where its policy wants it. Sending the same bytes again is harmless, so all may be retried.

A whole object goes once, to a holder, which passes it to the others. While a node that it would wait for is silent,
we write each copy ourselves instead. EC parts always go straight to their nodes, one part to a node.

A node checks a tombstone's target and a LINK's children by asking their holders in order, and gives up at one that is
in maintenance. While an object's first holder is, only the nodes that have a copy accept anything that names it.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from types import NoneType

from neofsfs.client import errors
from neofsfs.client.auth.identity import Grant
from neofsfs.client.model import Source
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.service import Route
from neofsfs.client.placement.topology import Member, PlacementVector, View
from neofsfs.client.rpc.peer import Peer
from neofsfs.client.store.payloads import EncodedPart
from neofsfs.protocol.object_pb2 import REGULAR, TOMBSTONE

# Another node may do better.
_NODE_FAULTS = (errors.Unreachable, errors.NodeError, errors.Incomplete, errors.ContainerNotFound)
_HOLDERS_TRIED = 2


class Storer:
    def __init__(self, context: ContainerContext) -> None:
        self._context = context
        self._client = context.client

    def store(self, signed: Signed, payload: Source, grant: Grant, extra: float = 0) -> None:
        """Stores an object on its holders; a tombstone, lock or LINK on all nodes. `extra` lengthens the timeout."""
        view = self._context.topology.view()
        put = partial(self._context.objects.put, signed=signed, payload=payload, grant=grant, extra=extra)
        to_all = signed.header.object_type != REGULAR
        if not to_all:
            self.check_capacity()
        primaries = list(dict.fromkeys(member for vector in view.vectors(signed.id) for member in vector.primaries))
        involved = view.members if to_all else primaries
        failure: errors.NeoFSError | None = None
        tried: list[Peer] = []
        while True:
            holders = [peer for member in primaries if (peer := member.peer()) and peer not in tried]
            # A node may be slower than we are to notice that another has gone or come back.
            directly = isinstance(failure, errors.Incomplete) or any(member.silent for member in involved)
            directly |= to_all and isinstance(failure, errors.UnderMaintenance)
            if directly and view.has_room():
                return self._store_directly(view, signed, put)
            if isinstance(failure, errors.Incomplete):
                raise failure
            if not holders or len(tried) == _HOLDERS_TRIED:
                break
            tried.append(min(holders, key=lambda peer: peer.load))
            try:
                put(Route(tried[-1]), helpers=[peer for member in involved if (peer := member.peer())])
                return None
            except errors.TimedOut:
                raise
            except _NODE_FAULTS as error:
                failure = error
        self._client.pool.run(lambda peer: put(Route(peer)))
        return None

    def store_on(self, members: Sequence[Member], signed: Signed, payload: Source, grant: Grant) -> bool:
        """Stores a copy on each of these nodes. Returns whether all took it."""
        put = partial(self._context.objects.put, signed=signed, payload=payload, grant=grant)
        return not any(self._client.threads.each(partial(_attempt, put), members))

    def store_parts(self, parent: Signed, parts_by_rule: Sequence[Sequence[EncodedPart]], grant: Grant) -> None:
        self.check_capacity()
        vectors = self._context.topology.view().ec_vectors(parent.id)
        if not self.reaches_holders():
            raise errors.Incomplete("too few of the container's nodes can be reached to store every EC part")
        for rule_index, (vector, parts) in enumerate(zip(vectors, parts_by_rule, strict=True)):
            puts = [self.part_put(parent, rule_index, number, part, grant) for number, part in enumerate(parts)]
            self._fill(vector, puts)

    def part_put(
        self, parent: Signed, rule_index: int, number: int, part: EncodedPart, grant: Grant
    ) -> Callable[[Route], bytes]:
        known = parent.header
        version, owner = (known.version.major, known.version.minor), Grant(known.owner_id.value)
        header = headers.draft(known.container_id.value, version, owner, known.creation_epoch)
        headers.set_payload(header, part.payload.size, part.digest)
        headers.add_attributes(header, [(headers.EC_RULE, str(rule_index)), (headers.EC_PART, str(number))])
        headers.set_parent(header, parent)
        headers.check_size(header)
        signed = Signed(headers.id_of(header), header, None)
        if self._client.pool.dialect.signed_parts:
            signed = headers.sign(header, self._client.identity.key)
        return partial(self._context.objects.put, signed=signed, payload=part.payload, grant=grant)

    def reaches_holders(self) -> bool:
        """Tells whether each copy or part can go to a node of its own, after probing the nodes that are down."""
        return self._context.topology.view().has_room() or self._context.topology.recheck().has_room()

    def check_capacity(self) -> None:
        """Raises, before any payload is sent, if too many nodes have gone down to satisfy the policy."""
        if _shortage(self._context.topology.view()) and (shortage := _shortage(self._context.topology.recheck())):
            self._context.topology.probe_all()  # the others may have gone too, unnoticed
            if not any(peer.up for peer in self._client.pool.peers()):
                self._client.pool.run(lambda peer: None)  # raises the plainer error
            raise errors.Incomplete(shortage)

    def nodes_in_maintenance(self) -> list[Member]:
        """Asks each node, as the network map is an epoch late. Returns those that are in maintenance."""

        def refuses(member: Member) -> bool:
            try:
                if peer := member.peer():
                    self._context.objects.head(Route(peer, local=True), headers.EMPTY_HASH, raw=True)
            except errors.NeoFSError as error:
                return isinstance(error, errors.UnderMaintenance)
            return False

        members = self._context.topology.view().members
        return list(compress(members, self._client.threads.each(refuses, members)))

    def _store_directly(self, view: View, signed: Signed, put: Callable[[Route], bytes]) -> None:
        if signed.header.object_type == REGULAR:
            for vector in view.vectors(signed.id):
                self._fill(vector, [put] * vector.rule.total)
            return
        outcomes = self._client.threads.each(partial(_attempt, put), view.members)
        if signed.header.object_type == TOMBSTONE and set(map(type, outcomes)) == {NoneType, errors.UnderMaintenance}:
            return  # the target's other holders have it, and the rest get it with the missed tombstones
        failures = dict(zip(view.members, outcomes, strict=True))
        for rule, members in view.container_vectors:
            if sum(failures[member] is None for member in members) < rule.total:
                raise _too_few(outcomes)

    def _fill(self, vector: PlacementVector, puts: Sequence[Callable[[Route], bytes]]) -> None:
        """Runs each put on a node of its own: its primary, or else the first free spare. Raises if one is unplaced."""
        taken, lock = set(vector.primaries), threading.Lock()

        def place(number: int) -> errors.NeoFSError | None:
            failure = _attempt(puts[number], vector.members[number])
            while failure is not None:
                with lock:
                    spare = next((member for member in vector.for_part(number) if member not in taken), None)
                    if spare is None:
                        break
                    taken.add(spare)
                outcome = _attempt(puts[number], spare)
                if isinstance(outcome, errors.TimedOut):  # trying on would take a timeout for each node
                    return outcome
                failure = failure if isinstance(outcome, errors.Unreachable) else outcome
            return failure

        outcomes = self._client.threads.each(place, range(len(puts)))
        if any(outcomes):
            raise _too_few(outcomes)


def _attempt(put: Callable[[Route], bytes], member: Member) -> errors.NeoFSError | None:
    """Stores one local copy. Returns the failure if it is this node's, and raises it otherwise."""
    peer = member.peer()
    if peer is None:
        return errors.Unreachable(f"cannot reach node {member.name}")
    try:
        put(Route(peer, local=True))
    except _NODE_FAULTS as error:
        return error
    return None


def _too_few(outcomes: Sequence[errors.NeoFSError | None]) -> errors.NeoFSError:
    failures = [failure for failure in outcomes if failure]
    if all(isinstance(outcome, errors.Unreachable) for outcome in outcomes):
        return failures[0]
    cause = next((failure for failure in failures if not isinstance(failure, errors.Unreachable)), failures[0])
    return errors.Incomplete(f"too few nodes took the object for the placement policy: {cause}")


def _shortage(view: View) -> str | None:
    for rule, members in view.container_vectors:
        lost = [member.name for member in members if member.lost]
        if len(members) - len(lost) < rule.total:
            return f"the placement policy needs {rule.total} nodes, and {', '.join(lost)} cannot be reached"
    return None
