"""Databases in a mount: how fast they commit, and what very many commits leave behind."""

import filecmp
import functools
import os
import shutil
import statistics
import time
from pathlib import Path

from neofsfs.client.ids import decode_id
from neofsfs.client.model import Filter
from scripts.benchmark.alone import Lines
from scripts.benchmark.data import check
from scripts.benchmark.measure import Unfinished, measure, run
from scripts.benchmark.mounts import LAYERED, OURS, Network, mount_of
from scripts.benchmark.workloads import new_client
from tests.real.databases import Postgres, Sqlite

_PADDING = 10_000_000
_SECONDS = 15
_BUSY_LIMIT = 8 * 3600

SQLITE = {"SQLite, rollback journal": Sqlite("delete", _PADDING), "SQLite, WAL": Sqlite("wal", _PADDING)}
DATABASES = {**SQLITE, "PostgreSQL": Postgres()}


def rate(network: Network, contender: str, database: Sqlite | Postgres) -> float:
    """Commits one row at a time, and checks the rows cold. Returns the commits a second."""
    mount = functools.partial(mount_of(network, contender, *Postgres.mount_options), network.container("REP 2"))
    with mount() as mounted:
        database.create(mounted.path / "database")
        mounted.drain()
        with database.open(mounted.path / "database") as session:
            session.commit(0)  # not timed, as the first one opens the files
            count, began = 1, time.perf_counter()
            while (seconds := time.perf_counter() - began) < _SECONDS:
                session.commit(count)
                count += 1
        mounted.drain()
    with mount() as mounted, database.open(mounted.path / "database") as session:
        database.check(session)
        check(session.count_rows() == count)
    return (count - 1) / seconds


def _stored_bytes(network: Network, container: str) -> int:
    """The payloads of the live objects, each once whatever its copies. A split file counts through its children."""
    filters = [Filter("$Object:objectType", "eq", "REGULAR"), Filter("$Object:PHY", "flag")]
    with new_client(network) as client:
        page = client.container(decode_id(container)).search_all(filters, [filters[0].key, "$Object:payloadLength"])
    if not page.complete:
        raise Unfinished("too few nodes answered")
    return sum(int(size) for _, (_, size) in page.rows)


def aftermath(network: Network, work: Path, name: str, commits: int) -> Lines:
    """What is left of one layered SQLite database after many commits: its directory, read time and stored bytes."""
    database, local = SQLITE[name], work / Sqlite.file_name
    mount, busy, fresh = mount_of(network, LAYERED, limit=_BUSY_LIMIT), *map(network.container, ["REP 2"] * 2)
    with mount(busy) as mounted:
        database.create(mounted.path / "database")
        with database.open(mounted.path / "database") as session:
            seconds = measure([], lambda: list(map(session.commit, range(commits)))).seconds
        shutil.copyfile(mounted.path / "database" / local.name, local)
        mounted.drain()
        mounted.unmount()
    yield f"{name}: {commits:,} commits", f"{commits / seconds:.1f} a second"

    with mount(busy) as mounted:
        if (names := os.listdir(mounted.path / "database")) != [local.name]:
            raise Unfinished(f"the directory lists {names}")
    yield "A cold mount then lists the directory", "yes"

    with mount(fresh) as mounted:
        (mounted.path / "database").mkdir()
        run("cp", local, mounted.path / "database")
        mounted.drain()

    def cold_read(container: str) -> float:
        with mount(container) as mounted:
            file = mounted.path / "database" / local.name
            seconds = measure([], file.read_bytes).seconds
            filecmp.clear_cache()
            check(filecmp.cmp(local, file, shallow=False))
            return seconds

    used, new = map(statistics.median, zip(*[(cold_read(busy), cold_read(fresh)) for _ in range(3)], strict=True))
    yield "Cold read of the database", f"{used:.2f} s, {used / new:.1f} times a fresh copy's"

    with mount(busy) as mounted:
        run(*OURS, "gc", mounted.path, "--older-than", "0s", "--yes", limit=_BUSY_LIMIT)
        mounted.drain()
    stored, live = _stored_bytes(network, busy), local.stat().st_size
    cold_read(busy)
    with mount(busy) as mounted, database.open(mounted.path / "database") as session:
        database.check(session)
        check(session.count_rows() == commits)
    if stored < live:
        raise Unfinished(f"a search finds only {stored:,} of {live:,} bytes, so deleted objects must have blinded it")
    yield "Stored after `gc`", f"{stored / 2**20:.1f} MiB, {stored / live:.2f} times the live bytes"
