#!/usr/bin/env python3
"""Measures dcd against its targets. Exits with 1 if one is missed, and with 2 on an error."""

import argparse
import os
import platform
import shutil
import signal
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Callable, Iterator

import file_rows
import model_rows
import replay_rows
import report
import rows
from disks import BUILD, GIB, MIB, Failure, Hardware, Skip

Row = Callable[[rows.Rig], Iterator[report.Figure]]

# Each group makes one table and one chart.
GROUPS: dict[str, tuple[str, dict[str, Row]]] = {
    "model": ("The models alone", {"limits": lambda _: model_rows.limits()}),
    "cost": ("The cost of one write and a flush", {
        "ssd": partial(rows.cost, cache="ssd"),
        "hdd": partial(rows.cost, cache="hdd")}),
    "commit": ("Flushed random 4 KiB writes, in a burst", {
        "ssd": rows.commit_ssd,
        "hdd": partial(rows.commit_hdd, cache="hdd"),
        "5400": partial(rows.commit_hdd, cache="hdd5400"),
        "no-gaps": rows.commit_without_gaps,
        "one-disk": rows.commit_one_disk}),
    "sustained": ("Flushed random 4 KiB writes, after the burst", {
        "ssd": partial(rows.sustained, cache="ssd", flush="durable"),
        "hdd": partial(rows.sustained, cache="hdd", flush="durable"),
        "one-disk": partial(rows.sustained, cache=rows.ONE_DISK, flush="ordered")}),
    "full": ("Random 4 KiB writes with the cache always full, 256 to a flush", {
        "ssd": partial(rows.full, cache="ssd", target=4),
        "hdd": partial(rows.full, cache="hdd", target=2),
        "5400": partial(rows.full, cache="hdd5400", target=2),
        "one-disk": partial(rows.full, cache=rows.ONE_DISK, target=None)}),
    "flushed": ("Random 4 KiB writes with the cache always full, each one flushed", {
        "ssd": partial(rows.full_and_flushed, cache="ssd"),
        "hdd": partial(rows.full_and_flushed, cache="hdd"),
        "one-disk": partial(rows.full_and_flushed, cache=rows.ONE_DISK)}),
    "files": ("Small synced files on ext4", {"ext4": file_rows.files}),
    "stream": ("A sequential stream", {"writes": rows.stream}),
    "straddle": ("Writes that straddle lines", {"ssd": rows.straddle}),
    "reads": ("Read latency while destaging", {"ssd": rows.reads}),
    "tmpfs": ("Random 4 KiB requests on files in tmpfs", {"files": rows.tmpfs}),
    "memory": ("Peak memory", {
        "small": partial(rows.memory, cache="ssd", cache_size=64 * MIB),
        "ssd": partial(rows.memory, cache="ssd", cache_size=GIB),
        "hdd": partial(rows.memory, cache="hdd", cache_size=GIB)}),
    "restart": ("A restart after a kill: a 4 GiB cache with 1 GiB dirty", {
        "ssd": partial(rows.restart, cache="ssd"),
        "hdd": partial(rows.restart, cache="hdd")}),
    "scale": ("Ten times the usual size", {"ssd": rows.scale}),
    "replay": ("What dcdctl replay predicts, against the same requests in real time", {
        name: partial(replay_rows.prediction, work=work)
        for name, work in replay_rows.WORKS.items()}),
}
ROW_NAMES = [f"{group}/{row}" for group, (_, members) in GROUPS.items() for row in members]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Rows: " + ", ".join(ROW_NAMES))
    parser.add_argument("rows", nargs="*", metavar="ROW", help="a group or group/row (all)")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each row (3)")
    parser.add_argument("--output", type=Path, default=BUILD / "bench", metavar="FOLDER",
                        help="where the charts and JSON go (build/bench)")
    parser.add_argument("--option", action="append", default=[], metavar="NAME=VALUE",
                        help="an option for dcd; may be repeated")
    for flag, what in (("data", "data disk"), ("ssd-cache", "flash cache"),
                       ("hdd-cache", "rotating cache")):
        parser.add_argument(f"--{flag}", type=Path, metavar="PATH",
                            help=f"a real {what}: a folder for a scratch file, or with --erase a "
                            "file or block device")
    parser.add_argument("--erase", action="store_true",
                        help="allow the named files and devices to be overwritten")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be 1 or more")
    for name in arguments.rows:
        if name not in GROUPS and name not in ROW_NAMES:
            parser.error(f"there is no row {name}; the rows are {', '.join(ROW_NAMES)}")
    return arguments


def describe_machine() -> str:
    names = [line.partition(":")[2].strip()
             for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
    processor = names[0] if names else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, Linux {platform.release()}"


def measure(name: str, row: Row, hardware: Hardware,
            arguments: argparse.Namespace) -> list[report.Series]:
    series: dict[str, report.Series] = {}
    try:
        for repeat in range(arguments.repeats):
            print(f"{name}: run {repeat + 1} of {arguments.repeats}", file=sys.stderr)
            with ExitStack() as stack:
                for figure in row(rows.Rig(hardware, arguments.option, stack)):
                    series.setdefault(figure.label, report.Series()).figures.append(figure)
    except Skip as reason:
        print(f"{name} is skipped: {reason}")
    return list(series.values())


def run_all(arguments: argparse.Namespace) -> bool:
    """Gives whether every target was met."""
    real = {"hdd": arguments.data, "ssd cache": arguments.ssd_cache,
            "hdd cache": arguments.hdd_cache}
    hardware = Hardware({role: path for role, path in real.items() if path}, arguments.erase)
    for program in "nbdkit", "nbdinfo", "fio":
        if not shutil.which(program):
            raise Failure(f"{program} is missing; install nbdkit, libnbd-bin and fio")
    machine = describe_machine()
    arguments.output.mkdir(parents=True, exist_ok=True)
    print(machine)

    wanted = set(arguments.rows or GROUPS)
    met = True
    for group, (title, members) in GROUPS.items():
        results = [series for name, row in members.items() if {group, f"{group}/{name}"} & wanted
                   for series in measure(f"{group}/{name}", row, hardware, arguments)]
        if not results:
            continue
        disks = {"tmpfs": "tmpfs", "model": "modelled disks", "replay": "modelled disks",
                 "scale": "modelled disks"}.get(group, hardware.describe())
        print(f"\n{title} ({disks})\n\n{report.table(results)}\n", flush=True)
        report.save(arguments.output / group, title, disks, machine, results)
        met = met and not any(series.missed for series in results)
    return met


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the disks are unmounted
    try:
        return 0 if run_all(parse_arguments()) else 1
    except (Failure, OSError) as error:
        print(f"bench: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
