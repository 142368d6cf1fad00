"""Both mounts rename, edit, link or delete one large file at once, so that their manifests share its layers."""

import os
import random
from concurrent.futures import ThreadPoolExecutor

from soaking.ledger import Finding, Ledger, Linked, observe
from soaking.work import Change, Work
from tests.support.mounts import Mount

AREA = "races"

_KINDS = ["rename", "edit", "link", "delete"]
_FILES_KEPT = 8


class Races:
    """The files that a race leaves enter the ledger, and stay a few rounds while those beside them are deleted."""

    def __init__(self, seed: int, ledger: Ledger, work: Work) -> None:
        self._random = random.Random(f"races {seed}")
        self._ledger, self._work = ledger, work
        self._number = 0

    def choose(self) -> tuple[Change, list[Change]]:
        """Returns the creation of a file, and what each of two mounts does to it."""
        self._number += 1
        create = Change("create", f"{AREA}/{self._number}.file", data=self._work.large_content())
        sides = [
            self._work.edit(create.path, len(create.data))
            if kind == "edit"
            else Change(kind, create.path, "" if kind == "delete" else f"{AREA}/{self._number}.{kind}-{side}")
            for side, kind in enumerate(self._random.choices(_KINDS, k=2))
        ]
        return create, sides

    def run(self, mounts: list[Mount], create: Change, sides: list[Change]) -> list[Finding]:
        """Call it only while the mounts agree. Returns what is wrong with the outcome."""
        versions, owed = self._versions(create, sides)
        create.perform(self._random.choice(mounts).path)
        _agree(mounts)
        # A file that is open for writing does not follow the other mount, so the changes are sure to be concurrent.
        descriptors = [os.open(mount.path / create.path, os.O_WRONLY) for mount in mounts]
        try:
            with ThreadPoolExecutor() as threads:
                list(threads.map(_perform, mounts, descriptors, sides))
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        _agree(mounts)
        prefix = create.path.removesuffix("file")
        left = {path: content for path, content in observe(mounts[0].path, AREA).items() if path.startswith(prefix)}
        if findings := judge(sides, versions, owed, left):
            return findings
        linked = {path: Linked(left[path]) for path in left if (mounts[0].path / path).stat().st_nlink > 1}
        self._ledger.advance(self._ledger.tree | left | linked)
        return []

    def _versions(self, create: Change, sides: list[Change]) -> tuple[list[bytes], list[bytes]]:
        """Returns every content that the file has had, and those of them that were the result of an edit."""
        edits = [change.stages(create.data) for change in sides if change.kind == "edit"]
        versions = [create.data, *(content for stages in edits for content in stages)]
        for content in versions:
            self._ledger.remember(content, f"the race for {create.path}")
        return versions, [stages[-1] for stages in edits]

    def surplus(self) -> list[Change]:
        files = sorted(path for path in self._ledger.tree if path.startswith(AREA + "/"))
        return [Change("delete", path) for path in self._random.sample(files, max(0, len(files) - _FILES_KEPT))]


def judge(sides: list[Change], versions: list[bytes], owed: list[bytes], left: dict[str, object]) -> list[Finding]:
    """Names cannot be foretold. Each file left must be a version, and each edit must be there."""
    race, findings = " against ".join(map(str, sides)), []
    for path, content in left.items():
        if content not in versions:
            what = content if isinstance(content, OSError) else "bytes of no known write"
            findings.append(Finding("corrupted", path, f"{what} after {race}"))
    if any(content not in left.values() for content in owed):
        findings.append(Finding("lost", sides[0].path, f"an edit is in no file after {race}"))
    if not left and all(change.kind != "delete" for change in sides):
        findings.append(Finding("lost", sides[0].path, f"no file is left after {race}"))
    return findings


def _perform(mount: Mount, descriptor: int, change: Change) -> None:
    if change.kind == "edit":
        change.write_edits(descriptor)
    else:
        change.perform(mount.path)


def _agree(mounts: list[Mount]) -> None:
    for mount in mounts:
        mount.sync()
    for mount in mounts:
        mount.run("refresh", mount.path)
