"""Tombstones and locks: empty objects that name another and expire."""

import math
import os
from contextlib import suppress

from neofsfs.client import errors, headers
from neofsfs.client.catalog import Catalog
from neofsfs.client.context import ContainerContext
from neofsfs.client.identity import Grant
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BytesSource, Filter
from neofsfs.client.search import Searcher
from neofsfs.client.storing import Storer
from neofsfs.client.topology import Member, View
from neofsfs.protocol import object_pb2, session_pb2
from neofsfs.protocol.object_pb2 import Header

_TOMBSTONE_SECONDS = 7 * 24 * 3600
_MAX_NONCES_TRIED = 400
_NO_PAYLOAD = BytesSource(b"")


class Retention:
    def __init__(self, context: ContainerContext, storer: Storer, searcher: Searcher, catalog: Catalog) -> None:
        self._context = context
        self._client = context.client
        self._storer = storer
        self._searcher = searcher
        self._catalog = catalog

    def delete(self, object_id: bytes) -> None:
        network = self._client.network.info()
        grant = self._context.objects.grant(session_pb2.OBJECT_DELETE)
        last_epoch = network.epoch + math.ceil(_TOMBSTONE_SECONDS / network.epoch_seconds)
        header = self._marker(object_pb2.TOMBSTONE, object_id, last_epoch, grant)
        _place_with_target(header, self._context.topology.view(), object_id)
        try:
            self._storer.store(headers.sign(header, self._client.identity.key), _NO_PAYLOAD, grant)
        except errors.NotFound as error:
            self._searcher.check_absence(error)
        self._catalog.forget(object_id)

    def lock(self, object_id: bytes, until_epoch: int) -> None:
        epoch = self._client.network.info(fresh=True).epoch
        if until_epoch < epoch:
            raise errors.BadRequest(f"epoch {until_epoch} has passed; it is now {epoch}")
        grant = self._context.objects.grant(session_pb2.OBJECT_PUT)
        header = self._marker(object_pb2.LOCK, object_id, until_epoch, grant)
        self._storer.store(headers.sign(header, self._client.identity.key), _NO_PAYLOAD, grant)

    def locked_until(self, object_id: bytes) -> int | None:
        filters = [Filter(headers.ASSOCIATE, "eq", encode_id(object_id)), Filter("$Object:objectType", "eq", "LOCK")]
        epochs = []
        for _, (_, expiration) in self._searcher.everything(filters, [headers.ASSOCIATE, headers.EXPIRATION]).rows:
            with suppress(ValueError):
                epochs.append(int(expiration))
        return max(epochs, default=None)

    def _marker(self, kind: object_pb2.ObjectType.ValueType, target: bytes, last_epoch: int, grant: Grant) -> Header:
        attributes = [(headers.ASSOCIATE, encode_id(target)), (headers.EXPIRATION, str(last_epoch))]
        version, epoch = self._client.pool.dialect.version, self._client.network.info().epoch
        header = headers.draft(self._context.id, version, grant, epoch, attributes)
        header.object_type = kind
        headers.set_payload(header, 0, headers.EMPTY_HASH)
        return header


def _place_with_target(tombstone: Header, view: View, target: bytes) -> None:
    """Adds a nonce under which the tombstone's own nodes are the ones that must not miss it.

    In a REP container nodes keep, and redeliver, a tombstone only on the nodes of its own placement. A holder of the
    target that is down now and not among them would bring the target back. So would any node that is down and holds
    its LINK.
    """
    nonce = tombstone.attributes.add(key=headers.NONCE)
    wanted: list[set[Member]] = []
    for seats in view.seats(target):
        if seats.rule.ec_index is None:
            by_need = sorted(seats.members, key=lambda member: (not member.down, member not in seats.primaries))
            wanted.append(set(by_need[: seats.rule.total]))
    best = (-1, "")
    for _ in range(_MAX_NONCES_TRIED):
        nonce.value = os.urandom(8).hex()
        placed = zip(wanted, view.seats(headers.id_of(tombstone)), strict=False)
        best = max(best, (sum(len(members.intersection(seats.primaries)) for members, seats in placed), nonce.value))
        if best[0] == sum(map(len, wanted)):
            break
    nonce.value = best[1]
