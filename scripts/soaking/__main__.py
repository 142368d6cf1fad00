"""Works on two mounts of one container, kills their processes and stops nodes, and checks that nothing is lost.

Each mount changes one half of the tree, and the halves change hands every round; some files are edited on both at
once. A ledger says what the tree must hold. It is compared with a killed mount as soon as that is back, with both
mounts and a cold one after every round, and with two cold ones at the end. The run stops at the first difference.
The seed fixes the choices, but not where the kills land. Needs the programs that scripts/localnet needs.
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from neofsfs.client.client import Client
from neofsfs.client.ids import encode_id
from soaking.audit import audit
from soaking.ledger import Finding, Ledger, Tree, observe
from soaking.work import Work
from tests.support.mounts import Mount, process_tree
from tests.support.networks import MAX_OBJECT_SIZE, RealNetwork, localnet

AREAS = ["left", "right"]
KINDS = ["lost", "corrupted", "resurrected", "duplicate", "orphaned", "error"]
MOUNT_OPTIONS = ["--write-delay", "300ms", "--cache-size", "64M"]
CONTESTS_PER_ROUND = 3
HANG_SECONDS = 300


class Failed(Exception):
    """There are findings."""


class Soak:
    def __init__(self, options: argparse.Namespace, network: RealNetwork, home: Path) -> None:
        self.options, self.network = options, network
        self.container = network.create_container(options.policy)
        self.a, self.b, self.cold = (
            Mount(network.endpoints, network.key_file, self.container, home / name, *MOUNT_OPTIONS)
            for name in ("a", "b", "cold")
        )
        self.cold.options.append("--read-only")  # it must not mend what it is there to find
        self.ledger = Ledger(AREAS)
        self.work = Work(options.seed, self.ledger, network.max_object_size)
        self.random = random.Random(f"kills {options.seed}")
        self.counts: Counter[str] = Counter()
        self.findings: list[Finding] = []
        self.diary = (home / "soak.log").open("w", buffering=1)
        self.began = time.monotonic()
        self.ending = threading.Event()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    @property
    def kills(self) -> int:
        return self.counts["daemon kills"] + self.counts["worker kills"]

    def note(self, text: str) -> None:
        print(time.strftime("%T"), text, file=self.diary)

    def check(self, findings: list[Finding]) -> None:
        self.findings += findings
        if self.findings:
            raise Failed

    @contextlib.contextmanager
    def time_limit(self) -> Iterator[None]:
        """Only the end of its daemon frees a call that hangs in a mount."""

        def give_up() -> None:
            self.findings.append(Finding("error", "a mount", f"it hung for {HANG_SECONDS} s"))
            for mount in (self.a, self.b, self.cold):
                mount.close()

        timer = threading.Timer(HANG_SECONDS, give_up)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def run(self) -> None:
        options, stopper = self.options, threading.Thread(target=self.stop_nodes)
        with self.a, self.b, contextlib.closing(self.cold):
            for area in AREAS:
                (self.a.path / area).mkdir()
            self.converge()
            self.began = time.monotonic()
            stopper.start()
            try:
                while self.elapsed < options.seconds or self.kills < options.kills or stopper.is_alive():
                    self.play_round()
            finally:
                self.ending.set()
                stopper.join()
            with self.time_limit():
                for mount in (self.a, self.b):
                    mount.remount(cold=True)
                    self.compare(mount, self.read(mount))
                self.check(self.leftovers())

    def play_round(self) -> None:
        self.counts["rounds"] += 1
        owners = list(zip((self.a, self.b), AREAS[:: 1 if self.counts["rounds"] % 2 else -1], strict=True))
        for _ in range(CONTESTS_PER_ROUND):
            with self.time_limit():
                if contest := self.work.contest([self.a.path, self.b.path]):
                    self.note(f"contest {contest}")
                    self.counts["concurrent edits"] += 1
        ends = self.elapsed + self.options.round
        while self.elapsed < ends:
            with self.time_limit():
                self.burst(*self.random.choice(owners))
            time.sleep(self.random.expovariate(1 / self.options.pause))
        self.converge()
        print(f"{self.elapsed:5.0f} s: {self.kills} kills, {self.counts['node stops']} node stops, no difference")

    def burst(self, mount: Mount, area: str) -> None:
        """A few changes, and perhaps a kill: among them, or while they are being uploaded."""
        killer, daemon = None, mount.pid
        if self.kills < self.options.kills * self.elapsed / self.options.seconds:
            victim = self.random.choice(["daemon", "daemon and workers", "worker", "worker"])
            delay = self.random.uniform(0, 0.03) if self.random.random() < 0.25 else self.random.uniform(0.3, 0.9)
            killer = threading.Timer(delay, self.kill, (mount, victim, self.random.random()))
            killer.start()
        interrupted = None
        for _ in range(self.random.randint(1, 6)):
            change = self.work.choose(area)
            self.note(f"{mount.workdir.name}: {change}")
            try:
                change.perform(mount.path)
            except OSError as error:
                if mount.pid == daemon:
                    self.check([Finding("error", change.path, f"{change} on {mount.workdir.name}: {error}")])
                interrupted = change
                break
            self.ledger.tree = change.applied_to(self.ledger.tree)
            self.counts["changes"] += 1
            if change.data:
                content = self.ledger.tree[change.path]
                self.ledger.remember(content, f"change {self.counts['changes']} ({change})")
                self.counts["writes of split files"] += len(content) > self.network.max_object_size
        if killer:
            killer.join()
        if mount.pid is None:
            seen = observe(mount.start().path, area)
            if interrupted:
                self.note(f"{mount.workdir.name}: that change was interrupted")
                self.counts["changes cut short"] += 1
                self.ledger.tree = interrupted.as_far_as_it_got(self.ledger.tree, seen)
            self.check(self.ledger.compare(seen, area, f"restarted {mount.workdir.name}"))

    def kill(self, mount: Mount, victim: str, luck: float) -> None:
        self.note(f"{mount.workdir.name}: kill -9 {victim}")
        if victim != "worker":
            mount.kill(workers=victim != "daemon")
            self.counts["daemon kills"] += 1
        elif workers := process_tree(mount.pid)[1:]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(workers[int(luck * len(workers))], signal.SIGKILL)
                self.counts["worker kills"] += 1

    def stop_nodes(self) -> None:
        """One at a time, which is what the default policy promises to survive."""
        chance, stops = random.Random(f"nodes {self.options.seed}"), self.options.stops
        for turn in range(stops):
            period = self.options.seconds / stops
            if self.ending.wait((turn + 0.1) * period - self.elapsed):
                return
            node = chance.randint(1, len(self.network.endpoints))
            try:
                self.note(f"node {node} stops")
                localnet("stop", self.network.directory, node)
                self.counts["node stops"] += 1
                self.ending.wait(chance.uniform(0.1, 0.5) * period)
                localnet("start", self.network.directory, node)
                self.note(f"node {node} is back")
            except AssertionError as error:
                self.findings.append(Finding("error", f"node {node}", str(error)))
                return

    def read(self, mount: Mount) -> Tree:
        return {path: content for area in AREAS for path, content in observe(mount.path, area).items()}

    def compare(self, mount: Mount, seen: Tree) -> None:
        self.check([finding for area in AREAS for finding in self.ledger.compare(seen, area, mount.workdir.name)])

    def converge(self) -> None:
        self.note("sync and compare")
        with self.time_limit():
            for mount in (self.a, self.b):
                mount.sync()
            for mount in (self.a, self.b):
                mount.run("refresh", mount.path)
                seen = self.read(mount)
                self.ledger.settle_contests(seen)
                self.compare(mount, seen)
            with self.cold:
                self.compare(self.cold, self.read(self.cold))
            shutil.rmtree(self.cold.state_dir)
            shutil.rmtree(self.cold.cache_dir)

    def leftovers(self) -> list[Finding]:
        """A node that has just returned holds deleted objects until their tombstones reach it, so this waits."""
        deadline = time.monotonic() + self.options.settle
        with Client(self.network.settings()) as client:
            while True:
                findings = audit(client.container(self.container), self.a.path, self.ledger.tree)
                if not findings or time.monotonic() > deadline:
                    return findings
                time.sleep(5)

    def report(self) -> None:
        for finding in self.findings:
            print(f"{finding.kind.upper()} {finding.subject}: {finding.detail}")
        files = sum(content is not None for content in self.ledger.tree.values())
        print(f"Seed {self.options.seed}, {self.options.policy}, container {encode_id(self.container)}")
        print(f"{self.elapsed / 60:.1f} minutes, {files} files at the end")
        print(", ".join(f"{count} {name}" for name, count in sorted(self.counts.items())))
        print(", ".join(f"{sum(finding.kind == kind for finding in self.findings)} {kind}" for kind in KINDS))


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("soak", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default, meaning in [
        ("seed", 1, "seed of every choice"),
        ("seconds", 1800.0, "least duration"),
        ("kills", 220, "least number of kills"),
        ("stops", 22, "number of node stops"),
        ("round", 60.0, "seconds of work between full comparisons"),
        ("pause", 1.0, "mean seconds between bursts of changes"),
        ("settle", 120.0, "seconds that nodes get at the end to drop deleted objects"),
        ("policy", "REP 2", "placement policy"),
    ]:
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"{meaning} (default {default})")
    parser.add_argument("--network", type=Path, help="a running localnet whose nodes may be stopped (default: its own)")
    options = parser.parse_args()
    if min(options.seconds, options.round, options.pause) <= 0:
        parser.error("--seconds, --round and --pause must be above 0")
    return options


def main() -> int:
    options, home = parse_options(), Path(tempfile.mkdtemp(prefix="neofs-soak-"))
    sys.stdout.reconfigure(line_buffering=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"Logs and state are in {home}, which stays if the run fails.")
    with contextlib.ExitStack() as stack:
        if options.network is None:
            localnet("up", home / "net", "--max-object-size", MAX_OBJECT_SIZE)
            stack.callback(localnet, "down", home / "net")
        soak = Soak(options, RealNetwork(options.network or home / "net", home), home)
        try:
            soak.run()
        except Failed:
            pass
        except (AssertionError, OSError, subprocess.TimeoutExpired) as error:
            soak.findings.append(Finding("error", "a command", str(error)))
        soak.report()
    if not soak.findings:
        shutil.rmtree(home)
    return 1 if soak.findings else 0


if __name__ == "__main__":
    sys.exit(main())
