"""Reads signed headers: to check a search row, and for what rows leave out, such as xattrs, when it is first needed."""

import json
import logging
from dataclasses import dataclass

from neofsfs.client.errors import AlreadyRemoved, Corrupt, Incomplete, NotFound
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ObjectHeader
from neofsfs.format import attributes, winner
from neofsfs.format.acl import STORED_DEFAULT, Acl
from neofsfs.format.manifest import entry_text
from neofsfs.format.meta import (
    REPLACES_PREFIX,
    XATTRS_REFERENCE,
    find_xattr,
    format_xattrs,
    parse_xattrs,
    pop_reference,
)
from neofsfs.format.rows import SIGNED, Row, row_of
from neofsfs.state.inodes import Inode
from neofsfs.state.state import State
from neofsfs.sync.core.fates import Fates
from neofsfs.sync.core.network import Network
from neofsfs.worker.jobs import Head, ReadXattrs

log = logging.getLogger(__name__)


@dataclass
class Headers:
    _state: State
    _network: Network
    _fates: Fates

    async def read(self, object_id: bytes) -> ObjectHeader:
        """Returns an object's header, perhaps a remembered one."""
        return await self._network.call(Head(object_id))

    async def signed_row(self, listed: Row) -> Row | None:
        """Returns the row that an object's header makes, or None if that is at another path. Raises NotFound."""
        header = await self.read(listed.id)
        row = row_of(header.id, header.size, header.attributes.items())
        return (
            row._replace(flags=row.flags | SIGNED, head_text=listed.head_text)
            if row and row.path == listed.path
            else None
        )

    async def is_false(self, listed: Row) -> bool:
        """Tells whether headers contradict an object's row or its log's head. One that is gone contradicts nothing."""
        if (header := await self._unless_gone(listed.id)) is None:
            return False
        signed = row_of(header.id, header.size, header.attributes.items())
        return not (signed and signed.shows_as(listed) and await self._has_true_head(listed))

    async def _has_true_head(self, manifest: Row) -> bool:
        if (head := manifest.head) is None:
            return True
        if (header := await self._unless_gone(head.id)) is None:
            if any(row.head_text == manifest.head_text for row in await self._fates.rows_at(manifest.path)):
                raise Incomplete(f"log entry {encode_id(head.id)} is listed, but no node gives it")
            return await self._fates.is_gone(manifest.id)  # an entry outlives its manifest
        log_of, entry = (header.attributes.get(key, "") for key in (attributes.LOG_OF, attributes.LOG_ENTRY))
        return log_of == encode_id(manifest.id) and entry_text(head.id, entry) == manifest.head_text

    async def load_all(self, inode: Inode) -> tuple[dict[str, str], str]:
        """Returns the foreign attributes and the text of the xattrs, which are then both known."""
        while True:
            await self.load_extra(inode)
            xattrs = await self._load_xattrs_text(inode)
            if inode.extra is not None:
                return json.loads(inode.extra), xattrs

    async def load_xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        return parse_xattrs(await self._load_xattrs_text(inode))

    async def load_xattr(self, inode: Inode, name: bytes) -> bytes | None:
        return find_xattr(await self._load_xattrs_text(inode), name)

    async def large_xattrs_of(self, row: Row) -> bytes | None:
        """Returns the ID of the object that holds another's large extended attributes, even if it is gone."""
        if not ((meta := row.meta) and meta.has_xattrs):
            return None
        xattrs = parse_xattrs((await self.read(row.id)).attributes.get(attributes.XATTRS, ""))
        if (holder := pop_reference(xattrs)) is None:
            return None
        header = await self._unless_gone(holder)
        return holder if header is None or attributes.XATTRS_OF in header.attributes else None

    async def _load_xattrs_text(self, inode: Inode) -> str:
        # Release 0.1.0 cached a reference as it found it.
        while inode.xattrs is None or find_xattr(inode.xattrs, XATTRS_REFERENCE) is not None:
            source, cached = inode.described_by, inode.xattrs
            found, is_whole = await (self._xattrs_of(source) if cached is None else self._with_large(cached))
            # Another writer's chmod or edit must not cost the file its attributes.
            if source and not is_whole and (replacement := await self._replacement(inode, source)):
                found, _ = await self._xattrs_of(replacement)
            if (inode.described_by, inode.xattrs) == (source, cached):
                with self._state.db:
                    inode.xattrs = format_xattrs(found)
                    self._state.inodes.save(inode)
        return inode.xattrs

    def _check_listed_as(self, header: ObjectHeader) -> None:
        upload = self._state.objects.uploads_of([header.id]).get(header.id)
        if upload and upload.hex() != header.attributes.get(attributes.NONCE):
            raise Corrupt(f"object {encode_id(header.id)} is not the one that it was listed as")

    async def _xattrs_of(self, object_id: bytes | None) -> tuple[dict[bytes, bytes], bool]:
        """Returns an object's extended attributes, and whether they are all still there."""
        if (header := await self._unless_gone(object_id)) is None:
            return {}, False
        values = header.attributes
        return await self._with_large(values.get(attributes.XATTRS, ""), values.get(attributes.NONCE, ""))

    async def _with_large(self, text: str, upload: str = "") -> tuple[dict[bytes, bytes], bool]:
        xattrs = parse_xattrs(text)
        if (holder := pop_reference(xattrs)) is None:
            return xattrs, True
        if (large := await self._network.call(ReadXattrs(holder, upload))) is None:
            log.warning("The extended attributes in object %s have been deleted", encode_id(holder))
        xattrs = parse_xattrs(large or "") | xattrs
        xattrs.pop(XATTRS_REFERENCE, None)
        return xattrs, large is not None

    async def load_default_acl(self, directory: Inode) -> Acl | None:
        if directory.xattrs == "":
            return None
        return Acl.parse((await self.load_xattr(directory, STORED_DEFAULT) or b"").decode("ascii", "replace"))

    async def load_extra(self, inode: Inode) -> dict[str, str]:
        """Returns the foreign attributes that follow the file."""
        while inode.extra is None:
            source = inode.base
            header = await self._unless_gone(source)
            if inode.extra is None and inode.base == source:
                with self._state.db:
                    inode.extra = json.dumps(attributes.carried(header.attributes if header else {}))
                    self._state.inodes.save(inode)
        extra: dict[str, str] = json.loads(inode.extra)
        return extra

    async def _unless_gone(self, object_id: bytes | None) -> ObjectHeader | None:
        try:
            header = await self.read(object_id) if object_id else None
        except NotFound as error:
            if object_id and not isinstance(error, AlreadyRemoved) and not await self._fates.is_gone(object_id):
                raise
            return None
        if header and self._state.is_encrypted:
            self._check_listed_as(header)
        return header

    async def _replacement(self, inode: Inode, gone: bytes) -> bytes | None:
        """Finds the object or companion with which another writer replaced the one that held a file's metadata."""
        tree, base = self._state.tree, inode.base
        known = self._state.objects.get(base)
        paths = [known.row.path] if known else [tree.path_of(entry) for entry in tree.names_of(inode.ino)]
        if not (base and paths):
            return None
        here = [row for row in await self._fates.rows_at(paths[0]) if row.id != gone]
        shown = winner.choose([row for row in here if row.competes_as(inode.is_dir)]).winner
        if shown is None or (shown.id != base and base[:REPLACES_PREFIX] not in shown.replaces):
            return None
        return (winner.choose([row for row in here if row.describes(shown)]).winner or shown).id
