"""Access patterns issued straight to the models, beside what a faithful model gives."""

import itertools
import os
import random
import time
from typing import Iterable, Iterator

from disks import GIB, KIB, modelled
from report import Figure

TRACK = 1536 * KIB
SECONDS = 3


def rate(model: str, size: int, offsets: Iterable[int], flush_each: bool) -> float:
    block = os.urandom(size)
    with modelled(model) as disk, disk.path.open("r+b", buffering=0) as file:
        began = time.monotonic()
        for count, offset in enumerate(offsets, 1):
            os.pwrite(file.fileno(), block, offset)
            if flush_each:
                os.fdatasync(file.fileno())
            if time.monotonic() - began > SECONDS:
                break
        os.fdatasync(file.fileno())
        return count / (time.monotonic() - began)


def scattered() -> Iterator[int]:
    while True:
        yield random.randrange(0, 64 * GIB, 4 * KIB)


def sweep(blocks_a_track: int) -> Iterator[int]:
    for track in itertools.count(0, TRACK):
        yield from sorted(random.sample(range(track, track + TRACK, 4 * KIB), blocks_a_track))


def limits() -> Iterator[Figure]:
    def appends(model: str, size_kib: int, gap_kib: int) -> float:
        return rate(model, size_kib * KIB, itertools.count(0, (size_kib + gap_kib) * KIB), True)

    def figure(label: str, value: float, reference: int) -> Figure:
        return Figure(label, "/s", value, reference, "reference")

    yield figure("hdd: flushed random 4 KiB writes", rate("hdd", 4 * KIB, scattered(), True), 75)
    yield figure("hdd: flushed sequential 4 KiB writes", appends("hdd", 4, 0), 120)
    yield figure("ssd: flushed 8 KiB appends", appends("ssd", 8, 0), 1500)
    yield figure("hdd: flushed 8 KiB appends", appends("hdd", 8, 0), 120)
    yield figure("hdd: the same, in groups of 16", 16 * appends("hdd", 68, 0), 1840)
    yield figure("hdd: flushed 8 KiB appends, 64 KiB gaps", appends("hdd", 8, 64), 1190)
    yield figure("hdd: the same, 16 to a flush", 16 * appends("hdd", 128, 64), 7600)
    for blocks, reference in (6, 890), (12, 1260), (18, 1710):
        yield figure(f"hdd: a sweep of {blocks} blocks a track",
                     rate("hdd", 4 * KIB, sweep(blocks), False), reference)
