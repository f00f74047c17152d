"""One mount, from mounting to unmounting."""

import contextlib
import errno
import logging
import os
import re
import signal
import tempfile
from collections.abc import Callable
from pathlib import Path

import pyfuse3
import trio

from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.client.core import open_core
from pfsfuse.config import Config
from pfsfuse.errors import UserError
from pfsfuse.monitoring.metrics import Endpoint
from pfsfuse.mount.fuse import device, requests
from pfsfuse.mount.fuse.request_loop import RequestLoop
from pfsfuse.mount.kernel_cache.invalidation_threads import InvalidationThreads
from pfsfuse.mount.metrics import client_reading
from pfsfuse.mount.modes import Parts, open_close_mode, strict_mode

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
            loop = RequestLoop(parts.diverted.receive)
            _mount(parts.handlers, config, mount_point, kernel_options)
            core.table.outer = parts.kernel
            try:
                async with trio.open_nursery() as nursery:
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
                pyfuse3.close()
    log.info("unmounted %s", mount_point)


async def _until_unmounted(loop: RequestLoop, parts: Parts, scope: trio.CancelScope) -> None:
    await loop.run()
    await parts.after_unmount()
    scope.cancel()


def _mount(
    handlers: pyfuse3.Operations, config: Config, mount_point: Path, kernel_options: list[str]
) -> None:
    source = re.sub(r"[^ -~]", "?", str(config.path)).replace("\\", "\\\\").replace(",", "\\,")
    options = {*kernel_options, "default_permissions", "subtype=pfsfuse", f"fsname={source}"}
    logging.getLogger("pyfuse3").addFilter(_is_news)
    # libfuse and fusermount3 tell their reasons on standard error only.
    with tempfile.TemporaryFile() as reasons:
        errors = os.dup(2)
        os.dup2(reasons.fileno(), 2)
        try:
            pyfuse3.init(handlers, str(mount_point), options)
        except RuntimeError:
            reasons.seek(0)
            raise UserError(
                f"cannot mount on {mount_point}: {reasons.read().decode(errors='replace')}"
            ) from None
        finally:
            os.dup2(errors, 2)
            os.close(errors)
    if device.state.device < 0:
        pyfuse3.close()
        raise UserError("this libfuse cannot carry locks between mounts; install libfuse 3.13 or later")
    os.set_blocking(device.state.device, False)


def _is_news(record: logging.LogRecord) -> bool:
    """A reply finds nobody waiting when an unmount has overtaken its request."""
    return not record.getMessage().endswith(f"failed with {os.strerror(errno.ENOENT)}")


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
