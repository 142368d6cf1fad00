"""Merges the sources of settings: flags and `-o` win over the environment, which wins over the files."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from neofsfs.cli.config.layer import Layer
from neofsfs.cli.config.options import OPTIONS, SECRET, SWITCH, VARIABLE_PREFIX, look_up
from neofsfs.cli.text import PROGRAM, suggestion, warn

SYSTEM_FILE = Path("/etc/neofs-mount/config.yaml")


class Config:
    """Every option's value, by name. Later layers win over earlier ones."""

    def __init__(self, layers: Iterable[Layer], files: Iterable[Path] = ()) -> None:
        self.files = list(files)
        self._given = Layer()
        for layer in layers:
            # An account belongs to its wallet, and either way of giving a password replaces the other.
            if "wallet" in layer and "wallet" in self._given and layer["wallet"].value != self["wallet"]:
                self._given.pop("address", None)
            if "password" in layer:
                self._given.pop("password-file", None)
            self._given.update(layer)

    def __getitem__(self, name: str) -> Any:
        option = OPTIONS[name]
        if name in self._given:
            value = self._given[name].value
            return value.absolute() if isinstance(value, Path) else value
        if option.kind is SWITCH:
            return False
        return option.kind.parse(option.default) if option.default else None

    def paths(self) -> list[Path]:
        """Returns every file and directory that the configuration names or was read from."""
        return [*self.files, *(self[name] for name, given in self._given.items() if isinstance(given.value, Path))]

    def text(self, name: str) -> str:
        return self._given[name].text.strip()

    def origin(self, name: str) -> str:
        return self._given[name].origin


def load_config(command_line: Layer) -> Config:
    environment = _environment()
    chosen = Config([environment, command_line])["config"]
    files = [(chosen, False)] if chosen else _usual_files()
    layers = []
    for path, foreign in files:
        from neofsfs.cli.config.file import read_config  # YAML is slow to import

        layers.append(read_config(path, foreign=foreign))
    return Config([*layers, environment, command_line], [path for path, _ in files])


def _usual_files() -> list[tuple[Path, bool]]:
    """Returns the readable default files, weakest first, and whether each belongs to another program."""
    from platformdirs import user_config_path

    candidates = [
        (Path(os.path.expanduser("~/.config/neofs-cli/config.yaml")), True),
        (SYSTEM_FILE, False),
        (user_config_path(PROGRAM) / "config.yaml", False),
    ]
    return [(path, foreign) for path, foreign in candidates if os.access(path, os.R_OK)]


def _environment() -> Layer:
    layer = Layer()
    for variable, text in os.environ.items():
        if not variable.startswith(VARIABLE_PREFIX):
            continue
        name = variable.removeprefix(VARIABLE_PREFIX)
        if found := look_up(name):
            option, negated = found
            if text or option.kind is SECRET:
                layer.add(option, text, variable, negated=negated)
        elif hint := suggestion(name, [option.variable.removeprefix(VARIABLE_PREFIX) for option in OPTIONS.values()]):
            warn(f"ignoring the unknown variable {variable}{hint}")
    return layer
