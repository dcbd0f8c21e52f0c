"""The digest of a user's code changes with what it does, and with nothing else."""

import subprocess
import sys
from pathlib import Path

import pytest

from creditsim.task import code_used_by

CODE = """
import dataclasses, enum, functools, logging, pathlib, re, threading
import numba
import pandas as pd
from numpy.random import normal
from scipy.stats import beta, norm

class Grade(enum.Enum):
    GOOD = 11

@dataclasses.dataclass(frozen=True)
class Settings:
    floor: float = 12

@functools.cache
def cached():
    return 13

@numba.njit
def compiled():
    return 14

def added(a, b):
    return a + b

BOOK = pd.DataFrame({"ead": [15.0], "grade": ["a"]})
PRIOR = beta(16, 1)
PARTIAL = functools.partial(added, 17)
OTHERS = {"b", "a", "c"}, re.compile("18"), pathlib.Path("19"), {"nested": [20]}
LOCK, LOG = threading.Lock(), logging.getLogger("study")

def study():
    with LOCK:
        LOG.debug("%s", OTHERS)
    drawn = PRIOR.rvs() + norm.ppf(0.5) + normal() + BOOK["ead"].sum()
    return Grade.GOOD.value + Settings().floor + cached() + compiled() + PARTIAL(1) + drawn
"""


def study_in(code):
    exec(code, scope := {"__name__": "__main__"})
    return scope["study"]


@pytest.mark.parametrize("number", range(11, 21))
def test_an_edit_is_seen_wherever_it_hides(number):
    assert CODE.count(str(number)) == 1
    edited = CODE.replace(str(number), "99")
    assert code_used_by(study_in(edited)) != code_used_by(study_in(CODE))


def test_it_is_the_same_in_another_process_and_after_a_call():
    shown = "from creditsim.task import code_used_by\nstudy()\nprint(code_used_by(study))"
    Path("script.py").write_text(CODE + shown)
    printed = subprocess.check_output([sys.executable, "script.py"], text=True)
    assert printed.strip() == str(code_used_by(study_in(CODE)))
    assert "'scipy'" in printed
