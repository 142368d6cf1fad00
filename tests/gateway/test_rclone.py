"""What rclone stores through the gateway shows in the mount."""

import json
import os
import subprocess

import pytest

from tests.support.networks import require_programs

pytestmark = pytest.mark.xdist_group("gateway")


def test_its_times_modes_and_links_show(open_bucket, gateway_home, tmp_path):
    require_programs("rclone")
    bucket, access = open_bucket(), json.loads((gateway_home / "peers" / "s3.json").read_text())
    (tmp_path / "file").write_text("text")
    (tmp_path / "file").chmod(0o640)
    os.utime(tmp_path / "file", ns=(1, 1_600_000_000_123_456_789))
    (tmp_path / "link").symlink_to("file")
    environment = {
        "PATH": os.environ["PATH"],
        "RCLONE_S3_ACCESS_KEY_ID": access["access_key_id"],
        "RCLONE_S3_SECRET_ACCESS_KEY": access["secret_access_key"],
    }
    remote = ["--s3-provider", "Other", "--s3-endpoint", access["url"], "--s3-no-check-bucket", "--config", ""]
    argv = ["rclone", "copyto", "--metadata", "--links", *remote, tmp_path, f":s3:{bucket.name}/copy"]
    subprocess.run(argv, env=environment, check=True, timeout=120)
    with bucket.mount as mount:
        status = (mount.path / "copy/file").stat()
        assert (status.st_mode, status.st_mtime_ns) == (0o100640, 1_600_000_000_123_456_789)
        assert (os.readlink(mount.path / "copy/link"), (mount.path / "copy/link").read_text()) == ("file", "text")
