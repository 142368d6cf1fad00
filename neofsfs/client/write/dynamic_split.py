"""Uploads that a node seals, cuts and erasure-codes, inside a session.

Such an upload cannot be resumed or blindly repeated, and a node may report success for less than it was sent.
So the length is declared, and the stored header is compared with the source afterwards.
"""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

from neofsfs.client import errors
from neofsfs.client.auth.identity import Grant
from neofsfs.client.base.threads import check_cancelled
from neofsfs.client.ids import encode_id
from neofsfs.client.model import Source
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.service import Route
from neofsfs.client.object.sessions import Sessions
from neofsfs.client.read.header_cache import HeaderCache, ObjectLayout
from neofsfs.client.rpc.peer import Peer
from neofsfs.client.store import payloads
from neofsfs.client.write.client_split import LINK_SECONDS_PER_CHILD, UploadRequest

_SLOWEST_STORING = 4 << 20  # bytes a second; the stream stands still while the node stores a child
_ROOM_FOR_SEALING = 1300
_AVOID_AFTER_MAINTENANCE = 60.0
_SETTLING_SECONDS = 1.0
# The usual speed, not the slowest: each retry waits this out, and a miss costs only space.
_SETTLING_SPEED = 32 << 20  # bytes a second


@dataclass(frozen=True)
class _Reporting:
    source: Source
    progress: Callable[[int], None]

    @property
    def size(self) -> int:
        return self.source.size

    def pread(self, offset: int, length: int) -> bytes:
        self.progress(offset)
        return self.source.pread(offset, length)


class DynamicSplit:
    def __init__(self, context: ContainerContext, cache: HeaderCache, sessions: Sessions) -> None:
        self._context = context
        self._client = context.client
        self._cache = cache
        self.sessions = sessions
        self._broke_at = time.monotonic()  # an earlier process may have died in the middle of a stream
        self._avoid_until: dict[bytes, float] = {}  # by the key of a node in maintenance

    def upload(self, upload: UploadRequest, *, again: bool) -> ObjectLayout:
        source = upload.source
        child_size = self._client.network.info().max_object_size
        peer = self._choose_node()
        with self._client.upload_memory.hold(payloads.memory_needed(source.size, ())):
            digests = payloads.digest(source)
            # The children of split V1 say nothing of their root, so an unfinished chain is known by its session.
            marked = peer.dialect.is_frostfs and source.size > child_size
            grant = self.sessions.grant(peer, fresh=again, private=marked)
            if marked and grant.session_v1 is not None:
                upload.resume_log.note_session(grant.session_v1.body.id)
            attributes = [*upload.attributes, *digests.attributes]
            header = headers.draft(self._context.id, peer.dialect.version, Grant(grant.owner), 0, attributes)
            header.payload_length = source.size
            headers.check_size(header, _ROOM_FOR_SEALING)
            if source.size > child_size and child_size not in upload.resume_log.streams:
                upload.resume_log.note_stream(child_size)
            pause = min(source.size, child_size) / _SLOWEST_STORING + source.size // child_size * LINK_SECONDS_PER_CHILD
            try:
                draft, payload = Signed(b"", header, None), _Reporting(source, upload.progress)
                object_id = self._context.objects.put(Route(peer), draft, payload, grant, extra=pause)
            except BaseException as error:
                self._broke_at = time.monotonic()
                if isinstance(error, errors.UnderMaintenance):
                    self._avoid_until[peer.key] = time.monotonic() + _AVOID_AFTER_MAINTENANCE
                raise
        return self._check_stored(object_id, upload, digests.payload)

    def await_late_children(self, child_sizes: Collection[int]) -> None:
        """Waits for a node to finish storing the child whose stream broke, since an earlier search would miss it."""
        if child_sizes:
            until = self._broke_at + _SETTLING_SECONDS + max(child_sizes) / _SETTLING_SPEED
            while time.monotonic() < until:
                check_cancelled()
                time.sleep(0.05)

    def _choose_node(self) -> Peer:
        """Returns the node to stream to: one inside the container if possible, and one in maintenance last."""
        now, topology = time.monotonic(), self._context.topology
        avoided = {key: until for key, until in self._avoid_until.copy().items() if until > now}
        view = topology.recheck() if avoided else topology.view()
        peers = [peer for member in view.members if (peer := member.peer())]
        if all(peer.key in avoided for peer in peers):
            pool = self._client.pool
            peers += [pool.run(lambda peer: peer), *(peer for peer in pool.configured if peer.up)]
        return min(peers, key=lambda peer: (avoided.get(peer.key, 0), peer.load))

    def _check_stored(self, object_id: bytes, upload: UploadRequest, digest: bytes) -> ObjectLayout:
        try:
            layout = self._cache.fresh(object_id)
        except (errors.NotFound, errors.Corrupt) as error:
            raise errors.NodeError(f"object {encode_id(object_id)} was reported stored, but: {error}") from None
        if not has_content(layout, upload, digest) or (layout.children is not None and layout.link is None):
            raise errors.NodeError(f"object {encode_id(object_id)} was stored with other content than was sent")
        return layout


def has_content(layout: ObjectLayout, upload: UploadRequest, digest: bytes) -> bool:
    """Tells whether the stored object has the upload's bytes and attributes."""
    stored = headers.summary(layout.signed)
    has_bytes = (stored.size, stored.payload_hash) == (upload.source.size, digest)
    return has_bytes and stored.attributes.items() >= dict(upload.attributes).items()
