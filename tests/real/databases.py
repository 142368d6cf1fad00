"""SQLite and PostgreSQL behind one interface: a table of numbered rows, committed one at a time.

Each runs in other processes, since a mapped file in a killed mount would end this one.
"""

import contextlib
import hashlib
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.support.mounts import wait_until

_TIME_LIMIT = 300


class Ended(OSError):
    """The database's client ended before it answered."""


def value_of(number):
    return hashlib.sha512(str(number).encode()).hexdigest()


class Session:
    """A command-line client that stops at the first error."""

    def __init__(self, client):
        self._client = client

    def ask(self, statements):
        """Runs the statements. Returns the lines that they printed, once all have finished."""
        with contextlib.suppress(BrokenPipeError):
            os.write(self._client.stdin.fileno(), f"{statements}\nSELECT 'finished';\n".encode())
        lines = []
        for line in self._client.stdout:
            if line == "finished\n":
                return lines
            lines.append(line.rstrip("\n"))
        raise Ended("\n".join(lines))

    def create_table(self):
        self.ask("CREATE TABLE t (n integer PRIMARY KEY, value text);")

    def commit(self, number):
        self.ask(f"INSERT INTO t VALUES ({number}, '{value_of(number)}');")

    def count_rows(self):
        """Checks that the rows are those of commits 0, 1, 2 and so on. Returns how many there are."""
        rows = self.ask("SELECT n, value FROM t ORDER BY n;")
        assert rows == [f"{number}|{value_of(number)}" for number in range(len(rows))]
        return len(rows)


@contextlib.contextmanager
def _session(*argv):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(list(map(str, argv)), text=True, **pipes) as client:
        yield Session(client)


class Sqlite:
    programs = ("sqlite3",)
    file_name = "data.db"

    def __init__(self, journal_mode, padding=0):
        """`padding` is the bytes in another table, which make the file large from the start."""
        self._journal_mode, self._padding = journal_mode, padding

    def create(self, directory):
        directory.mkdir()
        with self.open(directory) as session:
            session.create_table()
            session.ask(f"CREATE TABLE padding AS SELECT randomblob({self._padding});")

    @contextlib.contextmanager
    def open(self, directory):
        with _session("sqlite3", "-batch", "-bail", "-init", os.devnull, directory / self.file_name) as session:
            # Deleting a rollback journal is the commit, and only EXTRA syncs the directory after it.
            mode = session.ask(f"PRAGMA synchronous = EXTRA; PRAGMA journal_mode = {self._journal_mode};")
            assert mode == [self._journal_mode]
            yield session

    def check(self, session):
        assert session.ask("PRAGMA integrity_check;") == ["ok"]


class Postgres:
    """It refuses to run as root, so root runs it as nobody, who needs `mount_options` and a way to the mountpoint."""

    programs = ("initdb", "postgres", "psql", "pg_isready")
    mount_options = ("--allow-other",) if os.geteuid() == 0 else ()

    def __init__(self, *initdb_options):
        self._initdb_options = initdb_options
        self._user = pwd.getpwnam("nobody") if os.geteuid() == 0 else None

    def create(self, directory):
        """Makes the cluster on the local disk and copies it, which saves a thousand fsyncs. The caller syncs."""
        with self._scratch() as scratch:
            argv = ["initdb", "--no-sync", "--data-checksums", "--no-locale", "-A", "trust", "-U", "test"]
            with self._start(scratch, *argv, *self._initdb_options, scratch / "data") as initdb:
                assert initdb.wait(_TIME_LIMIT) == 0, (scratch / "log").read_text()
            with self.open(scratch / "data") as session:
                session.create_table()
                session.ask("CREATE EXTENSION amcheck; UPDATE pg_database SET datistemplate = false;")
                session.ask("DROP DATABASE template0; DROP DATABASE template1;")  # two thirds of the files
            subprocess.run(["cp", "-a", scratch / "data", directory], check=True, timeout=_TIME_LIMIT)

    @contextlib.contextmanager
    def open(self, directory):
        with self._scratch() as scratch:
            address = ["-h", scratch, "-p", "5432", "-U", "test", "-d", "postgres"]
            settings = ["-k", scratch, "-p", "5432", "-c", "listen_addresses=", "-c", "restart_after_crash=off"]

            def is_ready():
                assert server.poll() is None, (scratch / "log").read_text()
                return subprocess.run(["pg_isready", "-q", *address]).returncode == 0

            with self._start(scratch, "postgres", "-D", directory, *settings) as server:
                try:
                    wait_until(is_ready, _TIME_LIMIT)
                    with _session("psql", "-XqAt", "-v", "ON_ERROR_STOP=1", *address) as session:
                        yield session
                    server.send_signal(signal.SIGINT)  # ends with a checkpoint
                    server.wait(_TIME_LIMIT)
                finally:
                    server.send_signal(signal.SIGQUIT)

    def check(self, session):
        assert session.ask("SELECT * FROM verify_heapam('t');") == []
        session.ask("SELECT bt_index_parent_check('t_pkey', heapallindexed => true);")  # damage is an error

    @contextlib.contextmanager
    def _scratch(self):
        with tempfile.TemporaryDirectory(prefix="postgres-") as scratch:
            if self._user:
                shutil.chown(scratch, self._user.pw_uid, self._user.pw_gid)
            yield Path(scratch)

    def _start(self, scratch, *argv):
        user = {"user": self._user.pw_uid, "group": self._user.pw_gid, "extra_groups": []} if self._user else {}
        with (scratch / "log").open("w") as log:
            return subprocess.Popen(argv, cwd=scratch, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **user)
