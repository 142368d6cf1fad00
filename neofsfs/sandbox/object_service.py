"""The object calls. A unary handler fills in its reply, and a streaming one yields replies."""

from collections.abc import Iterator
from typing import Any

from neofsfs.client.auth.identity import delegation_chain
from neofsfs.client.auth.keys import Key, owner_id_of
from neofsfs.protocol import object_pb2, refs_pb2
from neofsfs.sandbox import headers, status, tokens, validation
from neofsfs.sandbox.access import Access
from neofsfs.sandbox.cluster import ContainerState
from neofsfs.sandbox.exchange import Exchange
from neofsfs.sandbox.payloads import IncomingPayload
from neofsfs.sandbox.reading import NodeReader
from neofsfs.sandbox.search import Search, check_query, nodes_to_ask
from neofsfs.sandbox.slicing import Slicer
from neofsfs.sandbox.status import require
from neofsfs.sandbox.store import Record
from neofsfs.sandbox.writing import NodeWriter

_TOMBSTONE_EPOCHS = 5
_UNKNOWN_LENGTHS = (0, (1 << 64) - 1)


def _container(exchange: Exchange, container_id: refs_pb2.ContainerID) -> ContainerState:
    require(not exchange.cluster.in_maintenance[exchange.node], "node is under maintenance", status.MAINTENANCE)
    require(len(container_id.value) == 32, "invalid container ID", status.BAD_REQUEST)
    return exchange.cluster.container(container_id.value)


def _admit(exchange: Exchange, operation: str) -> tuple[ContainerState, bytes, Access]:
    address = exchange.request.body.address
    require(len(address.object_id.value) == 32, "invalid object address", status.BAD_REQUEST)
    container, object_id = _container(exchange, address.container_id), address.object_id.value
    return container, object_id, Access(exchange, container, operation, object_id)


def _look_up(exchange: Exchange, operation: str) -> tuple[NodeReader, Record, object_pb2.SplitInfo | None]:
    """Finds the object that a read names. Returns a reader, its record, and split info if that is the answer."""
    container, object_id, access = _admit(exchange, operation)
    position = None if exchange.cluster.dialect.frostfs else headers.part_position(access.x_headers)
    reader = NodeReader(exchange.cluster, container, exchange.node, 1 if position else exchange.ttl)
    try:
        record = reader.find_part(object_id, position) if position else reader.find(object_id)
    except status.StatusError:
        access.check_eacl()
        raise
    access.check_eacl(None if operation == "RANGE" else record.header)
    split_info = reader.split_info(record) if exchange.request.body.raw or position else None
    # Whatever the ttl, a node that knows of an object fetches its pieces from the others.
    return NodeReader(exchange.cluster, container, exchange.node, ttl=2), record, split_info


def _span(wanted: object_pb2.Range, size: int) -> tuple[int, int] | None:
    if not wanted.length:
        require(not wanted.offset, "zero range length", status.BAD_REQUEST)
        return None
    require(wanted.offset + wanted.length <= size, "out of range", status.OUT_OF_RANGE)
    return wanted.offset, wanted.length


def _extended_span(wanted: object_pb2.ExtendedRange, size: int) -> tuple[int, int]:
    if not wanted.HasField("first_pos"):
        require(wanted.last_pos, "empty extended range", status.BAD_REQUEST)
        return max(0, size - wanted.last_pos), min(size, wanted.last_pos)
    last = wanted.last_pos if wanted.HasField("last_pos") else max(size, wanted.first_pos)
    require(wanted.first_pos <= last, "first position is after the last", status.BAD_REQUEST)
    require(wanted.first_pos < size, "out of range", status.OUT_OF_RANGE)
    return wanted.first_pos, min(last + 1, size) - wanted.first_pos


def head(exchange: Exchange, reply: object_pb2.HeadResponse) -> None:
    _, record, split_info = _look_up(exchange, "HEAD")
    if split_info:
        reply.body.split_info.CopyFrom(split_info)
        return
    reply.body.header.header.CopyFrom(record.header)
    if record.head.HasField("signature"):
        reply.body.header.signature.CopyFrom(record.head.signature)


