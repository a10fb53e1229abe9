"""Reduces the rounds and settings of each cache to one figure, and sets dcd against the best."""

from dataclasses import dataclass
from typing import Optional, Sequence

from cells import BARE, CACHES, DCD, LAYOUTS, NO_LAYOUT, PEERS, WORKS, Cell
from outcome import Outcome
from results import Results

# Rates that differ by less than this share count as level.
LEVEL = 0.05


def rate_of(outcome: Outcome) -> float:
    return outcome.rate or 0


def median(rounds: Sequence[Outcome]) -> Outcome:
    """The lower of two middle rounds. One failure makes the whole a failure."""
    ranked = sorted(rounds, key=rate_of)
    return ranked[0] if ranked[0].failure else ranked[(len(ranked) - 1) // 2]


@dataclass
class Standing:
    """One work in one layout."""

    layout: str
    work: str
    outcomes: dict[str, Outcome]  # by cache

    def best_of(self, caches: Sequence[str]) -> Optional[str]:
        rates = {name: outcome.rate for name, outcome in self.outcomes.items()
                 if name in caches and outcome.rate}
        return max(rates, key=rates.__getitem__) if rates else None

    @property
    def rival(self) -> Optional[str]:
        """The bare disk counts: with a full cache, it beats most peers."""
        return self.best_of((BARE, *PEERS))

    def ratio(self, cache: Optional[str]) -> Optional[float]:
        outcome, rival = self.outcomes.get(cache or ""), self.rival
        if not (rival and outcome and outcome.rate):
            return None
        return outcome.rate / rate_of(self.outcomes[rival])


def standings_of(results: Results, model: str = "", dcd_options: str = "") -> list[Standing]:
    """A peer has the best of all the settings that were tried. dcd has only `dcd_options`."""
    best: dict[tuple[str, str, str], Outcome] = {}

    def counts(cell: Cell) -> bool:
        return cell.model == model and (cell.cache not in DCD or cell.options == dcd_options)

    for cell in filter(counts, results):
        key, outcome = (cell.layout, cell.work, cell.cache), median(results[cell])
        best[key] = max(best.get(key, outcome), outcome, key=rate_of)

    def standing(layout: str, work: str) -> Standing:
        keys = ((NO_LAYOUT if cache == BARE else layout, work, cache) for cache in CACHES)
        return Standing(layout, work, {key[2]: best[key] for key in keys if key in best})

    measured = {key[:2] for key in best}
    return [standing(layout, work) for layout in (*LAYOUTS, NO_LAYOUT) for work in WORKS
            if (layout, work) in measured
            and (layout != NO_LAYOUT or not any((other, work) in measured for other in LAYOUTS))]
