"""Writes tombstones and locks: objects that name a target object and expire.

A node that misses a tombstone lists the object again when it returns. Such a tombstone therefore carries MISSED_AT,
by which any client can find it, hide the object, and delete it again once every node is there.
Where only nodes can make objects, an ordinary deletion is a Delete request, and the rest are drafts that a node seals.
"""

import math
import time
from collections.abc import Callable
from functools import partial

from neofsfs.client import errors
from neofsfs.client.auth.identity import Grant
from neofsfs.client.delete.broadcasts import Broadcasts
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BytesSource
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.service import IsSplit, Route
from neofsfs.client.object.sessions import Sessions
from neofsfs.client.placement.topology import Member, View
from neofsfs.client.read.header_cache import HeaderCache
from neofsfs.client.read.holders import direct_routes
from neofsfs.client.search.searcher import Searcher
from neofsfs.client.store.storing import Storer
from neofsfs.protocol import object_pb2, session_pb2
from neofsfs.protocol.object_pb2 import Header
from neofsfs.protocol.refs_pb2 import ObjectID

MISSED_AT = "Missed-At"  # Unix time
MISSED_CHAIN = "Missed-Chain"  # the ID of the target's first child

_TOMBSTONE_SECONDS = 7 * 24 * 3600
_MAX_NONCES_TRIED = 400
_SEALED_TRIES = 3
_NO_PAYLOAD = BytesSource(b"")


