"""Works on two mounts of one container amid faults, and checks that nothing is lost.

It kills their processes, damages their cache and spool files, fails their fsyncs, stops nodes and puts them into
maintenance. One mount is behind a balancer whose connections break or fall silent. With --sandbox, searches also
give false rows and bills go unpaid.

Each mount changes one half of the tree, and the halves change hands every round; some files are edited on both at
once. A ledger says what the tree must hold. It is compared with a killed mount as soon as that is back, with both
mounts, a cold one and the stored objects after every round, and with two cold mounts at the end. The run stops at
the first difference, or at a `sync` that does not end. The seed fixes the choices, but not where the faults land.
With --layout layered, most files are large and are also edited in place, both mounts rename, edit, link or delete one
file at once, and both run `gc`. At the end no manifest may lack a layer, and `gc` must leave no unused one.
Needs a C compiler and, for real nodes, the programs that scripts/localnet needs.
"""

import argparse
import contextlib
import hashlib
import itertools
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

from neofsfs.cli.config.key_files import read_identities
from neofsfs.client.client import Client
from neofsfs.client.container import Container
from neofsfs.client.errors import NeoFSError
from neofsfs.client.ids import encode_id
from neofsfs.worker.sealed.container import open_container
from soaking import races
from soaking.audit import audit, is_gone, missing_layers, stored_files
from soaking.ledger import Finding, Ledger, StoredFile, Tree, is_within, observe
from soaking.troubles import Network, Troubles, node_away, preload_failing_fsync
from soaking.work import Change, Work
from tests.real.layouts import LAYOUTS, layout_options
from tests.support.mounts import Mount, process_tree
from tests.support.networks import MAX_OBJECT_SIZE, RealNetwork, Sandbox, localnet
from tests.support.relay import Relay

HALVES = ["left", "right"]
AREAS = [*HALVES, races.AREA]
KINDS = ["lost", "corrupted", "deleted", "resurrected", "duplicate", "orphaned", "error"]
MOUNT_OPTIONS = ["--write-delay", "300ms", "--cache-size", "64M"]
CONTESTS_PER_ROUND = 3
RACES_PER_ROUND = 3
SHARE_OF_BURSTS_WITH_GC = 0.2
HANG_SECONDS = 300


class Failed(Exception):
    """There are findings."""


