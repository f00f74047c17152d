"""The faults. Each public method inflicts one and says what it did; the cluster then has to recover."""

import contextlib
import io
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from random import Random

from pfsfuse.cli.cluster._process import Daemon, start
from pfsfuse.cli.main import pfs as command_line
from pfsfuse.client.admin import administer
from pfsfuse.errors import UserError
from pfsfuse.protocol.messages.base import Request
from pfsfuse.protocol.messages.membership import SetDraining, SetRebalancing
from tests.faults.common import status_of
from tests.faults.judge import Cause, Judge
from tests.faults.workloads.base import WRITERS
from tests.harness import Cluster, Mount, wait_until

LEASE_S = 2.0
RECOVERY_S = 90.0
CAPACITY_MIB = 48
SPARE_SERVERS = 2
LEASE_LOST = "lease ran out"  # also that of a daemon whose successor came too late
Fault = Callable[[], str]


def run_pfs(*arguments: object) -> None:
    """`pfs` in this process, which saves the start of an interpreter."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        command_line.main([*map(str, arguments)], "pfs", standalone_mode=False)


class Faults:
    """No server stays away for `io_timeout`. With three replicas, one file server may stay away for good."""

    def __init__(self, cluster: Cluster, replicas: int, random: Random, judge: Judge) -> None:
        self._cluster, self._replicas, self._random, self._judge = cluster, replicas, random, judge
        self.lasting_logs: set[str] = set()  # warnings that a fault so far may cause at any later time
        self._min_servers = len(cluster.file_servers)
        self._absent: str | None = None  # the file server that is left dead or frozen

    def deck(self) -> list[Fault]:
        deck = [self.kill_metadata_server, self.freeze_metadata_server, self.kill_file_server]
        deck += [self.freeze_file_server, self.kill_several_servers, self.stop_server]
        deck += [
            self.kill_mount,
            self.freeze_mount,
            self.outlast_lease,
            self.kill_daemon,
            self.replace_daemon,
        ]
        deck += [self.add_server, self.drain_server, self.rebalance, self.change_replicas, self.fill_servers]
        if self._replicas >= 3:
            deck += [self.leave_file_server_away, self.leave_file_server_away, self.wipe_server]
        return deck

    def kill_metadata_server(self) -> str:
        return self._crash(["metadata"])

    def kill_file_server(self) -> str:
        return self._crash([self._file_server()])

    def kill_several_servers(self) -> str:
        names = ["metadata", *self._cluster.file_servers]
        chosen = self._random.sample(names, self._random.randint(2, 4))
        return self._crash([name for name in chosen if name != self._absent])

    def stop_server(self) -> str:
        name = self._random.choice(["metadata", self._file_server()])
        self._cluster.kill(name, signal.SIGTERM)
        self._start([name])
        return f"stopped and started {name}"

    def freeze_metadata_server(self) -> str:
        return self._pause("metadata")

    def freeze_file_server(self) -> str:
        return self._pause(self._file_server())

    def leave_file_server_away(self) -> str:
        """The one that was away returns, behind, and another goes at once."""
        name, how = self._file_server(), self._random.choice(["kill", "freeze"])
        self._bring_back()
        getattr(self._cluster, how)(name)
        self._absent = name
        return f"{how} {name}, and leave it so"

    def kill_mount(self) -> str:
        """Mostly its lease is then ended as an operator would, which also saves waiting for it."""
        number, mount = self._mount()
        clients = [c.client for c in status_of(self._cluster).clients if c.name.endswith(f" {mount}")]
        self._judge.begin(Cause.MOUNT_DIED, number)
        mount.kill()
        if evicts := self._random.random() < 0.7:
            for client in clients:
                with contextlib.suppress(OSError):  # its lease has run out meanwhile
                    run_pfs("evict", self._cluster.config_path, client)
        self._cluster.mount(at=mount)
        return f"killed{', evicted' * evicts} and mounted again {mount.path.name}"

    def kill_daemon(self) -> str:
        number, mount = self._mount()
        self._judge.begin(Cause.DAEMON_DIED, number)
        mount.kill_daemon()
        return f"killed the daemon of {mount.path.name}"

    def replace_daemon(self) -> str:
        number, mount = self._mount()
        self._on_mount(number, "remount", mount)
        return f"replaced the daemon of {mount.path.name}"

    def freeze_mount(self) -> str:
        return self._pause_mount(self._random.uniform(0, LEASE_S / 3))

    def outlast_lease(self) -> str:
        return self._pause_mount(self._random.uniform(0.8 * LEASE_S, 1.3 * LEASE_S))

    def add_server(self) -> str:
        """It may get the name of one that was drained, at another address."""
        before = self._cluster.file_servers
        if len(before) >= self._min_servers + SPARE_SERVERS:
            return self.drain_server()
        run_pfs("server", "add", self._cluster.config_path)
        (added,) = set(self._list_servers()) - set(before)
        return f"added {added}"

    def drain_server(self) -> str:
        first = f"{self.add_server()}, " if len(self._cluster.file_servers) == self._min_servers else ""
        self._bring_back()
        name = self._file_server()
        crash = self._maybe_interrupt(SetDraining(name, draining=True))
        run_pfs("server", "drain", self._cluster.config_path, name)
        shutil.rmtree(self._cluster.directory / name)
        self._list_servers()
        return f"{first}drained and wiped {name}{crash}"

    def rebalance(self) -> str:
        self._bring_back()
        crash = self._maybe_interrupt(SetRebalancing(True))
        self._wait_for_servers()
        run_pfs("rebalance", self._cluster.config_path)
        return f"rebalanced{crash}"

    def change_replicas(self) -> str:
        """And back again, since the other faults count on the cluster's number."""
        self._bring_back()
        self._wait_for_servers()
        number, mount = self._mount()
        name = self._random.choice(("shared", "mapped", "counter", f"own-{self._random.randrange(WRITERS)}"))
        other = self._random.choice([count for count in (1, 2, 3) if count != self._replicas])
        for count in other, self._replicas:
            self._on_mount(number, "layout", mount / "run" / name, "--replicas", count)
        return f"gave {name} {other} replicas for a while"

    def wipe_server(self) -> str:
        """With every other server up and whole, as the quorums require for the loss of a disk."""
        self._bring_back()
        name = self._file_server()
        self.lasting_logs.add("Sync failed: the file server restarted and lost a write")
        self._cluster.kill(name)
        shutil.rmtree(self._cluster.directory / name)
        if by_command := self._random.random() < 0.5:
            run_pfs("server", "replace", self._cluster.config_path, name)
        else:
            self._start([name], "--format")
        self._wait_for_servers()
        return f"wiped {name}, and {'replaced it' if by_command else 'started it with --format'}"

    def fill_servers(self) -> str:
        self._bring_back()
        number, mount = self._mount()
        filler, servers = mount / "filler", len(self._cluster.file_servers)
        self._judge.begin(Cause.DISK_FULL)
        self._cluster.expect_log("No space left")
        words = "dd", "if=/dev/zero", f"of={filler}", "bs=1M", f"count={servers * CAPACITY_MIB + 1}"
        result = subprocess.run(words, capture_output=True, text=True, timeout=RECOVERY_S)
        assert result.returncode, f"more fitted than the servers hold: {result.stderr}"
        time.sleep(self._random.uniform(0, 0.3))
        self._despite_lost_leases(number, lambda: filler.unlink(missing_ok=True))

        def have_room() -> bool:
            healths = [server.health for server in status_of(self._cluster).file_servers]
            return all(health and health.free_bytes > CAPACITY_MIB << 18 for health in healths)

        wait_until(have_room, "the filler's space to return", RECOVERY_S)
        return "filled a server or more, and made room again"

    def lost_leases(self, number: int) -> int:
        return self._cluster.log(f"mount-{number}").count(LEASE_LOST)

    def _mount(self) -> tuple[int, Mount]:
        number = self._random.randrange(WRITERS)
        return number, self._cluster.mounts[number]

    def _file_server(self) -> str:
        return self._random.choice([name for name in self._cluster.file_servers if name != self._absent])

    def _list_servers(self) -> list[str]:
        self._cluster.file_servers = [server.name for server in self._cluster.config.file_servers]
        return self._cluster.file_servers

    def _on_mount(self, number: int, *arguments: object) -> None:
        self._despite_lost_leases(number, lambda: run_pfs(*arguments))

    def _despite_lost_leases(self, number: int, action: Callable[[], None]) -> None:
        """On a busy machine a mount can lose its lease at any time, and a command on it may then fail."""
        while True:
            before = self.lost_leases(number)
            try:
                return action()
            except (OSError, UserError):
                if self.lost_leases(number) == before:
                    raise

    def _maybe_interrupt(self, request: Request) -> str:
        """At times starts the work, and kills a server in the middle of it."""
        if self._random.random() < 0.6:
            return ""
        administer(self._cluster.config, lambda channel: channel.call(request))
        time.sleep(self._random.uniform(0, 0.2))
        return f"; meanwhile {self._crash([self._random.choice(['metadata', self._file_server()])])}"

    def _bring_back(self) -> None:
        if self._absent and self._cluster.is_running(self._absent):
            self._cluster.thaw(self._absent)
        elif self._absent:
            self._start([self._absent])
        self._absent = None

    def _wait_for_servers(self) -> None:
        def are_whole() -> bool:
            servers = status_of(self._cluster).file_servers
            return all(server.up and server.health and not server.health.rebuilding for server in servers)

        wait_until(are_whole, "every file server to be up and rebuilt", RECOVERY_S)

    def _crash(self, names: list[str]) -> str:
        for name in names:
            self._cluster.kill(name)
        self._start(names)
        return f"killed and restarted {', '.join(names)}"

    def _start(self, names: list[str], *flags: str) -> None:
        """As `pfs up` does, without the time that the command itself takes to start."""
        path = self._cluster.config_path
        daemons = [Daemon("metadata" if name == "metadata" else "fileserver", path, name) for name in names]
        refusals = start(dict.fromkeys(daemons, flags))
        assert not any(refusals.values()), refusals

    def _pause(self, name: str) -> str:
        """Mostly short; at times long enough to be suspected, redialled or to outlast the lease."""
        pause_s = 1.3 * LEASE_S * self._random.random() ** 2
        self._cluster.freeze(name)
        time.sleep(pause_s)
        self._cluster.thaw(name)
        return f"froze {name} for {pause_s:.2f} s"

    def _pause_mount(self, pause_s: float) -> str:
        mount = self._mount()[1]
        daemon = mount.daemon
        daemon.freeze()
        time.sleep(pause_s)
        daemon.thaw()
        return f"froze {mount.path.name} for {pause_s:.2f} s"
