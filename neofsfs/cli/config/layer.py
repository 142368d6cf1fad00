"""One source of settings, such as a file or the flags, whose values are parsed as they are added."""

from typing import Any, NamedTuple

from neofsfs.cli.config.options import LISTS, SECRET, Option
from neofsfs.cli.text import printable
from neofsfs.errors import UserError

LONGEST_VALUE = 8192


class Setting(NamedTuple):
    value: Any
    origin: str  # where the user wrote it, for messages
    text: str = ""  # as it was written


class Layer(dict[str, Setting]):
    def add(self, option: Option, text: str, origin: str, *, negated: bool = False) -> None:
        if len(text) > LONGEST_VALUE:
            raise UserError(f"{origin}: the value is longer than {LONGEST_VALUE} characters")
        try:
            value: Any = option.kind.parse(text if option.kind is SECRET else text.strip())
            if option.kind in LISTS and option.name in self:
                value = option.kind.parse(text := f"{self[option.name].text},{text}")
        except ValueError as error:
            raise UserError(f"{origin}: cannot use '{printable(text[:80])}': {error}") from None
        self[option.name] = Setting(not value if negated else value, origin, "" if option.kind is SECRET else text)
