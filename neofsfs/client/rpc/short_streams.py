"""Sends a few ready messages as a client stream, on the calling thread.

gRPC's public way hands each stream to two more threads, which for a small Put costs more than everything else that we
do for it. This drives the layer under that API instead. That layer may change, so `start` can decline.
"""

import logging
import time
from collections.abc import Sequence
from functools import cache
from operator import attrgetter
from typing import Any

import grpc

try:
    from grpc._cython import cygrpc  # type: ignore[attr-defined]
except ImportError:
    cygrpc = None

log = logging.getLogger(__name__)

# Looks up what is used only once a call has begun, when it is too late to fall back.
_probe = attrgetter(
    *("SegregatedCall.next_event", "SegregatedCall.operate", "SegregatedCall.cancel", "StatusCode.cancelled"),
    *("BatchOperationEvent.tag", "BatchOperationEvent.success", "ReceiveMessageOperation.message"),
    *("ReceiveStatusOnClientOperation.code", "ReceiveStatusOnClientOperation.details"),
)
_CODES = {code.value[0]: code for code in grpc.StatusCode}


class _Failed(grpc.RpcError):
    def __init__(self, code: grpc.StatusCode, details: str) -> None:
        self._code, self._details = code, details

    def code(self) -> grpc.StatusCode:
        return self._code

    def details(self) -> str:
        return self._details


class ShortStream:
    """A running client stream with a gRPC future's `result` and `cancel`. Any thread may cancel."""

    def __init__(self, channel: Any, method: str, messages: Sequence[bytes], timeout: float) -> None:
        # Only one message can be under way, so each batch is given when the one before it is done.
        self._batches = [[cygrpc.SendMessageOperation(message, 0)] for message in messages]
        self._batches[0].insert(0, cygrpc.SendInitialMetadataOperation(None, 0))
        self._batches[-1].append(cygrpc.SendCloseFromClientOperation(0))
        self._reply, self._status = cygrpc.ReceiveMessageOperation(0), cygrpc.ReceiveStatusOnClientOperation(0)
        receiving = (cygrpc.ReceiveInitialMetadataOperation(0), self._reply, self._status)
        self._call = channel._channel.segregated_call(
            cygrpc.PropagationConstants.GRPC_PROPAGATE_DEFAULTS,
            method.encode(),
            None,
            time.time() + timeout,
            None,
            None,
            ((self._batches.pop(0), "sent"), (receiving, "answered")),
        )

    def cancel(self) -> None:
        self._call.cancel(cygrpc.StatusCode.cancelled, "cancelled")

    def result(self) -> bytes:
        """Sends the remaining messages, and returns the reply. Call it exactly once, as it frees the call."""
        expected = {"sent", "answered"}
        while expected:
            event = self._call.next_event()
            expected.remove(event.tag)
            goes_on = "answered" in expected and event.success and self._batches
            if goes_on and self._call.operate(self._batches.pop(0), "sent"):
                expected.add("sent")
        code, reply = _CODES.get(self._status.code(), grpc.StatusCode.UNKNOWN), self._reply.message()
        if code != grpc.StatusCode.OK or reply is None:
            raise _Failed(code, self._status.details() or "the call ended without a reply")
        return bytes(reply)


def start(channel: grpc.Channel, method: str, messages: Sequence[bytes], timeout: float) -> ShortStream | None:
    """Starts a stream and returns it, or returns None with nothing sent if this grpcio's private API differs."""
    try:
        _probe(cygrpc)
        return ShortStream(channel, method, messages, timeout)
    except (AttributeError, TypeError) as error:
        _warn_once(str(error))
        return None


@cache
def _warn_once(cause: str) -> None:
    log.warning("Small uploads take a slower path with grpcio %s: %s", grpc.__version__, cause)
