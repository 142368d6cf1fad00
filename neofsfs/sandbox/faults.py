"""Faults that a test injects into a running sandbox.

Every method returns a `Fault`, which lasts until it has fired `times` times, is removed, or leaves its `with`
block. Most take the keywords of `Scope` to choose the calls that they hit.
"""

import os
import re
import threading
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypedDict, Unpack

from neofsfs.sandbox import headers

# A Put of a tombstone counts as "delete", GetRange as "get", and both searches as "search".
CallKind = Literal["put", "delete", "get", "head", "search", "session", "container", "netmap", "balance"]
Garbling = Literal["surplus", "short", "endless", "oversized", "malformed"]
Action = Literal[
    "down", "hang", "delay", "refuse", "before", "after", "lose", "garble", "empty", "hide", "resurrect", "limit",
    "forge",
]  # fmt: skip
# New values for the fields of a search row. None removes a field, and a function is given its true value.
Changes = Mapping[str, str | Callable[[str], str] | None]


class FalseRow(NamedTuple):
    id: bytes
    changes: Changes
    replaces_true_row: bool

    def fields(self, true: dict[str, str]) -> dict[str, str]:
        changed = {key: new(true.get(key, "")) if callable(new) else new for key, new in self.changes.items()}
        return {key: value for key, value in {**true, **changed}.items() if value}


@dataclass(frozen=True)
class Call:
    """A request as it reaches a node. For a Put, `request` is the first message."""

    node: int
    kind: CallKind
    request: Any


class Scope(TypedDict, total=False):
    node: int | None  # any node by default
    kind: CallKind | tuple[CallKind, ...]  # any kind by default
    when: Callable[[Call], bool]
    skip: int  # let this many matching calls pass first
    times: int  # no limit by default


class Fault(AbstractContextManager["Fault"]):
    def __init__(self, action: Action | Literal["flip"], value: Any, scope: Scope) -> None:
        if unknown := scope.keys() - Scope.__annotations__.keys():
            raise TypeError(f"unknown fault keywords: {', '.join(sorted(unknown))}")
        self.action = action
        self.value = value
        self.scope = scope
        self.hits = 0  # how many calls it has affected
        self.removed = threading.Event()
        self._seen = 0

    def __exit__(self, *_: object) -> None:
        self.remove()

    def remove(self) -> None:
        self.removed.set()

    def covers(self, node: int) -> bool:
        return not self.removed.is_set() and self.scope.get("node") in (None, node)

    def fires(self, call: Call) -> bool:
        kind = self.scope.get("kind", call.kind)
        if not self.covers(call.node) or call.kind not in ((kind,) if isinstance(kind, str) else kind):
            return False
        if "when" in self.scope and not self.scope["when"](call):
            return False
        self._seen += 1
        if self._seen <= self.scope.get("skip", 0) or self.hits == self.scope.get("times"):
            return False
        self.hits += 1
        return True


