"""One mount, from mounting to unmounting."""

import contextlib
import logging
import os
import re
import signal
from collections.abc import Callable
from pathlib import Path

import trio

from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.client.core import open_core
from pfsfuse.config import Config
from pfsfuse.errors import UserError
from pfsfuse.monitoring.metrics import Endpoint
from pfsfuse.mount.fuse import device, requests
from pfsfuse.mount.fuse.binding import Binding
from pfsfuse.mount.fuse.request_loop import RequestLoop, handlers_of
from pfsfuse.mount.kernel_cache.invalidation_threads import InvalidationThreads
from pfsfuse.mount.metrics import client_reading
from pfsfuse.mount.modes import Parts, open_close_mode, strict_mode
from pfsfuse.protocol.messages.metadata import GetSpace

log = logging.getLogger(__name__)
READ_AHEAD_KIB = 1024
DRAIN_S = 5.0


async def serve(
    config: Config, mount_point: Path, kernel_options: list[str], on_ready: Callable[[], None]
) -> None:
    endpoint, threads = Endpoint(config.metrics), InvalidationThreads()
    if config.consistency == "strict":
        mode = strict_mode
    elif config.cache_dir and config.cache_dir.resolve().is_relative_to(mount_point):
        raise UserError(f"the cache_dir {config.cache_dir} must not lie under the mount point")
    else:
        mode = open_close_mode
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with open_core(config, f"mount {mount_point}") as core, mode(core, threads) as parts:
            core.metric_sources.append(device.request_counts)
            binding = Binding(lambda: core.session.ask(GetSpace()), parts.handlers.target_of)
            loop = RequestLoop(
                handlers_of(parts.handlers) | parts.diverted.handlers | binding.handlers,
                lambda: core.has_unreachable_server,
                allow_root="allow_root" in kernel_options,
            )
            binding.mount(mount_point, _fuse_options(config, kernel_options))
            core.table.outer = parts.kernel
            try:
                async with trio.open_nursery() as nursery:
                    await binding.start(nursery)
                    nursery.start_soon(_until_unmounted, loop, parts, nursery.cancel_scope)
                    nursery.start_soon(endpoint.serve, lambda: client_reading(core))
                    await trio.to_thread.run_sync(_tune, mount_point, abandon_on_cancel=True)
                    log.info("mounted %s on %s", config.path, mount_point)
                    on_ready()
                    await anext(signals)
                    await _drain(parts, threads)
                    nursery.cancel_scope.cancel()
            finally:
                core.table.outer = InvalidationHooks()
                binding.close()
    log.info("unmounted %s", mount_point)


async def _until_unmounted(loop: RequestLoop, parts: Parts, scope: trio.CancelScope) -> None:
    await loop.run()
    await parts.after_unmount()
    scope.cancel()


def _fuse_options(config: Config, kernel_options: list[str]) -> list[str]:
    source = re.sub(r"[^ -~]", "?", str(config.path)).replace("\\", "\\\\").replace(",", "\\,")
    return [*kernel_options, "default_permissions", "subtype=pfsfuse", f"fsname={source}"]


def _tune(mount_point: Path) -> None:
    """Returns once the mount answers."""
    number = mount_point.stat().st_dev
    with contextlib.suppress(OSError):  # only root may
        Path(f"/sys/class/bdi/{os.major(number)}:{os.minor(number)}/read_ahead_kb").write_text(
            str(READ_AHEAD_KIB)
        )
    if not (device.has(device.Feature.POSIX_LOCKS) and device.has(device.Feature.FLOCK_LOCKS)):
        log.error("THIS KERNEL KEEPS LOCKS TO ITSELF: flock and fcntl do not exclude other mounts")


async def _drain(parts: Parts, threads: InvalidationThreads) -> None:
    """Collect what mappings changed; then free every thread, as one in the kernel outlasts the process."""
    with trio.move_on_after(DRAIN_S):
        await parts.collect_mapped()
    with trio.move_on_after(DRAIN_S):
        while threads.running:
            requests.interrupt_all()
            await trio.sleep(0.01)
