"""The task `elbe_forecast`: its labels, its network and its scenarios."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score, root_mean_squared_error

import creditsim
from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim.task import Draw
from creditsim_tasks.data.workouts.months import months_completed
from creditsim_tasks.data.workouts.synthetic import synthetic_workouts, unemployment
from creditsim_tasks.elbe_forecast import baselines, network
from creditsim_tasks.elbe_forecast.rows import Rows, Split
from creditsim_tasks.elbe_forecast.spec import Training
from creditsim_tasks.recovery.formulas import HORIZONS
from helpers import run_here, saved
from workout_files import AS_OF, DATA, quick_and_slow, write_cases, write_workouts


def spec(replicates=2, epochs=200, **changes):
    grid = {"structures": ["A", "D"], "slopes": 0.5, "epochs": epochs}
    return {
        "task": "elbe_forecast",
        "network": grid,
        "studies": {"seeds": {"replicates": replicates}},
        **changes,
    }


def own_files():
    write_workouts(synthetic_workouts(5000))
    pd.Series(unemployment(), name="rate").rename_axis("year").to_csv("rates.csv")
    return {**DATA, "unemployment": "rates.csv"}


@pytest.mark.parametrize(
    ("structure", "prelu"), [("A", ""), ("B", "0123"), ("C", "0"), ("D", "01")]
)
def test_a_step_descends_the_masked_squared_error(structure, prelu):
    rng = np.random.default_rng(0)
    inputs, targets = rng.standard_normal((6, 3)), rng.random((1, 6, 2))
    targets[0, :3, 1] = np.nan

    def loss(layers):
        output = inputs
        for depth, layer in enumerate(layers):
            summed = np.column_stack([output, np.ones(6)]) @ layer
            output = (
                np.maximum(summed, 0.3 * summed)
                if str(depth) in prelu
                else 1 / (1 + np.exp(-summed))
            )
        np.testing.assert_allclose(network.predict(layers, inputs, structure, 0.3), output)
        return np.nanmean((output - targets[0]) ** 2)

    def after(rate):
        training = Training(hidden_layer_sizes=(3, 3, 3), epochs=1, learning_rate=rate)
        return network.train(inputs, targets, structure, 0.3, training, 1)[0]

    start, moved, steps, slopes = after(1e-300), after(1.0), [], []
    for layer, end in zip(start, moved, strict=True):
        for place in np.ndindex(layer.shape):
            steps.append(layer[place] - end[place])
            before = loss(start)
            layer[place] += 1e-7
            slopes.append((loss(start) - before) / 1e-7)
            layer[place] -= 1e-7
    np.testing.assert_allclose(
        steps / np.linalg.norm(steps), slopes / np.linalg.norm(slopes), atol=1e-4
    )


def test_there_are_seventeen_inputs_and_unreached_horizons_are_masked():
    design = Plan.of(SpecSource("elbe_forecast")).design
    inputs = design.tables["inputs"].to_pandas().set_index(["segment", "year"])
    assert inputs.shape[1] == 17
    lags = [unemployment()[2010 - lag] for lag in range(1, 8)]
    assert list(inputs.loc["bank_1", 2010][:8]) == pytest.approx(
        [*lags, np.average(lags, weights=range(7, 0, -1))]
    )
    rows = design.shared["final"].train
    assert np.isnan(rows.elbe[12 * (2019 - rows.year[:, None]) < np.array(HORIZONS)]).all()
    assert design.shared["latest"].train.year.max() < design.shared["latest"].new.year.min()
    assert len(design.shared["random"].new.year) == np.ceil(0.18 * len(rows.year))
    assert len(design.cells[0].models) == 10


def test_higher_unemployment_raises_the_forecast_and_scenarios_refit_nothing():
    run = run_here(spec())
    year = run.sql("from forecast where month = 12").to_pandas()
    assert set(year["year"]) == {2022}
    for _, rows in year.groupby("segment"):
        assert rows["elbe"].is_monotonic_increasing
        assert rows["ridge"].is_monotonic_increasing
        assert rows["difference_low"].iloc[-1] > 0.01
    assert "bank_2: under pandemic_3" in run.report().read_text()
    again = run_here(spec(scenarios={"calm": {2020: 14}, "storm": [40]}))
    assert len(pd.read_parquet("run/results", columns=["unit"])) == 12
    assert any("storm lies outside the training range" in line for line in again.cautions())
    assert not any("scenario calm" in line for line in again.cautions())


def test_test_rows_have_no_say_in_the_choice_or_the_weights():
    plan = Plan.of(SpecSource(spec(epochs=20)))
    split, settings = plan.design.shared["random"], plan.design.cells[0].models["D_0.5"].settings
    before = plan.task.compute((split, Draw(0, 0, {}).seed()), settings)
    split.new.elbe[:] = 1 - split.new.elbe
    after = plan.task.compute((split, Draw(0, 0, {}).seed()), settings)
    assert after.outputs == before.outputs
    assert after.metrics["validation_rmse"] == before.metrics["validation_rmse"]
    assert after.metrics["rmse"] != before.metrics["rmse"]
    np.testing.assert_allclose(split.inputs.mean(axis=0), 0, atol=1e-9)


def test_it_says_when_the_network_does_not_beat_the_baselines():
    run = run_here(spec(1, epochs=1))
    assert any(
        "On random test rows, the network does not beat ridge" in line for line in run.cautions()
    )
    [row] = run.sql(
        "from forecast_accuracy where split = 'random' and method = 'network'"
    ).to_pylist()
    own = run.sql(
        f"from metrics where split = 'random' and metric = 'rmse' and model = '{row['chosen']}'"
    )
    assert row["rmse"] == pytest.approx(own["value"][0].as_py())


def test_last_years_curve_and_the_scores():
    elbe = np.array([[0.1, 0.2], [0.3, np.nan], [0.9, 0.9], [0.7, 0.7]])
    train = Rows(np.array([0, 0, 0, 1]), np.array([2000, 2001, 2005, 2009]), elbe)
    new = Rows(np.array([0, 1]), np.array([2002, 2002]), np.array([[0.2, 0.3], [np.nan, 0.5]]))
    forecast = baselines.last_year(Split(train, None, None, new, None))
    np.testing.assert_allclose(forecast, [[0.3, 0.2], [0.5, 0.6]])
    pair = [0.2, 0.3, 0.5], [0.3, 0.2, 0.6]
    expected = {
        "rmse": root_mean_squared_error(*pair),
        "r2": r2_score(*pair),
        "correlation": np.corrcoef(*pair)[0, 1],
    }
    assert baselines.accuracy(new.elbe, forecast) == pytest.approx(expected)


def test_inputs_that_the_data_lack_are_left_out_and_users_add_their_own(refused):
    data = own_files()
    pd.read_csv("loans.csv").drop(columns="ending").to_csv("loans.csv", index=False)
    Path("mine.csv").write_text(
        "year,prices\n" + "".join(f"{y},{y % 7}\n" for y in range(1990, 2020))
    )
    design = Plan.of(SpecSource(spec(data={**data, "inputs": "mine.csv"}))).design
    assert "cycle_1, cycle_2, foreclosure_share" in " ".join(design.notes)
    assert design.tables["inputs"].column_names[-2:] == ["risk_rank", "own_prices"]
    far = spec(data=data, scenarios={"far": {2030: 9}})
    assert "neither the series nor the scenario has" in refused("plan", saved(far))
    assert "data.unemployment: this key is required" in refused("plan", saved(spec(data=DATA)))


def test_the_mortgage_workouts(shared):
    folder = shared / "data/mortgage_workouts"
    data = {
        key: folder / name for key, name in {**DATA, "unemployment": "unemployment.csv"}.items()
    }
    run = run_here(spec(1, epochs=50, data=data))
    assert run.table("forecast_accuracy")["rmse"].null_count == 0
    [beyond] = [line for line in run.cautions() if "outside the training range" in line]
    assert all(scenario in beyond for scenario in run.spec.scenarios)
    assert "Inputs left out" in run.report().read_text()


def censored_book():
    write_cases(quick_and_slow(np.random.default_rng(1), range(2008, 2020), 600))
    Path("rates.csv").write_text(
        "year,rate\n" + "".join(f"{y},{9 + y % 3}\n" for y in range(1990, 2020))
    )
    return {**DATA, "unemployment": "rates.csv", "as_of": AS_OF}


def test_labels_and_forecasts_count_the_slow_workouts():
    run = run_here(spec(data=censored_book(), scenarios={"steady": [10, 10]}))
    labels = run.sql("from cohorts where month = 1 and elbe is not null").to_pandas()
    assert labels["year"].max() == 2018
    assert list(labels["elbe"]) == pytest.approx([0.325] * 11, abs=0.015)
    [row] = run.sql("select elbe, ridge, last_year from forecast where month = 1").to_pylist()
    assert list(row.values()) == pytest.approx([0.325] * 3, abs=0.02)


def test_the_latest_cohorts_are_forecast_from_what_was_known_before_them():
    data = censored_book()
    before = Plan.of(SpecSource(spec(data=data))).design.shared
    flows = pd.read_csv("cashflows.csv")
    is_later = flows["date"] >= f"{before['latest'].new.year.min()}"
    flows.assign(amount=flows["amount"].mask(is_later, 0)).to_csv("cashflows.csv", index=False)
    after = Plan.of(SpecSource(spec(data=data))).design.shared
    np.testing.assert_array_equal(after["latest"].train.elbe, before["latest"].train.elbe)
    np.testing.assert_array_equal(after["latest"].inputs, before["latest"].inputs)
    assert np.nanmean(after["random"].train.elbe - before["random"].train.elbe) > 0.05


def test_with_too_little_known_then_the_latest_cohorts_are_not_tested():
    run = run_here(spec(1, 5, data=censored_book(), test_size=0.5))
    assert set(run.table("forecast_accuracy")["split"].to_pylist()) == {"random"}
    assert any("not tested on the latest cohorts" in line for line in run.cautions())


@pytest.mark.figures
def test_scenarios_are_priced_on_the_open_cases(cli):
    outcome = cli("run", saved(spec(2, 50, data=own_files())), "--workers", 0, "--out", "run")
    run, loans = creditsim.open_run("run"), pd.read_csv("loans.csv", parse_dates=["default_date"])
    cases = loans[loans["close_date"].isna() & (loans["segment"] == "bank_2")].set_index("loan_id")
    paid = pd.read_csv("cashflows.csv").groupby("loan_id")["amount"].sum()
    exposure = cases["ead"].sub(paid.reindex(cases.index), fill_value=0)
    as_of = np.datetime64(re.search(r"as of (\S+)\.", outcome.err)[1])
    ages = months_completed(cases["default_date"].to_numpy("datetime64[D]"), as_of).clip(min=1)
    expected = {}
    for scenario in ("before_pandemic", "pandemic_3"):
        curve = run.sql(f"from forecast where segment = 'bank_2' and scenario = '{scenario}'")
        elbe = curve.to_pandas().set_index("month")["elbe"].dropna()
        expected[scenario] = elbe.asof(list(ages)).to_numpy() @ exposure
    [row] = run.sql(
        "from scenario_totals where segment = 'bank_2' and scenario = 'pandemic_3'"
    ).to_pylist()
    assert row["provision"] == pytest.approx(expected["pandemic_3"])
    assert row["difference"] == pytest.approx(expected["pandemic_3"] - expected["before_pandemic"])
    assert f"{row['headline_difference']:+,.0f}" in outcome.out
    assert "pandemic_3 changes the provision of" in Path("run/report.html").read_text()


def test_the_noise_of_its_seeds_is_not_offered_as_an_interval(cli):
    run = run_here(spec(epochs=5, data=own_files()))
    assert not run.summary()["corrected_low"].drop_null()
    assert not run.compare()["p_value"].drop_null()
    said = cli("summary", "run").err
    assert "quote this one" not in said
    assert "differ only in their seeds" in said


def book_that_loses(losses, rates):
    """Write a synthetic book in which the defaults of each year lose a given share."""
    years = np.repeat(list(losses), 20)
    loans = pd.DataFrame({"loan_id": range(len(years)), "ead": 100})
    loans["default_date"] = [f"{year}-01-15" for year in years]
    loans["close_date"] = [f"{year + 1}-06-15" for year in years]
    flows = {"date": loans["close_date"], "amount": [100 - 100 * losses[year] for year in years]}
    loans[["loan_id"]].assign(**flows).to_csv("cashflows.csv", index=False)
    loans.loc[len(loans)] = [len(loans), 1_000, f"{years[-1] + 1}-01-15", None]
    loans.to_csv("loans.csv", index=False)
    pd.Series(rates, name="rate").rename_axis("year").to_csv("rates.csv")
    return {**DATA, "unemployment": "rates.csv"}


RATES = dict(zip(range(1980, 2020), np.random.default_rng(0).uniform(5, 15, 40), strict=True))
SCENARIOS = {"base": [10], "adverse": [13], "benign": [8]}


@pytest.mark.parametrize("slope", [0.03, -0.03])
def test_the_better_forecaster_is_quoted_and_a_contrary_sign_is_flagged(cli, slope):
    losses = {year: 0.5 + slope * (RATES[year - 1] - 10) for year in range(1990, 2019)}
    untrained = saved(spec(2, 1, data=book_that_loses(losses, RATES), scenarios=SCENARIOS))
    outcome = cli("run", untrained, "--workers", 0, "--out", "run", "--no-report")
    assert "by the ridge regression, which on balance did best" in outcome.out
    totals = creditsim.open_run("run").table("scenario_totals").to_pandas().set_index("scenario")
    change = totals["headline_difference"]["adverse"]
    assert change == pytest.approx(1_000 * 3 * slope, rel=0.2)
    assert f"{change:+,.0f}" in outcome.out
    flagged = set(totals.index[totals["against_scenario"]])
    assert flagged == ({"adverse", "benign"} if slope < 0 else set())
    assert ("against the scenario" in outcome.out) == (slope < 0)
    named = "in adverse (ELBE after 12 months in segment all; the provision in segment all)"
    assert (named in outcome.err) == (slope < 0)
    assert not re.search(r"\b(low|high)\b", outcome.out)


def test_a_forecast_above_the_whole_exposure_draws_a_warning():
    losses = {year: 0.5 + 0.03 * (RATES[year - 1] - 10) for year in range(1990, 2019)}
    data = book_that_loses(losses, RATES)
    for rate, is_beyond in ((13, False), (40, True)):
        run = run_here(spec(1, 1, data=data, scenarios={"base": [10], "adverse": [rate]}))
        assert any("beyond what any cohort lost" in line for line in run.cautions()) == is_beyond


def test_last_years_curve_is_named_where_it_is_best_but_prices_no_scenario():
    losses = {year: 0.1 + 0.8 * ((year - 1990) / 28) ** 0.3 for year in range(1990, 2019)}
    losses |= dict.fromkeys(range(2008, 2019), 0.2)
    run = run_here(spec(1, 1, data=book_that_loses(losses, RATES), scenarios=SCENARIOS))
    assert any("last year's curve, which ignores" in line for line in run.cautions())
    assert "last_year" not in run.table("forecast")["headline_method"].to_pylist()


def test_the_network_is_quoted_where_it_wins():
    run = run_here(spec(2, network={"structures": ["D"], "slopes": 0.9}))
    errors = run.table("forecast_accuracy").to_pandas().groupby("method")["rmse"].prod()
    assert errors.idxmin() == "network"
    forecast = run.table("forecast")
    assert set(forecast["headline_method"].to_pylist()) == {"network"}
    assert forecast["headline_elbe"] == forecast["elbe"]
    assert forecast["headline_difference"] == forecast["difference"]


def test_a_mixed_scenario_has_no_wrong_sign_but_is_never_passed_in_silence(cli):
    losses = {year: 0.5 + 0.03 * (RATES[year - 1] - 10) for year in range(1990, 2019)}
    scenarios = {"base": [10, 10], "rebound": [14, 9], "benign": [9, 8]}
    path = saved(spec(1, 1, data=book_that_loses(losses, RATES), scenarios=scenarios))
    outcome = cli("run", path, "--workers", 0, "--out", "run", "--no-report")
    _, benign, rebound = (
        creditsim.open_run("run").sql("from scenario_totals order by scenario").to_pylist()
    )
    assert rebound["headline_difference"] < 0
    assert (rebound["against_scenario"], benign["against_scenario"]) == (None, False)
    assert "against the scenario" not in outcome.out + outcome.err
    assert re.search("rebound .* not checked", outcome.out)
    assert "lower in others under rebound." in outcome.err
