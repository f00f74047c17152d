"""A mount's figures and health."""

from pfsfuse.client.core import Core
from pfsfuse.monitoring.metrics import Metric, Reading

KERNEL = "kernel_"


def client_reading(core: Core) -> Reading:
    """What the mount's /metrics and /health routes answer."""
    session, counters = core.session, core.counters.as_dict()
    metrics = [Metric("mount_lease_valid", "1 while the cache may be used", int(session.is_valid))]
    for key, value in core.metrics().items():
        if key.startswith(KERNEL):
            operation = {"operation": key.removeprefix(KERNEL)}
            metrics.append(
                Metric("mount_kernel_requests_total", "Requests from the kernel", value, operation)
            )
        else:
            name = f"mount_{key}_total" if key in counters else f"mount_{key}"
            metrics.append(Metric(name, f"{key} of pfs stats", value))
    for channel in core.servers.channels.values():
        if channel.unreachable:
            channel.probe()  # an idle mount would not notice the server's return
    away = [channel for channel in (session, *core.servers.channels.values()) if channel.unreachable]
    problems = [channel.describe_unreachable() for channel in away]
    return Reading(metrics, problems if session.is_valid else ["the lease has run out", *problems])
