"""One daemon's life: mounting or taking over, serving, and unmounting or handing over."""

import contextlib
import errno
import logging
import os
import re
import signal
import socket
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NoReturn

import trio

from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.client.core import Core, open_core
from pfsfuse.config import Config
from pfsfuse.errors import UserError
from pfsfuse.monitoring.metrics import Endpoint
from pfsfuse.mount import mount_table, subdir
from pfsfuse.mount.fuse import device, requests
from pfsfuse.mount.fuse.binding import Binding
from pfsfuse.mount.fuse.request_loop import RequestLoop, handlers_of
from pfsfuse.mount.kernel_cache.invalidation_threads import InvalidationThreads
from pfsfuse.mount.metrics import client_reading
from pfsfuse.mount.modes import Parts, open_close_mode, strict_mode
from pfsfuse.mount.options import AccessTimes
from pfsfuse.mount.supervisor import messages, unattended
from pfsfuse.mount.supervisor.handover import hand_over
from pfsfuse.mount.supervisor.ledger import Fact, Kind, Ledger
from pfsfuse.mount.supervisor.messages import ENDING_SIGNALS
from pfsfuse.mount.supervisor.recorder import Recorder
from pfsfuse.mount.supervisor.repeats import Repeats
from pfsfuse.mount.supervisor.takeover import Takeover, forget_in
from pfsfuse.rpc.channel import Channel

log = logging.getLogger(__name__)
READ_AHEAD_KIB = 1024
DRAIN_S = 5.0
RETRY_S = 0.25
PATIENCE_S = 2.0  # a successor that takes longer to connect counts the server as away
METRICS_PORT_TRIES = 40


