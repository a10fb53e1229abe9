"""The measurements. Each makes fresh disks and yields its figures, yardsticks included."""

import subprocess
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator, Optional

from disks import BUILD, GIB, KIB, MIB, TIB, Disk, Failure, Hardware, modelled, scratch_file
from report import Figure
from servers import Dcd, Speed, serve_bare

SPREAD = 32 * GIB
COMMIT = {"size": SPREAD, "fsync": 1, "ramp_time": 2, "runtime": 4}
FULL = {"size": GIB, "iodepth": 32, "fsync": 256, "ramp_time": 10, "runtime": 20}
SECTOR_63 = 63 * 512
ONE_DISK = "one disk"


@dataclass
class Rig:
    """All that it makes lasts until `stack` is closed."""

    hardware: Hardware
    options: list[str]
    stack: ExitStack

    def bare(self, role: str, **job: object) -> Speed:
        with ExitStack() as stack:
            disk = self.hardware.disk(stack, role, int(str(job["size"])) + MIB)
            speed = serve_bare(stack, disk).fio(**job)
        return speed

    def serve(self, data: Disk, cache: Disk, cache_size: int, *options: str) -> Dcd:
        return Dcd(self.stack, data, cache, cache_size, [*options, *self.options])

    def dcd(self, cache: str, cache_size: int, *options: str, spread: int = SPREAD) -> Dcd:
        data = self.hardware.disk(self.stack, data_role(cache), spread + cache_size + MIB)
        device = data
        if cache != ONE_DISK:
            device = self.hardware.disk(self.stack, f"{cache} cache", cache_size)
        return self.serve(data, device, cache_size, *options)


def data_role(cache: str) -> str:
    return "hdd5400" if cache == "hdd5400" else "hdd"


def layout_name(cache: str) -> str:
    return cache if cache == ONE_DISK else f"{cache} cache"


def allowance(label: str, unit: str, value: float, most: float) -> Figure:
    return Figure(label, unit, value, most, "allowed", at_most=1)


def cost(rig: Rig, cache: str) -> Iterator[Figure]:
    commits = 2000
    dcd = rig.dcd(cache, GIB)
    # The first places written are read once, to be watched. That is no cost of later commits.
    at_start = dcd.data.counts()
    dcd.fio(size=SPREAD, fsync=1, io_size=200 * 4 * KIB, end_fsync=1)
    time.sleep(0.5)  # less than the idle time, after which destaging would start
    before = dcd.cache.counts(), dcd.data.counts()
    learning = sum(before[1][name] - at_start[name] for name in ("reads", "writes", "flushes"))
    dcd.fio(size=SPREAD, fsync=1, io_size=commits * 4 * KIB, end_fsync=1)
    on_cache, on_data = ({name: (now[name] - then[name]) / commits for name in now}
                         for now, then in zip((dcd.cache.counts(), dcd.data.counts()), before))
    touched = on_data["reads"] + on_data["writes"] + on_data["flushes"]
    label = f"a commit, {cache} cache"
    yield allowance(f"{label}: cache writes", "writes", on_cache["writes"], 1.1)
    yield allowance(f"{label}: cache flushes", "flushes", on_cache["flushes"], 1.05)
    yield allowance(f"{label}: bytes written", "KiB", on_cache["written_bytes"] / KIB, 9)
    yield Figure(f"{label}: data disk", "requests", touched, 2, "bare", at_most=0)
    yield allowance(f"learning, {cache} cache: data disk", "requests", learning, 48)


def commit_ssd(rig: Rig) -> Iterator[Figure]:
    with rig.stack:
        ssd = rig.hardware.disk(rig.stack, "ssd cache", GIB)
        server = serve_bare(rig.stack, ssd)
        if not ssd.mount:  # a file is slow to write for the first time, and dcd's has been written
            server.fio(rw="write", bs="1m", size=GIB, end_fsync=1)
        alone = server.fio(**{**COMMIT, "size": GIB}).rate
    rate = rig.dcd("ssd", GIB).fio(**COMMIT).rate
    yield Figure("commit, ssd cache", "/s", rate, alone, "ssd alone", at_least=0.85)


def commit_hdd(rig: Rig, cache: str) -> Iterator[Figure]:
    bare = rig.bare(data_role(cache), **COMMIT).rate
    for jobs, label, target in (1, "", 5), (16, ", 16 jobs", 20):
        with rig.stack:
            rate = rig.dcd(cache, GIB).fio(**COMMIT, numjobs=jobs).rate
        yield Figure(f"commit, {cache} cache{label}", "/s", rate, bare, "bare", at_least=target)


def commit_without_gaps(rig: Rig) -> Iterator[Figure]:
    bare = rig.bare("hdd", **COMMIT).rate
    for jobs, label in (1, ""), (16, ", 16 jobs"):
        with rig.stack:
            rate = rig.dcd("hdd", GIB, "log-gap=off").fio(**COMMIT, numjobs=jobs).rate
        yield Figure(f"commit, hdd cache, log-gap=off{label}", "/s", rate, bare, "bare")


