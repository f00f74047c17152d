"""Open descriptors: which view each gets, and which close publishes."""

import contextlib
import itertools
import os
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from pfsfuse.client.open_close import Files, OpenFile
from pfsfuse.mount.fuse import device, structs
from pfsfuse.mount.open_close import processes
from pfsfuse.mount.open_close.views import View, Views, is_creator
from pfsfuse.rpc.frames import Buffer

MAX_KNOWN_WRITERS = 64
LOOK_FOR_S = 1.0


@dataclass(slots=True)
class Descriptor:
    view: View
    file: OpenFile
    writable: bool
    opener: int = 0  # a process
    newest_process: int = 0  # when it was opened
    writers: dict[int, None] = field(default_factory=dict)  # threads

    async def write(self, thread: int, offset: int | None, data: Buffer) -> None:
        self.writers[thread] = None
        if len(self.writers) > MAX_KNOWN_WRITERS:
            del self.writers[next(iter(self.writers))]
        await self.file.write(offset, data)


class Opened(NamedTuple):
    fh: int
    keep_pages: bool

    def reply(self) -> bytes:
        return structs.OPEN_OUT.pack(self.fh, structs.OPEN_KEEP_CACHE if self.keep_pages else 0)


class Descriptors:
    """The open descriptors, by handle. A view is open on one version, or on one writer's private copy.

    An open that meets a view of anything else is refused with ESTALE, so that the kernel looks the name up
    again. Changes are published by the close that seems to be the last, or else at the release.
    """

    def __init__(self, files: Files, views: Views) -> None:
        self._files, self._views = files, views
        self._open: dict[int, Descriptor] = {}
        self.numbers = itertools.count(1)

    def __getitem__(self, number: int) -> Descriptor:
        return self._open[number]

    async def open(self, view: View, flags: int, thread: int) -> Opened:
        must_succeed, alone = self._views.end_retry(thread), _changes(flags)
        # A second attempt meets an open view only if it came by /proc/PID/fd, and so means that very view.
        if view.file and (must_succeed or is_creator(view, thread)):
            return await self._join(view, view.file, flags, thread)
        if not must_succeed and (view.version is None or (alone and view.file)):
            raise self._views.refuse(thread)
        file = await self._files.open(view.inode, truncate=bool(flags & os.O_TRUNC))
        pages_fit = view.version is not None and (view.version == file.version or bool(flags & os.O_TRUNC))
        if not (must_succeed or (pages_fit and not (alone and view.file))):
            file.close()
            raise self._views.refuse(thread)
        if view.file:
            file.close()
            return await self._join(view, view.file, flags, thread)
        if not pages_fit:
            device.invalidate_attributes(view.id)
        return self.attach(view, file, flags, thread, keep_pages=pages_fit)

    def attach(
        self, view: View, file: OpenFile, flags: int, thread: int, *, keep_pages: bool = True
    ) -> Opened:
        descriptor, number = Descriptor(view, file, _changes(flags)), next(self.numbers)
        if descriptor.writable:
            descriptor.opener = processes.process_of(thread)
            descriptor.newest_process = processes.newest_process()
        self._open[number], view.file = descriptor, file
        view.descriptors += 1
        view.writers += descriptor.writable
        view.version = None if view.writers else file.version
        return Opened(number, keep_pages)

    async def flush(self, number: int, thread: int) -> None:
        descriptor = self._open[number]
        if descriptor.writable and descriptor.file.is_changed and await self._is_last(descriptor, thread):
            await descriptor.file.publish()
        else:
            await descriptor.file.note_close()

    async def release(self, number: int) -> None:
        """Publishes what mappings changed after the last close, or what that close did not get to."""
        descriptor = self._open[number]
        view, file = descriptor.view, descriptor.file
        view.writers -= descriptor.writable
        if descriptor.writable and not view.writers and file.is_changed and not file.has_failed:
            with contextlib.suppress(OSError):  # it is logged, and nobody else is left to tell
                await file.publish()
        del self._open[number]
        view.descriptors -= 1
        if not view.descriptors:
            view.file, view.creator = None, 0
            view.version = file.version  # which is what its pages hold
            file.close()

    async def release_all(self) -> None:
        """An unmount can overtake the kernel's last releases."""
        for number in list(self._open):
            await self.release(number)

    async def _join(self, view: View, file: OpenFile, flags: int, thread: int) -> Opened:
        info = self.attach(view, file, flags, thread)  # first, so that the file stays open
        if flags & os.O_TRUNC:
            try:
                await file.truncate(0)
            except BaseException:
                with trio.CancelScope(shield=True):
                    await self.release(info.fh)
                raise
        return info

    async def _is_last(self, descriptor: Descriptor, thread: int) -> bool:
        """A process that merely inherited the descriptor may keep it for ever, so it counts only while
        nothing has been written: then it is likely to be the one that the file was emptied for."""

        def is_held() -> bool:
            if not (writers or processes.is_visible(thread)):
                return True  # better late than an empty file too early
            heirs = () if writers else processes.started_since(descriptor.newest_process)
            parent = processes.parent_of(thread)
            holders = dict.fromkeys([descriptor.opener, *writers, parent, thread, *heirs])
            return processes.any_writes_to(holders, descriptor.view.id, self._views.generation)

        writers = list(descriptor.writers)
        with trio.move_on_after(LOOK_FOR_S):  # /proc may wait for a process that is waiting for this reply
            return not await trio.to_thread.run_sync(is_held, abandon_on_cancel=True)
        return True


def _changes(flags: int) -> bool:
    return flags & os.O_ACCMODE != os.O_RDONLY or bool(flags & os.O_TRUNC)
