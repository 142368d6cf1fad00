"""A state directory that cannot be trusted is refused, and stays as it was."""

import pytest

from neofsfs.errors import UserError
from neofsfs.state.inodes import ROOT, Defaults
from neofsfs.state.state import State

DAMAGE = {
    "missing": lambda data: None,
    "empty": lambda data: b"",
    "not a database": lambda data: b"some text\n" * 1000,
    "cut short": lambda data: data[: len(data) // 2],
    "a page of zeros": lambda data: data[:4096] + bytes(4096) + data[8192:],
}


@pytest.fixture
def used(tmp_path):
    with State(tmp_path, Defaults()) as state:
        state.claim(bytes(32), b"", 1)
    (tmp_path / "spool" / "1").write_bytes(b"unsent")
    return tmp_path


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_database_is_refused_and_not_changed(used, damage):
    file = used / "state.db"
    damaged = DAMAGE[damage](file.read_bytes())
    file.unlink() if damaged is None else file.write_bytes(damaged)
    with pytest.raises(UserError, match="damaged"):
        State(used, Defaults())
    assert (file.read_bytes() if file.exists() else None) == damaged
    assert (used / "spool" / "1").read_bytes() == b"unsent"


def test_log_of_a_killed_mount_is_not_written_into_a_damaged_database(used, tmp_path_factory):
    left = tmp_path_factory.mktemp("killed")
    with State(used, Defaults()) as state:
        state.db.set("key", "value")
        files = {name: (used / name).read_bytes() for name in ("state.db", "state.db-wal")}
    files["state.db"] = files["state.db"][:-4096] + bytes(4096)
    for name, data in files.items():
        (left / name).write_bytes(data)
    with pytest.raises(UserError, match="damaged"):
        State(left, Defaults())
    assert {name: (left / name).read_bytes() for name in files} == files


def test_newer_schema_is_refused(used):
    with State(used, Defaults()) as state:
        state.db.execute("PRAGMA user_version = 99")
    with pytest.raises(UserError, match="newer"):
        State(used, Defaults())


def test_another_container_or_network_is_refused(used):
    with State(used, Defaults()) as state:
        with pytest.raises(UserError, match="another container"):
            state.check_owner(b"\1" * 32, b"")
        with pytest.raises(UserError, match="another network"):
            state.claim(bytes(32), b"", 2)


def test_rollback_also_restores_the_inodes_in_memory(used):
    with State(used, Defaults()) as state:
        root = state.inodes[ROOT]
        before = root.mtime
        with pytest.raises(KeyError), state.db:
            root.mtime += 1
            state.inodes.save(root)
            raise KeyError
        assert root.mtime == before


@pytest.mark.parametrize("count", [0, 1, 19, 20, 47])
@pytest.mark.parametrize(
    "row", [lambda n: (None, "a", 1), lambda n: (n, b"%d" % n, -n), lambda n: (7, n or None, n > 30)]
)
def test_rows_inserted_in_groups_keep_their_values(used, row, count):
    rows = list(map(row, range(count)))
    with State(used, Defaults()) as state:
        state.db.execute("CREATE TEMP TABLE sample (a, b, c)")
        state.db.insert_rows("INSERT INTO sample", rows)
        assert state.db.execute("SELECT * FROM sample ORDER BY rowid").fetchall() == rows
