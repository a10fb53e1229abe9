"""QEMU, with a clock that counts one instruction a nanosecond and skips idle time."""

import json
import shlex
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, Iterator

LIMIT_SECONDS = 1800
KERNEL_ARGUMENTS = ("console=ttyS0 quiet loglevel=4 panic=-1 mitigations=off init_on_alloc=0 "
                    "nowatchdog cryptomgr.notests")


class MachineFailed(Exception):
    pass


def qemu_command(kit: Path, share: Path, monitor: int) -> list[str]:
    share_path = str(share).replace(",", ",,")
    return [
        "qemu-system-x86_64", "-accel", "tcg", "-icount", "shift=0,sleep=off",
        # With erms or fsrm, a copy would take an instruction for each byte.
        "-cpu", "max,-erms,-fsrm,-la57", "-smp", "1", "-m", "4G",
        "-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio",
        "-chardev", f"socket,id=monitor,fd={monitor}", "-mon", "monitor,mode=control",
        "-kernel", str(kit / "vmlinux"), "-initrd", str(kit / "initramfs"),
        "-append", KERNEL_ARGUMENTS,
        "-virtfs", "local,path=/usr,mount_tag=usr,security_model=none,readonly=on",
        "-virtfs", f"local,path={share_path},mount_tag=share,security_model=none,multidevs=remap"]


def console_of(share: Path) -> str:
    return (share / "console").read_text(errors="replace")


class Machine:
    def __init__(self, process: "subprocess.Popen[bytes]", monitor: socket.socket) -> None:
        self.process = process
        self.monitor = monitor
        self.answers = monitor.makefile()
        self.deadline = time.monotonic() + LIMIT_SECONDS
        self.ask("qmp_capabilities")

    def ask(self, command: str, arguments: Any = None) -> Any:
        request = {"execute": command, "arguments": arguments or {}}
        self.monitor.sendall(json.dumps(request).encode())
        for answer in map(json.loads, self.answers):
            if "error" in answer:
                raise MachineFailed(f"QEMU refused {command}: {answer['error']['desc']}")
            if "return" in answer:
                return answer["return"]
        raise MachineFailed("QEMU ended early")

    def has_ended(self) -> bool:
        return self.process.poll() is not None

    def wait_until(self, condition: Callable[[], bool]) -> None:
        while True:
            had_ended = self.has_ended()
            if condition():
                return
            if had_ended:
                raise MachineFailed("QEMU ended early")
            if time.monotonic() > self.deadline:
                raise MachineFailed(f"the guest ran for more than {LIMIT_SECONDS} s")
            time.sleep(0.05)

    def is_saved(self) -> bool:
        status = self.ask("query-migrate").get("status")
        if status == "failed":
            raise MachineFailed("QEMU could not save the guest")
        return bool(status == "completed")


@contextmanager
def started(kit: Path, share: Path, *arguments: str) -> Iterator[Machine]:
    ours, theirs = socket.socketpair()
    with ours, (share / "console").open("wb") as console:
        with theirs:
            process = subprocess.Popen([*qemu_command(kit, share, theirs.fileno()), *arguments],
                                       stdin=subprocess.PIPE, stdout=console, stderr=console,
                                       pass_fds=[theirs.fileno()], bufsize=0)
        with process:
            try:
                yield Machine(process, ours)
            except ConnectionError as error:
                raise MachineFailed("QEMU ended early") from error
            finally:
                process.kill()


def boot_and_save(kit: Path, share: Path, state: Path) -> None:
    """Booting takes longer than most works, so a run does it once."""
    with started(kit, share) as machine:
        machine.wait_until(lambda: "ready to be saved" in console_of(share))
        machine.ask("migrate-set-parameters", {"max-bandwidth": 1 << 40})
        machine.ask("migrate", {"uri": f"exec:cat >{shlex.quote(str(state))}"})
        machine.wait_until(machine.is_saved)


def resume(kit: Path, share: Path, state: Path) -> None:
    """Runs the saved guest until it powers off."""
    with started(kit, share, "-incoming", f"exec:cat {shlex.quote(str(state))}") as machine:
        machine.wait_until(lambda: bool(machine.ask("query-status")["running"]))
        assert machine.process.stdin
        machine.process.stdin.write(b"\n")
        machine.wait_until(machine.has_ended)
