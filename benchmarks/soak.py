"""Random faults of every kind; the results must equal an undisturbed run's.

The driver uses a cluster of two nodes or its private Ray, chosen anew each time that it is killed.
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import pyarrow.parquet as pq

import creditsim
from ailing_task import BROKEN, CRAMPED, NODE_FOLDER, SLOW, actors_under
from creditsim.execution.ray.connection import MAX_RESTARTS
from harness import python
from loopback_cluster import LoopbackCluster, loopback_cluster
from plugins import register_task

SPEC = {
    "task": "ailing",
    "data": {"synthetic": "bank", "rows": 6_000, "features": 20},
    "models": {
        "logit": {},
        "cart": {"tune": {"max_depth": [3, 5]}},
        "random_forest": {"n_estimators": 30},
    },
    "tuning": "once",
    "studies": {"partitions": {"replicates": 20_000}},
}
# What the run's log says when it has dealt with a fault of that kind.
REACTIONS = {"raylet": "Starting Ray again", "memory": "memory ran out", "broken": "is set aside"}
_PATIENCE_SECONDS = 240
_FAULTS_A_LINE = 20
_SHARE_WITH_AN_END = 0.3
_REPLICATES_TO_THE_END = 40
_IMPATIENT = """
from creditsim.cli import main
from creditsim.execution import overdue

