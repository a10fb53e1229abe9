"""The results in Markdown."""

import textwrap
from typing import Optional, Sequence

from cells import CACHES, DCD_ATTACHED
from outcome import Outcome
from standings import LEVEL, Standing


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.1f}"


def times(ratio: Optional[float]) -> str:
    return "" if ratio is None else f"{ratio:.2f}" if ratio < 10 else f"{ratio:.1f}"


def figure(outcome: Optional[Outcome]) -> str:
    if outcome is None:
        return ""
    if outcome.rate is None:
        return "failed"
    copy = "" if outcome.copy_mib is None else f" ({outcome.copy_mib:.0f})"
    return number(outcome.rate) + copy


def markdown(labels: Sequence[str], figures: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    heading, *lines = (f"| {' | '.join(row)} |" for row in ([*labels, *figures], *rows))
    return "\n".join([heading, "|---" * len(labels) + "|--:" * len(figures) + "|", *lines])


def rates_table(standings: Sequence[Standing]) -> str:
    caches = [cache for cache in CACHES if any(cache in row.outcomes for row in standings)]
    rows = []
    for row, above in zip(standings, (None, *standings)):
        best = row.best_of([cache for cache in caches if cache != "dcd-ordered"])
        figures = (("**{}**" if cache == best else "{}").format(figure(row.outcomes.get(cache)))
                   for cache in caches)
        rows.append(["" if above and above.layout == row.layout else f"`{row.layout}`",
                     f"`{row.work}`", *figures, times(row.ratio(row.best_of(DCD_ATTACHED)))])
    return markdown(["layout", "work"], [*caches, "dcd / best other"], rows)


def verdict(standings: Sequence[Standing]) -> str:
    """A line for each transport, which names every loss and failure."""
    lines = []
    for cache in DCD_ATTACHED:
        rows = [row for row in standings if cache in row.outcomes and row.rival]
        ratios = [row.ratio(cache) or 0 for row in rows]
        losses = [f"`{row.layout} {row.work}` ({times(ratio) if ratio else 'failed'})"
                  for row, ratio in zip(rows, ratios) if ratio < 1 - LEVEL]
        wins = sum(ratio > 1 + LEVEL for ratio in ratios)
        if not rows:
            lines.append(f"- **`{cache}`** has not been compared.")
            continue
        lines.append(f"- **`{cache}` is ahead in {wins} of {len(rows)} cells,** level in "
                     f"{len(rows) - wins - len(losses)} and behind in {len(losses)}"
                     + (f": {', '.join(losses)}." if losses else "."))
    return "\n".join(textwrap.fill(line, 120, subsequent_indent="  ", break_on_hyphens=False)
                     for line in lines)
