"""Reads a YAML configuration file, ours or neofs-cli's.

Values are taken as text and parsed like flags, so `umask: 022` and `password: 0123` mean what they say.
No message quotes a line of the file: it may hold the password.
"""

import re
from pathlib import Path

import yaml

from neofsfs.cli.config.layer import Layer, Setting
from neofsfs.cli.config.options import DIRECTORY, FILE, LISTS, OPTIONS, SECRET, Option, look_up
from neofsfs.cli.text import printable, suggestion, warn
from neofsfs.errors import UserError
from neofsfs.textfile import NESTING_MAX, read_text, too_deep

LARGEST_FILE = 64 << 10
NEOFS_CLI_ONLY_KEYS = frozenset({"verbose", "ttl", "xhdr", "generate-key", "endpoint", "await"})
# The indent, key and colon of a line, and the blanks before its comment or end: never the inside of a value.
_KEY_BLANKS = re.compile(r"""^[^\S\n]*(?:["'\w-]+[^\S\n]*:[^\S\n]*)?|(?<=\S)[^\S\n]+(?=#[^"'\n]*$|$)""", re.MULTILINE)
_NULL = ("", "~", "null", "Null", "NULL")


def read_config(path: Path, *, foreign: bool = False) -> Layer:
    """Reads a file into a layer. In a `foreign` one, written for another program, an unknown key only warns."""
    layer = Layer()
    for key, value in _entries(path):
        name = str(key.value).strip()
        where = _place(path, key.start_mark.line)
        if name.lower() in NEOFS_CLI_ONLY_KEYS:
            continue
        found = look_up(name)
        if found is None or found[0].name == "config":
            shown = re.split(r"[:=\s]", name)[0][:60]
            hint = suggestion(shown.lower(), OPTIONS.keys() - {"config"}) or "; see `man neofs-mount.yaml`"
            message = f"{where}: unknown key '{printable(shown)}'{hint}"
            if not foreign:
                raise UserError(message)
            warn(message)
            continue
        option, negated = found
        if option.name in layer:
            raise UserError(f"{where}: {option.name} is set twice; keep one")
        for text in _texts(option, value, where):
            layer.add(option, text, f"{where}, {option.name}", negated=negated)
        if option.kind in (FILE, DIRECTORY) and option.name in layer:
            setting = layer[option.name]
            layer[option.name] = Setting(_resolve_path(setting.value, option, path), setting.origin)
    return layer


def _place(path: Path, line: int) -> str:
    return f"{printable(path)}, line {line + 1}"


def _entries(path: Path) -> list[tuple[yaml.Node, yaml.Node]]:
    text = read_text(path, "configuration file", LARGEST_FILE)
    try:
        root = _compose(text, path)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        raise UserError(
            f"{_place(path, mark.line if mark else 0)}: not valid YAML.\n"
            "Write one `key: value` a line, and put quotes around values with special characters."
        ) from None
    except yaml.YAMLError:
        raise UserError(f"{printable(path)} is not a YAML text file") from None
    if root is None or _is_null(root):
        return []
    if not isinstance(root, yaml.MappingNode) or not all(isinstance(key, yaml.ScalarNode) for key, _ in root.value):
        raise UserError(f"{printable(path)}: expected one `key: value` a line, with a space after the colon")
    return list(root.value)


def _compose(text: str, path: Path) -> yaml.Node | None:
    # PyYAML knows only the plain space as a blank. Editors insert tabs, and web pages hand out no-break spaces.
    text = _KEY_BLANKS.sub(lambda match: re.sub(r"[^ \S]", " ", match[0]), text)
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):  # unlike composing, this does not recurse
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > NESTING_MAX:
            raise too_deep(printable(path))
    root: yaml.Node | None = yaml.compose(text, yaml.BaseLoader)
    return root


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value in _NULL


def _texts(option: Option, node: yaml.Node, where: str) -> list[str]:
    nodes = node.value if option.kind in LISTS and isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(item, yaml.ScalarNode) and item.tag == yaml.BaseLoader.DEFAULT_SCALAR_TAG for item in nodes):
        raise UserError(f"{where}: {option.name} takes a plain value; put quotes around one with special characters")
    return [item.value for item in nodes if not _is_null(item) and (item.value or option.kind is SECRET)]


def _resolve_path(value: Path, option: Option, config: Path) -> Path:
    """Resolves a relative path from the file's directory, or else from the current one, as neofs-cli does."""
    beside = config.absolute().parent / value
    return value if option.kind is FILE and not beside.exists() and value.exists() else beside
