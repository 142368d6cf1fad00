"""Parses `-o` lists: our own options, and the generic ones of mount(8) and fstab."""

import re
from collections.abc import Iterable

from neofsfs.cli.config.layer import Layer
from neofsfs.cli.config.options import LISTS, OPTIONS, SWITCH, look_up
from neofsfs.cli.text import printable, suggestion
from neofsfs.errors import UserError

# Each restriction, with the option that takes it back. The latter alone does nothing: mount(8) adds `rw`, and
# mount.fuse3 `suid,dev`, without being asked.
RESTRICTIONS = {"ro": "rw", "nosuid": "suid", "nodev": "dev", "noexec": "exec", "noatime": "atime", "sync": "async"}
PASSED_ON = frozenset({"dirsync", "context", "fscontext", "defcontext", "rootcontext"})
IGNORED = frozenset(
    {"defaults", "auto", "noauto", "nofail", "_netdev", "comment", "user", "users", "nouser", "owner", "group"}
    | {"relatime", "norelatime", "strictatime", "nostrictatime", "lazytime", "nolazytime", "diratime", "nodiratime"}
    | {"iversion", "noiversion", "nomand", "silent", "loud", "default_permissions", "nonempty"}
)
_TAKES_BACK = {undo: restriction for restriction, undo in RESTRICTIONS.items()}
_ITEM = re.compile(r'(?:"[^"]*"|\\.|[^,])+')


def parse_mount_options(lists: Iterable[str], *, sloppy: bool = False) -> tuple[Layer, frozenset[str]]:
    """Returns our options and those for the kernel. `sloppy`, the -s of mount(8), skips unknown ones."""
    layer, kernel = Layer(), set[str]()
    previous = None
    for item in filter(None, (item.strip() for text in lists for item in _ITEM.findall(text))):
        name, has_value, text = item.partition("=")
        found = look_up(name)
        if item in RESTRICTIONS or name in PASSED_ON:
            kernel.add(item)
        elif item in _TAKES_BACK:
            kernel.discard(_TAKES_BACK[item])
        elif name in IGNORED or name.lower().startswith("x-"):
            pass
        elif name == "remount":
            raise UserError("a mount cannot change its options; unmount it and mount it again")
        elif found:
            previous, negated = found
            if not previous.is_flag:
                raise UserError(f"-o {previous.name} is not allowed on a command line; use the configuration file")
            if not has_value and previous.kind is not SWITCH:
                raise UserError(f"-o {previous.name} needs a value: {previous.name}={previous.kind.metavar}")
            layer.add(previous, _unquote(text) if has_value else "true", f"-o {name}", negated=negated)
        elif previous and previous.kind in LISTS and not has_value and re.search("[:/]", item):
            layer.add(previous, item, f"-o {previous.name}")  # the comma separated its items, not options
        elif not sloppy:
            raise UserError(f"unknown mount option '{printable(name)}'{suggestion(name, [*OPTIONS, *IGNORED])}")
    if "ro" in kernel:
        layer.add(OPTIONS["read-only"], "true", "-o ro")
    return layer, frozenset(kernel - {"ro"})


def _unquote(text: str) -> str:
    return text[1:-1] if re.fullmatch('"[^"]*"', text) else text.replace("\\,", ",")
