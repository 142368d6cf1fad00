"""Extended attributes that a header has no room for. They are the payload of an object that the header refers to.

Each upload stores its own, so no two mounts have to agree on when one is unused. Only release 0.1.0 and S3 copies
repeat a reference, and a search finds those.
"""

import hashlib
import logging
from pathlib import Path

from neofsfs.client.container import Container
from neofsfs.client.errors import NotFound
from neofsfs.client.ids import ID_SIZE, encode_id
from neofsfs.client.model import ROOT, BytesSource, Filter
from neofsfs.format import attributes
from neofsfs.format.attributes import NONCE, XATTRS, XATTRS_OF, Header
from neofsfs.format.meta import XATTRS_MAX, XATTRS_REFERENCE, format_xattrs, parse_xattrs
from neofsfs.worker.jobs import Abandon, Store

log = logging.getLogger(__name__)

_PAYLOAD_MAX = 2 * XATTRS_MAX


class LargeXattrs:
    def __init__(self, container: Container, *, sealed: bool) -> None:
        self._container = container
        self._sealed = sealed
        self._deleting: dict[bytes, tuple[str, bytes]] = {}  # for a retry, when the header is gone

    def store(self, job: Store) -> Header:
        """Stores the attributes if they are large. Returns the header to store after them."""
        header = dict(job.header)
        if attributes.has_room_for_xattrs(header, sealed=self._sealed):
            return job.header
        payload, resume_log = BytesSource(header[XATTRS].encode()), _resume_log(job)
        stored = self._container.put(
            _header_for(header), payload, epoch=job.epoch, resume_log=resume_log, resume=job.resume
        )
        resume_log.unlink(missing_ok=True)
        return list((header | {XATTRS: _reference(stored)}).items())

    def abandon(self, job: Abandon) -> None:
        if not attributes.has_room_for_xattrs(header := dict(job.header), sealed=self._sealed):
            self._container.abandon(_header_for(header), epoch=job.epoch, resume_log=_resume_log(job))

    def read(self, object_id: bytes) -> str:
        """Returns "" if the reference is to anything else."""
        header = self._container.head(object_id)
        if not (XATTRS_OF in header.attributes and 0 < header.size <= _PAYLOAD_MAX):
            return ""
        return self._container.read(object_id, header.size, 0, header.size).decode("ascii", "replace")

    def before_deleting(self, owner: bytes) -> None:
        header = self._container.head(owner).attributes
        if len(stored := parse_xattrs(header.get(XATTRS, "")).get(XATTRS_REFERENCE, b"")) == ID_SIZE:
            self._deleting[owner] = header.get(NONCE, ""), stored

    def after_deleting(self, owner: bytes) -> None:
        """Deletes the attributes of a deleted object, unless another may refer to them."""
        if owner not in self._deleting:
            return
        upload, stored = self._deleting[owner]
        users = [Filter(NONCE, "eq", upload)] if upload else []
        users += [] if self._sealed else [Filter(XATTRS, "prefix", _reference(stored))]
        pages = [self._container.search_all([each, ROOT], [each.key]) for each in users]
        is_unused = all(page.complete and all(key == owner for key, _ in page.rows) for page in pages)
        try:
            if is_unused and XATTRS_OF in (header := self._container.head(stored)).attributes:
                self._container.delete(stored, size=header.size)
        except NotFound:
            log.debug("The extended attributes of %s are gone already", encode_id(owner))
        self._deleting.pop(owner, None)


def _reference(stored: bytes) -> str:
    return format_xattrs({XATTRS_REFERENCE: stored})


def _header_for(owner: dict[str, str]) -> Header:
    header = [(XATTRS_OF, owner[NONCE]), (NONCE, hashlib.sha256(owner[NONCE].encode()).hexdigest()[:32])]
    return header + [(key, value) for key, value in owner.items() if key == attributes.EXPIRATION]


def _resume_log(job: Store | Abandon) -> Path:
    return Path(f"{job.resume_log}.xattrs")
