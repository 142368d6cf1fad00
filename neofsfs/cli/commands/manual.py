"""Writes the man pages from the commands' own help and the table of options, so that they cannot disagree."""

import inspect
import re
from collections.abc import Iterable, Iterator

import click

from neofsfs.cli.commands.flags import option_sections
from neofsfs.cli.config import mount_options
from neofsfs.cli.config.options import SECTIONS, SWITCH
from neofsfs.cli.main import cli
from neofsfs.cli.text import PROGRAM

VALUES = """\
A SIZE is bytes, or a number with K, M, G, T or P, which count in powers of 1024: `10G`, `10GiB` and `10 gb` are equal.

A TIME is seconds, or numbers with ms, s, m, h, d, w, mo (30 days) or y: `500ms`, `1h30m`, `7d`."""
FILES = {
    "$XDG_CONFIG_HOME/neofs-mount/config.yaml": "The user's configuration.",
    "$XDG_CONFIG_HOME/neofs-mount/wallet.json": "The wallet that `init` makes, unless it is given another place.",
    "/etc/neofs-mount/config.yaml": "The machine's configuration. The user's wins over it.",
    "~/.config/neofs-cli/config.yaml": "Supplies what the two above leave out, such as the wallet and the node.",
    "$XDG_STATE_HOME/neofs-mount/": "State directories. Each holds unsent data, and a background mount's mount.log.",
    "$XDG_DATA_HOME/neofs-mount/recovery/": "Recovery keys of the encrypted containers that were created here.",
    "$XDG_CACHE_HOME/neofs-mount/": "Read caches, safe to delete.",
}


def pages() -> dict[str, str]:
    """Returns the roff source of each page, by file name."""
    return {
        "neofs-mount.1": _page(PROGRAM, 1, "mount a NeoFS container as a directory tree", _commands_page()),
        "neofs-mount.yaml.5": _page("neofs-mount.yaml", 5, "configuration of neofs-mount", _configuration_page()),
        "mount.neofs.8": _page("mount.neofs", 8, "mount NeoFS from mount(8), fstab and systemd", _helper_page()),
    }


def _page(name: str, section: int, summary: str, body: Iterable[str]) -> str:
    others = {PROGRAM: 1, "neofs-mount.yaml": 5, "mount.neofs": 8, "fusermount3": 1}
    return "\n".join(
        [
            '.\\" Written by scripts/generate-man from neofsfs/cli; do not edit.',
            f'.TH {name.upper()} {section} "" "{PROGRAM}" "NeoFS mount manual"',
            ".nr HY 0",  # a hyphenated option could not be copied
            ".nh",
            ".ad l",
            ".SH NAME",
            f"{name} \\- {summary}",
            *body,
            ".SH SEE ALSO",
            ", ".join(f"\\fB{_escape(page)}\\fR({number})" for page, number in others.items() if page != name),
            "",
        ]
    )


def _escape(text: str) -> str:
    text = text.replace("\\", "\\e").replace("-", "\\-").replace("'", "\\(aq").replace("~", "\\(ti")
    return re.sub(r"(?m)^\.", r"\\&.", re.sub(r"`([^`]+)`", r"\\fB\1\\fR", text))


def _paragraphs(text: str) -> str:
    return "\n.PP\n".join(_escape(paragraph) for paragraph in inspect.cleandoc(text).split("\n\n"))


def _example(text: str) -> str:
    return f".PP\n.RS 4\n.EX\n{_escape(inspect.cleandoc(text))}\n.EE\n.RE\n.PP"


def _definitions(records: Iterable[tuple[str, str]]) -> Iterator[str]:
    for term, meaning in records:
        yield f".TP\n\\fB{_escape(term)}\\fR\n{_escape(meaning)}"


def leaf_commands(group: click.Group = cli, parent: click.Context | None = None) -> Iterator[click.Context]:
    """Yields a context for each command that users can run."""
    context = click.Context(group, parent, info_name=group.name)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from leaf_commands(command, context)
        elif command and not command.hidden:
            yield click.Context(command, context, info_name=name, help_option_names=[])


