"""What goes wrong besides kills: with a mount's disk, with the balancer, and with the nodes."""

import contextlib
import os
import random
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from soaking.work import write_all
from tests.safety.stored import StoredFile
from tests.safety.troubles import damage, holds, tell_false_rows
from tests.support.damage import in_maintenance
from tests.support.mounts import Mount
from tests.support.networks import RealNetwork, Sandbox, localnet
from tests.support.relay import Relay

Network = RealNetwork | Sandbox

_FSYNC_MARK = "the disk will lose this"


def preload_failing_fsync(home: Path) -> None:
    """Takes effect in the processes that are started from now on."""
    source, library = Path(__file__).with_name("failing_fsync.c"), home / "failing_fsync.so"
    subprocess.run(["cc", "-shared", "-fPIC", f'-DMARK="{_FSYNC_MARK}"', "-o", library, source], check=True)
    os.environ["LD_PRELOAD"] = str(library)


@contextlib.contextmanager
def node_away(network: Network, node: int, *, for_maintenance: bool) -> Iterator[None]:
    """Nodes count from 0."""
    with contextlib.ExitStack() as stack:
        if network.is_real and for_maintenance:
            stack.enter_context(in_maintenance(network, network.endpoints[node]))
        elif network.is_real:
            localnet("stop", network.directory, node + 1)
            stack.callback(localnet, "start", network.directory, node + 1)
        elif for_maintenance:
            network.set_maintenance(node, True)
            stack.callback(network.set_maintenance, node, False)
        else:
            network.stop_node(node)
            stack.callback(network.start_node, node)
        yield


class Troubles:
    """Each takes a mount and a file there, which it may leave with any content. A broken promise is an assertion."""

    def __init__(self, seed: int, network: Network, container: bytes, balancer: Relay) -> None:
        self._random = random.Random(f"troubles {seed}")
        self._network, self._container = network, container
        self.all: dict[str, Callable[[Mount, str], None]] = {
            "damaged caches": self._damage_cache,
            "damaged spool files": self._damage_spool,
            "failed fsyncs": self._fail_fsync,
            "broken connections": lambda *_: balancer.drop(),
            "silent connections": lambda *_: balancer.silence(),
        }
        if not network.is_real:  # real nodes do not lie, and erase an unpaid container within two epochs
            self.all |= {"false rows": self._tell_false_rows, "unpaid bills": self._leave_unpaid}

    def _damage_cache(self, mount: Mount, _: str) -> None:
        """A file with a second name is part of the spool too."""
        chance = random.Random(self._random.random())
        for file in mount.cache_dir.rglob("runs/*"):
            with contextlib.suppress(FileNotFoundError):
                if file.stat().st_nlink == 1 and chance.random() < 0.5:
                    damage(file, chance)

    def _damage_spool(self, mount: Mount, path: str) -> None:
        """The file is open meanwhile, so that it is not uploaded first."""
        data = self._random.randbytes(200_000)
        with (mount.path / path).open("wb", buffering=0) as opened:
            write_all(opened.fileno(), data)
            (file,) = (file for file in (mount.state_dir / "spool").iterdir() if holds(file, data))
            damage(file, self._random)
        self._expect_refusal(mount, path)

    def _fail_fsync(self, mount: Mount, path: str) -> None:
        (mount.path / path).write_bytes(_FSYNC_MARK.encode() + self._random.randbytes(50_000))
        self._expect_refusal(mount, path)

    def _leave_unpaid(self, mount: Mount, path: str) -> None:
        self._network.set_unpaid(self._container, True)
        try:
            (mount.path / path).write_bytes(b"")
            self._expect_refusal(mount, path)
            assert mount.status()["unpaid"], "status does not say that the container is unpaid"
        finally:
            self._network.set_unpaid(self._container, False)

    def _tell_false_rows(self, mount: Mount, _: str) -> None:
        """To a writable mount that knows nothing yet, and so has only the rows to go by."""
        network = self._network
        files = [
            StoredFile(one.id, path, one.size, {"Posix-Meta": "", **one.attributes}, [])  # it may be sealed
            for one in network.live_objects(self._container)
            if not (path := one.attributes.get("FilePath", "/")).endswith("/")
        ]
        tell_false_rows(network.faults, files, self._random)
        visitor = Mount(network.endpoints, network.key_file, self._container, mount.workdir / "visitor")
        try:
            with visitor:
                visitor.run("refresh", visitor.path)
                visitor.sync()
        finally:
            network.faults.clear()
        shutil.rmtree(visitor.workdir)

    def _expect_refusal(self, mount: Mount, path: str) -> None:
        done = mount.sync(path, check=False)
        assert done.returncode == 1 and path in done.stderr, f"sync did not report {path}: {done.stdout}{done.stderr}"
