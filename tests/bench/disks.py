"""The disks under test: modelled ones, scratch files, or what the user gave up for erasing."""

import json
import os
import stat
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Optional

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB
TIB = 1024 * GIB

BUILD = Path(os.environ.get("BUILD", "build")).resolve()


class Failure(Exception):
    """The run cannot go on. The message names the cause and the remedy."""


class Skip(Exception):
    """This row cannot be measured on these disks."""


def wait_until(done: Callable[[], bool], what: str, seconds: float = 600) -> None:
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() > deadline:
            raise Failure(f"waited {seconds:g} s in vain for {what}")
        time.sleep(0.002)


@dataclass
class Disk:
    path: Path
    size: int
    mount: Optional[Path] = None  # of a modelled disk

    def counts(self) -> dict[str, int]:
        """Requests and bytes so far, as the disk itself saw them."""
        if not self.mount:
            raise Skip("only a modelled disk counts its requests")
        counts: dict[str, int] = json.loads((self.mount / "stats").read_text())
        return counts

    def set_timed(self, timed: bool) -> None:
        """A modelled disk can answer at once, to get a set-up over with."""
        if self.mount:
            (self.mount / "timed").write_text(str(int(timed)))


@contextmanager
def modelled(model: str, size: int = 64 * GIB) -> Iterator[Disk]:
    with tempfile.TemporaryDirectory(prefix="dcd-bench-") as folder:
        disk = Disk(Path(folder, "disk"), size, Path(folder))
        with subprocess.Popen([BUILD / "tests/bench/modeldisk", f"{model}:{size}", folder]) as fuse:
            try:
                wait_until(lambda: disk.path.exists() or fuse.poll() is not None, "a mount", 10)
                if fuse.poll() is not None:
                    raise Failure("cannot mount a modelled disk; it needs /dev/fuse and fuse3")
                yield disk
            finally:
                fuse.terminate()


@contextmanager
def scratch_file(folder: Path, size: int) -> Iterator[Disk]:
    with tempfile.NamedTemporaryFile(prefix="dcd-bench-", dir=folder) as file:
        file.truncate(size)
        yield Disk(Path(file.name), size)


def size_if_free(path: Path) -> int:
    """Refuses a device that is mounted or otherwise claimed."""
    mode = path.stat().st_mode
    if not stat.S_ISBLK(mode) and not stat.S_ISREG(mode):
        raise Failure(f"{path} is not a folder, a file or a block device; name one of those")
    try:
        with open(os.open(path, os.O_RDWR | os.O_EXCL), "rb") as file:
            return file.seek(0, os.SEEK_END)
    except OSError as error:
        raise Failure(f"cannot claim {path}: {error.strerror}; unmount it, or check your "
                      "permissions") from error


class Hardware:
    """Gives the disk for each role: "hdd" (the data disk), "ssd cache" and "hdd cache"."""

    def __init__(self, real: dict[str, Path], erase: bool) -> None:
        self.real = real
        victims = [path for path in real.values() if not path.is_dir()]
        for path in victims:
            if not path.exists():
                raise Failure(f"{path} does not exist; name a folder, a file or a block device")
            if not erase:
                raise Failure(f"the benchmark would destroy what {path} holds; add --erase to "
                              "allow that, or name a folder for scratch files")
            if sum(path.samefile(other) for other in victims) > 1:
                raise Failure(f"{path} is named twice; give each role a disk of its own")
            size_if_free(path)

    def describe(self) -> str:
        named = [f"{role}: {path}" for role, path in self.real.items()]
        return ", ".join(named + ["other disks modelled"]) if named else "modelled disks"

    def disk(self, stack: ExitStack, role: str, least_size: int) -> Disk:
        """The role's first word names its model, so "hdd5400 cache" is always modelled."""
        path = self.real.get(role)
        if path is None:
            return stack.enter_context(modelled(role.split()[0], max(least_size, 64 * GIB)))
        if path.is_dir():
            return stack.enter_context(scratch_file(path, least_size))
        disk = Disk(path.resolve(), size_if_free(path))
        if disk.size < least_size:
            raise Skip(f"it needs {least_size // MIB} MiB, and {path} is smaller")
        return disk
