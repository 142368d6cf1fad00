"""The rows of the main table, for a mount, for neofs-cli and for our client with no filesystem."""

import contextlib
import json
import os
import re
import subprocess
import time
from collections.abc import Callable, Container, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from neofsfs.client.auth.wallet import load_key
from neofsfs.client.client import Client
from neofsfs.client.ids import decode_id
from neofsfs.client.model import BytesSource, Filter
from neofsfs.settings import ClientSettings
from scripts.benchmark.data import LARGE_SIZE, SMALL_SIZE, Data, check, read_ranges
from scripts.benchmark.measure import Meter, Sample, Unfinished, measure, run
from scripts.benchmark.mounts import Mounter, Network

STORE, READ, RANDOM = "Store 256 MiB", "Cold read of it", "200 cold random 4 KiB reads"
COPY, STORED = "`cp -r` of 1,000 files of 4 KiB returns", "The same, until stored"
FIND, CAT, REMOVE = "Cold `find -ls` of them", "Cold `cat` of them, one by one", "`rm -r`, until stored"
ROWS = (STORE, READ, RANDOM, COPY, STORED, FIND, CAT, REMOVE)

_PIECE = 4 << 20


class Round:
    """One contender's turn. A row that did not finish in an earlier round is not tried again."""

    def __init__(
        self, samples: dict[str, list[Sample]], failures: dict[str, str], left_out: Container[str] = ()
    ) -> None:
        self._samples, self._failures, self._left_out = samples, failures, left_out

    def note(self, row: str, sample: Sample) -> None:
        self._samples.setdefault(row, []).append(sample)

    def attempt(self, row: str, work: Callable[[], Sample]) -> bool:
        if row not in self._failures and row not in self._left_out:
            try:
                self.note(row, work())
            except Unfinished as failure:
                self._failures[row] = str(failure)
        return row not in self._failures


def large_file_rows(turn: Round, mount: Mounter, container: str, data: Data, limit: float) -> None:
    def store() -> Sample:
        with mount(container) as mounted:
            data.load()
            return measure(mounted.pids, lambda: (run("cp", data.large, mounted.path, limit=limit), mounted.drain()))

    def read() -> Sample:
        with mount(container) as mounted:
            source = mounted.path / "large"
            data.load()
            sample = measure(mounted.pids, lambda: run("dd", f"if={source}", "of=/dev/null", "bs=1M", limit=limit))
            data.check_large(source)
            return sample

    def read_at_random() -> Sample:
        with mount(container) as mounted:
            return measure(
                mounted.pids, lambda: check(read_ranges(mounted.path / "large", data.offsets) == data.ranges)
            )

    if turn.attempt(STORE, store):
        turn.attempt(READ, read)
        turn.attempt(RANDOM, read_at_random)


def small_file_rows(
    turn: Round, mount: Mounter, container: str, data: Data, limit: float, filled: Callable[[], str]
) -> None:
    """`filled` gives a container that holds the tree, for a contender that cannot store it."""

    def store() -> Sample:
        data.load()
        with mount(container) as mounted, Meter(mounted.pids) as meter:
            run("cp", "-r", data.tree, mounted.path, limit=limit)
            turn.note(COPY, meter.lap())
            mounted.drain()
            return meter.lap()

    def find() -> Sample:
        with mount(container) as mounted, Meter(mounted.pids) as meter:
            found = run("find", mounted.path / "tree", "-type", "f", "-ls", limit=limit)
            sample = meter.lap()
        check(len(re.findall(rf" {SMALL_SIZE} .*/f\d\d$", found, re.MULTILINE)) == len(data.small))
        return sample

    def cat() -> Sample:
        with mount(container) as mounted:
            return measure(
                mounted.pids,
                lambda: check(
                    all((mounted.path / name).read_bytes() == content for name, content in data.small.items())
                ),
            )

    def remove() -> Sample:
        with mount(container) as mounted:
            top = mounted.path / "tree"
            sample = measure(mounted.pids, lambda: (run("rm", "-r", top, limit=limit), mounted.drain()))
        with mount(container) as mounted:
            check(not run("find", mounted.path, "-type", "f", limit=limit))
        return sample

    is_stored = turn.attempt(STORED, store)
    if not is_stored:
        container = filled()
    turn.attempt(FIND, find)
    turn.attempt(CAT, cat)
    if is_stored:
        turn.attempt(REMOVE, remove)


