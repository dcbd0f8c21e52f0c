"""Results by segment, on a synthetic book with a known truth."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import creditsim
from block_books import loans, spec
from helpers import run_here, saved


def test_segments_need_no_refit_and_find_the_level_that_differs():
    frame = loans()
    run_here(spec(frame))
    segmented = spec(frame, segments=["region", "job"], stability={}, decisions={})
    assert creditsim.plan(segmented, "run", progress=False)["to_run"].to_pylist() == [0, 0]
    run = run_here(segmented)
    view = run.table("segments").to_pandas()
    south = view.query("level == 'south' and model == 'xgboost'").set_index("metric")
    own = frame["region"] == "south"
    assert list(south.loc["auc", ["loans", "defaults"]]) == [own.sum(), frame["bad"][own].sum()]
    rows = run.table("predictions").to_pandas()
    rows = rows[own.to_numpy()[rows["data_row"] - 1]]

    def mean(measure, model="xgboost"):
        parts = rows[rows["model"] == model].groupby("replicate")
        return np.mean([measure(part["defaulted"], part["pd"].astype(float)) for _, part in parts])

    expected = {
        "auc": mean(roc_auc_score),
        "auc_gain": mean(roc_auc_score) - mean(roc_auc_score, "logit"),
        "calibration_gap": mean(lambda bad, pds: (pds - bad).mean()),
        "fpr_20": mean(lambda bad, pds: (pds[~bad] > 0.2).mean()),
    }
    assert south["mean"][list(expected)].to_dict() == pytest.approx(expected)
    gaps = view.query("metric == 'calibration_gap' and p_holm < 0.05")
    assert "south" in set(gaps["level"])
    assert set(gaps["segment"]) == {"region"}
    isle = view.query("level == 'isle'")
    assert set(isle["status"]) == {"too small"}
    assert isle[["low", "p_value"]].isna().all(axis=None)
    assert "(missing)" in set(view["level"])
    page = run.report().read_text()
    assert all(f">{title}</h2>" in page for title in ("Segments", "Stability", "Cut-offs"))


def test_a_segment_with_a_level_for_each_loan_is_refused(refused):
    assert "'debt' has 600 levels" in refused("run", saved(spec(loans(600), segments="debt")))