class Soak:
    def __init__(self, options: argparse.Namespace, network: Network, balancer: Relay, home: Path) -> None:
        self.options, self.network = options, network
        self.container_key: bytes | None = None
        if options.encrypt:
            self.container, recovery_key = network.create_encrypted_container(options.policy, options.layout)
            self.container_key = read_identities(recovery_key)[0].secret
        else:
            self.container = network.create_container(options.policy)
        self.is_layered = options.layout == "layered"
        mount_options = [*MOUNT_OPTIONS, *layout_options(options.layout)]
        self.a, self.b, self.cold = (
            Mount(network.endpoints, network.key_file, self.container, home / name, *mount_options)
            for name in ("a", "b", "cold")
        )
        # With --no-direct it could not tell that a node is down, and deleted files could return.
        self.b.endpoints = (balancer.endpoint,)
        self.cold.options.append("--read-only")  # it must not mend what it is there to find
        self.ledger = Ledger(AREAS)
        self.work = Work(options.seed, self.ledger, network.max_object_size, is_layered=self.is_layered)
        self.races = races.Races(options.seed, self.ledger, self.work)
        self.troubles = itertools.cycle(Troubles(options.seed, network, self.container, balancer).all.items())
        self.troubles_met = 0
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
                if self.is_layered:
                    self.collect_everything()
                self.check(self.leftovers())

    def collect_everything(self) -> None:
        assert self.counts["gc runs"] >= self.counts["refused gc runs"], "gc refused more often than it ran"
        self.a.run("gc", self.a.path, "--older-than", "0s", "--yes", timeout=HANG_SECONDS)
        self.a.sync()
        with self.objects() as objects:
            self.check(missing_layers(objects))
        self.compare(self.b, self.read(self.b.remount(cold=True)))

    def collect(self, mount: Mount) -> None:
        """It may refuse, as it must while a node is away."""
        done = mount.run("gc", mount.path, "--older-than", self.options.grace, "--yes", check=False)
        self.note(f"{mount.workdir.name}: gc: {done.stdout}{done.stderr}")
        assert done.returncode in (0, 1) and "Traceback" not in done.stderr, f"gc: {done.stderr}"
        self.counts["refused gc runs" if done.returncode else "gc runs"] += 1

    def race(self) -> None:
        create, sides = self.races.choose()
        self.note(f"race: {sides[0]} against {sides[1]}")
        self.check(self.races.run([self.a, self.b], create, sides))
        self.counts["races"] += 1

    def play_round(self) -> None:
        self.counts["rounds"] += 1
        owners = list(zip((self.a, self.b), HALVES[:: 1 if self.counts["rounds"] % 2 else -1], strict=True))
        if self.is_layered:
            with self.time_limit():
                for _ in range(RACES_PER_ROUND):
                    self.race()
                deleter = self.random.choice([self.a, self.b])  # only one, or the deletions would be a race too
                for change in self.races.surplus():
                    self.note(f"{deleter.workdir.name}: {change}")
                    change.perform(deleter.path)
                    self.record(change)
        for _ in range(CONTESTS_PER_ROUND):
            with self.time_limit():
                if contest := self.work.contest([self.a.path, self.b.path]):
                    self.note(f"contest {contest}")
                    self.counts["concurrent edits"] += 1
        ends = self.elapsed + self.options.round
        while self.elapsed < ends:
            with self.time_limit():
                self.burst(*self.random.choice(owners))
                if self.is_layered and self.random.random() < SHARE_OF_BURSTS_WITH_GC:
                    self.collect(self.random.choice([self.a, self.b]))
                if self.troubles_met < self.options.troubles * self.elapsed / self.options.seconds:
                    self.meet_trouble(*self.random.choice(owners))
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
            if change.kind == "edit":
                self.counts["edits in place"] += 1
                for content in change.stages(self.ledger.tree[change.path]):
                    self.ledger.remember(content, f"a part of {change}")
            try:
                change.perform(mount.path)
            except OSError as error:
                if mount.pid == daemon:
                    self.check([Finding("error", change.path, f"{change} on {mount.workdir.name}: {error}")])
                interrupted = change
                break
            self.record(change)
        if killer:
            killer.join()
        if mount.pid is None:
            seen = observe(mount.start().path, area)
            if interrupted:
                self.note(f"{mount.workdir.name}: that change was interrupted")
                self.counts["changes cut short"] += 1
                self.ledger.advance(interrupted.as_far_as_it_got(self.ledger.tree, seen))
                self.ledger.touch(interrupted.path)
                if interrupted.data:
                    self.ledger.remember(self.ledger.tree.get(interrupted.path, b""), f"a part of {interrupted}")
            self.check(self.ledger.compare(seen, area, f"restarted {mount.workdir.name}"))

    def record(self, change: Change) -> None:
        self.ledger.advance(change.applied_to(self.ledger.tree))
        self.counts["changes"] += 1
        content = self.ledger.tree.get(change.path)
        if change.data:
            self.ledger.remember(content, f"change {self.counts['changes']} ({change})")
            self.counts["writes of split files"] += len(content) > self.network.max_object_size
        elif change.kind == "link":
            self.counts["third or later links"] += sum(other is content for other in self.ledger.tree.values()) > 2

    def meet_trouble(self, mount: Mount, area: str) -> None:
        """Then writes the file anew, as the manual advises."""
        ledger = self.ledger
        files = sorted(path for path, content in ledger.tree.items() if content and is_within(path, area))
        if not (files := [path for path in files if not ledger.is_contested(path)]):
            return
        (name, trouble), path = next(self.troubles), self.random.choice(files)
        self.note(f"{mount.workdir.name}: {name}, {path}")
        trouble(mount, path)
        self.troubles_met += 1
        self.counts[name] += 1
        self.check(ledger.check_bytes(self.stored_files()))
        if self.is_layered:
            with self.cold_mount(), contextlib.suppress(OSError):  # not stored yet, or being replaced
                digest = hashlib.sha256((self.cold.path / path).read_bytes()).digest()
                self.check(ledger.check_bytes({"read by a cold mount": StoredFile(path, digest)}))
        change = Change("overwrite", path, data=self.work.content())
        change.perform(mount.path)
        self.record(change)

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
            node, for_maintenance = chance.randrange(len(self.network.endpoints)), turn % 3 == 1
            try:
                self.note(f"node {node + 1} {'goes into maintenance' if for_maintenance else 'stops'}")
                with node_away(self.network, node, for_maintenance=for_maintenance):
                    self.counts["maintenances" if for_maintenance else "node stops"] += 1
                    self.ending.wait(chance.uniform(0.1, 0.5) * period)
                self.note(f"node {node + 1} is back")
            except (AssertionError, subprocess.SubprocessError) as error:
                self.findings.append(Finding("error", f"node {node + 1}", str(error)))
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
            with self.cold_mount():
                self.compare(self.cold, self.read(self.cold))
            objects = self.stored_files()
            self.check(self.ledger.check_bytes(objects) + self.ledger.check_deletions(objects, self.is_gone))

    @contextlib.contextmanager
    def cold_mount(self) -> Iterator[None]:
        with self.cold:
            yield
        shutil.rmtree(self.cold.state_dir)
        shutil.rmtree(self.cold.cache_dir)

    @contextlib.contextmanager
    def objects(self) -> Iterator[Container]:
        with Client(self.network.settings()) as client:
            yield open_container(client, self.container, self.container_key)

    def stored_files(self) -> dict[str, StoredFile]:
        with self.objects() as objects:
            return stored_files(objects)

    def is_gone(self, object_id: str) -> bool:
        with self.objects() as objects:
            return is_gone(objects, object_id)

    def leftovers(self) -> list[Finding]:
        """A node that has just returned holds deleted objects until their tombstones reach it, so this waits."""
        deadline = time.monotonic() + self.options.settle
        with self.objects() as objects:
            while True:
                findings = audit(objects, self.a.path, self.ledger.tree)
                if not findings or time.monotonic() > deadline:
                    return findings
                time.sleep(5)

    def report(self) -> None:
        for finding in self.findings:
            print(f"{finding.kind.upper()} {finding.subject}: {finding.detail}")
        files = sum(content is not None for content in self.ledger.tree.values())
        options = self.options
        kind = f"{options.layout}, encrypted" if options.encrypt else options.layout
        print(f"Seed {options.seed}, {options.policy}, {kind}, container {encode_id(self.container)}")
        print(f"{self.elapsed / 60:.1f} minutes, {files} files at the end")
        print(", ".join(f"{count} {name}" for name, count in sorted(self.counts.items())))
        print(", ".join(f"{sum(finding.kind == kind for finding in self.findings)} {kind}" for kind in KINDS))


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("soak", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default, meaning in [
        ("seed", 1, "seed of every choice"),
        ("seconds", 1800.0, "least duration"),
        ("kills", 220, "least number of kills"),
        ("stops", 22, "number of times that a node is away, every third for maintenance"),
        ("troubles", 100, "number of other faults, of each kind in turn"),
        ("round", 60.0, "seconds of work between full comparisons"),
        ("pause", 1.0, "mean seconds between bursts of changes"),
        ("settle", 120.0, "seconds that nodes get at the end to drop deleted objects"),
        ("policy", "REP 2", "placement policy"),
        ("grace", "20s", "what `gc` gets as --older-than until the end"),
    ]:
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"{meaning} (default {default})")
    parser.add_argument("--layout", choices=LAYOUTS, default="plain", help="that the mounts write (default plain)")
    parser.add_argument("--encrypt", action="store_true", help="use an encrypted container")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--network", type=Path, help="a running localnet whose nodes may be stopped (default: its own)")
    where.add_argument("--sandbox", action="store_true", help="run on the sandbox instead of real nodes")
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
        if not (options.network or options.sandbox):
            localnet("up", home / "net", "--max-object-size", MAX_OBJECT_SIZE)
            stack.callback(localnet, "down", home / "net")
        if options.sandbox:
            network = stack.enter_context(Sandbox(home))
        else:
            network = RealNetwork(options.network or home / "net", home)
        preload_failing_fsync(home)
        soak = Soak(options, network, stack.enter_context(Relay(*network.endpoints)), home)
        try:
            soak.run()
        except Failed:
            pass
        except (AssertionError, NeoFSError, OSError, subprocess.TimeoutExpired) as error:
            soak.findings.append(Finding("error", "a command", str(error)))
        soak.report()
    if not soak.findings:
        shutil.rmtree(home)
    return 1 if soak.findings else 0


if __name__ == "__main__":
    sys.exit(main())
