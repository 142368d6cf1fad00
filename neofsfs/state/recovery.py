"""Brings a state directory back to a consistent state after its mount was killed or lost power."""

import contextlib
import errno
import logging
import os
import shutil
import subprocess
import time
from pathlib import Path

from neofsfs.state.backlog import Backlog
from neofsfs.state.chains import Stage
from neofsfs.state.inodes import ROOT, Inode
from neofsfs.state.ranges import length
from neofsfs.state.spool import Layer
from neofsfs.state.state import State
from neofsfs.state.tree import Entry

log = logging.getLogger(__name__)

_RUNNING = "running_since_boot"


def recover(state: State, boot: str) -> list[Entry]:
    """Repairs the directory before a mount. Until `mark_stopped`, it counts as left uncleanly.

    Returns the names that a power cut took.
    """
    last_boot, withdrawn = state.db.setting(_RUNNING), []
    with state.db:
        if last_boot not in (None, boot):
            aside = state.directory / "set-aside" / time.strftime("%Y-%m-%dT%H%M%S")
            state.spool.forget_unsynced_checksums()
            for ino in state.spool.layered_inodes():
                withdrawn += _undo_unsynced(state, state.inodes[ino], aside)
            _abandon_outgrown_puts(state)
            _close_chains(state)
        _adopt_open_layers(state)
        if state.is_encrypted:  # this may be a copy of a directory that has since sealed other bytes under their keys
            _close_chains(state)
        state.spool.save_failures()
        _count_holes(state)
        uploading = {put.ino for put in state.journal.all()}
        for inode in state.inodes.orphans():
            if inode.ino not in uploading:
                state.destroy(inode)
        for ino in set(state.spool.layered_inodes()) - uploading - set(state.spool.layered_inodes(edited=True)):
            content = state.content(state.inodes[ino])
            content.drop(*content.layers)
        Backlog.of_subtree(state, ROOT).reset()
        state.objects.forget_old_deletions()
        state.inodes.begin_generation()
        state.db.set(_RUNNING, boot)
    state.db.sync()
    state.db.lay_ballast()
    state.spool.sweep()
    state.journal.sweep_resume_logs()
    return withdrawn


def mark_stopped(state: State) -> None:
    """Records a clean stop. Every layer must be synced first."""
    state.db.set(_RUNNING, None)


def _adopt_open_layers(state: State) -> None:
    """Takes each open layer's size from its file. The database learns it only at `close`, if it has room.

    A file that is shorter than when it was closed or synced has been damaged.
    """
    query = "SELECT ino, id, size FROM layer JOIN inode USING (ino) WHERE NOT sealed"
    for ino, layer_id, size in state.db.execute(query).fetchall():
        with contextlib.suppress(FileNotFoundError):
            actual = os.stat(state.spool.file(layer_id))
            if actual.st_size == size:
                continue
            inode = state.inodes[ino]
            layer = state.spool.layers(inode)[-1]
            if actual.st_size < (size if layer.checksums is not None else layer.synced_size or 0):
                state.spool.fail(layer, "the file with its changes was cut short; write the whole file again")
            else:
                inode.size, inode.mtime, inode.ctime = actual.st_size, actual.st_mtime_ns, actual.st_mtime_ns
                state.inodes.save(inode)


def _count_holes(state: State) -> None:
    """Counts anew for the files that were being written, as the database learns of a write only at `close`."""
    query = "SELECT DISTINCT ino FROM layer WHERE NOT clean AND id NOT IN (SELECT layer FROM layer_checksums)"
    for (ino,) in state.db.execute(query).fetchall():
        inode = state.inodes[ino]
        with contextlib.suppress(OSError):
            inode.holes = length(state.content(inode).holes(0, inode.size))
            state.inodes.save_times(inode)


