"""With `internal_slicer` the gateway owns a multipart upload's root, and its user owns the children and the LINK."""

import pytest

from tests.gateway.conftest import peers
from tests.support.clients import DATA

pytestmark = pytest.mark.xdist_group("gateway")

PART = 5 << 20  # the least that S3 allows


@pytest.fixture
def bucket(gateway_home, s3, open_bucket):
    restart = ["gateway", gateway_home, "--port", s3.meta.endpoint_url.rpartition(":")[2], "--no-cache"]
    peers(*restart, "--slicer")
    try:
        yield open_bucket()
    finally:
        peers(*restart)


def test_the_mount_reads_a_multipart_upload(bucket):
    content = DATA + DATA[:PART][::-1]
    upload = {"UploadId": bucket.call("create_multipart_upload", "file")["UploadId"]}
    parts = []
    for number, start in enumerate(range(0, len(content), PART), 1):
        sent = bucket.call("upload_part", "file", PartNumber=number, Body=content[start : start + PART], **upload)
        parts.append({"PartNumber": number, "ETag": sent["ETag"]})
    bucket.call("complete_multipart_upload", "file", MultipartUpload={"Parts": parts}, **upload)
    with bucket.mount as mount:
        assert (mount.path / "file").read_bytes() == content
        mount.run("verify", mount.path / "file")
        (mount.path / "file").rename(mount.path / "renamed")
        mount.sync()
    assert bucket.keys("") == ["renamed"]
    assert bucket.get("renamed") == content
