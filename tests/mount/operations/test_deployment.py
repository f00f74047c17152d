"""Runs the commands of docs/deployment.md on five hosts, each with a network and an /etc of its own.

Three programs have stand-ins: `make install` links the commands under test, `scp` copies between the
hosts' trees, and `systemctl` starts what the installed unit says, as its user, and waits for readiness.
"""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.faults.hosts import hosts as make_hosts
from tests.faults.hosts import why_hosts_fail
from tests.harness import COMMAND_TIMEOUT_S, ROOT
from tests.mount.tools import LEAVE_OTHER_MOUNTS, as_user

FILE_SERVERS = ["data0", "data1", "data2"]
PLACES = {
    "every machine": ["meta", *FILE_SERVERS, "client"],
    "each server": ["meta", *FILE_SERVERS],
    "each file server": FILE_SERVERS,
    "meta": ["meta"],
    "each client": ["client"],
}

BOOT = r"""
set -eu
mount -t tmpfs tmpfs "$TREE"
for directory in /etc /root /usr/local /usr/src /var/lib /var/log /mnt; do
  mkdir -p "$TREE/upper$directory" "$TREE/work$directory"
  mount -t overlay overlay "$directory" \
    -o "lowerdir=$directory,upperdir=$TREE/upper$directory,workdir=$TREE/work$directory"
done
rm -rf /etc/pfsfuse /etc/hosts /usr/src/pfsfuse /var/lib/pfsfuse /root/pfs
printf '%s' "$HOSTS" > /etc/hosts
ln -s "$SOURCE" /usr/src/pfsfuse
echo booted
read -r _
"""

STAND_INS = r"""
set -euo pipefail
make() { ln -sf "$COMMANDS"/pfs "$COMMANDS"/pfsfuse /usr/local/bin/; }
scp() {
  local target=${*: -1} host
  host=${target#root@}
  cp "${@:1:$#-1}" "$TREES/${host%%.*}-root${target#*:}"
}
systemctl() {
  [[ $1 == enable ]] || return 0
  local unit=/etc/systemd/system/${3%@*}@.service instance=${3#*@}
  key() { sed -n "s/%i/$instance/g; s/^$1=-\?//p" "$unit"; }
  install -d -o "$(key User)" -m "$(key StateDirectoryMode)" "/var/lib/$(key StateDirectory)"
  source "$(key EnvironmentFile)"
  "$COMMANDS/python" -c '
import socket, subprocess, sys
log, *command = sys.argv[1:]
ready = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
ready.bind("\0ready")
ready.settimeout(60)
with open(log, "w") as log:
    subprocess.Popen(command, cwd="/", env={"NOTIFY_SOCKET": "@ready"}, stdout=log, stderr=log)
assert ready.recv(100) == b"READY=1"
' "$TREES/$instance.log" ${AS_USER//NAME/$(key User)} $(eval echo "$(key ExecStart)")
}
"""


@pytest.fixture
def shell(tmp_path):
    """`shell(host, script)` gives what the script printed there."""
    if reason := why_hosts_fail():
        pytest.skip(reason)
    names = PLACES["every machine"]
    with make_hosts(len(names)) as made, contextlib.ExitStack() as stack:
        hosts = dict(zip(names, made, strict=True))
        environment = {
            "PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
            "HOSTS": "".join(f"{host.address} {name}.example.net\n" for name, host in hosts.items()),
            "COMMANDS": str(Path(sys.executable).parent),
            "AS_USER": as_user("NAME", "NAME"),
            "SOURCE": str(ROOT),
            "TREES": str(tmp_path),
        }
        pids, boot = {}, LEAVE_OTHER_MOUNTS + BOOT
        for name, host in hosts.items():
            tree = tmp_path / name
            tree.mkdir()
            # Everything on a host ends with its first process, and that one when its input closes.
            command = host.command("unshare", "--mount", "--pid", "--fork", "bash", "-c", boot)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            init = stack.enter_context(subprocess.Popen(command, env=environment | {"TREE": tree}, **pipes))
            assert init.stdout.readline() == b"booted\n"
            pids[name] = init.pid
            (tmp_path / f"{name}-root").symlink_to(f"/proc/{init.pid}/root")

        def run(name, script):
            spaces = {"net": "net", "mount": "mnt", "pid": "pid_for_children"}
            command = [
                "nsenter",
                *(f"--{k}=/proc/{pids[name]}/ns/{v}" for k, v in spaces.items()),
                "bash",
                "-c",
            ]
            options = {"env": environment, "capture_output": True, "text": True, "timeout": COMMAND_TIMEOUT_S}
            result = subprocess.run([*command, STAND_INS + script], **options)
            logs = "".join(log.read_text() for log in tmp_path.glob("*.log"))
            assert result.returncode == 0, f"on {name}:\n{script}\n{result.stdout}{result.stderr}{logs}"
            return result.stdout

        yield run


@pytest.mark.skipif(os.geteuid() != 0, reason="namespaces need root")
def test_the_page_gives_a_working_cluster(shell):
    page = (ROOT / "docs" / "deployment.md").read_text()
    steps = re.findall(r"^```sh\n# On (.*)\n((?s:.*?))^```", page, re.MULTILINE)
    assert len(steps) == page.count("```") // 2
    for place, script in steps:
        for number, host in enumerate(PLACES[place]):
            shell(host, script.replace("name=fileserver-0", f"name=fileserver-{number}"))

    as_nobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups sh -c"
    assert shell("client", f"{as_nobody} 'cd /mnt/pfs/shared; cp hello mine; cat mine'") == "hello\n"
    assert "mounted /etc/pfsfuse/pfs.toml" in shell("client", "cat /var/log/pfsfuse/mnt-pfs.log")
    greeting = "openssl s_client -connect data1.example.net:7410 -CAfile /etc/pfsfuse/authority.pem"
    assert "TLSv1.3" in shell("client", f"{greeting} -verify_return_error -x509_strict </dev/null")
    assert shell("client", "df -BT --output=size /mnt/vision").split()[-1] == "10T"
    assert "is healthy" in shell("client", "umount /mnt/vision /mnt/pfs; pfs status /etc/pfsfuse/pfs.toml")
    shell("meta", "pfs fsck /etc/pfsfuse/pfs.toml")
