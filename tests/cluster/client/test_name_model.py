"""Random name changes from several clients, with recalls, lost messages, restarts and deaths between steps.

The model is a local directory. After a client's death the tree must be what the model gives without some
of that client's last changes, and none that a `close` or another client has relied on.
"""

import contextlib
import errno
import itertools
import os
import pickle
import random
import socket
import stat
import subprocess
import sys
import threading
from collections import Counter

import pytest

import pfsfuse
from pfsfuse.rpc.frames import PREFIX
from tests.harness import ROOT

SEEDS = range(int(os.environ.get("PFS_MODEL_SEEDS", 1)))
STEPS, FAULTS, CLIENTS, MAX_LOST = 900, 3, 3, 40
NAMES = "abcd"
DECIDED = b"\xa7Decided"  # its msgpack tag
CLIENT = """
import pickle, sys
import pfsfuse
from tests.cluster.client.test_name_model import Remote, outcome

with pfsfuse.connect(sys.argv[1], cached_inodes=int(sys.argv[2])) as pfs:
    while step := pickle.load(sys.stdin.buffer):
        pickle.dump(outcome(Remote(pfs), "/tree", *step), sys.stdout.buffer)
        sys.stdout.buffer.flush()
"""


class Local:
    mkdir, rmdir, delete, rename = map(staticmethod, (os.mkdir, os.rmdir, os.unlink, os.rename))
    link, chmod, listdir = map(staticmethod, (os.link, os.chmod, os.listdir))

    def create(self, path):
        os.mknod(path, 0o100666)

    def stat(self, path):
        found = os.stat(path)
        return found.st_mode, found.st_nlink, found.st_size

    def append(self, path, data):
        with open(path, "r+b") as file:
            file.seek(0, os.SEEK_END)
            file.write(data)

    def read(self, path):
        with open(path, "rb") as file:
            return file.read()


class Remote:
    def __init__(self, pfs):
        self._pfs = pfs

    def __getattr__(self, name):
        return getattr(self._pfs, name)

    def stat(self, path):
        found = self._pfs.stat(path)
        return found.mode, found.nlink, found.size

    def append(self, path, data):
        fd = self._pfs.open(path, "r+")
        self._pfs.append(fd, data)
        self._pfs.close(fd)

    def read(self, path):
        fd = self._pfs.open(path)
        try:
            return self._pfs.read(fd).data
        finally:
            self._pfs.close(fd)


def outcome(calls, root, name, *arguments):
    if name == "tree":
        return dict(walk(calls, root, ""))
    if name == "counters":
        return calls.counters()
    try:
        result = getattr(calls, name)(*(root + each if isinstance(each, str) else each for each in arguments))
    except OSError as error:
        return errno.errorcode[error.errno]
    if name == "stat" and stat.S_ISDIR(result[0]):
        return result[0]
    return sorted(result) if name == "listdir" else result if name in ("stat", "read") else None


def walk(calls, root, path):
    """Every name must lead to an inode."""
    for name in calls.listdir(root + path):
        mode, links, _ = calls.stat(f"{root}{path}/{name}")
        if stat.S_ISDIR(mode):
            yield f"{path}/{name}", mode
            yield from walk(calls, root, f"{path}/{name}")
        else:
            yield f"{path}/{name}", (mode, links, calls.read(f"{root}{path}/{name}"))


class LossyRelay:
    """Between one client and the metadata server. While `swallowing`, it drops the client's decided changes.

    Any other message then breaks the connection, as TCP delivers nothing past a gap.
    """

    def __init__(self, cluster):
        self.swallowing, self.swallowed = False, 0
        self._server = cluster.config.metadata_servers[0].address
        self.listener = socket.create_server(("127.0.0.1", 0))
        port = self.listener.getsockname()[1]
        self.config_path = cluster.directory / f"relay-{port}.toml"
        self.config_path.write_text(
            cluster.config_path.read_text().replace(f':{self._server.port}"', f':{port}"')
        )
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=[self.listener.accept()[0]], daemon=True).start()

    def _carry(self, client):
        has_gap = False
        with contextlib.suppress(OSError), client, client.makefile("rb") as frames:
            server = socket.create_connection((self._server.host, self._server.port))
            for side in client, server:
                side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._carry_back, args=[server, client], daemon=True).start()
            while len(prefix := frames.read(PREFIX.size)) == PREFIX.size:
                frame = frames.read(sum(PREFIX.unpack(prefix)[:2]))
                if (self.swallowing or has_gap) and DECIDED in frame[:12]:
                    self.swallowed, has_gap = self.swallowed + 1, True
                elif has_gap:
                    self.swallowing = False
                    break
                else:
                    server.sendall(prefix + frame)
            server.shutdown(socket.SHUT_WR)

    def _carry_back(self, server, client):
        with contextlib.suppress(OSError), server:
            while data := server.recv(1 << 16):
                client.sendall(data)
        with contextlib.suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)