def get(exchange: Exchange) -> Iterator[object_pb2.GetResponse]:
    Body, body = object_pb2.GetResponse.Body, exchange.request.body
    reader, record, split_info = _look_up(exchange, "GET")
    if split_info:
        yield object_pb2.GetResponse(body=Body(split_info=split_info))
        return
    size = record.header.payload_length
    span = _extended_span(body.extended_range, size) if body.HasField("extended_range") else _span(body.range, size)
    if not body.payload_only:
        signature = record.head.signature if record.head.HasField("signature") else None
        init = Body.Init(object_id=record.head.object_id, signature=signature, header=record.header)
        yield object_pb2.GetResponse(body=Body(init=init))
    for chunk in reader.read(record, span):
        reply = object_pb2.GetResponse()
        reply.body.chunk = chunk
        yield reply


def get_range(exchange: Exchange) -> Iterator[object_pb2.GetRangeResponse]:
    Body, wanted = object_pb2.GetRangeResponse.Body, exchange.request.body.range
    require(wanted.length or not exchange.cluster.dialect.frostfs, "zero range length")
    reader, record, split_info = _look_up(exchange, "RANGE")
    if split_info:
        yield object_pb2.GetRangeResponse(body=Body(split_info=split_info))
        return
    for chunk in reader.read(record, _span(wanted, record.header.payload_length)):
        yield object_pb2.GetRangeResponse(body=Body(chunk=chunk))


def _search(exchange: Exchange) -> tuple[Search, bool]:
    container = _container(exchange, exchange.request.body.container_id)
    Access(exchange, container, "SEARCH").check_eacl()
    nodes, complete = nodes_to_ask(exchange, container)
    return Search(exchange, container, nodes), complete


def search_v2(exchange: Exchange, reply: object_pb2.SearchV2Response) -> None:
    search, complete = _search(exchange)
    check_query(exchange.request.body, exchange.ttl)
    search.page(exchange.request.body, reply.body)
    require(complete, "some nodes did not answer", status.INCOMPLETE)


def search(exchange: Exchange) -> Iterator[object_pb2.SearchResponse]:
    found, frostfs = _search(exchange)[0], exchange.cluster.dialect.frostfs
    numeric = any(condition.match_type >= object_pb2.NUM_GT for condition in exchange.request.body.filters)
    batches = [] if frostfs and numeric else list(found.all_ids())
    if frostfs and not batches:
        yield object_pb2.SearchResponse()
    for batch in batches:
        ids = [refs_pb2.ObjectID(value=object_id) for object_id in batch]
        yield object_pb2.SearchResponse(body=object_pb2.SearchResponse.Body(id_list=ids))


def _signer(exchange: Exchange, header: object_pb2.Header) -> Key:
    """Puts the session token into the header. Returns the key that signs for the sender."""
    cluster, node, meta = exchange.cluster, exchange.node, exchange.request.meta_header
    own = cluster.node_keys[node]

    def session_key(account: bytes) -> Key | None:
        key, expiration = cluster.session_keys.get((node, account), (None, 0))
        return key if cluster.epoch < expiration else None

    header.ClearField("session_token")
    header.ClearField("session_token_v2")
    if meta.HasField("session_token_v2"):
        header.session_token_v2.CopyFrom(meta.session_token_v2)
        header.owner_id.CopyFrom(delegation_chain(meta.session_token_v2)[-1].body.issuer)
        subjects = tokens.subjects_of(meta.session_token_v2)
        key = next(filter(None, map(session_key, subjects)), own)
        require(key.owner_id in subjects, "session v2 token authority assertion failed")
        return key
    if meta.HasField("session_token"):
        header.session_token.CopyFrom(meta.session_token)
        header.owner_id.CopyFrom(meta.session_token.body.owner_id)
        if found := session_key(owner_id_of(meta.session_token.body.session_key)):
            return found
        raise status.StatusError(status.TOKEN_NOT_FOUND, "session token not found")
    require(header.owner_id.value == own.owner_id, "session token is missing but object owner id is different")
    return own


def _chunks(exchange: Exchange) -> Iterator[bytes]:
    for message in exchange.rest:
        require(message.body.WhichOneof("object_part") == "chunk", "init recall")
        yield message.body.chunk


