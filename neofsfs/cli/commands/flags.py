"""Makes click parameters from the table of options, and a layer of settings from what they received."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import click
from click.shell_completion import CompletionItem

from neofsfs.cli.config.layer import Layer
from neofsfs.cli.config.options import DIRECTORY, FILE, LISTS, OPTIONS, SECTIONS, SWITCH, Kind, Option
from neofsfs.cli.text import printable
from neofsfs.errors import UserError


class _AnyPath(click.Path):
    """Completes as a path does, but is never looked at: it may lie in a mount that is dead or slow."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value


ANY_PATH = _AnyPath()
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def parsed_by(kind: Kind) -> dict[str, Any]:
    """Returns the arguments for `click.option` that parse one command's own option as this kind."""

    def parse(_context: click.Context, _parameter: click.Parameter, text: str | None) -> object:
        try:
            return None if text is None else kind.parse(text.strip())
        except ValueError as error:
            raise click.BadParameter(f"cannot use '{printable(text)}': {error}") from None

    return {"metavar": kind.metavar, "callback": parse}


class TableCommand(click.Command):
    """A command with flags from the table of options, grouped alike in its help. `layer_of` reads their values."""

    def __init__(self, *arguments: Any, table: Iterable[Option], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.own_names = {parameter.name for parameter in self.params}  # they may be spelt like one in the table
        self.params.extend(parameter for option in table if option.is_flag for parameter in _parameters(option))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, records in option_sections(self, ctx).items():
            with formatter.section(title):
                formatter.write_dl(records)


def option_sections(command: click.Command, context: click.Context) -> dict[str, list[tuple[str, str]]]:
    """Returns the (spelling, help) of a command's visible options, by section. Its own are under "Options"."""
    titles = {_identifier(option.name): title for title, section in SECTIONS.items() for option in section}
    sections: dict[str, list[tuple[str, str]]] = {"Options": []}
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            is_shared = isinstance(command, TableCommand) and parameter.name not in command.own_names
            title = titles.get(parameter.name or "") if is_shared else None
            sections.setdefault(title or "Options", []).append(record)
    return sections


def _identifier(name: str) -> str:
    return name.replace("-", "_")


def _parameters(option: Option) -> list[click.Option]:
    spellings = [f"--{option.name}", *([f"-{option.short}"] if option.short else [])]
    if option.kind is SWITCH:
        return [
            click.Option(spellings, is_flag=True, help=option.description),
            click.Option([f"--{option.opposite}"], is_flag=True, hidden=True),
        ]

    def complete(_context: click.Context, _parameter: click.Parameter, typed: str) -> list[CompletionItem]:
        if option.kind in (FILE, DIRECTORY):
            return [CompletionItem(typed, type="file" if option.kind is FILE else "dir")]
        return [CompletionItem(word) for word in option.kind.choices if word.startswith(typed)]

    return [
        click.Option(
            spellings,
            metavar=option.kind.metavar,
            multiple=option.kind in LISTS,
            help=option.description,
            shell_complete=complete,
        )
    ]


@contextmanager
def as_usage_error() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise click.UsageError(str(error)) from None


def layer_of(flags: Mapping[str, Any]) -> Layer:
    layer = Layer()
    with as_usage_error():
        for option in OPTIONS.values():
            given, origin = flags.get(_identifier(option.name)), f"--{option.name}"
            if option.kind is SWITCH:
                if given or flags.get(_identifier(option.opposite)):
                    layer.add(option, str(bool(given)), origin)
            elif given is not None:
                for text in given if option.kind in LISTS else [given]:
                    layer.add(option, text, origin)
    return layer
