"""Figures, and the three forms in which a run shows them: text, JSON and SVG."""

import json
import math
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Optional, Sequence
from xml.sax.saxutils import escape


@dataclass
class Figure:
    """One measurement beside its yardstick. A target bounds their ratio."""

    label: str
    unit: str
    value: float
    yardstick: float
    against: str  # what the yardstick is
    at_least: Optional[float] = None
    at_most: Optional[float] = None


@dataclass
class Series:
    """The same figure from each repeat."""

    figures: list[Figure] = field(default_factory=list)

    @property
    def first(self) -> Figure:
        return self.figures[0]

    @property
    def ratios(self) -> list[float]:
        return [figure.value / figure.yardstick for figure in self.figures]

    @property
    def ratio(self) -> float:
        return statistics.median(self.ratios)

    @property
    def target(self) -> Optional[float]:
        return self.first.at_most if self.first.at_least is None else self.first.at_least

    @property
    def missed(self) -> bool:
        if self.target is None:
            return False
        return self.ratio < self.target if self.first.at_least else self.ratio > self.target


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(all_series: Sequence[Series]) -> str:
    """In Markdown, and aligned so that it also reads well on a terminal."""
    rows = [["work", "measured", "against", "ratio", "range", "target"]]
    for series in all_series:
        first = series.first
        value = statistics.median(figure.value for figure in series.figures)
        yardstick = statistics.median(figure.yardstick for figure in series.figures)
        target = ""
        if series.target is not None:
            target = (f"{'≥' if first.at_least else '≤'} {series.target:g}: "
                      f"{'**missed**' if series.missed else 'met'}")
        spread = f"{number(min(series.ratios))} to {number(max(series.ratios))}"
        rows.append([first.label, f"{number(value)} {first.unit}",
                     f"{number(yardstick)}, {first.against}", number(series.ratio),
                     spread if len(series.ratios) > 1 else "one run", target])
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths)) + " |"
                     for row in rows)


LABEL_WIDTH, PLOT_WIDTH, TOP, ROW_HEIGHT = 370, 400, 58, 24


def chart(title: str, note: str, all_series: Sequence[Series]) -> str:
    """Ratios on a logarithmic axis. A bar starts at 1, which is the yardstick."""
    shown = [x for series in all_series for x in (*series.ratios, series.target or 1, 1) if x > 0]
    low = math.floor(math.log2(min(shown)) - 0.1)
    high = math.ceil(math.log2(max(shown)) + 0.1)
    bottom = TOP + ROW_HEIGHT * len(all_series)

    def x_of(ratio: float) -> float:
        return LABEL_WIDTH + PLOT_WIDTH * (math.log2(max(ratio, 2**low)) - low) / (high - low)

    def text(x: float, y: float, words: str, style: str) -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'

    def line(x1: float, y1: float, x2: float, y2: float, colour: str, width: int) -> str:
        return (f'<path d="M{x1:.1f} {y1:.0f}L{x2:.1f} {y2:.0f}" stroke="{colour}" '
                f'stroke-width="{width}"/>')

    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{LABEL_WIDTH + PLOT_WIDTH + 30}" '
             f'height="{bottom + 30}" font-family="sans-serif" font-size="12">',
             '<rect width="100%" height="100%" fill="white"/>',
             text(10, 22, title, 'font-size="15" font-weight="bold"'),
             text(10, 42, f"{note}. Bar: median ratio. Line: range. Orange tick: target.",
                  'fill="#555"')]
    for power in range(low, high + 1):
        x = x_of(2**power)
        parts.append(line(x, TOP, x, bottom, "#ddd" if power else "#555", 1))
        parts.append(text(x, bottom + 16, f"{2**power}×" if power >= 0 else f"1/{2**-power}",
                          'text-anchor="middle" fill="#555"'))
    for index, series in enumerate(all_series):
        y = TOP + ROW_HEIGHT * (index + 0.5)
        parts.append(text(LABEL_WIDTH - 8, y + 4, series.first.label, 'text-anchor="end"'))
        parts.append(line(x_of(1), y, x_of(series.ratio), y,
                          "#c8504a" if series.missed else "#5b93c7", 14))
        parts.append(line(x_of(min(series.ratios)), y, x_of(max(series.ratios)), y, "#111", 2))
        if series.target:
            x = x_of(series.target)
            parts.append(line(x, y - 10, x, y + 10, "#e08a00", 3))
    return "\n".join(parts + ["</svg>\n"])


def save(stem: Path, title: str, disks: str, machine: str, all_series: Sequence[Series]) -> None:
    results = {"title": title, "disks": disks, "machine": machine,
               "figures": [[asdict(figure) for figure in series.figures] for series in all_series]}
    stem.with_suffix(".json").write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")
    stem.with_suffix(".svg").write_text(chart(title, f"On {disks}", all_series), encoding="utf-8")
