"""Deletes an object that may be split, so that none of its children stays behind.

A node applies a root's tombstone only to the children that it can tie to the root, and for that it needs the LINK.
One that was down during the upload has none, yet may have been handed children since. It is given the LINK first.
If it cannot be, each child gets a tombstone of its own. Nodes that have dropped a child refuse that, so the root's
tombstone also names the chain, which is searched for when the node returns.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from neofsfs.client import errors, headers
from neofsfs.client.catalog import Catalog, Shape
from neofsfs.client.context import ContainerContext
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BytesSource, Filter
from neofsfs.client.notebook import Notebook
from neofsfs.client.objects import Route, refusing_split
from neofsfs.client.retention import Retention
from neofsfs.client.search import Searcher
from neofsfs.protocol.session_pb2 import OBJECT_PUT

_TOMBSTONES_AT_ONCE = 8

_Outages = tuple[type[errors.NeoFSError], ...]
_WHILE_DELETING: _Outages = (errors.Unreachable,)
# Nobody waits for a redelivery, and it comes just when nodes have yet to notice that another is back.
_WHILE_REDELIVERING: _Outages = (errors.Unreachable, errors.Incomplete)


@contextmanager
def _ignoring_refusals(outages: _Outages) -> Iterator[None]:
    """Suppresses the failures that a repeat might meet for ever, such as a node's refusal to delete a child."""
    try:
        yield
    except outages:
        raise
    except errors.NeoFSError:
        pass


class Removal:
    def __init__(self, context: ContainerContext, catalog: Catalog, retention: Retention, searcher: Searcher) -> None:
        self._context = context
        self._catalog = catalog
        self._retention = retention
        self._searcher = searcher

    def delete(self, object_id: bytes, notebook: Notebook) -> None:
        """After the root's own tombstone only an outage makes this fail: the rest saves space, and hides nothing."""
        shape, all_have_link = None, False
        if not self._context.node_seals:
            with suppress(errors.NeoFSError):
                shape = self._catalog.shape(object_id)
                all_have_link = self._spread_link(shape)
        # Nodes refuse to tombstone an EC child by itself.
        children = shape.children if shape and not self._context.topology.ec_rules else None
        if children and children[0].id not in notebook.chains:
            with suppress(OSError):  # deleting must go on with a full disk
                notebook.note_chain(children[0].id, children[0].size)  # the root's tombstone hides the LINK
        all_have_tombstone = self._retention.delete(object_id, children[0].id if children else None)
        with _ignoring_refusals(_WHILE_DELETING):
            if children and not (all_have_link and all_have_tombstone):
                ids = [child.id for child in children]
                self._context.client.workers.each(self._retention.delete, ids, _TOMBSTONES_AT_ONCE)
            else:
                for first in notebook.chains:
                    self._sweep(first, _WHILE_DELETING)

    def redeliver(self, since: float) -> bool:
        return self._retention.redeliver(since, partial(self._sweep, outages=_WHILE_REDELIVERING))

    def _on_each_node(self, request: Callable[[Route], bool]) -> list[bool]:
        def attempt(route: Route) -> bool:
            with suppress(errors.NeoFSError):
                return request(route)
            return False

        members = self._context.topology.view().members
        routes = [Route(peer, local=True) for member in members if (peer := member.peer())]
        return self._context.client.workers.each(attempt, routes)

    def _holds(self, route: Route, object_id: bytes) -> bool:
        try:
            self._context.objects.head(route, object_id, raw=True)
        except errors.NotFound:
            return False
        return True

    def _spread_link(self, shape: Shape) -> bool:
        link, children, objects = shape.link, shape.children, self._context.objects
        if link is None or children is None:
            return False
        payload, grant = BytesSource(headers.encode_link(children)), objects.grant(OBJECT_PUT)

        def hand_over(route: Route) -> bool:
            return self._holds(route, link.id) or bool(objects.put(route, link, payload, grant))

        return all(self._on_each_node(hand_over))

    def _sweep(self, first: bytes, outages: _Outages) -> None:
        """For children whose holder was away, or that were being moved just as the tombstone arrived."""
        later = self._searcher.everything([Filter("$Object:split.first", "eq", encode_id(first))], []).rows
        for child, _ in later:
            with _ignoring_refusals(outages):
                self._retention.delete(child)

        def holds_first_child(route: Route) -> bool:
            """The ID may come from another writer's tombstone, which must not make us delete just any object."""
            with refusing_split():
                split = self._context.objects.head(route, first, raw=True).header.split
            return split.HasField("parent_header") and not split.HasField("first")

        if any(self._on_each_node(holds_first_child)):
            with _ignoring_refusals(outages):
                self._retention.delete(first)
