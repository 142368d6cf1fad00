"""Files stream through a cache that cannot hold even one read, or that is being deleted."""

import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

MIB = 1 << 20


def test_wide_reads_by_many_readers_need_no_cache(sandbox, mount_as):
    container = sandbox.create_container()
    files = {f"file{number}": random.Random(number).randbytes(2 * MIB) for number in range(6)}
    with mount_as(sandbox, container, "--cache-size", "0") as mount:
        for name, data in files.items():
            (mount.path / name).write_bytes(data)
        mount.remount()

        def read(name):
            # O_DIRECT hands the mount the whole read, and at this offset it touches five blocks.
            descriptor = os.open(mount.path / name, os.O_RDONLY | os.O_DIRECT)
            try:
                return os.pread(descriptor, MIB, 8192)
            finally:
                os.close(descriptor)

        pool = ThreadPoolExecutor(len(files))
        for name, data in zip(files, pool.map(read, files, timeout=60), strict=True):
            assert data == files[name][8192 : 8192 + MIB]
        pool.shutdown()


def test_reads_survive_a_cache_that_is_deleted_during_every_download(sandbox, mount_as):
    container = sandbox.create_container()
    data = random.Random(0).randbytes(MIB)
    sandbox.seed(container, [({"FilePath": "file"}, data)])
    with ThreadPoolExecutor(1) as pool, mount_as(sandbox, container) as mount:
        with sandbox.faults.hook(lambda *_: shutil.rmtree(mount.cache_dir, ignore_errors=True), kind="get") as fault:
            assert pool.submit((mount.path / "file").read_bytes).result(timeout=60) == data
        assert fault.hits
