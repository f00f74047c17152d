"""Allocator, file limit and garbage collector settings for a server or a mount's daemon."""

import contextlib
import ctypes
import gc
import resource

MAX_OPEN_FILES = 65_536
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    _reuse_large_buffers()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, MAX_OPEN_FILES)), hard))
    # The caches are large and long-lived, and hold few cycles: scanning them often is waste.
    gc.freeze()
    gc.set_threshold(10_000, 20, 50)


def _reuse_large_buffers() -> None:
    """Keep freed transfer buffers in the heap. Mapping each one anew costs a fault for every page."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(M_MMAP_THRESHOLD, 16 << 20)
        mallopt(M_TRIM_THRESHOLD, 64 << 20)
