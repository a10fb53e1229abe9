"""nbdkit with the file plugin or dcd, and fio as its client."""

import json
import os
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterator, Sequence

from disks import BUILD, Disk, Failure, wait_until


def run(*command: object) -> str:
    words = [str(word) for word in command]
    result = subprocess.run(words, capture_output=True, text=True, check=False, timeout=3600)
    if result.returncode != 0:
        raise Failure(f"{' '.join(words)} failed: {result.stderr.strip()}")
    return result.stdout


@dataclass
class Speed:
    rate: float  # requests a second
    p50_ms: float
    p99_ms: float


class Server:
    def __init__(self, stack: ExitStack, arguments: Sequence[str]) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dcd-bench-")))
        self.socket = self.folder / "nbd"
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.arguments = list(arguments)
        self.stack = stack

    def start(self) -> float:
        """Gives the seconds until the server answered."""
        self.socket.unlink(missing_ok=True)
        log = self.folder / "log"
        began = time.monotonic()
        with log.open("w") as messages:
            self.process = subprocess.Popen(
                ["nbdkit", "--exit-with-parent", "-U", self.socket, *self.arguments],
                stderr=messages)
        self.stack.callback(self.kill)
        wait_until(lambda: self.process.poll() is not None or self.answers(), "nbdkit")
        if self.process.poll() is not None:
            raise Failure(f"nbdkit did not start: {log.read_text().strip()}")
        return time.monotonic() - began

    def answers(self) -> bool:
        return self.socket.exists() and subprocess.run(
            ["nbdinfo", "--size", self.uri], capture_output=True, check=False).returncode == 0

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.process.send_signal(signal.SIGSTOP)
        yield
        self.process.send_signal(signal.SIGCONT)

    def peak_memory(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def processor_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def fio(self, **job: object) -> Speed:
        """Each job is a connection. A `runtime` makes the run timed, and no block is favoured."""
        report = self.folder / "fio.json"
        job = {"bs": "4k", "rw": "randwrite", "time_based": int("runtime" in job), **job}
        try:
            run("fio", "--name=bench", "--ioengine=nbd", f"--uri={self.uri}", "--group_reporting",
                "--norandommap", "--randrepeat=0", "--random_generator=tausworthe64",
                "--output-format=json", f"--output={report}",
                *(f"--{name}={value}" for name, value in job.items()))
        finally:
            if self.process.poll() is not None:
                raise Failure(f"nbdkit {self.arguments[0]} ended with {self.process.returncode}: "
                              f"{(self.folder / 'log').read_text()[-1000:].strip()}")
        text = report.read_text()
        side = json.loads(text[text.index("{"):])["jobs"][0]["read" if "read" in str(job["rw"])
                                                             else "write"]
        percentiles = side["clat_ns"]["percentile"]
        return Speed(side["iops"], percentiles["50.000000"] / 1e6, percentiles["99.000000"] / 1e6)


def serve_bare(stack: ExitStack, disk: Disk) -> Server:
    server = Server(stack, ["file", f"file={disk.path}"])
    server.start()
    return server


class Dcd(Server):
    """dcd on a freshly formatted cache. If both disks are the same, the cache comes first."""

    def __init__(self, stack: ExitStack, data: Disk, cache: Disk, cache_size: int,
                 options: Sequence[str]) -> None:
        self.data, self.cache = data, cache
        layout = [f"data={data.path}", f"cache={cache.path}", f"cache-size={cache_size}", *options]
        if cache is data:
            layout.append(f"data-offset={cache_size}")
        with self.untimed():
            run(BUILD / "dcdctl", "format", "--force", "--discard-dirty", *layout)
        super().__init__(stack, [str(BUILD / "nbdkit-dcd-plugin.so"), *layout])
        self.control = self.folder / "control"
        self.arguments.append(f"control={self.control}")
        self.start()

    @contextmanager
    def untimed(self) -> Iterator[None]:
        for disk in self.data, self.cache:
            disk.set_timed(False)
        yield
        for disk in self.data, self.cache:
            disk.set_timed(True)

    @contextmanager
    def never_idle(self) -> Iterator[None]:
        """Keeps the pauses between the runs of a set-up from emptying the cache."""
        idle = self.status()["options"]["idle"]
        run(BUILD / "dcdctl", "set", self.control, "idle=off")
        yield
        run(BUILD / "dcdctl", "set", self.control, f"idle={idle}")

    def status(self) -> Any:
        return json.loads(run(BUILD / "dcdctl", "status", self.control, "--json"))
