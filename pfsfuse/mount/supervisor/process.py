"""The supervisor: holds the FUSE device open, and keeps one daemon serving it."""

import contextlib
import errno
import logging
import os
import selectors
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from pfsfuse.errors import UserError
from pfsfuse.mount import mount_table
from pfsfuse.mount.supervisor import control, messages, unattended
from pfsfuse.mount.supervisor.child import Child
from pfsfuse.mount.supervisor.messages import ENDING_SIGNALS
from pfsfuse.system import mount_calls

log = logging.getLogger(__name__)
MAX_QUICK_DEATHS = 10  # in a row
QUICK_DEATH_S = 10.0
RETRY_STEP_S = 0.1  # the pause grows by this for each daemon that could not even start
CHECK_S = 0.5  # for a daemon that lingers; any other death is a signal
MAX_COMMANDS = 8
MAX_DRAINING = 16
FIXED_KEYS = ("consistency", "cache_dir", "log_file")


@dataclass(slots=True)
class Replacement:
    """A `pfs remount` in progress. Its standby starts beside the daemon, and is dropped if either fails."""

    command: socket.socket
    deadline: float
    standby: Child | None  # None once it has become the daemon
    is_handing_over: bool = False
    mishap: str = ""  # the old daemon died instead of handing over


class Supervisor:
    """The parent of a mount's daemons.

    While any process holds the FUSE device, the kernel keeps the mount and lets programs wait for it. So
    the supervisor holds the device, the ledger and the daemon's socket to the metadata server, and starts
    a successor when the daemon dies. At most one daemon reads the device at any time.

    It has one thread, speaks to no server and never touches a path under the mount, so that nothing which
    stalls a daemon can stall it. If it dies itself, the daemon serves on without it.
    """

    def __init__(self, config_path: Path, mount_point: Path, settings: messages.Settings) -> None:
        self._config_path, self._mount_point, self._settings = config_path, mount_point, settings
        self._mounted: messages.Mounted | None = None
        self._device: int | None = None
        self._daemon: Child | None = None
        self._replacement: Replacement | None = None
        self._unreaped: list[Child] = []
        self._commands: list[socket.socket] = []
        self._draining: list[socket.socket] = []
        self._generation = self._quick_deaths = 0
        self._restart_at = 0.0
        self._is_ending = False
        self._on_ready: Callable[[], None] | None = None

    def run(self, on_ready: Callable[[], None]) -> None:
        """Returns when the mount has ended. Raises UserError if it could not start, or was given up."""
        os.chdir("/")
        self._on_ready = on_ready
        self._ledger = mount_calls.memory_file("pfsfuse ledger")
        self._selector = selectors.DefaultSelector()
        wakeups, waker = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(waker)
        for number in (*ENDING_SIGNALS, signal.SIGCHLD):
            signal.signal(number, lambda *_: None)
        self._watch(wakeups, partial(self._on_signals, wakeups))
        while self._daemon or not self._is_ending:
            if not self._daemon and time.monotonic() >= self._restart_at:
                self._start_daemon()
            for key, _ in self._selector.select(CHECK_S if self._daemon else RETRY_STEP_S):
                if self._selector.get_map().get(key.fd) is key:
                    key.data()
            self._check_children()
        self._unmount()

    def _start_daemon(self) -> None:
        """What killed the last one, such as a lack of memory, may keep this one from starting for a while."""
        try:
            self._daemon = self._spawn(self._settings)
        except OSError as error:
            if self._on_ready:
                raise
            log.error("cannot start a daemon: %s", error)
            self._quick_deaths += 1
            if self._quick_deaths >= MAX_QUICK_DEATHS:
                self._give_up(f"no daemon can be started: {error}")
            self._restart_at = time.monotonic() + self._quick_deaths * RETRY_STEP_S

    def _spawn(self, settings: messages.Settings, *, is_standby: bool = False) -> Child:
        start, descriptors = messages.Start(settings, self._generation, is_standby=is_standby), [self._ledger]
        if self._mounted and self._device is not None:
            start.init_request, start.device_number = self._mounted.init_request, self._mounted.device_number
            descriptors.append(self._device)
        self._generation += 1
        child = Child(self._config_path, self._mount_point, start, descriptors)
        self._watch(child.channel, partial(self._hear, child))
        return child

    def _on_signals(self, wakeups: int) -> None:
        if set(os.read(wakeups, 256)).intersection(ENDING_SIGNALS):
            self._is_ending = True
            if self._daemon:
                self._daemon.process.terminate()

    def _hear(self, child: Child) -> None:
        """Handle all that the child has said."""
        with contextlib.suppress(BlockingIOError):
            while child.channel.fileno() >= 0:
                message, descriptors = messages.receive(child.channel)
                if message is None:
                    self._unwatch(child.channel)
                    return
                self._handle(child, message, descriptors)
                for unused in descriptors:
                    os.close(unused)

    def _handle(self, child: Child, message: messages.Message, descriptors: list[int]) -> None:
        replacement = self._replacement
        if isinstance(message, messages.Connected):
            if child.metadata_socket:
                child.metadata_socket.close()
            child.metadata_socket = socket.socket(fileno=descriptors.pop()) if descriptors else None
        elif isinstance(message, messages.Mounted):
            self._mounted, self._device = message, descriptors.pop()
            listener = control.listen(message.device_number)
            self._watch(listener, partial(self._accept, listener))
        elif isinstance(message, messages.Serving):
            child.is_serving, self._settings = True, child.settings
            if self._on_ready:
                self._on_ready()
                self._on_ready = None
            if replacement and not replacement.standby:
                mishap = replacement.mishap and messages.Failed.because(replacement.mishap)
                self._finish_replacement(mishap or message)
        elif isinstance(message, messages.Ready):
            if replacement and child is replacement.standby and self._daemon:
                replacement.is_handing_over = True
                messages.send(self._daemon.channel, messages.HandOver())
        elif isinstance(message, messages.HandedOver):
            child.has_handed_over = True
        elif isinstance(message, messages.Leaving):
            self._is_ending = True
            self._release_device()
        elif isinstance(message, messages.Failed):
            if child is self._daemon and replacement and replacement.is_handing_over:
                self._finish_replacement(message)
            else:
                child.failure = str(message)

    def _check_children(self) -> None:
        self._unreaped = [child for child in self._unreaped if child.process.poll() is None]
        if replacement := self._replacement:
            if replacement.standby and replacement.standby.is_dead:
                self._hear(replacement.standby)
                reason = replacement.standby.last_words() or replacement.standby.describe_end()
                self._finish_replacement(messages.Failed.because(f"the new one cannot start: {reason}"))
            elif time.monotonic() > replacement.deadline:
                self._finish_replacement(messages.Failed.because("it takes too long; see the mount's log"))
        if (daemon := self._daemon) and daemon.is_dead:
            self._hear(daemon)
            self._daemon = None
            try:
                self._succeed(daemon)
            finally:
                self._bury(daemon)

    def _succeed(self, dead: Child) -> None:
        """Decide what follows the daemon that has just ended."""
        status, replacement = dead.process.poll(), self._replacement
        if self._on_ready:
            self._unmount()
            raise UserError(dead.failure or f"while mounting, {dead.describe_end()}")
        if status is not None and -status in ENDING_SIGNALS:
            self._is_ending = True
        if self._is_ending or self._device is None or unattended.is_unmounted(self._device):
            self._is_ending = True
            self._finish_replacement(messages.Failed.because("the mount has ended"))
            return
        if not dead.has_handed_over:
            log.error("%s; starting another", dead.describe_end())
            is_quick = time.monotonic() - dead.started_at < QUICK_DEATH_S or not dead.is_serving
            self._quick_deaths = self._quick_deaths + 1 if is_quick else 1
            if not (self._mounted and self._mounted.can_resend):
                self._give_up("replacing a daemon needs Linux 6.9 or later", dead)
            if self._quick_deaths >= MAX_QUICK_DEATHS:
                self._give_up(f"{self._quick_deaths} daemons in a row have died", dead)
        if replacement and replacement.standby:
            self._daemon, replacement.standby, replacement.is_handing_over = replacement.standby, None, False
            messages.send(self._daemon.channel, messages.TakeOver())
            if not dead.has_handed_over:
                replacement.mishap = "the old one died first, and may have lost writes; the new one serves"
        else:
            self._finish_replacement(messages.Failed.because(dead.describe_end()))
            self._restart_at = time.monotonic() + (
                0 if dead.is_serving else self._quick_deaths * RETRY_STEP_S
            )

    def _give_up(self, reason: str, *dead: Child) -> None:
        """The dead mount stays, so that programs fail, and do not write to the directory beneath it."""
        advice = f"run fusermount3 -uz {self._mount_point} and mount again"
        log.critical("giving up the mount on %s: %s; %s", self._mount_point, reason, advice)
        self._finish_replacement(messages.Failed.because(reason))
        deadline = time.monotonic() + QUICK_DEATH_S
        # A daemon that lingers holds the device too, until the request that it waits for has ended.
        while any(child.process.poll() is None for child in (*dead, *self._unreaped)):
            if self._device is None or time.monotonic() > deadline:
                break
            with contextlib.suppress(OSError):
                unattended.drain(self._device, lambda node, count: None, errno.ENOTCONN)
            time.sleep(RETRY_STEP_S)
        raise UserError(f"gave up the mount: {reason}; {advice}")

    def _bury(self, child: Child) -> None:
        self._unwatch(child.channel)
        child.process.kill()
        child.close()
        self._unreaped.append(child)
        if last := child.metadata_socket:
            # Closing a socket with unread input resets it, which discards the changes that are still on
            # their way to the server. So send an orderly end, and read until the server sends its own.
            with contextlib.suppress(OSError):
                last.shutdown(socket.SHUT_WR)
            self._hold(self._draining, MAX_DRAINING, last, partial(self._discard_input, last))

    def _discard_input(self, connection: socket.socket) -> None:
        with contextlib.suppress(OSError):
            try:
                if connection.recv(1 << 20, socket.MSG_DONTWAIT):
                    return
            except BlockingIOError:
                return
        self._drop(self._draining, connection)

    def _unmount(self) -> None:
        """Unless the mount has ended already: a new one may have the same number by now."""
        is_mounted = self._device is not None and not unattended.is_unmounted(self._device)
        self._release_device()
        if is_mounted and self._mounted:
            mount_table.unmount(self._mount_point, self._mounted.device_number)

    def _release_device(self) -> None:
        if self._device is not None:
            os.close(self._device)
            self._device = None

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            command, _ = listener.accept()
            if control.user_of(command) in (0, os.getuid()):
                self._hold(self._commands, MAX_COMMANDS, command, partial(self._obey, command))
            else:
                command.close()

    def _obey(self, command: socket.socket) -> None:
        message, descriptors = messages.receive(command)
        for unused in descriptors:
            os.close(unused)
        try:
            if not isinstance(message, messages.Replace):
                raise UserError("its supervisor does not know this command")
            self._begin_replacement(command, message.settings)
        except (UserError, OSError) as error:
            messages.send(command, messages.Failed.because(error))
        self._drop(self._commands, command)

    def _begin_replacement(self, command: socket.socket, wanted: messages.Settings | None) -> None:
        if self._replacement or self._is_ending or not (self._daemon and self._daemon.is_serving):
            raise UserError("it is being replaced or stopped already; try again")
        settings = old = self._settings
        if wanted:
            # `mount` repeats the flags from the mount table, but client keys only if they are in fstab.
            client = old.client | wanted.client
            if {"sync", "dirsync"} & {*old.flags} and "dirsync" not in wanted.client:
                del client["dirsync"]
            if fixed := [key for key in FIXED_KEYS if client.get(key) != old.client.get(key)]:
                raise UserError(f"{fixed[0]} cannot change while it is mounted")
            if wanted.subdir not in (b"", old.subdir or b"/"):
                raise UserError("subdir cannot change while it is mounted")
            kept = [flag for flag in old.flags if flag.startswith("allow_")]
            flags = [*kept, *(flag for flag in wanted.flags if not flag.startswith("allow_"))]
            settings = replace(old, flags=flags, client=client, times=wanted.times)
            if client == old.client and settings.options.access_times == old.options.access_times:
                self._settings = settings
                messages.send(command, messages.Serving(self._daemon.process.pid))
                return
        if not (self._mounted and self._mounted.can_resend):
            raise UserError("that needs Linux 6.9 or later; unmount and mount again")
        standby = self._spawn(settings, is_standby=True)
        self._replacement = Replacement(command.dup(), time.monotonic() + control.REPLACE_S, standby)

    def _finish_replacement(self, answer: messages.Message) -> None:
        if replacement := self._replacement:
            self._replacement = None
            if replacement.standby:
                self._unwatch(replacement.standby.channel)
                replacement.standby.dismiss()
                self._unreaped.append(replacement.standby)
            with replacement.command:
                messages.send(replacement.command, answer)

    def _hold(
        self, held: list[socket.socket], limit: int, new: socket.socket, ready: Callable[[], None]
    ) -> None:
        if len(held) >= limit:
            self._drop(held, held[0])
        held.append(new)
        self._watch(new, ready)

    def _drop(self, held: list[socket.socket], connection: socket.socket) -> None:
        held.remove(connection)
        self._unwatch(connection)
        connection.close()

    def _watch(self, source: socket.socket | int, ready: Callable[[], None]) -> None:
        self._selector.register(source, selectors.EVENT_READ, ready)

    def _unwatch(self, source: socket.socket) -> None:
        with contextlib.suppress(KeyError, ValueError):
            self._selector.unregister(source)
