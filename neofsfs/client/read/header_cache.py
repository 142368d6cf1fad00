"""Verified headers, and the children of split objects. Both are immutable, so the cache never goes stale."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from cachetools import LRUCache

from neofsfs.client.base.threads import SharedCache, SharedCalls
from neofsfs.client.errors import AccessDenied, Corrupt, NodeError, NotFound
from neofsfs.client.ids import ID_SIZE, encode_id
from neofsfs.client.model import Child, Filter
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.service import IsSplit, Route, refusing_split
from neofsfs.client.read.holders import Holders
from neofsfs.client.search.searcher import Searcher
from neofsfs.protocol.object_pb2 import LINK

log = logging.getLogger(__name__)

_CACHE_BYTES = 16 << 20
_ROOTS_KEPT = 256
_MAX_CHILDREN = 100_000
_MAX_LINK_SIZE = _MAX_CHILDREN * 44
_MAX_LINKS_TRIED = 4
_HEADS_AT_ONCE = 16


class ObjectLayout(NamedTuple):
    signed: Signed
    children: list[Child] | None = None  # None unless split
    link: Signed | None = None  # a split object whose upload did not finish has none


class HeaderCache:
    def __init__(self, context: ContainerContext, holders: Holders, searcher: Searcher) -> None:
        self._context = context
        self._holders = holders
        self._searcher = searcher
        self._layouts = SharedCache[bytes, ObjectLayout](LRUCache(_CACHE_BYTES, _footprint))
        self._roots = SharedCache[bytes, Signed](LRUCache(_ROOTS_KEPT))  # whose LINK we may not read
        self._shared = SharedCalls()

    def known(self, object_id: bytes) -> ObjectLayout | None:
        return self._layouts.get(object_id)

    def remember(self, layout: ObjectLayout) -> ObjectLayout:
        return self._layouts.put(layout.signed.id, layout)

    def forget(self, object_id: bytes) -> None:
        self._layouts.drop(object_id)
        self._roots.drop(object_id)

    def accept(self, signed: Signed) -> Signed:
        """Verifies and caches an unsplit object's header. Returns it, or raises Corrupt."""
        headers.authenticate(signed, self._context.id, signed.id)
        return self.remember(ObjectLayout(signed)).signed

    def layout(self, object_id: bytes, split: IsSplit | None = None) -> ObjectLayout:
        """Returns an object's header and children, cached if known. `split` is a node's answer that saves a Head."""
        known = self.known(object_id)
        if known is not None and (split is None or known.children is not None):
            return known
        return self._shared.run(object_id, partial(self._discover, object_id, split))

    def fresh(self, object_id: bytes) -> ObjectLayout:
        """Asks the nodes for an object, and returns its layout. Raises NotFound unless it still exists."""
        return self._ask(object_id, exists=True)

    def header(self, object_id: bytes) -> Signed:
        """Returns an object's verified header alone, even where an eACL refuses the list of its children."""
        if root := self._roots.get(object_id):
            return root
        with suppress(AccessDenied):
            return self.layout(object_id).signed
        return self._roots.put(object_id, self._holders.ask(object_id, partial(self._head_of_root, object_id)))

    def confirmed(self, ids: Iterable[bytes], claim: Callable[[Signed], bool]) -> list[Signed]:
        """Checks unsigned search rows against their objects' headers. Returns the headers that satisfy `claim`."""

        def check(object_id: bytes) -> Signed | None:
            with suppress(NotFound, Corrupt):
                if claim(signed := self.header(object_id)):
                    return signed
                log.warning("A search listed object %s as something that its header denies", encode_id(object_id))
            return None

        return list(filter(None, self._context.client.threads.each(check, ids, _HEADS_AT_ONCE)))

    def _ask(self, object_id: bytes, *, exists: bool) -> ObjectLayout:
        known = self.known(object_id)
        try:
            return self._holders.ask(object_id, partial(self._head, object_id), exists=exists)
        except IsSplit as split:
            return known if known and known.link else self._discover(object_id, split)
        except NotFound:
            self.forget(object_id)
            raise

    def _discover(self, object_id: bytes, split: IsSplit | None) -> ObjectLayout:
        if split is None:
            return self._ask(object_id, exists=False)
        try:
            return self.remember(self._assemble(object_id, split.link, split.last_child))
        except (NotFound, Corrupt, NodeError) as error:
            failure = error
        # One node's word on where the LINK is may be wrong.
        for link_id in self._find_links(object_id):
            if link_id != split.link:
                return self.remember(self._assemble(object_id, link_id, b""))
        # So may its word that there is one.
        with suppress(NotFound, Corrupt, NodeError):
            return self._holders.ask(object_id, refusing_split()(partial(self._head, object_id)))
        raise failure

    def _assemble(self, root_id: bytes, link_id: bytes, last_child: bytes) -> ObjectLayout:
        link_id = link_id or next(iter(self._find_links(root_id)), b"")
        if link_id:
            layout = self._holders.ask(link_id, partial(self._read_link, root_id, link_id))
            return layout if layout.children else self._measure_children(layout)
        return self._walk_chain(root_id, last_child)

    def _find_links(self, root_id: bytes) -> list[bytes]:
        filters = [Filter("$Object:split.parent", "eq", encode_id(root_id)), Filter("$Object:objectType", "eq", "LINK")]
        try:
            return [link_id for link_id, _ in self._searcher.page(filters, [], None, _MAX_LINKS_TRIED).rows]
        except AccessDenied:
            return []

    def _head(self, object_id: bytes, route: Route) -> ObjectLayout:
        return ObjectLayout(self.accept(self._context.objects.head(route, object_id, raw=True)))

    def _head_of_root(self, object_id: bytes, route: Route) -> Signed:
        with refusing_split():
            root = self._context.objects.head(route, object_id, raw=False)
        headers.authenticate(root, self._context.id, object_id)
        return root

    def _read_link(self, root_id: bytes, link_id: bytes, route: Route) -> ObjectLayout:
        link, payload = self._context.objects.get_whole(route, link_id, _MAX_LINK_SIZE)
        root = self._root_named_by(link, root_id)
        if link.header.split.children:
            return ObjectLayout(root, None, link)
        if link.header.object_type != LINK or hashlib.sha256(payload).digest() != link.header.payload_hash.sum:
            raise Corrupt("the LINK does not match its hash")
        return ObjectLayout(root, headers.decode_link(bytes(payload), root.size), link)

    def _measure_children(self, layout: ObjectLayout) -> ObjectLayout:
        """Fetches the size of each child, which a split V1 link leaves out. Returns the layout with its children."""
        assert layout.link is not None
        ids = [child.value for child in layout.link.header.split.children]
        if any(len(child_id) != ID_SIZE for child_id in ids):
            raise Corrupt("the list of children is malformed")
        sizes = self._context.client.threads.each(self._size_of_child, ids, _HEADS_AT_ONCE)
        return layout._replace(children=headers.lay_out(list(zip(ids, sizes, strict=True)), layout.signed.size))

    def _size_of_child(self, child_id: bytes) -> int:
        """Returns a split V1 child's size. It may not be split again, so a link to its own root cannot recurse."""
        layout = self.known(child_id) or self._holders.ask(child_id, refusing_split()(partial(self._head, child_id)))
        return layout.signed.size

    def _walk_chain(self, root_id: bytes, last_child: bytes) -> ObjectLayout:
        """Follows each child's `previous` field back from the last child. Returns the root's layout."""
        root = self._root_named_by(self.layout(last_child).signed, root_id)
        return ObjectLayout(root, headers.lay_out(self.pieces_to(last_child), root.size))

    def pieces_to(self, last_child: bytes) -> list[tuple[bytes, int]]:
        """Returns the ID and size of each child of a chain, from the first to this one."""
        child = self.layout(last_child).signed
        pieces = [(child.id, child.size)]
        while previous := child.header.split.previous.value:
            if len(pieces) >= _MAX_CHILDREN:
                raise Corrupt(f"the object has more than {_MAX_CHILDREN} children")
            child = self.layout(previous).signed
            pieces.append((child.id, child.size))
        return pieces[::-1]

    def _root_named_by(self, child: Signed, root_id: bytes) -> Signed:
        return headers.root_named_by(child, self._context.id, root_id, self._context.client.network.info().magic)


def _footprint(layout: ObjectLayout) -> int:
    return min(_CACHE_BYTES, 2000 + 3 * layout.signed.header.ByteSize() + 200 * len(layout.children or ()))
