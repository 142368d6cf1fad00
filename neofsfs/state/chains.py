"""Uploads that began while their file was still being written.

A chain is the children of an object whose root is not decided yet. It belongs to the layer that was open when it began,
and lasts until a Put takes it over or that layer is dropped.
"""

import enum
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from neofsfs.state.content_map import ContentMap, Extent, Stored
from neofsfs.state.database import Database
from neofsfs.state.ranges import Range


class Stage(enum.IntEnum):
    OPEN = 0  # it may grow, and a Put may finish it
    CLOSED = 1  # it is deleted as soon as the layer can do without it
    FINISHED = 2  # it is part of a stored object, which is deleted like any other


@dataclass(frozen=True)
class Chain:
    """A row of the `chain` table."""

    id: bytes  # the upload's
    ino: int
    layer: int
    epoch: int
    is_layered: bool  # it is to be a stored layer; otherwise the whole file
    stage: int = Stage.OPEN
    released: int = 0  # the layer's file has no bytes below this, so they are read from the children
    ranges: list[Range] = field(default_factory=list)  # of the content, ascending: the start of the payload
    children: list[tuple[bytes, int]] = field(default_factory=list)  # the ID and size of each that is stored

    @property
    def frozen(self) -> int:
        """Where the content may still change."""
        return self.ranges[-1][1] if self.ranges else 0

    @cached_property
    def sent(self) -> ContentMap:
        """Maps the content as far as the children hold it."""
        children, offset = [], 0
        for child, size in self.children:
            children.append(Extent(offset, offset + size, stored=Stored(child, size)))
            offset += size
        extents = list(ContentMap(offset, children).scatter(self.ranges))
        return ContentMap(extents[-1].end if extents else 0, extents)


class Chains:
    """There are few, so all are kept in memory too."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self.on_unwanted: Callable[[], None] = lambda: None  # some chain may have become ready for deletion
        self.load()

    def load(self) -> None:
        self.by_layer: dict[int, Chain] = {}
        for row in self._db.execute("SELECT * FROM chain").fetchall():
            ranges = [(start, end) for start, end in json.loads(row[7])]
            children = [(bytes.fromhex(child), size) for child, size in json.loads(row[8])]
            self.by_layer[row[2]] = replace(Chain(*row[:7]), ranges=ranges, children=children)

    def find(self, upload: bytes | None) -> Chain | None:
        return next((chain for chain in self.by_layer.values() if chain.id == upload), None)

    def frozen(self, layer: int) -> int:
        return self.by_layer[layer].frozen if layer in self.by_layer else 0

    def released(self, layer: int) -> int:
        return self.by_layer[layer].released if layer in self.by_layer else 0

    def continuable(self, layer: int, is_layered: bool) -> Chain | None:
        """Returns the chain that a Put can finish if this is its top layer."""
        chain = self.by_layer.get(layer)
        return chain if chain and chain.stage == Stage.OPEN and chain.is_layered == is_layered else None

    def save(self, chain: Chain) -> None:
        lists = json.dumps(chain.ranges), json.dumps([(child.hex(), size) for child, size in chain.children])
        plain = chain.id, chain.ino, chain.layer, chain.epoch, chain.is_layered, int(chain.stage), chain.released
        self._db.execute("INSERT OR REPLACE INTO chain VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (*plain, *lists))
        self.by_layer[chain.layer] = chain

    def end(self, upload: bytes | None, stage: Stage) -> None:
        """Closes or finishes the upload's chain, if it has an open one."""
        if (chain := self.find(upload)) and chain.stage == Stage.OPEN:
            self.save(replace(chain, stage=stage))
            self.on_unwanted()

    def unwanted(self) -> list[Chain]:
        """Returns those that no layer reads from and no Put can finish."""
        query = (
            "SELECT layer FROM chain WHERE id NOT IN (SELECT coalesce(layer_upload, id) FROM put) AND"
            f" (stage != {Stage.OPEN} AND NOT released OR (ino, layer) NOT IN (SELECT ino, id FROM layer))"
        )
        return [self.by_layer[layer] for (layer,) in self._db.execute(query)] if self.by_layer else []

    def remove(self, chain: Chain) -> None:
        self._db.execute("DELETE FROM chain WHERE id = ?", (chain.id,))
        self.by_layer.pop(chain.layer, None)
