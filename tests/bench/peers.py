"""Turns the lines that tests/guest/peers/run.sh recorded into tables and a chart."""

import argparse
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Iterator, Sequence

from report import Figure, Series, chart, number, table

LAYOUTS = {"none": "none", "ssd": "SSD", "hdd": "second hard disk", "same": "data disk"}

# The rate of each round, by workload, layout and cache.
Rates = dict[tuple[str, str, str], list[float]]


def read_rates(paths: Sequence[Path]) -> Rates:
    rates: Rates = defaultdict(list)
    for path in paths:
        for line in path.read_text(encoding="utf-8").splitlines():
            workload, layout, cache, rate = line.split("\t")
            rates[workload, layout, cache].append(float(rate))
    return dict(rates)


def matrix(rates: Rates) -> str:
    workloads = list(dict.fromkeys(workload for workload, _, _ in rates))
    rows = [["cache on", "cache", *workloads], ["---", "---"] + ["--:"] * len(workloads)]
    for layout, cache in dict.fromkeys(key[1:] for key in rates):
        cells = (rates.get((workload, layout, cache)) for workload in workloads)
        rows.append([LAYOUTS[layout], cache,
                     *(number(statistics.median(cell)) if cell else "" for cell in cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def target_of(workload: str, layout: str) -> float:
    if workload != "full":
        return 1
    return 2.5 if layout == "ssd" else 1.5


def against_best_peer(rates: Rates) -> Iterator[Series]:
    """The bare disk counts as a peer: with a full cache, it beats most of them."""
    for (workload, layout, cache), rounds in rates.items():
        peers = {key[2]: statistics.median(theirs) for key, theirs in rates.items()
                 if key[0] == workload and key[1] in (layout, "none") and key[2] != "dcd"}
        if cache == "dcd" and peers:
            best = max(peers, key=peers.__getitem__)
            yield Series([Figure(f"{workload}, cache on {LAYOUTS[layout]}", "a second", rate,
                                 peers[best], best, at_least=target_of(workload, layout))
                          for rate in rounds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+")
    parser.add_argument("--chart", type=Path, required=True, help="the SVG file to write")
    arguments = parser.parse_args()

    rates = read_rates(arguments.results)
    print(f"\n{matrix(rates)}")
    comparisons = list(against_best_peer(rates))
    if comparisons:
        print(f"\n{table(comparisons)}\n\nThe chart is in {arguments.chart}")
        arguments.chart.write_text(
            chart("dcd against the best peer that was measured", "On modelled disks", comparisons),
            encoding="utf-8")


if __name__ == "__main__":
    main()