def commit_one_disk(rig: Rig) -> Iterator[Figure]:
    bare = rig.bare("hdd", **COMMIT).rate
    for flush, target in ("durable", None), ("ordered", 50):
        with rig.stack:
            rate = rig.dcd(ONE_DISK, GIB, f"flush={flush}").fio(**COMMIT).rate
        yield Figure(f"commit, one disk, flush={flush}", "/s", rate, bare, "bare", at_least=target)


def finish_lap(dcd: Dcd) -> None:
    head = -1
    with dcd.never_idle():
        while (next_head := dcd.status()["log"]["head_bytes"]) > head:
            head = next_head
            dcd.fio(size=SPREAD, fsync=1, runtime=2)


def fill(dcd: Dcd, spread: int = SPREAD, step: int = 32 * MIB) -> None:
    """Writes until the destager has had to start."""
    with dcd.never_idle():
        for _ in range(1000):
            dcd.fio(size=spread, iodepth=32, io_size=step)
            if dcd.status()["destaging"]:
                return
    raise Failure("the cache did not fill; leave out options that keep it empty")


def sustained(rig: Rig, cache: str, flush: str) -> Iterator[Figure]:
    """The commit rows once the burst is over."""
    job = {**COMMIT, "runtime": 10}
    label = f"{cache}, flush={flush}" if cache == ONE_DISK else f"{cache} cache"
    bare = rig.bare("hdd", **COMMIT).rate
    dcd = rig.dcd(cache, GIB, f"flush={flush}")
    if cache != ONE_DISK:  # which is full before its first lap ends
        dcd.cache.set_timed(cache != "ssd")  # that lap takes minutes, and flash has no gap to tune
        finish_lap(dcd)
        dcd.cache.set_timed(True)
        yield Figure(f"commit, {label}, after a lap", "/s", dcd.fio(**job).rate, bare, "bare")
    fill(dcd)
    job["ramp_time"] = 10
    yield Figure(f"commit, {label}, full", "/s", dcd.fio(**job).rate, bare, "bare")


def full(rig: Rig, cache: str, target: Optional[float]) -> Iterator[Figure]:
    bare = rig.bare(data_role(cache), **{**FULL, "ramp_time": 2, "runtime": 6}).rate
    speed = rig.dcd(cache, 64 * MIB, spread=GIB).fio(**FULL)
    label = f"full, {layout_name(cache)}"
    yield Figure(label, "/s", speed.rate, bare, "bare", at_least=target)
    if cache == "ssd":
        yield allowance(f"{label}: 99th percentile", "ms", speed.p99_ms, 250)


def full_and_flushed(rig: Rig, cache: str) -> Iterator[Figure]:
    """The disks and the spread of `full`, with one write at a time and a flush after each."""
    job = {**FULL, "iodepth": 1, "fsync": 1}
    bare = rig.bare("hdd", **{**job, "ramp_time": 2, "runtime": 6}).rate
    dcd = rig.dcd(cache, 64 * MIB, spread=GIB)
    fill(dcd, GIB, 8 * MIB)
    yield Figure(f"full and flushed, {layout_name(cache)}", "/s", dcd.fio(**job).rate, bare, "bare")


def stream(rig: Rig) -> Iterator[Figure]:
    for depth in 1, 8:
        job = {"rw": "write", "bs": "1m", "size": SPREAD, "iodepth": depth, "ramp_time": 1,
               "runtime": 4}
        bare = rig.bare("hdd", **job).rate
        for cache in "ssd", ONE_DISK:
            with rig.stack:
                rate = rig.dcd(cache, GIB).fio(**job).rate
            yield Figure(f"1 MiB writes, depth {depth}, {cache}", "MiB/s", rate, bare, "bare",
                         at_least=0.9)


def tmpfs(rig: Rig) -> Iterator[Figure]:
    size = 2 * GIB
    data, cache, plain = (rig.stack.enter_context(scratch_file(Path("/dev/shm"), length))
                          for length in (size, GIB, size))
    dcd, bare = rig.serve(data, cache, GIB), serve_bare(rig.stack, plain)
    for server in dcd, bare:
        server.fio(rw="write", bs="1m", size=size, end_fsync=1)
    for label, pattern, depth, offset in (("writes", "randwrite", 1, 0),
                                          ("writes", "randwrite", 32, 0),
                                          ("reads", "randread", 32, 0),
                                          ("writes from sector 63", "randwrite", 32, SECTOR_63)):
        job = {"rw": pattern, "iodepth": depth, "offset": offset, "size": size - MIB,
               "ramp_time": 1, "runtime": 3}
        rate = dcd.fio(**job).rate
        with dcd.paused():  # or its destaging would slow the yardstick
            yardstick = bare.fio(**job).rate
        yield Figure(f"tmpfs: {label}, depth {depth}", "/s", rate, yardstick, "file plugin",
                     at_least=None if offset else 0.8)


