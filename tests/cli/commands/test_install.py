"""The man pages, units and completions, checked by the programs that read them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from neofsfs.cli.commands import manual
from neofsfs.cli.config.options import OPTIONS
from tests.support.mounts import run_command

ROOT = Path(__file__).parents[3]


def require(program):
    return shutil.which(program) or pytest.skip(f"needs {program}")


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    run_command("install", "--prefix", prefix, home=prefix)
    return prefix


def test_the_man_pages_are_current():
    committed = {page.name: page.read_text() for page in (ROOT / "man").iterdir()}
    assert committed == manual.pages(), "run scripts/generate-man"


def test_the_man_page_has_every_flag_of_every_help(cli):
    page = (ROOT / "man/neofs-mount.1").read_text().replace("\\-", "-")
    for context in manual.leaf_commands():
        assert f'.SS "{context.command_path} ' in page
        for flag in re.findall(r"--[a-z-]+[a-z]", cli(*context.command_path.split()[1:], "--help")[1]):
            assert flag in page


def test_the_docs_name_every_option():
    text = (ROOT / "docs/configuration.md").read_text()
    assert [name for name in OPTIONS if f"`{name}`" not in text] == []


def test_the_man_pages_format_without_warnings(prefix):
    pages = sorted(prefix.glob("share/man/man?/*"))
    assert len(pages) == 3
    for page in pages:
        done = subprocess.run([require("groff"), "-man", "-ww", "-Tutf8", page], capture_output=True, check=True)
        assert done.stderr == b""


def test_systemd_accepts_the_unit(prefix):
    unit = prefix / "lib/systemd/system/neofs-mount@.service"
    assert {"Type=notify", "KillMode=mixed", "TimeoutStopSec=infinity"} <= set(unit.read_text().split("\n"))
    command = [require("systemd-analyze"), "verify", "--man=no", unit.with_name("neofs-mount@photos.service")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "neofs-mount" in done.stderr) == (0, False), done.stderr


def run_shell(*command):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return subprocess.check_output(command, env=os.environ | {"PATH": path}, text=True, timeout=60).split()


@pytest.mark.parametrize(
    ("typed", "expected"),
    [("unm", "unmount"), ("container del", "delete"), ("--keep", "--keep-versions"), ("--split d", "dynamic")],
)
def test_bash_completes(prefix, typed, expected):
    script = f"""source {prefix}/share/bash-completion/completions/neofs-mount
        COMP_WORDS=(neofs-mount {typed}) COMP_CWORD={len(typed.split())}
        _neofs_mount_completion neofs-mount; echo "${{COMPREPLY[@]}}" """
    assert run_shell("bash", "-c", script) == [expected]


def test_fish_completes(prefix):
    script = f"source {prefix}/share/fish/vendor_completions.d/neofs-mount.fish; complete -C 'neofs-mount unm'"
    assert run_shell(require("fish"), "--no-config", "-c", script)[0] == "unmount"


def test_zsh_finds_its_completion(prefix):
    script = f"fpath+=({prefix}/share/zsh/site-functions); autoload compinit; compinit -uD; echo $_comps[neofs-mount]"
    assert run_shell(require("zsh"), "-fc", script) == ["_neofs-mount"]


def test_the_helper_goes_where_mount_looks_and_remove_undoes_it_all(tmp_path):
    arguments = "install", "--prefix", "/usr/local", "--destdir", tmp_path
    run_command(*arguments, home=tmp_path)
    assert sorted(os.listdir(tmp_path / "sbin")) == ["mount.fuse.neofs-mount", "mount.neofs"]
    assert (tmp_path / "etc/fish/completions/neofs-mount.fish").is_file()
    run_command(*arguments, "--remove", home=tmp_path)
    assert [path for path in tmp_path.rglob("*") if not path.is_dir()] == []
