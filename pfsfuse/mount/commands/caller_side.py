"""Gives a command to the daemon of the mount in which a directory lies. `wire` describes the exchange."""

import contextlib
import errno
import fcntl
import os
import signal
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from pfsfuse.errors import UserError, fail
from pfsfuse.monitoring.text import printable
from pfsfuse.mount.commands import wire
from pfsfuse.protocol.messages.base import Done, Failure, Message

AnswerT = TypeVar("AnswerT", bound=Message)
MAX_TRIES = 10
STATS = b"user.pfs.stats"  # every release answers it
# For errors that come through the kernel, which passes on only a number.
CAUSES = {errno.EIO: "the mount's servers do not answer; see pfs status"}
CAUSES |= dict.fromkeys((errno.ECONNABORTED, errno.ENOTCONN), "the mount has ended")


class MountedDirectory:
    """An open directory in a pfsfuse mount. A refusal is an OSError that names its cause."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    def ask(self, command: wire.Command, expected: type[AnswerT]) -> AnswerT:
        for _ in range(MAX_TRIES):
            if isinstance(answer := self._exchange(command), expected):
                return answer
        raise _keeps_forgetting()

    def change(self, command: wire.Change) -> None:
        for _ in range(MAX_TRIES):
            if self._try_change(command):
                return
        raise _keeps_forgetting()

    def clone(self, source: Path, name: bytes) -> None:
        """The source is not opened: in the open-to-close mode that would fetch all of it."""
        descriptor = os.open(source, os.O_PATH)
        try:
            status = os.fstat(descriptor)
            if status.st_dev != os.fstat(self.descriptor).st_dev:
                raise fail(errno.EXDEV, "they are not in the same mount")
            if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
                raise fail(errno.EINVAL, "the source is neither a regular file nor a directory")
            for _ in range(MAX_TRIES):
                ino = int(os.getxattr(f"/proc/self/fd/{descriptor}", wire.READABLE))
                if self._try_change(wire.Clone(ino, name)):
                    return
            raise _keeps_forgetting()
        except OSError as error:
            raise _too_old() if error.errno == errno.ENODATA else error from None
        finally:
            os.close(descriptor)

    def _try_change(self, command: wire.Change) -> bool:
        try:
            os.removexattr(self.descriptor, wire.WRITABLE)
        except OSError as error:
            if error.errno not in (errno.ENODATA, errno.EOPNOTSUPP):
                raise
        return isinstance(self._exchange(command), Done)

    def _exchange(self, command: Message) -> wire.Answer:
        answer, pieces = self._call(command), list[bytes]()
        while isinstance(answer, wire.Piece):
            pieces.append(answer.data)
            answer = self._call(wire.NextPiece(answer.id)) if answer.id else _decoded(b"".join(pieces))
        if isinstance(answer, Failure):
            raise fail(answer.errno, answer.detail)
        return answer

    def _call(self, command: Message) -> wire.Answer:
        data = msgspec.msgpack.encode(command)
        if wire.LENGTH.size + len(data) > wire.BUFFER_BYTES:
            raise fail(errno.ENAMETOOLONG, "an argument is too long")
        buffer = bytearray(wire.LENGTH.pack(len(data)) + data).ljust(wire.BUFFER_BYTES, b"\0")
        number = wire.WAITING_IOCTL if isinstance(command, wire.ReadEvents) else wire.COMMAND_IOCTL
        try:
            length = fcntl.ioctl(self.descriptor, number, buffer)
        except OSError as error:
            raise _too_old() if error.errno == errno.ENOTTY else error from None
        return _decoded(buffer[:length]) if length else Done()


@contextlib.contextmanager
def mounted_directory(path: Path, doing: str) -> Iterator[MountedDirectory]:
    """Any OSError inside becomes the one line "cannot `doing`: its cause"."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            _check_is_ours(descriptor, path)
            yield MountedDirectory(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        code, cause = error.errno or 0, error.strerror
        cause = CAUSES.get(code, cause) if cause == os.strerror(code) else cause
        raise UserError(printable(f"cannot {doing}: {cause}")) from None


def end_on_interrupt() -> None:
    """For a change that may take long: the daemon ends a call only for a signal that kills its caller."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _check_is_ours(descriptor: int, path: Path) -> None:
    """Another file system could read the ioctl in its own way."""
    try:
        os.getxattr(descriptor, STATS)
    except OSError as error:
        if error.errno not in (errno.ENODATA, errno.EOPNOTSUPP):
            raise
        raise fail(errno.ENOTTY, f"{path.absolute()} is not in a pfsfuse mount") from None


def _decoded(data: bytes | bytearray) -> wire.Answer:
    return wire.ANSWERS.decode(data)


def _too_old() -> OSError:
    return fail(errno.ENOTTY, "the mount runs an older pfsfuse; mount it again")


def _keeps_forgetting() -> OSError:
    return fail(errno.EAGAIN, "the mount's daemon is too busy, or keeps being replaced; try again")
