"""The one answer to whether a stored object is gone."""

from dataclasses import dataclass

import trio

from neofsfs.format import names
from neofsfs.format.rows import Row
from neofsfs.state.objects import Objects
from neofsfs.sync.core.directory_cache import DirectoryCache
from neofsfs.sync.core.network import Network
from neofsfs.worker.jobs import Confirm, Fate


@dataclass
class Fates:
    _objects: Objects
    _network: Network
    _directories: DirectoryCache

    async def of(self, ids: list[bytes], *, retry: bool = False) -> dict[bytes, Fate]:
        """Finds out what became of objects. PRESENT also stands for "cannot be told".

        Nodes also say "not found" when the holders are down. So for a known object, ABSENT needs a complete listing,
        begun after this call, to agree.
        """
        asked = trio.current_time()
        fates = await (self._network.call if retry else self._network.run)(Confirm(ids))
        absent = self._objects.get_many([key for key, fate in fates.items() if fate is Fate.ABSENT])
        for key, known in absent.items():
            if any(row.id == key for row in await self.rows_at(known.row.path, asked)):
                fates[key] = Fate.DOUBTFUL
        return fates

    async def is_gone(self, object_id: bytes) -> bool:
        return (await self.of([object_id]))[object_id].is_gone

    async def rows_at(self, path: bytes, not_before: float | None = None) -> list[Row]:
        """Returns what a complete listing has at a path, by default from a search sent now. Raises Incomplete."""
        directory, name = names.split(path)
        found = await self._directories.complete(directory, trio.current_time() if not_before is None else not_before)
        return [row for row in found.by_name.get(name, []) if row.directory == directory]
