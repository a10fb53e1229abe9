"""The file of results: tab-separated, with a heading and then a line for each measurement."""

from dataclasses import astuple, fields
from pathlib import Path
from typing import Collection, Union

from cells import Cell
from outcome import Outcome

COLUMNS = [field.name for field in (*fields(Cell), *fields(Outcome))]
HEADING = "\t".join(COLUMNS)

# The outcome of each round.
Results = dict[Cell, list[Outcome]]


class BadResults(Exception):
    pass


def format_value(value: Union[str, float, None]) -> str:
    return f"{value:.2f}" if isinstance(value, float) else str(value or "")


def format_line(cell: Cell, outcome: Outcome) -> str:
    return "\t".join(map(format_value, (*astuple(cell), *astuple(outcome)))) + "\n"


def parse_line(line: str) -> tuple[Cell, Outcome]:
    layout, work, cache, options, model, *figures, failure = line.split("\t")
    rate, p99_ms, copy_mib, kib, flushes = (float(text) if text else None for text in figures)
    return (Cell(layout, work, cache, options, model),
            Outcome(rate, p99_ms, copy_mib, kib, flushes, failure))


def load(path: Path) -> Results:
    if not path.exists():
        return {}
    heading, *lines = path.read_text(encoding="utf-8").splitlines() or [HEADING]
    if heading != HEADING:
        raise BadResults(f"{path} is not a file of these results; remove it, or give RESULTS=")
    results: Results = {}
    for number, line in enumerate(lines, 2):
        try:
            cell, outcome = parse_line(line)
        except ValueError as error:
            raise BadResults(f"{path}:{number}: {error}") from error
        results.setdefault(cell, []).append(outcome)
    return results


def load_without(path: Path, cells: Collection[Cell]) -> Results:
    return {cell: rounds for cell, rounds in load(path).items() if cell not in cells}


def append(path: Path, cell: Cell, outcome: Outcome) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(format_line(cell, outcome))


def save(path: Path, results: Results) -> None:
    lines = (format_line(cell, outcome) for cell in results for outcome in results[cell])
    draft = path.with_name(path.name + ".new")
    draft.write_text(HEADING + "\n" + "".join(lines), encoding="utf-8")
    draft.replace(path)
