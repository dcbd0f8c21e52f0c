"""Specs, loan files and child processes that many tests need."""

import ipaddress
import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import creditsim

STARTED = []
SUPPORT = Path(__file__).parent
FIXTURES = SUPPORT.parent / "fixtures"
CLI = [sys.executable, "-m", "creditsim"]


def child_environment(**changes):
    return {**os.environ, "PYTHONPATH": python_path(SUPPORT), **changes}


def python_path(support):
    """Give a PYTHONPATH on which the toy task of this folder is installed.

    Its metadata have a folder of their own. Were they beside it, every run would list the files
    of all installed packages, to see whether the task is a library's.
    """
    folders = [support, support / "installed", os.environ.get("PYTHONPATH")]
    return os.pathsep.join(map(str, filter(None, folders)))


def start(*arguments, command=CLI, new_session=False, **environment):
    process = subprocess.Popen(
        [*command, *map(str, arguments)],
        env=child_environment(**environment),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=new_session,
    )
    STARTED.append(process)
    return process


def patched(constants):
    """The command, with other values for some constants, by module of the engine."""
    code = [f"import creditsim.{m} as m; vars(m).update({own})" for m, own in constants.items()]
    return [sys.executable, "-c", "; ".join([*code, "from creditsim.cli import main; main()"])]


def finish(process, code=0):
    """What the process wrote to standard error, once it has ended with this code."""
    _, errors = process.communicate(timeout=180)
    assert process.returncode == code, errors
    assert "Traceback" not in errors
    return errors


def is_loopback(address):
    parsed = ipaddress.ip_address(address.ip)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def run_here(spec, out="run", **options):
    return creditsim.run(spec, out, workers=0, progress=False, **options)


def toy_spec(replicates=4, **changes):
    return {
        "name": "toy",
        "task": "toy",
        "log": str(Path("events.log").absolute()),
        "models": {"low": {"noise": 0.1}, "high": {"shift": 1.0, "noise": 0.1}},
        "studies": {"main": {"replicates": replicates}},
        **changes,
    }


def saved(spec, name="spec.yaml"):
    Path(name).write_text(json.dumps(spec, indent=1))
    return name


def events(kind):
    """The process id of each event that the toy task has logged."""
    log = Path("events.log")
    lines = [line.split() for line in log.read_text().splitlines()] if log.exists() else []
    return [int(line[1]) for line in lines if line[0] == kind]


def folder_content(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def book(rows=1500, features=6, seed=0, sparse=False):
    """Synthetic features, and defaults that depend on the first three."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((rows, features))
    if sparse:
        values[:, 3:] *= rng.random((rows, features - 3)) < 0.05
    log_odds = 1.5 * values[:, 0] - values[:, 1] + 0.5 * values[:, 2] ** 2 - 2
    defaults = rng.random(rows) < 1 / (1 + np.exp(-log_odds))
    return np.asfortranarray(values, dtype=np.float32), defaults


def loan_frame(rows=600, seed=0):
    """A synthetic loan file, with missing values and a text column that bears on default."""
    import pandas as pd

    values, defaults = book(rows, 4, seed)
    rng = np.random.default_rng(seed + 1)
    frame = pd.DataFrame(values.astype(float).round(3), columns=["debt", "income", "age", "noise"])
    frame["job"] = np.where(
        defaults & (rng.random(rows) < 0.4), "none", rng.choice(["a", "b"], rows)
    )
    frame.loc[rng.random(rows) < 0.1, "income"] = np.nan
    frame.loc[rng.random(rows) < 0.1, "job"] = None
    return frame.assign(bad=defaults.astype(int))


def dated_frame():
    """The same, with 365 loans of 2018 and 235 of 2019, and seven to a borrower."""
    import pandas as pd

    days = np.arange(600)
    opened = pd.Timestamp("2018-01-01") + pd.to_timedelta(days, "D")
    return loan_frame().assign(opened=opened, borrower=[f"b{day // 7}" for day in days])


def loan_spec(frame=None, replicates=3, **changes):
    (loan_frame() if frame is None else frame).to_csv("loans.csv", index=False)
    return {
        "name": "loans",
        "task": "pd_models",
        "data": {"path": "loans.csv", "target": "bad"},
        "models": {"logit": {}, "cart": {"min_samples_leaf": 20}},
        "studies": {"partitions": {"replicates": replicates}},
        **changes,
    }
