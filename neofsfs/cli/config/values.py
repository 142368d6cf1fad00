"""Parses the values of options. Each parser takes text and raises ValueError with what it expected instead."""

import grp
import math
import os
import pwd
import re
import time
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path

_NUMBER = r"(\d{1,18}(?:\.\d{1,18})?|\.\d{1,18})"
_SIZE = re.compile(rf"{_NUMBER}\s*(?:([kmgtp])i?)?(?:b|bytes?)?", re.IGNORECASE)
_DURATION_PART = re.compile(rf"{_NUMBER}\s*([a-z]+)\s*", re.IGNORECASE)
_DAY = 86400
_SECONDS_PER = {
    spelling: seconds
    for spellings, seconds in {
        "ms msec millisecond milliseconds": 0.001,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": _DAY,
        "w week weeks": 7 * _DAY,
        "mo month months": 30 * _DAY,
        "y year years": 365 * _DAY,
    }.items()
    for spelling in spellings.split()
}
LONGEST_DURATION = 100 * 365 * _DAY
SLOWEST_RATE = 16 << 10
LARGEST_ID = 2**32 - 2


def size(text: str) -> int:
    match = _SIZE.fullmatch(text)
    if not match:
        raise ValueError("expected a size such as 500M, 10G or 10GiB")
    power = "kmgtp".index(match[2].lower()) + 1 if match[2] else 0
    return int(float(match[1]) * (1 << 10 * power))


def rate(text: str) -> int:
    """Parses bytes a second. Returns 0 for no limit."""
    amount = text.lower().removesuffix("/s")
    if amount in ("off", "none", "false", "0"):  # YAML reads `off` as false
        return 0
    if not _SIZE.fullmatch(amount) or size(amount) < SLOWEST_RATE:
        raise ValueError("expected bytes a second such as 500K or 2M, at least 16K, or off")
    return size(amount)


def duration(text: str) -> float:
    if re.fullmatch(_NUMBER, text):
        text += "s"
    parts = _DURATION_PART.findall(text)
    if not parts or _DURATION_PART.sub("", text) or any(unit.lower() not in _SECONDS_PER for _, unit in parts):
        raise ValueError("expected a time such as 500ms, 5s, 2m, 1h30m or 7d")
    # A wrong guess here would make `prune --older-than 6M` delete half a year of history.
    if any(unit == "M" for _, unit in parts):
        raise ValueError("M is ambiguous: write m for minutes or mo for months")
    seconds = sum(float(number) * _SECONDS_PER[unit.lower()] for number, unit in parts)
    if seconds > LONGEST_DURATION:
        raise ValueError("expected at most 100 years")
    return seconds


def _above_zero(parse: Callable[[str], float], noun: str, text: str) -> float:
    if (value := parse(text)) == 0:
        raise ValueError(f"expected a {noun} above zero")
    return value


positive_size = partial(_above_zero, size, "size")
positive_duration = partial(_above_zero, duration, "time")


def duration_or_infinity(text: str) -> float:
    return math.inf if text.lower() in ("inf", ".inf", "infinity") else duration(text)


def duration_or_never(text: str) -> float | None:
    return None if text.lower() == "never" else positive_duration(text)


def moment(text: str) -> float:
    """Parses an ISO 8601 date (local unless it names a zone), a Unix time or an age like `2h ago` into Unix time."""
    if match := re.fullmatch(r"@?(\d{9,11}(?:\.\d+)?)", text):
        return float(match[1])
    iso = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", re.sub(r"\s*UTC$", "Z", text.upper()))
    try:
        return datetime.fromisoformat(iso).timestamp()
    except (ValueError, OverflowError):
        pass
    age = text.removesuffix("ago").strip()
    if age and not _DURATION_PART.sub("", age):
        return time.time() - duration(age)
    raise ValueError("expected a time such as 2026-03-01, '2026-03-01 14:30', 2026-03-01T14:30Z or '2h ago'")


def boolean(text: str) -> bool:
    if text.lower() in ("true", "yes", "y", "on", "1"):
        return True
    if text.lower() in ("false", "no", "n", "off", "0"):
        return False
    raise ValueError("expected true or false")


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"expected {', '.join(choices[:-1])} or {choices[-1]}")
        return text.lower()

    return parse


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\d{1,18}", text) or not least <= int(text) <= most:
            raise ValueError(f"expected a whole number from {least} to {most}")
        return int(text)

    return parse


def _number_of(noun: str, look_up: Callable[[str], int], text: str) -> int:
    try:
        return whole_number(0, LARGEST_ID)(text) if text.isdigit() else look_up(text)
    except KeyError:
        raise ValueError(f"no such {noun}") from None


user = partial(_number_of, "user", lambda name: pwd.getpwnam(name).pw_uid)
group = partial(_number_of, "group", lambda name: grp.getgrnam(name).gr_gid)


def id_map(number: Callable[[str], int], text: str) -> tuple[tuple[int, int], ...]:
    """Parses STORED:LOCAL pairs. Only the local side may be a name, since no name is stored."""
    pairs: dict[int, int] = {}
    for pair in re.sub(r"\s*:\s*", ":", text).replace(",", " ").split() or [""]:
        if not (match := re.fullmatch(r"([0-9]+):([^:]+)", pair)):
            raise ValueError("expected STORED:LOCAL pairs such as 1000:1001 or 1000:alice,1002:bob")
        stored, local = number(match[1]), number(match[2])
        if pairs.get(stored, local) != local:
            raise ValueError(f"the stored ID {stored} is mapped twice")
        if stored not in pairs and local in pairs.values():
            raise ValueError(f"two stored IDs are mapped to {local}; --squash shows all files as one owner's")
        pairs[stored] = local
    return tuple(pairs.items())


def umask(text: str) -> int:
    if not re.fullmatch(r"(0o?)?[0-7]{1,3}", text):
        raise ValueError("expected an octal mask such as 022")
    return int(text, 8)


def path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError("expected a path")
    return Path(os.path.expanduser(text))


def endpoints(text: str) -> tuple[str, ...]:
    """Splits a list of addresses, and leaves their forms for the client to check."""
    found = tuple(dict.fromkeys(text.replace(",", " ").split()))
    if not found:
        raise ValueError("expected a node address such as grpcs://node.example:8082")
    return found


def listen_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]:|([\w.-]*):)?(\d{1,5})", text)
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError("expected HOST:PORT, such as 127.0.0.1:9110")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


def source(text: str) -> tuple[str, bytes]:
    """Splits CONTAINER[:/SUBDIR] into the container and a subdirectory with no slash at either end."""
    container, _, subdir = text.partition(":")
    names = [name for name in os.fsencode(subdir).split(b"/") if name not in (b"", b".")]
    if not container.strip() or "/" in container or b".." in names or "\0" in text:
        raise ValueError("expected CONTAINER or CONTAINER:/SUBDIR, with no '..' in it")
    return container.strip(), b"/".join(names)
