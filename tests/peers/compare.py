"""Measures dcd, the kernel's caches and the bare disk. `make bench-peers` runs this."""

import argparse
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Callable, Collection, Sequence

import cells
import results
from cells import Cell
from chart import chart
from machine import MachineFailed
from measuring import Bench
from standings import standings_of
from tables import figure, rates_table, verdict


def some_of(choices: Collection[str], default: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        words = text.replace(",", " ").split()
        for word in words:
            if word not in choices:
                raise argparse.ArgumentTypeError(
                    f"there is no '{word}'; choose from: {' '.join(choices)}")
        return words or list(default)
    return parse


def settings(pattern: str, form: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        for word in text.split():
            if not re.fullmatch(pattern, word):
                raise argparse.ArgumentTypeError(f"'{word}' is not {form}")
        return " ".join(text.split())
    return parse


def count(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]*", text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a number from 1")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(usage="make bench-peers [VARIABLE=VALUE...], as docs/peers.md "
                                     "describes")
    options = settings(r".+=.*", "KEY=VALUE")
    model = settings(f"({'|'.join(cells.MODEL_KEYS)})=[0-9]+",
                     f"KEY=NUMBER, with a key from: {' '.join(cells.MODEL_KEYS)}")
    parser.add_argument("--build", type=Path, required=True)
    parser.add_argument("--results", type=Path, required=True)
    parser.add_argument("--layouts", type=some_of(cells.LAYOUTS, cells.LAYOUTS), default="")
    parser.add_argument("--works", type=some_of(cells.WORKS, ()), default="")
    parser.add_argument("--caches", type=some_of(cells.CACHES, cells.USUAL_CACHES), default="")
    parser.add_argument("--dcd-options", type=options, default="")
    parser.add_argument("--peer-options", type=options, default="")
    parser.add_argument("--model", type=model, default="")
    parser.add_argument("--rounds", type=count)
    parser.add_argument("--jobs", type=count, default=1)
    parser.add_argument("--again", choices=("yes", "no"), default="no")
    parser.add_argument("--before", default="")
    parser.add_argument("--after", default="")
    return parser.parse_args()


def missing_rounds(chosen: Sequence[Cell], known: results.Results, rounds: int) -> list[Cell]:
    """Every cell has its first round before any has its second."""
    pairs = [(number, cell) for cell in chosen
             for number in range(len(known.get(cell, ())), rounds or cell.usual_rounds)]
    return [cell for _, cell in sorted(pairs, key=lambda pair: pair[0])]


def measure_all(bench: Bench, due: Sequence[Cell], jobs: int, path: Path) -> None:
    pool = ThreadPoolExecutor(jobs)
    try:
        pending = {pool.submit(bench.measure, cell): cell for cell in due}
        for number, future in enumerate(as_completed(pending), 1):
            cell, outcome = pending[future], future.result()
            results.append(path, cell, outcome)
            print(f"{number}/{len(due)} {cell}: {figure(outcome)} {outcome.failure}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)


def measure_missing(chosen: Sequence[Cell], arguments: argparse.Namespace) -> None:
    unwanted = chosen if arguments.again == "yes" else ()
    known = results.load_without(arguments.results, unwanted)
    kept = sum(cell in known for cell in chosen)
    if kept:
        print(f"{arguments.results} already has {kept} of these {len(chosen)} cells, perhaps from "
              "another build. AGAIN=yes measures them anew.", flush=True)
    due = missing_rounds(chosen, known, arguments.rounds)
    if due:
        with tempfile.TemporaryDirectory(prefix="dcd-peers-") as scratch:
            bench = Bench(arguments.build, Path(scratch), arguments.before, arguments.after)
            results.save(arguments.results, results.load_without(arguments.results, unwanted))
            measure_all(bench, due, arguments.jobs, arguments.results)


def report(chosen: Sequence[Cell], arguments: argparse.Namespace) -> bool:
    """Returns whether all of the chosen cells succeeded."""
    known = results.load(arguments.results)
    standings = standings_of(known, arguments.model, arguments.dcd_options)
    chart_path = arguments.results.with_name(arguments.results.stem + ".svg")
    chart_path.write_text(chart(standings), encoding="utf-8")
    print(f"\n{rates_table(standings)}\n\n{verdict(standings)}\n\nThe chart is in {chart_path}")
    failures = [f"{cell} failed: {outcome.failure}\n"
                for cell in chosen for outcome in known[cell] if outcome.failure]
    sys.stderr.writelines(failures)
    return not failures


def main() -> None:
    arguments = parse_arguments()
    chosen = list(dict.fromkeys(cells.choose(
        arguments.layouts, arguments.works, arguments.caches, arguments.dcd_options,
        arguments.peer_options, arguments.model)))
    try:
        measure_missing(chosen, arguments)
        sys.exit(0 if report(chosen, arguments) else 1)
    except (OSError, MachineFailed, results.BadResults, subprocess.CalledProcessError) as error:
        sys.exit(f"bench-peers: {error}")
    except KeyboardInterrupt:
        sys.exit("bench-peers: interrupted; the same command without AGAIN goes on from here")


if __name__ == "__main__":
    main()
