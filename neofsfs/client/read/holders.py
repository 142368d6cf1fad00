"""Sends a read request to the nodes that hold an object, and through a configured node if they cannot serve it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from neofsfs.client import errors
from neofsfs.client.base.threads import Budget, R
from neofsfs.client.ids import encode_id
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.race import FINAL, REFUSALS, race
from neofsfs.client.object.service import Route
from neofsfs.client.placement.topology import Member
from neofsfs.client.search.searcher import Searcher

_MAX_SPARES = 8


class Holders:
    """Chooses the nodes for a read. A request that raises Corrupt records a bad copy, and the next node is asked."""

    def __init__(self, context: ContainerContext, searcher: Searcher) -> None:
        self._context = context
        self._client = context.client
        self._searcher = searcher
        self._ec_ranges = Budget(1)

    def ask(self, object_id: bytes, request: Callable[[Route], R], size: int = 0, *, exists: bool = False) -> R:
        """Runs a request for a header, a LINK or a REP payload on the holders. Returns the first good answer.

        With `exists`, one node's "removed" is final, since another may have missed the tombstone.
        """
        vectors = self._context.topology.view().vectors(object_id)
        primaries = dict.fromkeys(member for vector in vectors for member in vector.primaries)
        spares = dict.fromkeys(member for _, members in vectors for member in members if member not in primaries)
        routes = sorted(direct_routes(list(primaries)), key=partial(self._rank, object_id))
        routes += direct_routes(list(spares))[:_MAX_SPARES]
        if not routes:
            return self.relay(object_id, request)
        try:
            watched = partial(self.watch, object_id, request)
            return race(self._client.threads, self._client.pace, routes, watched, size, FINAL if exists else REFUSALS)
        except (*FINAL, errors.TimedOut):
            raise
        except errors.NeoFSError as error:
            if isinstance(error, errors.Corrupt) and len(routes) == len(primaries) + len(spares):
                raise no_good_copy(object_id, error) from None
            return self.relay(object_id, request, error)

    def best(self, object_id: bytes) -> Route | None:
        """Returns the route to the holder that `ask` would try first, if one is up."""
        return min(self.primaries(object_id), key=partial(self._rank, object_id), default=None)

    def primaries(self, object_id: bytes) -> list[Route]:
        vectors = self._context.topology.view().vectors(object_id)
        return direct_routes([member for vector in vectors for member in vector.primaries])

    def _rank(self, object_id: bytes, route: Route) -> tuple[bool, tuple[bool, int]]:
        return self._client.meter.is_bad(object_id, route.peer.address), route.peer.load

    def relay(self, object_id: bytes, request: Callable[[Route], R], earlier: errors.NeoFSError | None = None) -> R:
        # A node that passes on a bad copy is blamed only if we could not see the holders' own.
        watched = request if isinstance(earlier, errors.Corrupt) else partial(self.watch, object_id, request)
        try:
            return self._client.pool.run(lambda peer: watched(Route(peer)))
        except FINAL:
            raise
        except errors.NeoFSError as error:
            cause = errors.most_telling([earlier, error] if earlier else [error])
        if isinstance(cause, errors.NotFound):
            self._searcher.check_absence(cause)
        raise no_good_copy(object_id, cause) if isinstance(cause, errors.Corrupt) else cause

    def turn_to_relay_range(self) -> AbstractContextManager[None]:
        """A 0.55 node that joins EC parts for several ranges at once mixes them up, or crashes."""
        return self._ec_ranges.hold(1) if self._context.topology.ec_rules else nullcontext()

    def watch(self, object_id: bytes, request: Callable[[Route], R], route: Route) -> R:
        try:
            return request(route)
        except errors.Corrupt as error:
            problem = str(error) if route.local else f"{error} (it may have relayed another node's copy)"
            self._client.meter.bad_copy(object_id, route.peer.address, problem)
            raise


def no_good_copy(object_id: bytes, cause: errors.NeoFSError) -> errors.Corrupt:
    return errors.Corrupt(f"no good copy of object {encode_id(object_id)}: {cause}")


def uncheckable(object_id: bytes) -> errors.Unsupported:
    reason = "has only a homomorphic hash, so its bytes cannot be verified"
    return errors.Unsupported(f"object {encode_id(object_id)} {reason}")


def direct_routes(members: Sequence[Member]) -> list[Route]:
    return [Route(peer, local=True) for member in members if (peer := member.peer())]