def command_line_rows(turn: Round, network: Network, container: str, data: Data) -> None:
    output, copy = network.directory / "cli-output", data.large.with_suffix(".copy")

    def cli(*arguments: object) -> Sample:
        argv = [
            "neofs-cli",
            "object",
            *map(str, arguments),
            "-c",
            str(network.config),
            "--cid",
            container,
            "--no-progress",
        ]
        began = time.perf_counter()
        with open(output, "w") as printed:
            child = subprocess.Popen([*argv, "--timeout", "120s"], stdin=subprocess.DEVNULL, stdout=printed)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = status
        if status:
            raise Unfinished("failed")
        # Its peak memory is left out, as a child inherits that figure from this program.
        return Sample(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, 0)

    def get() -> Sample:
        data.load()
        sample = cli("get", "--oid", re.findall(r"OID: (\w+)", output.read_text())[0], "--file", copy)
        data.check_large(copy)
        copy.unlink()
        return sample

    data.load()
    if turn.attempt(STORE, lambda: cli("put", "--file", data.large)):
        turn.attempt(READ, get)


@contextlib.contextmanager
def new_client(network: Network) -> Iterator[Client]:
    config = json.loads(network.config.read_text())
    key = load_key(Path(config["wallet"]), None, lambda: config["password"])
    with Client(ClientSettings(tuple(network.endpoints), key.secret)) as client:
        yield client


def bare_client_rows(turn: Round, network: Network, container: str, data: Data) -> None:
    """The limit: no filesystem and no disk, and as many requests in flight as help."""
    large, me = data.large.read_bytes(), [os.getpid()]
    with new_client(network) as client, ThreadPoolExecutor(32) as pool:
        store, epoch = client.container(decode_id(container)), client.network_info().epoch
        ids: dict[str, bytes] = {}

        def put(path: str, content: bytes) -> None:
            header = [("FilePath", path), ("__NEOFS__NONCE", os.urandom(16).hex())]
            ids[path] = store.put(header, BytesSource(content), epoch=epoch)

        def read(path: str, size: int, offset: int, length: int) -> bytes:
            return store.read(ids[path], size, offset, length)

        def read_piece(offset: int) -> bool:
            return large.startswith(read("large", LARGE_SIZE, offset, _PIECE), offset)

        def search() -> None:
            found = store.search_all([Filter("FilePath", "prefix", "tree/")], ["FilePath", "$Object:payloadLength"])
            check(len(found.rows) == len(data.small))

        rows: dict[str, Callable[[], object]] = {
            STORE: lambda: put("large", large),
            READ: lambda: check(all(pool.map(read_piece, range(0, LARGE_SIZE, _PIECE)))),
            RANDOM: lambda: check([read("large", LARGE_SIZE, at, SMALL_SIZE) for at in data.offsets] == data.ranges),
            STORED: lambda: list(pool.map(put, data.small, data.small.values())),
            FIND: search,
            CAT: lambda: check(
                list(pool.map(lambda path: read(path, SMALL_SIZE, 0, SMALL_SIZE), data.small))
                == list(data.small.values())
            ),
            REMOVE: lambda: list(pool.map(lambda path: store.delete(ids[path]), data.small)),
        }
        data.load()
        for row, work in rows.items():
            # Its memory is this program's, test data and all, so it is left out.
            turn.attempt(row, lambda work=work: measure(me, work)._replace(mebibytes=0))
