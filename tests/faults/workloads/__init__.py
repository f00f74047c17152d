"""What the writers do, and how the checkers tell right from wrong.

A step that raises OSError leaves its change in doubt: later reads may find it or not. Writer *n* uses
mount *n*; `home` is the descriptor of the run's directory there.
"""

from tests.faults.workloads.base import Workload
from tests.faults.workloads.files import HeldFiles, LockedCounter, Logs, OwnFiles, SharedFile
from tests.faults.workloads.mappings import MappedCounter, MappedFile
from tests.faults.workloads.names import Names
from tests.faults.workloads.quotas import FullQuota
from tests.faults.workloads.snapshots import Snapshots
from tests.faults.workloads.trees import Trees


def start_workloads(home: int) -> list[Workload]:
    shared, own = SharedFile(home), OwnFiles(home)
    others = HeldFiles, Logs, LockedCounter, MappedFile, MappedCounter, Names, Trees, FullQuota
    models = [file.model for file in (shared, *own.files)]
    return [shared, own, *(workload(home) for workload in others), Snapshots(home, models)]
