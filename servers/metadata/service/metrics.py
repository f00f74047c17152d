"""The metadata server's figures and health. Its view of the file servers makes them the whole cluster's."""

from pfsfuse.monitoring.metrics import Metric, Reading, file_server_metrics
from pfsfuse.monitoring.problems import KINDS, find_problems
from pfsfuse.protocol.messages.status import Status


def _active(value: int) -> Metric:
    return Metric("metadata_active", "1 on the server that clients use, 0 on a standby", value)


def standby_reading() -> Reading:
    return Reading([_active(0)], [])


def metadata_reading(status: Status) -> Reading:
    requests = dict(status.counters)
    revocations = requests.pop("revocations", 0)
    metrics = [
        _active(1),
        Metric("metadata_in_grace", "1 while it waits for clients after a start", int(status.in_grace)),
        Metric("metadata_clients", "Clients with a lease", len(status.clients)),
        Metric("metadata_held_inodes", "Inodes that clients hold", sum(c.inodes for c in status.clients)),
        Metric("metadata_revocations_total", "Revocations sent", revocations),
        Metric("cluster_inodes", "Files and directories", status.inodes),
        Metric("cluster_under_replicated_files", "Files that await repair", status.under_replicated_files),
        Metric("cluster_damaged_files", "Files with a block that has no good copy", status.damaged_files),
        Metric("cluster_rebalancing", "1 while a rebalance runs", int(status.rebalancing)),
        Metric("metadata_disk_full", "1 while no file can be created", int(status.metadata_full)),
        Metric("cluster_garbage_objects", "Objects that await deletion", status.garbage_objects),
    ]
    if status.backup_age_s is not None:
        age = Metric("cluster_backup_age_seconds", "Age of the newest automatic backup", status.backup_age_s)
        metrics.append(age)
    problems = find_problems(status)
    for kind in KINDS:
        count = sum(problem.kind == kind for problem in problems)
        metrics.append(Metric("cluster_problems", "What `pfs status` lists, by kind", count, {"kind": kind}))
    for kind, count in requests.items():
        metrics.append(Metric("metadata_requests_total", "Messages received", count, {"kind": kind}))
    for server in status.file_servers:
        metrics.append(Metric("cluster_fileserver_up", "1 if it answers", server.up, {"server": server.name}))
        if server.health:
            metrics += file_server_metrics("cluster_fileserver", server.name, server.health)
    return Reading(metrics, [problem.text for problem in problems])