def _put_finished(exchange: Exchange, writer: NodeWriter, init: Any) -> bytes:
    signature = init.signature if init.HasField("signature") else None
    stored = object_pb2.Object(object_id=init.object_id, signature=signature, header=init.header)
    header = stored.header
    validation.check_finished(exchange.cluster, writer.container, stored)
    if header.object_type not in validation.WITH_TARGET:
        writer.check_quota(header.payload_length, is_part=headers.EC_PART in headers.attributes_of(header))
    with IncomingPayload(exchange.cluster.store.incoming) as payload:
        for chunk in _chunks(exchange):
            require(payload.size + len(chunk) <= header.payload_length, "wrong payload size")
            payload.write(chunk)
        require(payload.size == header.payload_length, "wrong payload size")
        require(payload.digest == header.payload_hash.sum, "incorrect payload checksum")
        writer.write(stored, payload)
    return stored.object_id.value


def _put_draft(exchange: Exchange, writer: NodeWriter, header: object_pb2.Header) -> bytes:
    key = _signer(exchange, header)
    validation.check_draft(exchange.cluster, writer.container, header)
    declared = None if header.payload_length in _UNKNOWN_LENGTHS else header.payload_length
    writer.check_quota(declared or 0)
    with Slicer(writer, header, key) as slicer:
        for chunk in _chunks(exchange):
            require(declared is None or slicer.size + len(chunk) <= declared, "payload size exceeded")
            slicer.write(chunk)
        require(declared in (None, slicer.size), "could not close object target: unexpected EOF")
        return slicer.finish()


def _report_shortfall(writer: NodeWriter) -> None:
    require(writer.complete, "incomplete object PUT by placement: too few nodes", status.INCOMPLETE)


def put(exchange: Exchange, reply: object_pb2.PutResponse) -> None:
    require(exchange.request.body.HasField("init"), "stream not initialized")
    init = exchange.request.body.init
    header = init.header
    container = _container(exchange, header.container_id)
    operation = "DELETE" if header.object_type == object_pb2.TOMBSTONE else "PUT"
    access = Access(exchange, container, operation, init.object_id.value)
    access.check_sticky_bit(header)
    writer = NodeWriter(exchange.cluster, container, exchange.node, exchange.ttl)
    access.check_eacl(writer.user_header(header))
    writer.check_paid()
    if init.HasField("signature") or headers.EC_PART in headers.attributes_of(header):
        reply.body.object_id.value = _put_finished(exchange, writer, init)
    else:
        reply.body.object_id.value = _put_draft(exchange, writer, header)
    _report_shortfall(writer)


def delete(exchange: Exchange, reply: object_pb2.DeleteResponse) -> None:
    cluster, meta = exchange.cluster, exchange.request.meta_header
    container, object_id, access = _admit(exchange, "DELETE")
    access.check_eacl()
    writer = NodeWriter(cluster, container, exchange.node, exchange.ttl)
    writer.check_paid()
    header = object_pb2.Header(container_id=refs_pb2.ContainerID(value=container.id), object_type=object_pb2.TOMBSTONE)
    header.owner_id.value = cluster.node_keys[exchange.node].owner_id
    key = _signer(exchange, header)
    in_session = meta.HasField("session_token") or meta.HasField("session_token_v2")
    if not (writer.is_member or in_session or access.is_open_to_others()):
        raise status.denied("the tombstone is relayed under the key of a node outside the container").while_storing()
    expiration = cluster.epoch + _TOMBSTONE_EPOCHS
    header.attributes.add(key=headers.EXPIRATION, value=str(expiration))
    payload = b""
    if cluster.dialect.frostfs:
        members = NodeReader(cluster, container, exchange.node, exchange.ttl).members(object_id)
        payload = object_pb2.Tombstone(expiration_epoch=expiration, members=members).SerializeToString()
    else:
        header.attributes.add(key=headers.ASSOCIATE, value=headers.text_of(object_id))
    with Slicer(writer, header, key) as slicer:
        slicer.write(payload)
        reply.body.tombstone.object_id.value = slicer.finish()
    reply.body.tombstone.container_id.value = container.id
    _report_shortfall(writer)
