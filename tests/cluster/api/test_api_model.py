"""Random operations through three clients give the results and errnos that a local directory gives."""

import errno
import os
import random
import stat
from collections import Counter

import pytest

from tests.cluster import api_rig

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here

# Small, so that short files span stripes and overflow the cache, and inodes are forgotten all the time.
CLUSTER_SETTINGS = {"block_size": "4KiB", "stripe_size": "8KiB", "cache_size": "32KiB"}
SEEDS = range(int(os.environ.get("PFS_MODEL_SEEDS", 3)))
STEPS = 1000
# ".." comes only after a name, and no link's target has it or is ".", so no path leaves the directory.
NAMES = ["a", "b", "c", "d"]
ENDINGS = [""] * 20 + ["/", "/", "/.", "/..", "/../a", "/" + "n" * 256]


class Local:
    """The API's calls, on a local directory."""

    mkdir, rmdir, delete, chmod = map(staticmethod, (os.mkdir, os.rmdir, os.unlink, os.chmod))
    rename, symlink, readlink = map(staticmethod, (os.rename, os.symlink, os.readlink))
    truncate, seek, fsync, close = map(staticmethod, (os.truncate, os.lseek, os.fsync, os.close))
    getxattr, setxattr, removexattr = map(staticmethod, (os.getxattr, os.setxattr, os.removexattr))
    stat, lstat, fstat = map(staticmethod, (os.stat, os.lstat, os.fstat))

    def create(self, path):
        os.mknod(path, 0o100666)

    def link(self, source, path):
        os.link(source, path, follow_symlinks=False)

    def listdir(self, path):
        return sorted(os.listdir(path))

    def listxattr(self, path):
        return sorted(name for name in os.listxattr(path) if name.startswith("user."))

    def open(self, path, mode):
        with open(path, mode + "b", buffering=0) as file:
            return os.dup(file.fileno())

    def read(self, fd, count, offset):
        return os.read(fd, count) if offset is None else os.pread(fd, count, offset)

    def write(self, fd, data, offset):
        return os.write(fd, data) if offset is None else os.pwrite(fd, data, offset)

    def append(self, fd, data):
        return os.pwrite(fd, data, os.fstat(fd).st_size)


def outcome(call, *arguments):
    """What both sides can agree on."""
    try:
        result = call(*arguments)
    except OSError as error:
        return OSError, errno.errorcode[error.errno]
    for prefix in "st_", "":
        if hasattr(result, prefix + "nlink"):
            mode, nlink, size = (getattr(result, prefix + key) for key in ("mode", "nlink", "size"))
            return None, (mode,) if stat.S_ISDIR(mode) else (mode, nlink, size)
    if hasattr(result, "cache_hit"):
        return None, result.data if hasattr(result, "data") else result.count
    return None, result


class Run:
    def __init__(self, seed, clients, remote, local):
        self.random, self.clients, self.roots = random.Random(seed), clients, (remote, str(local))
        self.files = []  # (client, its descriptor, the local one)
        self.history, self.seen = [], Counter()

    def path(self):
        """Mostly one that exists, or a new name beside those."""
        names = []
        while self.random.random() < 0.85 and os.path.isdir(directory := os.path.join(self.roots[1], *names)):
            names += self.random.sample(sorted(os.listdir(directory)) or NAMES, 1)
        if not names or self.random.random() < 0.4:
            names[self.random.choice([-1, -1, -1, len(names)]) :] = self.random.sample(NAMES, 1)
        ending = self.random.choice(ENDINGS)
        return Both(f"{root}/{'/'.join(names)}{ending}" for root in self.roots)

    def step(self):
        random, first, second = self.random, self.path(), self.path()
        size, offset = (
            random.choice([1, 100, 4096, 9000, 50_000]),
            random.choice([None, 0, random.randrange(70_000)]),
        )
        key, data = random.choice(["user.a", "user.b"]), random.randbytes(size)
        target = "/".join(random.choices(NAMES, k=random.randint(1, 2))) + random.choice(["", "", "/"])
        on_paths = [
            *[("create", first), ("open", first, random.choice(["r", "r+", "r+"]))] * 4,
            *[("mkdir", first), ("rename", first, second), ("delete", first), ("rmdir", first)] * 2,
            *[(name, first) for name in ("stat", "lstat", "listdir", "readlink", "listxattr")],
            *[(name, first, key) for name in ("getxattr", "removexattr")],
            ("setxattr", first, key, data[:20], random.choice([0, os.XATTR_CREATE, os.XATTR_REPLACE])),
            ("link", first, second),
            ("symlink", target, first),
            ("chmod", first, 0o700 | random.randrange(0o100)),
            ("truncate", first, random.randrange(70_000)),
        ]
        on_files = [
            *[("read", size, offset), ("write", data, offset)] * 5,
            *[("append", data[:5000]), ("fstat",), ("close",)] * 2,
            ("seek", random.randrange(-9000, 9000), random.choice([os.SEEK_SET, os.SEEK_CUR, os.SEEK_END])),
            ("truncate", random.choice([0, random.randrange(70_000)])),
            ("fsync",),
        ]
        if self.files and random.random() < 0.5:
            file, (name, *arguments) = random.choice(self.files), random.choice(on_files)
            self.compare(file[0], name, Both(file[1:]), *arguments)
            if name == "close":
                self.files.remove(file)
        else:
            self.compare(random.choice(self.clients), *random.choice(on_paths))

    def compare(self, client, name, *arguments):
        remote, local = ([a[side] if isinstance(a, Both) else a for a in arguments] for side in (0, 1))
        got, wanted = outcome(getattr(client, name), *remote), outcome(getattr(Local(), name), *local)
        self.history.append(
            f"{self.clients.index(client)}: {name}{str(remote)[:200]} -> {str(wanted[1])[:40]}"
        )
        self.seen[name, wanted[0]] += 1
        if name == "open" and not (got[0] or wanted[0]):
            self.files.append((client, got[1], wanted[1]))
        elif got != wanted:
            pytest.fail("\n".join([*self.history[-25:], f"but got {str(got[1])[:40]}"]))

    def compare_trees(self):
        for directory, directories, files in os.walk(self.roots[1]):
            for name in ".", *directories, *files:
                local = f"{directory}/{name}"
                path = Both([local.replace(self.roots[1], self.roots[0]), local])
                for client in self.clients:
                    self.compare(client, "lstat", path)
                    self.compare(client, "listdir", path)
                    self.compare(client, "open", path, "r")
        while self.files:
            client, *descriptors = self.files.pop()
            self.compare(client, "read", Both(descriptors), 1 << 24, 0)
            self.compare(client, "close", Both(descriptors))


class Both(tuple):
    """An argument that differs: the cluster's, then the local one."""


@pytest.mark.parametrize("seed", SEEDS)
def test_three_clients_behave_like_a_local_directory(seed, pfs, connect, here, tmp_path):
    (tmp_path / "tree").mkdir()
    run = Run(seed, [pfs, connect(cached_inodes=4), connect(cache_size="1MiB")], here, tmp_path / "tree")
    for _ in range(STEPS):
        run.step()
    assert all(run.seen[name, None] for name in ("read", "write", "rename")) and run.seen["rename", OSError]
    run.compare_trees()
