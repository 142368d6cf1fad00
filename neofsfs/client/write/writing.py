"""An upload from start to finish: who cuts it, and how a repeat ends in exactly one live object."""

import logging
from contextlib import suppress

from neofsfs.client import errors
from neofsfs.client.auth import acl
from neofsfs.client.delete.retention import Retention
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Attributes
from neofsfs.client.object.sessions import Sessions
from neofsfs.client.read.header_cache import Catalog, Shape
from neofsfs.client.search.searcher import Searcher
from neofsfs.client.store import payloads
from neofsfs.client.store.resume_log import Notebook
from neofsfs.client.store.storing import Storer
from neofsfs.client.write.client_split import ClientSplit, Upload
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
        catalog: Catalog,
        storer: Storer,
        retention: Retention,
        sessions: Sessions,
        searcher: Searcher,
    ) -> None:
        self._context = context
        self._client = context.client
        self._may_have_eacl = not acl.is_final(basic_acl)
        if context.node_seals and self._client.settings.split == "client":
            log.warning("--split client does not apply: in this container only nodes can make objects")
        self._catalog = catalog
        self._storer = storer
        self._by_client = ClientSplit(context, storer)
        self._by_node = DynamicSplit(context, catalog, sessions)
        self._leftovers = Leftovers(context, catalog, storer, self._by_client, retention, searcher)

    def put(self, upload: Upload, resume: bool) -> bytes:
        headers.check_attributes(upload.attributes)
        nonce = dict(upload.attributes).get(headers.NONCE)
        for attempts_left in reversed(range(_DYNAMIC_ATTEMPTS)):
            by_node = self._should_leave_to_node()
            try:
                shape = (
                    self._resume(upload, nonce, by_node) if resume and nonce else self._upload(upload, by_node, resume)
                )
                break
            except (errors.Unreachable, errors.UnderMaintenance, errors.SessionExpired) as error:
                # A signed upload has tried other nodes by itself. A node's stream can only be started over.
                any_up = any(peer.up for peer in self._client.pool.peers())
                if not (by_node and nonce and attempts_left and any_up) or isinstance(error, errors.TimedOut):
                    raise
                resume = True
            except errors.Incomplete as error:
                if not (nonce and attempts_left):
                    raise
                if not (self._context.may_be_overload(error) or self._storer.nodes_in_maintenance()):
                    raise
                resume = True
        self._catalog.remember(shape)
        upload.progress(upload.source.size)
        return shape.signed.id

    def abandon(self, attributes: Attributes, epoch: int, notebook: Notebook) -> None:
        nonce = dict(attributes).get(headers.NONCE)
        if nonce is None:
            raise errors.BadRequest(f"an upload without {headers.NONCE} cannot be found again")
        self._by_node.await_late_children(self._leftovers.stream_sizes(notebook))
        if not self._leftovers.remove(nonce, epoch, notebook):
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

    def _upload(self, upload: Upload, by_node: bool, again: bool) -> Shape:
        if by_node:
            return self._by_node.upload(upload, again=again)
        return self._by_client.upload(upload, first_child_alone=self._may_have_eacl)

    def _resume(self, upload: Upload, nonce: str, by_node: bool) -> Shape:
        self._by_node.await_late_children(self._leftovers.stream_sizes(upload.notebook))
        shape = self._finish_earlier_attempt(upload, nonce)
        if shape is None:
            # Our own chain can be carried on, so it stays until another attempt has won.
            if by_node and not upload.notebook.chains:
                self._leftovers.remove(nonce, upload.epoch, upload.notebook)
            shape = self._upload(upload, by_node, again=True)
        self._leftovers.remove(nonce, upload.epoch, upload.notebook, keep=shape)
        return shape

    def _finish_earlier_attempt(self, upload: Upload, nonce: str) -> Shape | None:
        """A LINK follows all children, so whichever object an attempt sent last is the only one in doubt."""
        roots, _ = self._leftovers.roots(nonce)
        if not roots:
            return None
        with self._client.upload_memory.hold(payloads.memory_needed(upload.source.size, ())):
            digest = payloads.digest(upload.source).payload
        for root_id in roots:
            shape = None
            with suppress(errors.NotFound, errors.Corrupt):
                shape = self._catalog.fresh(root_id)
            if shape is None or not has_content(shape, upload, digest):
                continue
            if shape.children and not (self._context.node_seals or self._context.topology.ec_rules):
                shape = self._prepare_link_in_maintenance(shape, upload)
            if shape.link is not None and shape.children is not None:
                self._by_client.send_link(shape.link, shape.children, self._context.objects.grant(OBJECT_PUT))
                return shape
            if shape.children is None and (not self._context.topology.ec_rules or self._can_encode()):
                self._by_client.send_again(shape.signed, upload.source)
                return shape
        return None

    def _prepare_link_in_maintenance(self, shape: Shape, upload: Upload) -> Shape:
        """Gives the LINK's holders the children that they cannot ask for. Returns the layout with a LINK to send."""
        if not (shape.children and (paused := self._storer.nodes_in_maintenance())):
            return shape
        view, grant = self._context.topology.view(), self._context.objects.grant(OBJECT_PUT)
        link = shape.link or self._by_client.link(shape.signed, shape.children, grant)
        holders = {
            member
            for rule, members in view.seats(link.id)
            for member in [each for each in members if each.peer() and each not in paused][: rule.total]
        }
        for child in shape.children:
            payload = payloads.Window(upload.source, child.offset, child.size)
            if child is shape.children[-1]:  # without a LINK, it may have too few copies
                self._by_client.send_again(self._catalog.header(child.id), payload)
            if view.seats(child.id)[0].members[0] in paused:
                self._storer.store_on(list(holders), self._catalog.header(child.id), payload, grant)
        return shape._replace(link=link)
