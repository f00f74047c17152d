"""Hosts in network namespaces of their own. The machine's own network is never touched."""

import contextlib
import ipaddress
import subprocess
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

NETWORK = ipaddress.ip_network("192.0.2.0/24")  # reserved for examples


@dataclass(frozen=True)
class Host:
    keeper: int  # the process whose namespace this is; the namespace ends with the last one in it
    address: str

    def command(self, *words: object) -> list[str]:
        return ["nsenter", f"--net=/proc/{self.keeper}/ns/net", *map(str, words)]

    def run(self, *words: object, script: str = "") -> str:
        result = subprocess.run(
            self.command(*words), input=script, capture_output=True, text=True, timeout=90
        )
        assert result.returncode == 0, f"{words}: {result.stdout}{result.stderr}"
        return result.stdout

    def lose_sight_of(self, *others: "Host") -> None:
        """Drop all packets to and from exactly these hosts."""
        rules = "".join(f"ip saddr {other.address} drop; ip daddr {other.address} drop; " for other in others)
        chains = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; {rules} }}\n"
            for hook in ("input", "output")
        )
        self.run("nft", "-f", "-", script=f"flush ruleset\ntable ip partition {{\n{chains}}}\n")


def why_hosts_fail() -> str | None:
    probe = "ip link add name a type veth peer name b && ip link add name c type bridge && nft list ruleset"
    try:
        result = subprocess.run(["unshare", "--net", "sh", "-c", probe], capture_output=True, text=True)
    except FileNotFoundError as error:
        return str(error)
    return f"cannot make hosts: {result.stderr.strip()}" if result.returncode else None


@contextlib.contextmanager
def hosts(count: int, link_mbit: Mapping[int, int] = {}) -> Iterator[list[Host]]:
    """A bridge in one more namespace joins them. `link_mbit` caps hosts' links, by index, both ways."""
    with contextlib.ExitStack() as stack:
        switch, *made = (stack.enter_context(_host(str(NETWORK[n + 1]))) for n in range(count + 1))
        links = ["link add name bridge0 up type bridge"]
        for number, host in enumerate(made):
            links.append(f"link add name port{number} type veth peer name eth0 netns {host.keeper}")
            links.append(f"link set port{number} master bridge0 up")
        switch.run("ip", "-batch", "-", script="\n".join(links))
        for host in made:
            address = f"address add {host.address}/{NETWORK.prefixlen} dev eth0"
            host.run("ip", "-batch", "-", script=f"link set lo up\nlink set eth0 up\n{address}")
        for number, mbit in link_mbit.items():
            for end, device in (switch, f"port{number}"), (made[number], "eth0"):
                end.run(
                    *f"tc qdisc add dev {device} root tbf rate {mbit}mbit burst 256kb latency 50ms".split()
                )
        yield made


@contextlib.contextmanager
def _host(address: str) -> Iterator[Host]:
    command = ["unshare", "--net", "sh", "-c", "echo ready; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        assert keeper.stdout.readline() == b"ready\n"  # only now is its namespace not the machine's
        yield Host(keeper.pid, address)
