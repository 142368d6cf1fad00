"""The `install` command: the mount(8) helper, systemd units, man pages and shell completions for this very copy."""

import os
import shlex
import sys
from pathlib import Path

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

from neofsfs.cli.commands.flags import ANY_PATH
from neofsfs.cli.text import PROGRAM, printable, say, warn
from neofsfs.errors import UserError

SYSTEM_PREFIXES = (Path("/usr"), Path("/usr/local"))
HELPER_DIRECTORY = Path("/sbin")  # the only place where mount(8) looks
FISH_LOCAL_DIRECTORY = Path("/etc/fish/completions")  # fish looks in /usr/local only if XDG_DATA_DIRS says so
UNIT = """\
[Unit]
Description=NeoFS mount %i
Documentation=man:mount.neofs(8)
{ordering}
[Service]
Type=notify
ExecStart={command} mount --foreground --config "%E/neofs-mount/%i.yaml"
# Only the main process is told to stop, so that its workers can finish the uploads. That takes as long as it takes,
# but ends by itself when the network is unreachable: what is unsent then waits for the next start.
KillMode=mixed
TimeoutStopSec=infinity
Restart=on-failure
RestartSec=5
SyslogIdentifier=neofs-mount

[Install]
WantedBy={target}
"""
SYSTEM_ORDERING = "Wants=network-online.target\nAfter=network-online.target\nBefore=remote-fs.target\n"


def _unit_word(word: str) -> str:
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'


def files_for(prefix: Path, python: Path) -> dict[Path, str]:
    """Returns the text of each file to install."""
    from neofsfs.cli.commands.manual import pages
    from neofsfs.cli.main import COMPLETION_VARIABLE, cli

    # The interpreter by its full path, because neither mount(8) nor systemd has the user's PATH.
    command = [str(python), "-P", "-m", "neofsfs"]
    helper = f'#!/bin/sh\nexec {shlex.join(command)} mount-helper "$@"\n'
    helpers = HELPER_DIRECTORY if prefix in SYSTEM_PREFIXES else prefix / "sbin"
    start = " ".join([_unit_word(command[0]), *command[1:]])
    units = {
        "lib/systemd/system": UNIT.format(command=start, ordering=SYSTEM_ORDERING, target="multi-user.target"),
        "share/systemd/user": UNIT.format(command=start, ordering="", target="default.target"),
    }
    fish = FISH_LOCAL_DIRECTORY if prefix == Path("/usr/local") else prefix / "share/fish/vendor_completions.d"
    completions = {
        prefix / "share/bash-completion/completions" / PROGRAM: BashComplete,
        prefix / f"share/zsh/site-functions/_{PROGRAM}": ZshComplete,
        fish / f"{PROGRAM}.fish": FishComplete,
    }
    return {
        **{helpers / f"mount.{type}": helper for type in ("neofs", f"fuse.{PROGRAM}")},
        **{prefix / directory / f"{PROGRAM}@.service": text for directory, text in units.items()},
        **{prefix / f"share/man/man{name[-1]}" / name: text for name, text in pages().items()},
        **{path: shell(cli, {}, PROGRAM, COMPLETION_VARIABLE).source() for path, shell in completions.items()},
    }


@click.command()
@click.option("--prefix", type=ANY_PATH, metavar="DIR", help="Default: /usr/local for root, otherwise ~/.local.")
@click.option("--destdir", type=ANY_PATH, metavar="DIR", default="/", help="Stage the files below DIR, for a package.")
@click.option("--remove", is_flag=True, help="Remove the files instead.")
def install(prefix: str | None, destdir: str, remove: bool) -> None:
    """Install the mount(8) helper, systemd units, man pages and completions.

    Completions are for bash, zsh and fish. The helper and the units run this copy of the program. With the prefix
    /usr or /usr/local the helper goes to /sbin, the only place where mount(8) finds it.
    """
    chosen = prefix or ("/usr/local" if os.geteuid() == 0 else "~/.local")
    python, stage = Path(sys.executable), os.path.abspath(destdir)
    if python.is_relative_to(stage):  # it is being packaged too
        python = "/" / python.relative_to(stage)
    os.umask(0o022)
    for file, text in files_for(Path(os.path.abspath(os.path.expanduser(chosen))), python).items():
        path = Path(destdir) / file.relative_to("/")
        try:
            path.unlink(missing_ok=True)  # replaces a link, such as pipx makes, and not what it points to
            if not remove:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text)
                path.chmod(0o755 if text.startswith("#!") else 0o644)
        except OSError as error:
            raise UserError(f"cannot change {printable(path)}: {error.strerror}; use sudo or --prefix") from None
        say(f"{'Removed' if remove else 'Wrote'} {path}")
    if not remove and os.geteuid() == 0 and Path(__file__).stat().st_uid != 0:
        warn(
            f"root will run the code in {printable(Path(__file__).parents[2])}, which another user can change.\n"
            "On a shared machine, install neofs-mount as root first."
        )