class Faults:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._faults: list[Fault] = []

    def _add(self, fault: Fault) -> Fault:
        with self._lock:
            self._faults = [*(other for other in self._faults if not other.removed.is_set()), fault]
        return fault

    def clear(self) -> None:
        for fault in self._faults:
            fault.remove()

    def down(self, **scope: Unpack[Scope]) -> Fault:
        """Fails calls with gRPC UNAVAILABLE. Given only a node, the other nodes lose it too."""
        return self._add(Fault("down", None, scope))

    def hang(self, **scope: Unpack[Scope]) -> Fault:
        """Holds calls until the fault is removed or the caller gives up. Given only a node, the others lose it too."""
        return self._add(Fault("hang", None, scope))

    def delay(self, seconds: float, **scope: Unpack[Scope]) -> Fault:
        return self._add(Fault("delay", seconds, scope))

    def refuse(self, code: int, message: str = "injected fault", **scope: Unpack[Scope]) -> Fault:
        """Answers with a NeoFS status, without carrying the request out."""
        return self._add(Fault("refuse", (code, message), scope))

    def lose_reply(self, **scope: Unpack[Scope]) -> Fault:
        """Carries the request out, then fails with gRPC UNAVAILABLE."""
        return self._add(Fault("lose", None, scope))

    def hook(self, function: Callable[[Call], object], *, applied: bool = False, **scope: Unpack[Scope]) -> Fault:
        """Calls a function before the request is carried out or, if `applied`, between that and the reply."""
        return self._add(Fault("after" if applied else "before", function, scope))

    def garble(self, how: Garbling, **scope: Unpack[Scope]) -> Fault:
        """Corrupts replies, with status OK. "surplus", "short" and "endless" change the payload of a "get"."""
        return self._add(Fault("garble", how, {"kind": "get", **scope}))

    def empty_searches(self, **scope: Unpack[Scope]) -> Fault:
        return self._add(Fault("empty", None, {"kind": "search", **scope}))

    def hide_rows(self, object_ids: Collection[bytes], **scope: Unpack[Scope]) -> Fault:
        return self._add(Fault("hide", object_ids, {"kind": "search", **scope}))

    def resurrect_rows(self, **scope: Unpack[Scope]) -> Fault:
        """Lists the objects removed in this epoch as if they were there."""
        return self._add(Fault("resurrect", None, {"kind": "search", **scope}))

    def add_row(self, object_id: bytes, changes: Changes, **scope: Unpack[Scope]) -> Fault:
        """Lists one more row. If an object has that ID, the row starts from its fields, and its true row stays."""
        return self._add(Fault("forge", [FalseRow(object_id, changes, False)], {"kind": "search", **scope}))

    def alter_row(self, object_id: bytes, changes: Changes, **scope: Unpack[Scope]) -> Fault:
        """Lists an object with other fields than its header has."""
        return self._add(Fault("forge", [FalseRow(object_id, changes, True)], {"kind": "search", **scope}))

    def claim_deleted(self, victim: bytes, *, missed: bool = False, **scope: Unpack[Scope]) -> Fault:
        """Lists a tombstone that does not exist. A `missed` one says that a node was down when it was stored."""
        fields = {"$Object:objectType": "TOMBSTONE", headers.ASSOCIATE: headers.text_of(victim)}
        return self.add_row(os.urandom(32), {**fields, "Missed-At": str(int(time.time())) if missed else None}, **scope)

    def claim_replaced(self, victim: bytes, by: bytes, **scope: Unpack[Scope]) -> Fault:
        """Makes the row of `by`, which a mount wrote, name only the victim as what it replaces."""

        def naming_victim(meta: str) -> str:
            return re.sub(r"(;k=\w+)(;r=[\w,]+)?", rf"\1;r={victim[:8].hex()}", meta)

        return self.alter_row(by, {"Posix-Meta": naming_victim}, **scope)

    def claim_tag(self, victim: bytes, of: bytes, **scope: Unpack[Scope]) -> Fault:
        """Lists the victim also as the S3 gateway's tags of another object."""
        fields = {"FilePath": None, "FileName": None, "S3-MetaType": "tags", headers.ASSOCIATE: headers.text_of(of)}
        return self.add_row(victim, fields, **scope)

    def limit_search_iterations(self, limit: int, **scope: Unpack[Scope]) -> Fault:
        """Answers with no rows after this many misses in a row. Objects removed in this epoch are misses."""
        return self._add(Fault("limit", limit, {"kind": "search", **scope}))

    def flip_byte(self, object_id: bytes, *, node: int | None = None, offset: int = 0) -> Fault:
        """Damages the copy, or the EC part, of an unsplit object or a child on one node or on all."""
        return self._add(Fault("flip", (object_id, offset), {"node": node}))

    def firing(self, call: Call) -> list[Fault]:
        """Counts a call against each fault that it hits, and returns those faults."""
        with self._lock:
            hit = [fault for fault in self._faults if fault.action != "flip" and fault.fires(call)]
        # Of several faults with one action the last counts, but false rows add up.
        forged = [row for fault in hit if fault.action == "forge" for row in fault.value]
        return [*hit, Fault("forge", forged, {})] if forged else hit

    def isolates(self, node: int) -> bool:
        return any(
            fault.action in ("down", "hang") and fault.scope.keys() <= {"node"} and fault.covers(node)
            for fault in self._faults
        )

    def flipped_offsets(self, object_ids: Collection[bytes], node: int) -> set[int]:
        flips = (fault.value for fault in self._faults if fault.action == "flip" and fault.covers(node))
        return {offset for object_id, offset in flips if object_id in object_ids}
