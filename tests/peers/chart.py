"""An SVG chart of dcd against the best of the others. A bar to the left of 1 is a loss."""

import math
from typing import Iterator, Sequence

from cells import DCD_ATTACHED, LAYOUTS
from standings import LEVEL, Standing
from tables import figure, times

LEFT, PLOT_WIDTH, WIDTH, TOP, ROW_HEIGHT, BAR_HEIGHT = 250, 480, 760, 92, 26, 10
COLOURS = dict(zip(DCD_ATTACHED, ("#8fb8de", "#1f5c99")))
LOSS, GREY = "#b3261e", "#555"


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{words}</text>'


def box(x1: float, x2: float, y: float, height: float, colour: str) -> str:
    return (f'<rect x="{min(x1, x2):.1f}" y="{y:.0f}" width="{max(abs(x2 - x1), 1):.1f}" '
            f'height="{height:.0f}" fill="{colour}"/>')


class Axis:
    """Logarithmic, with room for a label beyond the longest bars."""

    def __init__(self, ratios: Sequence[float]) -> None:
        self.low = math.floor(math.log2(min([1, *ratios])) - 0.7)
        self.high = math.ceil(math.log2(max([1, *ratios])) + 0.4)

    def x(self, ratio: float) -> float:
        return LEFT + PLOT_WIDTH * (math.log2(ratio) - self.low) / (self.high - self.low)

    def draw(self, bottom: float) -> Iterator[str]:
        for power in range(self.low, self.high + 1):
            x = self.x(2**power)
            yield box(x, x, TOP, bottom - TOP, "#e2e2e2" if power else GREY)
            for y in (TOP - 6, bottom + 16):
                yield text(x, y, f"{2**power}×" if power >= 0 else f"1/{2**-power}",
                           f'text-anchor="middle" fill="{GREY}"')


def heading() -> Iterator[str]:
    yield text(10, 22, "dcd against the best of four kernel caches and the bare disk",
               'font-size="15" font-weight="bold"')
    yield text(10, 41, "On modelled disks. Each row names the best other and its rate a second. "
               "Losses are in red.", f'fill="{GREY}"')
    for index, (cache, colour) in enumerate(COLOURS.items()):
        x = 10 + 100 * index
        yield box(x, x + 20, 52, BAR_HEIGHT, colour)
        yield text(x + 25, 61, cache)


def draw_row(row: Standing, axis: Axis, top: float) -> Iterator[str]:
    yield text(20, top + 17, row.work)
    if row.rival:
        yield text(LEFT - 8, top + 17, f"{row.rival} {figure(row.outcomes[row.rival])}",
                   f'text-anchor="end" font-size="11" fill="{GREY}"')
    for index, (cache, colour) in enumerate(COLOURS.items()):
        y, ratio = top + 2 + index * (BAR_HEIGHT + 1), row.ratio(cache)
        if ratio:
            x, anchor = (axis.x(ratio) + 4, "start") if ratio >= 1 else (axis.x(ratio) - 4, "end")
            yield box(axis.x(1), axis.x(ratio), y, BAR_HEIGHT, colour)
            yield text(x, y + 9, times(ratio), f'font-size="10" text-anchor="{anchor}" '
                       f'fill="{LOSS if ratio < 1 - LEVEL else "black"}"')
        elif cache in row.outcomes and row.outcomes[cache].failure:
            yield text(axis.x(1) - 4, y + 9, f"{cache} failed",
                       f'font-size="10" text-anchor="end" fill="{LOSS}"')


def chart(standings: Sequence[Standing]) -> str:
    axis = Axis([ratio for row in standings for ratio in map(row.ratio, COLOURS) if ratio])
    body, y = [], TOP
    for layout, place in LAYOUTS.items():
        rows = [row for row in standings if row.layout == layout]
        if rows:
            body.append(text(10, y + 19, f"Cache on {place}", 'font-weight="bold"'))
            y += ROW_HEIGHT
        for row in rows:
            body += draw_row(row, axis, y)
            y += ROW_HEIGHT
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + 28}" '
                      'font-family="sans-serif" font-size="12">',
                      box(0, WIDTH, 0, y + 28, "white"), *heading(), *axis.draw(y), *body,
                      "</svg>\n"])
