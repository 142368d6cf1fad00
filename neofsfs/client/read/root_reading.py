"""Reads a split object through a node that assembles it, for a reader whom an eACL refuses the children.

Their headers are refused too, so only the root's hashes can check the bytes. Unless it has narrow block hashes, that
takes one pass over the whole payload. The block hashes noted on the way check each range from then on.
"""

import hashlib
from collections.abc import Iterator
from functools import partial

from cachetools import LRUCache

from neofsfs.client.base.threads import SharedCache, SharedCalls
from neofsfs.client.errors import Corrupt
from neofsfs.client.object.blocks import BlockHashes, digests_of
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.object.headers import Signed
from neofsfs.client.object.service import Route, refusing_split
from neofsfs.client.read.holders import Holders, no_good_copy, uncheckable
from neofsfs.client.read.ranges import ByteRun, widen

_BLOCK = 256 << 10
_WINDOW = 16 << 20  # a multiple of every narrow block size
_ROOTS_LEARNED = 64


class RootReader:
    def __init__(self, context: ContainerContext, holders: Holders) -> None:
        self._context = context
        self._holders = holders
        self._learning = SharedCalls()
        self._learned = SharedCache[bytes, BlockHashes](LRUCache(_ROOTS_LEARNED))

    def runs(self, root: Signed, wanted: range, hashes: BlockHashes | None, *, strict: bool) -> Iterator[ByteRun]:
        """Yields adjacent runs that cover at least `wanted`, checked against `hashes`, the root's block hashes.

        Without them, and unless `strict`, the runs may go unchecked; but not those of an EC object, which a node can
        mix up with another client's.
        """
        hashes = self._learned.get(root.id) or hashes
        if hashes is None and (strict or self._context.topology.ec_rules):
            hashes = self._learning.run(root.id, partial(self._compute_hashes, root))
        return self._windows(root, widen(wanted, hashes.block_size, root.size) if hashes else wanted, hashes)

    def _compute_hashes(self, root: Signed) -> BlockHashes:
        if root.sha256 is None:
            raise uncheckable(root.id)
        whole, digests = hashlib.sha256(), []
        for run in self._windows(root, range(root.size), None):
            whole.update(run.data)
            digests.append(digests_of(run.data, _BLOCK))
        if whole.digest() != root.sha256:
            raise no_good_copy(root.id, Corrupt("the payload that a node assembled does not match its hash"))
        return self._learned.put(root.id, BlockHashes(_BLOCK, root.size, b"".join(digests)))

    def _windows(self, root: Signed, span: range, hashes: BlockHashes | None) -> Iterator[ByteRun]:
        for start in range(span.start, span.stop, _WINDOW):
            window = range(start, min(span.stop, start + _WINDOW))
            with self._holders.turn_to_relay_range(), self._context.client.download_memory.hold(len(window)):
                data = self._holders.relay(root.id, partial(self._get, root, window, hashes))
            yield ByteRun(start, memoryview(data), checked=hashes is not None)

    def _get(self, root: Signed, span: range, hashes: BlockHashes | None, route: Route) -> bytearray:
        with refusing_split():
            data = self._context.objects.get(route, root.id, root.size, span, raw=False)
        if hashes and not hashes.matches(span.start, data):
            raise Corrupt(f"bytes {span.start} to {span.stop} do not match their block hashes")
        return data
