import os

import pytest

from neofsfs.cli import main
from neofsfs.cli.config import sources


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
def cli(home, capsys):
    """Runs a command in this process, and returns its exit status, output and error output."""

    def run(*arguments):
        return main.run(list(map(str, arguments))), *capsys.readouterr()

    return run
