"""Finds and removes what earlier attempts at an upload left behind: roots, and chains of children without one."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from neofsfs.client import errors
from neofsfs.client.delete.retention import Retention
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ROOT, BytesSource, Child, Filter
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.service import Route
from neofsfs.client.read.header_cache import HeaderCache, ObjectLayout
from neofsfs.client.search.searcher import Searcher
from neofsfs.client.store import payloads
from neofsfs.client.store.resume_log import ResumeLog
from neofsfs.client.store.storing import Storer
from neofsfs.client.write.client_split import CHILD_SIZE, ClientSplit
from neofsfs.protocol.session_pb2 import OBJECT_PUT

_FIRST = "$Object:split.first"
_LENGTH = "$Object:payloadLength"
_REQUESTS_AT_ONCE = 8


@dataclass(frozen=True)
class Leftovers:
    _context: ContainerContext
    _cache: HeaderCache
    _storer: Storer
    _splitter: ClientSplit
    _retention: Retention
    _searcher: Searcher

    def roots(self, nonce: str) -> tuple[list[bytes], bool]:
        filters = [Filter(headers.NONCE, "eq", nonce), ROOT]
        return self._search(filters, lambda root: root.attribute(headers.NONCE) == nonce)

    def _search(self, filters: list[Filter], claim: Callable[[Signed], bool]) -> tuple[list[bytes], bool]:
        """Searches. Returns the IDs whose headers confirm the claim, and whether the search was complete."""
        page = self._searcher.everything(filters, [])
        return [signed.id for signed in self._cache.confirmed([key for key, _ in page.rows], claim)], page.complete

    def remove(self, nonce: str, epoch: int, resume_log: ResumeLog, keep: ObjectLayout | None = None) -> bool:
        """Deletes an upload's roots and chains, except `keep`. Returns whether all its searches were complete."""
        roots, all_roots_seen = self.roots(nonce)
        unwanted = [root_id for root_id in roots if keep is None or root_id != keep.signed.id]
        first_children, complete = self._first_children(nonce, epoch, resume_log)
        first_children.update(resume_log.chains)
        for root_id in unwanted:
            self._link_root(root_id)
            self._retention.delete(root_id)
        if keep is None:
            resume_log.distrust_stored()
        for first in first_children - {child.id for child in (keep and keep.children) or ()}:
            complete &= self._remove_chain(first)
        return complete and all_roots_seen

    def stream_sizes(self, resume_log: ResumeLog) -> set[int]:
        """Returns the child sizes of chains whose IDs are unknown; all likely sizes if the resume log has no file."""
        if resume_log.durable:
            return resume_log.streams
        limit = self._context.client.network.info().max_object_size
        return {limit, min(limit, CHILD_SIZE)}

    def _first_children(self, nonce: str, epoch: int, resume_log: ResumeLog) -> tuple[set[bytes], bool]:
        """Finds an upload's first children. Returns their IDs, and whether the searches were complete.

        No index covers the root's draft in a first child, so headers are read. In split V1 each child is its own chain.
        """
        candidates, complete = [], True
        for size in self.stream_sizes(resume_log):
            filters = [Filter(_LENGTH, "eq", str(size)), Filter("$Object:creationEpoch", "ge", str(max(0, epoch - 1)))]
            page = self._searcher.everything(filters, [_LENGTH, _FIRST])
            candidates += [object_id for object_id, (_, first) in page.rows if not first]
            complete &= page.complete

        def is_ours(object_id: bytes) -> bool:
            with suppress(errors.NotFound, errors.Corrupt):
                child = self._cache.layout(object_id).signed
                if child.header.split.split_id:
                    return child.header.session_token.body.id in resume_log.sessions
                return child.parent().attribute(headers.NONCE) == nonce
            return False

        verdicts = self._context.client.threads.each(is_ours, candidates, _REQUESTS_AT_ONCE)
        return {object_id for object_id, ours in zip(candidates, verdicts, strict=True) if ours}, complete

    @property
    def _children_go_only_with_root(self) -> bool:
        """Tells whether nodes refuse to tombstone a child by itself, as they do in an EC container."""
        return bool(self._context.topology.ec_rules) and not self._context.node_seals

    def _link_root(self, root_id: bytes) -> None:
        """Sends a root's LINK before its deletion. Without, only shards with a part of the last child drop theirs."""
        if not self._children_go_only_with_root:
            return
        grant = self._context.objects.grant(OBJECT_PUT)
        try:
            root, children, link = self._cache.layout(root_id)
            if children:
                self._splitter.send_link(link or self._splitter.link(root, children, grant), children, grant)
        except errors.Unreachable:
            raise
        except errors.NeoFSError:  # the root must go even so
            pass

    def _remove_chain(self, first: bytes) -> bool:
        filters = [Filter(_FIRST, "eq", encode_id(first))]
        later, complete = self._search(filters, lambda child: child.header.split.first.value == first)
        if not self._children_go_only_with_root:
            self._context.client.threads.each(self._retention.delete, later, _REQUESTS_AT_ONCE)
            self._retention.delete(first)  # last, so that a crash leaves the rest findable
            return complete
        first_size = None
        self._cache.forget(first)
        with suppress(errors.NotFound):  # not `fresh`, which takes one node's "removed" for all
            first_size = self._cache.layout(first).signed.size
        if later or first_size is not None:
            self._retention.delete(self._close_chain(first, first_size))
        return complete

    def _close_chain(self, first: bytes, first_size: int | None) -> bytes:
        """Ends a chain with a nameless root, whose deletion takes the children along. Returns the root's ID."""
        grant = self._context.objects.grant(OBJECT_PUT)
        epoch, payload = self._context.client.network.info().epoch, BytesSource(b"\0")
        root_header = self._splitter.draft(grant, epoch, [(headers.NONCE, os.urandom(16).hex())])
        headers.set_payload(root_header, (first_size or 0) + payload.size, headers.EMPTY_HASH)
        root = headers.sign(root_header, self._context.client.identity.key)
        header = self._splitter.draft(grant, epoch)
        header.split.first.value = header.split.previous.value = first
        headers.set_parent(header, root)
        last = self._splitter.seal(header, payload, payloads.digest(payload))
        put = self._storer.part_put(last.signed, 0, 0, last.parts[0][0], grant)

        # A shard ties its parts to the root only if it has the last child or the LINK. Only a LINK goes to every shard
        # of a node, but nodes refuse one whose first child they cannot find.
        peers = [peer for member in self._context.topology.view().members if (peer := member.peer())]
        self._context.client.threads.each(lambda peer: put(Route(peer, local=True)), peers)
        if not peers:
            self._context.client.pool.run(lambda peer: put(Route(peer)))
        if first_size is not None:
            children = [Child(first, 0, first_size), Child(last.signed.id, first_size, payload.size)]
            with suppress(errors.NotFound):
                self._splitter.send_link(self._splitter.link(root, children, grant), children, grant)
        return root.id
