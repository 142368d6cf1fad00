"""Shows dates, and makes sure of the age that a deleting command was given."""

import time
from typing import NamedTuple

import click

from neofsfs.cli.config import values
from neofsfs.cli.config.options import Kind
from neofsfs.cli.text import can_ask, warn


class Age(NamedTuple):
    seconds: float
    text: str

    def say_unit(self, *, ask: bool) -> None:
        """A bare number is seconds, and whoever meant days would lose that much history."""
        if self.seconds and not self.text[-1].isalpha():
            warn(f"--older-than {self.text} has no unit and is taken as seconds; {self.text}d would be days")
            if ask and can_ask():
                click.confirm("Go on with seconds?", abort=True, err=True)


AGE = Kind("TIME", lambda text: Age(values.duration(text), text))


def format_date(timestamp: float) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(timestamp))
    except (OverflowError, OSError, ValueError):  # other clients may write any number
        return str(timestamp)
