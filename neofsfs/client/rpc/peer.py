"""One storage node at one address: its connection, its health and the calls in flight to it.

A node is *down* from a refused connection or an unanswered probe until a later probe succeeds. A probe is one
LocalNodeInfo on a new connection, and is sent only when some request has a use for the answer.
A call that stalls starts a probe, so a hung node is found long before the timeout and all its calls fail together.
A probe that is answered is repeated on the connection in use, which is replaced if it has gone silent.
Waiting is counted in ticks of the pool's watchdog, so a starved or suspended process blames no node.
A call that waits for a speed limit does not age.
"""

import logging
import math
import threading
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import grpc

from neofsfs.client import errors
from neofsfs.client.auth.identity import Identity
from neofsfs.client.base.dialect import GREETING_VERSION, Dialect, dialect_for
from neofsfs.client.base.limits import Limit, Limits
from neofsfs.client.base.threads import Budget, check_cancelled, stop_events
from neofsfs.client.base.wire import M, decode
from neofsfs.client.model import NodeHealth
from neofsfs.client.rpc import short_streams, status
from neofsfs.client.rpc.channels import Channels
from neofsfs.client.rpc.endpoints import Endpoint
from neofsfs.client.rpc.replies import signer_of
from neofsfs.protocol.netmap_pb2 import LocalNodeInfoResponse
from neofsfs.protocol.object_pb2 import SearchV2Request

log = logging.getLogger(__name__)


TICK = 0.1
_PROBE_INTERVAL = 0.5
_LONGEST_PROBE_INTERVAL = 60.0
_SLOW_FOR = 10.0
_REFUSED = "connection refused"
_SLOWEST_RATE = 16 << 10  # bytes a second; below it a transfer is a way to hang the client
_CONGESTED_RATE = 64 << 10  # bytes a second at which the transfers ahead of a probe may drain
_TAKEN_AHEAD = 4 << 20  # under a limit; a node sends about this much before it notices that we do not read
_HEADERS = 64 << 10  # what replies may hold besides their payload
_SILENT_CONNECTION = "its connection has gone silent"
_GREETING = "/neo.fs.v2.netmap.NetmapService/LocalNodeInfo"
_SEARCH_V2 = "/neo.fs.v2.object.ObjectService/SearchV2"


@dataclass(frozen=True)
class PeerContext:
    """What the peers of one pool share."""

    identity: Identity
    channels: Channels
    dialect_choice: str
    timeout: float
    changed: threading.Condition  # guards the health of every peer, and is notified when a probe ends
    busy: threading.Event  # wakes the watchdog
    limits: Limits

    @property
    def stall(self) -> float:
        """Returns how long a call may make no progress before its node is probed."""
        return min(0.7, self.timeout / 6)

    @property
    def patience(self) -> float:
        """Returns how long a probe may go unanswered before others stop waiting for the node."""
        return min(2.0, self.timeout / 3)

    @property
    def probe_limit(self) -> float:
        return min(8.0, self.timeout * 0.45)


class Workload(NamedTuple):
    """What a call involves, which decides how long it may take. Times are in seconds."""

    size: int = 0  # bytes to send or receive, roughly
    extra: float = 0  # how much longer than the timeout it may stand still
    helpers: Sequence["Peer"] = ()  # the nodes that this one waits for
    busy_for: float = 0  # for this long at a time the node may be too busy to answer a probe, and is not given up
    within: float = math.inf  # a call that takes longer fails, and its node counts as slow


@dataclass(eq=False)
class _ActiveCall:
    work: Workload
    limit: float
    stop_events: tuple[threading.Event, ...]
    idle: float = 0.0
    left: float = math.inf  # of its time, if gRPC keeps no deadline because the call may wait for a speed limit
    is_waiting: bool = False
    handle: Any = None
    failure: BaseException | None = None

    def abort(self, failure: BaseException) -> None:
        self.failure = self.failure or failure
        if self.handle is not None:
            self.handle.cancel()

    def wait_for(self, limit: Limit, size: int) -> None:
        self.is_waiting = True
        limit.take(size)
        self.is_waiting = False


