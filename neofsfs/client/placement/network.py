"""Facts about the whole network, cached: the epoch, its settings and the map of nodes."""

import time
from contextlib import suppress

from google.protobuf.message import Message

from neofsfs.client.auth.identity import Grant, Identity
from neofsfs.client.base.threads import SharedCalls
from neofsfs.client.base.wire import M
from neofsfs.client.errors import NeoFSError, NodeError
from neofsfs.client.model import NetworkInfo
from neofsfs.client.rpc.peer import Peer
from neofsfs.client.rpc.pool import Pool
from neofsfs.protocol import netmap_pb2

_SERVICE = "/neo.fs.v2.netmap.NetmapService/"
_LONGEST_CACHING = 120.0
_RETRY_REFRESH = 5.0
_DEFAULT_EPOCH_SECONDS = 240


class NetworkState:
    def __init__(self, pool: Pool, identity: Identity) -> None:
        self._pool = pool
        self._identity = identity
        self._shared = SharedCalls()
        self._info: NetworkInfo | None = None
        self._stale_at = 0.0

    def ask(
        self,
        method: str,
        body: Message | None,
        kind: type[M],
        *tolerated: int,
        grant: Grant | None = None,
        extra: float = 0,
    ) -> M:
        """Sends a repeatable request to any configured node, and returns the reply."""
        encoded = body.SerializeToString() if body is not None else b""

        def request(peer: Peer) -> M:
            envelope = self._identity.envelope(peer.dialect.version, grant or self._identity.own)
            reply = peer.ask(method, envelope.seal(encoded), kind, extra=extra)
            peer.check(reply, *tolerated)
            return reply

        return self._pool.run(request)

    def info(self, fresh: bool = False) -> NetworkInfo:
        """Returns the epoch and the network's settings, cached unless `fresh`. In an outage the last answer stands."""
        known = self._info
        if known is None or fresh:
            return self._shared.run("info", self._fetch_info)
        if time.monotonic() >= self._stale_at and any(peer.up for peer in self._pool.peers()):
            self._stale_at = time.monotonic() + _RETRY_REFRESH
            with suppress(NodeError):
                return self._shared.run("info", self._fetch_info)
        return known

    def netmap(self) -> netmap_pb2.Netmap:
        return self.ask(_SERVICE + "NetmapSnapshot", None, netmap_pb2.NetmapSnapshotResponse).body.netmap

    def _fetch_info(self) -> NetworkInfo:
        reply = self.ask(_SERVICE + "NetworkInfo", None, netmap_pb2.NetworkInfoResponse).body.network_info
        numbers = {item.key: int.from_bytes(item.value[:8], "little") for item in reply.network_config.parameters}
        if not numbers.get(b"MaxObjectSize"):
            raise NeoFSError("the network does not tell its MaxObjectSize")
        epoch_seconds = float(numbers.get(b"EpochDuration") or _DEFAULT_EPOCH_SECONDS)
        if self._pool.dialect.is_frostfs:
            epoch_seconds *= (reply.ms_per_block or 1000) / 1000
        no_hash = bool(numbers.get(b"HomomorphicHashingDisabled"))
        size, rate = numbers[b"MaxObjectSize"], numbers.get(b"BasicIncomeRate", 0)
        self._info = NetworkInfo(reply.current_epoch, reply.magic_number, size, epoch_seconds, rate, no_hash)
        self._stale_at = time.monotonic() + min(epoch_seconds / 2, _LONGEST_CACHING)
        return self._info
