"""A PostgreSQL of the tests' own, from Debian's packages, on a free loopback port."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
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

    def _answers(self) -> bool:
        assert self._process.poll() is None, (self._directory / "log").read_text()
        with contextlib.suppress(psycopg.OperationalError), psycopg.connect(self.url("postgres")):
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
