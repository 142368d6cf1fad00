"""Each side reads what the other wrote. Every test keeps to a directory of its own."""

import os
import stat

import pytest
from botocore.exceptions import ClientError

from tests.support.clients import DATA

pytestmark = pytest.mark.xdist_group("gateway")

SPLIT = DATA[:2_500_001]
PART = 5 << 20  # the least that S3 allows


@pytest.fixture(scope="module")
def bucket(open_bucket):
    bucket = open_bucket()
    with bucket.mount:
        yield bucket


def tags_of(bucket, key):
    return {tag["Key"]: tag["Value"] for tag in bucket.call("get_object_tagging", key)["TagSet"]}


def test_s3_reads_and_lists_what_the_mount_wrote(bucket):
    files = {"empty": b"", "page.html": b"<p>", "split": SPLIT, "sub/a + 100%.txt": b"odd name"}
    top = bucket.mount.path / "ours"
    (top / "sub").mkdir(parents=True)
    for name, content in files.items():
        (top / name).write_bytes(content)
    (bucket.mount.path / "größe").write_bytes(b"not ASCII")  # the gateway garbles such keys in URL-encoded listings
    (top / "link").symlink_to("page.html")
    bucket.mount.sync()
    (top / "page.html").chmod(0o600)  # a companion, which S3 must not notice
    os.setxattr(top / "page.html", "user.note", b"\xff\n")
    bucket.mount.sync()

    files |= {"": b"", "sub/": b"", "link": b"page.html"}
    assert {key: bucket.get(key) for key in bucket.keys("ours/")} == {f"ours/{n}": c for n, c in files.items()}
    assert bucket.get("größe") == b"not ASCII"
    level = bucket.call("list_objects_v2", Prefix="ours/", Delimiter="/")
    assert level["CommonPrefixes"] == [{"Prefix": "ours/sub/"}]
    assert {entry["Key"]: entry["Size"] for entry in level["Contents"]}["ours/split"] == len(SPLIT)
    assert bucket.get("ours/split", Range="bytes=1048000-2100000") == SPLIT[1048000:2100001]
    assert bucket.call("head_object", "ours/page.html")["ContentType"] == "text/html"


def test_the_mount_reads_what_s3_wrote(bucket):
    files = {"empty": b"", "split": SPLIT, "deep/er/größe + 100%.txt": b"odd name"}
    for name, content in files.items():
        bucket.put(f"theirs/{name}", content)
    bucket.put("theirs/folder/", b"")
    top = bucket.refreshed("theirs")
    assert sorted(os.listdir(top)) == ["deep", "empty", "folder", "split"]
    assert {name: (top / name).read_bytes() for name in files} == files
    assert os.listdir(top / "folder") == []


def test_each_side_overwrites_and_deletes_the_others_files(bucket):
    bucket.put("turns/file", b"1")
    bucket.put("turns/other", b"other")
    top = bucket.refreshed("turns")
    with (top / "file").open("ab") as file:
        file.write(b"2")
    (top / "other").unlink()
    bucket.mount.sync()
    assert (bucket.keys("turns/"), bucket.history("turns/file")) == (["turns/file"], [b"12"])

    bucket.put("turns/file", b"3")
    assert [file.read_bytes() for file in bucket.refreshed("turns").iterdir()] == [b"3"]
    (top / "file").rename(top / "moved")
    bucket.mount.sync()
    assert (bucket.keys("turns/"), bucket.get("turns/moved")) == (["turns/moved"], b"3")

    bucket.call("delete_object", "turns/moved")
    assert not bucket.refreshed("turns").exists()


