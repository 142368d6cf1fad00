"""Runs the quick, generic tests of xfstests that need no scratch device. `scripts/conformance` calls it.

The suite gets its own process and mount namespaces, because it kills programs by name and needs accounts of its own.
Some of its tests make the kernel drop the whole machine's clean caches; nothing else outside changes.
"""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from pathlib import Path
from xml.etree import ElementTree

from tests.support.mounts import COMMAND, isolated_environment, process_tree

_SETGID = "the kernel's FUSE leaves the setgid bit on a file that its group cannot execute"
EXCLUDED = {
    "504": "in a process namespace, the kernel's /proc/locks hides the lock of a process that has ended",
    "564": "it takes a loop device of the machine's",
    "568": "it expects fallocate to add to st_blocks, and a container has no space to reserve",
    "597": "it changes the machine's fs.protected_symlinks and fs.protected_hardlinks",
    "598": "it changes the machine's fs.protected_regular and fs.protected_fifos",
    "683": _SETGID,
    "684": _SETGID,
    "685": _SETGID,
    "704": "it loads a kernel module",
    "711": "it adds swap space to the machine",
    "731": "it loads a kernel module",
    "752": "it adds swap space to the machine",
}
if not int(re.search(r"CapEff:\t(\w+)", Path("/proc/self/status").read_text())[1], 16) >> 24 & 1:
    EXCLUDED["394"] = "it raises a hard limit, and this machine withholds CAP_SYS_RESOURCE"
_KEEP_STATE = "generic/477 | generic/777"  # they open file handles after a remount; every other remount is cold
_PROJECT = Path(__file__).resolve().parents[2]
_ACCOUNTS = ("fsgqa", "fsgqa2", "123456-fsgqa")

# xfstests takes these programs from PATH. It expects `mount -t fuse`, and that type from `df`.
_WRAPPERS = {
    "mount": """
        case " $* " in *remount*) exec {real} -i "$@" ;; *" $TEST_DEV $TEST_DIR ") ;; *) exec {real} "$@" ;; esac
        case "$seqnum" in {keep_state}) ;; *) rm -rf {local} ;; esac
        exec {command} mount {arguments} >>{log} 2>&1""",
    "umount": """
        case "$*" in "$TEST_DEV" | "$TEST_DIR") exec {command} unmount "$TEST_DIR" >>{log} 2>&1 ;; esac
        exec {real} "$@" """,
    "df": """
        [ $# -gt 2 ] || set -- "$@" "$TEST_DIR"
        {real} "$@" | sed s/fuse.neofs-mount/fuse/""",
}


def quick_tests(tree):
    folder = tree / "tests" / "generic"
    groups = (line.split() for line in (folder / "group.list").read_text().splitlines() if line[:1].isdigit())
    quick = (name for name, *tags in groups if "quick" in tags)
    return [name for name in quick if not re.search("^_require_scratch", (folder / name).read_text(), re.MULTILINE)]


def _write_wrappers(mount, directory):
    directory.mkdir()
    values = {
        "command": shlex.join(COMMAND),
        "arguments": shlex.join(map(str, mount.arguments)),
        "local": shlex.join(map(str, [mount.state_dir, mount.cache_dir])),
        "log": shlex.quote(str(mount.workdir / "commands.log")),
        "keep_state": _KEEP_STATE,
    }
    for name, script in _WRAPPERS.items():
        (directory / name).write_text(f"#!/bin/sh{script.format(real=shutil.which(name), **values)}\n")
        (directory / name).chmod(0o755)


def _private_mounts(work, needed):
    """Returns the commands that give the suite its accounts and its own /tmp, where it names files by process ID."""
    temporary, binds = work / "tmp", []
    temporary.mkdir()
    temporary.chmod(0o1777)
    for file, line in (("passwd", "{0}:*:{1}:{1}::/tmp:/bin/bash\n"), ("group", "{0}:*:{1}:\n")):
        added = (line.format(name, number) for number, name in enumerate(_ACCOUNTS, 61000))
        (work / file).write_text(Path("/etc", file).read_text() + "".join(added))
        binds.append(["--bind", work / file, f"/etc/{file}"])
    for path in (path for path in needed if path.is_relative_to("/tmp")):
        binds.append(["--bind", "--mkdir", path, temporary / path.relative_to("/tmp")])
    binds.append(["--rbind", temporary, "/tmp"])
    return "".join(f"mount {shlex.join(map(str, bind))}; " for bind in binds)


def _end_slow_tests(suite, time_limit):
    """Kills each test that outlasts the limit, with its children. Returns their names."""
    began, ended = {}, set()
    while suite.poll() is None:
        time.sleep(1)
        for pid in process_tree(suite.pid):
            with contextlib.suppress(OSError):
                test = re.search(rb"/tests/generic/(\d+)\0", Path(f"/proc/{pid}/cmdline").read_bytes())
                if test and time.monotonic() - began.setdefault(test[1], time.monotonic()) > time_limit:
                    ended.add(test[1].decode())
                    for each in process_tree(pid):
                        os.kill(each, signal.SIGKILL)
    return ended


def run(tree, mount, names, time_limit):
    """Takes a mount that is not running. Returns the tests' names by their outcome."""
    work, chosen = mount.workdir, [name for name in names if name not in EXCLUDED]
    _write_wrappers(mount, work / "bin")
    environment = isolated_environment(work / "home") | {
        "PATH": f"{work / 'bin'}:{os.environ['PATH']}",
        "PYTHONPATH": f"{_PROJECT}:{os.environ.get('PYTHONPATH', '')}".rstrip(":"),
        "HOST_OPTIONS": os.devnull,
        "FSTYP": "fuse",
        "TEST_DEV": mount.arguments[-2],
        "TEST_DIR": str(mount.path),
        "RESULT_BASE": str(work / "results"),
    }
    script = _private_mounts(work, [work, tree.resolve(), _PROJECT]) + './check -R xunit-quiet "$@"'
    namespaces = ["unshare", "--pid", "--kill-child", "--mount-proc"]
    argv = [*namespaces, "sh", "-ec", script, "sh", *(f"generic/{name}" for name in chosen)]
    with subprocess.Popen(argv, cwd=tree, env=environment, stdin=subprocess.DEVNULL) as suite:
        try:
            slow = _end_slow_tests(suite, time_limit)
        finally:
            suite.kill()
    outcomes = {"passed": [], "skipped": [], "excluded": sorted(set(names) - set(chosen)), "slow": [], "failed": []}
    report = ElementTree.parse(work / "results" / "result.xml")
    cases = {case.get("name"): {part.tag for part in case} for case in report.iter("testcase")}
    for name in chosen:
        tags = cases.get(f"generic/{name}", {"failure"})
        outcome = "failed" if "failure" in tags else "skipped" if "skipped" in tags else "passed"
        outcomes["slow" if name in slow else outcome].append(name)
    return outcomes
