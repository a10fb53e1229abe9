"""The files that the guest holds in RAM.

Its clock runs on while it waits for a file from the host, so these include every program that runs
during a work.
"""

import io
import re
import shutil
import subprocess
import tarfile
from pathlib import Path

PROGRAMS = ("bash", "cat", "cp", "fio", "fs_mark", "grep", "mkdir", "nbdkit", "rm", "sleep",
            "sqlite3", "tar")
LOADER = Path("/lib64/ld-linux-x86-64.so.2")


def find_program(name: str) -> Path:
    """Only /usr is visible in the guest."""
    found = shutil.which(name, path="/usr/bin:/usr/sbin")
    if not found:
        raise FileNotFoundError(f"{name} is missing; run scripts/install-deps.sh bench")
    return Path(found)


def libraries_of(programs: list[Path]) -> set[Path]:
    listing = subprocess.run(["ldd", *programs], capture_output=True, text=True, check=False)
    return set(map(Path, re.findall(r"=> (/\S+)", listing.stdout)))


def write_paper_tree(path: Path) -> None:
    """As in the DCD paper: 508 files that average 10 kB."""
    with tarfile.open(path, "w") as archive:
        for number in range(508):
            entry = tarfile.TarInfo(f"tree/{number // 32}/{number}")
            entry.size = 500 + number * 211 % 508 * 19000 // 507
            archive.addfile(entry, io.BytesIO(b"x" * entry.size))


def write_payload(root: Path, build: Path) -> None:
    programs = [path for path in (*build.glob("*.so*"), *build.glob("dcd*")) if path.is_file()]
    programs += map(find_program, PROGRAMS)
    scripts = (Path(__file__).parent / "inside").iterdir()
    for folder in ("run", "lib64"):
        (root / folder).mkdir(parents=True)
    for path in (*libraries_of(programs), *programs, *scripts):
        shutil.copy(path, root / "run")
    shutil.copy(LOADER, root / "lib64")
    write_paper_tree(root / "run/tree.tar")
