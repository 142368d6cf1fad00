"""Everyday programs at work in a directory of a mount, for the tests and for scripts/conformance.

Each workload has `work` for a new directory and `check` for the same directory, which is run again after a cold
remount. `scratch` is a directory on the local disk, and `scale` the number of files or transactions.
"""

import os
import random
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

from tests.posix.trees import assert_same, snapshot

TIME_LIMIT = 900


class Workload:
    programs = ()

    def __init__(self, directory, scratch, scale):
        self.directory, self.scratch, self.scale = directory, scratch, scale
        directory.mkdir()
        scratch.mkdir(parents=True)

    def run(self, *argv, cwd=None, text=""):
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.scratch), "RESTIC_PASSWORD": "test"}
        # Entering the mount before exec could hold the interpreter's lock, which a sandbox in this process needs.
        done = subprocess.run(
            list(map(str, ["env", "--chdir", cwd or self.directory, *argv])),
            env=environment,
            input=text,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIME_LIMIT,
        )
        assert done.returncode == 0, f"{argv} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
        return done.stdout

    def plant(self, *, special=True):
        """A local tree with every kind of file and metadata that an ordinary user can make."""
        self.source, chance = self.scratch / "source", random.Random(1)
        for number in range(self.scale):
            file = self.source / f"d{number % 3}" / f"e{number % 2}" / f"file {number}"
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(chance.randbytes(chance.choice([0, 10, 3000, 70_000])))
            file.chmod(chance.choice([0o644, 0o600, 0o755, 0o444]))
        large = self.source / "large"
        large.write_bytes(chance.randbytes(1_500_000))
        (self.source / os.fsdecode(b"not utf-8 \xff")).write_bytes(b"odd")
        (self.source / "link").symlink_to("d0/e0/file 0")
        if special:
            os.link(large, self.source / "d1" / "second name")
            os.setxattr(large, "user.colour", b"\0blue")
            os.mkfifo(self.source / "fifo")
            (self.source / "sticky").mkdir(mode=0o1750)


class Git(Workload):
    programs = ("git",)

    def git(self, *arguments, **options):
        return self.run("git", "-c", "user.name=T", "-c", "user.email=t@example.com", *arguments, **options)

    def work(self):
        self.plant(special=False)
        for arguments in (["init"], ["add", "."], ["commit", "-m", "First"]):
            self.git(*arguments, cwd=self.source)
        self.git("clone", self.source, ".")
        self.git("mv", "d0", "moved")
        (self.directory / "large").write_text("small now")
        self.git("commit", "-am", "Second")
        self.git("gc", "--prune=now")

    def check(self):
        self.git("fsck", "--full", "--strict")
        assert self.git("status", "--porcelain") == ""
        assert self.git("log", "--format=%s").split() == ["Second", "First"]


class Tar(Workload):
    programs = ("tar",)

    def work(self):
        self.plant()
        self.run("tar", "-c", "--format=posix", "--xattrs", "-f", "../tree.tar", ".", cwd=self.source)
        self.run("tar", "-xp", "--xattrs", "-f", self.scratch / "tree.tar")

    def check(self):
        self.run("tar", "--compare", "-f", self.scratch / "tree.tar")
        assert_same(snapshot(self.directory), snapshot(self.source))
        for name in (".", "d0", "d0/e0", "sticky"):
            assert (self.directory / name).stat().st_mtime_ns == (self.source / name).stat().st_mtime_ns


class Rsync(Workload):
    programs = ("rsync",)

    def copy(self):
        return self.run("rsync", "-aHX", "--modify-window=-1", "--itemize-changes", f"{self.source}/", ".")

    def work(self):
        self.plant()
        assert "large" in self.copy()

    def check(self):
        assert self.copy() == ""
        assert_same(snapshot(self.directory), snapshot(self.source))


