"""Runs an upload: chooses whether the client or a node splits it, and resumes it so that one live object results."""

import logging
from contextlib import suppress

from neofsfs.client import errors
from neofsfs.client.auth import acl
from neofsfs.client.delete.retention import Retention
from neofsfs.client.model import Child
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Attributes
from neofsfs.client.object.sessions import Sessions
from neofsfs.client.read.header_cache import HeaderCache, ObjectLayout
from neofsfs.client.search.searcher import Searcher
from neofsfs.client.store import payloads
from neofsfs.client.store.resume_log import ResumeLog
from neofsfs.client.store.storing import Storer
from neofsfs.client.write.ahead import SplitAhead
from neofsfs.client.write.client_split import ClientSplit, UploadRequest
from neofsfs.client.write.dynamic_split import DynamicSplit, has_content
from neofsfs.client.write.leftovers import Leftovers
from neofsfs.protocol.session_pb2 import OBJECT_PUT

log = logging.getLogger(__name__)

_DYNAMIC_ATTEMPTS = 3


class Writer:
    def __init__(
        self,
        context: ContainerContext,
        basic_acl: int,
        cache: HeaderCache,
        storer: Storer,
        retention: Retention,
        sessions: Sessions,
        searcher: Searcher,
    ) -> None:
        self._context = context
        self._client = context.client
        self._may_have_eacl = not acl.is_final(basic_acl)  # one that looks at attributes needs the first child first
        if context.node_seals and self._client.settings.split == "client":
            log.warning("--split client does not apply: in this container only nodes can make objects")
        self._cache = cache
        self._storer = storer
        self._by_client = ClientSplit(context, storer)
        self._ahead = SplitAhead(context, self._by_client)
        self._by_node = DynamicSplit(context, cache, sessions)
        self._leftovers = Leftovers(context, cache, storer, self._by_client, retention, searcher)

    def put(self, upload: UploadRequest, resume: bool) -> bytes:
        headers.check_attributes(upload.attributes)
        nonce = dict(upload.attributes).get(headers.NONCE)
        for attempts_left in reversed(range(_DYNAMIC_ATTEMPTS)):
            by_node = not upload.resume_log.ahead and self._should_leave_to_node()
            try:
                if upload.resume_log.ahead:
                    layout = self._finish_ahead(upload, resume)
                elif resume and nonce:
                    layout = self._resume(upload, nonce, by_node)
                else:
                    layout = self._upload(upload, by_node, resume)
                break
            except (errors.Unreachable, errors.UnderMaintenance, errors.SessionExpired) as error:
                # A signed upload has tried other nodes by itself. A node's stream can only be started over.
                any_up = any(peer.up for peer in self._client.pool.peers())
                if not (by_node and nonce and attempts_left and any_up) or isinstance(error, errors.TimedOut):
                    raise
            except errors.Incomplete as error:
                if not (nonce and attempts_left):
                    raise
                if not (self._context.may_be_overload(error) or self._storer.nodes_in_maintenance()):
                    raise
            resume = True
        self._cache.remember(layout)
        upload.progress(upload.source.size)
        return layout.signed.id

    def put_ahead(self, upload: UploadRequest) -> list[Child]:
        headers.check_attributes(upload.attributes)
        if self._should_leave_to_node():
            raise errors.Unsupported("nothing can be sent ahead of an upload that a node splits")
        return self._ahead.extend(upload)

    def abandon(self, attributes: Attributes, epoch: int, resume_log: ResumeLog) -> None:
        nonce = dict(attributes).get(headers.NONCE)
        if nonce is None:
            raise errors.BadRequest(f"an upload without {headers.NONCE} cannot be found again")
        self._by_node.await_late_children(self._leftovers.stream_sizes(resume_log))
        if not self._leftovers.remove(nonce, epoch, resume_log):
            raise errors.Incomplete("too many of the container's nodes are down to find all of an abandoned upload")

    def _should_leave_to_node(self) -> bool:
        choice = self._client.settings.split
        self._storer.check_capacity()
        if choice == "dynamic" or self._context.node_seals:
            return True
        if not self._context.topology.ec_rules or self._can_encode():
            return False
        if choice == "auto" and self._by_node.sessions.possible():
            return True
        view = self._context.topology.view()
        if self._client.pool.agrees_on_parts and all(member.peers for member in view.members):
            return False  # fails as Incomplete, since the nodes may yet come up
        raise errors.Unsupported(
            "the client can erasure-code only for nodes of one release that it reaches directly; use --split dynamic"
        )

    def _can_encode(self) -> bool:
        return not self._context.node_seals and self._storer.reaches_holders() and self._client.pool.agrees_on_parts

    def _upload(self, upload: UploadRequest, by_node: bool, again: bool) -> ObjectLayout:
        if by_node:
            return self._by_node.upload(upload, again=again)
        return self._by_client.upload(upload, first_child_alone=self._may_have_eacl)

    def _finish_ahead(self, upload: UploadRequest, again: bool) -> ObjectLayout:
        """Ends a chain that was sent ahead, which may be the only copy of its bytes. Returns the layout."""
        self._storer.check_capacity()
        if self._context.topology.ec_rules and not self._can_encode():
            raise errors.Incomplete("the upload can go on only with nodes of one release that are reached directly")
        layout = self._ahead.finish(upload)
        if again and not self._context.topology.ec_rules:
            layout = self._prepare_link_in_maintenance(layout, upload)
        return self._by_client.conclude(layout, self._context.objects.grant(OBJECT_PUT), upload.resume_log)

    def _resume(self, upload: UploadRequest, nonce: str, by_node: bool) -> ObjectLayout:
        self._by_node.await_late_children(self._leftovers.stream_sizes(upload.resume_log))
        layout = self._finish_earlier_attempt(upload, nonce)
        if layout is None:
            # Our own chain can be carried on, so it stays until another attempt has won.
            if by_node and not upload.resume_log.chains:
                self._leftovers.remove(nonce, upload.epoch, upload.resume_log)
            layout = self._upload(upload, by_node, again=True)
        self._leftovers.remove(nonce, upload.epoch, upload.resume_log, keep=layout)
        return layout

    def _finish_earlier_attempt(self, upload: UploadRequest, nonce: str) -> ObjectLayout | None:
        """Finds an earlier attempt's root, and resends the last object that it sent. Returns its layout, or None."""
        roots, _ = self._leftovers.roots(nonce)
        if not roots:
            return None
        with self._client.upload_memory.hold(payloads.memory_needed(upload.source.size, ())):
            digests = payloads.digest(upload.source)
        for root_id in roots:  # a LINK follows all children, so only the last object sent is in doubt
            layout = None
            with suppress(errors.NotFound, errors.Corrupt):
                layout = self._cache.fresh(root_id)
            if layout is None or not self._is_own(layout, upload, digests):
                continue
            if layout.children and not (self._context.node_seals or self._context.topology.ec_rules):
                layout = self._prepare_link_in_maintenance(layout, upload)
            if layout.link is not None and layout.children is not None:
                self._by_client.send_link(layout.link, layout.children, self._context.objects.grant(OBJECT_PUT))
                return layout
            if layout.children is None and (not self._context.topology.ec_rules or self._can_encode()):
                self._by_client.send_again(layout.signed, upload.source)
                return layout
        return None

    def _is_own(self, layout: ObjectLayout, upload: UploadRequest, digests: payloads.Digests) -> bool:
        """Tells an earlier attempt from a copy. Anyone can add an expiry to one, or claim a split root's hash."""
        identity, header = self._client.identity, layout.signed.header
        stored = {(each.key, each.value) for each in header.attributes if each.key != headers.EC_HASHES}
        return (
            header.owner_id.value in (identity.owner, identity.own.owner)
            and has_content(layout, upload, digests.payload)
            and stored <= {*upload.attributes, *digests.attributes}
        )

    def _prepare_link_in_maintenance(self, layout: ObjectLayout, upload: UploadRequest) -> ObjectLayout:
        """Copies to the LINK's holders the children whose first holder is in maintenance. Returns the new layout."""
        if not (layout.children and (paused := self._storer.nodes_in_maintenance())):
            return layout
        view, grant = self._context.topology.view(), self._context.objects.grant(OBJECT_PUT)
        link = layout.link or self._by_client.link(layout.signed, layout.children, grant)
        holders = {
            member
            for rule, members in view.vectors(link.id)
            for member in [each for each in members if each.peer() and each not in paused][: rule.total]
        }
        for child in layout.children:
            payload = payloads.Window(upload.source, child.offset, child.size)
            if child is layout.children[-1]:  # without a LINK, it may have too few copies
                self._by_client.send_again(self._cache.header(child.id), payload)
            if view.vectors(child.id)[0].members[0] in paused:
                self._storer.store_on(list(holders), self._cache.header(child.id), payload, grant)
        return layout._replace(link=link)
