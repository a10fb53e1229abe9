"""What can be measured, and what a run measures unless it is told otherwise."""

from dataclasses import dataclass
from typing import Iterator, Sequence

BARE = "bare"
PEERS = ("bcache", "dm-writecache", "dm-cache", "dm-writeboost")
DCD_ATTACHED = ("dcd-nbd", "dcd-ublk")
DCD = (*DCD_ATTACHED, "dcd-by-hand", "dcd-ordered")
CACHES = (BARE, *PEERS, *DCD)
USUAL_CACHES = (BARE, *PEERS, *DCD_ATTACHED)

LAYOUTS = {"nvme": "NVMe", "ssd": "an SSD", "hdd": "a second hard disk", "one": "the data disk"}
NO_LAYOUT = "none"  # of the bare disk

WORKS = ("commit", "commit16", "spurt16", "sqlite", "files", "paper1", "paper4", "mixed", "full",
         "steady", "beside", "stream", "hot", "hot32")
USUAL_WORKS = {
    "nvme": ("commit", "commit16", "spurt16", "sqlite", "files", "hot32"),
    "ssd": ("commit", "commit16", "spurt16", "sqlite", "files", "paper4", "mixed", "full", "steady",
            "beside", "stream", "hot32"),
    "hdd": ("commit", "commit16", "sqlite", "files", "mixed", "full", "steady"),
    "one": ("commit", "commit16", "sqlite", "files", "paper4", "mixed", "full", "steady"),
}
REPLACES = ("replace-cache", "replace-mirror")  # only mirror.py measures these, and steady15

FILE_WORKS = ("sqlite", "files", "paper1", "paper4")
# A peer's options for the works in which those of inside/caches.sh ("") are not always its best.
# Each is measured, and the best counts. docs/peers.md has the reasons.
TUNINGS = (
    ("bcache", ("commit", "commit16", "spurt16"), ("", "block=512")),
    ("bcache", (*FILE_WORKS, "beside", "stream"), ("sequential_cutoff=0", "")),
    ("dm-cache", FILE_WORKS, ("block_sectors=2048 migration_threshold=32768",
                              "block_sectors=8192 migration_threshold=131072")),
    ("dm-writeboost", ("commit", "commit16", "sqlite"), ("", "writeback_threshold=100")),
    ("dm-writeboost", ("full", "steady"), ("writeback_threshold=100",)),
    ("dm-writeboost", ("hot", "hot32"), ("nr_read_cache_cells=127",)),
)

MODEL_KEYS = ("rpm", "track_kib", "skew_us", "command_us")


@dataclass(frozen=True)
class Cell:
    layout: str
    work: str
    cache: str
    options: str = ""  # of the cache, as KEY=VALUE words
    model: str = ""  # of the hard disks, likewise

    def __str__(self) -> str:
        return " ".join(filter(None, (self.layout, self.work, self.cache, self.options)))

    @property
    def cache_mib(self) -> int:
        return 128 if self.work in ("full", "steady", "steady15", "mixed", *REPLACES) else 1024

    @property
    def usual_rounds(self) -> int:
        """In a burst on a hard disk, dcd is still tuning its gap. And in `files` it matters how
        the threads happen to fall into groups."""
        is_tuning = self.layout in ("hdd", "one") and self.work in ("commit16", "sqlite")
        is_noisy = self.cache in DCD and (is_tuning or self.work == "files")
        return 3 if is_noisy else 1


def tunings_of(peer: str, work: str) -> Sequence[str]:
    return next((tunings for cache, works, tunings in TUNINGS if cache == peer and work in works),
                ("",))


def choose(layouts: Sequence[str], works: Sequence[str], caches: Sequence[str],
           dcd_options: str, peer_options: str, model: str) -> Iterator[Cell]:
    """With no works, each layout has its usual ones. The bare disk's cells repeat."""
    for layout in layouts:
        for work in works or USUAL_WORKS[layout]:
            for cache in caches:
                if cache == BARE:
                    yield Cell(NO_LAYOUT, work, cache, "", model)
                elif cache in DCD:
                    yield Cell(layout, work, cache, dcd_options, model)
                else:
                    for options in [peer_options] if peer_options else tunings_of(cache, work):
                        yield Cell(layout, work, cache, options, model)
