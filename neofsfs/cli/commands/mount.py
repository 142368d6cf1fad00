"""The `mount` command, and the form of it that mount(8) calls."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from neofsfs.cli.commands.flags import ANY_PATH, TableCommand, as_usage_error, layer_of
from neofsfs.cli.config import values
from neofsfs.cli.config.layer import Layer
from neofsfs.cli.config.mount_options import parse_mount_options
from neofsfs.cli.config.options import OPTIONS
from neofsfs.cli.config.sources import Config, load_config
from neofsfs.cli.daemon.launch import Plan, become_daemon, start_in_background
from neofsfs.cli.daemon.plan import Target, make_plan, with_container_key
from neofsfs.cli.host import checks, mount_table
from neofsfs.cli.host.directories import SANDBOX_NAME
from neofsfs.cli.text import printable, warn
from neofsfs.errors import UserError

NOT_FOR_SANDBOX = (
    "rpc-endpoint",
    "network",
    "wallet",
    "address",
    "password-file",
    "bearer",
    "session",
    "ca-file",
    "key-file",
    "passphrase-file",
)
mount_option_lists = click.option(
    "-o",
    "--options",
    "lists",
    metavar="NAME[=VALUE],...",
    multiple=True,
    help="Any option below, and the generic ones of mount(8), such as ro and noexec.",
)


@click.command(cls=TableCommand, table=OPTIONS.values())
@click.argument("arguments", nargs=-1, type=ANY_PATH, metavar="CONTAINER[:/SUBDIR] MOUNTPOINT")
@mount_option_lists
def mount(arguments: tuple[str, ...], lists: tuple[str, ...], **flags: Any) -> None:
    """Mount a container, by ID or name. The word `mount` may be left out.

    It returns once the mount answers. Over a dead mount it recovers, and sends what was left unsent. With --sandbox,
    give only the MOUNTPOINT.
    """
    with as_usage_error():
        command_line, kernel_options = parse_mount_options(lists)
    command_line.update(layer_of(flags))
    _mount(*_configure(arguments, command_line), kernel_options)


@click.command("mount-helper", hidden=True)
@click.argument("arguments", nargs=2, metavar="CONTAINER[:/SUBDIR] MOUNTPOINT")
@mount_option_lists
@click.option("-s", "sloppy", is_flag=True, help="Skip unknown options.")
@click.option("-f", "fake", is_flag=True, help="Check the options and mount nothing.")
@click.option("-n", "-v", is_flag=True, expose_value=False, help="Accepted and ignored.")
@click.option("-t", metavar="TYPE", expose_value=False, help="Accepted and ignored.")
@click.option("-N", "namespace", metavar="NAMESPACE", help="Refused.")
def mount_helper(
    arguments: tuple[str, ...], lists: tuple[str, ...], sloppy: bool, fake: bool, namespace: str | None
) -> None:
    """Mount a container on behalf of mount(8)."""
    if namespace is not None:
        raise UserError(
            "`mount -N` is not supported: the mount's processes must run in the namespace that has the mount.\n"
            "Use `nsenter --target PID --mount mount ...`, with neofs-mount installed there."
        )
    with as_usage_error():
        command_line, kernel_options = parse_mount_options(lists, sloppy=sloppy)
    command_line.add(OPTIONS["foreground"], "false", "mount(8)")  # it waits for its helper to return
    config, target = _configure(arguments, command_line)
    if not fake:
        _mount(config, target, kernel_options)


def mount_configured(config: Config) -> None:
    """Mounts the configuration's own container and mountpoint."""
    _mount(config, _target((), config), frozenset())


def _configure(arguments: tuple[str, ...], command_line: Layer) -> tuple[Config, Target]:
    config = load_config(command_line)
    if config["sandbox"] and (clash := next((name for name in NOT_FOR_SANDBOX if name in command_line), None)):
        raise click.UsageError(f"the sandbox is a network of its own, with its own key; leave out --{clash}")
    return config, _target(arguments, config)


def _target(arguments: tuple[str, ...], config: Config) -> Target:
    if len(arguments) > 2:
        raise click.UsageError(f"unexpected argument '{printable(arguments[2])}'")
    mountpoint = arguments[-1] if arguments else config["mountpoint"]
    if len(arguments) == 2:
        source = arguments[0]
    elif config["sandbox"]:
        source = SANDBOX_NAME
    elif config["container"]:
        name, subdir = config["container"]
        source = f"{name}:/{os.fsdecode(subdir)}" if subdir else name
    else:
        raise click.UsageError("give a CONTAINER and a MOUNTPOINT, or --sandbox and a MOUNTPOINT")
    if not mountpoint:
        raise click.UsageError("give a MOUNTPOINT")
    try:
        container, subdir = values.source(source)
    except ValueError as error:
        raise click.UsageError(f"cannot mount '{printable(source)}': {error}") from None
    if config["sandbox"] and container != SANDBOX_NAME:
        raise click.UsageError(f"the sandbox has one container, '{SANDBOX_NAME}'; give only the MOUNTPOINT")
    return Target(source, container, subdir, Path(os.path.realpath(mountpoint)))


def _mount(config: Config, target: Target, kernel_options: frozenset[str]) -> None:
    checks.raise_open_file_limit()
    checks.check_fuse()
    checks.check_privileges(allow_other=config["allow-other"], allow_suid=config["allow-suid"])
    _clear_dead_mounts(target.mountpoint)
    checks.check_mountpoint(target.mountpoint)
    _warn_of_hidden_files(target.mountpoint)

    def plan() -> Plan:
        return with_container_key(config, make_plan(config, target, kernel_options))

    if config["foreground"]:
        become_daemon(plan())
    start_in_background(target.mountpoint, plan)


def _warn_of_hidden_files(mountpoint: Path) -> None:
    with suppress(OSError), os.scandir(mountpoint) as entries:  # mounting needs no right to list it
        if next(entries, None):
            warn(f"{printable(mountpoint)} is not empty; the mount hides its files, and does not upload them")


def _clear_dead_mounts(mountpoint: Path) -> None:
    while mount_table.is_ours(mountpoint):
        if not mount_table.is_dead(mountpoint):
            raise mount_table.already_mounted(mountpoint)
        mount_table.clear_dead(mountpoint)
        warn(f"cleared a dead mount at {printable(mountpoint)}")