class Retention:
    def __init__(
        self, context: ContainerContext, storer: Storer, searcher: Searcher, cache: HeaderCache, sessions: Sessions
    ) -> None:
        self._context = context
        self._client = context.client
        self._storer = storer
        self._searcher = searcher
        self._cache = cache
        self._sessions = sessions
        self._broadcasts = Broadcasts(context, storer, searcher)
        self.may_be_undelivered = True  # an earlier process may have left tombstones that a node missed

    def delete(self, object_id: bytes, first_child: bytes | None = None) -> bool:
        """Sends a tombstone, and one with MISSED_AT if a node may lack it. Returns whether all seem to have it."""
        is_missed = False
        try:
            if self._any_node_down() or not self._send_tombstone(object_id):
                self.may_be_undelivered = is_missed = True
                self._send_tombstone(object_id, missed=True, first_child=first_child)
        except errors.NotFound as error:
            self._searcher.check_absence(error)
        self._cache.forget(object_id)
        return not is_missed

    def delete_again(self, object_id: bytes) -> bool:
        """Repeats a missed deletion, without MISSED_AT. Returns whether every node seems to have the tombstone."""
        try:
            return self._send_tombstone(object_id, again=True)
        except errors.NotFound:
            return True

    def _any_node_down(self) -> bool:
        members = self._context.topology.view().nodes
        down = [member for member in members if member.down]
        # If most nodes have never answered, they are out of this machine's reach rather than down.
        return any(member.lost for member in down) or 0 < 2 * len(down) <= len(members)

    def _send_tombstone(
        self, object_id: bytes, *, missed: bool = False, again: bool = False, first_child: bytes | None = None
    ) -> bool:
        """Builds and sends one tombstone. Returns whether every node seems to have it."""
        if self._context.node_seals and not (missed or again):
            delete = partial(self._context.objects.delete, object_id)
            return self._repeat_while_held(object_id, partial(self._sessions.run, session_pb2.OBJECT_DELETE, delete))
        network = self._client.network.info()
        grant = self._context.objects.grant(session_pb2.OBJECT_DELETE)
        last_epoch = network.epoch + math.ceil(_TOMBSTONE_SECONDS / network.epoch_seconds)
        header = self._draft(object_pb2.TOMBSTONE, object_id, last_epoch, grant)
        if missed:
            header.attributes.add(key=MISSED_AT, value=str(int(time.time())))
        if first_child:
            header.attributes.add(key=MISSED_CHAIN, value=encode_id(first_child))
        if self._context.node_seals:
            return self._repeat_while_held(object_id, partial(self._seal_through_node, header, object_id, last_epoch))
        _place_with_target(header, self._context.topology.view(), object_id, self._broadcasts.nonce())
        signed = headers.sign(header, self._client.identity.key)
        if not missed:
            return self._broadcasts.send(signed, grant)
        self._broadcasts.send_unchecked(signed, grant)
        return not self._any_node_down()

    def _repeat_while_held(self, object_id: bytes, send_tombstone: Callable[[], None]) -> bool:
        """Has a node write tombstones until no node holds the object. Returns whether that was reached."""
        topology = self._context.topology
        for _ in range(_SEALED_TRIES):  # it does not report the nodes that it missed, or was too busy to try
            send_tombstone()
            topology.probe_all()
            if self._any_node_down():
                break
            routes = direct_routes(topology.view().nodes)
            if not any(self._client.threads.each(partial(self._may_hold, object_id), routes)):
                return True
        return False

    def _may_hold(self, object_id: bytes, route: Route) -> bool:
        try:
            self._context.objects.head(route, object_id, raw=True)
        except IsSplit:
            pass
        except errors.NeoFSError as error:
            return error.retryable
        return True

    def lock(self, object_id: bytes, until_epoch: int) -> None:
        epoch = self._client.network.info(fresh=True).epoch
        if until_epoch < epoch:
            raise errors.BadRequest(f"epoch {until_epoch} has passed; it is now {epoch}")
        grant = self._context.objects.grant(session_pb2.OBJECT_PUT)
        header = self._draft(object_pb2.LOCK, object_id, until_epoch, grant)
        if self._context.node_seals:
            self._seal_through_node(header, object_id, until_epoch)
        else:
            self._storer.store(headers.sign(header, self._client.identity.key), _NO_PAYLOAD, grant)

    def _seal_through_node(self, header: Header, target: bytes, last_epoch: int) -> None:
        is_lock, payload = header.object_type == object_pb2.LOCK, _NO_PAYLOAD
        if self._client.pool.dialect.is_frostfs:  # which acts only on the objects that the payload lists
            members = [ObjectID(value=each) for each in self._with_children(target, must_exist=is_lock)]
            listing = (
                object_pb2.Lock(members=members)
                if is_lock
                else object_pb2.Tombstone(expiration_epoch=last_epoch, members=members)
            )
            payload = BytesSource(listing.SerializeToString())
        header.ClearField("payload_hash")
        header.payload_length = payload.size
        draft = headers.Signed(b"", header, None)
        verb = session_pb2.OBJECT_PUT if is_lock else session_pb2.OBJECT_DELETE
        self._sessions.run(verb, lambda peer, grant: self._context.objects.put(Route(peer), draft, payload, grant))

    def _with_children(self, object_id: bytes, *, must_exist: bool) -> list[bytes]:
        """Returns the IDs of the object, its children and its LINK."""
        try:
            _, children, link = self._cache.fresh(object_id) if must_exist else self._cache.layout(object_id)
        except errors.NotFound:
            if must_exist:
                raise
            return [object_id]
        return [object_id, *(child.id for child in children or ()), *([link.id] if link else [])]

    def _draft(self, kind: object_pb2.ObjectType.ValueType, target: bytes, last_epoch: int, grant: Grant) -> Header:
        attributes = [(headers.ASSOCIATE, encode_id(target)), (headers.EXPIRATION, str(last_epoch))]
        version, epoch = self._client.pool.dialect.version, self._client.network.info().epoch
        header = headers.draft(self._context.id, version, grant, epoch, attributes)
        header.object_type = kind
        headers.set_payload(header, 0, headers.EMPTY_HASH)
        return header


def _place_with_target(tombstone: Header, view: View, target: bytes, nonce_start: str) -> None:
    """Picks a nonce that places the tombstone on the target's holders and on the nodes that are down.

    In a REP container nodes keep, and redeliver, a tombstone only on the nodes of its own placement. A holder of the
    target that is down now and not among them would bring the target back. So would any node that is down and holds
    its LINK.
    """
    nonce = tombstone.attributes.add(key=headers.NONCE)
    wanted: list[set[Member]] = []
    for vector in view.vectors(target):
        if vector.rule.ec_index is None:
            by_need = sorted(vector.members, key=lambda member: (not member.down, member not in vector.primaries))
            wanted.append(set(by_need[: vector.rule.total]))
    best = (-1, "")
    for attempt in range(_MAX_NONCES_TRIED):
        nonce.value = f"{nonce_start}{attempt:03x}"
        placed = zip(wanted, view.vectors(headers.id_of(tombstone)), strict=False)
        best = max(best, (sum(len(members.intersection(vector.primaries)) for members, vector in placed), nonce.value))
        if best[0] == sum(map(len, wanted)):
            break
    nonce.value = best[1]
