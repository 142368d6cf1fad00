"""One node's gRPC server: the envelope around every call, and the faults that act on it."""

import itertools
import logging
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from neofsfs.protocol import object_pb2, status_pb2
from neofsfs.sandbox import signatures, status
from neofsfs.sandbox.cluster import Cluster
from neofsfs.sandbox.exchange import Exchange
from neofsfs.sandbox.faults import Call, Fault, Garbling
from neofsfs.sandbox.methods import CallStyle, Method, methods_of
from neofsfs.sandbox.payloads import CHUNK_SIZE
from neofsfs.sandbox.store import nodes_in

_log = logging.getLogger(__name__)
_MESSAGE_LIMIT = 4 << 20
_THREADS = 128  # hung calls each hold one
_UNKNOWN_TO_FROSTFS = (status.INCOMPLETE, status.BAD_REQUEST, status.BUSY, status.QUOTA_EXCEEDED, status.AWAIT_TIMEOUT)
_HANDLER_MAKERS: dict[CallStyle, Callable[..., "grpc.RpcMethodHandler[Any, Any]"]] = {
    "unary": grpc.unary_unary_rpc_method_handler,
    "upload": grpc.stream_unary_rpc_method_handler,
    "download": grpc.unary_stream_rpc_method_handler,
}


def reserve_port() -> socket.socket:
    """Binds a free port without listening, so that a stopped node refuses connections and keeps its address."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    return holder


def _garbled(how: Garbling, method: Method, replies: Iterator[Any]) -> Iterator[bytes]:
    if how == "malformed":
        yield b"\x0a\xff\xff\xff\xff\x0f truncated"
        return
    if how == "oversized":
        yield b"\x7a\x80\x80\x80\x10" + bytes(32 << 20)  # one unknown field
        return
    pending = None
    for reply in replies:
        if pending:
            yield pending.SerializeToString()
        pending = reply
    if pending:
        if how == "short" and method.kind == "get" and pending.body.chunk:
            pending.body.chunk = pending.body.chunk[:-1]
        yield pending.SerializeToString()
    if how != "short" and method.kind == "get":
        extra = method.reply_type()
        extra.body.chunk = bytes(1 if how == "surplus" else CHUNK_SIZE)
        yield from itertools.repeat(extra.SerializeToString(), 1 if how == "surplus" else 1 << 62)


class NodeServer:
    """One node's server. It reports each request to `on_call`, and each error in itself or a hook to `on_crash`."""

    def __init__(
        self, cluster: Cluster, number: int, on_call: Callable[[Call], None], on_crash: Callable[[Exception], None]
    ) -> None:
        self._cluster, self._number, self._on_call, self._on_crash = cluster, number, on_call, on_crash
        self._server: tuple[grpc.Server, ThreadPoolExecutor] | None = None

    def start(self) -> None:
        if self._server:
            return
        receive_limit = max(_MESSAGE_LIMIT, self._cluster.max_object_size + (16 << 10))
        options = [
            ("grpc.so_reuseport", 1),
            ("grpc.max_receive_message_length", min(receive_limit, (1 << 31) - 1)),
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.min_ping_interval_without_data_ms", 5000),
        ]
        handlers = [
            grpc.method_handlers_generic_handler(method.service, {method.name: self._handler(method)})
            for method in methods_of(self._cluster.dialect)
        ]
        threads = ThreadPoolExecutor(_THREADS, thread_name_prefix=f"sandbox-node-{self._number}")
        server = grpc.server(threads, handlers=handlers, options=options)
        server.add_insecure_port(self._cluster.nodes[self._number].addresses[0])
        server.start()
        self._server = server, threads
        self._cluster.running[self._number] = True

    def stop(self) -> None:
        if not self._server:
            return
        (server, threads), self._server = self._server, None
        self._cluster.running[self._number] = False
        server.stop(grace=None).wait()
        threads.shutdown(wait=False)

    def _handler(self, method: Method) -> "grpc.RpcMethodHandler[Any, Any]":
        def answer(given: Any, context: grpc.ServicerContext) -> bytes | Iterator[bytes]:
            replies = self._serve(method, given if method.style == "upload" else iter([given]), context)
            return replies if method.style == "download" else next(replies, b"")

        return _HANDLER_MAKERS[method.style](answer, method.request_type.FromString)

    def _serve(self, method: Method, requests: Iterator[Any], context: grpc.ServicerContext) -> Iterator[bytes]:
        request = next(requests, None) or method.request_type()
        is_tombstone = method.kind == "put" and request.body.init.header.object_type == object_pb2.TOMBSTONE
        call = Call(self._number, "delete" if is_tombstone else method.kind, request)
        self._on_call(call)
        faults = self._cluster.faults.firing(call)
        injected: dict[str, Any] = {fault.action: fault.value for fault in faults}
        for fault in faults:
            self._obstruct(fault, call, context)
        exchange = Exchange(self._cluster, self._number, request, self._checked(requests, context), injected)
        replies = self._replies(method, exchange)
        if "after" in injected or "lose" in injected:
            replies = itertools.chain(list(itertools.islice(replies, 1)), replies)
            for fault in faults:
                if fault.action == "after":
                    self._run_hook(fault, call)
            if "lose" in injected:
                context.abort(grpc.StatusCode.UNAVAILABLE, "the reply was lost")
        if "garble" in injected:
            yield from _garbled(injected["garble"], method, replies)
            return
        for reply in replies:
            encoded = reply.SerializeToString()
            if len(encoded) > _MESSAGE_LIMIT:
                context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "grpc: trying to send message larger than max")
            yield encoded

    def _obstruct(self, fault: Fault, call: Call, context: grpc.ServicerContext) -> None:
        if fault.action == "before":
            self._run_hook(fault, call)
        elif fault.action == "delay":
            fault.removed.wait(fault.value)
        elif fault.action == "hang":
            while context.is_active() and not fault.removed.wait(0.1):
                pass
        if fault.action == "down" or (fault.action in ("before", "hang") and not context.is_active()):
            context.abort(grpc.StatusCode.UNAVAILABLE, "the node is down")

    def _run_hook(self, fault: Fault, call: Call) -> None:
        try:
            fault.value(call)
        except Exception as error:
            self._on_crash(error)
            raise

    def _checked(self, requests: Iterator[Any], context: grpc.ServicerContext) -> Iterator[Any]:
        for request in requests:
            signatures.check_request(request, self._cluster.dialect)
            yield request
        # gRPC can end a cancelled stream as if it were whole.
        status.require(context.is_active(), "the stream was cancelled")

    def _replies(self, method: Method, exchange: Exchange) -> Iterator[Any]:
        request, reply = exchange.request, method.reply_type()
        try:
            if "refuse" in exchange.injected:
                raise status.StatusError(*exchange.injected["refuse"])
            if hasattr(request, "verify_header"):
                signatures.check_request(request, self._cluster.dialect)
            elif not signatures.is_signed(request.body_signature, request.body.SerializeToString()):
                raise status.StatusError(status.BAD_SIGNATURE, "invalid request signature")
            if method.style == "download":
                yield from (self._enveloped(each, method, request) for each in method.handler(exchange))
                return
            method.handler(exchange, reply)
        except status.StatusError as refusal:
            self._set_status(reply, refusal)
        except grpc.RpcError:
            raise
        except Exception as error:
            _log.exception("The sandbox failed to serve %s", method.name)
            self._on_crash(error)
            self._set_status(reply, status.StatusError(status.INTERNAL, str(error)))
        yield self._enveloped(reply, method, request)

    def _set_status(self, reply: Any, refusal: status.StatusError) -> None:
        outcome: status_pb2.Status = getattr(reply, "meta_header", reply).status
        unknown = self._cluster.dialect.frostfs and refusal.code in _UNKNOWN_TO_FROSTFS
        outcome.code, outcome.message = status.INTERNAL if unknown else refusal.code, refusal.message
        if refusal.reason:
            outcome.details.add(value=refusal.reason.encode())

    def _enveloped(self, reply: Any, method: Method, request: Any) -> Any:
        if not hasattr(reply, "meta_header"):
            return reply
        dialect, announced = self._cluster.dialect, request.meta_header.version
        is_read = method.bindings is object_pb2 and method.name in ("Get", "Head")
        signed = dialect.frostfs or (announced.major, announced.minor) < (2, 18 if is_read else 22)
        if signed or not is_read:
            reply.meta_header.version.CopyFrom(dialect.version)
            if dialect.api_minor < 25:
                reply.meta_header.epoch = self._cluster.epoch
        has_searched = method.name == "SearchV2" and not reply.meta_header.status.code
        sender = self._searching_node(request) if has_searched else self._number
        if sender is None:
            return method.reply_type()
        if signed:
            signatures.sign_response(reply, self._cluster.node_keys[sender])
        return reply

    def _searching_node(self, request: object_pb2.SearchV2Request) -> int | None:
        """Returns the node that answers a search: this one, one in the container to relay to, or None if none is up."""
        cluster = self._cluster
        container = cluster.containers.get(request.body.container_id.value)
        if container is None or request.meta_header.ttl <= 1 or cluster.dialect.api_minor < 25:
            return self._number
        members = cluster.members(container)
        inside = [self._number] if members >> self._number & 1 else nodes_in(members & cluster.reachable())
        return next(iter(inside), None)
