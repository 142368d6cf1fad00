"""What other tools store about a file. The attributes are those that each wrote through the S3 gateway."""

import os
import stat

import pytest

from neofsfs.format.rows import row_of
from tests.support.machines import in_lab
from tests.support.mounts import Mount

WRITTEN, SECONDS, EXACT = 1_700_000_000 * 10**9, 1_600_000_000 * 10**9, 1_600_000_000_123_456_789
OWNER, MTIME = {"uid": "1234", "gid": "5678"}, {"mtime": "1600000000.123456789"}
S3CMD = "atime:1798542461/ctime:1798542461/gid:5678/md5:5d41402abc4b2a76b9719d911017c592/mode:33184/mtime:1600000000"
MC = "atime:1798542461#886598030/gid:5678/mode:33184/mtime:1600000000#123456789/uid:1234"
OBJECTS = {  # by key: the attributes and payload, then the mode, owner and mtime that show
    "rclone": (MTIME, b"text", "-rw-r--r--", 7, EXACT),
    "rclone-metadata": ({"mode": "100640", **OWNER, **MTIME}, b"text", "-rw-r-----", 1234, EXACT),
    "rclone-link.rclonelink": ({"mode": "120777", **OWNER, **MTIME}, b"target", "lrwxrwxrwx", 1234, EXACT),
    "s3fs": ({"mode": "35232", **OWNER, **MTIME}, b"text", "-rwSr-----", 1234, EXACT),
    "s3fs-link": ({"mode": "41471", **OWNER}, b"target", "lrwxrwxrwx", 1234, WRITTEN),
    "s3fs-fifo": ({"mode": "4516"}, b"", "prw-r--r--", 7, WRITTEN),
    "s3fs-new/": ({"mode": "493", "mtime": "1600000000"}, b"", "drwxr-xr-x", 7, SECONDS),
    "s3fs-changed/": ({"mode": "16872", **OWNER, **MTIME}, b"", "drwxr-x---", 1234, EXACT),
    "octal/": ({"mode": "755"}, b"", "drwxr-xr-x", 7, WRITTEN),
    "geesefs-link": ({"--symlink-target": "target"}, b"", "lrwxrwxrwx", 7, WRITTEN),
    "geesefs-device": ({"mode": "8576", "rdev": "259"}, b"", "crw-------", 7, WRITTEN),
    "s3cmd": ({"s3cmd-attrs": f"{S3CMD}/uid:1234"}, b"text", "-rw-r-----", 1234, SECONDS),
    "mc": ({"mc-attrs": MC}, b"text", "-rw-r-----", 1234, EXACT),
    "aws-cli": ({}, b"text", "-rw-r--r--", 7, WRITTEN),
    "hadoop_$folder$": ({}, b"", "drwxr-xr-x", 7, WRITTEN),
    "swift": ({"Content-Type": "application/directory"}, b"", "drwxr-xr-x", 7, WRITTEN),
}


def shown(top):
    found = {path.name: path.lstat() for path in top.iterdir()}
    return {name: (stat.filemode(one.st_mode), one.st_uid, one.st_mtime_ns) for name, one in found.items()}


def test_each_tools_files_show_as_written_and_stay_so_when_moved(sandbox, tmp_path):
    container = sandbox.create_container()
    headers = {key: {"FilePath": f"top/{key}", "Timestamp": "1700000000", **one[0]} for key, one in OBJECTS.items()}
    sandbox.seed(container, [(headers[key], one[1]) for key, one in OBJECTS.items()])
    expected = {key.split(".")[0].split("_")[0].rstrip("/"): one[2:] for key, one in OBJECTS.items()}
    with Mount(sandbox.endpoints, sandbox.key_file, container, tmp_path, "--uid", "7") as mount:
        for old, new in (("top", "moved"), ("moved", "top")):
            top = mount.path / old
            assert shown(top) == expected
            assert [os.readlink(link) for link in top.glob("*-link")] == ["target"] * 3
            assert (top / "geesefs-device").stat().st_rdev == os.makedev(1, 3)
            assert ((top / "mc").stat().st_gid, (top / "mc").read_bytes()) == (5678, b"text")
            top.rename(mount.path / new)
            mount.remount()
        assert os.listdir(mount.path) == ["top"]


@pytest.mark.parametrize(
    "attribute",
    [
        *(("mtime", value) for value in ("soon", "1e9", "nan", "9999999999", "1.2.3", "١٢٣")),
        *(("mode", value) for value in ("rw-", "-1", "16872", "99999999", "0x1ff", "8576")),
        *(("uid", value) for value in ("root", "-1", "4294967295", "1.5")),
        ("s3cmd-attrs", "mode/:/uid:x"),
        ("--symlink-target", "a payload would be hidden"),
    ],
)
def test_a_malformed_value_is_ignored_and_the_others_count(attribute):
    alone, beside = (row_of(bytes(32), 4, [("FilePath", "a"), attribute, *more]) for more in ([], [("gid", "5")]))
    assert alone.meta is None
    assert (beside.meta.gid, beside.meta.lacks, beside.meta.mtime, beside.meta.mode) == (5, "mu", 0, stat.S_IFREG)


@pytest.mark.parametrize(
    ("key", "size"), [("a_$folder$", 1), ("_$folder$", 0), ("a.rclonelink", 0), (".rclonelink", 1)]
)
def test_a_name_that_only_looks_like_a_marker_or_link_is_a_file(key, size):
    row = row_of(bytes(32), size, [("FilePath", f"top/{key}")])
    assert (row.name, row.is_dir, row.meta) == (key.encode(), False, None)


@in_lab
async def test_a_long_target_in_an_attribute_outlives_a_chown(lab):
    lab.sandbox.seed(lab.container, [({"FilePath": "link", "--symlink-target": "t" * 300}, b"")])
    machine = await lab.machine()
    await machine.change("link", uid=5)
    await machine.sync()
    cold = await lab.machine()
    assert await cold.fs.reading.target(await cold.find("link")) == b"t" * 300


@in_lab
async def test_a_page_costs_one_more_search_and_only_once(lab):
    def files(directory, attributes):
        return [({"FilePath": f"{directory}/{number}", **attributes}, b"") for number in range(300)]

    machine, calls = await lab.machine(), []
    await machine.write("own", b"")
    await machine.sync()
    lab.sandbox.faults.hook(calls.append, kind=("search", "head"))
    await machine.refresh()
    assert not [call for call in calls if "s3cmd-attrs" in str(call.request)]
    lab.sandbox.seed(lab.container, files("top", MTIME))
    await machine.refresh()
    await machine.refresh()
    assert {inode.mtime for path, inode in machine.inodes().items() if path.startswith("top/")} == {EXACT}
    assert 0 < len([call for call in calls if "s3cmd-attrs" in str(call.request)]) <= len(lab.sandbox.endpoints)
    assert not [call for call in calls if call.kind == "head"]
