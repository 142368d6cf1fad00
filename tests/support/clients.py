"""Shorthands for tests of the client."""

import random
import time
import uuid

from neofsfs.client.client import Client
from neofsfs.client.model import ROOT, BytesSource, Filter

DATA = random.Random(3).randbytes(7 << 20)


def named(path):
    return [("FilePath", path), ("__NEOFS__NONCE", uuid.uuid4().hex)]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.05)


def payload_holders(sandbox, container_id):
    return {stored.id for stored in sandbox.physical_objects(container_id) if stored.type != "TOMBSTONE"}


class Breaking:
    """Zeros that can be hashed, but fail in the middle of being sent, once `has_landed` says that some are stored."""

    def __init__(self, child_size, has_landed):
        self.size, self._has_landed, self._sending = 4 * child_size, has_landed, False

    def pread(self, offset, length):
        if self._sending and offset >= self.size * 3 // 4:
            eventually(self._has_landed, 300)
            raise OSError("the disk broke")
        self._sending |= offset + length == self.size
        return bytes(length)


class Session:
    """A client with nothing cached, and one container."""

    def __init__(self, network, container_id, **settings):
        self.client = Client(network.settings(**settings))
        self.container = self.client.container(container_id)

    def put(self, data, attributes=None, **options):
        options.setdefault("epoch", self.client.network_info().epoch)
        return self.container.put(attributes or named("file"), BytesSource(data), **options)

    def read(self, object_id, size, offset=0, length=None):
        return self.container.read(object_id, size, offset, size if length is None else length, strict=False)

    def listing(self, prefix=""):
        """The IDs of the files, which must come from a complete search."""
        page = self.container.search_all([Filter("FilePath", "prefix", prefix), ROOT], ["FilePath"])
        assert page.complete
        return sorted(object_id for object_id, _ in page.rows)

    def blamed(self):
        return {copy.node for copy in self.client.statistics().bad_copies}

    def unhealthy(self):
        return {node.address for node in self.client.statistics().nodes if not node.healthy}


def remains(session):
    """The IDs of all that the container holds besides tombstones."""
    page = session.container.search_all([Filter("$Object:objectType", "ne", "TOMBSTONE")], ["$Object:objectType"])
    assert page.complete
    return [object_id for object_id, _ in page.rows]


class Growing:
    """An upload that is sent ahead, and its source, which reads what is stored back from the children."""

    def __init__(self, data, resume_log):
        self.data, self.resume_log, self.nonce = data, resume_log, uuid.uuid4().hex
        self.children, self.size, self.read_back = [], 0, 0

    def pread(self, offset, length):
        for child in self.children:
            if child.offset <= offset < child.offset + child.size:
                self.read_back += length
                return self._container.read(child.id, child.size, offset - child.offset, length)
        return self.data[offset : offset + length]

    def send_ahead(self, session, size, **options):
        self.children = session.container.put_ahead(self.nonce, self, **self._options(session, size), **options)

    def finish(self, session, path="file", size=None, **options):
        attributes = [("FilePath", path), ("__NEOFS__NONCE", self.nonce)]
        return session.container.put(attributes, self, **self._options(session, size or len(self.data)), **options)

    def abandon(self, session):
        session.container.abandon([("__NEOFS__NONCE", self.nonce)], **self._options(session, 0))

    def _options(self, session, size):
        self._container, self.size = session.container, size
        return {"epoch": session.client.network_info(fresh=True).epoch, "resume_log": self.resume_log}
