"""Single object requests: one container, one node, no retry.

Replies are bounded and counted here, so that no node can send more, or less, than was asked. Checking that they
are *true* is left to the callers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from google.protobuf.message import Message

from neofsfs.client.auth.identity import LOCAL, RELAYED, Envelope, Grant, Identity
from neofsfs.client.base.meter import Meter
from neofsfs.client.base.wire import decode, field, sole_field
from neofsfs.client.errors import NodeError, SessionExpired, Unsupported
from neofsfs.client.ids import ID_SIZE
from neofsfs.client.model import Source
from neofsfs.client.object import headers
from neofsfs.client.object.headers import Signed
from neofsfs.client.rpc.peer import Peer, Workload
from neofsfs.client.rpc.status import INCOMPLETE
from neofsfs.protocol import object_pb2 as pb
from neofsfs.protocol import session_pb2
from neofsfs.protocol.refs_pb2 import Address, ContainerID, ObjectID

_SERVICE = "/neo.fs.v2.object.ObjectService/"

CHUNK_SIZE = 1020 << 10  # with its signatures it fits the 1 MiB buffers that nodes reuse
_SLOWEST_CHUNK_RATE = 64 << 10  # bytes a second that one of several uploads may get of a thin uplink
_MAX_EMPTY_REPLIES = 16
_SHORT_STREAM, _LONG_STREAM = 256 << 10, 16 << 20
_MAX_SEARCH_IDS = 2_000_000
_SIGNED_REPLIES = (2, 21)  # nodes sign no reply to a client that announces a later version
_SESSION_OF_ANOTHER_NODE = "token authority assertion failed"
_DELETE_PAUSE = 30.0  # a node first looks up every child

Take = Callable[[bytes | memoryview], None]
OnHeader = Callable[[Signed], None]
_GetBody = pb.GetRequest.Body | pb.GetRangeRequest.Body
_Content = Signed | bytes | memoryview


class PartIndex(NamedTuple):
    rule: int  # counts EC rules only
    number: int


class Route(NamedTuple):
    """Where a request goes, and what that node should do with it."""

    peer: Peer
    local: bool = False  # answer from its own storage and ask no other node
    part: PartIndex | None = None
    signed: bool = False  # have the node that answers a search sign its reply


class IsSplit(Exception):
    """Not a failure: the object is a root whose payload lies in children. An unknown ID is empty."""

    def __init__(self, link: bytes, last_child: bytes) -> None:
        super().__init__()
        self.link = link
        self.last_child = last_child


@contextmanager
def refusing_split() -> Iterator[None]:
    """Turns IsSplit into a NodeError, so that the next node is asked."""
    try:
        yield
    except IsSplit:
        raise NodeError("a node calls the object split, and names no children that bear it out") from None


class _Unassembled(Unsupported):
    def __init__(self, peer: Peer) -> None:
        super().__init__(
            f"the object is erasure-coded in FrostFS's own layout, and node {peer.address} will not assemble it"
        )


@dataclass(eq=False)
class ObjectService:
    _container: bytes
    _identity: Identity
    _meter: Meter

    def grant(self, verb: int) -> Grant:
        return self._identity.grant(self._container, verb)

    def head(self, route: Route, object_id: bytes, *, raw: bool) -> Signed:
        """Sends a Head. Returns the header unverified; for an EC part it is the part's own."""
        self._meter.request("head")
        body = pb.HeadRequest.Body(address=self._address(object_id), raw=raw)
        reply = route.peer.ask(_SERVICE + "Head", self._request(route, session_pb2.OBJECT_HEAD, body), pb.HeadResponse)
        route.peer.check(reply)
        if reply.body.HasField("split_info"):
            raise _split(reply.body.split_info, route.peer)
        if _is_unknown_kind(reply.body, route.peer):
            if raw:
                return self.head(route, object_id, raw=False)
            raise _Unassembled(route.peer)
        if not reply.body.header.HasField("header"):
            raise NodeError(f"a Head returned no header (node {route.peer.address})")
        return _received(object_id, reply.body.header, route.peer)

    def get(
        self,
        route: Route,
        object_id: bytes,
        size: int,
        span: range,
        *,
        raw: bool,
        on_header: OnHeader | None = None,
        ranged: bool = False,
        padding: int = 0,
        take: Take | None = None,
    ) -> bytearray:
        """Downloads exactly `span` of a payload of `size` bytes, after giving its header to `on_header`.

        A whole payload is asked for without a range unless `ranged`, and may be followed by `padding` surplus bytes.
        Returns the bytes, unless there is a `take` to give them to as they arrive.
        """
        address, payload = self._address(object_id), bytearray()
        wanted = pb.Range(offset=span.start, length=len(span)) if span and (ranged or len(span) != size) else None
        body: _GetBody
        if wanted is None or route.peer.dialect.ranged_get:
            # A 0.55 node that passes on a request for no header reuses its buffer too early, and gets other bytes.
            payload_only = route.local and wanted is not None and on_header is None
            body = pb.GetRequest.Body(address=address, raw=raw, range=wanted, payload_only=payload_only)
        else:
            if on_header:
                on_header(self.head(route, object_id, raw=raw))
                on_header = None
            body = pb.GetRangeRequest.Body(address=address, raw=raw, range=wanted)

        def download() -> int:
            with self._start_download(route, body, len(span) + padding) as replies:
                return self._receive(route.peer, replies, len(span) + padding, on_header, take or payload.extend)

        try:
            received = download()
        except _Unassembled:
            if not raw:
                raise
            body.raw = False
            received = download()
        if received < len(span):
            raise NodeError(f"only {received} of {len(span)} bytes were sent (node {route.peer.address})")
        del payload[len(span) :]
        return payload

    def get_whole(self, route: Route, object_id: bytes, limit: int) -> tuple[Signed, bytearray]:
        """Downloads an unsplit object of at most `limit` bytes. Returns its header and payload."""
        received: list[Signed] = []
        with refusing_split(), self.start_get(route, object_id, limit, received.append) as receive:
            payload = receive()
        return received[0], payload

    @contextmanager
    def start_get(
        self,
        route: Route,
        object_id: bytes,
        size: int,
        on_header: OnHeader,
        within: float = math.inf,
        *,
        raw: bool = True,
    ) -> Iterator[Callable[[], bytearray]]:
        """Starts a Get of a whole object, and yields a function that waits for it, so one thread can run many."""
        body = pb.GetRequest.Body(address=self._address(object_id), raw=raw)
        with self._start_download(route, body, size, within) as replies:

            def receive() -> bytearray:
                payload = bytearray()
                self._receive(route.peer, replies, size, on_header, payload.extend)
                return payload

            yield receive

    def put(
        self,
        route: Route,
        signed: Signed,
        payload: Source,
        grant: Grant,
        *,
        extra: float = 0,
        helpers: Sequence[Peer] = (),
    ) -> bytes:
        """Streams an object to a node, and returns its ID. The node signs, and may split, one that has no ID yet."""
        peer, limit = route.peer, route.peer.limits.upload
        self._meter.request("delete" if signed.header.object_type == pb.TOMBSTONE else "put")
        envelope = self._envelope(route, grant)
        opening = pb.PutRequest.Body.Init(header=signed.header, signature=signed.signature)
        if signed.id:
            opening.object_id.value = signed.id
        first = envelope.seal(field(1, opening.SerializeToString()))

        def messages() -> Iterator[bytes]:
            yield first
            for chunk in chunks(payload):
                step = limit.step(CHUNK_SIZE)
                for start in range(0, len(chunk), step):
                    yield envelope.seal(field(2, chunk[start : start + step]))

        # A long stream spends little of its time storing, and must not hold up the short ones.
        with peer.turn_to_write() if payload.size <= _LONG_STREAM else nullcontext():
            if payload.size:
                busy_for = 0 if signed.id else extra  # a draft's stream cannot move to another node
                extra += min(payload.size, CHUNK_SIZE) / _SLOWEST_CHUNK_RATE
                requests = messages() if payload.size > limit.step(_SHORT_STREAM) else list(messages())
                work = Workload(payload.size, extra, helpers, busy_for)
                reply = peer.send(_SERVICE + "Put", requests, pb.PutResponse, work)
            else:  # on the wire a stream of one message is a plain call, which needs no feeding thread
                limit.take(0)  # `ask` counts its bytes, but does not wait
                reply = peer.ask(_SERVICE + "Put", first, pb.PutResponse, extra=extra, helpers=helpers)
        if not signed.id and _SESSION_OF_ANOTHER_NODE in reply.meta_header.status.message:
            peer.learn_key()
            raise SessionExpired(f"the session was issued to another node (node {peer.address})")
        peer.check(reply)
        stored = reply.body.object_id.value
        if len(stored) != ID_SIZE or signed.id not in (b"", stored):
            raise NodeError(f"a Put was answered with the wrong ID (node {peer.address})")
        self._meter.transferred(up=payload.size)
        return stored

    def search(self, route: Route, body: pb.SearchV2Request.Body) -> tuple[pb.SearchV2Response, bool]:
        """Sends a SearchV2. Returns the reply, and whether every node that this one asked gave an answer."""
        self._meter.request("search")
        request = self._request(route, session_pb2.OBJECT_SEARCH, body)
        reply = route.peer.ask(_SERVICE + "SearchV2", request, pb.SearchV2Response)
        return reply, route.peer.check(reply, INCOMPLETE) != INCOMPLETE

    def search_ids(self, peer: Peer, body: pb.SearchRequest.Body) -> set[bytes]:
        """Sends the older Search. Returns all matching IDs."""
        self._meter.request("search")
        request = self._request(Route(peer), session_pb2.OBJECT_SEARCH, body)
        ids: set[bytes] = set()
        with closing(peer.stream(_SERVICE + "Search", request, Workload(_MAX_SEARCH_IDS))) as replies:
            for encoded in replies:
                reply = decode(pb.SearchResponse, encoded, peer.address)
                peer.check(reply)
                ids.update(found.value for found in reply.body.id_list)
                if len(ids) > _MAX_SEARCH_IDS or any(len(found.value) != ID_SIZE for found in reply.body.id_list):
                    raise NodeError(f"malformed or endless search results (node {peer.address})")
        return ids

    def delete(self, object_id: bytes, peer: Peer, grant: Grant) -> None:
        """Has the node write a tombstone."""
        self._meter.request("delete")
        body = pb.DeleteRequest.Body(address=self._address(object_id))
        request = self._envelope(Route(peer), grant).seal(body.SerializeToString())
        with peer.turn_to_write():
            peer.check(peer.ask(_SERVICE + "Delete", request, pb.DeleteResponse, extra=_DELETE_PAUSE))

    @contextmanager
    def _start_download(
        self, route: Route, body: _GetBody, size: int, within: float = math.inf
    ) -> Iterator[Iterator[_Content]]:
        """Sends a Get or GetRange now, and yields an iterator over the header and the chunks."""
        self._meter.request("get")
        is_get, object_id = isinstance(body, pb.GetRequest.Body), body.address.object_id.value
        method, verb = ("Get", session_pb2.OBJECT_GET) if is_get else ("GetRange", session_pb2.OBJECT_RANGE)
        request = self._request(route, verb, body)
        with closing(route.peer.stream(_SERVICE + method, request, Workload(size, within=within))) as replies:
            yield (_content(route.peer, encoded, method, object_id) for encoded in replies)

    def _receive(
        self, peer: Peer, replies: Iterator[_Content], limit: int, on_header: OnHeader | None, take: Take
    ) -> int:
        """Passes on the header and at most `limit` bytes. Returns the number of bytes."""
        received = empty_replies = 0
        for content in replies:
            if isinstance(content, Signed):
                if on_header:
                    on_header(content)
                on_header, content = None, b""
            empty_replies += not content
            received += len(content)
            if received > limit or empty_replies > _MAX_EMPTY_REPLIES:
                raise NodeError(f"more was sent than the {limit} bytes asked for (node {peer.address})")
            if content:
                take(content)
        self._meter.transferred(down=received)
        if on_header:
            raise NodeError(f"a Get returned no header (node {peer.address})")
        return received

    def _request(self, route: Route, verb: int, body: Message) -> bytes:
        return self._envelope(route, self.grant(verb)).seal(body.SerializeToString())

    def _address(self, object_id: bytes) -> Address:
        return Address(container_id=ContainerID(value=self._container), object_id=ObjectID(value=object_id))

    def _envelope(self, route: Route, grant: Grant) -> Envelope:
        part = route.part
        x_headers = [(headers.EC_RULE, str(part.rule)), (headers.EC_PART, str(part.number))] if part else []
        version = _SIGNED_REPLIES if route.signed else route.peer.dialect.version
        return self._identity.envelope(version, grant, LOCAL if route.local else RELAYED, x_headers)


