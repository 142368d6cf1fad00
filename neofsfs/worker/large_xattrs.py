"""Extended attributes that a header has no room for. They are the payload of an object that the header refers to.

Each upload stores its own, so no two mounts have to agree on when one is unused. Only release 0.1.0 and S3 copies
repeat a reference, and a search finds those.
"""

import contextlib
import hashlib
from pathlib import Path
from typing import Literal, NamedTuple

from neofsfs.client.container import Container
from neofsfs.client.errors import AlreadyRemoved, Incomplete, NotFound
from neofsfs.client.model import ROOT, BytesSource, Filter
from neofsfs.format import attributes
from neofsfs.format.attributes import LINK, NONCE, XATTRS, XATTRS_OF, Header
from neofsfs.format.meta import XATTRS_MAX, XATTRS_REFERENCE, format_xattrs, parse_xattrs, pop_reference
from neofsfs.worker.jobs import Abandon, Delete, ReadXattrs, Store

_PAYLOAD_MAX = 2 * XATTRS_MAX


class Reference(NamedTuple):
    owner: bytes | None
    upload: str  # the owner's
    stored: bytes
    groups: tuple[bytes, ...]


class LargeXattrs:
    def __init__(self, container: Container, *, sealed: bool) -> None:
        self._container = container
        self._sealed = sealed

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

    def read(self, job: ReadXattrs) -> str | None:
        """Returns None if their object is gone, and "" if the reference is to anything else."""
        try:
            header = self._container.head(job.id)
            if not (XATTRS_OF in header.attributes and 0 < header.size <= _PAYLOAD_MAX):
                return ""
            return self._container.read(job.id, header.size, 0, header.size).decode("ascii", "replace")
        except NotFound as error:  # nodes also say so while those that hold it are down
            if isinstance(error, AlreadyRemoved) or job.id not in self._find(NONCE, "eq", _nonce_for(job.upload)):
                return None
            raise

    def before_deleting(self, job: Delete) -> Reference | None:
        """Returns what the object refers to. If an earlier attempt has deleted it, this finishes that one."""
        if job.xattrs_of is None:
            return None
        try:
            header = self._container.head(job.id, fresh=True).attributes
        except NotFound as error:
            upload = job.xattrs_of.hex()
            for stored in self._find(NONCE, "eq", _nonce_for(upload)) if isinstance(error, AlreadyRemoved) else ():
                self.delete_unused(Reference(None, upload, stored, job.groups))
            return None
        holder = pop_reference(parse_xattrs(header.get(XATTRS, "")))
        return Reference(job.id, header.get(NONCE, ""), holder, job.groups) if holder else None

    def delete_unused(self, reference: Reference) -> None:
        """Deletes the attributes of a deleted object, unless another may refer to them."""
        owner, upload, stored, groups = reference
        users, text = set(self._find(NONCE, "eq", upload) if upload else ()), _reference(stored)
        if not self._sealed:
            users.update(self._find(XATTRS, "prefix", text))
            for group in groups:  # release 0.1.0 may have put an attribute before the reference
                users.update(key for key, pairs in self._find(LINK, "eq", group.hex()).items() if text in pairs)
        with contextlib.suppress(NotFound):
            if users <= {owner} and XATTRS_OF in (header := self._container.head(stored)).attributes:
                self._container.delete(stored, size=header.size)

    def _find(self, key: str, match: Literal["eq", "prefix"], value: str) -> dict[bytes, str]:
        """Returns the `Posix-Xattrs` of each object that a complete search finds."""
        page = self._container.search_all([Filter(key, match, value), ROOT], list(dict.fromkeys([key, XATTRS])))
        if not page.complete:
            raise Incomplete("too few nodes answered to tell where large extended attributes are")
        return {found: values[-1] for found, values in page.rows}


def _reference(stored: bytes) -> str:
    return format_xattrs({XATTRS_REFERENCE: stored})


def _nonce_for(upload: str) -> str:
    return hashlib.sha256(upload.encode()).hexdigest()[:32]


def _header_for(owner: dict[str, str]) -> Header:
    header = [(XATTRS_OF, owner[NONCE]), (NONCE, _nonce_for(owner[NONCE]))]
    return header + [(key, value) for key, value in owner.items() if key == attributes.EXPIRATION]


def _resume_log(job: Store | Abandon) -> Path:
    return Path(f"{job.resume_log}.xattrs")
