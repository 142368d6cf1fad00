"""The values that a mount runs with, once flags, environment and files have been merged."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

SOCKET_NAME = "control.sock"  # in the state directory

Split = Literal["auto", "dynamic", "client"]
Layout = Literal["plain", "layered"]
IdPairs = tuple[tuple[int, int], ...]  # each a stored ID and the local one
Durability = Literal["local", "fsync", "close"]


@dataclass(frozen=True)
class ClientSettings:
    """How to reach a network, and as whom."""

    endpoints: tuple[str, ...]
    key: bytes | None = field(default=None, repr=False)  # the 32-byte private key; None reads with a throw-away one
    bearer_file: Path | None = None
    session_file: Path | None = None
    ca_file: Path | None = None
    direct: bool = True
    dialect: str = "auto"
    split: Split = "auto"
    verify_strict: bool = False
    timeout: float = 30.0
    container_key: bytes | None = field(default=None, repr=False)  # of an encrypted container: 32 bytes, for X25519


@dataclass(frozen=True)
class MountSettings:
    """One mount. Times are in seconds and sizes in bytes."""

    client: ClientSettings
    container: bytes
    mountpoint: Path
    state_dir: Path
    cache_dir: Path
    source: str = "neofs"  # what /proc/mounts shows as the device
    subdir: bytes = b""  # no slash at either end
    cache_size: int = 10 << 30
    write_delay: float = 1.0
    durability: Durability = "fsync"
    metadata_ttl: float = 5.0
    read_only: bool = False
    allow_other: bool = False
    allow_suid: bool = False
    uid: int | None = None
    gid: int | None = None
    umask: int = 0o022
    squash: bool = False
    uid_map: IdPairs | None = None
    gid_map: IdPairs | None = None
    expire_after: float | None = None
    at: float | None = None  # Unix time
    keep_versions: bool | None = None  # None takes the container's
    layout: Layout | None = None  # None takes the container's
    upload_limit: int = 0  # bytes a second at the start; 0 is no limit
    download_limit: int = 0
    exclusive: bool = False
    kernel_options: frozenset[str] = frozenset()  # generic mount options, such as noexec, passed on as they are
    options: dict[str, str | bool] = field(default_factory=dict)  # as the user gave them, for `status`

    @property
    def owner(self) -> tuple[int, int]:
        """The local user and group of the files that have none, and with `squash` of all."""
        return os.getuid() if self.uid is None else self.uid, os.getgid() if self.gid is None else self.gid
