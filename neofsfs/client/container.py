"""The interface for searching, reading, writing and deleting one container's objects."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from neofsfs.client.admin import administration, permissions
from neofsfs.client.admin.administration import Administration
from neofsfs.client.admin.inspection import Inspector
from neofsfs.client.base.threads import SharedCalls
from neofsfs.client.delete.redelivery import Redelivery
from neofsfs.client.delete.removal import Removal
from neofsfs.client.delete.retention import Retention
from neofsfs.client.errors import AlreadyRemoved, BadRequest, NotFound, Unsupported
from neofsfs.client.model import BadCopy, Child, Filter, ObjectHeader, Position, SearchPage, Source
from neofsfs.client.object import headers
from neofsfs.client.object.context import ClientContext, ContainerContext
from neofsfs.client.object.headers import Attributes
from neofsfs.client.object.service import ObjectService
from neofsfs.client.object.sessions import Sessions
from neofsfs.client.placement.topology import Topology
from neofsfs.client.read.header_cache import HeaderCache
from neofsfs.client.read.holders import Holders
from neofsfs.client.read.ranges import ByteRun
from neofsfs.client.read.reading import Reader, Write
from neofsfs.client.search.legacy import LegacySearcher
from neofsfs.client.search.searcher import Searcher
from neofsfs.client.store.resume_log import ResumeLog
from neofsfs.client.store.storing import Storer
from neofsfs.client.write.client_split import CHILD_SIZE, UploadRequest
from neofsfs.client.write.writing import Writer
from neofsfs.protocol import container_pb2


class _Parts:
    """The components that need the container's policy, and so are built after the first request."""

    def __init__(self, container_id: bytes, definition: container_pb2.Container, client: ClientContext) -> None:
        policy = definition.placement_policy
        topology = Topology(container_id, policy, client.network, client.pool, client.settings.direct)
        objects = ObjectService(container_id, client.identity, client.meter)
        self.definition = definition
        attributes = administration.attributes_of(definition)
        self.context = context = ContainerContext(container_id, client, objects, topology, attributes)
        self.searcher, patient = Searcher(context), Searcher(context, patient=True)
        if client.pool.dialect.is_frostfs:
            self.searcher = patient = LegacySearcher(context)
        holders, storer, sessions = Holders(context, self.searcher), Storer(context), Sessions(context)
        self.cache = HeaderCache(context, holders, self.searcher)
        self.reader = Reader(context, holders, self.cache)
        self.retention = Retention(context, storer, self.searcher, self.cache, sessions)
        self.removal = Removal(context, self.cache, self.retention, self.searcher)
        self.redelivery = Redelivery(context, self.cache, self.retention, self.removal, self.searcher)
        self.writer = Writer(context, definition.basic_acl, self.cache, storer, self.retention, sessions, patient)
        self.inspector = Inspector(context, self.cache, self.reader)