class Sqlite(Workload):
    programs = ("sqlite3",)
    modes = ("wal", "delete")

    def sql(self, mode, script):
        return self.run("sqlite3", "-bail", f"{mode}.db", text=f".timeout {TIME_LIMIT * 1000}\n{script}").split()

    def work(self):
        # Each row continues the count that it finds, so two transactions at once would leave a duplicate.
        insert = "BEGIN IMMEDIATE; INSERT INTO t SELECT count(*), randomblob(3000) FROM t; COMMIT;\n"
        for mode in self.modes:
            assert self.sql(mode, f"PRAGMA journal_mode = {mode}; CREATE TABLE t (n, data);") == [mode]
            with ThreadPoolExecutor() as processes:
                list(processes.map(self.sql, [mode] * 2, [insert * (self.scale // 4)] * 2))

    def check(self):
        for mode in self.modes:
            found = self.sql(mode, "PRAGMA integrity_check; PRAGMA journal_mode; SELECT count(DISTINCT n) FROM t;")
            assert found == ["ok", mode, str(self.scale // 4 * 2)]


class Make(Workload):
    programs = ("make", "cc", "ar")
    _RULES = """
sum: main.o libparts.a ; cc -o $@ $^
libparts.a: $(patsubst %.c,%.o,$(wildcard part*.c)) ; ar rcs $@ $^
"""

    def work(self):
        numbers = range(self.scale // 4)
        for number in numbers:
            (self.directory / f"part{number}.c").write_text(f"int part{number}(void) {{ return {number}; }}\n")
        declarations = "".join(f"int part{number}(void);\n" for number in numbers)
        total = " + ".join(f"part{number}()" for number in numbers)
        main = f'#include <stdio.h>\n{declarations}int main(void) {{ printf("%d", {total}); }}\n'
        (self.directory / "main.c").write_text(main)
        (self.directory / "Makefile").write_text(self._RULES)
        self.run("make", "-j2")

    def check(self):
        self.run("make", "--question")
        assert int(self.run("./sum")) == sum(range(self.scale // 4))


class Venv(Workload):
    def work(self):
        wheel, info = self.scratch / "greeting-1-py3-none-any.whl", "greeting-1.dist-info"
        with zipfile.ZipFile(wheel, "w") as archive:
            archive.writestr("greeting.py", "def main(): print('hello')")
            archive.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: greeting\nVersion: 1\n")
            archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
            archive.writestr(f"{info}/entry_points.txt", "[console_scripts]\ngreet = greeting:main\n")
            archive.writestr(f"{info}/RECORD", "")
        self.run(sys.executable, "-m", "venv", ".")
        self.run("bin/pip", "install", "--no-index", "--disable-pip-version-check", wheel)

    def check(self):
        assert self.run("bin/greet") == "hello\n"
        assert "greeting==1" in self.run("bin/pip", "list", "--format=freeze", "--disable-pip-version-check")


class Vim(Workload):
    programs = ("vim",)
    ways = ("yes", "no")  # of `backupcopy`: overwrite the file, or rename it away and write a new one

    def work(self):
        for way in self.ways:
            (self.directory / way).write_text("one\n")
            (self.directory / way).chmod(0o640)
            settings = f"set swapfile updatecount=1 directory=. writebackup backupskip= backupcopy={way}"
            self.run("vim", "-Nes", "-u", "NONE", "-c", settings, text=f"edit {way}\nnormal otwo\nw\ns/two/2/\nwq\n")

    def check(self):
        assert sorted(os.listdir(self.directory)) == sorted(self.ways)
        for file in self.directory.iterdir():
            assert (file.read_text(), file.stat().st_mode) == ("one\n2\n", 0o100640)


class Restic(Workload):
    programs = ("restic",)

    def restic(self, *arguments):
        return self.run("restic", "--no-cache", "--repo", self.directory, *arguments, cwd=self.source)

    def work(self):
        self.plant()
        self.restic("init")
        self.restic("backup", ".")

    def check(self):
        self.restic("check", "--read-data")
        target = self.scratch / f"restored-{os.urandom(4).hex()}"
        self.restic("restore", "latest", "--target", target)
        assert_same(snapshot(target), snapshot(self.source))


WORKLOADS = {kind.__name__.lower(): kind for kind in (Git, Tar, Rsync, Sqlite, Make, Venv, Vim, Restic)}
