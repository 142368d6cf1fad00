"""Picks the options that make a mount behave other than by default, for `status` to show."""

import contextlib
from datetime import datetime

from neofsfs.cli.config import values
from neofsfs.cli.config.options import ENDPOINTS, OPTIONS, SECRET, SWITCH, Option
from neofsfs.cli.config.sources import Config


def changed_options(config: Config) -> dict[str, str | bool]:
    defaults = Config([])
    shown = (option for option in OPTIONS.values() if option.is_flag and not _is_place_or_secret(option))
    changed = {option.name: _spell(config, option) for option in shown if config[option.name] != defaults[option.name]}
    if config.has("keep-versions") and not config["keep-versions"]:  # it overrides the container's default
        changed["no-keep-versions"] = True
    return changed


def _is_place_or_secret(option: Option) -> bool:
    return option.kind in (SECRET, ENDPOINTS) or option.kind.parse is values.path


def _spell(config: Config, option: Option) -> str | bool:
    if option.kind is SWITCH:
        return True
    if option.kind.parse is values.moment:  # "2h ago" would not stay true
        with contextlib.suppress(ValueError, OverflowError, OSError):
            return datetime.fromtimestamp(config[option.name]).astimezone().isoformat(timespec="seconds")
    return config.text(option.name)
