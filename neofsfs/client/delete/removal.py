"""Deletes an object that may be split, so that none of its children stays behind.

A node applies a root's tombstone only to the children that it can tie to the root, and for that it needs the LINK.
One that was down during the upload has none, yet may have been handed children since. It is given the LINK first.
If it cannot be, each child gets a tombstone of its own. Nodes that have dropped a child refuse that, so the root's
tombstone also names the chain, which is searched for when the node returns.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from neofsfs.client import errors
from neofsfs.client.delete.retention import Retention
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BytesSource, Filter
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.service import IsSplit, Route
from neofsfs.client.read.header_cache import HeaderCache, ObjectLayout
from neofsfs.client.read.holders import direct_routes
from neofsfs.client.search.searcher import Searcher
from neofsfs.client.store.resume_log import ResumeLog
from neofsfs.protocol.session_pb2 import OBJECT_PUT

_TOMBSTONES_AT_ONCE = 8
_FIRST = "$Object:split.first"


@dataclass(eq=False)
class Removal:
    _context: ContainerContext
    _cache: HeaderCache
    _retention: Retention
    _searcher: Searcher

    def delete(self, object_id: bytes, resume_log: ResumeLog) -> None:
        """Deletes the root, then any children left. Only an outage fails the second step, which just frees space."""
        layout, all_have_link = None, False
        if not self._context.node_seals:
            with suppress(errors.NeoFSError):
                layout = self._cache.layout(object_id)
                all_have_link = self._spread_link(layout)
        # Nodes refuse to tombstone an EC child by itself.
        children = layout.children if layout and not self._context.topology.ec_rules else None
        if children and children[0].id not in resume_log.chains:
            with suppress(OSError):  # deleting must go on with a full disk
                resume_log.note_chain(children[0].id, children[0].size)  # the root's tombstone hides the LINK
        first_child = children[0].id if children else next(iter(resume_log.chains), None)
        all_have_tombstone = self._retention.delete(object_id, first_child)
        try:
            if children and not (all_have_link and all_have_tombstone):
                self._delete_children([child.id for child in children])
            else:
                for first in resume_log.chains:
                    self.sweep(object_id, first)
        except errors.Unreachable:
            raise
        except errors.NeoFSError:
            pass

    def sweep(self, root: bytes, first: bytes) -> bool:
        """Deletes the children that the root's tombstone missed, as their holder was down or they were being moved.

        Returns False if a retry may delete more. `first` may come from another writer's tombstone, so it is checked.
        """
        later = self._searcher.everything([Filter(_FIRST, "eq", encode_id(first))], [])
        if not later.complete:
            return False
        listed = [key for key, _ in later.rows]
        try:
            children = self._cache.confirmed(listed, lambda child: child.header.split.first.value == first)
        except errors.NodeError:
            return False
        if any(child.parent().id not in (b"", root) for child in children):
            return True
        # A relaying node would answer for itself that the child is removed.
        routes = direct_routes(self._context.topology.view().members)
        answers = self._context.client.threads.each(partial(self._holds_first_child, first), routes)
        ids = [child.id for child in children] + ([first] if any(answers) else [])
        return self._delete_children(ids) and (any(answers) or None not in answers)

    def _delete_children(self, ids: list[bytes]) -> bool:
        """Deletes each child, and raises only in an outage. Returns False if one failed in a way worth retrying."""

        def delete(child: bytes) -> bool:
            try:
                self._retention.delete(child)
            except errors.Unreachable:
                raise
            except errors.NeoFSError as error:
                return not error.retryable
            return True

        return all(self._context.client.threads.each(delete, ids, _TOMBSTONES_AT_ONCE))

    def _holds_first_child(self, first: bytes, route: Route) -> bool | None:
        """Asks one node whether it holds `first` as a chain's first child. Returns None if the node failed."""
        try:
            split = self._context.objects.head(route, first, raw=True).header.split
        except IsSplit:
            return False
        except errors.NeoFSError as error:
            return None if error.retryable else False
        return split.HasField("parent_header") and not split.HasField("first")

    def _spread_link(self, layout: ObjectLayout) -> bool:
        link, children, objects = layout.link, layout.children, self._context.objects
        if link is None or children is None:
            return False
        payload, grant = BytesSource(headers.encode_link(children)), objects.grant(OBJECT_PUT)

        def hand_over(route: Route) -> bool:
            with suppress(errors.NeoFSError):
                with suppress(errors.NotFound):
                    return bool(objects.head(route, link.id, raw=True))
                return bool(objects.put(route, link, payload, grant))
            return False

        return all(self._context.client.threads.each(hand_over, direct_routes(self._context.topology.view().members)))
