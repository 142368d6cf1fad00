import math
import time

import pytest

from neofsfs.cli.config import values
from neofsfs.cli.text import format_size, printable

NOON = 1772366400  # 2026-03-01 12:00 UTC


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        *((values.size, text, 10 << 30) for text in ("10G", "10GiB", "10 gb", "10Gi", "10240M", "10737418240")),
        (values.size, "1.5k", 1536),
        (values.size, "0", 0),
        (values.duration, "500ms", 0.5),
        (values.duration, "2m", 120),
        (values.duration, ".5", 0.5),
        (values.duration, "1h30m0s", 5400),
        (values.duration, "2 weeks 1 day", 15 * 86400),
        (values.duration, "6mo", 180 * 86400),
        (values.duration_or_infinity, "inf", math.inf),
        (values.duration_or_never, "Never", None),
        *(
            (values.moment, text, NOON)
            for text in ("2026/03/01T12:00Z", "2026-03-01 15:00+03:00", "2026-03-01 12:00:00 UTC", f"@{NOON}")
        ),
        *((values.umask, text, 0o027) for text in ("27", "027", "0027", "0o27")),
        (values.user, "root", 0),
        (values.group, "1234", 1234),
        (values.endpoints, "a:1, b:2,,a:1", ("a:1", "b:2")),
        (values.listen_address, ":9110", ("127.0.0.1", 9110)),
        (values.listen_address, "[::1]:9110", ("::1", 9110)),
        (values.source, "photos", ("photos", b"")),
        (values.source, "photos:/", ("photos", b"")),
        (values.source, "photos://a/./b:c/", ("photos", b"a/b:c")),
    ],
)
def test_accepted(parse, text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    ("parse", "texts"),
    [
        (values.size, ["", "-1", "1,5G", "10X", "G", "1e9", "nan", "9" * 30]),
        (values.duration, ["", "-1s", "5x", "nan", "inf", "1h30", "6M", "101y", "1,5s"]),
        (values.positive_duration, ["0", "0ms"]),
        (values.moment, ["2026", "01/02/2026", "2026-13-01", "soon", ""]),
        (values.umask, ["8", "1777", "-1"]),
        (values.user, ["no-such-user-here", str(2**32)]),
        (values.listen_address, ["host", "host:0", "host:70000"]),
        (values.source, ["", ":/a", "a/b", "a:/x/../y"]),
        (values.boolean, ["maybe", ""]),
    ],
)
def test_refused(parse, texts):
    for text in texts:
        with pytest.raises(ValueError, match=r"expected|ambiguous|no such"):
            parse(text)


def test_an_age_counts_back_from_now(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: NOON)
    assert values.moment("2h ago") == values.moment("2h") == NOON - 7200


def test_sizes_for_people():
    sizes = [0, 1023, 1024, (1 << 20) - 1, 5 << 30]
    assert list(map(format_size, sizes)) == ["0 B", "1023 B", "1.0 KiB", "1.0 MiB", "5.0 GiB"]


def test_names_cannot_drive_a_terminal():
    assert printable("é \x1b[2J\n\x9b\u202e\udcff") == r"é \x1b[2J\n\x9b\u202e\xff"
