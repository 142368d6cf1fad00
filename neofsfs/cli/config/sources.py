"""Merges the sources of settings: flags and `-o` win over the environment, which wins over the files."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from neofsfs.cli.config.layer import Layer, Setting
from neofsfs.cli.config.options import OPTIONS, PUBLIC_NETWORKS, SECRET, SWITCH, VARIABLE_PREFIX, look_up
from neofsfs.cli.text import PROGRAM, suggestion, warn
from neofsfs.errors import UserError

SYSTEM_FILE = Path("/etc/neofs-mount/config.yaml")


class Config:
    """Every option's value, by name. Later layers win over earlier ones."""

    def __init__(self, layers: Iterable[Layer], files: Iterable[Path] = ()) -> None:
        self.files = list(files)
        self._given = Layer()
        for layer in layers:
            self._apply(layer)

    def _apply(self, layer: Layer) -> None:
        # An account belongs to its wallet, and either way of giving a password or the nodes replaces the other.
        if "wallet" in layer and "wallet" in self._given and layer["wallet"].value != self["wallet"]:
            self._given.pop("address", None)
        if "password" in layer:
            self._given.pop("password-file", None)
        if "rpc-endpoint" in layer:
            self._given.pop("network", None)
        self._given.update(layer)
        if network := layer.get("network"):
            if endpoints := layer.get("rpc-endpoint"):
                raise UserError(f"{network.origin} and {endpoints.origin} both choose the nodes; keep one")
            self._given["rpc-endpoint"] = Setting(PUBLIC_NETWORKS[network.value], network.origin)

    def updated(self, layer: Layer) -> "Config":
        """Returns a copy in which the layer wins."""
        config = Config([], self.files)
        config._given.update(self._given)
        config._apply(layer)
        return config

    def with_value(self, name: str, value: object) -> "Config":
        return self.updated(Layer({name: Setting(value, f"--{name}")}))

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

    def has(self, name: str) -> bool:
        return name in self._given

    def origin(self, name: str) -> str:
        return self._given[name].origin


def load_config(command_line: Layer) -> Config:
    environment = read_environment()
    chosen = Config([environment, command_line])["config"]
    return read_files(chosen).updated(environment).updated(command_line)


def read_files(chosen: Path | None) -> Config:
    """Returns what the chosen file says, or else the usual ones."""
    files = [(chosen, False)] if chosen else _usual_files()
    layers = []
    for path, foreign in files:
        from neofsfs.cli.config.file import read_config  # YAML is slow to import

        layers.append(read_config(path, foreign=foreign))
    return Config(layers, [path for path, _ in files])


def user_file() -> Path:
    from platformdirs import user_config_path

    return user_config_path(PROGRAM) / "config.yaml"


def _usual_files() -> list[tuple[Path, bool]]:
    """Returns the readable default files, weakest first, and whether each belongs to another program."""
    candidates = [
        (Path(os.path.expanduser("~/.config/neofs-cli/config.yaml")), True),
        (SYSTEM_FILE, False),
        (user_file(), False),
    ]
    return [(path, foreign) for path, foreign in candidates if os.access(path, os.R_OK)]


def read_environment() -> Layer:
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