class Daemon:
    """Puts a client, the handlers and the request loop together, and runs them until the mount ends.

    The first daemon of a mount mounts it. A successor gets the device from the supervisor and takes over; a
    standby is a successor that connects first and then waits until its predecessor has handed over.

    An exception leaves the mount, the session and the ledger as a kill would, for the next daemon. Only a
    signal or an unmount ends them.
    """

    def __init__(
        self,
        config: Config,
        mount_point: Path,
        supervisor: socket.socket,
        start: messages.Start,
        descriptors: list[int],
        started_at: float,
    ) -> None:
        self._config, self._mount_point, self._supervisor, self._start = (
            config,
            mount_point,
            supervisor,
            start,
        )
        self._options, self._device_number = start.settings.options, start.device_number
        self._ledger_file, self._inherited_device = descriptors[0], next(iter(descriptors[1:]), None)
        self._vacant_since = started_at
        self._owns_the_mount = self._inherited_device is not None and not start.is_standby

    async def run(self) -> None:
        # Bound at once, so that a port in use is reported before mounting.
        endpoint = Endpoint(self._config.metrics) if self._inherited_device is None else None
        async with trio.open_nursery() as nursery, contextlib.AsyncExitStack() as stack:
            connected = trio.CancelScope()
            nursery.start_soon(self._mind_the_device, connected)
            core = await self._connect(stack)
            connected.cancel()
            if core is None:
                return
            core.session.on_socket = self._share_socket
            self._share_socket(core.session.connection.fileno() if core.session.connection else None)
            if self._start.is_standby and not await self._stand_by():
                return
            try:
                await self._serve(core, endpoint)
            except Exception as error:
                if self._owns_the_mount:
                    self._crash(error)
                raise
        log.info("unmounted %s", self._mount_point)

    async def _connect(self, stack: contextlib.AsyncExitStack) -> Core | None:
        """Only a daemon that programs wait for keeps trying. Returns None if it is unmounted meanwhile."""
        descriptor, channel_log = self._inherited_device, logging.getLogger(Channel.__module__)
        try:
            while not (descriptor is not None and unattended.is_unmounted(descriptor)):
                opening = open_core(self._config, f"mount {self._mount_point}", fetch_root=descriptor is None)
                try:
                    return await stack.enter_async_context(opening)
                except OSError:
                    if not self._owns_the_mount:
                        raise
                channel_log.setLevel(logging.WARNING)  # it has said once that the server is away
                await trio.sleep(RETRY_S)
            return None
        finally:
            channel_log.setLevel(logging.NOTSET)

    async def _mind_the_device(self, until: trio.CancelScope) -> None:
        """While a successor waits for the metadata server, calls end by a signal or after `io_timeout`."""
        if self._inherited_device is None or not self._owns_the_mount:
            return
        with until:
            await trio.sleep(min(PATIENCE_S, self._config.io_timeout_s))
            ledger = Ledger(self._ledger_file)
            while not unattended.is_unmounted(self._inherited_device):
                is_overdue = monotonic() > self._vacant_since + self._config.io_timeout_s
                if is_overdue and Fact.LOCK_HOLDER in ledger[Kind.FACT]:
                    log.warning("the new daemon cannot reach the metadata server: calls fail with EIO")
                    ledger[Kind.FACT].discard(Fact.LOCK_HOLDER)  # no lock can stay, since unlocks fail too
                refusal = errno.EIO if is_overdue else 0
                unattended.drain(self._inherited_device, partial(forget_in, ledger), refusal, interrupts=True)
                await trio.sleep(RETRY_S)

    async def _stand_by(self) -> bool:
        messages.send(self._supervisor, messages.Ready())
        self._owns_the_mount = isinstance(await self._next_order(), messages.TakeOver)
        self._vacant_since = monotonic()
        return self._owns_the_mount

    async def _serve(self, core: Core, endpoint: Endpoint | None) -> None:
        ledger, threads, options = Ledger(self._ledger_file), InvalidationThreads(), self._options
        takeover = Takeover(core, ledger, self._vacant_since)
        if self._inherited_device is not None:
            await takeover.begin(self._inherited_device)
        else:
            await subdir.descend(core, options.subdir)
            ledger[Kind.FACT].put(Fact.TOP, core.root.ino)
        device.state.top = core.root.ino
        mode = strict_mode if self._config.consistency == "strict" else open_close_mode
        async with mode(core, threads, options.access_times) as parts:
            core.metric_sources.append(device.request_counts)
            binding = Binding(parts.handlers.target_of)
            if self._inherited_device is None:
                binding.mount(self._mount_point, _fuse_options(self._config, options.kernel))
                core.table.hooks = parts.kernel
            else:
                device.state.mount_point = self._mount_point
                binding.adopt(self._inherited_device, self._start.init_request)
                core.table.hooks = parts.kernel
                await takeover.finish(parts, self._start.generation)
            recorder = Recorder(core, parts, ledger)
            handlers = handlers_of(parts.handlers) | binding.handlers
            has_views = mode is not strict_mode
            handlers = Repeats(ledger, takeover, handlers, has_views=has_views).wrapped()
            loop = RequestLoop(
                recorder.wrap(handlers),
                lambda: core.has_unreachable_server,
                allow_root="allow_root" in options.flags,
            )
            # A second signal, such as the supervisor's copy of Ctrl-C, must not cut the last commits short.
            for number in ENDING_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            with trio.open_signal_receiver(*ENDING_SIGNALS) as signals:
                try:
                    async with trio.open_nursery() as nursery:
                        await binding.start(nursery)
                        nursery.start_soon(_until_unmounted, loop, parts, nursery.cancel_scope)
                        nursery.start_soon(recorder.run)
                        nursery.start_soon(self._offer_metrics, core, endpoint)
                        await self._announce()
                        nursery.start_soon(self._obey, core, parts, loop, ledger, recorder)
                        await anext(signals)
                        await _drain(parts, threads)
                        nursery.cancel_scope.cancel()
                except Exception as error:
                    if self._owns_the_mount:
                        self._crash(error)
                    binding.close()
                    raise
                core.table.hooks = InvalidationHooks()
                self._leave(binding)

    async def _announce(self) -> None:
        if self._inherited_device is None:
            self._device_number = await trio.to_thread.run_sync(self._tune, abandon_on_cancel=True)
            mounted = messages.Mounted(device.state.init_request, self._device_number, device.can_resend())
            messages.send(self._supervisor, mounted, [device.state.device])
            self._owns_the_mount = True
            if not self._start.settings.foreground:
                os.setsid()  # not sooner: autofs makes every process wait that is not in its helper's group
            log.info("mounted %s on %s", self._config.path, self._mount_point)
        else:
            log.info("process %d has taken over the mount on %s", os.getpid(), self._mount_point)
        messages.send(self._supervisor, messages.Serving(os.getpid()))

    def _tune(self) -> str:
        """Returns the mount's device number, once it answers."""
        number = self._mount_point.stat().st_dev
        name = f"{os.major(number)}:{os.minor(number)}"
        with contextlib.suppress(OSError):  # only root may
            Path(f"/sys/class/bdi/{name}/read_ahead_kb").write_text(str(READ_AHEAD_KIB))
        times, entry = self._options.times, mount_table.find_mount(self._mount_point)
        if entry and times not in (AccessTimes.NEVER, AccessTimes.RELATIVE):
            with contextlib.suppress(OSError):  # libfuse cannot pass it on; `mount -o remount` looks there
                mount_table.set_flags(entry.path, entry.flags - {"relatime"} | {*times.value.split(",")})
        if not (device.has(device.Feature.POSIX_LOCKS) and device.has(device.Feature.FLOCK_LOCKS)):
            log.error("THIS KERNEL KEEPS LOCKS TO ITSELF: flock and fcntl do not exclude other mounts")
        return name

    async def _offer_metrics(self, core: Core, endpoint: Endpoint | None) -> None:
        """A predecessor that lingers in the kernel has the port for a moment more."""
        for tries_left in reversed(range(METRICS_PORT_TRIES)):
            try:
                endpoint = endpoint or Endpoint(self._config.metrics)
            except (UserError, OSError) as error:
                if not tries_left:
                    log.error("%s", error)
                await trio.sleep(RETRY_S)
            else:
                return await endpoint.serve(lambda: client_reading(core))

    async def _obey(
        self, core: Core, parts: Parts, loop: RequestLoop, ledger: Ledger, recorder: Recorder
    ) -> None:
        while order := await self._next_order():
            if isinstance(order, messages.HandOver):
                try:
                    await hand_over(core, parts, loop, ledger, recorder, self._exit_for_successor)
                except (UserError, OSError) as error:
                    messages.send(self._supervisor, messages.Failed.because(error))
        if self._start.settings.foreground:  # whoever ended the command meant to end the mount
            signal.raise_signal(signal.SIGTERM)
        else:
            log.warning("the mount's supervisor has ended: if this daemon dies, nothing replaces it")

    async def _next_order(self) -> messages.Message | None:
        await trio.lowlevel.wait_readable(self._supervisor)
        return messages.receive(self._supervisor)[0]

    def _share_socket(self, descriptor: int | None) -> None:
        messages.send(self._supervisor, messages.Connected(), [] if descriptor is None else [descriptor])

    def _leave(self, binding: Binding) -> None:
        self._owns_the_mount = False
        messages.send(self._supervisor, messages.Leaving())
        is_mounted = not unattended.is_unmounted(device.state.device)
        binding.close(unmount=not self._device_number)
        if is_mounted:  # otherwise a new mount may have the same number by now
            mount_table.unmount(self._mount_point, self._device_number)

    def _exit_for_successor(self) -> NoReturn:
        log.info("process %d hands the mount on %s over", os.getpid(), self._mount_point)
        messages.send(self._supervisor, messages.HandedOver())
        os._exit(0)

    def _crash(self, error: Exception) -> NoReturn:
        """Unwinding would end the session, and with it the locks and the open files that have no name."""
        log.error("the daemon failed", exc_info=error)
        os._exit(1)


async def _until_unmounted(loop: RequestLoop, parts: Parts, scope: trio.CancelScope) -> None:
    await loop.run()
    await parts.after_unmount()
    scope.cancel()


def _fuse_options(config: Config, kernel_options: list[str]) -> list[str]:
    source = re.sub(r"[^ -~]", "?", str(config.path)).replace("\\", "\\\\").replace(",", "\\,")
    return [*kernel_options, "default_permissions", "subtype=pfsfuse", f"fsname={source}"]


async def _drain(parts: Parts, threads: InvalidationThreads) -> None:
    """Collect what mappings changed; then free every thread, as one in the kernel outlasts the process."""
    with trio.move_on_after(DRAIN_S):
        await parts.collect_mapped()
    with trio.move_on_after(DRAIN_S):
        while threads.running:
            requests.interrupt_all()
            await trio.sleep(0.01)
