"""What a service needs to answer one call."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from neofsfs.sandbox.cluster import Cluster


@dataclass(frozen=True)
class Exchange:
    cluster: Cluster
    node: int
    request: Any  # its signatures have been checked
    rest: Iterator[Any]  # the later messages of a Put, checked as they are drawn
    injected: dict[str, Any]  # the values of the faults that hit this call, by action

    @property
    def ttl(self) -> int:
        return int(self.request.meta_header.ttl)
