"""What the tests of snapshots, clones and quotas share."""

import contextlib
import ctypes
import mmap
import os
import sqlite3
import stat
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from pfsfuse import Client, connect
from pfsfuse.client.metadata.permissions import User
from pfsfuse.protocol.backup_format import BackupReader
from pfsfuse.protocol.messages.data import Describe
from tests.faults.faults import run_pfs
from tests.harness import Cluster, wait_until
from tests.mount.tools import NOBODY
from tests.replicas import PATIENCE_S, ask_server, objects_on

AT_FDCWD, RENAME_EXCHANGE = -100, 2
_libc = ctypes.CDLL(None, use_errno=True)
# A shell script that makes one of everything.
VARIED_TREE = """
    mkdir -m 2750 directory; setfacl -d -m u:7:rwx directory; setfattr -n user.note -v kept directory
    echo plain >plain; chown 12:34 plain; chmod 4751 plain; setfattr -n user.colour -v blue plain
    ln plain directory/link; ln -s plain symlink; mkfifo fifo; mknod device c 1 5; touch empty
    echo guarded >guarded; setfacl -m u:1001:r,g:1002:rw guarded; touch -d 2001-02-03 guarded
    head -c 2500001 /dev/urandom >large; echo bytes >$'directory/\\xff'
    echo head >sparse; truncate -s 3M sparse; echo tail >>sparse; truncate -s 4M sparse
"""


class Seen(NamedTuple):
    """All that a program can learn of a name, but for numbers of inodes and times of access."""

    mode: int
    owner: tuple[int, int]
    modified_ns: int
    xattrs: dict[str, bytes]
    content: bytes | int  # of a file, the target of a link, or the number of a device
    data_spans: list[tuple[int, int]]
    first_name: str  # of the inode, within the tree


def describe(top: Path) -> dict[str, Seen]:
    first_names: dict[int, str] = {}
    found = {}
    for path in [top, *sorted(top.rglob("*"))]:
        name, status = str(path.relative_to(top)), path.lstat()
        content, spans = status.st_rdev, []
        if stat.S_ISREG(status.st_mode):
            content, spans = path.read_bytes(), data_spans(path)
        elif stat.S_ISLNK(status.st_mode):
            content = os.readlink(bytes(path))
        keys = os.listxattr(path, follow_symlinks=False)
        xattrs = {key: os.getxattr(path, key, follow_symlinks=False) for key in keys}
        owner, first_name = (status.st_uid, status.st_gid), first_names.setdefault(status.st_ino, name)
        found[name] = Seen(status.st_mode, owner, status.st_mtime_ns, xattrs, content, spans, first_name)
    return found


def data_spans(path: Path) -> list[tuple[int, int]]:
    spans, end = [], 0
    with path.open("rb", buffering=0) as file, contextlib.suppress(OSError):  # ENXIO after the last
        while True:
            spans.append((start := file.seek(end, os.SEEK_DATA), end := file.seek(start, os.SEEK_HOLE)))
    return spans


def exchange(one: Path, other: Path) -> None:
    if _libc.renameat2(AT_FDCWD, bytes(one), AT_FDCWD, bytes(other), RENAME_EXCHANGE):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def store(mapping: mmap.mmap, offset: int, data: bytes) -> None:
    """Lets other threads run, since the page fault may wait for a client in this process to yield a token."""
    ctypes.memmove(ctypes.addressof(ctypes.c_char.from_buffer(mapping, offset)), data, len(data))


def connect_as_nobody(cluster: Cluster) -> Client:
    """A client acts as whoever its process was when it connected."""
    with mock.patch.object(User, "current", lambda: User(NOBODY, NOBODY)):
        return connect(cluster.config_path)


def use_of(client: Client, path: os.PathLike[str] | str) -> tuple[int, int]:
    """The bytes and files in the innermost quota."""
    quota = client.list_quotas(path)[0]
    return quota.used_bytes, quota.used_files


def stored(cluster: Cluster, figure: str = "used_bytes") -> int:
    """A field of the file servers' health reports, summed, as it is now."""
    names = (server.name for server in cluster.config.file_servers)
    return sum(getattr(ask_server(cluster, name, lambda to: to.call(Describe())), figure) for name in names)


def rows_by_table(cluster: Cluster) -> Counter[str]:
    """Through a backup, which reads either kind of database while the server runs."""
    run_pfs("backup", cluster.config_path, backup := cluster.directory / "counted.backup")
    counts: Counter[str] = Counter()
    with backup.open("rb") as file:
        for table, rows in BackupReader(file, backup).batches():
            counts[table] += len(rows)
    return counts


def wait_until_empty(cluster: Cluster) -> None:
    """Nothing but the root directory is left, in the database and on the file servers."""
    left: dict[str, object] = {}

    def is_empty() -> bool:
        rows = rows_by_table(cluster) - Counter(inodes=1)
        left.clear()
        left.update({table: count for table, count in rows.items() if table not in ("counters", "servers")})
        for server in () if left else cluster.config.file_servers:
            left.update({server.name: objects} if (objects := objects_on(cluster, server.name)) else {})
        return not left

    with contextlib.suppress(AssertionError):
        wait_until(is_empty, "all space to return", PATIENCE_S)
    assert not left
    assert stored(cluster) == 0


@contextlib.contextmanager
def edited_database(cluster: Cluster) -> Iterator[sqlite3.Connection]:
    """The metadata server is down meanwhile."""
    cluster.kill("metadata")
    with contextlib.closing(sqlite3.connect(cluster.directory / "metadata" / "metadata.db")) as database:
        yield database
        database.commit()
    cluster.restart("metadata")
