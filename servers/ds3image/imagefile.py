"""The host file behind an image: its locks, and how its blocks change all at once.

The format has no room for a log, and other programs would not replay one kept elsewhere. So the file
that bears the image's name is never written. Changes go to a spare copy, which a rename then makes the
image. The file it displaces is the next spare and lacks only those changes, so that only the first
update copies the image. A spare is never trusted after a restart: there is nothing to recover.
"""

import errno
import fcntl
import os
import shutil
import stat
import struct
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pfsfuse.system import syscalls
from pfsfuse.system.files import sync_directory, write_fully

from .layout import BLOCK_BYTES, DamagedImageError

# Two independent locks, on one byte each: there is one writer, and a file being read is not reused.
_WRITER_BYTE, _READER_BYTE = 0, 1
_OPEN_ATTEMPTS = 100


class ImageFile:
    """The image's file, for a BlockDevice. One process at a time may open it for writing.

    A reader keeps seeing the image as it was when it opened it, whatever the writer does.
    """

    def __init__(self, path: Path, *, writable: bool) -> None:
        self._path = Path(os.path.realpath(path))  # A rename must not replace a symbolic link.
        self._spare_path = self._path.with_name(f".{self._path.name}.ds3-spare")
        self._displaced_path = self._path.with_name(f".{self._path.name}.ds3-old")
        self._fd = _open_locked(self._path, writable)
        self._spare_fd: int | None = None
        self._spare_lacks: dict[int, bytes] = {}
        self.writable = writable
        status = os.fstat(self._fd)
        self._modified_ns = status.st_mtime_ns
        self.block_count = status.st_size // BLOCK_BYTES
        if writable:
            self._drop_spare()

    def close(self) -> None:
        if self.writable:
            self._drop_spare()
        os.close(self._fd)

    def read(self, number: int) -> bytes:
        block = os.pread(self._fd, BLOCK_BYTES, number * BLOCK_BYTES)
        if len(block) < BLOCK_BYTES:
            raise DamagedImageError(f"truncated image: block {number} is missing")
        return block

    def update(self, blocks: Mapping[int, bytes]) -> None:
        """On return every block is on disk. On an error none is, and after a crash all or none."""
        try:
            spare = self._prepare_spare()
            for number, block in sorted({**self._spare_lacks, **blocks}.items()):
                write_fully(spare, block, number * BLOCK_BYTES)
            os.fsync(spare)
            self._modified_ns = os.fstat(spare).st_mtime_ns
            self._swap_names()
        except BaseException:
            self._drop_spare()
            raise
        self._fd, self._spare_fd = spare, self._fd
        self._spare_lacks = dict(blocks)
        try:
            os.rename(self._displaced_path, self._spare_path)
        except OSError:
            self._drop_spare()  # The update stands; the next one makes a new copy.

    def _swap_names(self) -> None:
        with suppress(PermissionError):  # A host file system without hard links costs a copy an update.
            os.link(self._path, self._displaced_path)
        os.rename(self._spare_path, self._path)  # The commit point.
        try:
            sync_directory(self._path.parent)
        except OSError:
            os.rename(self._displaced_path, self._path)
            raise

    def _prepare_spare(self) -> int:
        status = os.fstat(self._fd)
        if not _is_name_of(self._path, self._fd):
            raise OSError(errno.ESTALE, "another program replaced or removed the image")
        if self._spare_fd is not None and (
            status.st_mtime_ns != self._modified_ns  # Another program wrote what the spare lacks.
            or not _is_name_of(self._spare_path, self._spare_fd)
            or os.fstat(self._spare_fd).st_nlink != 1  # Someone keeps it under another name.
            or _is_being_read(self._spare_fd)
        ):
            self._drop_spare()
        if self._spare_fd is None:
            self._spare_fd = os.open(self._spare_path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            _try_lock(self._spare_fd, fcntl.F_WRLCK, _WRITER_BYTE)
            _copy_sparse(self._fd, self._spare_fd, status.st_size)
        with suppress(PermissionError):  # Only root can give a file away, but a group may be shared.
            os.fchown(self._spare_fd, -1, status.st_gid)
            os.fchown(self._spare_fd, status.st_uid, -1)
        with suppress(PermissionError):
            shutil.copystat(self._path, self._spare_path)
        return self._spare_fd

    def _drop_spare(self) -> None:
        if self._spare_fd is not None:
            os.close(self._spare_fd)
        self._spare_fd, self._spare_lacks = None, {}
        for path in (self._spare_path, self._displaced_path):
            with suppress(OSError):
                os.unlink(path)


def _open_locked(path: Path, writable: bool) -> int:
    kind, byte = (fcntl.F_WRLCK, _WRITER_BYTE) if writable else (fcntl.F_RDLCK, _READER_BYTE)
    for _ in range(_OPEN_ATTEMPTS):
        # Without O_NONBLOCK, opening a named pipe would hang.
        fd = os.open(path, (os.O_RDWR if writable else os.O_RDONLY) | os.O_NONBLOCK)
        try:
            if not stat.S_ISREG(os.fstat(fd).st_mode):
                raise DamagedImageError("not a ds3 image: not a regular file")
            # A commit between the open and the lock leaves us holding the spare.
            if _try_lock(fd, kind, byte) and _is_name_of(path, fd):
                return os.dup(fd)
        finally:
            os.close(fd)
    raise OSError(errno.EBUSY, "another process is writing the image")


def _is_name_of(path: Path, fd: int) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(fd))
    except FileNotFoundError:
        return False


def _try_lock(fd: int, kind: int, byte: int) -> bool:
    try:
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, os.SEEK_SET, byte, 1, 0))
    except BlockingIOError:
        return False
    return True


def _is_being_read(fd: int) -> bool:
    if not _try_lock(fd, fcntl.F_WRLCK, _READER_BYTE):
        return True
    _try_lock(fd, fcntl.F_UNLCK, _READER_BYTE)
    return False


def _copy_sparse(source: int, target: int, size: int) -> None:
    os.ftruncate(target, size)
    offset = 0
    while offset < size:
        try:
            offset = os.lseek(source, offset, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:  # The rest is a hole.
                return
            raise
        count = os.lseek(source, offset, os.SEEK_HOLE) - offset
        copied = syscalls.copy_file_range(source, target, count, offset, offset)
        if not copied:
            raise DamagedImageError("truncated image: it shrank while being copied")
        offset += copied
