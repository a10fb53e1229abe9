"""Measures what a mirror and a replace cost clients. `make bench-mirror` runs this."""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Iterator, Optional, Sequence

from cells import DCD_ATTACHED, REPLACES, Cell
from compare import settings, some_of
from machine import MachineFailed
from measuring import Bench
from outcome import fio_jobs, latencies_of, read_outcome
from tables import number

UNMIRRORED = "ssd"
# What mirror-lag=auto has to choose, in seconds.
LAGS = {UNMIRRORED: 0, "ssd+data": 1, "ssd+ssd": 0}
# The share of the unmirrored rate that has to be kept.
SHARES = {"commit": {"ssd+data": 0.9, "ssd+ssd": 0.9},
          "sqlite": {"ssd+data": 0.9, "ssd+ssd": 0.9},
          "steady": {"ssd+data": 0.7, "ssd+ssd": 0.9},
          "steady15": {"ssd+data": 0.7, "ssd+ssd": 0.9}}
LONGEST_WAIT_SECONDS = 1
WORKS = (*SHARES, *REPLACES)
USUAL_WORKS = [work for work in WORKS if work != "steady"]

# The figures in words, and whether they meet the target.
Finding = tuple[str, bool]


def check_mirror(cell: Cell, folder: Path) -> None:
    """A mirror that has dropped out, or has the wrong lag, would flatter the figures."""
    status = json.loads((folder / "status").read_text())
    if status["health"] != "ok":
        raise MachineFailed(f"{cell} ended with problems: {status['problems']}")
    lag = status["mirror"]["lag_seconds"]
    if lag != LAGS[cell.layout] and "mirror-lag=" not in cell.options:
        raise MachineFailed(f"{cell} chose a lag of {lag} s")


def read_rate(cell: Cell, folder: Path) -> float:
    check_mirror(cell, folder)
    outcome = read_outcome(folder)
    if not outcome.rate:
        raise MachineFailed(f"{cell}: {outcome.failure}")
    return outcome.rate


def read_replace(cell: Cell, folder: Path) -> Finding:
    check_mirror(cell, folder)
    job, = fio_jobs(folder)
    waits = [kind["max"] / 1e9 for kind in latencies_of(job)]
    seconds = int((folder / "timed").read_text().split()[1]) / 1e6
    return (f"took {seconds:.1f} s, beside {number(job['write']['iops'])} commits a second; "
            "longest read {:.2f} s, write {:.2f} s, flush {:.2f} s".format(*waits),
            max(waits) <= LONGEST_WAIT_SECONDS)


def measure_work(bench: Bench, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Finding]]:
    unmirrored: Optional[float] = None
    for cell in cells:
        if cell.work in REPLACES:
            if (cell.layout, cell.work) != (UNMIRRORED, "replace-mirror"):
                yield cell, bench.run(cell, partial(read_replace, cell))
            continue
        rate = bench.run(cell, partial(read_rate, cell))
        if cell.layout == UNMIRRORED:
            unmirrored = rate
        if cell.layout == UNMIRRORED or not unmirrored:
            yield cell, (f"{number(rate)} a second", True)
        else:
            share, target = rate / unmirrored, SHARES[cell.work][cell.layout]
            yield cell, (f"{number(rate)} a second, {share:.2f} of the unmirrored rate",
                         share >= target)


def measure_all(bench: Bench, arguments: argparse.Namespace) -> bool:
    layouts = [layout for layout in LAGS if layout in arguments.layouts]
    all_met = True
    for cache in arguments.caches:
        for work in arguments.works:
            cells = [Cell(layout, work, cache, arguments.dcd_options) for layout in layouts]
            for cell, (figures, is_met) in measure_work(bench, cells):
                print(f"{cell}: {figures}{'' if is_met else '. MISSED its target'}", flush=True)
                all_met &= is_met
    return all_met


def main() -> None:
    parser = argparse.ArgumentParser(usage="make bench-mirror [VARIABLE=VALUE...], as "
                                     "docs/peers.md describes")
    parser.add_argument("--build", type=Path, required=True)
    parser.add_argument("--layouts", type=some_of(LAGS, LAGS), default="")
    parser.add_argument("--works", type=some_of(WORKS, USUAL_WORKS), default="")
    parser.add_argument("--caches", type=some_of(DCD_ATTACHED, ["dcd-nbd"]), default="")
    parser.add_argument("--dcd-options", type=settings(r".+=.*", "KEY=VALUE"), default="")
    parser.add_argument("--before", default="")
    parser.add_argument("--after", default="")
    arguments = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory(prefix="dcd-mirror-") as scratch:
            bench = Bench(arguments.build, Path(scratch), arguments.before, arguments.after)
            sys.exit(0 if measure_all(bench, arguments) else 1)
    except (OSError, MachineFailed, subprocess.CalledProcessError) as error:
        sys.exit(f"bench-mirror: {error}")
    except KeyboardInterrupt:
        sys.exit("bench-mirror: interrupted")


if __name__ == "__main__":
    main()