def _undo_unsynced(state: State, inode: Inode, aside: Path) -> list[Entry]:
    """Takes a file back to its last synced or stored content, as the rest may be zeros. Returns the names lost."""
    layers = state.spool.layers(inode)
    covers = (index for index, layer in enumerate(layers) if not layer.floor and layer.synced_size is not None)
    trusted = max(covers, default=0)  # what lies under a synced, complete layer does not matter
    while trusted < len(layers) and _is_whole(layers[trusted]):
        trusted += 1
    if trusted == len(layers):
        if layers[-1].sealed and not layers[-1].clean:  # the database may have heard of growth that the disk lost
            inode.size = layers[-1].size
            state.inodes.save(inode)
        return []
    entries = state.tree.names_of(inode.ino)
    if entries:
        _set_aside(state, layers[trusted:], aside, state.tree.relative(state.tree.path_of(entries[0])))
    layer = layers[trusted]
    if layer.synced_size is not None and layer.size >= layer.synced_size:
        os.truncate(layer.path, layer.synced_size)
        layer.size = layer.synced_size
        state.spool.drop_unsynced_extents(layer)
        trusted += 1
    state.content(inode).drop(*layers[trusted:])
    for put in state.journal.all():
        if put.ino == inode.ino and put.top_layer >= layer.id:
            state.journal.abandon(put)

    withdrawn = []
    if state.content(inode).has_edits:
        inode.size = layers[-1].size
    elif inode.base is not None:
        _revert_to_base(state, inode)
    else:
        withdrawn = entries
        for entry in entries:
            state.withdraw(entry, inode)
    state.inodes.save(inode)
    inode.layers = None
    return withdrawn


def _abandon_outgrown_puts(state: State) -> None:
    """Abandons the Puts whose layers have lost bytes: a Put is journalled before they are synced."""
    for put in state.journal.all():
        if put.ino is not None and put.top_layer:
            sizes = {layer.id: layer.size for layer in state.spool.layers(state.inodes[put.ino])}
            if sizes.get(put.top_layer) != put.size:
                state.journal.abandon(put)


def _close_chains(state: State) -> None:
    """Ends the uploads that began ahead of a sync, as their layers may no longer hold what was sent."""
    for chain in list(state.spool.chains.by_layer.values()):
        inode = state.inodes.find(chain.ino)
        for layer in state.spool.layers(inode) if inode else ():
            if layer.id == chain.layer:
                state.spool.seal(layer)
        if not state.journal.is_sending(chain.id):
            state.spool.chains.end(chain.id, Stage.CLOSED)


def _is_whole(layer: Layer) -> bool:
    return layer.size == layer.synced_size and layer.extent_count == layer.synced_extents


def _revert_to_base(state: State, inode: Inode) -> None:
    state.content(inode).revert()
    if base := state.objects.get(inode.described_by) or state.objects.get(inode.base):
        meta = base.row.meta
        inode.mtime = meta.mtime if meta else inode.atime
    inode.holes = base.row.holes if (base := state.objects.get(inode.base)) else 0


def _set_aside(state: State, layers: list[Layer], aside: Path, path: bytes) -> None:
    """Keeps the doubtful bytes where the user can look at them."""
    for layer in layers:
        if layer.size <= 0:
            continue
        name = os.fsdecode(path.rpartition(b"/")[2][:200])
        kept = aside / f"{layer.id}-{name}"
        try:
            aside.mkdir(parents=True, exist_ok=True)
            (os.link if layer.synced_size is None else _copy_sparse)(layer.path, kept)
            outcome = f"see {str(kept)!r}"
        except OSError as error:  # no reason to keep the mount, and the synced files in it, from starting
            outcome = f"they cannot be set aside: {error.strerror}"
        log.warning("%r had changes that were not synced when the machine stopped; %s", os.fsdecode(path), outcome)


def _copy_sparse(file: str, copy: Path) -> None:
    """Copies a file with its holes, which `shutil` would fill, unless that could fill the disk."""
    if shutil.disk_usage(copy.parent).free < 2 * 512 * os.stat(file).st_blocks:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    done = subprocess.run(["cp", "--", file, copy], capture_output=True, check=False)
    if done.returncode:
        raise OSError(errno.EIO, os.fsdecode(done.stderr).strip())
