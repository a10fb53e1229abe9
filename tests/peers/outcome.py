"""The figures of one measurement, from the files that inside/works.sh leaves."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional

# Columns of /sys/block/*/stat.
SECTORS_WRITTEN, FLUSHES = 6, 15


@dataclass(frozen=True)
class Outcome:
    rate: Optional[float] = None  # a second; None after a failure
    p99_ms: Optional[float] = None  # of reads, writes or syncs, whichever is slowest
    copy_mib: Optional[float] = None  # a second, of a copy that ran beside the work
    kib: Optional[float] = None  # written to both disks, for each thing counted
    flushes: Optional[float] = None  # likewise
    failure: str = ""


def fio_jobs(folder: Path) -> Any:
    report = (folder / "fio").read_text()
    return json.loads(report[report.index("{"):])["jobs"]


def latencies_of(job: Any) -> tuple[Any, ...]:
    return job["read"]["clat_ns"], job["write"]["clat_ns"], job["sync"]["lat_ns"]


def slowest_p99_ms(job: Any) -> float:
    return float(max(kind.get("percentile", {}).get("99.000000", 0)
                     for kind in latencies_of(job)) / 1e6)


def counted_by_disks(folder: Path, column: int) -> int:
    before, after = (sum(int(line.split()[column]) for line in path.read_text().splitlines())
                     for path in (folder / "before", folder / "after"))
    return after - before


def read_outcome(folder: Path) -> Outcome:
    p99_ms = copy_mib = None
    if (folder / "timed").exists():
        count, microseconds = map(int, (folder / "timed").read_text().split())
        rate = count * 1e6 / microseconds
    else:
        job, *copies = fio_jobs(folder)
        rate, count = (job["read"][key] + job["write"][key] for key in ("iops", "total_ios"))
        p99_ms = slowest_p99_ms(job)
        if copies:
            copy_mib = copies[0]["write"]["bw"] / 1024
    if not count:
        return Outcome(failure="no request finished")
    return Outcome(rate, p99_ms, copy_mib, counted_by_disks(folder, SECTORS_WRITTEN) / 2 / count,
                   counted_by_disks(folder, FLUSHES) / count)
