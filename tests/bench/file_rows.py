"""Small synced files on ext4. nbdfuse and a loop device stand in for the kernel's NBD client."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from typing import Iterator, Sequence

from disks import GIB, KIB, Disk, Skip, wait_until
from report import Figure
from rows import ONE_DISK, Rig, layout_name
from servers import Server, run, serve_bare

SIZE = 4 * GIB


def files_a_second(stack: ExitStack, server: Server, disks: Sequence[Disk]) -> float:
    image, top = server.folder / "fuse/disk", server.folder / "ext4"
    image.parent.mkdir()
    top.mkdir()
    fuse = stack.enter_context(subprocess.Popen(["nbdfuse", image, server.uri]))
    stack.callback(fuse.terminate)
    wait_until(image.exists, "nbdfuse", 10)
    stack.callback(fuse.wait, 60)
    stack.callback(run, "umount", "--lazy", image.parent)
    loop = run("losetup", "--find", "--show", "--direct-io=on", f"--sizelimit={SIZE}",
               image).strip()
    stack.callback(run, "losetup", "--detach", loop)

    for disk in disks:
        disk.set_timed(False)
    run("mkfs.ext4", "-qF", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0", loop)
    for disk in disks:
        disk.set_timed(True)
    run("mount", loop, top)
    stack.callback(run, "umount", top)
    report = run("env", "--chdir", top, "fs_mark", "-d", "files", "-t", 4, "-n", 127, "-s",
                 10 * KIB, "-S", 1, "-l", os.devnull)
    return float(report.splitlines()[-1].split()[3])


def files(rig: Rig) -> Iterator[Figure]:
    if os.geteuid() != 0 or not all(map(shutil.which, ("fs_mark", "nbdfuse", "mkfs.ext4"))):
        raise Skip("it needs root, fs_mark, nbdfuse and mkfs.ext4")
    with rig.stack:
        disk = rig.hardware.disk(rig.stack, "hdd", SIZE)
        bare = files_a_second(rig.stack, serve_bare(rig.stack, disk), [disk])
    for cache in "ssd", "hdd", ONE_DISK:
        with rig.stack:
            dcd = rig.dcd(cache, GIB, spread=SIZE)
            rate = files_a_second(rig.stack, dcd, [dcd.data, dcd.cache])
        yield Figure(f"synced files, {layout_name(cache)}", "/s", rate, bare, "bare")
