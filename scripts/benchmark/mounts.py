"""Our mount and the peers' behind one interface."""

import contextlib
import functools
import json
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from scripts.benchmark.measure import Unfinished, run
from tests.real.layouts import layout_options
from tests.support.networks import localnet

PEERS = (sys.executable, Path(__file__).parents[1] / "peers")
OURS = (sys.executable, "-m", "neofsfs")
PLAIN, LAYERED = "neofs-mount plain", "neofs-mount layered"


class Mounted(NamedTuple):
    path: Path
    pids: list[int]  # those that count as the contender
    drain: Callable[[], object]  # returns once everything is stored
    unmount: Callable[[], object]  # in good order; leaving the context does not wait for unsent work


class Network:
    """A network that scripts/localnet started."""

    def __init__(self, directory: Path) -> None:
        self.directory, self.config = directory, directory / "cli.yaml"
        self.endpoints = localnet("env", directory).split("NEOFS_ENDPOINTS=")[1].split()[0].split(",")

    def addresses(self) -> list[str]:
        """Returns the nodes' HOST:PORT, and the gateway's if it was started."""
        gateway = self.directory / "peers" / "s3.json"
        urls = [json.loads(gateway.read_text())["url"]] if gateway.exists() else []
        return [*self.endpoints, *(url.removeprefix("http://") for url in urls)]

    def container(self, policy: str) -> str:
        return run(*PEERS, "bucket", self.directory, "bench", policy).strip()

    def encrypted_container(self, policy: str) -> str:
        recovery_key = Path(tempfile.mkdtemp(dir=self.directory)) / "key"
        options = ["--policy", policy, "--encrypt", "--recovery-key", recovery_key]
        return run(*OURS, "container", "create", "-c", self.config, *options).strip()


class Mounter(Protocol):
    def __call__(
        self, container: str, /, *, prefix: Sequence[object] = ()
    ) -> contextlib.AbstractContextManager[Mounted]:
        """A new mount with nothing local. `prefix` goes before its command."""


@contextlib.contextmanager
def _within(limit: float, abort: Callable[[], object]) -> Iterator[None]:
    """A process that is stuck in a mount can be freed only by ending the mount."""
    timer = threading.Timer(limit, abort)
    timer.start()
    try:
        yield
    except OSError as error:
        raise Unfinished(f"over {limit:.0f} s" if timer.finished.is_set() else f"failed: {error}") from error
    finally:
        timer.cancel()


def _scratch() -> Path:
    directory = Path(tempfile.mkdtemp(prefix="bench-"))
    directory.chmod(0o711)  # PostgreSQL may run as another user
    return directory


def ask(state: Path, command: str) -> dict[str, Any]:
    """A command over the control socket, so that an interpreter's start-up is not timed with it."""
    with socket.socket(socket.AF_UNIX) as link:
        link.connect(str(state / "control.sock"))
        link.sendall(json.dumps({"command": command}).encode() + b"\n")
        for line in link.makefile():
            if "progress" not in (message := json.loads(line)):
                return message["result"]
    raise Unfinished("the mount ended")


@contextlib.contextmanager
def ours(
    connection: Sequence[object],
    container: str,
    *options: object,
    prefix: Sequence[object] = (),
    home: Path | None = None,
    limit: float = 900,
) -> Iterator[Mounted]:
    """With `home`, the state and cache stay there for the next mount, unsent work included."""
    work = home or _scratch()
    point, state = work / "mnt", work / "state"
    point.mkdir(parents=True, exist_ok=True)
    run(
        *prefix,
        *OURS,
        "mount",
        *connection,
        "--state-dir",
        state,
        "--cache-dir",
        work / "cache",
        *options,
        container,
        point,
    )
    pid = ask(state, "status")["pid"]

    def drain() -> None:
        left = ask(state, "sync")
        if left["pending_files"] or left["pending_deletes"]:
            raise Unfinished(f"not stored: {left}")

    try:
        with _within(limit, lambda: os.kill(pid, signal.SIGKILL)):
            yield Mounted(point, [pid], drain, lambda: run(*OURS, "unmount", point, limit=limit))
    finally:
        with contextlib.suppress(Unfinished):
            run(*OURS, "unmount", "--no-wait", point, limit=600)
        if not home and not point.is_mount():
            shutil.rmtree(work)


@contextlib.contextmanager
def peer(network: Network, name: str, container: str, limit: float, prefix: Sequence[object] = ()) -> Iterator[Mounted]:
    point = _scratch() / "mnt"
    path = Path(run(*prefix, *PEERS, "mount", network.directory, name, container, point).strip())
    pid = int(run(*PEERS, "pid", network.directory, name, point))

    def drain() -> None:
        run(*PEERS, "drain", network.directory, name, point, "--timeout", limit, limit=limit + 10)

    def unmount() -> None:
        run(*PEERS, "unmount", network.directory, name, point)

    try:
        with _within(2 * limit, lambda: os.kill(pid, signal.SIGKILL)):
            yield Mounted(path, [pid], drain, unmount)
    finally:
        unmount()
        point.rmdir()
        point.parent.rmdir()


def mount_of(network: Network, contender: str, *options: object, limit: float = 900) -> Mounter:
    """Returns the mounter of one of our layouts, with `options`, or of a peer, for which it starts the gateway."""
    if contender in (PLAIN, LAYERED):
        options = (*layout_options(contender.split()[1]), *options)
        return lambda container, prefix=(): ours(
            ["-c", network.config], container, *options, prefix=prefix, limit=limit
        )
    run(*PEERS, "gateway", network.directory)
    return functools.partial(peer, network, contender.lower(), limit=limit)
