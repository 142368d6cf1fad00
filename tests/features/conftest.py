"""What the tests of access and features share."""

import pytest

from tests.support.mounts import Mount


@pytest.fixture
def mount_as(tmp_path):
    """Describes a mount, which the test starts. Its key is the network's own unless `key` gives one, or None."""
    described = []

    def describe(network, container, *options, key=..., endpoints=None):
        workdir = tmp_path / f"mount{len(described)}"
        key_file = network.key_file if key is ... else key and workdir / "key"
        described.append(Mount(endpoints or network.endpoints, key_file, container, workdir, *options))
        if key and key is not ...:
            key_file.write_text(key.secret.hex())
        return described[-1]

    yield describe
    for mount in described:
        mount.close()


@pytest.fixture
def no_stale_answers(monkeypatch):
    """In-process mounts wait their whole timeout for news of locks and rights, and not just three seconds."""
    monkeypatch.setattr("neofsfs.sync.core.network._STALE_PATIENCE", 3600)
