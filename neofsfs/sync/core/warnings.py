"""Background failures that no caller hears of. Each is logged once, and `status` shows it until it passes."""

import logging
import math
import os
from collections.abc import Hashable
from typing import NamedTuple

import trio
from cachetools import TLRUCache

log = logging.getLogger(__name__)

_KEPT_MAX = 1000


class _Warning(NamedTuple):
    path: bytes | None
    problem: str
    lasts: float


class Warnings:
    def __init__(self) -> None:
        self._current: TLRUCache[Hashable, _Warning] = TLRUCache(
            _KEPT_MAX, lambda _, warning, now: now + warning.lasts, trio.current_time
        )

    def add(self, key: Hashable, path: bytes | None, problem: str, lasts: float = math.inf) -> None:
        """Reports a problem with a path in the container, or with None if no one file is concerned."""
        warning = _Warning(path, problem, lasts)
        if self._current.get(key) != warning:
            log.warning("%s%s", "" if path is None else f"{os.fsdecode(path)!r}: ", problem)
        self._current[key] = warning

    def clear(self, key: Hashable) -> None:
        self._current.pop(key, None)

    def all(self) -> list[tuple[bytes | None, str]]:
        return [(warning.path, warning.problem) for warning in self._current.values()]
