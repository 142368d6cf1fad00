"""Deletes an object that may be split, so that none of its children stays behind.

A node applies a root's tombstone only to the children that it can tie to the root, and for that it needs the LINK.
One that was down during the upload has none, yet may have been handed children since.
"""

from collections.abc import Callable
from contextlib import suppress

from neofsfs.client import errors, headers
from neofsfs.client.catalog import Catalog, Shape
from neofsfs.client.context import ContainerContext
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BytesSource, Filter
from neofsfs.client.objects import Route
from neofsfs.client.retention import Retention
from neofsfs.client.search import Searcher
from neofsfs.protocol.session_pb2 import OBJECT_PUT


class Removal:
    def __init__(self, context: ContainerContext, catalog: Catalog, retention: Retention, searcher: Searcher) -> None:
        self._context = context
        self._catalog = catalog
        self._retention = retention
        self._searcher = searcher

    def delete(self, object_id: bytes) -> None:
        """Only the root's own tombstone can make this fail: the rest saves space, and hides nothing."""
        shape = None
        if not self._context.node_seals:
            with suppress(errors.NeoFSError):
                shape = self._catalog.shape(object_id)
                self._spread_link(shape)
        self._retention.delete(object_id)
        # Nodes refuse to tombstone an EC child by itself.
        if shape and shape.children and not self._context.topology.ec_rules:
            with suppress(errors.NeoFSError):
                self._sweep(shape.children[0].id)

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

    def _spread_link(self, shape: Shape) -> None:
        link, children, objects = shape.link, shape.children, self._context.objects
        if link is None or children is None:
            return
        payload, grant = BytesSource(headers.encode_link(children)), objects.grant(OBJECT_PUT)
        self._on_each_node(lambda route: self._holds(route, link.id) or bool(objects.put(route, link, payload, grant)))

    def _sweep(self, first: bytes) -> None:
        """For children that were being moved between nodes just as the tombstone arrived."""
        later = self._searcher.everything([Filter("$Object:split.first", "eq", encode_id(first))], []).rows
        for child, _ in later:
            with suppress(errors.NeoFSError):
                self._retention.delete(child)
        if any(self._on_each_node(lambda route: self._holds(route, first))):
            self._retention.delete(first)
