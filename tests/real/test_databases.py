"""A database's commit that has returned survives the loss of the machine: kill -9, and then nothing local."""

import os
import random
import shutil
import tempfile
import threading
from pathlib import Path

import pytest

from tests.real.databases import Ended, Postgres, Sqlite
from tests.real.layouts import LAYOUTS, layout_options
from tests.support.mounts import Mount
from tests.support.networks import require_programs

DATABASES = {
    "sqlite-rollback": Sqlite("delete", padding=500_000),  # small files are plain in either layout
    "sqlite-wal": Sqlite("wal", padding=500_000),
    "postgres": Postgres("--wal-segsize=1"),
}
LOSSES = 20 if os.environ.get("NEOFS_SLOW_TESTS") else 1
COMMITS_BEFORE_KILL = 3


@pytest.fixture
def workdir():
    """Unlike `tmp_path`, PostgreSQL's user may pass through it."""
    with tempfile.TemporaryDirectory(prefix="neofs-database-") as directory:
        os.chmod(directory, 0o711)
        yield Path(directory)


def commit_until_killed(mount, database, directory, count):
    """Adds to `count` rows until a kill at a random moment. Returns how many rows have then been committed."""
    killer, daemon = threading.Timer(random.uniform(0, 1), mount.kill, kwargs={"workers": True}), mount.pid
    last_safe = count + COMMITS_BEFORE_KILL
    with pytest.raises(Ended) as ended, database.open(directory) as session:
        while True:
            session.commit(count)
            count += 1
            if count == last_safe:
                killer.start()
    has_failed_first = mount.pid == daemon
    killer.cancel()
    assert not has_failed_first, f"a commit failed before the kill: {ended.value}"
    killer.join()
    return count


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", DATABASES)
def test_commits_survive_the_loss_of_the_machine(real_network, workdir, name, layout):
    network, database = real_network, DATABASES[name]
    require_programs(*database.programs)
    options = [*layout_options(layout), *Postgres.mount_options]
    with Mount(network.endpoints, network.key_file, network.create_container(), workdir, *options) as mount:
        directory, count = mount.path / "database", 0
        database.create(directory)
        mount.sync()
        for _ in range(LOSSES):
            returned = commit_until_killed(mount, database, directory, count)
            mount.close()
            shutil.rmtree(mount.state_dir)
            shutil.rmtree(mount.cache_dir)
            mount.start()
            with database.open(directory) as session:
                database.check(session)
                count = session.count_rows()
            assert count in (returned, returned + 1)  # the commit under way may have been stored
