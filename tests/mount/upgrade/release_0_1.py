"""What `release-0.1.tar.xz` holds, and the program that made it: a cluster directory and a backup.

As root, with the `pfs` of release 0.1 on PATH:  unshare --mount --uts python release_0_1.py ARCHIVE
"""

import os
import random
import signal
import subprocess
import sys
import tarfile
import time
from pathlib import Path

CLUSTER = "release-0.1"
MODIFIED_NS = 1_600_000_000_123_456_789
HOLE_END = 5 << 20


def pattern(seed: int, size: int) -> bytes:
    """Compresses well, though no two blocks are alike."""
    return (random.Random(seed).randbytes(251) * (size // 251 + 1))[:size]


FILES = {
    "empty": b"",
    "tiny": b"tiny\n",
    "striped": pattern(1, (3 << 20) + 17),
    "sparse": b"head".ljust(HOLE_END, b"\0") + b"tail",
    "truncated": pattern(2, 70_000).ljust(200_000, b"\0"),
    "replicated/large": pattern(3, 1_300_000),
    "replicated/small": pattern(4, 3000),
    "replicated/link": b"tiny\n",
    **{f"many/{number}": pattern(number, 10 * number) for number in range(40)},
}
# After the backup, without fsync, so that the kill leaves them in the logs and journals.
LATER = {"later": pattern(5, 150_000), "replicated/later": b"patched" + pattern(6, 9000)[7:]}


def pfs(*arguments: object) -> None:
    subprocess.run(["pfs", *map(str, arguments)], check=True)


def fill(root: Path) -> None:
    (root / "many").mkdir(0o750)
    (root / "replicated").mkdir()
    pfs("layout", root / "replicated", "--replicas", 3)
    for name, data in FILES.items():
        if name not in ("sparse", "truncated", "replicated/link"):
            (root / name).write_bytes(data)
    with (root / "sparse").open("wb") as file:
        file.write(b"head")
        file.seek(HOLE_END)
        file.write(b"tail")
    (root / "truncated").write_bytes(pattern(2, 300_000))
    os.truncate(root / "truncated", 70_000)
    os.truncate(root / "truncated", 200_000)
    os.link(root / "tiny", root / "replicated/link")
    os.symlink("../striped", root / "many/symlink")
    os.mkfifo(root / "fifo")
    os.setxattr(root / "tiny", "user.colour", b"blue")
    os.chown(root / "tiny", 12, 34)
    os.chmod(root / "tiny", 0o4751)
    os.utime(root / "tiny", ns=(MODIFIED_NS, MODIFIED_NS))


def make(archive: Path) -> None:
    subprocess.run("hostname node && mount -t tmpfs tmpfs /srv", shell=True, check=True)
    home, root = Path("/srv/cluster"), Path("/srv/mount")
    root.mkdir()
    pfs("up", home, f"--set=cluster={CLUSTER}")
    with subprocess.Popen(["pfs", "mount", "-f", home / "pfs.toml", root]) as daemon:
        while not root.is_mount():
            time.sleep(0.05)
        fill(root)
        pfs("backup", home / "pfs.toml", home / "metadata.backup")
        with (root / "removed").open("wb", buffering=0) as removed:
            removed.write(b"open, and without a name")
            os.fsync(removed.fileno())
            (root / "removed").unlink()
            (root / "later").write_bytes(LATER["later"])
            (root / "replicated/later").write_bytes(pattern(6, 9000))
            with (root / "replicated/later").open("r+b") as file:
                file.write(b"patched")
            for pid in daemon.pid, *(int(file.read_text()) for file in home.glob("run/*.pid")):
                os.kill(pid, signal.SIGKILL)
            daemon.wait()
            with tarfile.open(archive, "w:xz") as tar:
                for name in "metadata", "metadata.backup", *(f"fileserver-{number}" for number in range(3)):
                    tar.add(home / name, name, filter=lambda m: None if m.name.endswith("reserve") else m)
            os._exit(0)  # closing the file would fail on the dead mount


if __name__ == "__main__":
    make(Path(sys.argv[1]).absolute())
