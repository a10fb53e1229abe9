"""fio's rate on the modelled disks, and what `dcdctl replay` predicts from the log of that run."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Iterator, Optional

from disks import BUILD, GIB, MIB, Hardware
from report import Figure
from rows import ONE_DISK, SPREAD, Rig, layout_name
from servers import Server, run, serve_bare


@dataclass
class Work:
    label: str
    cache: Optional[str]  # None for the bare disk
    cache_size: int
    job: dict[str, object]


FLUSHED: dict[str, object] = {"size": SPREAD, "iodepth": 1, "fsync": 1}
QUEUED: dict[str, object] = {"size": GIB, "iodepth": 32, "fsync": 256}
MIXED: dict[str, object] = {"size": GIB, "iodepth": 1, "fsync": 1, "rw": "randrw"}

# The small caches are full for most of the run.
WORKS = {
    "bare": Work("each flushed", None, GIB, {**FLUSHED, "runtime": 6}),
    "bare-queued": Work("depth 32", None, GIB, {**QUEUED, "runtime": 6}),
    "burst-ssd": Work("each flushed, burst", "ssd", GIB, {**FLUSHED, "runtime": 6}),
    "burst-hdd": Work("each flushed, burst", "hdd", GIB, {**FLUSHED, "runtime": 6}),
    "flushed-ssd": Work("each flushed, full", "ssd", 16 * MIB, {**FLUSHED, "runtime": 20}),
    "flushed-hdd": Work("each flushed, full", "hdd", 16 * MIB, {**FLUSHED, "runtime": 40}),
    "full-ssd": Work("depth 32, full", "ssd", 64 * MIB, {**QUEUED, "runtime": 20}),
    "full-hdd": Work("depth 32, full", "hdd", 64 * MIB, {**QUEUED, "runtime": 20}),
    "full-one-disk": Work("depth 32, full", ONE_DISK, 64 * MIB, {**QUEUED, "runtime": 20}),
    "mixed-ssd": Work("half reads", "ssd", 64 * MIB, {**MIXED, "runtime": 10}),
}


def without_times(log: Path) -> Path:
    """So that the replay sets its own pace, and learns nothing of the measured one."""
    banner, *lines = log.read_text().splitlines()
    if "version 3" in banner:
        lines = [line.partition(" ")[2] for line in lines]
    untimed = log.with_suffix(".untimed")
    untimed.write_text("\n".join(["fio version 2 iolog", *lines, ""]))
    return untimed


def prediction(rig: Rig, work: Work) -> Iterator[Figure]:
    """Both start with an empty cache, and both count the whole run. Always modelled."""
    rig = replace(rig, hardware=Hardware({}, erase=False))
    server: Server
    if work.cache:
        server = rig.dcd(work.cache, work.cache_size)
    else:
        server = serve_bare(rig.stack, rig.hardware.disk(rig.stack, "hdd", SPREAD))
    log = server.folder / "iolog"
    measured = server.fio(**work.job, write_iolog=log).rate

    model = "same" if work.cache == ONE_DISK else work.cache or "ssd"
    result = json.loads(run(BUILD / "dcdctl", "replay", without_times(log), "--json",
                            f"--depth={work.job['iodepth']}", f"--cache-disk={model}",
                            f"cache-size={work.cache_size}", *rig.options))
    figures = result["runs"][0] if work.cache else result["bare"]
    predicted = result["trace"]["writes"] / figures["delay_seconds"]
    label = f"{work.label}, {layout_name(work.cache) if work.cache else 'bare disk'}"
    yield Figure(label, "/s", predicted, measured, "in real time")
