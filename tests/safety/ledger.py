"""What the model's writers did, kept apart from the mounts, and the checks of the container against it.

Every version of a file has a size of its own, so `stat` tells which version a writer saw without caching its bytes.
"""

import math
import re
from dataclasses import dataclass, field

from neofsfs.format.attributes import NONCE
from neofsfs.sandbox.status import StatusError
from neofsfs.worker.jobs import Abandon
from tests.safety.stored import MissingLayer, content, stored_files

OBJECT_LIMIT = 8192


def without_conflict_mark(path):
    """A conflict copy is stored again under the name that it shows once the file beside it goes."""
    return re.sub(r"\.conflict-[0-9a-f]{8}", "", path)


@dataclass(eq=False)
class Version:
    data: bytes
    unsynced_on: object = None
    successors: list = field(default_factory=list)
    names_removed: int = 0
    removed: bool = False
    moved: bool = False  # a name of it was renamed or added
    doubtful: bool = False  # a power cut may have taken it
    damaged: bool = False  # by the local disk, before it was stored

    def survives(self, present):
        return self.removed or len(self.data) in present or any(later.survives(present) for later in self.successors)

    def lose_name(self, links):
        self.names_removed += 1
        self.removed |= self.names_removed >= links

    def is_replaced(self):
        return any(not later.damaged or later.removed or later.is_replaced() for later in self.successors)

    def may_lose_object(self, has_another):
        return self.removed or self.names_removed or self.doubtful or self.is_replaced() or (self.moved and has_another)


class Ledger:
    def __init__(self, lab, chance):
        self._lab, self._chance = lab, chance
        self.versions = {}  # by size
        self.foreign_puts = {}  # the latest timestamp at each path
        self.machines = []
        self.has_collected = False  # in this round, with no grace period
        self._gone = set()
        self._objects = {}  # the files in the container at the last look, by ID and size

    def new_version(self, machine, start=b""):
        size = len(start) + self._chance.randint(1, 300) + (2 * OBJECT_LIMIT if self._chance.random() < 0.15 else 0)
        while size in self.versions:
            size += 1
        self.versions[size] = Version(start + self._chance.randbytes(size - len(start)), machine)
        return self.versions[size]

    def check_bytes(self, path, data):
        assert len(data) in self.versions and data == self.versions[len(data)].data, f"{path} has wrong bytes"

    def is_outranked(self, attributes):
        """A foreign object hides every object at its path that is not younger, seen or not, but no manifest."""
        return int(attributes.get("Timestamp", 0)) <= self.foreign_puts.get(attributes.get("FilePath"), -math.inf)

    def stored_files(self, prefix=""):
        return [one for one in stored_files(self._lab.sandbox, self._lab.container) if one.path.startswith(prefix)]

    def check_objects(self):
        """Each object must hold what was written, and each that has gone needs a call that accounts for it."""
        before, now = self._objects, {(one.id, one.size): one for one in self.stored_files()}
        for key in [key for key, one in now.items() if one.is_layered or key not in before]:
            try:
                data = content(self._lab.sandbox, self._lab.container, now[key])
            except StatusError:
                del now[key]  # it is being deleted
            except MissingLayer:
                # Its Put was under way during `gc`. Its writer finds that out afterwards, and withdraws it.
                if key in before or not self.has_collected:
                    raise
                del now[key]
            else:
                self.check_bytes(f"the object at {now[key].path}", data)
        # A refused upload removes what it had stored, and the file is sent again. `close_round` checks that.
        jobs = (job for machine in self.machines for job in machine.jobs)
        abandoned = {dict(job.header)[NONCE] for job in jobs if isinstance(job, Abandon)}
        for one in (before[key] for key in before.keys() - now.keys()):
            path = one.path
            others = [other.path for other in now.values() if other.size == one.size]
            assert (
                without_conflict_mark(path) in map(without_conflict_mark, others)
                or self.is_outranked(one.attributes)
                or one.attributes.get(NONCE) in abandoned
                or self.versions[one.size].may_lose_object(bool(others))
            ), f"deleted without evidence: {path} of size {one.size}"
        self._objects = now

    def close_round(self, present):
        """`present` has the sizes of the files that the mounts agree on."""
        self.has_collected = False
        self.check_objects()
        assert not (unknown := present - self.versions.keys()), f"nobody wrote files of sizes {unknown}"
        assert not (risen := present & self._gone), f"resurrected: {risen}"
        lost = [size for size, version in self.versions.items() if not (version.doubtful or version.survives(present))]
        assert not lost, f"lost: {lost}"
        self._gone = self.versions.keys() - present
        for size, version in self.versions.items():
            self.versions[size] = Version(version.data, removed=size not in present)
