"""Settings for a process of our own: a server or a mount's daemon."""

import contextlib
import gc
import resource

from pfsfuse.protocol.allocator import reuse_large_buffers

MOST_OPEN_FILES = 65_536


def tune_process() -> None:
    reuse_large_buffers()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, MOST_OPEN_FILES)), hard))
    # The caches are large and long-lived, and hold few cycles: scanning them often is waste.
    gc.freeze()
    gc.set_threshold(10_000, 20, 50)
