"""Random kills of the driver, actors and nodes; the results must equal an undisturbed run's."""

import argparse
import json
import random
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
import pyarrow.parquet as pq

import creditsim
from harness import creditsim_run
from loopback_cluster import LoopbackCluster, loopback_cluster

SPEC = {
    "task": "pd_models",
    "data": {"synthetic": "bank", "rows": 6_000, "features": 20},
    "models": {
        "logit": {},
        "cart": {"tune": {"max_depth": [3, 5]}},
        "random_forest": {"n_estimators": 30},
    },
    "tuning": "once",
    "studies": {"partitions": {"replicates": 20_000}},
}


def working_actors() -> list[psutil.Process]:
    """Among this script's own descendants."""
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "Actor.compute" in " ".join(process.cmdline()):
                found.append(process)
    return found


def disturb(cluster: LoopbackCluster, spec: Path, out: Path, kills: int, seed: int) -> Counter[str]:
    command = creditsim_run(spec, out, "--address", cluster.address, "--no-report")
    nodes = [cluster.add_node(num_cpus=1) for _ in range(2)]
    rng = random.Random(seed)
    driver = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    dealt = Counter[str]()
    try:
        while dealt.total() < kills:
            time.sleep(rng.uniform(0, 2.5))
            if driver.poll() is not None:
                raise SystemExit(f"the driver ended by itself, with code {driver.returncode}")
            if not (actors := working_actors()):
                continue
            target = rng.choice(["driver", "actor", "actor", "node"])
            if target == "driver":
                driver.kill()
                driver.wait()
                driver = subprocess.Popen(command, stderr=subprocess.DEVNULL)
            elif target == "node":
                cluster.remove_node(nodes.pop(rng.randrange(len(nodes))))
                nodes.append(cluster.add_node(num_cpus=1))
            else:
                with suppress(psutil.NoSuchProcess):
                    rng.choice(actors).kill()
            dealt[target] += 1
    finally:
        driver.kill()
        driver.wait()
    return dealt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        spec = Path(scratch, "spec.json")
        disturbed = Path(scratch, "disturbed")
        spec.write_text(json.dumps(SPEC))
        with loopback_cluster() as cluster:
            print("kills:", dict(disturb(cluster, spec, disturbed, options.kills, options.seed)))
        # The study is too long to end under the kills, so it is cut just past where it got.
        reached = (
            creditsim.open_run(disturbed).sql("select max(replicate) from metrics")[0][0].as_py()
        )
        cut = {"studies.partitions.replicates": reached + 10}
        runs = [
            creditsim.run(spec, out, overrides=cut) for out in (disturbed, Path(scratch, "calm"))
        ]
        queries = ("from metrics", "from tuning", "from predictions order by all")
        same = all(runs[0].sql(query) == runs[1].sql(query) for query in queries)
        units = pq.read_table(disturbed / "results", columns=["unit"])["unit"]
        doubled = len(units) - len(units.unique())
        print(f"{runs[0].counts()}; stored twice: {doubled}; identical: {same}")
    if doubled or not same:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
