"""The mount and the gateway keep one history, and the mount never destroys any of it."""

import os
import time

import pytest
from botocore.exceptions import ClientError

pytestmark = pytest.mark.xdist_group("gateway")


@pytest.fixture(scope="module")
def bucket(open_bucket):
    """Versioned, and mounted with no option to say so."""
    bucket = open_bucket(versioning="Enabled")
    with bucket.mount:
        yield bucket


def after(bucket, key):
    """Waits until a new version would outrank all at a key: the gateway orders them by whole seconds."""
    listed = bucket.call("list_object_versions", Prefix=key)
    newest = max(entry["LastModified"] for kind in ("Versions", "DeleteMarkers") for entry in listed.get(kind, []))
    time.sleep(max(0, newest.timestamp() + 1 - time.time()))
    return key


def older_versions(bucket, path):
    return [file.read_bytes() for file in sorted((bucket.mount.path / ".neofs/versions" / path).iterdir())]


def test_both_sides_add_to_one_history(bucket):
    first = bucket.put("mixed", b"1")["VersionId"]
    file = bucket.refreshed("mixed")
    assert os.getxattr(file, "user.neofs.oid").decode() == first
    for content in (b"2", b"3"):
        file.write_bytes(content)
        bucket.mount.sync()
        assert bucket.get("mixed") == content
    bucket.put(after(bucket, "mixed"), b"4")

    assert bucket.history("mixed") == [b"4", b"3", b"2", b"1"]
    assert bucket.refreshed("mixed").read_bytes() == b"4"
    assert [name for name in os.listdir(bucket.mount.path) if name.startswith("mixed")] == ["mixed"]
    assert older_versions(bucket, "mixed") == [b"1", b"2", b"3"]


def test_an_s3_delete_marker_hides_the_file_until_it_is_removed(bucket):
    bucket.put("marked/file", b"kept")
    assert bucket.refreshed("marked/file").exists()
    marker = bucket.call("delete_object", after(bucket, "marked/file"))["VersionId"]
    assert not bucket.refreshed("marked").exists()
    assert older_versions(bucket, "marked/file") == [b"kept"]
    bucket.call("delete_object", "marked/file", VersionId=marker)
    assert bucket.refreshed("marked/file").read_bytes() == b"kept"


def test_unlink_and_rename_leave_delete_markers(bucket):
    for name in ("removed", "renamed", "stays"):
        bucket.put(f"ours/{name}", name.encode())
    top = bucket.refreshed("ours")
    (top / "removed").unlink()
    (top / "renamed").rename(top / "target")
    bucket.mount.sync()

    assert bucket.keys("ours/") == ["ours/stays", "ours/target"]
    with pytest.raises(ClientError, match="NoSuchKey"):
        bucket.get("ours/removed")
    histories = [bucket.history(f"ours/{name}") for name in ("removed", "renamed", "target")]
    assert histories == [[None, b"removed"], [None, b"renamed"], [b"renamed"]]

    (marker,) = bucket.call("list_object_versions", Prefix="ours/removed")["DeleteMarkers"]
    bucket.call("delete_object", "ours/removed", VersionId=marker["VersionId"])
    assert bucket.refreshed("ours/removed").read_bytes() == b"removed"


def test_removing_a_tree_keeps_its_history_and_the_listings_above(bucket):
    for key in ("tree/gone/", "tree/gone/file", "tree/kept"):
        bucket.put(key, b"" if key.endswith("/") else b"content")
    gone = bucket.refreshed("tree/gone")
    (gone / "file").unlink()
    gone.rmdir()
    bucket.mount.sync()
    level = bucket.call("list_objects_v2", Prefix="tree/", Delimiter="/")
    assert ([entry["Key"] for entry in level["Contents"]], level.get("CommonPrefixes")) == (["tree/kept"], None)
    assert bucket.history("tree/gone/file") == [None, b"content"]
    assert os.listdir(bucket.refreshed("tree")) == ["kept"]


def test_deleting_the_newest_version_in_s3_brings_back_the_one_before(bucket):
    file = bucket.mount.path / "undone"
    for content in (b"good", b"bad"):
        file.write_bytes(content)
        bucket.mount.sync()
    bucket.call("delete_object", "undone", VersionId=os.getxattr(file, "user.neofs.oid").decode())
    assert (bucket.refreshed("undone").read_bytes(), bucket.get("undone")) == (b"good", b"good")


def test_history_outlives_the_suspension_of_versioning(open_bucket):
    bucket = open_bucket(versioning="Enabled")
    bucket.put("file", b"history")
    bucket.call("put_bucket_versioning", VersioningConfiguration={"Status": "Suspended"})
    with bucket.mount as mount:
        for content in (b"draft", b"final"):
            (mount.path / "file").write_bytes(content)
            mount.sync()
        assert bucket.history("file") == [b"final", b"history"]
        (mount.path / "file").unlink()
        mount.sync()
        assert (bucket.keys(""), bucket.history("file")) == ([], [None, b"history"])


def test_keep_versions_writes_the_history_that_the_gateway_would(open_bucket):
    bucket = open_bucket("--keep-versions")
    with bucket.mount as mount:
        for content in (b"1", b"2"):
            (mount.path / "file").write_bytes(content)
            (mount.path / "removed").write_bytes(content)
            mount.sync()
        (mount.path / "removed").unlink()
        mount.sync()
        assert (bucket.keys(""), bucket.get("file")) == (["file"], b"2")

        bucket.call("put_bucket_versioning", VersioningConfiguration={"Status": "Enabled"})
        assert (bucket.history("file"), bucket.history("removed")) == ([b"2", b"1"], [None, b"2", b"1"])
        assert (older_versions(bucket, "file"), older_versions(bucket, "removed")) == ([b"1"], [b"1", b"2"])
        mount.run("prune", mount.path / "file", "--older-than", "0")
        assert bucket.history("file") == [b"2"]
