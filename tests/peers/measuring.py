"""Measures cells, each in a fresh copy of one booted guest."""

import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Callable, TypeVar

from cells import NO_LAYOUT, Cell
from machine import MachineFailed, boot_and_save, console_of, resume
from outcome import Outcome, read_outcome
from payload import find_program, write_payload

TOOLS = ("qemu-system-x86_64", "busybox", "cpio", "depmod", "xz", "zstd", "make-bcache", "dmsetup",
         "mkfs.ext4", "nbd-client")

Figures = TypeVar("Figures")


def last_words(console: str) -> str:
    lines = (line for line in console.splitlines() if "reboot: Power down" not in line)
    return " ".join(" ".join(lines).split())[-300:]


class Bench:
    """The guest keeps the build that it booted with, whatever then happens to the folder."""

    def __init__(self, build: Path, scratch: Path, before: str, after: str) -> None:
        self.kit = build / "peers"
        self.scratch = scratch
        self.state = scratch / "state"
        self.before, self.after = before, after
        for tool in TOOLS:
            find_program(tool)
        write_payload(scratch / "root", build)
        subprocess.run([Path(__file__).parent / "prepare.sh", self.kit], check=True)
        try:
            boot_and_save(self.kit, scratch, self.state)
        except MachineFailed as error:
            raise MachineFailed(f"{error}: {last_words(console_of(scratch))}") from error

    def variables(self, cell: Cell) -> str:
        words = {"layout": "ssd" if cell.layout == NO_LAYOUT else cell.layout, "work": cell.work,
                 "cache_name": cell.cache, "cache_mib": str(cell.cache_mib),
                 "before": self.before, "after": self.after}
        arrays = {"options": cell.options.split(), "model": cell.model.split()}
        return "".join([*(f"{name}={shlex.quote(word)}\n" for name, word in words.items()),
                        *(f"{name}=({shlex.join(array)})\n" for name, array in arrays.items())])

    def run(self, cell: Cell, read: Callable[[Path], Figures]) -> Figures:
        """`read` gets the folder that the work has left."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as name:
            share = Path(name)
            (share / "variables").write_text(self.variables(cell))
            try:
                resume(self.kit, share, self.state)
            except MachineFailed as error:
                raise MachineFailed(f"{error}: {last_words(console_of(share))}") from error
            if self.before or self.after:
                print(console_of(share))
            if not (share / "result").exists():
                raise MachineFailed(last_words(console_of(share)) or "a step failed silently")
            return read(share / "result")

    def measure(self, cell: Cell) -> Outcome:
        try:
            return self.run(cell, read_outcome)
        except MachineFailed as error:
            return Outcome(failure=str(error))
