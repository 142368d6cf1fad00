"""Finds the files that have to be synced before a rename, lest a power cut take both them and what they replace.

Most need not be: a file that was never synced disappears, and the stored object at its path returns.
"""

from collections.abc import Iterator

from neofsfs.state.inodes import Inode
from neofsfs.state.objects import Role
from neofsfs.state.state import State
from neofsfs.state.tree import Entry


def exposed_by_rename(state: State, source: Entry, target: Entry | None, exchange: bool) -> list[Inode]:
    exposed = list(_leaving_a_predecessor(state, source))
    if target and exchange:
        exposed += _leaving_a_predecessor(state, target)
    elif target and not source.is_dir:
        moving, replaced = state.inodes[source.ino], state.inodes[target.ino]
        cannot_return = (target.dirty or replaced.nlink > 1) and not state.content(replaced).would_vanish
        # One that was synced half written would keep the name, with that half.
        if state.content(moving).has_edits and (cannot_return or not state.content(moving).would_vanish):
            exposed.append(moving)
    return exposed


def _leaving_a_predecessor(state: State, entry: Entry) -> Iterator[Inode]:
    """Yields the unsynced files that move away from a stored object which they displaced, and so free it to go."""
    if entry.is_dir:
        displaced = state.objects.displaced_within(state.tree.path(entry.ino))
        successors = [state.tree.resolve(known.row.path) for known in displaced]
    elif entry.object is None:
        here = state.objects.at(state.tree.path_of(entry))
        successors = [entry for known in here if known.role == Role.DISPLACED]
    else:
        return
    inodes = (state.inodes[successor.ino] for successor in successors if successor)
    yield from (inode for inode in inodes if state.content(inode).would_vanish)
