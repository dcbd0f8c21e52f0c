"""With many models the figures show the baseline and the leaders, and the tables show all."""

import re

import matplotlib.figure
import numpy as np
import pytest
from matplotlib.text import Text

from creditsim.report import Figure, Table
from creditsim_tasks.shown import RankedPalette
from helpers import loan_frame, loan_spec, run_here
from panels import panel_frame, walk_spec

MODELS = [f"m{number:02}" for number in range(12)]
BROKEN = {"estimator": "sklearn.linear_model.LogisticRegression", "C": -1}


def palette(models):
    return RankedPalette(models, models[0], models[::-1], "AUC")


def blocks_of(run, kind):
    chapters = {"The answer": run.task.answer(run)}
    chapters |= {one.title: [*one.blocks, *one.appendix] for one in run.task.report(run)}
    return {title: [b for b in own if isinstance(b, kind)] for title, own in chapters.items()}


def models_in(thing):
    return set(re.findall(r"\bm\d\d\b", str(thing)))


def check_report(run, shown):
    """Check every figure that names a model, and give the titles of their chapters."""
    tables = blocks_of(run, Table)
    titles = set()
    for title, figures in blocks_of(run, Figure).items():
        for figure in figures:
            canvas = matplotlib.figure.Figure()
            figure.draw(canvas)
            drawn = models_in([text.get_text() for text in canvas.findobj(Text)])
            if drawn and figure.name != "effects":
                titles.add(title)
                assert len(drawn) == 6, figure.name
                assert shown <= drawn, figure.name
                assert re.search(r"Of 1\d models, this shows m\d\d and the 5 best", figure.caption)
                assert models_in([one.rows for one in tables[title]]) >= set(MODELS), title
    return titles


def test_a_few_models_are_all_shown_in_the_specs_order_and_colours():
    few = palette(MODELS[:9])
    assert few.shown(MODELS[:9]) == (MODELS[:9], "")
    assert few.labels == MODELS[:9]


def test_of_many_the_baseline_and_the_leaders_are_shown_in_different_colours():
    many = palette(MODELS)
    shown = many.shown(MODELS).models
    assert shown == ["m00", "m11", "m10", "m09", "m08", "m07"]
    assert len(set(map(many.colour, shown))) == len(shown)


def test_a_figure_may_have_its_own_baseline_or_none():
    many = palette(MODELS)
    assert many.shown(MODELS, "m03").models == ["m03", "m11", "m10", "m09", "m08", "m07"]
    assert "this shows the 6 best, by AUC" in many.shown(MODELS[1:]).remark


@pytest.fixture
def columns():
    """A book on which each model ranks the loans worse than the one before."""
    frame = loan_frame()
    noise = np.random.default_rng(0).standard_normal(len(frame))
    for name, signal in zip(MODELS, np.linspace(2, 0, len(MODELS)), strict=True):
        frame[name] = 1 / (1 + np.exp(2 - signal * frame["bad"] - noise))
    return frame, {name: {"column": name} for name in MODELS}


def test_pd_models(columns):
    frame, models = columns
    studies = {
        "main": {"replicates": 2, "rows": [300, "all"]},
        "balancing": {"replicates": 2, "balance": "weights"},
    }
    blocks = {"capital": {"scale": [0.1, 0.3]}, "losses": {}}
    models["m99"] = BROKEN
    spec = loan_spec(frame, models=models, studies=studies, baseline="m10", **blocks)
    run = run_here(spec)
    titles = check_report(run, {"m10", *MODELS[:5]})
    assert len(titles) == 7, titles
    [brier] = [one for one in blocks_of(run, Table)["More loans (main)"] if "Brier" in one.caption]
    [small, _] = run.samples(["brier"], "main")
    assert brier.rows[11][:2] == ["m11", pytest.approx(small.values["m11"].mean())]
    assert "m99" in models_in(blocks_of(run, Table)["The answer"])


def test_explanations():
    models = {name: {"learner": "logit", "C": 2.0**-at} for at, name in enumerate(MODELS)}
    run = run_here(loan_spec(replicates=2, models=models, explain={}, buckets={}))
    assert "Explanations" in check_report(run, {"m00"})


def test_periods():
    models = {name: {"column": "true_pd"} for name in MODELS}
    run = run_here(walk_spec(panel_frame(years=5), 2, models=models, buckets={}))
    assert "Period by period" in check_report(run, {"m00"})


def test_joint_defaults():
    models = {name: {"learner": "logit", "calibrate": "sigmoid"} for name in MODELS}
    study = {"replicates": 2, "relation": ["2S"], "obligors": [200], "calibrated": [True, False]}
    run = run_here({"task": "joint_defaults", "models": models, "studies": {"main": study}})
    assert check_report(run, {"m00"}) == {"Tail risk", "Distance from the true model"}