def chunks(source: Source) -> Iterator[bytes]:
    for offset in range(0, source.size, CHUNK_SIZE):
        yield read_exactly(source, offset, min(CHUNK_SIZE, source.size - offset))


def read_exactly(source: Source, offset: int, length: int) -> bytes:
    data = source.pread(offset, length)
    if len(data) != length:
        raise OSError(f"the data to upload ended early: {len(data)} of {length} bytes at offset {offset}")
    return data


def _content(peer: Peer, encoded: bytes, method: str, object_id: bytes) -> _Content:
    """Parses one reply to Get or GetRange. Returns its header or its chunk."""
    body = sole_field(memoryview(encoded), 1)
    chunk = sole_field(body, 2 if method == "Get" else 1) if body else None
    if chunk is not None:
        return chunk
    kind: type[pb.GetResponse | pb.GetRangeResponse] = pb.GetResponse if method == "Get" else pb.GetRangeResponse
    reply = decode(kind, encoded, peer.address)
    peer.check(reply)
    if reply.body.HasField("split_info"):
        raise _split(reply.body.split_info, peer)
    if _is_unknown_kind(reply.body, peer):
        raise _Unassembled(peer)
    if isinstance(reply, pb.GetResponse) and reply.body.HasField("init"):
        return _received(object_id, reply.body.init, peer)
    return reply.body.chunk


def _is_unknown_kind(body: Message, peer: Peer) -> bool:
    """Tells whether a FrostFS reply holds only unknown fields, as when a later release lists EC chunks."""
    return peer.dialect.is_frostfs and not body.ListFields() and body.ByteSize() > 0


def _received(object_id: bytes, message: pb.HeaderWithSignature | pb.GetResponse.Body.Init, peer: Peer) -> Signed:
    if message.ByteSize() > 2 * headers.MAX_HEADER_SIZE:
        raise NodeError(f"oversized header (node {peer.address})")
    if peer.dialect.is_frostfs and message.header.HasField("session_token_v2"):  # there, this number marks an EC chunk
        raise _Unassembled(peer)
    # Copied, because a submessage keeps its whole reply alive.
    own = pb.HeaderWithSignature(header=message.header, signature=message.signature)
    return Signed(object_id, own.header, own.signature if message.HasField("signature") else None)


def _split(info: pb.SplitInfo, peer: Peer) -> Exception:
    ids = info.link.value, info.last_part.value
    if not any(ids) or any(len(found) not in (0, ID_SIZE) for found in ids):
        return NodeError(f"malformed split information (node {peer.address})")
    return IsSplit(*ids)
