"""A PostgreSQL of the tests' own, from Debian's packages, on a free loopback port."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import psycopg

from pfsfuse.cli.cluster._local import free_addresses
from tests.harness import ROOT, wait_until

PROGRAMS = "usr/lib/postgresql/*/bin/initdb"
USER = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}


class Postgres:
    def __init__(self, directory: Path) -> None:
        if not any(Path("/").glob(PROGRAMS)):
            subprocess.run([ROOT / "scripts" / "packages", "postgresql"], check=True)
        self._programs = max(Path("/").glob(PROGRAMS), key=lambda path: float(path.parts[-3])).parent
        self._directory, self._numbers = directory, itertools.count()
        [self._address] = free_addresses(1)
        if USER:
            shutil.chown(directory, USER["user"])
        command = [
            self._programs / "initdb",
            "-D",
            "data",
            "-U",
            "pfs",
            "-A",
            "trust",
            "--no-sync",
            "--no-locale",
        ]
        subprocess.run(command, check=True, cwd=directory, stdout=subprocess.DEVNULL, **USER)

    def start(self) -> None:
        command = [self._programs / "postgres", "-D", "data", "-F", "-k", ""]
        command += ["-h", self._address.host, "-p", str(self._address.port)]
        with (self._directory / "log").open("a") as log:
            self._process = subprocess.Popen(command, cwd=self._directory, stderr=log, **USER)
        wait_until(self._answers, "PostgreSQL to start", 60)

    def crash(self) -> None:
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait(30)

    def url(self, database: str) -> str:
        return f"postgresql://pfs@{self._address}/{database}"

    def new_database(self) -> str:
        name = f"cluster_{next(self._numbers)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    @contextlib.contextmanager
    def pooler(self) -> Iterator[Callable[[str], str]]:
        """PgBouncer in transaction mode. Gives a function that routes a database's URL through it."""
        program = Path("/usr/sbin/pgbouncer")
        if not program.exists():
            subprocess.run([ROOT / "scripts" / "packages", "pgbouncer"], check=True)
        [address] = free_addresses(1)
        (self._directory / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={self._address.host} port={self._address.port} user=pfs\n"
            f"[pgbouncer]\nlisten_addr = {address.host}\nlisten_port = {address.port}\n"
            "unix_socket_dir =\nauth_type = any\npool_mode = transaction\n"
        )

        def through(url: str) -> str:
            return url.replace(str(self._address), str(address))

        command = [program, "--quiet", "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=self._directory, **USER) as process:
            try:
                wait_until(lambda: self._answers(through(self.url("postgres"))), "PgBouncer to start", 60)
                yield through
            finally:
                process.kill()

    def _answers(self, url: str = "") -> bool:
        assert self._process.poll() is None, (self._directory / "log").read_text()
        with contextlib.suppress(psycopg.OperationalError), psycopg.connect(url or self.url("postgres")):
            return True
        return False


@contextlib.contextmanager
def running_postgres() -> Iterator[Postgres]:
    # Not under pytest's directory, which is closed to the user that PostgreSQL runs as.
    with tempfile.TemporaryDirectory(prefix="pfs-postgres-") as directory:
        postgres = Postgres(Path(directory))
        try:
            postgres.start()
            yield postgres
        finally:
            postgres.crash()
