"""Reading a folder of runs as one thing, and its report."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from scipy import stats

import creditsim
from helpers import run_here, toy_spec

SHIFTS = {
    "north": {"a": 3, "b_1": 2, "c": 1},
    "south & 5%": {"a": 3, "b_1": 1, "c": 2},
    "east": {"a": 2, "b_1": 3, "c": -1},
    "west": {"a": 3, "b_1": 2, "c": 0},
}


def runs_of(shifts, out="run"):
    each = {
        label: {"models": {model: {"shift": shift, "noise": 0.01} for model, shift in own.items()}}
        for label, own in shifts.items()
    }
    return run_here(toy_spec(each=each), out)


def bold_in(page):
    return re.findall(r"<b>([^<]*)</b></td>", page)


def test_the_report_marks_the_best_and_has_the_ranks_and_friedmans_test():
    results = runs_of(SHIFTS)
    means = results.summary().to_pandas().pivot(index="run", columns="model", values="mean")
    means = means.loc[list(SHIFTS)]
    best = [*(f"{value:.4f}" for value in means.max(axis=1)), "1.25"]
    p = stats.friedmanchisquare(*means.to_numpy().T).pvalue
    page = results.report().read_text()
    assert bold_in(page) == best
    assert "a has the best mean rank, 1.25, among 3 models on 4 data sets" in page
    table = Path("run/table.tex").read_text()
    assert re.findall(r"\\textbf\{(.*?)\}", table) == best
    assert r"Mean rank & \textbf{1.25} & 2.00 & 2.75 \\" in table
    assert r"south \& 5\%" in table
    assert all(f"p = {p:.4f}" in text for text in (page, table))


def test_the_best_is_the_lowest_where_that_is_better(monkeypatch):
    monkeypatch.setattr("toy_task.Toy.lower_is_better", lambda *_: True)
    results = runs_of(SHIFTS)
    lowest = results.summary().to_pandas().groupby("run", sort=False)["mean"].min()
    assert bold_in(results.report().read_text())[:-1] == [f"{value:.4f}" for value in lowest]


def test_no_model_is_best_by_a_metric_of_unknown_direction(monkeypatch):
    monkeypatch.delattr("toy_task.Toy.lower_is_better")
    page = runs_of({"x": {"a": 0, "b": 1}, "y": {"a": 0, "b": 1}}).report().read_text()
    assert not bold_in(page)
    assert "The models are not ranked" in page


def test_only_a_model_that_cannot_be_told_from_the_best_gets_a_dagger(cli):
    models = {"a": {"noise": 0.1}, "b": {"noise": 0.1, "shift": 1e-6}, "c": {"shift": -9}}
    run = run_here(toy_spec(models=models, each={"only": {}}))["only"]
    assert [p > 0.05 for p in run.compare()["p_holm"].to_pylist()] == [True, False, False]
    [row] = (line for line in cli("summary", "run").out.splitlines() if line.startswith("only"))
    assert sorted(cell[0] for cell in row.split()[1:]) == ["*", "-", "†"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_a_wide_table_with_awkward_labels_compiles_and_fits_the_page():
    awkward = ["cart[depth=3, leaf=5]", "*star", "a_b^c~#$", "{é}<\\>"]
    labels = [*awkward, "long_" * 16, *(f"random_forest_{n}" for n in range(8))]
    shifts = {label: at - 5 for at, label in enumerate(labels)}
    data_sets = ["[one]", "*two & 5%", "mortgages of the north, with the loans that were sold on"]
    runs_of(dict.fromkeys(data_sets, shifts), "my_runs 1").report("out")
    Path("paper.tex").write_text(
        r"\documentclass{article}\begin{document}\input{out/table}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    log = subprocess.run(command, capture_output=True, check=True).stdout
    assert b"Overfull" not in log


def test_the_commands_and_functions_take_the_parent_folder(cli):
    runs_of(SHIFTS)
    folders = [Path("run", label) for label in SHIFTS]
    pairs = creditsim.compare_runs(folders).pairs
    assert creditsim.compare_runs("run").pairs == creditsim.open_run("run").compare() == pairs
    assert cli("compare", "run", "--format", "json").records == pairs.to_pylist()
    count = "select run, count(*) as units from units group by run order by run"
    assert creditsim.query("run", count) == creditsim.query(folders, count)
    printed = cli("query", "run", count, "--format", "json").records
    assert printed == creditsim.query(folders, count).to_pylist()
    for command in ("summary", "status"):
        assert cli(command, "run", "--format", "json").records == [
            {"run": folder.name, **row}
            for folder in folders
            for row in cli(command, folder, "--format", "json").records
        ]
    assert "west: mean (study: main" in cli("summary", "run", "--all").out
    assert cli("report", "run").out.strip() == str(Path("run/report.html"))


@pytest.mark.parametrize("command", [["export"], ["replay"], ["power", "--difference", 0.01]])
def test_a_command_for_one_run_says_which_to_name(refused, command):
    runs_of({"a": {"m": 0}, "b": {"m": 1}})
    assert f"Name one, such as {Path('run/a')}" in refused(command[0], "run", *command[1:])


def test_a_folder_may_hold_plain_runs_and_those_of_each():
    run_here(toy_spec(), "night/alone")
    runs_of({"a": {"m": 0}, "b": {"m": 1}}, "night/many")
    assert list(creditsim.open_run("night")) == ["alone", "a", "b"]


def test_a_label_that_stands_for_different_settings_is_warned_of(cli):
    results = runs_of({"x": {"same": 0, "other": 1}, "y": {"same": 0, "other": 2}})
    warning = (
        "Warning: the label other stands for different settings in different runs: "
        "shift is 1.0 in x but 2.0 in y."
    )
    assert results.cautions() == [warning]
    assert warning in cli("compare", "run/x", "run/y").err
    assert warning in creditsim.compare_runs(results).notes
    assert warning in results.report().read_text()


def test_runs_without_results_and_models_that_some_lack_are_left_out_of_the_ranks():
    each = {"x": {"models.extra": {"shift": 9}}, "y": {"seed": 1}}
    each["failed"] = {"models": {"low": {"fails_on": [0, 1, 2, 3]}}}
    results = run_here(toy_spec(each=each))
    ranks, pairs, _ = creditsim.compare_runs(results)
    assert ranks["model"].to_pylist() == ["high", "low"]
    assert pairs["runs"].to_pylist() == [2]
    page = results.report().read_text()
    assert "some runs lack them: extra" in page
    assert "no results yet: failed" in page
    assert "The ranks leave out extra" in Path("run/table.tex").read_text()
    assert results.failures()["run"].to_pylist() == ["failed"]


def table_of(models, **changes):
    run_here(toy_spec(models=models, each={"x": {}, "y": {"seed": 1}}, **changes)).report()
    return Path("run/table.tex").read_text()


def test_a_model_that_only_rounds_to_the_best_is_not_marked_and_a_tie_is():
    table = table_of({"a": {"shift": 1e-9}, "twin": {"shift": 1e-9}, "b": {}})
    rows = [line.split(" & ")[1:] for line in table.splitlines() if line[:2] in ("x ", "y ")]
    assert [["textbf" in cell for cell in row] for row in rows] == [[True, True, False]] * 2
    assert r"Mean rank & \textbf{1.50} & \textbf{1.50} & 3.00" in table


def test_the_caption_says_when_a_dagger_rests_on_no_test():
    assert "no test was possible" in table_of({"a": {}, "b": {"shift": 99}}, replicates=1)
    close = {"a": {"noise": 0.1}, "b": {"noise": 0.1, "shift": 1e-6}}
    table = table_of(close)
    assert "dagger" in table
    assert "no test was possible" not in table


def test_the_caption_names_the_cell_where_a_run_has_several():
    studies = {"main": {"replicates": 2, "size": [10, 20]}}
    assert "study: main, size: 10 (x, y)" in table_of({"a": {}}, studies=studies)
    assert "study: main" not in table_of({"a": {}})
