"""Adds settings to the end of a configuration file, and leaves what is in it as it is."""

import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

import yaml

from neofsfs.cli.config.file import LARGEST_FILE, read_config
from neofsfs.cli.config.sources import Config, read_files, user_file
from neofsfs.cli.text import printable, warn
from neofsfs.errors import UserError
from neofsfs.textfile import read_text


class ConfigFile:
    """The chosen file, or else the user's. It need not exist yet."""

    def __init__(self, chosen: Path | None) -> None:
        self.path = chosen or user_file()
        self._own = read_files(self.path) if os.path.exists(self.path) else Config([])
        self.saved = self._own if chosen else read_files(None)  # with what the machine's and neofs-cli's files add

    def check_agrees(self, config: Config) -> None:
        """Refuses a network or account other than the one to which this file would lead later commands."""
        for name in ("rpc-endpoint", "wallet", "address"):
            if self._own[name] and self._own[name] != config[name]:
                raise UserError(
                    f"{self._own.origin(name)} is already set to something else, and is left as it is.\n"
                    "Change that line, or start a second file with --config NEW_FILE."
                )

    def add(self, settings: Mapping[str, object]) -> list[str]:
        """Saves the settings that are new, and returns their names. If it cannot, it says which lines to add."""
        new = {
            name: str(value) if isinstance(value, Path) else value
            for name, value in settings.items()
            if value and value != self.saved[name] and not self._own[name]
        }
        lines = yaml.safe_dump(new, sort_keys=False, allow_unicode=True, width=LARGEST_FILE)
        try:
            if new:
                _append(Path(os.path.realpath(self.path)), lines)
        except (OSError, UserError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not one `key: value` a line"
            warn(f"cannot add to {printable(self.path)}: {cause}. Add this yourself:\n{lines.rstrip()}")
            return []
        return list(new)


def _append(path: Path, lines: str) -> None:
    old = read_text(path, "configuration file", LARGEST_FILE) if path.exists() else ""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        draft.touch(mode=0o600)
        with draft.open("w", encoding="utf-8") as file:
            file.write(old.removesuffix("\n") + "\n" + lines if old else lines)
            file.flush()
            os.fsync(file.fileno())
        read_config(draft)  # JSON, for one, takes no lines after its end
        if path.exists():
            shutil.copymode(path, draft)
            os.chown(draft, path.stat().st_uid, path.stat().st_gid)
        draft.replace(path)
