"""boto3 against `pfs s3`, beside a mount of the same cluster and beside SeaweedFS.

The large object goes from and to memory with boto3's defaults: ten connections, and parts of 8 MiB. It is
read through another gateway than wrote it. The small objects go one at a time. pfsfuse has each put on disk
before it answers, so the mount's write includes fsync. SeaweedFS runs as it comes, with one volume server,
and syncs nothing.

Rows about CPU show what the machine's cores allow: boto3 runs on them too, and hashes every byte of a put.
"""

import argparse
import contextlib
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from botocore.exceptions import BotoCoreError, ClientError

from tests.bench.processes import cpu_s, peak_memory_mib
from tests.bench.results import Rates, Table, timed
from tests.bench.suites.api import through_mounts
from tests.bench.suites.workloads import MIB, piece
from tests.bench.systems import Bench
from tests.gateway.s3.harness import ME, isolated_clients, key_of, s3_client, s3_process
from tests.harness import wait_until

LARGE = "large put MiB/s", "large get MiB/s"
BESIDE_MOUNT = tuple(f"{row}, beside a mount" for row in LARGE)
SMALL_BYTES, PAGE_KEYS, PAGES = 4096, 1000, 9
START_TIMEOUT_S = 120


def new_bucket(client) -> str:
    name = f"bench-{uuid.uuid4().hex[:12]}"
    client.create_bucket(Bucket=name)
    return name


@dataclass(frozen=True)
class System:
    name: str
    writer: object
    reader: object
    servers: Sequence[int]  # process ids
    gateways: Sequence[int] = ()  # those of the servers that speak S3, if they do nothing else


@contextlib.contextmanager
def transferring(rates: Rates, system: System, verb: str, mib: float) -> Iterator[None]:
    groups = [os.getpid()], system.gateways, system.servers
    before = [sum(map(cpu_s, group)) for group in groups]
    with timed(rates, f"large {verb} MiB/s", mib):
        yield
    client_s, gateways_s, servers_s = (
        sum(map(cpu_s, group)) - then for group, then in zip(groups, before, strict=True)
    )
    if servers_s:  # a tiny object takes less than a tick
        rates[f"large {verb} MiB per CPU second of all servers"] = mib / servers_s
    if system.gateways:
        rates[f"large {verb}, CPU seconds of boto3"] = client_s
        rates[f"large {verb}, CPU seconds of the gateway"] = gateways_s


def large_object(system: System, data: bytes) -> Rates:
    rates: Rates = {}
    writer, reader, mib = system.writer, system.reader, len(data) / MIB
    bucket, received = new_bucket(writer), io.BytesIO(bytes(len(data)))
    received.write(b"\0")  # which makes it take its own memory now
    os.sync()
    with transferring(rates, system, "put", mib):
        writer.upload_fileobj(io.BytesIO(data), bucket, "big")
    with transferring(rates, system, "get", mib):
        reader.download_fileobj(bucket, "big", received)
    assert received.getvalue() == data, "wrong data"
    with timed(rates, "large CopyObject MiB/s", mib):
        writer.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/big")
    assert reader.get_object(Bucket=bucket, Key="copy", Range=f"bytes=-{MIB}")["Body"].read() == data[-MIB:]
    for key in "big", "copy":
        writer.delete_object(Bucket=bucket, Key=key)
    return rates


def small_objects(writer, reader, count: int) -> Rates:
    rates: Rates = {}
    bucket, objects = new_bucket(writer), {f"d/{i:06}": bytes(piece(i, SMALL_BYTES)) for i in range(count)}
    os.sync()
    with timed(rates, "4 KiB puts/s", count):
        for key, data in objects.items():
            writer.put_object(Bucket=bucket, Key=key, Body=data)
    with timed(rates, "4 KiB gets/s", count):
        for key, data in objects.items():
            assert reader.get_object(Bucket=bucket, Key=key)["Body"].read() == data, f"wrong data in {key}"
    with timed(rates, "listed keys/s", count * PAGES):
        for _ in range(PAGES):
            pages = reader.get_paginator("list_objects_v2").paginate(Bucket=bucket)
            assert [item["Key"] for page in pages for item in page["Contents"]] == list(objects)
    return rates


def fill(bucket: Path, count: int) -> None:
    bucket.mkdir()
    for i in range(count):
        os.close(os.open(bucket / f"{i:08}", os.O_CREAT | os.O_WRONLY, 0o644))


def pages_of_keys(gateway, bucket: str, count: int) -> Rates:
    """Pages from all over the bucket. They are not parsed, which would cost boto3 more than the gateway."""
    rates: Rates = {}
    with timed(rates, f"pages of {min(PAGE_KEYS, count - 1):,} keys/s, among {count:,}", PAGES):
        for i in range(PAGES):
            after = max(count - PAGE_KEYS - 1, 0) * i // (PAGES - 1)
            status, body = gateway.send("GET", f"/{bucket}?list-type=2&start-after={after:08}")
            assert (status, body.count(b"<Key>")) == (200, min(PAGE_KEYS, count - 1))
    return rates