def straddle(rig: Rig) -> Iterator[Figure]:
    """Writes that begin at sector 63, so that each lies in two of the cache's lines."""
    for label, cache_size, job in ("commit", GIB, COMMIT), ("full", 64 * MIB, FULL):
        rates = []
        for offset in SECTOR_63, 0:
            with rig.stack:
                rates.append(rig.dcd("ssd", cache_size).fio(**job, offset=offset).rate)
        yield Figure(f"{label} from sector 63, ssd cache", "/s", rates[0], rates[1], "aligned")


def memory_allowed(cache_size: int) -> float:
    return 64 + 24 * cache_size / (4 * KIB) / MIB


def memory(rig: Rig, cache: str, cache_size: int) -> Iterator[Figure]:
    dcd = rig.dcd(cache, cache_size)
    with dcd.untimed():
        dcd.fio(size=SPREAD, iodepth=32, io_size=cache_size + 256 * MIB, end_fsync=1)
        dcd.fio(rw="randread", size=cache_size // 4, iodepth=32, runtime=2)
        dcd.fio(rw="read", size=SPREAD, runtime=1)
    yield allowance(f"peak memory, {cache_size // MIB} MiB {cache} cache", "MiB",
                    dcd.peak_memory() / MIB, memory_allowed(cache_size))


def restart_cost(dcd: Dcd) -> tuple[float, int, int]:
    """Kills and restarts. Gives the seconds, the bytes read and the requests, on both disks."""
    def total(*names: str) -> int:
        return sum(disk.counts()[name] for disk in (dcd.data, dcd.cache) for name in names)

    dcd.kill()
    read_bytes, requests = total("read_bytes"), total("reads", "writes", "flushes")
    seconds = dcd.start()
    return seconds, total("read_bytes") - read_bytes, total("reads", "writes", "flushes") - requests


def restart(rig: Rig, cache: str) -> Iterator[Figure]:
    dcd = rig.dcd(cache, 4 * GIB, "idle=off")
    while dcd.status()["dirty_bytes"] < GIB:
        dcd.fio(size=SPREAD, iodepth=32, io_size=130 * MIB, end_fsync=1)
    _, read_bytes, requests = restart_cost(dcd)
    if dcd.status()["dirty_bytes"] < GIB - 16 * MIB:
        raise Failure("the restart did not find the dirty data")
    yield allowance(f"restart, {cache} cache: bytes read", "MiB", read_bytes / MIB, 64 + 40.96)
    yield allowance(f"restart, {cache} cache: requests", "requests", requests, 500)


def scale(rig: Rig) -> Iterator[Figure]:
    """A cache and a disk ten times the usual size, with writes all over. Always modelled."""
    def measure(cache_size: int, data_size: int) -> list[float]:
        data = rig.stack.enter_context(modelled("hdd", data_size))
        dcd = rig.serve(data, rig.stack.enter_context(modelled("ssd")), cache_size, "idle=off")
        commits = dcd.fio(**{**COMMIT, "size": data_size, "ramp_time": 1, "runtime": 2}).rate
        costs = []
        with dcd.untimed():
            dcd.fio(size=data_size, iodepth=32, io_size=cache_size // 4)
            for pattern in "randwrite", "randread":
                requests, before = 50_000, dcd.processor_seconds()
                dcd.fio(rw=pattern, size=data_size, iodepth=32, io_size=requests * 4 * KIB)
                costs.append((dcd.processor_seconds() - before) / requests * 1e6)
        peak = dcd.peak_memory() / MIB
        seconds, read_bytes, _ = restart_cost(dcd)
        rig.stack.close()
        return [*costs, commits, peak, seconds, read_bytes / MIB]

    small, large = measure(GIB, 16 * TIB // 10), measure(10 * GIB, 16 * TIB)
    kinds = [("processor time a write", "µs", None), ("processor time a read", "µs", None),
             ("commit", "/s", None), ("peak memory", "MiB", 10), ("restart time", "s", 10),
             ("restart, bytes read", "MiB", 10)]
    for (label, unit, most), value, yardstick in zip(kinds, large, small):
        yield Figure(f"10 GiB cache: {label}", unit, value, yardstick, "1 GiB cache", at_most=most)
    yield allowance("10 GiB cache: peak memory, absolute", "MiB", large[3],
                    memory_allowed(10 * GIB))


def reads(rig: Rig) -> Iterator[Figure]:
    """Twenty scattered reads a second from the data disk, while a full cache is destaged."""
    job = {"rw": "randread", "size": SPREAD, "rate_iops": 20, "rate_process": "poisson",
           "runtime": 15}
    bare = rig.bare("hdd", **job)
    dcd = rig.dcd("ssd", GIB)
    fill(dcd)
    speeds = {"when idle": dcd.fio(**job)}
    with subprocess.Popen([BUILD / "dcdctl", "drain", dcd.control], stdout=subprocess.DEVNULL,
                          stderr=subprocess.DEVNULL) as drain:
        try:
            speeds["in a drain"] = dcd.fio(**job)
        finally:
            drain.kill()
    for when, speed in speeds.items():
        label = f"read while destaging {when}"
        yield Figure(f"{label}: median", "ms", speed.p50_ms, bare.p50_ms, "bare, idle")
        yield Figure(f"{label}: 99th percentile", "ms", speed.p99_ms, bare.p99_ms, "bare, idle")