def _commands_page() -> Iterator[str]:
    yield ".SH SYNOPSIS"
    forms = ("[OPTIONS] CONTAINER[:/SUBDIR] MOUNTPOINT", "--sandbox MOUNTPOINT", "COMMAND [ARGUMENTS]")
    yield "\n.br\n".join(_escape(f"`{PROGRAM}` {form}") for form in forms)
    yield ".SH DESCRIPTION"
    yield _paragraphs("""Shows a NeoFS container as a directory tree. Changes go to a local state directory first and
        are uploaded in the background; `fsync`, `neofs-mount sync` and `neofs-mount unmount` wait for NeoFS.""")
    yield ".SH COMMANDS"
    shared: dict[str, list[tuple[str, str]]] = {}
    for context in leaf_commands():
        sections = option_sections(context.command, context)
        own = sections.pop("Options")
        shared = sections | shared  # `mount` comes first and has them all
        yield f'.SS "{_escape(" ".join([context.command_path, *context.command.collect_usage_pieces(context)]))}"'
        yield _paragraphs(context.command.help or "")
        if sections:
            yield ".PP\n" + _escape(f"It takes these groups of OPTIONS: {'; '.join(sections)}.")
        yield from _definitions(own)
    yield ".SH OPTIONS"
    yield _paragraphs("""Every command takes `--help`, and `neofs-mount --version` prints the version.

        Each option below is also a `-o` option, a variable and a configuration key; see `neofs-mount.yaml`(5).
        Put `no-` before a switch, or take it away, to undo what a file or variable says.""")
    for title, records in shared.items():
        yield f'.SS "{title}"'
        yield from _definitions(records)
    yield ".SH VALUES\n" + _paragraphs(VALUES)
    yield ".SH INSIDE A MOUNT"
    yield from _definitions(
        [
            ("user.neofs.oid", "Extended attribute of any file: the ID of its object."),
            ("user.neofs.state", "Extended attribute of any file: stored, pending or failed."),
            ("user.neofs.attr.KEY", "An attribute of the file's object, by which other clients can search."),
            (".neofs/objects/OID", "Any object, by its ID. The directory .neofs can be entered but is not listed."),
            (".neofs/versions/PATH/", "The older versions of a file."),
        ]
    )
    yield ".SH EXIT STATUS"
    yield "0 when done, 1 on failure, 2 for wrong usage, 130 when interrupted."
    yield ".SH FILES"
    yield from _definitions(FILES.items())


def _configuration_page() -> Iterator[str]:
    yield ".SH DESCRIPTION"
    yield _paragraphs("""Flags win over `-o` options, those over variables, and those over the files. `--config` names
        one file to read instead of the usual ones. A neofs-cli configuration works as it is.

        A file holds one `key: value` a line. Case, dashes and underscores in keys do not matter, and an unknown key
        is an error. A relative path starts at the file's directory.""")
    yield _example("""rpc-endpoint: [grpcs://node1.example:8082, grpcs://node2.example:8082]
        wallet: wallet.json
        password-file: wallet.password
        cache-size: 50G""")
    yield _paragraphs(VALUES)
    yield ".SH KEYS"
    for title, options in SECTIONS.items():
        yield f'.SS "{title}"'
        yield from _definitions(
            (
                f"{option.name}: {'true|false' if option.kind is SWITCH else option.kind.metavar}",
                f"{option.description} Variable: `{option.variable}`.",
            )
            for option in options
            if option.name != "config"
        )
    yield ".SH FILES"
    yield from _definitions(item for item in FILES.items() if item[0].endswith(".yaml"))


def _helper_page() -> Iterator[str]:
    yield ".SH SYNOPSIS"
    yield _escape("`mount -t neofs` CONTAINER[:/SUBDIR] MOUNTPOINT [`-o` OPTIONS]")
    yield ".SH DESCRIPTION"
    yield _paragraphs("""`neofs-mount install` puts this helper in place, for the types `neofs` and `fuse.neofs-mount`.
        A line of /etc/fstab:""")
    yield _example("photos /srv/photos neofs _netdev,nofail,allow_other,config=/etc/neofs-mount/photos.yaml 0 0")
    yield _paragraphs("""`umount` returns at once, and the uploads finish in the background. `neofs-mount unmount` waits
        for them. `mount -N` is refused: enter the namespace with `nsenter` instead.""")
    yield ".SH OPTIONS"
    yield _paragraphs("Any flag of `neofs-mount`(1) works without its dashes, as in `cache-size=50G`. Of the others:")
    yield from _definitions(
        [
            (", ".join([*mount_options.RESTRICTIONS, *sorted(mount_options.PASSED_ON)]), "Applied."),
            ("suid, dev", "No effect without `allow-suid`: whoever can write to the container chooses the modes."),
            (", ".join([*sorted(mount_options.IGNORED), "x-*"]), "Accepted and left to mount(8) and systemd."),
        ]
    )
    yield ".SH SYSTEMD"
    yield _paragraphs("""The unit `neofs-mount@NAME.service` mounts what /etc/neofs-mount/NAME.yaml says in its keys
        `container` and `mountpoint`. It counts as started once the mount answers, and stopping it waits for uploads.
        The user unit reads ~/.config/neofs-mount/NAME.yaml.""")
