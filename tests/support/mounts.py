"""Runs the real `neofs-mount` command for tests. Every step has a time limit, and leaving the context leaves no
mount or process behind."""

import contextlib
import glob
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from neofsfs.cli.commands.sync import is_running
from neofsfs.cli.host import mount_table
from neofsfs.cli.host.control import Channel
from neofsfs.client.ids import encode_id

COMMAND = (sys.executable, "-m", "neofsfs")
TIME_LIMIT = 90


def isolated_environment(home):
    """This process's environment, but with a home directory and settings of its own."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NEOFS_MOUNT_", "XDG_"))}
    return kept | {"HOME": str(home)}


def run_command(*arguments, home, check=True, timeout=TIME_LIMIT, env=None, **options):
    """Runs `neofs-mount` with no terminal. `env` adds variables."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=isolated_environment(home) | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        start_new_session=True,
        **options,
    )
    assert not check or done.returncode == 0, f"{arguments} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


def require_fuse():
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("needs /dev/fuse")


def wait_until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {condition}"
        time.sleep(0.02)
    return result


def process_tree(pid):
    """The process and its descendants."""
    children = []
    for listing in glob.glob(f"/proc/{pid}/task/*/children"):  # Path.glob fails if the process ends meanwhile
        with contextlib.suppress(OSError):
            children += map(int, Path(listing).read_text().split())
    return [pid, *(descendant for child in children for descendant in process_tree(child))]


class Mount:
    """A mount whose mountpoint, state and cache lie in `workdir`. Entering the context starts it.

    `container` is a raw ID, or text as typed (`NAME:/SUBDIR`). With no `endpoints` it mounts `--sandbox`.
    `key_file` may be None. `options` is a list that may be changed between mounts.
    """

    def __init__(self, endpoints, key_file, container, workdir, *options):
        require_fuse()
        self.workdir = Path(workdir).resolve()
        self.path, self.state_dir, self.cache_dir = (self.workdir / name for name in ("mnt", "state", "cache"))
        self.endpoints, self.key_file, self.container = endpoints, key_file, container
        self.options = list(options)
        self.pid = None
        self.path.mkdir(parents=True, exist_ok=True)

    def __enter__(self):
        return self if self.pid else self.start()

    def __exit__(self, error_type, *_):
        if error_type:
            print(self.log()[-20_000:], file=sys.stderr)
        self.close()

    @property
    def arguments(self):
        """What follows `neofs-mount mount`."""
        common = ["--state-dir", self.state_dir, "--cache-dir", self.cache_dir, *self.options]
        if not self.endpoints:
            return ["--sandbox", *common, self.path]
        source = encode_id(self.container) if isinstance(self.container, bytes) else self.container
        wallet = ["-w", self.key_file] if self.key_file else []
        return ["-r", ",".join(self.endpoints), *wallet, *common, source, self.path]

    def run(self, *arguments, **options):
        """Any `neofs-mount` command. It must succeed unless `check=False`."""
        return run_command(*arguments, home=self.workdir / "home", **options)

    def start(self):
        """Also recovers after `kill`."""
        try:
            self.started = self.run("mount", *self.arguments)
            self.pid = Channel.of(self.path).request("status", patience=TIME_LIMIT)["pid"]  # saves a process
        except BaseException:
            self.close()
            raise
        return self

    def sync(self, path="", **options):
        return self.run("sync", self.path / path, **options)

    def status(self):
        return json.loads(self.run("status", self.path, "--json").stdout)

    def log(self):
        log = self.state_dir / "mount.log"
        return log.read_text() if log.exists() else ""

    def unmount(self, *, wait=True):
        """Without `wait` the command may report unsent work, but must still unmount."""
        done = self.run("unmount", self.path, *([] if wait else ["--no-wait"]), check=wait)
        assert not mount_table.is_ours(self.path), done.stderr
        self.pid = None
        return done

    def kill(self, *, workers=False):
        """kill -9, which leaves a dead mount. The workers must end by themselves unless `workers` kills them too."""
        pids, self.pid = process_tree(self.pid), None
        for pid in pids if workers else pids[:1]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not any(map(is_running, pids)))

    def remount(self, *, cold=True):
        """A cold mount has nothing local, so all that it shows comes from the network."""
        if self.pid:
            self.unmount()
        if cold:
            shutil.rmtree(self.cache_dir, ignore_errors=True)
            for entry in self.state_dir.iterdir():
                if not entry.is_dir():
                    entry.unlink()
                elif entry.name != "sandbox":  # that is the network itself
                    shutil.rmtree(entry)
        return self.start()

    def close(self):
        try:
            if self.pid and is_running(self.pid):
                self.kill(workers=True)
        finally:
            while mount_table.is_ours(self.path):
                mount_table.clear_dead(self.path)
