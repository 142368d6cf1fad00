"""The searches that listings and lookups rely on, which the sandbox and real nodes must answer alike."""

import threading

import pytest

from neofsfs.client.client import Client
from neofsfs.client.ids import encode_id
from neofsfs.client.model import BytesSource
from neofsfs.format import attributes
from neofsfs.format.sealing import Paths
from neofsfs.worker import bare_names, full_scan, lookups, scan
from neofsfs.worker.jobs import Fate, ListDirectory
from neofsfs.worker.layered import LayeredFiles
from neofsfs.worker.listing import Lister


@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1"])
def test_searches(network, policy, monkeypatch):
    monkeypatch.setattr(scan, "PAGE_MAX", 4)
    monkeypatch.setattr(lookups, "_HEADS_WORTH_A_PAGE", 0)
    monkeypatch.setattr(full_scan, "RISKY_BACKLOG", 1)
    monkeypatch.setattr(bare_names, "CHEAP_ROWS", 1)
    never = threading.Event()
    with Client(network.settings()) as client:
        container, epoch = client.container(network.create_container(policy)), client.network_info().epoch
        lister = Lister(container, client.network_info, LayeredFiles(container, client.network_info), None)

        def put(**header):
            return container.put(list(header.items()), BytesSource(b"data"), epoch=epoch)

        def shown(path):
            listing = lister.list(ListDirectory(path), never)[path]
            assert listing.complete
            return sorted([*(row.name for row in listing.rows), *listing.proofs])

        paths = [*(f"d/a/{number}" for number in range(6)), "d/a0", "/d/b/c", "d/gone"]
        *_, tagged, _, gone = [put(FilePath=path, FileName="x", **{attributes.LINK: "00"}) for path in paths]
        tag = put(FilePath="d/a0", **{"S3-MetaType": "tags", attributes.ASSOCIATE: encode_id(tagged)})
        container.delete(gone)
        container.lock(tagged, epoch + 100)  # other tests advance the real network's epoch
        assert shown(b"d") == [b"a", b"a0", b"b"]
        assert shown(b"") == [b"d"]
        put(FileName="bare", Timestamp=str(2**40))
        assert shown(b"") == [b"bare", b"d"]

        assert lookups.Tags(container).of(tagged, likely=False) == [tag]
        assert lookups.list_locks(container) == {tagged: epoch + 100}
        assert lookups.find_group(container, b"\0", Paths()) == [path.strip("/").encode() for path in paths[:-1]]
        monkeypatch.setattr(container, "head", None)
        assert lookups.confirm(container, [gone], never) == {gone: Fate.REMOVED}
