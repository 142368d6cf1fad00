"""Uploads that the client signs, cuts and erasure-codes itself.

The same upload gives the same bytes every time, so a repeat repairs instead of duplicating. The root becomes visible
with the last child, which is therefore sent after all the others, and is followed only by the LINK.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from neofsfs.client import errors
from neofsfs.client.auth.identity import Grant
from neofsfs.client.model import BytesSource, Child, Source
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Attributes, Signed
from neofsfs.client.read.header_cache import ObjectLayout
from neofsfs.client.store import payloads
from neofsfs.client.store.payloads import Digests, EncodedPart, Window
from neofsfs.client.store.resume_log import ResumeLog
from neofsfs.client.store.storing import Storer
from neofsfs.client.write.pipeline import CHILDREN_AT_ONCE, Pipeline
from neofsfs.protocol.object_pb2 import LINK, Header
from neofsfs.protocol.session_pb2 import OBJECT_PUT

CHILD_SIZE = 16 << 20

# A node checks every child when it takes the LINK, so huge objects get larger children.
_PREFERRED_MAX_CHILDREN = 256
LINK_SECONDS_PER_CHILD = 0.1
# What the last child adds to the root's header: its own fields and block hashes, then those of each EC part.
_ROOM_FOR_CHILD = 1950
_ROOM_FOR_PART_HEADER = 400
_ROOM_FOR_PART_HASH = 65


@dataclass(frozen=True)
class UploadRequest:
    attributes: Attributes
    source: Source
    epoch: int
    resume_log: ResumeLog
    progress: Callable[[int], None]  # told how many bytes are stored so far


@dataclass(frozen=True)
class Sealed:
    """A signed object or child with its payload and EC parts, ready to be sent."""

    signed: Signed
    payload: Source
    parts: list[list[EncodedPart]]


def child_size_for(total: int, limit: int) -> int:
    """Returns the size of the children for a payload of `total` bytes, at most `limit`."""
    size = CHILD_SIZE
    while size * _PREFERRED_MAX_CHILDREN < total:
        size *= 2
    return min(size, limit)


class ClientSplit:
    def __init__(self, context: ContainerContext, storer: Storer) -> None:
        self._context = context
        self._client = context.client
        self._storer = storer
        self._ec_rules = context.topology.ec_rules

    def upload(self, upload: UploadRequest, *, first_child_alone: bool) -> ObjectLayout:
        """Splits, signs and stores an upload, and returns its layout. `first_child_alone` makes the others wait."""
        grant = self._context.objects.grant(OBJECT_PUT)
        child_size = self._child_size(upload)
        if upload.source.size > child_size:
            return self._upload_chain(upload, grant, child_size, first_child_alone)
        with self._client.upload_memory.hold(payloads.memory_needed(upload.source.size, self._ec_rules)):
            source = upload.source
            sealed = self.seal(self.draft(grant, upload.epoch, upload.attributes), source, payloads.digest(source))
            self._send(sealed, grant)
        return ObjectLayout(sealed.signed)

    def send_again(self, signed: Signed, source: Source) -> None:
        """Stores every copy or part of an unsplit object again, under its existing signature."""
        with self._client.upload_memory.hold(payloads.memory_needed(source.size, self._ec_rules)):
            parts = [payloads.encode(source, rule) for rule in self._ec_rules]
            self._send(Sealed(signed, source, parts), self._context.objects.grant(OBJECT_PUT))

    def send_link(self, link: Signed, children: list[Child], grant: Grant) -> None:
        payload = BytesSource(headers.encode_link(children) if link.header.object_type == LINK else b"")  # V1 has none
        self._storer.store(link, payload, grant, extra=len(children) * LINK_SECONDS_PER_CHILD)

    def draft(self, grant: Grant, epoch: int, attributes: Attributes = ()) -> Header:
        return headers.draft(self._context.id, self._client.pool.dialect.version, grant, epoch, attributes)

    def seal(self, header: Header, payload: Source, digests: Digests) -> Sealed:
        headers.set_payload(header, payload.size, digests.payload)
        headers.add_attributes(header, digests.attributes)
        parts = [payloads.encode(payload, rule) for rule in self._ec_rules]
        if parts and not self._client.pool.dialect.signed_parts:
            hashes = ",".join(part.digest.hex() for rule_parts in parts for part in rule_parts)
            headers.add_attributes(header, [(headers.EC_HASHES, hashes)])
        headers.check_size(header)
        return Sealed(headers.sign(header, self._client.identity.key), payload, parts)

    def link(self, root: Signed, children: list[Child], grant: Grant) -> Signed:
        header = self.draft(grant, root.header.creation_epoch)
        header.object_type = LINK
        payload = headers.encode_link(children)
        headers.set_payload(header, len(payload), hashlib.sha256(payload).digest())
        header.split.first.value = children[0].id
        headers.set_parent(header, root)
        return headers.sign(header, self._client.identity.key)

    def _child_size(self, upload: UploadRequest) -> int:
        limit = self._client.network.info().max_object_size
        # Another size would make a second chain under the same root.
        for earlier in upload.resume_log.chains.values():
            if earlier <= limit:
                return earlier
        return child_size_for(upload.source.size, limit)

    def _send(self, sealed: Sealed, grant: Grant) -> None:
        if sealed.parts:
            self._storer.store_parts(sealed.signed, sealed.parts, grant)
        else:
            self._storer.store(sealed.signed, sealed.payload, grant)

    def _upload_chain(
        self, upload: UploadRequest, grant: Grant, child_size: int, first_child_alone: bool
    ) -> ObjectLayout:
        size, resume_log = upload.source.size, upload.resume_log
        root_header = self.draft(grant, upload.epoch, upload.attributes)
        self.check_room(root_header, self.draft(grant, upload.epoch))
        whole_hash = hashlib.sha256()
        children: list[Child] = []
        with Pipeline(self._context, upload.progress) as pipeline:
            for offset in range(0, size, child_size):
                payload = Window(upload.source, offset, min(child_size, size - offset))
                is_last = offset + payload.size == size
                pipeline.reserve(payloads.memory_needed(payload.size, self._ec_rules))
                digests = payloads.digest(payload, whole_hash)
                header = self.draft(grant, upload.epoch)
                if children:
                    header.split.first.value, header.split.previous.value = children[0].id, children[-1].id
                else:
                    header.split.parent_header.CopyFrom(root_header)
                if is_last:
                    headers.set_payload(root_header, size, whole_hash.digest())
                    root = headers.sign(root_header, self._client.identity.key)
                    headers.set_parent(header, root)
                sealed = self.seal(header, payload, digests)
                if not children and sealed.signed.id not in resume_log.chains:
                    resume_log.note_chain(sealed.signed.id, child_size)
                pipeline.drain(0 if is_last else CHILDREN_AT_ONCE - 1)
                children.append(Child(sealed.signed.id, offset, payload.size))
                send = partial(self.send_child, sealed, grant, resume_log)
                pipeline.start(send, payload.size, alone=first_child_alone and not offset)
            pipeline.drain(0)
        return self.conclude(ObjectLayout(root, children), grant, resume_log)

    def conclude(self, layout: ObjectLayout, grant: Grant, resume_log: ResumeLog) -> ObjectLayout:
        """Sends the LINK of a chain whose children are all stored. Returns the layout with it."""
        assert layout.children
        link = layout.link or self.link(layout.signed, layout.children, grant)
        try:
            self.send_link(link, layout.children, grant)
        except errors.AlreadyRemoved:
            raise
        except errors.NotFound as error:
            resume_log.distrust_stored()
            raise errors.NodeError(f"a child of the object could not be found again: {error}") from None
        return layout._replace(link=link)

    def send_child(self, sealed: Sealed, grant: Grant, resume_log: ResumeLog) -> None:
        if sealed.signed.id not in resume_log.stored:
            self._send(sealed, grant)
            resume_log.note_stored(sealed.signed.id)
        sealed.parts.clear()  # the parity must go when its memory is given back

    def check_room(self, root: Header, child: Header) -> None:
        """Raises BadRequest now if the last child's header would be too large, so that no upload is wasted."""
        parts = sum(rule.total for rule in self._ec_rules)
        for_parts = _ROOM_FOR_PART_HEADER + parts * _ROOM_FOR_PART_HASH if parts else 0
        headers.check_size(root, child.ByteSize() + _ROOM_FOR_CHILD + for_parts)
