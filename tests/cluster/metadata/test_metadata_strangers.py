"""Who the metadata server refuses, and that its clients do not notice."""

import contextlib
import dataclasses
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pfsfuse
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Done, Ping
from pfsfuse.rpc.frames import MAX_FRAME_BYTES, PREFIX, encode
from pfsfuse.rpc.handshake import PROTOCOL_VERSION, Hello, Proof, Refused
from pfsfuse.rpc.listener import MAX_STRANGERS
from tests.faults.peers import Peer
from tests.harness import wait_until

CLUSTER_SETTINGS = {"lease": "2s", "io_timeout": "500ms"}


def frame(message, call=0):
    return b"".join(encode(call, message))


def raw(header, call=1):
    return PREFIX.pack(len(header), 0, call) + header


@pytest.fixture
def bystander(shared_cluster):
    with pfsfuse.connect(shared_cluster.config_path, io_timeout=60) as client:
        yield client
        client.mkdir("/undisturbed")
        client.rmdir("/undisturbed")
    shared_cluster.check_logs()


def test_only_the_secret_admits(shared_cluster, bystander):
    config = shared_cluster.config
    shared_cluster.expect_log("refused a connection from 127.0.0.1")
    with pytest.raises(Refused, match="the secret is not this cluster's"):
        Peer.admitted(dataclasses.replace(config, secret=b"a guess that is long enough"))
    with pytest.raises(Refused, match="another cluster"):
        Peer.admitted(dataclasses.replace(config, cluster="other"))
    hello = Hello(PROTOCOL_VERSION, config.cluster, "metadata", bytes(32))
    for opening in (
        frame(wire.Create(ROOT, b"intruder", 0o100644, 0, 0), 1),
        frame(hello) + frame(wire.Join(0, "no proof"), 1),
        frame(hello) + frame(Proof(bytes(32))),
        frame(Hello(PROTOCOL_VERSION + 1, config.cluster, "metadata", bytes(32))),
        PREFIX.pack(1 << 20, 0, 0),
        b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
    ):
        with Peer.stranger(config) as stranger:
            assert stranger.is_dropped_after(opening)
    assert bystander.listdir("/") == []


def test_a_bad_frame_ends_only_its_own_connection(shared_cluster, bystander):
    shared_cluster.expect_log("dropped the connection from 127.0.0.1")
    for bad in (
        PREFIX.pack(MAX_FRAME_BYTES, 1, 1),
        raw(b"\x91" * 100_000 + b"\x00"),
        raw(b"\x93\xa4Ping" + b"\x91" * 100_000 + b"\x00\x00"),
        raw(b"\x93\xa6Lookup\xa3one\x02"),
        raw(b"\x93\xa6Lookup\x01\xc6\xff\xff\xff\xff"),
        raw(b""),
        frame(Done(), 1),
        frame(Ping(), 0),
        frame(wire.Forget([]), 1),
    ):
        with Peer.admitted(shared_cluster.config) as peer:
            assert peer.is_dropped_after(bad), bad[:40]


def test_idle_strangers_take_little_memory_and_lock_nobody_out(shared_cluster, bystander):
    def resident_kib():
        status = Path(f"/proc/{shared_cluster.pid('metadata')}/status").read_text()
        return int(re.search(r"VmRSS:\s*(\d+)", status)[1])

    config, before_kib = shared_cluster.config, resident_kib()
    with contextlib.ExitStack() as stack:
        idlers = [stack.enter_context(Peer.stranger(config)) for _ in range(2 * MAX_STRANGERS)]
        idlers[-1].socket.sendall(PREFIX.pack(1000, 0, 0) + b"cut short")
        assert stack.enter_context(Peer.admitted(config)).ask(Ping()) == Done()
        assert resident_kib() - before_kib < 32 << 10
        assert idlers[0].is_dropped_after(b"") and idlers[-1].is_dropped_after(b"")


def test_a_client_that_renews_but_never_yields_is_cut_off(shared_cluster, bystander):
    shared_cluster.expect_log("does not answer for its tokens", "lost its lease")
    with Peer.admitted(shared_cluster.config) as mute, Peer.admitted(shared_cluster.config) as again:
        client = mute.ask(wire.Join(0, "mute")).client
        mute.ask(wire.Create(ROOT, b"held", 0o100644, os.getuid(), os.getgid(), write=True))
        with ThreadPoolExecutor() as pool:
            removal = pool.submit(bystander.delete, "/held")
            with pytest.raises(ConnectionError):
                wait_until(lambda: not mute.ask(wire.Renew(0, {})), "the server to hang up", 60)
            assert not again.ask(wire.Join(client, "mute")).resumed
            again.ask(wire.Leave(True))
            removal.result()
    assert mute.pushed


def test_a_claim_to_the_tokens_of_another_is_refused(shared_cluster, bystander):
    shared_cluster.expect_log("claims tokens that another holds", "lost its lease")
    bystander.create("/owned")
    descriptor = bystander.open("/owned", "r+")
    bystander.write(descriptor, b"mine", offset=0)
    with Peer.admitted(shared_cluster.config) as liar:
        liar.ask(wire.Join(0, "liar"))
        claim = wire.Held(bystander.fstat(descriptor).ino, 1, [], [(0, 1)])
        assert liar.is_dropped_after(frame(wire.Reclaim([claim], [], True), 2))
    assert bystander.read(descriptor, 10, offset=0).data == b"mine"
    bystander.close(descriptor)
    bystander.delete("/owned")
    wait_until(lambda: "(liar) lost its lease" in shared_cluster.log("metadata"), "its session to end")
