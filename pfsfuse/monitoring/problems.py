"""What counts as unhealthy, and what to do about it. `pfs status`, the page and the metrics all ask here."""

from collections.abc import Iterator
from typing import NamedTuple

from pfsfuse.monitoring import text
from pfsfuse.protocol.messages.data import Health
from pfsfuse.protocol.messages.status import Status

MIN_FREE_FRACTION = 0.05
# The label values of the metric `cluster_problems`.
KINDS = (
    *("grace", "metadata_full", "metadata_damaged", "backup_overdue"),
    *("server_down", "server_failed", "server_full", "server_rebuilding"),
    *("under_replicated", "lost_data", "failed_changes"),
)
_MAKE_ROOM = "Remove files, or run `pfs server add CONFIG` and then `pfs rebalance CONFIG`."


class Problem(NamedTuple):
    kind: str  # one of KINDS
    text: str
    next_step: str


def find_problems(status: Status) -> list[Problem]:
    problems = list(_of_metadata_server(status))
    for server in status.file_servers:
        if not server.up:
            step = f"Start it; if its disk is gone, run `pfs server replace CONFIG {server.name}`."
            cause = f"{server.cause[:1].upper()}{server.cause[1:].rstrip('.')}. " if server.cause else ""
            problems.append(Problem("server_down", f"{server.name} is down", cause + step))
        elif server.health:
            problems += _of_file_server(server.name, server.health)
    return [*problems, *_of_files(status)]


def file_server_problems(name: str, health: Health) -> list[str]:
    return [problem.text for problem in _of_file_server(name, health)]


def _of_metadata_server(status: Status) -> Iterator[Problem]:
    name = status.server
    if status.in_grace:
        line = f"{name} has just started, and waits for its clients to come back"
        yield Problem("grace", line, "Wait: this ends within one lease.")
    if status.metadata_full:
        line = f"the disk of {name} is full, so no file can be created"
        yield Problem("metadata_full", line, "Make room on that disk, or remove files from the cluster.")
    if status.metadata_damage:
        yield Problem("metadata_damaged", f"the database of {name} is damaged", status.metadata_damage)
    if status.backup_overdue:
        age_s = status.backup_age_s
        line = "there is no backup" if age_s is None else f"the newest backup is {text.duration(age_s)} old"
        step = f"The log of {name} says why. Meanwhile, run `pfs backup CONFIG FILE`."
        yield Problem("backup_overdue", line, step)


def _of_file_server(name: str, health: Health) -> Iterator[Problem]:
    if health.failure:
        step = f"Repair its disk and restart it, or run `pfs server drain CONFIG {name}`."
        yield Problem("server_failed", f"{name} refuses writes: {health.failure}", step)
    if health.rebuilding:
        step = "Wait, and keep the other file servers up: they refill it."
        yield Problem("server_rebuilding", f"{name} is rebuilding", step)
    if health.full:
        yield Problem("server_full", f"{name} is full and refuses writes", _MAKE_ROOM)
    elif health.free_bytes < MIN_FREE_FRACTION * health.capacity_bytes:
        yield Problem("server_full", f"{name} has less than {MIN_FREE_FRACTION:.0%} free", _MAKE_ROOM)


def _of_files(status: Status) -> Iterator[Problem]:
    if count := status.under_replicated_files:
        line = f"{count} {'file lacks' if count == 1 else 'files lack'} a replica"
        yield Problem(
            "under_replicated", line, "Repair runs by itself once the servers are up and have room."
        )
    if count := status.damaged_files:
        line = f"{count} {'file has' if count == 1 else 'files have'} missing or damaged blocks"
        step = "Run `pfs scrub CONFIG` to name them, then overwrite or remove them."
        yield Problem("lost_data", line, step)
    for client in status.clients:
        if count := client.recent_failed_changes:
            changes = "1 change" if count == 1 else f"{count} changes"
            line = f"client {client.client} lost {changes} that it had reported as done"
            yield Problem("failed_changes", line, "Its log names the files: write them again.")
