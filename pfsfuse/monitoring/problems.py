"""What counts as unhealthy. `pfs status`, the health routes and the status page all ask here."""

from pfsfuse.protocol.messages.data import Health
from pfsfuse.protocol.messages.status import Status

LEAST_FREE_SHARE = 0.05


def cluster_problems(status: Status) -> list[str]:
    problems = []
    if status.in_grace:
        problems.append(f"{status.server} has just started, and waits for its clients to come back")
    for server in status.file_servers:
        if not server.up:
            problems.append(f"{server.name} is down")
        elif server.health:
            problems += file_server_problems(server.name, server.health)
    if count := status.under_replicated_files:
        problems.append(f"{count} {'file lacks' if count == 1 else 'files lack'} a replica")
    return problems


def file_server_problems(name: str, health: Health) -> list[str]:
    problems = []
    if health.rebuilding:
        problems.append(f"{name} is rebuilding")
    if health.free_bytes < LEAST_FREE_SHARE * health.capacity_bytes:
        problems.append(f"{name} has less than {LEAST_FREE_SHARE:.0%} free")
    return problems