def test_a_multipart_upload_shows_once_it_is_complete(bucket):
    key, content = "multipart/file", DATA[: PART + 1_200_000]
    upload = {"UploadId": bucket.call("create_multipart_upload", key)["UploadId"]}
    parts = [
        {"PartNumber": number, "ETag": bucket.call("upload_part", key, PartNumber=number, Body=body, **upload)["ETag"]}
        for number, body in enumerate([content[:PART], content[PART:]], 1)
    ]
    before = os.listdir(bucket.refreshed())
    assert "multipart" not in before
    bucket.call("complete_multipart_upload", key, MultipartUpload={"Parts": parts}, **upload)
    assert sorted(os.listdir(bucket.refreshed())) == sorted([*before, "multipart"])

    file = bucket.mount.path / key
    with file.open("rb", buffering=0) as reader:
        assert os.pread(reader.fileno(), 2000, PART - 1000) == content[PART - 1000 : PART + 1000]
    assert file.read_bytes() == content
    bucket.mount.run("verify", file)
    with file.open("ab") as writer:
        writer.write(b"more")
    bucket.mount.sync()
    assert bucket.history(key) == [content + b"more"]


def test_an_s3_copy_is_a_file_of_its_own(bucket):
    top = bucket.mount.path / "copies"
    top.mkdir()
    (top / "split").write_bytes(SPLIT)
    (top / "linked").write_bytes(b"original")
    (top / "linked").chmod(0o751)
    os.link(top / "linked", top / "second name")
    bucket.mount.sync()
    for name in ("split", "linked"):
        bucket.call("copy_object", f"copies/{name} copy", CopySource=f"{bucket.name}/copies/{name}")

    assert sorted(os.listdir(bucket.refreshed("copies"))) == [
        *("linked", "linked copy", "second name", "split", "split copy")
    ]
    assert (top / "split copy").read_bytes() == SPLIT
    copy = (top / "linked copy").stat()
    assert (copy.st_nlink, stat.S_IMODE(copy.st_mode), (top / "linked").stat().st_nlink) == (1, 0o751, 2)
    (top / "linked copy").write_bytes(b"changed")
    (top / "split").unlink()
    bucket.mount.sync()
    expected = {"linked": b"original", "linked copy": b"changed", "second name": b"original", "split copy": SPLIT}
    assert {name: bucket.get(f"copies/{name}") for name in expected} == expected


def test_tags_never_show_as_files_and_follow_a_rename(bucket):
    bucket.put("tags/early", b"early", Tagging="when=upload", Metadata={"colour": "red"}, ContentType="text/x-odd")
    bucket.put("tags/late", b"late")
    bucket.call("put_object_tagging", "tags/late", Tagging={"TagSet": [{"Key": "when", "Value": "later"}]})
    top = bucket.refreshed("tags")
    assert {file.name: file.read_bytes() for file in top.iterdir()} == {"early": b"early", "late": b"late"}

    (top / "late").chmod(0o600)
    (top / "early").rename(top / "moved")
    bucket.mount.sync()
    assert (tags_of(bucket, "tags/moved"), tags_of(bucket, "tags/late")) == ({"when": "upload"}, {"when": "later"})
    head = bucket.call("head_object", "tags/moved")
    assert (head["Metadata"]["colour"], head["ContentType"]) == ("red", "text/x-odd")

    (top / "late").write_bytes(b"new")
    bucket.mount.sync()
    assert (bucket.history("tags/late"), tags_of(bucket, "tags/late")) == ([b"new"], {})


def test_s3_tags_a_file_of_the_mount(bucket):
    file = bucket.mount.path / "tagged"
    file.write_bytes(b"content")
    bucket.mount.sync()
    bucket.call("put_object_tagging", "tagged", Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    assert (bucket.refreshed("tagged").read_bytes(), tags_of(bucket, "tagged")) == (b"content", {"a": "b"})
    file.unlink()
    bucket.mount.sync()
    assert bucket.keys("tagged") == []
    with pytest.raises(ClientError, match="NoSuchKey"):
        bucket.get("tagged")


def test_keys_that_are_no_paths_harm_nothing(bucket):
    keys = ["odd//twice", "odd/both", "odd/both/inner", "odd/fine"]
    for key in keys:
        bucket.put(key, key.encode())
    top = bucket.refreshed("odd")
    shown = {file.read_bytes().decode() for file in top.rglob("*") if file.is_file()}
    assert shown == set(keys[1:])
    assert (top / "both").is_dir()
    assert bucket.keys("odd/") == keys
