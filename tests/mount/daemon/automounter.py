"""Plays systemd's part for an `x-systemd.automount` entry, against the kernel's real autofs.

It needs a mount namespace of its own, or is the first process of a User-mode Linux.
"""

import ctypes
import fcntl
import glob
import os
import struct
import subprocess
import sys
from pathlib import Path

AUTOFS_IOC_READY = 0x9360
SYS_FINIT_MODULE = 313  # User-mode Linux runs on x86-64 only
POWER_OFF = 0x4321FEDC
HELPER_S = 90
HELPER, PFS = (Path(sys.executable).with_name(name) for name in ("pfsfuse", "pfs"))
libc = ctypes.CDLL(None, use_errno=True)


def mount(kind, directory, options=""):
    assert not libc.mount(b"none", directory.encode(), kind.encode(), 0, options.encode()), ctypes.get_errno()


def boot():
    mount("proc", "/proc")
    mount("tmpfs", "/run")  # the host's table of mount options is there, and other tests change it
    for module in "fuse/fuse.ko", "autofs/autofs4.ko":
        with open(glob.glob(f"/usr/lib/uml/modules/{os.uname().release}/kernel/fs/{module}")[0]) as file:
            assert not libc.syscall(SYS_FINIT_MODULE, file.fileno(), b"", 0), ctypes.get_errno()
    os.environ.update(PATH="/usr/sbin:/usr/bin", TMPDIR="/mnt")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    os.setsid()


def serve_one_access():
    os.mkdir("/mnt/pfs")
    requests, kernel = os.pipe2(os.O_DIRECT)
    mount("autofs", "/mnt/pfs", f"fd={kernel},pgrp={os.getpgrp()},minproto=5,maxproto=5,direct")
    trigger = os.open("/mnt/pfs", os.O_RDONLY)
    script = "echo automounted >/mnt/pfs/file && cat /mnt/pfs/file && stat -fc %T /mnt/pfs"
    user = subprocess.Popen(["sh", "-c", script], start_new_session=True)
    (token,) = struct.unpack_from("=8xI", os.read(requests, 4096))
    command = [HELPER, "/mnt/cluster/pfs.toml", "/mnt/pfs", "-o", "x-systemd.automount,log_file=/mnt/log"]
    try:
        subprocess.run(command, check=True, timeout=HELPER_S)
    finally:
        fcntl.ioctl(trigger, AUTOFS_IOC_READY, token)
    user.wait(HELPER_S)
    subprocess.run(["umount", "/mnt/pfs"], check=True)


def main():
    is_first_process = os.getpid() == 1
    try:
        if is_first_process:
            boot()
        mount("tmpfs", "/mnt")
        subprocess.run([PFS, "up", "/mnt/cluster", "--servers=1"], check=True, stdout=subprocess.DEVNULL)
        serve_one_access()
    except Exception as error:
        print(f"failed: {error!r}", flush=True)
    if is_first_process:
        libc.reboot(POWER_OFF)
    subprocess.run([PFS, "down", "/mnt/cluster"], stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    main()
