"""The seeded files that every contender gets, and the checks of what it gives back."""

import filecmp
import mmap
import os
import random
from pathlib import Path

from scripts.benchmark.measure import Unfinished

LARGE_SIZE = 256 << 20
SMALL_SIZE = 4096
DIRECTORIES, FILES_EACH = 20, 50
RANDOM_READS = 200


class Data:
    def __init__(self, directory: Path) -> None:
        generator = random.Random(1)
        directory.mkdir(parents=True)
        self.large, self.tree = directory / "large", directory / "tree"
        with open(self.large, "wb") as file:
            for _ in range(LARGE_SIZE >> 24):
                file.write(generator.randbytes(1 << 24))
        self.offsets = [generator.randrange(LARGE_SIZE // SMALL_SIZE) * SMALL_SIZE for _ in range(RANDOM_READS)]
        self.small = {
            f"tree/d{folder:02}/f{number:02}": generator.randbytes(SMALL_SIZE)
            for folder in range(DIRECTORIES)
            for number in range(FILES_EACH)
        }
        for name, content in self.small.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(content)
        self.ranges = read_ranges(self.large, self.offsets)

    def load(self) -> None:
        """Readies memory, so that no contender pays for pages that the machine has given up meanwhile."""
        for file in (self.large, *(self.tree.parent / name for name in self.small)):
            file.read_bytes()
        # A virtual machine may hand free pages back to its host. Using them again then takes longer than the work.
        mmap.mmap(-1, 8 * LARGE_SIZE, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()

    def check_large(self, copy: Path) -> None:
        filecmp.clear_cache()
        check(filecmp.cmp(self.large, copy, shallow=False))


def check(is_right: bool) -> None:
    if not is_right:
        raise Unfinished("wrong bytes")


def read_ranges(file: Path, offsets: list[int]) -> list[bytes]:
    with open(file, "rb", buffering=0) as opened:
        return [os.pread(opened.fileno(), SMALL_SIZE, offset) for offset in offsets]
