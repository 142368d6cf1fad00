"""The results as Markdown tables and an SVG chart."""

import math
import statistics
from collections.abc import Iterable
from html import escape

from scripts.benchmark.measure import Sample
from scripts.benchmark.workloads import ROWS

US = "neofs-mount"
PEERS = ("GeeseFS", "JuiceFS", "rclone", "merl111", "neofs-cli")

_COLOURS = {US: "#0b7a4b", "bare client": "#9bd3b8"}
_LABELS, _BARS, _LINE = 110, 560, 15

Results = dict[str, dict[str, list[Sample]]]  # by contender and row


def medians(results: Results, row: str) -> dict[str, Sample]:
    found = {name: rows[row] for name, rows in results.items() if row in rows}
    return {name: Sample(*map(statistics.median, zip(*samples, strict=True))) for name, samples in found.items()}


def table(heading: Iterable[str], lines: Iterable[Iterable[str]]) -> str:
    heading = list(heading)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [heading, ["---"] * len(heading), *lines])


def times_table(results: Results, failures: dict[str, dict[str, str]]) -> str:
    lines = []
    for row in ROWS:
        found = medians(results, row)
        cells = [
            f"{found[name].seconds:.2f}" if name in found else "unfinished" if row in failures[name] else ""
            for name in results
        ]
        best = min((found[name].seconds for name in PEERS if name in found), default=None)
        lines.append([row, *cells, f"**{best / found[US].seconds:.1f}**" if best and US in found else ""])
    return table(["Seconds", *results, "Fastest peer / ours"], lines)


def costs_table(results: Results) -> str:
    def cell(sample: Sample | None) -> str:
        return (
            "" if sample is None else f"{sample.cpu:.1f}" + (f" / {sample.mebibytes:.0f}" if sample.mebibytes else "")
        )

    lines = ([row, *(cell(medians(results, row).get(name)) for name in results)] for row in ROWS)
    return table(["CPU seconds / peak MiB", *results], lines)


def chart(results: Results) -> str:
    """One group of bars for each row, scaled to its slowest contender."""
    shapes, y = [], 6
    for row in ROWS:
        found = {name: sample.seconds for name, sample in medians(results, row).items() if name in (*_COLOURS, *PEERS)}
        y += _LINE + 6
        shapes.append(f'<text x="6" y="{y - 4}" font-weight="bold">{escape(row.replace("`", ""))}</text>')
        for name, seconds in sorted(found.items(), key=lambda item: item[1]):
            width, colour = math.ceil(_BARS * seconds / max(found.values())), _COLOURS.get(name, "#a9b0b8")
            shapes += [
                f'<text x="{_LABELS - 6}" y="{y + 11}" text-anchor="end">{escape(name)}</text>',
                f'<rect x="{_LABELS}" y="{y + 1}" width="{width}" height="{_LINE - 3}" fill="{colour}"/>',
                f'<text x="{_LABELS + width + 5}" y="{y + 11}">{seconds:.2f} s</text>',
            ]
            y += _LINE
    size = f'width="{_LABELS + _BARS + 70}" height="{y + 8}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
