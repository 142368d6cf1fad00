"""Uploads whose first children are sent before the payload's end, size and attributes are known.

Nodes delete all that names one first child together, so a chain must never get a second tail or root. Each child is
therefore noted in the resume log before it is sent, and a repeat either makes that same child or fails.
"""

import hashlib
from functools import partial
from itertools import takewhile

from cachetools import LRUCache

from neofsfs.client import errors
from neofsfs.client.base.threads import SharedCache
from neofsfs.client.model import Child, Source
from neofsfs.client.object import headers
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.read.header_cache import ObjectLayout
from neofsfs.client.store import payloads
from neofsfs.client.store.payloads import Window
from neofsfs.client.store.resume_log import Planned
from neofsfs.client.write.client_split import ClientSplit, Sealed, UploadRequest, child_size_for
from neofsfs.client.write.pipeline import CHILDREN_AT_ONCE, Pipeline
from neofsfs.protocol.object_pb2 import Header
from neofsfs.protocol.session_pb2 import OBJECT_PUT

_UPLOADS_REMEMBERED = 256
_EXPECTED_GROWTH = 2  # children are sized for a payload of this many times what precedes them

# The payload's running hash after each child, by the child's ID, which also stands for all the bytes before it.
_Hashes = dict[bytes, "hashlib._Hash"]


class SplitAhead:
    def __init__(self, context: ContainerContext, splitter: ClientSplit) -> None:
        self._context = context
        self._client = context.client
        self._splitter = splitter
        self._hashes = SharedCache[str, _Hashes](LRUCache(_UPLOADS_REMEMBERED))

    def extend(self, upload: UploadRequest) -> list[Child]:
        """Stores the full children that end before the source does. Returns the chain so far."""
        resume_log = upload.resume_log
        is_ordinary = not resume_log.ahead and (resume_log.chains or resume_log.streams)
        if is_ordinary or any(planned.is_last for planned in resume_log.ahead):
            raise errors.BadRequest("nothing can be sent ahead of an upload whose end is decided")
        self._send_rest(upload, to_end=False)
        return [planned.child for planned in resume_log.ahead]

    def finish(self, upload: UploadRequest) -> ObjectLayout:
        """Stores all the remaining children. Returns the layout, which lacks the LINK."""
        grant, draft = self._context.objects.grant(OBJECT_PUT), self._splitter.draft
        self._splitter.check_room(draft(grant, upload.epoch, upload.attributes), draft(grant, upload.epoch))
        last = self._send_rest(upload, to_end=True)
        assert last is not None
        return ObjectLayout(last.signed.parent(), [planned.child for planned in upload.resume_log.ahead])

    def _send_rest(self, upload: UploadRequest, *, to_end: bool) -> Sealed | None:
        """Stores the children that follow the stored ones, with the last one if `to_end`. Returns the latest."""
        resume_log = upload.resume_log
        nonce = dict(upload.attributes).get(headers.NONCE)
        if nonce is None:
            raise errors.BadRequest(f"an upload that was sent ahead needs its {headers.NONCE}")
        done = list(takewhile(lambda each: each.child.id in resume_log.stored and not each.is_last, resume_log.ahead))
        spans = self._spans(upload)[len(done) : None if to_end else -1]
        if not spans:
            return None
        whole_hash = self._hash_after(nonce, done, upload.source)
        hashes = self._hashes.put(nonce, {done[-1].child.id: whole_hash.copy()} if done else {})
        grant = self._context.objects.grant(OBJECT_PUT)
        with Pipeline(self._context, upload.progress, spans[0].start) as pipeline:
            for index, span in enumerate(spans, len(done)):
                if span.stop == upload.source.size:
                    pipeline.drain(0)  # the last child shows the root, and once it is noted no other ending can follow
                pipeline.reserve(payloads.memory_needed(len(span), self._context.topology.ec_rules))
                sealed = self._seal(upload, nonce, index, span, whole_hash)
                hashes[sealed.signed.id] = whole_hash.copy()
                pipeline.drain(CHILDREN_AT_ONCE - 1)
                send = partial(self._splitter.send_child, sealed, grant, resume_log)
                # An eACL judges the others by the first child, and an EC chain is hard to remove without it.
                pipeline.start(send, len(span), alone=not index)
            pipeline.drain(0)
        return sealed

    def _spans(self, upload: UploadRequest) -> list[range]:
        """Cuts the source into the noted children and then new ones. Returns them; the last ends the source."""
        ahead, size = upload.resume_log.ahead, upload.source.size
        spans = [range(each.child.offset, each.child.offset + each.child.size) for each in ahead]
        offset, limit = spans[-1].stop if spans else 0, self._client.network.info().max_object_size
        if ahead and not (size == offset if ahead[-1].is_last else size > offset):
            raise errors.BadRequest(f"a payload of {size} bytes does not fit the {offset} that were sent ahead")
        while offset < size:
            spans.append(range(offset, min(size, offset + child_size_for(offset * _EXPECTED_GROWTH, limit))))
            offset = spans[-1].stop
        return spans

    def _hash_after(self, nonce: str, done: list[Planned], source: Source) -> "hashlib._Hash":
        """Returns the running hash after these children: from memory, or else from the source, checked against them."""
        if done and (known := (self._hashes.get(nonce) or {}).get(done[-1].child.id)):
            return known.copy()
        whole_hash = hashlib.sha256()
        for child, digest, _, _ in done:
            with self._client.upload_memory.hold(payloads.memory_needed(child.size, ())):
                if payloads.digest(Window(source, child.offset, child.size), whole_hash).payload != digest:
                    raise _contradiction(child)
        return whole_hash

    def _seal(self, upload: UploadRequest, nonce: str, index: int, span: range, whole_hash: "hashlib._Hash") -> Sealed:
        """Makes a child, and notes it or checks it against its note. Returns it, having fed `whole_hash`."""
        ahead, is_last = upload.resume_log.ahead, span.stop == upload.source.size
        if index < len(ahead):
            draft = ahead[index].draft
        else:
            draft = self._splitter.draft(self._context.objects.grant(OBJECT_PUT), upload.epoch).SerializeToString()
        header, payload = Header.FromString(draft), Window(upload.source, span.start, len(span))
        digests = payloads.digest(payload, whole_hash)
        if index:
            header.split.first.value, header.split.previous.value = ahead[0].child.id, ahead[index - 1].child.id
        else:
            header.split.parent_header.ParseFromString(draft)
            headers.add_attributes(header.split.parent_header, [(headers.NONCE, nonce)])
        if is_last:
            root = Header.FromString(draft)
            headers.add_attributes(root, upload.attributes)
            headers.set_payload(root, span.stop, whole_hash.digest())
            headers.set_parent(header, headers.sign(root, self._client.identity.key))
        sealed = self._splitter.seal(header, payload, digests)
        child = Child(sealed.signed.id, span.start, len(span))
        if index == len(ahead):
            upload.resume_log.note_ahead(Planned(child, digests.payload, draft, is_last))
        elif child != ahead[index].child:
            raise _contradiction(child)
        return sealed


def _contradiction(child: Child) -> errors.BadRequest:
    return errors.BadRequest(f"the upload differs from what was sent of it, in the child at offset {child.offset}")
