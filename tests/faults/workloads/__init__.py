"""What the writers do, and how the checkers tell right from wrong.

A step that raises OSError leaves its change in doubt: later reads may find it or not. Writer *n* uses
mount *n*; `home` is the descriptor of the run's directory there.
"""

from collections.abc import Callable

from tests.faults.workloads.base import Workload
from tests.faults.workloads.files import HeldFiles, LockedCounter, Logs, OwnFiles, SharedFile
from tests.faults.workloads.mappings import MappedCounter, MappedFile
from tests.faults.workloads.names import Names
from tests.faults.workloads.trees import Trees

WORKLOADS: tuple[Callable[[int], Workload], ...] = (
    *(SharedFile, OwnFiles, HeldFiles, Logs, LockedCounter),
    *(MappedFile, MappedCounter, Names, Trees),
)