class Container:
    def __init__(self, container_id: bytes, client: ClientContext, administration: Administration) -> None:
        self.id = container_id
        self._client = client
        self._administration = administration
        self._loaded: _Parts | None = None
        self._shared = SharedCalls()

    @property
    def indexes_epochs(self) -> bool:
        """Tells whether a search by creation epoch is cheap and finds every kind of object."""
        has_own_index = "__NEOFS__METAINFO_CONSISTENCY" in self._parts.context.attributes
        return not (self._client.pool.dialect.is_frostfs or has_own_index)

    def greet_holders(self) -> None:
        """Starts connecting to the container's nodes, which the first request would otherwise wait for."""
        self._client.threads.start(lambda: self._parts.context.topology.view())

    def write_refusal(self) -> str | None:
        """Checks the basic ACL, the eACL and the tokens. Returns why they rule out our Puts, or None."""
        return permissions.write_refusal(self._parts.context, self._administration, self._parts.definition)

    def search(
        self, filters: Sequence[Filter], attributes: Sequence[str], *, after: Position | None = None, count: int = 1000
    ) -> SearchPage:
        """Searches. Returns at most `count` rows after any given position, sorted by first attribute and then ID.

        A page may be shorter although more follows. One of the largest size, 1,000, may be longer, since several
        nodes answer and their surplus rows would have to be asked for again. Missing attributes are empty.
        """
        return self._parts.searcher.page(filters, attributes, after, count)

    def pages(self, filters: Sequence[Filter], attributes: Sequence[str]) -> Iterator[SearchPage]:
        """Yields the pages of a search, asking for each only when it is wanted. An empty one is the last."""
        yield (page := self.search(filters, attributes))
        while page.more and page.rows:
            object_id, values = page.rows[-1]
            yield (page := self.search(filters, attributes, after=(values[0], object_id)))

    def search_all(self, filters: Sequence[Filter], attributes: Sequence[str]) -> SearchPage:
        return self._parts.searcher.everything(filters, attributes)

    def head(self, object_id: bytes, *, fresh: bool = False) -> ObjectHeader:
        """Returns the object's verified header. Unless `fresh`, it may come from the cache after a deletion."""
        cache = self._parts.cache
        header = headers.summary((cache.fresh(object_id) if fresh else cache.layout(object_id)).signed)
        return header._replace(attributes=self._client.pool.dialect.respell(header.attributes))

    def runs(self, object_id: bytes, size: int, offset: int, length: int, *, strict: bool = True) -> Iterator[ByteRun]:
        """Reads a range of an object of `size` bytes. Yields adjacent runs that cover at least the range.

        Unless `strict`, a range that no hash covers is read unverified instead of being widened to a large piece.
        """
        if offset < 0 or length < 0:
            raise BadRequest(f"cannot read {length} bytes at offset {offset}")
        wanted = range(offset, min(size, offset + length))
        with self._explaining_not_found(object_id):
            yield from self._parts.reader.runs(object_id, size, wanted, strict=strict) if wanted else ()

    @contextmanager
    def _explaining_not_found(self, object_id: bytes) -> Iterator[None]:
        """Turns NotFound into AlreadyRemoved if the root is deleted: nodes call its children just "not found"."""
        try:
            yield
        except NotFound as error:
            if not isinstance(error, AlreadyRemoved):
                self.head(object_id, fresh=True)
            raise

    def read(self, object_id: bytes, size: int, offset: int, length: int, *, strict: bool = True) -> bytes:
        """Reads a range. Returns exactly its bytes, or fewer where the object ends."""
        wanted = range(offset, offset + length)
        return b"".join(run.cut(wanted).data for run in self.runs(object_id, size, offset, length, strict=strict))

    def try_reading(self, sizes: Mapping[bytes, int]) -> dict[bytes, bytearray]:
        """Reads several small objects at once. Returns their verified payloads by ID; use `read` for any left out."""
        return self._parts.reader.try_many(sizes)

    def try_streaming(self, object_id: bytes, size: int, wanted: range, write: Write) -> bool:
        """Streams verified blocks of a large object to `write`. Returns False if the range needs `runs` instead."""
        with self._explaining_not_found(object_id):
            return self._parts.reader.try_streaming(object_id, size, wanted, write)

    def try_streaming_unchecked(self, object_id: bytes, wanted: range, write: Write) -> bool:
        """Streams just a range, at the object's offsets, to a caller who can verify it. Returns False if it cannot."""
        with self._explaining_not_found(object_id):
            return self._parts.reader.try_streaming_unchecked(object_id, wanted, write)

    def chain_to(self, child_id: bytes) -> tuple[str | None, list[Child]]:
        """Returns the nonce of the upload that a child belongs to, if it is one, and the children up to it."""
        pieces = self._parts.cache.pieces_to(child_id)
        nonce = self._parts.cache.header(pieces[0][0]).parent().attribute(headers.NONCE)
        return nonce, headers.lay_out(pieces, sum(size for _, size in pieces))

    def put(
        self,
        attributes: Attributes,
        source: Source,
        *,
        epoch: int,
        resume_log: Path | None = None,
        resume: bool = False,
        progress: Callable[[int], None] | None = None,
    ) -> bytes:
        """Uploads an object. Returns its ID once every child, every part and the LINK are stored.

        After any failure, call again with the same attributes, epoch and resume log and with `resume`. The result is
        then exactly one live object, provided that the attributes hold a unique nonce. If an earlier attempt has been
        tombstoned meanwhile, this may raise AlreadyRemoved. `progress` is told the bytes sent so far.
        """
        upload = UploadRequest(attributes, source, epoch, ResumeLog(resume_log), progress or (lambda _: None))
        return self._parts.writer.put(upload, resume)

    def put_ahead(
        self, nonce: str, source: Source, *, epoch: int, resume_log: Path, progress: Callable[[int], None] | None = None
    ) -> list[Child]:
        """Stores the full children of a payload's beginning, never its last byte. Returns all that are stored so far.

        `read` serves them by their own IDs. Each later call, one at a time, needs a source that begins with the same
        bytes. `put` with this nonce and resume log adds the rest, and only `abandon` removes them. Both calls raise
        BadRequest for a source or an ending that contradicts what was sent. Raises Unsupported if a node splits,
        or if an eACL would judge the children without their root's attributes.
        """
        if permissions.judges_by_attributes(self._parts.context, self._administration, self._parts.definition):
            raise Unsupported("nothing is sent ahead where an eACL has rules about objects")
        attributes = [(headers.NONCE, nonce)]
        upload = UploadRequest(attributes, source, epoch, ResumeLog(resume_log), progress or (lambda _: None))
        return self._parts.writer.put_ahead(upload)

    def abandon(self, attributes: Attributes, *, epoch: int, resume_log: Path | None) -> None:
        """Deletes all that an upload has stored, finished or not."""
        self._parts.writer.abandon(attributes, epoch, ResumeLog(resume_log))

    def delete(self, object_id: bytes, *, size: int | None = None, resume_log: Path | None = None) -> None:
        """Deletes an object and its children, if it is not gone already. Giving `size` speeds up unsplit ones.

        With the same `resume_log`, a repeat finds the children that an interrupted deletion left.
        """
        unsplit_max = min(CHILD_SIZE, self._client.network.info().max_object_size)
        if size is not None and size <= unsplit_max:
            self._parts.retention.delete(object_id)
        else:
            self._parts.removal.delete(object_id, ResumeLog(resume_log))

    def missed_deletions(self, since: float) -> tuple[set[bytes], bool]:
        """Searches for deletions that a node missed since a Unix time. Returns (target IDs, search was complete)."""
        return self._parts.redelivery.missed_since(since)

    def has_tombstone(self, object_id: bytes) -> bool:
        """Tells whether a tombstone with a verified header names the object."""
        return self._parts.redelivery.has_tombstone(object_id)

    def redeliver_deletions(self, since: float) -> bool:
        """Repeats the deletions that a node missed since a Unix time. Returns whether all are now delivered."""
        return self._parts.redelivery.run(since)

    def lock(self, object_id: bytes, until_epoch: int) -> None:
        self._parts.retention.lock(object_id, until_epoch)

    def describe(self, object_id: bytes) -> dict[str, Any]:
        """Returns the header, children, parts and nodes, ready for JSON. An unsplit object is its own only child."""
        return self._parts.inspector.describe(object_id)

    def audit(self, object_id: bytes) -> list[BadCopy]:
        """Reads every copy and part from its holder, and returns those that are damaged or missing."""
        return self._parts.inspector.audit(object_id)

    def may_ask_every_node(self) -> bool:
        """Tells whether we may contact every node directly. If not, `audit` skips the copies on the others."""
        return self._parts.inspector.may_ask_every_node()

    @property
    def _parts(self) -> _Parts:
        return self._loaded or self._shared.run("load", self._load)

    def _load(self) -> _Parts:
        self._loaded = self._loaded or _Parts(self.id, self._administration.definition(self.id), self._client)
        return self._loaded


class ContainerView(Container):
    """Shares another's connections and caches, for a subclass that changes how some objects look."""

    def __init__(self, stored: Container) -> None:
        super().__init__(stored.id, stored._client, stored._administration)
        self.stored = stored

    @property
    def _parts(self) -> _Parts:
        return self.stored._parts
