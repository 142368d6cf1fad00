"""The `neofs-mount` command: finds the subcommand, and turns every failure into a short message and an exit status.

A subcommand's module is imported only when it is used, and imports heavy libraries only inside functions, so that
`status` and `sync` start quickly.
"""

import gc
import importlib
import io
import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

import click
from click.shell_completion import CompletionItem

from neofsfs.cli.config.options import OPTIONS, SWITCH, look_up
from neofsfs.cli.host.mount_table import holder, read_table
from neofsfs.cli.text import PROGRAM, printable, suggestion, warn

MODULE_OF_COMMAND = {
    "mount": "mount",
    "init": "init",
    "sync": "sync",
    "unmount": "sync",
    "status": "status",
    "cost": "cost",
    **dict.fromkeys(["limit", "pause", "resume"], "traffic"),
    **dict.fromkeys(["refresh", "info", "verify", "pin", "unpin", "lock", "prune", "export"], "files"),
    **dict.fromkeys(["convert", "gc"], "layouts"),
    "restore": "restore",
    "share": "share",
    "container": "container",
    "key": "key",
    "wallet": "wallet",
    "doctor": "doctor",
    "install": "install",
    "mount-helper": "mount",
}
# Before these were commands, scripts could mount containers of these names without the word `mount`.
LATER_COMMANDS = {"init", "cost", "limit", "pause", "resume", "convert", "gc", "restore", "share", "key", "wallet"}
COMPLETION_VARIABLE = "_NEOFS_MOUNT_COMPLETE"
ALIASES = {"umount": "unmount"}
OWN_FLAGS = ("-h", "--help", "--version")
FLAGS_WITH_VALUE = {"-o", "--options"} | {
    spelling
    for option in OPTIONS.values()
    if option.kind is not SWITCH
    for spelling in (f"--{option.name}", f"-{option.short}")
}


def command_first(arguments: list[str]) -> list[str]:
    """Moves the command's words before any flags, where neofs-cli users may put them. No command means `mount`."""
    if not arguments or arguments[0] in OWN_FLAGS:
        return arguments
    if arguments == ["version"]:
        return ["--version"]
    if arguments[0] == "help" and (len(arguments) == 1 or arguments[1] in MODULE_OF_COMMAND):
        return [*arguments[1:], "--help"]
    words = _positions_of_words(arguments)
    first = ALIASES.get(arguments[words[0]], arguments[words[0]]) if words else None
    if first not in MODULE_OF_COMMAND or _is_container_name(arguments, [arguments[index] for index in words]):
        return ["mount", *arguments]
    moved = words[: 2 if first in ("container", "key", "wallet") else 1]
    rest = [argument for index, argument in enumerate(arguments) if index not in moved]
    return [first, *(arguments[index] for index in moved[1:]), *rest]


def _is_container_name(arguments: list[str], words: list[str]) -> bool:
    """Tells whether a later command's name is followed by a mere directory, which the command could do nothing with."""
    if len(words) != 2 or words[0] not in LATER_COMMANDS or not os.path.isdir(words[1]):
        return False
    if not all(_is_mount_flag(flag) for flag in arguments if flag.startswith("--")):
        return False
    command = cli.get_command(click.Context(cli), words[0])
    if isinstance(command, click.Group):
        return words[1] not in command.commands
    return holder(Path(os.path.realpath(words[1])), read_table()) is None


def _is_mount_flag(flag: str) -> bool:
    name = flag.partition("=")[0]
    return name == "--options" or bool((found := look_up(name)) and found[0].is_flag)


def _positions_of_words(arguments: list[str]) -> list[int]:
    positions, is_value = [], False
    for index, argument in enumerate(arguments):
        if argument == "--":
            break
        if not is_value and not argument.startswith("-"):
            positions.append(index)
        is_value = not is_value and argument in FLAGS_WITH_VALUE
    return positions


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULE_OF_COMMAND)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in MODULE_OF_COMMAND:
            return None
        module = importlib.import_module(f"neofsfs.cli.commands.{MODULE_OF_COMMAND[cmd_name]}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, command_first(args))

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        mount = self.get_command(ctx, "mount")
        assert mount is not None
        flags = mount.shell_complete(click.Context(mount), incomplete) if incomplete.startswith("-") else []
        return list({item.value: item for item in super().shell_complete(ctx, incomplete) + flags}.values())


@click.group(PROGRAM, cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name=PROGRAM, message="%(prog)s %(version)s")
def cli() -> None:
    """Mount a NeoFS container as an ordinary directory tree.

    \b
      neofs-mount --sandbox DIR                       try it, with no node or wallet
      neofs-mount init                                set up a wallet, a container and a mount
      neofs-mount -r NODE -w WALLET CONTAINER DIR     mount a container, by ID or name
      neofs-mount unmount DIR                         finish the uploads and unmount

    `neofs-mount mount --help` lists the options of a mount.
    """


def _check_for_mistyped_command(arguments: list[str]) -> None:
    """Speaks up if the word that would be taken for a container's name is close to a command."""
    if not arguments or arguments[0].startswith("-") or command_first(arguments) != ["mount", *arguments]:
        return
    word = arguments[0]
    if word in MODULE_OF_COMMAND:
        warn(f"the directory is not in a NeoFS mount, so '{word}' is taken for a container's name")
    elif hint := suggestion(word.lower(), MODULE_OF_COMMAND):
        message = f"'{printable(word)}' is not a command{hint}"
        # Scripts mount containers with names like `exports`, so only a command's own letters in disorder stop here.
        if any(sorted(word) == sorted(name) for name in MODULE_OF_COMMAND.keys() - LATER_COMMANDS):
            raise click.UsageError(f"{message}\nFor a container of that name, put `mount` before it.")
        warn(f"{message}\nTaking it for a container's name; put `mount` before it to say so.")


def run(arguments: list[str]) -> int:
    try:
        _check_for_mistyped_command(arguments)
        status = cli.main(arguments, PROGRAM, complete_var=COMPLETION_VARIABLE, standalone_mode=False)
        sys.stdout.flush()
        return int(status or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        print(error.format_message(), file=sys.stderr)
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else PROGRAM
        manual = "man mount.neofs" if command.endswith("mount-helper") else f"{command} --help"
        message = error.format_message()
        warn(message if "\n" in message else f"{message}\nSee `{manual}`.")
        return 2
    except (click.Abort, KeyboardInterrupt):
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would complain again as it exits
        return 1
    except Exception as error:
        from neofsfs.cli.failures import explain, is_expected

        if not is_expected(error) and os.environ.get(OPTIONS["log-level"].variable) == "debug":
            raise
        warn(explain(error))
        return 1


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may hold what the locale cannot show
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")  # or it prints each failed TLS handshake, which we report anyway
    # Unwinding stops a mount that is still starting, and gives the terminal its cursor and echo back.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    status = run(sys.argv[1:])
    gc.freeze()  # or Python searches the libraries for garbage as it exits, which is a fifth of a command's time
    sys.exit(status)
