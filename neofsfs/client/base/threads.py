"""Threads, cancellation and memory budgets, shared by everything that one client does.

Cancellation is ambient: a task carries the events of the task that started it, and its requests end when one is set.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, MutableMapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Generic, TypeVar

from neofsfs.client.errors import Cancelled

T = TypeVar("T")
R = TypeVar("R")

# Tasks wait for other tasks, so the pool must never be what limits them. Threads are made only as needed.
_MAX_THREADS = 4096

stop_events: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop_events", default=())


def check_cancelled() -> None:
    if any(event.is_set() for event in stop_events.get()):
        raise Cancelled("the request was cancelled")


@contextmanager
def cancelled_by(*events: threading.Event | None) -> Iterator[None]:
    token = stop_events.set((*stop_events.get(), *(event for event in events if event)))
    try:
        yield
    finally:
        stop_events.reset(token)


class ThreadPool:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="neofs")

    def start(self, task: Callable[[], R], stop: threading.Event | None = None) -> Future[R]:
        inherited = stop_events.get()

        def run() -> R:
            with cancelled_by(*inherited, stop):
                return task()

        try:
            return self._pool.submit(run)
        except RuntimeError as error:
            raise Cancelled(f"the client is shutting down: {error}") from None

    def each(self, task: Callable[[T], R], items: Iterable[T], at_once: int = 64) -> list[R]:
        """Runs a task for each item in parallel, and returns the results in order. None outlasts the call."""
        waiting = list(items)
        results: list[R] = []
        for start in range(0, len(waiting), at_once):
            own, *others = waiting[start : start + at_once]
            futures = [self.start(partial(task, item)) for item in others]
            try:
                results.append(task(own))
            finally:
                wait(futures)
            results += [future.result() for future in futures]
        return results

    def close(self) -> None:
        self._pool.shutdown(wait=False)


class Budget:
    """A counting semaphore, mostly for bytes of memory. A claim above the total waits until it is alone."""

    def __init__(self, total: int) -> None:
        self._total = self._free = total
        self._changed = threading.Condition()

    def take(self, amount: int) -> None:
        amount = min(amount, self._total)
        with self._changed:
            while self._free < amount:
                check_cancelled()
                self._changed.wait(0.2)
            self._free -= amount

    def give(self, amount: int) -> None:
        if not amount:
            return
        with self._changed:
            self._free += min(amount, self._total)
            self._changed.notify_all()

    @contextmanager
    def hold(self, amount: int) -> Iterator[None]:
        self.take(amount)
        try:
            yield
        finally:
            self.give(amount)


class SharedCache(Generic[T, R]):
    """Lets threads share a cachetools cache, which changes even when it is read."""

    def __init__(self, cache: MutableMapping[T, R]) -> None:
        self._cache = cache
        self._lock = threading.Lock()

    def get(self, key: T) -> R | None:
        with self._lock:
            return self._cache.get(key)

    def put(self, key: T, value: R) -> R:
        with self._lock:
            self._cache[key] = value
        return value

    def drop(self, key: T) -> None:
        with self._lock:
            self._cache.pop(key, None)


class SharedCalls:
    """Lets threads that want the same thing at the same time share one call and its outcome."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: dict[Hashable, Future[object]] = {}

    def run(self, key: Hashable, call: Callable[[], R]) -> R:
        while True:
            own: Future[object] = Future()
            with self._lock:
                shared = self._running.setdefault(key, own)
            if shared is own:
                self._lead(key, call, own)
            try:
                return shared.result()  # type: ignore[return-value]
            except Cancelled:
                if shared is own:
                    raise

    def _lead(self, key: Hashable, call: Callable[[], object], outcome: Future[object]) -> None:
        try:
            try:
                result = call()
            finally:
                with self._lock:
                    del self._running[key]
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)
