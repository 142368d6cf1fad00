"""Carries out Delete jobs, each only if its evidence holds. Search rows are unsigned, so headers are read instead."""

import contextlib
import logging
from pathlib import Path

from neofsfs.client.container import Container
from neofsfs.client.errors import NotFound
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.format import attributes, rows, winner
from neofsfs.format.rows import FOREIGN, Row
from neofsfs.worker import evidence
from neofsfs.worker.jobs import Delete
from neofsfs.worker.large_xattrs import LargeXattrs
from neofsfs.worker.layered import LayeredFiles
from neofsfs.worker.lookups import Tags
from neofsfs.worker.sealed.container import SealedContainer

log = logging.getLogger(__name__)


class Deleter:
    def __init__(self, container: Container, layered: LayeredFiles, xattrs: LargeXattrs) -> None:
        self._container = container
        self._layered = layered
        self._xattrs = xattrs
        self._tags = Tags(container)

    def delete(self, job: Delete) -> bool:
        xattrs = self._xattrs.before_deleting(job)
        self._check(job.id, job.why)
        if job.log_length is not None and self._layered.has_grown(job.id, job.log_length):
            raise evidence.Unproven(f"another writer has added to the log of manifest {encode_id(job.id)}")
        if job.foreign:
            with contextlib.suppress(NotFound):
                if attributes.is_history(self._container.head(job.id).attributes):
                    return False
        self._container.delete(job.id, size=job.size, resume_log=Path(job.resume_log) if job.resume_log else None)
        if xattrs:
            self._xattrs.delete_unused(xattrs)
        # Tags go last: if the delete is refused, the object keeps them.
        for tag in self._tags.of(job.id, likely=job.foreign):
            try:
                self._check(tag, evidence.Describes(job.id, evidence.Requested()))
                self._container.delete(tag)
            except (evidence.Unproven, NotFound) as error:
                log.warning("What a search gave as the tags of %s is not deleted: %s", encode_id(job.id), error)
        return True

    def _check(self, object_id: bytes, why: evidence.Evidence) -> None:
        """Raises Unproven unless the evidence holds, or NotFound if there is nothing left to delete anyway."""
        with contextlib.suppress(NotFound):
            if self._holds(object_id, why):
                return
        self._container.head(object_id, fresh=True)
        raise evidence.Unproven(f"no signed header shows that object {encode_id(object_id)} {why.claim}")

    def _holds(self, object_id: bytes, why: evidence.Evidence) -> bool:
        match why:
            case evidence.Requested(None):
                return True
            case evidence.Requested(path, upload):
                row = self._row(object_id)
                return row is not None and row.path == path and upload in (None, row.meta and row.meta.upload)
            case evidence.Tombstoned():
                return self._container.has_tombstone(object_id)
            case evidence.Replaced(by):
                row, other = self._row(object_id), self._row(by) if by else None
                return row is not None and winner.is_hidden(row, by=other) and not (other and self._is_forged(other))
            case evidence.LeftByUpload(upload):
                row = self._row(object_id)
                return bool(row and not row.flags & FOREIGN and row.meta and row.meta.upload == upload)
            case evidence.Describes(target, target_is_gone):
                described = attributes.described_object(self._container.head(object_id).attributes)
                return described == encode_id(target) and self._holds(target, target_is_gone)
            case evidence.OutdatedTimes(path):
                return (row := self._row(object_id)) is not None and row.is_times and row.path == path
            case evidence.Unused(file):
                header = self._container.head(object_id).attributes
                is_layer = header.get(attributes.LAYER_OF) == file.hex() and self._row(object_id) is None
                return is_layer and not (attributes.LOG_OF in header and self._is_live(header[attributes.LOG_OF]))

    def _is_forged(self, row: Row) -> bool:
        """Anyone can put a sealed header on another payload, even before the real upload has ended."""
        container = self._container
        return isinstance(container, SealedContainer) and row.size > 0 and container.searcher.is_forged(row.id)

    def _is_live(self, manifest: str) -> bool:
        """A row can pass a log entry off as a plain layer, which no manifest names."""
        with contextlib.suppress(NotFound, ValueError):
            return bool(self._container.head(decode_id(manifest), fresh=True))
        return False

    def _row(self, object_id: bytes) -> Row | None:
        header = self._container.head(object_id)
        return rows.row_of(object_id, header.size, header.attributes.items())