class Peer:
    def __init__(self, endpoint: Endpoint, shared: PeerContext) -> None:
        self.endpoint = endpoint
        self.address = str(endpoint)
        self.key = b""  # of the node that last answered a probe on this connection
        self.error: str | None = None
        self.silent = False  # down by not answering, so other nodes that call it will wait too
        self.limits = shared.limits
        self._shared = shared
        self._dialect: Dialect | None = None
        self._version = ""
        self._channel: grpc.Channel | None = None
        self._calls: set[_ActiveCall] = set()
        self._probe_channel: grpc.Channel | None = None
        self._probe_age = 0.0
        self._probe_answered = False  # on the new connection, and not yet on the one in use
        self._next_probe = 0.0
        self._probe_interval = _PROBE_INTERVAL
        self._patience = shared.patience
        self._quiet = 0.0
        self._slow_until = 0.0
        self._closed = False
        self._writes: Budget | None = None

    @property
    def up(self) -> bool:
        return self._channel is not None

    @property
    def probing(self) -> bool:
        return self._probe_channel is not None

    @property
    def dialect(self) -> Dialect:
        if self._dialect is None:
            raise self.unreachable()
        return self._dialect

    @property
    def slow(self) -> bool:
        return time.monotonic() < self._slow_until

    @property
    def refused(self) -> bool:
        """Tells whether the connection was refused, which means that the machine is up and the node is not."""
        return self.error == _REFUSED

    @property
    def load(self) -> tuple[bool, int]:
        """Returns a sort key that puts the node likely to answer soonest first."""
        return self.slow, len(self._calls)

    def health(self) -> NodeHealth:
        dialect = self._dialect.name if self._dialect else ""
        error = self.error or (_SILENT_CONNECTION if self._probe_answered and self._is_overdue() else None)
        return NodeHealth(self.address, error is None, self._version, dialect, error)

    def unreachable(self) -> errors.Unreachable:
        return errors.Unreachable(f"cannot reach node {self.address}: {self.error or 'no answer yet'}")

    def available(self) -> bool:
        """Tells whether the node is up. If it is down and a probe is due, this starts one."""
        if not self.up and time.monotonic() >= self._next_probe:
            self.probe()
        return self.up

    def turn_to_write(self) -> AbstractContextManager[None]:
        return self._writes.hold(1) if self._writes else nullcontext()

    def mark_slow(self) -> None:
        self._slow_until = time.monotonic() + _SLOW_FOR
        self.suspect()

    def suspect(self) -> None:
        if self.up and self._quiet >= min(TICK, self._shared.stall):
            self.probe()

    def probe(self) -> None:
        with self._shared.changed:
            if self.probing or self._closed:
                return
            self._probe_channel = channel = self._shared.channels.open(self.endpoint)
            self._probe_age = 0.0
        self._shared.busy.set()
        threading.Thread(target=self._run_probe, args=(channel,), name="neofs-probe", daemon=True).start()

    def learn_key(self) -> None:
        """Probes for the node's key again, since gRPC reconnects silently and a balancer may pick another node."""
        self.probe()
        with self._shared.changed:
            self._shared.changed.wait_for(lambda: not self.probing, self._shared.probe_limit)

    def close(self) -> None:
        with self._shared.changed:
            self._closed = True
            probe_channel = self._probe_channel
        self._go_down("the client is closed", silent=False)
        if probe_channel:
            probe_channel.close()

    def ask(self, method: str, request: bytes, kind: type[M], *, extra: float = 0, helpers: Sequence["Peer"] = ()) -> M:
        """Sends one request, and returns its reply with the status unchecked. `helpers` are nodes that it waits for."""
        with closing(self.stream(method, request, Workload(extra=extra, helpers=helpers))) as replies:
            reply = next(replies, None)
            # Reading to the end of the stream spares the node a cancellation.
            if reply is None or next(replies, None) is not None:
                raise errors.NodeError(f"expected exactly one reply (node {self.address})")
        return decode(kind, reply, self.address)

    def stream(self, method: str, request: bytes, work: Workload) -> Generator[bytes, None, None]:
        """Sends a request now. Returns a generator of encoded replies; close it when done.

        Only a download of some size waits for the speed limit. Other requests are just counted.
        """
        download = self.limits.download
        is_paced = bool(work.size and download.rate)

        def exchange() -> Generator[bytes, None, None]:
            if taken := min(work.size, _TAKEN_AHEAD) if is_paced else 0:
                download.take(taken)
            self.limits.upload.count(len(request))
            try:
                with self._call(work) as (channel, call, deadline):
                    begin: grpc.UnaryStreamMultiCallable[bytes, bytes] = channel.unary_stream(method)
                    call.left = deadline if is_paced else math.inf
                    call.handle = begin(request, timeout=None if is_paced else deadline)
                    yield b""  # the request is on its way
                    for reply in call.handle:
                        call.idle = self._quiet = 0.0
                        taken -= len(reply)
                        if is_paced and taken < -_HEADERS:
                            call.wait_for(download, -taken)
                            taken = 0
                        yield self._check_signer(reply)
                        check_cancelled()
            finally:
                download.count(-taken)

        replies = exchange()
        next(replies)
        return replies

    def send(self, method: str, requests: Iterable[bytes], kind: type[M], work: Workload) -> M:
        """Streams requests, and returns the one reply. What `requests` raises is raised here. A list is sent faster."""
        upload, is_short = self.limits.upload, isinstance(requests, list)
        if is_short and upload.rate:
            upload.take(sum(map(len, requests)))
        with self._call(work) as (channel, call, deadline):
            if isinstance(requests, list) and (short := short_streams.start(channel, method, requests, deadline)):
                call.handle = short
                return decode(kind, self._check_signer(short.result()), self.address)
            started = threading.Event()

            def feed() -> Iterator[bytes]:
                try:
                    for count, request in enumerate(requests):
                        if not is_short:
                            call.wait_for(upload, len(request))
                        yield request
                        call.idle = 0.0
                        if count > 1:  # the first two may only have filled a buffer
                            self._quiet = 0.0
                except Exception as error:  # gRPC would swallow it
                    started.wait()
                    call.abort(error)

            try:
                begin: grpc.StreamUnaryMultiCallable[bytes, bytes] = channel.stream_unary(method)
                call.left = deadline  # a limit may be set at any time
                call.handle = begin.future(feed())
            finally:
                started.set()
            return decode(kind, self._check_signer(call.handle.result()), self.address)

    def check(self, reply: Any, *tolerated: int) -> int:
        """Raises the error in a reply's meta header unless its code is tolerated. Returns the code."""
        code: int = reply.meta_header.status.code
        if code != status.OK and code not in tolerated:
            raise status.error_for(reply.meta_header.status, self.address, is_frostfs=self._is_frostfs)
        return code

    def tick(self) -> bool:
        """Ages calls and probes by one tick. Returns whether there is still anything to watch."""
        calls = list(self._calls)
        self._quiet += TICK
        for call in calls:
            if not call.is_waiting:
                call.idle += TICK
                call.left -= TICK
            if any(event.is_set() for event in call.stop_events):
                call.abort(errors.Cancelled("the request was cancelled"))
            elif call.idle > call.limit:
                self.mark_slow()
                call.abort(errors.TimedOut(f"no answer within {call.limit:.0f} s (node {self.address})"))
            elif call.left < 0:
                self.mark_slow()
                call.abort(errors.TimedOut(f"the transfer is too slow (node {self.address})"))
            elif call.idle >= self._shared.stall and not call.is_waiting:
                self._probe_stalled(call)
        if self.probing:
            self._probe_age += TICK
            if self.error is None and not self._probe_answered and self._is_overdue():
                self._go_down(f"no answer within {self._patience:.1f} s", silent=True)
        return bool(calls) or self.probing

    @property
    def _is_frostfs(self) -> bool:
        return self._dialect is not None and self._dialect.is_frostfs

    def _check_signer(self, reply: bytes) -> bytes:
        if self._is_frostfs and signer_of(reply, self.address) != self.key:
            self.probe()  # it may have been given a new key
            raise errors.NodeError(f"a reply is signed by another node's key (node {self.address})")
        return reply

    def _is_overdue(self) -> bool:
        return self._probe_age > self._patience and self._is_silent()

    def _is_silent(self) -> bool:
        return not self.up or (self._quiet >= self._probe_age - TICK and not self._may_be_busy())

    def _may_be_busy(self) -> bool:
        return any(call.idle < call.work.busy_for for call in list(self._calls))

    def _probe_stalled(self, call: _ActiveCall) -> None:
        for peer in (self, *call.work.helpers):
            if peer.up and peer._quiet >= self._shared.stall:
                peer.probe()
            elif peer.silent:
                call.abort(peer.unreachable())

    @contextmanager
    def _call(self, work: Workload) -> Iterator[tuple[grpc.Channel, _ActiveCall, float]]:
        check_cancelled()
        call = _ActiveCall(work, self._shared.timeout + work.extra, stop_events.get())
        with self._shared.changed:
            channel = self._channel
            if channel is None:
                raise self.unreachable()
            self._calls.add(call)
        if not self._shared.busy.is_set():
            self._quiet = max(self._quiet, self._shared.stall)  # no ticks were counted while all was idle
            self._shared.busy.set()
        try:
            yield channel, call, min(call.limit + work.size / _SLOWEST_RATE + 2 * TICK, work.within)
            self._quiet = 0.0
        except (grpc.RpcError, grpc.FutureCancelledError, ValueError) as error:
            if isinstance(error, ValueError) and channel is self._channel:  # else the channel was closed under us
                raise
            raise call.failure or self._translate(error, channel) from None
        finally:
            self._calls.discard(call)
            if call.handle is not None:
                call.handle.cancel()

    def _translate(self, error: Exception, channel: grpc.Channel) -> errors.NeoFSError:
        if channel is not self._channel:
            return self.unreachable()
        code, text = _describe(error)
        if code == grpc.StatusCode.UNAVAILABLE:
            self._go_down(text, silent=False)
            return errors.Unreachable(f"cannot reach node {self.address}: {text}")
        kinds: dict[grpc.StatusCode, type[errors.NeoFSError]] = {
            grpc.StatusCode.DEADLINE_EXCEEDED: errors.TimedOut,
            grpc.StatusCode.RESOURCE_EXHAUSTED: errors.ReplyTooLarge,
            grpc.StatusCode.UNIMPLEMENTED: errors.Unsupported,
        }
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            self.mark_slow()
        return kinds.get(code, errors.NodeError)(f"{text} (node {self.address})")

    def _go_down(self, reason: str, *, silent: bool) -> None:
        with self._shared.changed:
            if self.up and not self._closed:
                log.warning("node %s is down: %s", self.address, reason)
            channel, self._channel = self._channel, None
            self.error, self.silent = reason, silent
            self._shared.changed.notify_all()
        if channel is not None:
            # Closing waits for the threads in its calls, so it cannot be done by one of them or by the watchdog.
            threading.Thread(target=channel.close, name="neofs-close", daemon=True).start()

    def _run_probe(self, channel: grpc.Channel) -> None:
        try:
            greeting = self._greet(channel, self._shared.probe_limit)
            self._probe_answered = True
            # On a congested link every answer is late, and that must not cost the transfers that congest it.
            wanted = max(self._shared.patience, self._patience * 0.8, self._probe_age * 2)
            self._patience = min(wanted, self._shared.probe_limit)
            own = self._greet_or_drop(in_use) if (in_use := self._channel) else None
            if not self.up:
                self._come_up(greeting, channel)
            elif own is not None:
                self._come_up(own, channel)  # behind a load balancer the two may be different nodes
        except (grpc.RpcError, ValueError, errors.NeoFSError) as error:
            code, text = _describe(error)
            silent = code == grpc.StatusCode.DEADLINE_EXCEEDED
            if code == grpc.StatusCode.UNIMPLEMENTED:
                text = "it is no NeoFS storage node, or a FrostFS one that has dropped the neo.fs.v2 services"
            if self._is_silent():
                self._go_down(f"no answer within {self._shared.probe_limit:.1f} s" if silent else text, silent=silent)
        finally:
            with self._shared.changed:
                self._probe_channel, self._probe_answered = None, False
                # A node that has never answered is probably out of this machine's reach for good.
                unheard_of = self.silent and not self.key
                self._probe_interval = self._probe_interval * 2 if unheard_of else _PROBE_INTERVAL
                self._next_probe = time.monotonic() + min(self._probe_interval, _LONGEST_PROBE_INTERVAL)
                adopted = channel is self._channel
                self._shared.changed.notify_all()
            if not adopted:
                channel.close()

    def _greet(self, channel: grpc.Channel, limit: float) -> LocalNodeInfoResponse.Body:
        reply = decode(LocalNodeInfoResponse, self._probe_with(channel, _GREETING, b"", limit), self.address)
        self.check(reply)
        return reply.body

    def _greet_or_drop(self, in_use: grpc.Channel) -> LocalNodeInfoResponse.Body | None:
        """Probes the connection in use, and drops it if it is silent, early enough for its calls to be retried.

        Returns the node's reply, or None.
        """
        queued_for = sum(call.work.size for call in list(self._calls)) / _CONGESTED_RATE
        try:
            return self._greet(in_use, min(self._shared.probe_limit + queued_for, self._shared.timeout * 0.7))
        except (grpc.RpcError, ValueError) as error:
            code, text = _describe(error)
            if in_use is self._channel and self._is_silent():
                self._go_down(_SILENT_CONNECTION if code == grpc.StatusCode.DEADLINE_EXCEEDED else text, silent=False)
            return None

    def _probe_with(self, channel: grpc.Channel, method: str, body: bytes, limit: float) -> bytes:
        identity = self._shared.identity
        call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(method)
        return call(identity.envelope(GREETING_VERSION, identity.own).seal(body), timeout=limit)

    def _serves_search_v2(self, channel: grpc.Channel) -> bool:
        """Tells whether the node has SearchV2. Any reply will do, so it searches a container that does not exist."""
        body = SearchV2Request.Body(version=1, count=1)
        body.container_id.value = b"\1" * 32
        try:
            self._probe_with(channel, _SEARCH_V2, body.SerializeToString(), self._shared.probe_limit)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNIMPLEMENTED:
                raise
            return False
        return True

    def _come_up(self, greeting: LocalNodeInfoResponse.Body, channel: grpc.Channel) -> None:
        version = greeting.version.major, greeting.version.minor
        version_text, dialect = "{}.{}".format(*version), self._dialect
        if dialect is None or (version_text, greeting.node_info.public_key) != (self._version, self.key):
            dialect = dialect_for(version, self._shared.dialect_choice, lambda: self._serves_search_v2(channel))
        with self._shared.changed:
            if self._closed:
                return
            if self.error and self.key:
                log.info("node %s is back", self.address)
            if dialect is not self._dialect:
                self._writes = Budget(dialect.writes_at_once) if dialect.writes_at_once else None
            self._version, self._dialect = version_text, dialect
            self.key = greeting.node_info.public_key
            self._channel = self._channel or channel
            self.error, self.silent, self._quiet = None, False, 0.0


def _describe(error: Exception) -> tuple[grpc.StatusCode, str]:
    if not isinstance(error, grpc.RpcError):
        return grpc.StatusCode.UNKNOWN, str(error) or "the call was cancelled"
    text = error.details() or error.code().name
    lowered = text.lower()
    if _REFUSED in lowered:
        text = _REFUSED
    elif "handshake" in lowered and ("ssl" in lowered or "tls" in lowered):
        text = f"TLS handshake failed; check the CA and that the port speaks TLS: {text.rpartition('error: ')[2]}"
    return error.code(), errors.printable(text, 200)
