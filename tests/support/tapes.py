"""Synthetic tapes of ratings, and their back-tests."""

from pathlib import Path

import numpy as np
import pandas as pd

from creditsim.report import Table

PDS = {"A": 0.002, "B": 0.01, "C": 0.04, "D": 0.2}
YEARLY = {"date": "day", "every": "year", "group": "obligor"}


def tape(years=4, obligors=1200, seed=0):
    """Obligors who move between grades, and are replaced when they default or leave."""
    rng = np.random.default_rng(seed)
    names, grade = np.arange(obligors), rng.integers(0, len(PDS), obligors)
    frames = []
    for year in range(years):
        bad = rng.random(obligors) < np.array(list(PDS.values()))[grade]
        columns = {"obligor": [f"o{name}" for name in names], "day": f"{2018 + year}-12-31"}
        columns |= {"rating": np.array(list(PDS))[grade], "bad": bad.astype(int)}
        frames.append(pd.DataFrame(columns))
        is_new = bad | (rng.random(obligors) < 0.1)
        names = np.where(is_new, (year + 1) * obligors + np.arange(obligors), names)
        grade = (grade + rng.choice([-1, 0, 1], obligors, p=[0.1, 0.75, 0.15])).clip(0, 3)
    return pd.concat(frames, ignore_index=True)


def monthly_tape(months=36, obligors=500):
    """From December 2018. `bad` looks twelve months ahead, and `now` only one."""
    rng = np.random.default_rng(0)
    names, grade = np.arange(obligors), rng.integers(0, len(PDS), obligors)
    frames = []
    for month, day in enumerate(pd.date_range("2018-12-31", periods=months + 12, freq="ME")):
        now = rng.random(obligors) < np.array(list(PDS.values()))[grade] / 12
        columns = {"obligor": names, "month": month, "day": str(day.date()), "now": now * 1}
        frames.append(pd.DataFrame(columns | {"rating": np.array(list(PDS))[grade]}))
        names = np.where(now, (month + 1) * obligors + np.arange(obligors), names)
        grade = (grade + rng.choice([-1, 0, 1], obligors, p=[0.01, 0.98, 0.01])).clip(0, 3)
    book = pd.concat(frames, ignore_index=True)
    defaulted_in = book.obligor.map(book[book.now == 1].set_index("obligor").month)
    return book.assign(bad=(defaulted_in - book.month < 12) * 1)[book.month < months]


def rows(run, view):
    return run.table(view).to_pandas()


def first_page(run):
    blocks = run.task.answer(run)
    text = " ".join(block for block in blocks if isinstance(block, str))
    return text, [block for block in blocks if isinstance(block, Table)]


def tape_spec(frame, **changes):
    frame.to_csv("tape.csv", index=False)
    return {
        "name": "tape",
        "task": "pd_models",
        "data": {"path": str(Path("tape.csv").absolute()), "target": "bad"},
        "models": {"current": {"column": "rating"}},
        "studies": {"back_test": {"resampling": "none"}},
        "split": YEARLY,
        "capital": {"master_scale": PDS},
        **changes,
    }
