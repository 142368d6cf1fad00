"""A container in the sandbox, seen through a client, a lister and real worker processes."""

import os
import threading

import pytest
import trio

from neofsfs.client.client import Client
from neofsfs.client.container import Container
from neofsfs.worker.jobs import ListDirectory
from neofsfs.worker.layered import LayeredFiles
from neofsfs.worker.listing import Lister
from neofsfs.worker.workers import open_workers


class Bucket:
    def __init__(self, sandbox, client, directory):
        self.sandbox, self.client, self.directory = sandbox, client, directory
        self.searches, self.foreign_searches = [], []  # the latter are for other tools' metadata
        self.renew()

    def renew(self):
        """Moves to an empty container."""
        self.id = self.sandbox.create_container()
        self.container = self.client.container(self.id)
        self.remount()

    def remount(self, at=None):
        network = self.client.network_info
        self._lister = Lister(self, network, LayeredFiles(self, network), at)

    def search(self, filters, slots, **options):
        (self.foreign_searches if "mtime" in slots else self.searches).append(filters[0].key)
        return self.container.search(filters, slots, **options)

    pages = Container.pages  # so that its searches are recorded too

    def __getattr__(self, name):
        return getattr(self.container, name)

    def put(self, *headers, payload=b""):
        """Stores foreign objects, each given by its attributes or just its FilePath."""
        complete = [{"FilePath": header} if isinstance(header, str) else dict(header) for header in headers]
        return self.sandbox.seed(self.id, [(header, payload) for header in complete])

    def listings(self, path=b"", **options):
        return self._lister.list(ListDirectory(path, **options), threading.Event())

    def names(self, path=b"", **options):
        listing = self.listings(path, **options)[path]
        assert listing.complete
        files = {row.name for row in listing.rows if not row.flags & 1}
        return sorted(name.decode() for name in files | {name + b"/" for name in listing.proofs})

    def with_workers(self, scenario, **settings):
        async def main():
            with trio.fail_after(120), open(self.directory / "lock", "w") as lock:
                async with open_workers(self.sandbox.settings(**settings), self.id, lock.fileno(), None) as workers:
                    return await scenario(workers)

        return trio.run(main)

    def file(self, data=None):
        path = self.directory / os.urandom(8).hex()
        if data is not None:
            path.write_bytes(data)
        return str(path)


@pytest.fixture
def bucket(sandbox, tmp_path):
    with Client(sandbox.settings()) as client:
        yield Bucket(sandbox, client, tmp_path)
