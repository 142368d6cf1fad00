"""Chooses which stored bytes a manifest's new layer takes in, so that reads stay cheap and dead bytes few.

These are decisions only. Content is a map of the extents that would otherwise stay in their layers.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from neofsfs.format.manifest import EXTENTS_MAX, LAYERS_MAX
from neofsfs.state.content_map import ContentMap, Stored
from neofsfs.state.ranges import Range, Ranges, length

_SMALL_LAYERS_MAX, _SMALL_LAYERS_LEFT = 8, 3
_EXTENTS_MIN = 256
_BYTES_PER_EXTENT = 64 << 10
_WINDOW = 1 << 20


def needs_merging(content: ContentMap, budget: int) -> bool:
    return next(_worth_merging(content, 0, budget), None) is not None


def merge(kept: ContentMap, changed: Ranges, budget: int) -> tuple[ContentMap, Ranges]:
    """Returns what still stays, and what goes into the new layer: the changes, and up to `budget` bytes more."""
    fresh = Ranges(changed)
    for span in _worth_merging(kept, length(changed), budget):
        for start, end in fresh.gaps(*span):
            fresh.add(start, min(end, start + budget))
            budget = max(0, budget - (end - start))
        if not budget:
            break
    kept = _without(kept, fresh)
    # Past a limit nothing could read the manifest, so the closest neighbours are joined whatever the budget.
    while (excess := len(kept.extents) + len(list(fresh)) - EXTENTS_MAX) > 0 or len(kept.objects) >= LAYERS_MAX:
        spans = sorted([*fresh, *(extent[:2] for extent in kept.extents)])
        pairs = sorted(((left[0], right[1]) for left, right in pairwise(spans)), key=lambda pair: pair[1] - pair[0])
        fresh = Ranges(sorted([*fresh, *pairs[: max(excess, len(spans) // 100 + 1)]]))
        kept = _without(kept, fresh)
    return kept, fresh


def _without(content: ContentMap, ranges: Ranges) -> ContentMap:
    return ContentMap(content.size, [each for gap in ranges.gaps(0, content.size) for each in content.data(*gap)])


def _worth_merging(content: ContentMap, changed: int, budget: int) -> Iterator[Range]:
    """Yields ranges, those that gain most for their size first."""
    spans: dict[Stored, list[Range]] = {}
    for extent in content.extents:
        if extent.stored:
            spans.setdefault(extent.stored, []).append(extent[:2])
    live = {layer: length(ranges) for layer, ranges in spans.items()}
    for layer in [*_too_many(live, changed, budget), *_mostly_dead(live, changed)]:
        yield from spans[layer]
    yield from _fragmented(content)


def _too_many(live: dict[Stored, int], changed: int, budget: int) -> Iterator[Stored]:
    """Yields the smallest layers. One that is larger than all before it together waits, so bytes are seldom copied."""
    # Unless two fit in the budget, each Put would copy the same bytes and leave as many layers.
    small = sorted((layer for layer in live if 2 * live[layer] < budget), key=live.__getitem__)
    for index, layer in enumerate(small if len(small) > _SMALL_LAYERS_MAX else ()):
        if live[layer] > changed and len(small) - index <= _SMALL_LAYERS_LEFT:
            return
        changed += live[layer]
        yield layer


def _mostly_dead(live: dict[Stored, int], changed: int) -> list[Stored]:
    if sum(layer.size for layer in live) + changed <= 2 * (sum(live.values()) + changed):
        return []
    return sorted((layer for layer in live if layer.size > 2 * live[layer]), key=lambda each: live[each] / each.size)


def _fragmented(content: ContentMap) -> Iterator[Range]:
    """Yields the windows with the most extents, until a quarter fewer than the most that is tolerated would be left."""
    tolerated = min(max(_EXTENTS_MIN, content.size // _BYTES_PER_EXTENT), EXTENTS_MAX // 2)
    if len(content.extents) <= tolerated:
        return
    excess = len(content.extents) - tolerated * 3 // 4
    for window, count in Counter(extent.start // _WINDOW for extent in content.extents).most_common():
        extents = list(content.data(window * _WINDOW, (window + 1) * _WINDOW))
        if excess <= 0 or count <= 2:  # merging fewer would gain nothing
            return
        excess -= count - 1
        yield extents[0].start, extents[-1].end