@contextlib.contextmanager
def seaweedfs(program: str, directory: Path) -> Iterator[System]:
    """Its master, volume server, filer and S3 gateway in one process, on loopback."""
    directory.mkdir()
    key, secret = key_of(ME)
    identity = {"name": ME, "credentials": [{"accessKey": key, "secretKey": secret}], "actions": ["Admin"]}
    (directory / "s3.json").write_text(json.dumps({"identities": [identity]}))
    with contextlib.ExitStack() as probes:
        ports = {
            f"{part}.{kind}": probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for part in ("master", "volume", "filer", "s3")
            for kind in ("port", "port.grpc")
        }
    options = ports | {
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "dir": directory,
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 1024,
        "volume.max": 1000,  # each bucket takes several, which start empty
        "volume.preStopSeconds": 0,
        "filer.localSocket": directory / "filer.sock",
        "s3": "true",
        "s3.config": directory / "s3.json",
        "s3.localSocket": directory / "s3.sock",
        "s3.port.iceberg": 0,
    }
    command = [
        program,
        f"-logdir={directory}",
        "server",
        *(f"-{name}={value}" for name, value in options.items()),
    ]
    url = f"http://127.0.0.1:{ports['s3.port']}"
    probe = s3_client(url, retries={"total_max_attempts": 1})

    def takes_puts() -> bool:
        assert process.poll() is None, (directory / "log").read_text()
        with contextlib.suppress(BotoCoreError, ClientError):
            return bool(probe.put_object(Bucket=new_bucket(probe), Key="probe", Body=bytes(MIB)))
        return False

    with (
        (directory / "log").open("w") as log,
        subprocess.Popen(command, cwd=directory, stdout=log, stderr=log) as process,
    ):
        try:
            wait_until(takes_puts, "SeaweedFS to start", START_TIMEOUT_S)
            yield System("seaweedfs", s3_client(url), s3_client(url), [process.pid])
        finally:
            process.kill()
            for name, port in ports.items():
                Path(f"/tmp/seaweedfs-{name.partition('.')[0]}-grpc-{port}.sock").unlink(missing_ok=True)


def add_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--s3-mib", type=int, default=1024, help="size of the large object (%(default)s)")
    add("--s3-objects", type=int, default=1000, help="how many small objects (%(default)s)")
    add(
        "--s3-keys",
        type=int,
        default=10_000,
        help="keys in one bucket; ten times it in another (%(default)s)",
    )
    add("--weed", default="weed", help="SeaweedFS's program, as from conda-forge's seaweedfs (%(default)s)")


def run(bench: Bench) -> Table:
    table, options = Table("pfs s3", ("mount", "seaweedfs")), bench.options
    data = b"".join(map(piece, range(options.s3_mib)))
    with contextlib.ExitStack() as stack:
        stack.enter_context(isolated_clients())
        cluster = stack.enter_context(bench.cluster())
        a, b = (stack.enter_context(s3_process(cluster.config_path)) for _ in range(2))
        mounts = cluster.mount().path, cluster.mount().path
        gateways, config = [a.process.pid, b.process.pid], cluster.config
        servers = [cluster.pid(server.name) for server in (*config.metadata_servers, *config.file_servers)]
        systems = [System("pfs s3", a.client(), b.client(), servers + gateways, gateways)]
        if program := shutil.which(options.weed):
            systems.append(
                stack.enter_context(seaweedfs(os.path.abspath(program), bench.scratch / "seaweedfs"))
            )
        else:
            print(f"There is no {options.weed}, so SeaweedFS is left out. See --weed.", file=sys.stderr)
        for _ in range(options.runs):
            table.add("mount", through_mounts(*mounts, options.s3_mib, BESIDE_MOUNT))
            for system in systems:
                rates = large_object(system, data)
                if system.gateways:  # rows of their own, so that each ratio has one rival
                    table.add(system.name, dict(zip(BESIDE_MOUNT, map(rates.get, LARGE), strict=True)))
                table.add(
                    system.name, rates | small_objects(system.writer, system.reader, options.s3_objects)
                )
            systems.reverse()
        table.add("pfs s3", {"peak memory MiB": max(map(peak_memory_mib, gateways))})
        sizes = options.s3_keys, 10 * options.s3_keys
        for count in sizes:
            fill(mounts[0] / f"keys-{count}", count)
        for count in sizes * options.runs:
            table.add("pfs s3", pages_of_keys(a, f"keys-{count}", count))
    return table
