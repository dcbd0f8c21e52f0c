"""Users' own models, given from Python and from a notebook."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import creditsim
from creditsim_tasks.learners.external.estimator import Carried
from helpers import finish, loan_frame, loan_spec, run_here, saved, start

CELL = """
from sklearn.linear_model import LogisticRegression

SHRINK = 0.5

def shrunk(features):
    return SHRINK * features

class Own(LogisticRegression):
    def predict_proba(self, features):
        return super().predict_proba(shrunk(features))
"""


def defined(code, cell="first"):
    scope = {"__name__": "__main__"}
    exec(compile(code, cell, "exec"), scope)
    return scope["Own"]


def own(estimator, **settings):
    return loan_spec(replicates=2, models={"own": {"estimator": estimator, **settings}})


def pds(run):
    return run.sql("select pd from predictions order by replicate, data_row")["pd"].to_numpy()


def test_the_key_follows_the_code_and_not_the_cell():
    kind = defined(CELL)
    key = Carried.of(kind)
    assert key == Carried.of(kind) == Carried.of(defined("\n\n" + CELL, "second"))
    edits = [("0.5", "0.6"), ("SHRINK *", "SHRINK +"), ("shrunk(features))", "features)")]
    assert len({key, *(Carried.of(defined(CELL.replace(*edit))) for edit in edits)}) == 4
    fitted = kind(C=2).fit([[0], [1]], [0, 1])
    assert Carried.of(kind(C=2)) == Carried.of(fitted) != Carried.of(kind(C=3))


def test_a_class_an_instance_and_a_name_give_the_same_pds():
    named = run_here(own("sklearn.linear_model.LogisticRegression", C=0.1), "named")
    assert not len(named.table("warnings"))
    for at, spec in enumerate([own(LogisticRegression, C=0.1), own(LogisticRegression(C=0.1))]):
        np.testing.assert_array_equal(pds(run_here(spec, f"run{at}")), pds(named))


def test_editing_refits_and_the_folder_holds_only_a_name():
    run_here(own(defined(CELL)(), tune={"C": [0.1, 1]}))
    for code, left in ((CELL, 0), (CELL.replace("0.5", "0.6"), 2)):
        spec = own(defined(code)(), tune={"C": [0.1, 1]})
        assert creditsim.plan(spec, "run", progress=False)["to_run"].to_pylist() == [left]
    stored = creditsim.open_run("run")
    assert type(stored.spec.models["own"]["estimator"]) is str
    with pytest.raises(creditsim.InputError, match="was an object in Python"):
        run_here(stored.manifest.spec)


def test_a_pipeline_repeats_and_takes_weights():
    spec = own(make_pipeline(SimpleImputer(), RandomForestClassifier(5)))
    spec["studies"]["partitions"]["balance"] = "weights"
    np.testing.assert_array_equal(pds(run_here(spec, "first")), pds(run_here(spec, "second")))


def test_a_frame_has_the_files_names_values_and_levels():
    columns = make_column_transformer(
        (SimpleImputer(), ["debt", "income"]), (OneHotEncoder(), ["job"])
    )
    pipeline = make_pipeline(columns, LogisticRegression(tol=1e-10))
    run = run_here(own(pipeline, input="frame") | {"explain": {"replicates": 1}})
    found = run.sql("from predictions where replicate = 0").to_pandas()
    frame = loan_frame()
    tested = frame.loc[found["data_row"] - 1]
    trained = frame.drop(tested.index)
    expected = pipeline.fit(trained, trained["bad"]).predict_proba(tested)[:, 1]
    np.testing.assert_allclose(found["pd"], expected, atol=1e-5)
    assert run.sql("select value from importance where feature = 'noise'")[0].to_pylist() == [0]
    renamed = own(pipeline, input="frame")
    frame.rename(columns={"age": "years"}).to_csv("loans.csv", index=False)
    assert creditsim.plan(renamed, "run", progress=False)["stored"].to_pylist() == [0]


def test_a_mistake_in_overrides_is_named_as_such():
    with pytest.raises(creditsim.InputError, match=r"^overrides\['sede'\]"):
        run_here(loan_spec(), overrides={"sede": 1})


@pytest.mark.ray
def test_in_a_jupyter_kernel_with_workers(monkeypatch, tmp_path):
    from nbclient import NotebookClient
    from nbformat.v4 import new_code_cell, new_notebook

    for folder in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(folder, str(tmp_path / folder))
    launch = f"""
