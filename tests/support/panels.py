"""Small synthetic panels, and specs that walk forward over them."""

import numpy as np
import pandas as pd

SCALE = {
    "A": {"up_to": 0.04, "pd": 0.02},
    "B": {"up_to": 0.15, "pd": 0.08},
    "C": {"up_to": 1, "pd": 0.3},
}


def panel_frame(firms=300, years=7, seed=0, bad_years=(), months=12):
    """Snapshots from 2010, so many months apart. A tenth of the firms is replaced at each."""
    rng = np.random.default_rng(seed)
    values, ids = rng.standard_normal((firms, 4)), np.arange(firms)
    frames = []
    for day in pd.date_range("2010-01-01", periods=years * 12 // months, freq=f"{months}MS"):
        true_pd = 1 / (1 + np.exp(2.6 - values[:, 0] + 0.7 * values[:, 1]))
        odds = true_pd / (1 - true_pd) * (4 if day.year in bad_years else 1)
        frame = pd.DataFrame(values.round(3), columns=["debt", "income", "age", "noise"])
        frames.append(
            frame.assign(
                firm=ids,
                snapshot=f"{day:%Y-%m-%d}",
                true_pd=true_pd,
                rating=pd.cut(true_pd, [0, 0.04, 0.15, 1], labels=list(SCALE)).astype(str),
                region=rng.choice(["north", "south"], firms),
                ead=rng.lognormal(8, 1, firms).round(),
                bad=(rng.random(firms) < odds / (1 + odds)).astype(int),
            )
        )
        is_new = rng.random(firms) < 0.1
        kept = np.where(is_new, 0, 0.9)[:, None]
        values = kept * values + np.sqrt(1 - kept**2) * rng.standard_normal(values.shape)
        ids = np.where(is_new, ids.max() + is_new.cumsum(), ids)
    return pd.concat(frames, ignore_index=True)


def looking_ahead(snapshots, ahead, firms=500):
    """Firms leave on default, and are flagged in their last `ahead` snapshots before it."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((firms, 3)).round(3)
    starts = rng.integers(-len(snapshots), len(snapshots), firms).clip(min=0)
    ends = starts + rng.geometric(0.15 / ahead * np.exp(0.5 * features[:, 0]).clip(max=4))
    places = np.arange(len(snapshots))
    firm, place = np.nonzero((starts[:, None] <= places) & (places < ends[:, None]))
    return pd.DataFrame(features[firm], columns=["debt", "income", "age"]).assign(
        balance=rng.random(len(firm)).round(4),
        firm=firm,
        snapshot=np.asarray(snapshots)[place],
        bad=(ends[firm] - place <= ahead).astype(int),
    )


def walk_spec(frame, replicates=3, split=(), **changes):
    return {
        "name": "panel",
        "task": "pd_models",
        "data": {"table": frame, "target": "bad", "drop": ["true_pd", "rating", "ead"]},
        "split": {"date": "snapshot", "test_from": "2013-01-01", "every": "year", "group": "firm"}
        | dict(split),
        "models": {"logit": {}, "truth": {"column": "true_pd"}},
        "studies": {"main": {"replicates": replicates}},
        **changes,
    }
