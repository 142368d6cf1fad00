"""The FILTER statements of a policy: which nodes each one lets through."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence

from neofsfs.protocol import netmap_pb2

EVERY_NODE = "*"
NUMERIC_OPERATIONS: dict[int, Callable[[int, int], bool]] = {
    netmap_pb2.GT: operator.gt,
    netmap_pb2.GE: operator.ge,
    netmap_pb2.LT: operator.lt,
    netmap_pb2.LE: operator.le,
}
_ZERO_WHEN_MISSING = ("Price", "Capacity")


def parse_number(text: str) -> int | None:
    """Parses an unsigned 64-bit decimal as strictly as nodes do. Returns None for anything else."""
    digits = text.lstrip("0") or "0"
    if text.isascii() and text.isdigit() and len(digits) <= 20 and int(digits) < 1 << 64:
        return int(digits)
    return None


def apply_filters(filters: Iterable[netmap_pb2.Filter], nodes: Sequence[Mapping[str, str]]) -> dict[str, set[int]]:
    """Returns the positions of the nodes that match each filter, by its name. Raises ValueError for a bad filter."""
    matches: dict[str, set[int]] = {}
    for condition in filters:
        if condition.name in ("", EVERY_NODE):
            raise ValueError(f"a filter cannot be named {condition.name!r}")
        matches[condition.name] = _matching(condition, nodes, matches)
    return matches | {EVERY_NODE: set(range(len(nodes)))}


def _matching(
    condition: netmap_pb2.Filter, nodes: Sequence[Mapping[str, str]], earlier: Mapping[str, set[int]]
) -> set[int]:
    if condition.op not in (netmap_pb2.AND, netmap_pb2.OR):
        accepts = _comparison(condition)
        return {position for position, node in enumerate(nodes) if accepts(node.get(condition.key, ""))}
    operands = []
    for inner in condition.filters:
        if inner.name and inner.name not in earlier:
            raise ValueError(f"filter {inner.name!r} is used before it is defined")
        operands.append(earlier[inner.name] if inner.name else _matching(inner, nodes, earlier))
    if condition.op == netmap_pb2.AND:
        return set(range(len(nodes))).intersection(*operands)
    return set().union(*operands)


def _comparison(condition: netmap_pb2.Filter) -> Callable[[str], bool]:
    if condition.filters:
        raise ValueError("only AND and OR can hold other filters")
    if condition.op in (netmap_pb2.EQ, netmap_pb2.NE):
        return lambda value: (value == condition.value) == (condition.op == netmap_pb2.EQ)
    if (compare := NUMERIC_OPERATIONS.get(condition.op)) is None:
        raise ValueError(f"unknown filter operation {condition.op}")
    if (bound := parse_number(condition.value)) is None:
        raise ValueError(f"a filter compares {condition.key!r} with {condition.value!r}, which is not a number")
    missing = "0" if condition.key in _ZERO_WHEN_MISSING else ""
    return lambda value: (number := parse_number(value or missing)) is not None and compare(number, bound)
