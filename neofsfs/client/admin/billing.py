"""Finds out whether a container is paid for. No call tells that; only the refusal of a Put does."""

from contextlib import suppress

from neofsfs.client import errors
from neofsfs.client.model import BytesSource
from neofsfs.client.object import headers
from neofsfs.client.object.context import ClientContext
from neofsfs.client.object.service import ObjectService, Route
from neofsfs.client.rpc.peer import Peer
from neofsfs.protocol.session_pb2 import OBJECT_PUT


def check_paid(client: ClientContext, container: bytes) -> None:
    """Raises Unpaid if a Put does. Its header has no payload hash, which nodes refuse after checking payment."""
    objects = ObjectService(container, client.identity, client.meter)
    grant, epoch = objects.grant(OBJECT_PUT), client.network.info().epoch

    def offer(peer: Peer) -> None:
        signed = headers.sign(headers.draft(container, peer.dialect.version, grant, epoch), client.identity.key)
        try:
            objects.put(Route(peer), signed, BytesSource(b""), grant)
        except errors.UnderMaintenance:
            raise  # another node is asked
        except (errors.NodeError, errors.BadRequest, errors.AccessDenied, errors.SessionExpired):
            pass

    if not client.pool.dialect.is_frostfs:
        with suppress(errors.UnderMaintenance):
            client.pool.run(offer)
