"""What a process has used."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path


def cpu_s(pid: int) -> float:
    """Of all its threads, in user and kernel mode."""
    user, kernel = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(kernel)) / os.sysconf("SC_CLK_TCK")


def disk_mb(directories: Iterable[Path]) -> float:
    """The space that these trees take, in millions of bytes. Servers may be removing files meanwhile."""
    total = 0
    for folder, folders, files in itertools.chain.from_iterable(map(os.walk, directories)):
        for name in folders + files:
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(folder, name)).st_blocks * 512
    return total / 1e6


def peak_memory_mib(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def machine_ticks() -> tuple[int, int]:
    """All processor time so far, and the part that a hypervisor gave to others."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks), ticks[-1]