overdue.MIN_SECONDS = 2
main()
"""


class Node(NamedTuple):
    handle: Any
    folder: Path


class Soak:
    """Each fault is a method, which returns once the run has met it."""

    def __init__(self, cluster: LoopbackCluster, spec: Path, out: Path, rng: random.Random) -> None:
        self._cluster = cluster
        self._spec = spec
        self._out = out
        self._rng = rng
        self._nodes = [self._new_node() for _ in range(2)]
        self._start_driver()

    def deal(self) -> str:
        self._wait_until(self._working_actors)
        time.sleep(self._rng.uniform(0, 1))
        faults = {"driver": self._kill_driver, "actor": self._kill_actor}
        if not self._is_private:
            faults |= {"node": self._kill_node, "broken": self._break_node}
        elif self._restarts < MAX_RESTARTS:
            faults["raylet"] = self._kill_raylet
        if self._rng.random() < _SHARE_WITH_AN_END:
            faults |= {"frozen": self._freeze_actor, "slow": self._slow_actor}
        if self._crowded_folders():
            faults["memory"] = self._cramp_node
        name = self._rng.choice(sorted(faults))
        faults[name]()
        return name

    def end_driver(self) -> None:
        self._driver.kill()
        self._driver.wait()

    def _kill_driver(self) -> None:
        self.end_driver()
        self._start_driver()

    def _kill_actor(self) -> None:
        # Only after some progress: a unit that is killed three times running is taken to be deadly.
        stored = set(self._out.glob("results/*.parquet"))
        self._wait_until(lambda: set(self._out.glob("results/*.parquet")) - stored)
        with suppress(psutil.NoSuchProcess):
            self._rng.choice(self._wait_until(self._working_actors)).kill()

    def _freeze_actor(self) -> None:
        self._end_despite(psutil.Process.suspend)

    def _slow_actor(self) -> None:
        self._end_despite(lambda one: Path(one.environ()[NODE_FOLDER], f"{SLOW}{one.pid}").touch())

    def _end_despite(self, ailment: Callable[[psutil.Process], object]) -> None:
        """A late worker holds up only the end, so the study is cut a little past where it is."""
        self.end_driver()
        since = len(self._log())
        end = reached(self._out) + _REPLICATES_TO_THE_END
        self._start_driver("--set", f"studies.partitions.replicates={end}")
        # Both must be up, so that one is left to end the run.
        self._wait_until(lambda: len(self._working_actors()) > 1 or self._has_ended(since))
        ailing = self._working_actors()[:1]
        for actor in ailing:
            with suppress(psutil.NoSuchProcess):
                ailment(actor)
        self._wait_until(lambda: self._has_ended(since))
        self.end_driver()
        for actor in ailing:
            with suppress(psutil.NoSuchProcess):
                actor.resume()
        self._start_driver()

    def _has_ended(self, since: int) -> bool:
        return "Computing the views" in self._log()[since:]

    def _log(self) -> str:
        return (self._out / "run.log").read_text()

    def _kill_node(self) -> None:
        self._replace(self._rng.choice(self._nodes))

    def _kill_raylet(self) -> None:
        self._restarts += 1
        family = psutil.Process(self._driver.pid).children()
        self._provoke("raylet", next(one for one in family if one.name() == "raylet").kill)

    def _cramp_node(self) -> None:
        ailment = self._rng.choice(self._wait_until(self._crowded_folders)) / CRAMPED
        self._provoke("memory", ailment.touch)
        # It lasts a while, in which the one worker that is left must carry on.
        time.sleep(1)
        ailment.unlink()

    def _break_node(self) -> None:
        node = self._rng.choice(self._nodes)
        self._provoke("broken", (node.folder / BROKEN).touch)
        self._replace(node)

    def _provoke(self, fault: str, cause: Callable[[], object]) -> None:
        def reactions() -> int:
            return self._log().count(REACTIONS[fault])

        before = reactions()
        cause()
        self._wait_until(lambda: reactions() > before)

    def _start_driver(self, *options: str) -> None:
        self._is_private = self._rng.random() < 0.5
        self._restarts = 0
        self._private_folder = self._new_folder()
        where = ("--workers", 2) if self._is_private else ("--address", self._cluster.address)
        arguments = ("run", self._spec, "--out", self._out, *where, "--no-report", *options)
        command = python("-c", _IMPATIENT, *arguments)
        variables = {**os.environ, NODE_FOLDER: str(self._private_folder)}
        self._earlier = set(actors_under(psutil.Process()))
        self._driver = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=variables)

    def _working_actors(self) -> list[psutil.Process]:
        working = actors_under(psutil.Process(), "Actor.compute")
        return [actor for actor in working if actor not in self._earlier]

    def _crowded_folders(self) -> list[Path]:
        """Of the nodes on which two actors are at work."""
        folders = Counter[Path]()
        for actor in self._working_actors():
            with suppress(psutil.Error):
                folders[Path(actor.parent().environ()[NODE_FOLDER])] += 1
        return sorted(folder for folder in folders if folders[folder] > 1)

    def _replace(self, node: Node) -> None:
        self._nodes.remove(node)
        self._cluster.remove_node(node.handle)
        self._nodes.append(self._new_node())

    def _new_node(self) -> Node:
        folder = self._new_folder()
        return Node(self._cluster.add_node({NODE_FOLDER: str(folder)}, num_cpus=2), folder)

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._spec.parent))

    def _wait_until(self, condition: Callable[[], Any]) -> Any:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not (found := condition()):
            if self._driver.poll() is not None or time.monotonic() > deadline:
                log = self._log().splitlines()[-12:]
                raise SystemExit("\n".join([*log, f"stuck; exit code {self._driver.returncode}"]))
            time.sleep(0.1)
        return found


def reached(folder: Path) -> int:
    """The highest replicate that is stored."""
    query = "select max(replicate) from plan semi join _records using (unit)"
    return int(creditsim.open_run(folder).sql(query)[0][0].as_py() or 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        register_task(Path(scratch), "ailing", "ailing_task:Ailing")
        spec = Path(scratch, "spec.json")
        disturbed = Path(scratch, "disturbed")
        spec.write_text(json.dumps(SPEC))
        with loopback_cluster() as cluster:
            soak = Soak(cluster, spec, disturbed, random.Random(options.seed))
            dealt = Counter[str]()
            try:
                while dealt.total() < options.faults:
                    dealt[soak.deal()] += 1
                    if dealt.total() % _FAULTS_A_LINE == 0 or dealt.total() == options.faults:
                        print(f"{dealt.total()} faults: {dict(dealt)}", flush=True)
            finally:
                soak.end_driver()
        # The study is too long to end under the faults, so it is cut just past where it got.
        cut = {"studies.partitions.replicates": reached(disturbed) + 10}
        runs = [
            creditsim.run(spec, out, overrides=cut) for out in (disturbed, Path(scratch, "calm"))
        ]
        queries = ("from metrics", "from tuning", "from predictions order by all")
        same = all(runs[0].sql(query) == runs[1].sql(query) for query in queries)
        copies = (disturbed / "run.log").read_text().count("Another will try it too")
        print(f"overdue workers whose units were copied: {copies}")
        units = pq.read_table(disturbed / "results", columns=["unit"])["unit"]
        doubled = len(units) - len(units.unique())
        print(f"{runs[0].counts()}; stored twice: {doubled}; identical: {same}")
    if doubled or not same or runs[0].counts()["failed"]:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
