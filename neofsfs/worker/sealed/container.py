"""A container that seals what is stored in it, and opens what is read. Sizes and offsets are the plaintext's."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from neofsfs.client.client import Client
from neofsfs.client.container import Container, ContainerView
from neofsfs.client.model import BadCopy, Child, Filter, ObjectHeader, Position, SearchPage, Source
from neofsfs.client.object.headers import Attributes, check_attributes
from neofsfs.client.read.ranges import ByteRun
from neofsfs.client.read.reading import Write
from neofsfs.client.store.resume_log import ResumeLog
from neofsfs.encryption import age
from neofsfs.encryption.keys import ContainerKey
from neofsfs.format.attributes import NONCE
from neofsfs.format.sealing import PATHS, Paths, Sealer
from neofsfs.worker.sealed import writing
from neofsfs.worker.sealed.reading import Forged, Reader, Unauthentic, plain_child
from neofsfs.worker.sealed.searching import Searcher

Progress = Callable[[int], None] | None


def open_container(client: Client, container_id: bytes, key: bytes | None) -> Container:
    """Returns the container as plain text, given the key of an encrypted one."""
    stored = client.container(container_id)
    return SealedContainer(stored, ContainerKey(key)) if key else stored


def paths_of(container: Container) -> Paths:
    """Returns what opens the paths in search rows. They stay sealed there, since searches run in that order."""
    return container.sealer.paths if isinstance(container, SealedContainer) else Paths()


class SealedContainer(ContainerView):
    def __init__(self, stored: Container, key: ContainerKey) -> None:
        super().__init__(stored)
        self.sealer = Sealer(key, stored.id)
        self.reader = Reader(stored, self.sealer)
        self.searcher = Searcher(stored, self.sealer, self.reader)

    def search(
        self, filters: Sequence[Filter], attributes: Sequence[str], *, after: Position | None = None, count: int = 1000
    ) -> SearchPage:
        return self.searcher.page(filters, attributes, after, count)

    def search_all(self, filters: Sequence[Filter], attributes: Sequence[str]) -> SearchPage:
        return self.searcher.everything(filters, attributes)

    def head(self, object_id: bytes, *, fresh: bool = False) -> ObjectHeader:
        """Raises NotFound for an object that does not authenticate. Its `payload_hash` is the ciphertext's."""
        if self.searcher.is_known_forgery(object_id):  # so that a mount which has listed it lets it go
            raise Unauthentic(object_id)
        header = self.stored.head(object_id, fresh=fresh)
        opened, _, size = self.reader.open_header(header)
        paths = {key: self.sealer.paths.open(opened[key]) for key in PATHS if key in opened}
        return header._replace(size=size, attributes=opened | paths)

    def runs(self, object_id: bytes, size: int, offset: int, length: int, *, strict: bool = True) -> Iterator[ByteRun]:
        if wanted := range(offset, min(size, offset + length)):
            yield self.reader.read(object_id, size, wanted)

    def try_reading(self, sizes: Mapping[bytes, int]) -> dict[bytes, bytearray]:
        return self.reader.try_many(sizes)

    def try_streaming(self, object_id: bytes, size: int, wanted: range, write: Write) -> bool:
        return self.reader.try_streaming(object_id, size, wanted, write)

    def put(
        self,
        attributes: Attributes,
        source: Source,
        *,
        epoch: int,
        resume_log: Path | None = None,
        resume: bool = False,
        progress: Progress = None,
    ) -> bytes:
        check_attributes(attributes)
        header = dict(attributes)
        seal = writing.seal_chain if ResumeLog(resume_log).ahead else writing.seal
        secret, payload = seal(self.sealer, header.get(NONCE, ""), source)
        sealed = self.sealer.seal(header, secret, source.size)
        return self.stored.put(sealed, payload, epoch=epoch, resume_log=resume_log, resume=resume, progress=progress)

    def put_ahead(
        self, nonce: str, source: Source, *, epoch: int, resume_log: Path, progress: Progress = None
    ) -> list[Child]:
        _, payload = writing.seal_chain(self.sealer, nonce, source, may_grow=True)
        children = self.stored.put_ahead(nonce, payload, epoch=epoch, resume_log=resume_log, progress=progress)
        return [child for child in map(plain_child, children) if child.size]

    def delete(self, object_id: bytes, *, size: int | None = None, resume_log: Path | None = None) -> None:
        self.stored.delete(object_id, size=None if size is None else age.sealed_size(size), resume_log=resume_log)

    def audit(self, object_id: bytes) -> list[BadCopy]:
        """Also opens the payload, since hashes do not tell who wrote it."""
        if bad := self.stored.audit(object_id):
            return bad
        try:
            self.reader.authenticate(object_id)
        except Forged as error:
            return [BadCopy(object_id, "", str(error))]
        return []
