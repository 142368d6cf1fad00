import io
import os
import sys

import pytest

from neofsfs.cli import main
from neofsfs.cli.config import sources
from neofsfs.cli.host import mount_table


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A home directory of the test's own, with no configuration anywhere."""
    for name in [name for name in os.environ if name.startswith(("NEOFS_MOUNT_", "XDG_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(sources, "SYSTEM_FILE", tmp_path / "etc.yaml")
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


@pytest.fixture
def cli(home, capsys, tmp_path, monkeypatch):
    """Runs a command in this process, and returns its exit status, output and error output.

    It sees no other test's mounts: `status` and `doctor` would report on them, and disturb them.
    """

    def is_in_sight(entry):
        return entry.type != mount_table.FILESYSTEM_TYPE or entry.mountpoint.is_relative_to(tmp_path)

    def run(*arguments):
        return main.run(list(map(str, arguments))), *capsys.readouterr()

    read_table = mount_table.read_table
    monkeypatch.setattr(mount_table, "read_table", lambda: list(filter(is_in_sight, read_table())))
    return run


@pytest.fixture
def type_in(monkeypatch, capsys):
    """Puts the commands on a terminal at which these lines are typed, and returns its input."""

    def type_in(*lines):
        monkeypatch.setattr(sys, "stdin", io.StringIO("".join(f"{line}\n" for line in lines)))
        for stream in (sys.stdin, sys.stderr):
            monkeypatch.setattr(stream, "isatty", lambda: True)
        return sys.stdin

    return type_in
