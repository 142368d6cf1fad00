"""One open state directory: its tables together, and the changes that span several of them."""

import os
import time
from pathlib import Path
from typing import Self

from neofsfs.client.ids import encode_id
from neofsfs.errors import UserError
from neofsfs.format import names
from neofsfs.state.content import FileContent
from neofsfs.state.database import BALLAST_NAME, FILE_NAME, Database, lock_directory
from neofsfs.state.inodes import ROOT, Defaults, Inode, Inodes
from neofsfs.state.journal import Journal
from neofsfs.state.manifests import Manifests
from neofsfs.state.objects import Known, Objects, Role
from neofsfs.state.spool import Spool
from neofsfs.state.tree import Entry, Tree


def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


class State:
    def __init__(self, directory: Path, defaults: Defaults) -> None:
        self.directory = directory
        self.is_provisional = False  # claimed by a mount that has not come up, so nothing in it is precious
        self.lock_fd = lock_directory(directory)
        try:
            self.db = Database(directory)
        except BaseException:
            os.close(self.lock_fd)
            raise
        self.inodes = Inodes(self.db, defaults)
        self.tree = Tree(self.db, self.inodes)
        self.objects = Objects(self.db)
        self.spool = Spool(self.db, directory / "spool")
        self.journal = Journal(self.db, directory / "uploads")
        self.manifests = Manifests(self.db)
        self.is_layered = False  # whether large files are written in that layout
        self.db.after_rollback = self._reload

    @property
    def is_encrypted(self) -> bool:
        return self.objects.are_sealed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.spool.close()
        self.db.close()
        if self.is_provisional:
            for name in (FILE_NAME, f"{FILE_NAME}-wal", BALLAST_NAME):
                (self.directory / name).unlink(missing_ok=True)
        os.close(self.lock_fd)

    def content(self, inode: Inode) -> FileContent:
        return FileContent(inode, self.spool, self.journal, self.manifests)

    def _reload(self) -> None:
        self.tree.forget_paths()
        self.tree.last_dirtied = 0
        self.spool.keep_named_files()
        self.spool.chains.load()
        for inode in self.inodes.reload():
            for top in self.spool.layers(inode)[-1:]:
                if not top.sealed and top.size >= 0:
                    inode.size = max(top.size, inode.size if self.spool.failure(top) else 0)

    def check_owner(self, container: bytes, subdir: bytes) -> None:
        """Refuses a directory that holds another container's state."""
        known = self.db.setting("container")
        if known is not None and (known, self.tree.path(ROOT)) != (container, subdir):
            place = encode_id(known) + (f":/{os.fsdecode(top)}" if (top := self.tree.path(ROOT)) else "")
            raise UserError(
                f"The state directory {self.directory} belongs to another container, {place}.\n"
                "Mount that one with it, or choose another --state-dir."
            )

    def claim(self, container: bytes, subdir: bytes, network: int) -> None:
        """Binds a new directory to what is mounted, and refuses one that was used with another network."""
        known = self.db.setting("network")
        if known is None:
            defaults, now = self.inodes.defaults, time.time_ns()
            mode = defaults.mode(is_dir=True)
            root = Inode(self.inodes.new_number(), mode, defaults.uid, defaults.gid, now, now, now, plain=True)
            with self.db:
                self.tree.attach(Entry(None, 0, subdir, root.ino, is_dir=True), root)
                self.inodes.insert(root)
                self.db.set("container", container)
                self.db.set("network", str(network))
        elif known != str(network):
            raise UserError(
                f"The state directory {self.directory} belongs to another network (magic {known}, not {network}).\n"
                "Check the endpoints, or choose another --state-dir."
            )

    def pins(self) -> list[bytes]:
        """Returns the pinned paths, under the mountpoint."""
        return [path for (path,) in self.db.execute("SELECT path FROM pin")]

    def is_pinned(self, inode: Inode) -> bool:
        pins = self.pins()
        paths = (
            (self.tree.relative(self.tree.path_of(entry)) for entry in self.tree.names_of(inode.ino)) if pins else ()
        )
        return any(names.is_within(path, pin) for path in paths for pin in pins)

    def set_pins(self, paths: set[bytes]) -> None:
        with self.db:
            self.db.execute("DELETE FROM pin")
            self.db.executemany("INSERT INTO pin VALUES (?)", [(path,) for path in paths])

    def destroy(self, inode: Inode) -> None:
        """Removes an inode that has no name, handle or upload, and lets its base be deleted."""
        self.content(inode).drop(*self.spool.layers(inode))
        self.objects.unblock(inode.base)
        self.inodes.delete(inode)

    def named_holder(self, known: Known) -> Inode | None:
        """Returns the inode that still has a name and builds on an object, if there is one."""
        holder = self.inodes.find(known.ino) if known.ino else None
        return holder if holder and holder.nlink and holder.base == known.row.id else None

    def withdraw(self, entry: Entry, inode: Inode) -> None:
        """Takes away a name whose content is lost, and brings back what it would have replaced.

        The caller saves the inode.
        """
        for known in self.objects.at(self.tree.path_of(entry)):
            # What was renamed away lives on under its new name.
            if known.role == Role.DISPLACED and not known.row.is_dir and not self.named_holder(known):
                self.objects.assign(known.row.id, Role.NEW)
        self.objects.unblock(entry.object)
        self.tree.detach(entry, inode)
