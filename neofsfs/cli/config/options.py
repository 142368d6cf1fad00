"""The one table of options. Flags, `-o` options, variables, configuration keys and the man pages all come from it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from neofsfs.cli.config import values
from neofsfs.client.base import dialect

VARIABLE_PREFIX = "NEOFS_MOUNT_"
PUBLIC_NETWORKS = {
    name: tuple(f"grpcs://st{number}.{domain}.fs.neo.org:8082" for number in range(1, 5))
    for name, domain in (("mainnet", "storage"), ("testnet", "t5"))
}


class Kind(NamedTuple):
    metavar: str
    parse: Callable[[str], object]
    choices: tuple[str, ...] = ()


def choice(*choices: str) -> Kind:
    return Kind("|".join(choices), values.one_of(*choices), choices)


SWITCH = Kind("", values.boolean)
FILE = Kind("FILE", values.path)
DIRECTORY = Kind("DIR", values.path)
ENDPOINTS = Kind("ADDRESS", values.endpoints)
SECRET = Kind("TEXT", str)
TIME = Kind("TIME", values.duration)
RATE = Kind("RATE", values.rate)
LAYOUT = choice("plain", "layered")
UID_MAP = Kind("STORED:LOCAL", partial(values.id_map, values.user))
GID_MAP = Kind("STORED:LOCAL", partial(values.id_map, values.group))
POSITIVE_TIME = Kind("TIME", values.positive_duration)
LISTS = (ENDPOINTS, UID_MAP, GID_MAP)  # their values add up within one source


class Option(NamedTuple):
    name: str
    kind: Kind
    help: str
    default: str | None = None
    short: str | None = None
    is_flag: bool = True  # False for what only a file or a variable may say

    @property
    def variable(self) -> str:
        return VARIABLE_PREFIX + self.name.upper().replace("-", "_")

    @property
    def opposite(self) -> str:
        """Returns the spelling that turns a switch off again."""
        return self.name.removeprefix("no-") if self.name.startswith("no-") else f"no-{self.name}"

    @property
    def description(self) -> str:
        return f"{self.help} Default: {self.default}." if self.default else self.help


CONNECTION = (
    Option("config", FILE, "YAML file to read instead of the usual ones. A neofs-cli file works as it is.", short="c"),
    Option(
        "rpc-endpoint",
        ENDPOINTS,
        "Node address: HOST:PORT, grpc://, grpcs:// or a multiaddr. Repeat it, or separate with commas.",
        short="r",
    ),
    Option("network", choice(*PUBLIC_NETWORKS), "Use the nodes of a public network instead of --rpc-endpoint."),
    Option(
        "wallet",
        FILE,
        "NEP-6 wallet, or a file with a WIF or hex key. With none, a throw-away key reads public containers.",
        short="w",
    ),
    Option("address", Kind("ADDRESS", str), "Account in the wallet, if not its default one."),
    Option("password", SECRET, "The wallet's password. With neither this nor a file, it is asked for.", is_flag=False),
    Option("password-file", FILE, "File whose first line is the wallet's password."),
    Option("bearer", FILE, "Bearer token, as neofs-cli writes it. A renewed file is picked up."),
    Option("session", FILE, "Session token (V1 or V2) that the owner delegated. A renewed file is picked up."),
    Option("ca-file", FILE, "PEM certificates to trust for grpcs:// nodes instead of the system's."),
    Option("dialect", choice(*dialect.NAMES), "Which protocol the nodes speak.", "auto"),
    Option("no-direct", SWITCH, "Talk only to the given endpoints, never to other nodes of the network map."),
    Option("timeout", POSITIVE_TIME, "How long a call waits on an unreachable network. Uploads retry for ever.", "30s"),
)
UNLOCKING = (
    Option("key-file", FILE, "Recovery key of an encrypted container, or an age identity that has a key slot in it."),
    Option("passphrase-file", FILE, "File whose first line is a passphrase of an encrypted container."),
)
ENCRYPTION = (
    *UNLOCKING,
    Option("encrypt", SWITCH, "Refuse a container that is not encrypted. With --sandbox, mount an encrypted one."),
)
STORAGE = (
    Option(
        "state-dir",
        DIRECTORY,
        "Database and unsent data: precious, one mount at a time. By default under $XDG_STATE_HOME/neofs-mount.",
    ),
    Option("cache-dir", DIRECTORY, "Read cache, safe to delete. By default under $XDG_CACHE_HOME/neofs-mount."),
    Option("cache-size", Kind("SIZE", values.size), "Most that the read cache holds.", "10G"),
)
BEHAVIOUR = (
    Option("write-delay", TIME, "Quiet time before a closed file is uploaded.", "1s"),
    Option(
        "durability",
        choice("local", "fsync", "close"),
        "What waits for NeoFS: nothing (local), fsync, or both fsync and close.",
        "fsync",
    ),
    Option(
        "layout",
        LAYOUT,
        "How files over 256 KiB are written: whole, for any client to read (plain), or so that a change sends only "
        "what changed (layered). By default the container's, or else plain.",
    ),
    Option(
        "split",
        choice("auto", "dynamic", "client"),
        "Who cuts large files: the node, in a session (dynamic), or this machine (client).",
        "auto",
    ),
    Option(
        "verify",
        choice("auto", "strict"),
        "With strict no byte is served unchecked, even if a small read must then fetch a whole child object.",
        "auto",
    ),
    Option(
        "metadata-ttl",
        Kind("TIME", values.duration_or_infinity),
        "How stale a listing may be while the network is reachable; inf trusts it until refresh.",
        "5s",
    ),
    Option(
        "expire-after",
        Kind("TIME", values.duration_or_never),
        "New files expire after this long, rounded up to epochs.",
        "never",
    ),
    Option(
        "keep-versions", SWITCH, "Keep replaced and deleted files, for `restore`. By default as the container says."
    ),
    Option("upload-limit", RATE, "Most bytes a second to send, such as 2M. `limit` changes it while mounted.", "off"),
    Option("download-limit", RATE, "Most bytes a second to receive.", "off"),
    Option("exclusive", SWITCH, "Hold the container's lease: no other mount with this option can write meanwhile."),
    Option(
        "at",
        Kind("TIME", values.moment),
        "Read-only view of the kept versions at a time such as '2026-03-01 14:30' or '2h ago'.",
    ),
)
ACCESS = (
    Option("read-only", SWITCH, "Refuse all changes."),
    Option("allow-other", SWITCH, "Let other users in, as far as the files' modes and ACLs allow."),
    Option("allow-suid", SWITCH, "Honour setuid bits and devices. Whoever can write to the container chooses them."),
    Option("uid", Kind("USER", values.user), "Owner of objects without POSIX metadata, if not the mounting user."),
    Option("gid", Kind("GROUP", values.group), "Group of objects without POSIX metadata, if not the mounting user's."),
    Option("umask", Kind("MASK", values.umask), "Mode bits that objects without POSIX metadata lack.", "022"),
    Option(
        "squash", SWITCH, "Show every file as owned by --uid and --gid. Stored owners stay, and chown does nothing."
    ),
    Option(
        "uid-map", UID_MAP, "Translate stored user IDs to local users and back. Repeat it, or separate with commas."
    ),
    Option("gid-map", GID_MAP, "The same for groups."),
)
PROCESS = (
    Option("foreground", SWITCH, "Stay in the foreground and log to standard error.", short="f"),
    Option("log-file", FILE, "Where to log. A background mount otherwise logs to mount.log in the state directory."),
    Option("log-level", choice("debug", "info", "warning", "error"), "Least severe messages to log.", "info"),
    Option("metrics", Kind("HOST:PORT", values.listen_address), "Serve Prometheus metrics at this address."),
)
SANDBOX = (
    Option("sandbox", SWITCH, "Mount the embedded network: no wallet or node. Its data stays in the state directory."),
    Option("sandbox-nodes", Kind("COUNT", values.whole_number(1, 32)), "How many nodes the sandbox runs.", "4"),
    Option("sandbox-object-size", Kind("SIZE", values.positive_size), "Largest object of the sandbox.", "64M"),
)
TARGET = (
    Option(
        "container",
        Kind("CONTAINER[:/SUBDIR]", values.source),
        "What to mount when the command line does not say.",
        is_flag=False,
    ),
    Option("mountpoint", DIRECTORY, "Where to mount when the command line does not say.", is_flag=False),
)

SECTIONS = {
    "Network and identity": CONNECTION,
    "Encryption": ENCRYPTION,
    "Local storage": STORAGE,
    "Reading and writing": BEHAVIOUR,
    "Local access": ACCESS,
    "Process": PROCESS,
    "Sandbox": SANDBOX,
    "Target": TARGET,
}
OPTIONS = {option.name: option for section in SECTIONS.values() for option in section}


def _bare(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


_SPELLINGS = {_bare(option.name): (option, False) for option in OPTIONS.values()} | {
    _bare(option.opposite): (option, True) for option in OPTIONS.values() if option.kind is SWITCH
}


def look_up(name: str) -> tuple[Option, bool] | None:
    """Finds a key's option, whatever its case, dashes and underscores. Returns it and whether the key negates it."""
    return _SPELLINGS.get(_bare(name))
