"""The manual's recipe for one's own machines on two hosts, with the link between them cut.

The hosts are Linux namespaces with no route but to each other, so this needs root and iproute2.
A run must end with an undisturbed run's results, or stop with exit code 3 and then resume to them.
After a short cut, both hosts must be back at work.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
import pyarrow.parquet as pq

import creditsim
from harness import creditsim_run

# This range is reserved for documentation.
ADDRESSES = {"head": "192.0.2.1", "other": "192.0.2.2"}
STUDY = """
import os, socket, time

def generate(rng):
    return rng.normal()

def slow(sample):
    if "BUSY_FOLDER" in os.environ:
        open(os.path.join(os.environ["BUSY_FOLDER"], socket.gethostname()), "w").close()
        time.sleep(0.1)
    return sample
"""
SPEC = {
    "task": "simulation",
    "generate": "study.py:generate",
    "methods": {"slow": "study.py:slow"},
    "replicates": 900,
}
_PATIENCE_SECONDS = 300
_NOBODYS_MAC = "02:00:00:00:00:99"


@dataclass(frozen=True)
class Host:
    name: str
    process: int
    folder: Path

    def command(self, *words: object) -> list[str]:
        variables = {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PYTHONPATH": os.environ.get("PYTHONPATH", ""),
            "HOME": self.folder,
            "BUSY_FOLDER": self.folder / "busy",
            "RAY_AUTH_MODE": "token",
            "RAY_worker_niceness": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        }
        entering = ["nsenter", f"--target={self.process}", "--net", "--uts", "--mount", "--pid"]
        settings = [f"{name}={value}" for name, value in variables.items()]
        return [*entering, "env", "--ignore-environment", *settings, *map(str, words)]

    def run(self, line: str) -> str:
        command = self.command("sh", "-ec", line)
        return subprocess.check_output(command, text=True, timeout=_PATIENCE_SECONDS)


@contextmanager
def new_host(name: str, folder: Path) -> Iterator[Host]:
    """Make a host with its own network, processes and /tmp, which all end with the block."""
    namespaces = ["--net", "--uts", "--mount-proc", "--pid", "--kill-child"]
    setup = (
        f"hostname {name}; mount --bind {folder}/hosts /etc/hosts; mount -t tmpfs tmpfs /tmp; "
        "ip link set lo up; echo; read _"
    )
    with subprocess.Popen(
        ["unshare", *namespaces, "bash", "-ec", setup],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as holder:
        assert holder.stdout is not None
        holder.stdout.readline()
        [first] = psutil.Process(holder.pid).children()
        yield Host(name, first.pid, folder)


@contextmanager
def two_hosts(folder: Path) -> Iterator[dict[str, Host]]:
    names = {"localhost": "127.0.0.1", **ADDRESSES}
    (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
    with new_host("head", folder) as head, new_host("other", folder) as other:
        link = f"ip link add eth0 netns {head.process} type veth peer eth0 netns {other.process}"
        subprocess.run(link.split(), check=True)
        for host in (head, other):
            host.run(f"ip address add {ADDRESSES[host.name]}/30 dev eth0; ip link set eth0 up")
            if [one["dst"] for one in json.loads(host.run("ip --json route"))] != ["192.0.2.0/30"]:
                raise SystemExit(f"{host.name} has a route to somewhere else")
        (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        head.run("ray get-auth-token --generate")
        for host, role in ((head, "--head --port "), (other, f"--address {ADDRESSES['head']}:")):
            host.run(
                f"ray start {role}6379 --node-ip-address {ADDRESSES[host.name]} "
                f"--disable-usage-stats --num-cpus 1 --object-store-memory {200 * 2**20}"
            )
        yield {"head": head, "other": other}


def cut_link(hosts: dict[str, Host], seconds: float) -> None:
    """Lose every packet in silence, as a broken switch does. With 0 seconds it stays so."""
    ends = list(zip(hosts.values(), reversed(ADDRESSES.values()), strict=True))
    for host, peer in ends:
        host.run(f"ip neighbour replace {peer} dev eth0 lladdr {_NOBODYS_MAC} nud permanent")
    if seconds:
        time.sleep(seconds)
        for host, peer in ends:
            host.run(f"ip neighbour delete {peer} dev eth0")


def survives(folder: Path, driver_on: str, seconds: float) -> bool:
    (folder / "study.py").write_text(STUDY)
    (spec := folder / "spec.json").write_text(json.dumps(SPEC))
    (folder / "busy").mkdir()
    out = folder / "disturbed"
    command = creditsim_run(spec, out, "--address", "auto", "--no-report")
    with two_hosts(folder) as hosts:
        limited = hosts[driver_on].command("timeout", "-s", "KILL", _PATIENCE_SECONDS, *command)
        driver = subprocess.Popen(limited, stdout=subprocess.DEVNULL)
        while len(list((folder / "busy").iterdir())) < len(hosts) and driver.poll() is None:
            time.sleep(0.1)
        time.sleep(5)
        if driver.poll() is not None:
            raise SystemExit("the run ended before the link was cut")
        cut_at = time.monotonic()
        cut_link(hosts, seconds)
        for mark in (folder / "busy").iterdir():
            mark.unlink()
        code = driver.wait()
        print(f"exit code {code}, {time.monotonic() - cut_at:.0f} s after the cut", flush=True)
    at_work = sorted(mark.name for mark in (folder / "busy").iterdir())
    print(f"{creditsim.open_run(out).counts()}; at work afterwards: {at_work}")
    runs = [creditsim.run(spec, one, workers=0, progress=False) for one in (out, folder / "calm")]
    same = runs[0].sql("from metrics order by all") == runs[1].sql("from metrics order by all")
    units = pq.read_table(out / "results", columns=["unit"])["unit"]
    doubled = len(units) - len(units.unique())
    print(f"stored twice: {doubled}; identical: {same}", flush=True)
    if seconds:
        ended_well = code == 0 and at_work == sorted(ADDRESSES)
    else:
        ended_well = code == (0 if driver_on == "head" else 3)
    return same and not doubled and ended_well


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--driver-on", nargs="+", choices=ADDRESSES, default=list(ADDRESSES))
    parser.add_argument("--seconds", nargs="+", type=float, default=[20, 0], help="0 is for good")
    options = parser.parse_args()
    outcomes = []
    for driver_on, seconds in itertools.product(options.driver_on, options.seconds):
        how_long = f"{seconds:g} s" if seconds else "good"
        print(f"\nThe driver is on {driver_on}, and the link is cut for {how_long}.", flush=True)
        # Both hosts see this folder, but not /tmp.
        with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
            outcomes.append(survives(Path(scratch), driver_on, seconds))
    if not all(outcomes):
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