class Client:
    def __init__(self, cluster, cached_inodes):
        self.relay = LossyRelay(cluster)
        command = [sys.executable, "-c", CLIENT, self.relay.config_path, str(cached_inodes)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT)
        self.do("counters")  # it has connected

    def do(self, *step):
        pickle.dump(step, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout) if step else self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.communicate()
        self.relay.listener.shutdown(socket.SHUT_RDWR)
        self.relay.listener.close()


class Run:
    def __init__(self, seed, cluster, scratch):
        self.random, self.cluster, self.scratch = random.Random(seed), cluster, scratch
        self.models = (str(scratch / str(number)) for number in itertools.count())
        self.history, self.seen = [], Counter()  # (client, step, outcome)
        self.model = self.replay([])
        self.clients = [Client(cluster, limit) for limit in [8, *[1000] * (CLIENTS - 1)]]
        self.active = self.clients[0]

    def replay(self, history):
        """A new model, or None if some step has another outcome without those that were left out."""
        os.mkdir(model := next(self.models))
        return model if all(outcome(Local(), model, *step) == result for _, step, result in history) else None

    def path(self):
        path = ""
        while self.random.random() < 0.75 and os.path.isdir(self.model + path) and path.count("/") < 3:
            path += "/" + self.random.choice(sorted(os.listdir(self.model + path)) or NAMES)
        if not path or self.random.random() < 0.4:
            path = f"{path if os.path.isdir(self.model + path) else os.path.dirname(path)}/"
            path += self.random.choice(NAMES)
        return path

    def step(self):
        random, first, second = self.random, self.path(), self.path()
        if random.random() < 0.04:
            self.active = random.choice(self.clients)
        if random.random() < 0.05:
            self.active.relay.swallowing = True
        changes = [
            *[(name, first) for name in ("mkdir", "create", "create", "delete", "rmdir")],
            ("rename", first, second),
            ("rename", first, f"{os.path.dirname(first)}/{random.choice(NAMES)}"),
            ("link", first, second),
            ("chmod", first, 0o700 | random.randrange(0o100)),
        ]
        others = [(name, first) for name in ("stat", "listdir", "read")] + [
            ("append", first, random.randbytes(9))
        ]
        self.compare(self.active, *random.choice(changes * 3 + others))

    def compare(self, client, *step):
        wanted, got = outcome(Local(), self.model, *step), client.do(*step)
        self.history.append((client, step, wanted))
        recent = [
            f"{self.clients.index(c) if c in self.clients else 'dead'}: {s}" for c, s, _ in self.history[-20:]
        ]
        assert got == wanted, "\n".join(recent)

    def change_unheard(self):
        """A few changes of the active client that only it knows of, if the server lets it decide them."""
        directory = f"/new{len(self.history)}"
        self.compare(self.active, "mkdir", directory)
        self.compare(self.active, "create", f"{directory}/a")
        self.compare(self.active, "create", f"{directory}/b")
        self.active.relay.swallowing = True
        self.compare(self.active, "rename", f"{directory}/a", f"{directory}/c")
        self.compare(self.active, "delete", f"{directory}/b")

    def restart_server(self):
        self.change_unheard()
        self.cluster.kill("metadata")
        self.active.relay.swallowing = False
        self.cluster.restart("metadata")

    def kill_client(self):
        self.change_unheard()
        dead = self.active
        self.note_counters(dead)
        dead.kill()
        self.clients.remove(dead)
        self.active = self.clients[0]
        self.clients.append(Client(self.cluster, 1000))
        tree, kept = self.active.do("tree"), list(self.history)
        for _ in range(MAX_LOST):
            if (model := self.replay(kept)) and outcome(Local(), model, "tree") == tree:
                self.seen["lost"] += len(self.history) - len(kept)
                self.model, self.history = model, kept
                return
            last = max(index for index, (client, _, _) in enumerate(kept) if client is dead)
            _, step, result = kept.pop(last)
            assert step[0] != "append" or result is not None, "a change is lost that close had covered"
        pytest.fail("the tree is no prefix of the dead client's changes")

    def note_counters(self, client):
        counters = client.do("counters")
        self.seen.update({key: counters[key] for key in ("decided_changes", "recalls", "failed_changes")})
        self.seen["swallowed"] += client.relay.swallowed


@pytest.mark.parametrize("seed", SEEDS)
def test_clients_agree_with_a_local_directory_through_faults(seed, make_cluster, tmp_path):
    cluster = make_cluster(servers=1, lease="3s")
    cluster.expect_log("lost its lease")
    with pfsfuse.connect(cluster.config_path) as pfs:
        pfs.mkdir("/tree")
    run = Run(seed, cluster, tmp_path)
    faults = dict(
        zip(
            run.random.sample(range(20, STEPS), 2 * FAULTS),
            itertools.cycle([run.restart_server, run.kill_client]),
            strict=False,
        )
    )
    try:
        for number in range(STEPS):
            faults.get(number, run.step)()
        for client in run.clients:
            run.compare(client, "tree")
            run.note_counters(client)
            assert client.do() == 0
    finally:
        for client in run.clients:
            client.kill()
    assert run.seen["decided_changes"] and run.seen["recalls"] and run.seen["swallowed"], run.seen
    assert not run.seen["failed_changes"]
