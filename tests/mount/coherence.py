"""Check that two mounts of one file system behave like one local disk.

usage: python -m tests.mount.coherence MOUNT_A MOUNT_B [CHECK ...]

No check sleeps or retries: what a call on one mount has finished, the next call on the other
must see. Given the same local directory twice, every check passes. Exit status 0 if all pass.
"""

import contextlib
import errno
import fcntl
import mmap
import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

FORK = multiprocessing.get_context("fork")  # the jobs are closures
ROUNDS = 100
TIME_LIMIT_S = 40
CHECKS: dict[str, Callable[[Path, Path], None]] = {}


def check(function: Callable[[Path, Path], None]) -> Callable[[Path, Path], None]:
    CHECKS[function.__name__] = function
    return function


def same(seen: object, wanted: object, what: str) -> None:
    assert seen == wanted, f"{what}: saw {seen!r:.50}, wanted {wanted!r:.50}"


def together(*jobs: Callable[[], None]) -> None:
    """Run the jobs at once, each in a process of its own; fail if any of them fails."""
    failures = FORK.SimpleQueue()

    def guarded(job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            failures.put(f"{type(error).__name__}: {error}")

    workers = [FORK.Process(target=guarded, args=(job,)) for job in jobs]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert failures.empty(), failures.get()
    same([w.exitcode for w in workers], [0] * len(workers), "exit codes")


def open_both(a: Path, b: Path, content: bytes = b"") -> tuple[int, int]:
    (a / "f").write_bytes(content)
    return os.open(a / "f", os.O_RDWR), os.open(b / "f", os.O_RDWR)


@check
def reopen_sees_new_content(a: Path, b: Path) -> None:
    for i in range(ROUNDS):
        content = b"%d" % i * (1 + i % 7)
        (a / "f").write_bytes(content)
        same((b / "f").read_bytes(), content, f"round {i}")


@check
def open_file_sees_overwrite(a: Path, b: Path) -> None:
    writer, reader = open_both(a, b, bytes(8192))
    for i in range(ROUNDS):
        os.pread(reader, 8192, 0)
        os.pwrite(writer, b"%08d" % i, 100)
        same(os.pread(reader, 8, 100), b"%08d" % i, f"round {i}")
        writer, reader = reader, writer


@check
def follower_sees_growth(a: Path, b: Path) -> None:
    writer, reader = open_both(a, b)
    for i in range(ROUNDS):
        same(os.read(reader, 100), b"", f"round {i}, at the end")
        os.write(writer, b"line %03d\n" % i)
        same(os.read(reader, 100), b"line %03d\n" % i, f"round {i}")


@check
def stat_sees_unflushed_size(a: Path, b: Path) -> None:
    writer, _ = open_both(a, b)
    for i in range(ROUNDS):
        os.write(writer, b"x" * 10)
        same((b / "f").stat().st_size, 10 * (i + 1), f"round {i}")


@check
def truncate_discards_cached_data(a: Path, b: Path) -> None:
    writer, cutter = open_both(a, b)
    for i in range(ROUNDS // 4):
        os.pwrite(writer, b"x" * 200_000, 0)
        os.ftruncate(cutter, 10)
        os.ftruncate(cutter, 200_000)
        same(os.pread(writer, 200_000, 0), b"x" * 10 + bytes(199_990), f"round {i}")


@check
def names_appear_and_vanish(a: Path, b: Path) -> None:
    for i in range(ROUNDS):
        same((b / "f").exists(), False, f"round {i}, before create")
        same(os.listdir(b), [], f"round {i}, empty listing")
        (a / "f").touch()
        same((b / "f").exists(), True, f"round {i}, after create")
        same(os.listdir(b), ["f"], f"round {i}, listing")
        (a / "f").unlink()


@check
def rename_replaces_at_once(a: Path, b: Path) -> None:
    for i in range(ROUNDS):
        (a / "new").write_bytes(b"%d" % i)
        (a / "new").rename(a / "f")
        same((b / "f").read_bytes(), b"%d" % i, f"round {i}")


@check
def renamed_directory_moves(a: Path, b: Path) -> None:
    (a / "d0").mkdir()
    (a / "d0/f").touch()
    for i in range(ROUNDS):
        same((b / f"d{i}/f").exists(), True, f"round {i}, new path")
        (a / f"d{i}").rename(a / f"d{i + 1}")
        same((b / f"d{i}/f").exists(), False, f"round {i}, old path")


@check
def attributes_change_at_once(a: Path, b: Path) -> None:
    (a / "f").touch()
    for i in range(ROUNDS):
        os.chmod(a / "f", 0o600 | i % 64)
        os.utime(a / "f", (i + 1, i + 1))
        os.setxattr(a / "f", "user.round", b"%d" % i)
        seen = (b / "f").stat()
        same((seen.st_mode & 0o777, seen.st_mtime), (0o600 | i % 64, i + 1), f"round {i}")
        same(os.getxattr(b / "f", "user.round"), b"%d" % i, f"round {i}")


@check
def open_file_outlives_unlink(a: Path, b: Path) -> None:
    content = random.Random(1).randbytes(3_000_000)
    (a / "f").write_bytes(content)
    held = os.open(b / "f", os.O_RDWR)
    (a / "f").unlink()
    os.pwrite(held, b"tail", len(content))
    os.fsync(held)
    same(os.pread(held, 4_000_000, 0), content + b"tail", "content")


@check
def mapping_sees_write(a: Path, b: Path) -> None:
    writer, reader = open_both(a, b, bytes(8192))
    view = mmap.mmap(reader, 8192)
    for i in range(ROUNDS):
        os.pwrite(writer, b"%08d" % i, 0)
        same(view[:8], b"%08d" % i, f"round {i}")
        view[4096:4104] = b"%08d" % i
        view.flush()
        same(os.pread(writer, 8, 4096), b"%08d" % i, f"round {i}, after msync")


@check
def appends_are_atomic(a: Path, b: Path) -> None:
    def append(mount: Path, tag: bytes) -> None:
        log = os.open(mount / "f", os.O_WRONLY | os.O_APPEND)
        for i in range(5 * ROUNDS):
            os.write(log, b"%s %05d\n" % (tag, i))
        os.close(log)

    (a / "f").touch()
    together(lambda: append(a, b"a"), lambda: append(b, b"b"))
    lines = (a / "f").read_bytes().splitlines()
    same(len(lines), 10 * ROUNDS, "lines")
    same(sorted(lines), [b"%s %05d" % (t, i) for t in (b"a", b"b") for i in range(5 * ROUNDS)], "lines")


@check
def interleaved_writes_both_land(a: Path, b: Path) -> None:
    record, count = 47_001, 2 * ROUNDS

    def fill(mount: Path, first: int) -> None:
        file = os.open(mount / "f", os.O_RDWR)
        for i in range(first, count, 2):
            os.pwrite(file, bytes([1 + i]) * record, i * record)
        os.close(file)

    (a / "f").touch()
    together(lambda: fill(a, 0), lambda: fill(b, 1))
    for mount in (a, b):
        same((mount / "f").read_bytes(), b"".join(bytes([1 + i]) * record for i in range(count)), "content")


@check
def exclusive_create_has_one_winner(a: Path, b: Path) -> None:
    wins = FORK.Value("i", 0)

    def race(mount: Path) -> None:
        for i in range(2 * ROUNDS):
            try:
                os.close(os.open(mount / f"f{i}", os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                continue
            with wins.get_lock():
                wins.value += 1

    together(lambda: race(a), lambda: race(b))
    same(wins.value, 2 * ROUNDS, "winners")


@check
def replaced_file_is_always_readable(a: Path, b: Path) -> None:
    def replace() -> None:
        for i in range(2 * ROUNDS):
            (a / "new").write_bytes(b"%08d" % i * 100)
            (a / "new").rename(a / "f")

    def read() -> None:
        for i in range(10 * ROUNDS):
            content = (b / "f").read_bytes()
            same((len(content), content), (800, content[:8] * 100), f"read {i}")

    (a / "f").write_bytes(b"0" * 800)
    together(replace, read)


@check
def crossed_traffic_does_not_hang(a: Path, b: Path) -> None:
    def churn(mount: Path, seed: int) -> None:
        dice = random.Random(seed)
        file = os.open(mount / "f", os.O_RDWR)
        for _ in range(2 * ROUNDS):
            name, other = (mount / f"n{dice.randrange(4)}" for _ in range(2))
            os.pread(file, 300_000, dice.randrange(700_000))
            os.pwrite(file, b"x" * 5000, dice.randrange(995_000))
            with contextlib.suppress(FileNotFoundError):
                dice.choice([name.touch, name.unlink, name.stat, partial(name.rename, other)])()

    (a / "f").write_bytes(bytes(1_000_000))
    together(*(lambda s=s: churn((a, b)[s % 2], s) for s in range(4)))
    same((a / "f").read_bytes(), (b / "f").read_bytes(), "content")
    same(sorted(os.listdir(a)), sorted(os.listdir(b)), "listing")


def counts_under(lock: Callable[[int, int], None], a: Path, b: Path) -> None:
    def count(mount: Path) -> None:
        file = os.open(mount / "f", os.O_RDWR)
        for _ in range(2 * ROUNDS):
            lock(file, fcntl.LOCK_EX)
            os.pwrite(file, b"%08d" % (int(os.pread(file, 8, 0)) + 1), 0)
            lock(file, fcntl.LOCK_UN)

    def is_refused() -> None:
        try:
            lock(os.open(b / "f", os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            assert error.errno in (errno.EAGAIN, errno.EACCES), error
        else:
            raise AssertionError("both mounts hold the exclusive lock")

    (a / "f").write_bytes(b"0" * 8)
    holder = os.open(a / "f", os.O_RDWR)
    lock(holder, fcntl.LOCK_EX)
    together(is_refused)
    os.close(holder)
    together(lambda: count(a), lambda: count(b))
    same(int((a / "f").read_bytes()), 4 * ROUNDS, "counter")


@check
def flock_guards_a_counter(a: Path, b: Path) -> None:
    counts_under(fcntl.flock, a, b)


@check
def fcntl_lock_guards_a_counter(a: Path, b: Path) -> None:
    counts_under(fcntl.lockf, a, b)


@check
def sqlite_takes_two_writers(a: Path, b: Path) -> None:
    def run(mount: Path, *statements: str) -> list[tuple]:
        database = sqlite3.connect(mount / "db", timeout=30, isolation_level=None)
        rows = [row for statement in statements for row in database.execute(statement)]
        database.close()
        return rows

    inserts = ["INSERT INTO t VALUES (randomblob(500))"] * (ROUNDS // 2)
    run(a, "CREATE TABLE t (x)")
    together(lambda: run(a, *inserts), lambda: run(b, *inserts))
    same(run(b, "PRAGMA integrity_check", "SELECT count(*) FROM t"), [("ok",), (ROUNDS,)], "database")


def outcome(name: str, mount_a: Path, mount_b: Path) -> str:
    """Run one check in a process group of its own, so that a hang can be ended."""
    a = Path(tempfile.mkdtemp(prefix="coherence-", dir=mount_a))
    verdict, report = FORK.Pipe(duplex=False)

    def body() -> None:
        os.setpgid(0, 0)
        for stream in (1, 2):  # a worker stuck in the kernel must not hold the caller's pipe open
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        try:
            CHECKS[name](a, mount_b / a.name)
            report.send("")
        except Exception as error:
            report.send(traceback.format_exception_only(error)[-1].strip())

    worker = FORK.Process(target=body)
    worker.start()
    if not verdict.poll(TIME_LIMIT_S):
        os.killpg(worker.pid, signal.SIGKILL)
        return f"no answer in {TIME_LIMIT_S} s"
    worker.join()
    shutil.rmtree(a, ignore_errors=True)
    return verdict.recv()


def main() -> int:
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(CHECKS):
        sys.exit(f"{__doc__}\nchecks: {' '.join(CHECKS)}")
    names, failed = sys.argv[3:] or list(CHECKS), []
    for name in names:
        start = time.monotonic()
        failure = outcome(name, Path(sys.argv[1]), Path(sys.argv[2]))
        print(
            f"{'FAIL' if failure else 'ok':4} {time.monotonic() - start:5.1f}s {name} {failure}", flush=True
        )
        if failure:
            failed.append(name)
    print(
        f"{len(names) - len(failed)} of {len(names)} hold",
        *(["; not:", *failed] if failed else []),
        flush=True,
    )
    return 1 if failed else 0


if __name__ == "__main__":
    os._exit(main())  # a worker stuck in the kernel must not hold up the exit
