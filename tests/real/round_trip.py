"""Everyday work through a mount, witnessed by the network's own CLI."""

import filecmp
import os
import random
import subprocess
from pathlib import Path


def run(*argv, **options):
    done = subprocess.run(
        list(map(str, argv)), capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=600, **options
    )
    assert done.returncode == 0, f"{argv}\n{done.stdout}{done.stderr}"
    return done.stdout + done.stderr


def write_random(path, size):
    generator = random.Random(f"{path.name}{size}")
    with path.open("wb") as file:
        for offset in range(0, size, 1 << 20):
            file.write(generator.randbytes(min(1 << 20, size - offset)))
    return path


def settle(mount):
    mount.sync(timeout=600)
    mount.remount()


def check_files_go_both_ways(network, container_id, mount, limit, tmp_path):
    """With the usual object limit of 64 MiB, the largest file has 200 MiB."""
    sizes = (0, 1, limit, limit * 25 // 8)
    local = tmp_path / "tree"
    (local / "sub").mkdir(parents=True)
    for size in sizes:
        write_random(local / "sub" / str(size), size)
    for name in ("moved", "overwritten"):
        (local / name).write_text("first")
    run("cp", "-r", local, mount.path)
    mount.sync(timeout=600)
    for tree in (local, mount.path / "tree"):
        run("mv", tree / "moved", tree / "sub" / "here")
        (tree / "overwritten").write_text("second, and longer")
    foreign = write_random(tmp_path / "foreign", limit + 5000)
    network.object_cli("put", container_id, "--file", foreign, "--attributes", "FilePath=in/foreign", "--no-progress")
    settle(mount)

    with (mount.path / "in/foreign").open("rb") as theirs, foreign.open("rb") as original:
        assert os.pread(theirs.fileno(), 2000, limit - 1000) == os.pread(original.fileno(), 2000, limit - 1000)
    run("cmp", foreign, mount.path / "in/foreign")
    assert str(sizes[-1]) in run("ls", "-lR", mount.path)
    run("diff", "-r", local, mount.path / "tree")
    assert network.find(container_id, "--root", "--filters", "FilePath EQ tree/moved") == []
    for path in filter(Path.is_file, local.rglob("*")):
        (only,) = network.find(container_id, "--root", "--filters", f"FilePath EQ {path.relative_to(tmp_path)}")
        # Nodes add padding to a whole Get of a one-byte EC object, whoever stored it, so that is read as a range.
        verb, how = ("range", "--range=0:1") if path.stat().st_size == 1 else ("get", "--no-progress")
        network.object_cli(verb, container_id, "--oid", only, "--file", tmp_path / "got", how)
        assert filecmp.cmp(tmp_path / "got", path, shallow=False), path
        (tmp_path / "got").unlink()

    run("rm", "-r", mount.path / "tree", mount.path / "in")
    settle(mount)
    assert os.listdir(mount.path) == []
    assert network.find(container_id, "--root", "--filters", "FilePath COMMON_PREFIX tree") == []