import creditsim
spec = {loan_spec(models={"logit": {}})!r}
spec["models"]["own"] = {{"estimator": Own(C=0.3)}}
creditsim.run(spec, "run", workers=1)
"""
    notebook = new_notebook(cells=[new_code_cell(CELL), new_code_cell(launch)])
    NotebookClient(notebook, timeout=180).execute()
    *streams, shown = notebook.cells[-1].outputs
    assert "/6 units" in "".join(one.text for one in streams).partition("\r")[0]
    assert "6 of 6 units done" in shown.data["text/html"]
    assert "<td>own</td>" in shown.data["text/html"]
    assert "<th>Verdict</th>" in shown.data["text/html"]


def test_an_edit_to_a_module_that_it_calls_is_refused(monkeypatch, tmp_path):
    Path("shrinking.py").write_text("SHRINK = 0.5\n")
    Path("own_model.py").write_text(
        CELL.replace("SHRINK = 0.5", "import shrinking").replace("SHRINK", "shrinking.SHRINK")
    )
    monkeypatch.syspath_prepend(tmp_path)
    import own_model
    import shrinking

    specs = {"named": own("own_model.Own"), "given": own(own_model.Own())}
    for out, spec in specs.items():
        run_here(spec, out)
        assert len(run_here(spec, out).manifest.launches) == 1
    shrinking.SHRINK = 0.1
    for out, spec in specs.items():
        with pytest.raises(creditsim.InputError, match=r"the model own .* edited.* --out"):
            run_here(spec, out)
        spec["models"] = {"logit": {}}
        assert run_here(spec, out).counts()["done"] == 2


def test_inner_folds_follow_the_seed_and_inner_jobs_stay_in_the_process():
    class Local(LogisticRegression):
        def fit(self, features, outcomes):
            assert os.getpid() == process
            return super().fit(features, outcomes)

    process = os.getpid()
    calibrated = CalibratedClassifierCV(Local(), cv=StratifiedKFold(3, shuffle=True), n_jobs=-1)
    spec = own(make_pipeline(SimpleImputer(), calibrated))
    first, second = (run_here(spec, out) for out in ("first", "second"))
    assert first.counts()["done"] == 2
    np.testing.assert_array_equal(pds(first), pds(second))


def test_weights_reach_a_pipeline_of_imbalanced_learn_unless_it_resamples():
    from imblearn.pipeline import make_pipeline as imbalanced
    from imblearn.under_sampling import RandomUnderSampler

    def weighted(pipeline):
        return own(pipeline) | {"studies": {"main": {"replicates": 2, "balance": "weights"}}}

    theirs = run_here(weighted(imbalanced(SimpleImputer(), LogisticRegression())))
    np.testing.assert_allclose(pds(theirs), pds(run_here(weighted(LogisticRegression()), "plain")))
    with pytest.raises(creditsim.InputError, match="resamples its rows"):
        run_here(weighted(imbalanced(RandomUnderSampler(), LogisticRegression())))


def spec_beside_its_estimator(folder, shrink, estimator="beside.Own"):
    """Its module takes a number from a second one, which it imports only when it is called."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "factor.py").write_text(f"SHRINK = {shrink}\n")
    late = CELL.replace("    return SHRINK", "    from factor import SHRINK\n    return SHRINK")
    Path(folder, "beside.py").write_text(late)
    spec = own(estimator, C=0.1) | {"name": folder}
    spec["data"]["path"] = "../loans.csv"
    return saved(spec, f"{folder}/spec.yaml")


@pytest.mark.parametrize("estimator", ["beside.Own", "beside:Own", "beside.py:Own"])
def test_a_module_beside_the_spec_is_found(estimator):
    run = run_here(spec_beside_its_estimator("study", 0.5, estimator))
    np.testing.assert_array_equal(pds(run), pds(run_here(own(defined(CELL), C=0.1), "object")))
    assert "auc" in creditsim.open_run("run").replay(run.table("plan")["unit"][0].as_py())
    assert not {"beside", "factor"} & sys.modules.keys()


def test_a_run_that_needed_the_path_resumes_without_it_and_after_a_move(cli):
    spec = spec_beside_its_estimator("study", 0.5)
    path = os.pathsep.join([str(Path("study").absolute()), *sys.path])
    finish(start("run", spec, "--out", "run", "--workers", 0, "--no-report", PYTHONPATH=path))
    Path("study").rename("moved")
    assert len(run_here("moved/spec.yaml").manifest.launches) == 1
    assert cli("score", "run", "loans.csv", "--model", "own").code == 0
    Path("moved/factor.py").write_text("SHRINK = 0.1\n")
    with pytest.raises(creditsim.InputError, match="edited"):
        run_here("moved/spec.yaml")


def test_a_package_beside_the_spec_is_found():
    Path("mine").mkdir()
    Path("mine/__init__.py").touch()
    Path("mine/base.py").write_text(CELL)
    Path("mine/models.py").write_text("from .base import Own\n")
    assert run_here(saved(own("mine.models.Own"))).counts()["done"] == 2


@pytest.mark.parametrize(
    ("file", "code", "estimator", "message"),
    [
        ("beside.py", CELL, "beside.Onw", "Did you mean 'Own'?"),
        ("beside.py", CELL, "absent.py:Own", "no such file"),
        ("beside.py", "1 / 0", "beside.Own", "ZeroDivisionError"),
        ("json.py", CELL, "json.py:Own", "another module is called json"),
    ],
)
def test_a_file_that_gives_no_estimator_is_refused(refused, file, code, estimator, message):
    Path(file).write_text(code)
    assert message in refused("plan", saved(own(estimator)))


@pytest.mark.ray
def test_specs_that_share_workers_each_get_the_modules_beside_them(cli):
    shrinks = {"first": 0.5, "second": 0.2}
    specs = [spec_beside_its_estimator(*pair) for pair in shrinks.items()]
    assert cli("run", *specs, "--workers", 1, "--no-report").code == 0
    for name, shrink in shrinks.items():
        expected = run_here(own(defined(CELL.replace("0.5", str(shrink))), C=0.1), f"{name}_here")
        np.testing.assert_array_equal(pds(creditsim.open_run(f"runs/{name}")), pds(expected))


def test_two_files_of_one_name_cannot_share_their_fits(refused):
    for folder, shrink in {"old": 0.5, "new": 0.2}.items():
        spec_beside_its_estimator(folder, shrink)
    models = {folder: {"estimator": f"{folder}/beside.py:Own"} for folder in ("old", "new")}
    spec = saved(loan_spec(models=models))
    assert "the model old has other code that is also called beside.Own" in refused("plan", spec)
    Path("new/beside.py").rename("new/renamed.py")
    run = run_here(spec, overrides={"models.new.estimator": "new/renamed.py:Own"})
    assert run.compare("brier")["difference"][0].as_py() != 0
