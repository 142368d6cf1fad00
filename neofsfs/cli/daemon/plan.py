"""Turns the configuration into the daemon's plan: unlocks the key, resolves the name and picks the directories."""

import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from neofsfs.cli import unlocking
from neofsfs.cli.config.identity import transfer_settings, unlocked_settings
from neofsfs.cli.config.sources import Config
from neofsfs.cli.config.summary import changed_options
from neofsfs.cli.daemon.launch import Plan, SandboxPlan
from neofsfs.cli.host import container_names, directories, past_views, state_dirs
from neofsfs.cli.host.directories import SANDBOX_NAME
from neofsfs.cli.text import printable
from neofsfs.client.ids import decode_id, encode_id
from neofsfs.errors import UserError
from neofsfs.settings import MountSettings

MOST_LINKS = 40  # that the kernel follows
REOPENED_FILES = ("bearer", "session", "ca-file")
COPIED_OPTIONS = (  # each sets the field of MountSettings that has its name
    *("cache-size", "write-delay", "durability", "metadata-ttl", "expire-after", "at", "layout"),
    *("allow-other", "allow-suid", "uid", "gid", "umask", "squash", "uid-map", "gid-map"),
    *("upload-limit", "download-limit", "exclusive"),
)


class Target(NamedTuple):
    source: str  # as typed: `mount -a` knows a mounted fstab line by it
    container: str
    subdir: bytes
    mountpoint: Path


def make_plan(config: Config, target: Target, kernel_options: frozenset[str]) -> Plan:
    _check_reachable(config)
    name_note = notes_home = sandbox = throw_away = None
    parent = config["state-dir"] or directories.state_root()
    sandbox_label = f"{SANDBOX_NAME}-encrypted" if config["encrypt"] else SANDBOX_NAME
    if config["sandbox"]:
        client, container = transfer_settings(config), b""
        home = config["state-dir"] or directories.default_state_dir(sandbox_label, b"")
        sandbox = SandboxPlan(
            home / SANDBOX_NAME, config["sandbox-nodes"], config["sandbox-object-size"], config["encrypt"]
        )
    else:
        client = unlocked_settings(config)
        try:
            container, notes_home = decode_id(target.container), parent
        except ValueError:
            name_note = container_names.note_for(target.container, client, parent)
            container = container_names.resolve(target.container, client, name_note)

    label = sandbox_label if sandbox else encode_id(container)
    state_dir = config["state-dir"] or directories.default_state_dir(label, target.subdir)
    cache_dir = config["cache-dir"] or directories.default_cache_dir(state_dir)
    _check_places(config, target.mountpoint, state_dir, cache_dir)
    directories.check_unshared(state_dir, config.paths())
    if sandbox:
        directories.make_private(sandbox.directory.parent)
    past_views.remove_abandoned(parent)
    if config["at"] is not None:
        # A view of the past shares nothing with the live mount, which may be running beside it.
        directories.make_private(parent)
        throw_away = Path(tempfile.mkdtemp(prefix=past_views.PREFIX, dir=parent))
        state_dir, cache_dir = throw_away / "state", throw_away / "cache"

    settings = MountSettings(
        client=client,
        container=container,
        mountpoint=target.mountpoint,
        state_dir=state_dir,
        cache_dir=cache_dir,
        source=target.source,
        subdir=target.subdir,
        read_only=config["read-only"] or config["at"] is not None,
        keep_versions=config["keep-versions"] if config.has("keep-versions") else None,
        kernel_options=kernel_options,
        options=changed_options(config),
        **{name.replace("-", "_"): config[name] for name in COPIED_OPTIONS},
    )
    notes = name_note, notes_home, None if throw_away else state_dirs.note_for(state_dir, target.mountpoint)
    return Plan(settings, config["log-level"], config["log-file"], config["metrics"], sandbox, throw_away, *notes)


def with_container_key(config: Config, plan: Plan) -> Plan:
    """Unlocks the container if it is encrypted. The sandbox brings its own key."""
    try:
        secret = None if plan.sandbox else unlocking.key_for_mount(config, plan.settings, plan.name_note)
    except BaseException:
        if plan.throw_away:
            shutil.rmtree(plan.throw_away, ignore_errors=True)
        raise
    return plan._replace(settings=replace(plan.settings, client=replace(plan.settings.client, container_key=secret)))


def _check_reachable(config: Config) -> None:
    """Refuses pipes and the caller's descriptors as files that the mount's processes must open by name."""
    for name in () if config["sandbox"] else REOPENED_FILES:
        if (path := config[name]) and (_names_a_descriptor(path) or (os.path.exists(path) and path.is_fifo())):
            raise UserError(f"{config.origin(name)}: a mount reads this file many times, so give a file and not a pipe")
    if config["log-file"] and not config["foreground"] and _names_a_descriptor(config["log-file"]):
        raise UserError(
            f"a mount in the background cannot log to {printable(config['log-file'])}; give a file, or --foreground"
        )


def _names_a_descriptor(path: Path) -> bool:
    """Tells whether a path leads to a file descriptor, as /dev/stderr and /dev/fd/63 do."""
    for _ in range(MOST_LINKS):
        if os.path.realpath(path.parent) == os.path.realpath("/proc/self/fd"):
            return True
        if not os.path.islink(path):
            break
        path = path.parent / path.readlink()
    return False


def _check_places(config: Config, mountpoint: Path, state_dir: Path, cache_dir: Path) -> None:
    """Refuses state inside the cache, and needed files inside the mount, which would then wait for itself."""
    needed = {"state-dir": state_dir, "cache-dir": cache_dir}
    needed |= {name: config[name] for name in ("log-file", *REOPENED_FILES) if config[name]}
    for name, path in needed.items():
        if directories.lies_in(path, mountpoint):
            raise UserError(f"the mount would hide {printable(path)}; give a --{name} outside the mountpoint")
    if directories.lies_in(state_dir, cache_dir):
        raise UserError(
            f"the state directory lies in the cache directory {printable(cache_dir)}, which is safe to delete.\n"
            "Give a --state-dir outside it: unsent data must not vanish with the cache."
        )
