"""Work is what is planned minus what is stored. The fits are counted as they are executed."""

import json
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

import creditsim
from creditsim.running.keys import unit_key
from creditsim.store.files import publishing
from creditsim.task import digest, named_seed
from helpers import events, folder_content, run_here, saved, toy_spec


def fits_of(spec, out="run", **options):
    before = len(events("compute"))
    run_here(spec, out, **options)
    return len(events("compute")) - before


def test_only_what_is_new_is_computed():
    assert fits_of(toy_spec(4)) == 8
    assert fits_of(toy_spec(4)) == 0
    assert fits_of(toy_spec(6)) == 4
    assert fits_of(toy_spec(6), overrides={"models.third": {"shift": 3}}) == 6
    assert fits_of(toy_spec(6), overrides={"models.low.shift": -1}) == 6
    assert fits_of(toy_spec(6)) == 0
    assert fits_of(toy_spec(6, seed=5)) == 12


def test_labels_order_and_spelling_are_no_part_of_a_key():
    run_here(toy_spec())
    models = {"b": {"noise": 0.1, "shift": 1}, "a": {"noise": 0.1, "shift": 0}}
    assert fits_of(toy_spec(name="other", models=models, studies={"x": {"runs": 4}})) == 0


def test_studies_share_units_and_each_draw_is_prepared_once():
    studies = {"short": {"replicates": 3}, "long": {"replicates": 5, "size": [10, 20]}}
    run = run_here(toy_spec(studies=studies))
    assert len(events("compute")) == 20
    assert len(events("prepare")) == 10
    assert len(run.table("metrics")) == 26
    assert len(run.table("units")) == 20


def test_an_extended_run_equals_one_made_at_once():
    run_here(toy_spec(2), overrides={"models.high": None})
    assert run_here(toy_spec(5)).table("metrics") == run_here(toy_spec(5), "other").table("metrics")


def test_views_show_the_current_spec_and_earlier_units_stay():
    run_here(toy_spec(5))
    assert len(run_here(toy_spec(2)).table("metrics")) == 4
    assert len(pd.read_parquet("run/results")) == 10
    assert len(pd.read_parquet("run/views/metrics.parquet")) == 4


def test_the_stored_spec_runs_again_as_it_is():
    run_here(toy_spec())
    assert fits_of("run/spec.yaml") == 0


def test_a_failure_is_recorded_and_the_rest_go_on(cli):
    spec = saved(toy_spec(models={"fine": {}, "shaky": {"fails_on": [1, 3]}}))
    outcome = cli("run", spec, "--workers", 0)
    assert outcome.code == 1
    assert outcome.err.count("the toy broke") == 1
    assert "Failed in 2 of the units of shaky: RuntimeError: the toy broke" in outcome.err
    run = creditsim.open_run("runs/toy")
    assert run.counts() == {"planned": 8, "done": 6, "failed": 2, "remaining": 0}
    assert "in compute" in run.failures()["traceback"][0].as_py()
    assert run.compare()["replicates"].to_pylist() == [2]
    assert "incomplete" in cli("compare", "runs/toy").err


def test_failed_units_run_again_only_when_asked():
    Path("fault").touch()
    spec = toy_spec(models={"a": {"fails_while": "fault"}})
    assert run_here(spec).summary()["mean"].to_pylist() == [None]
    Path("fault").unlink()
    assert fits_of(spec) == 0
    assert fits_of(spec, retry_failed=True) == 4
    assert creditsim.open_run("run").table("units")["status"].to_pylist() == ["done"] * 4


def test_a_needed_unit_runs_once_and_is_stored_for_later_replicates():
    models = {"plain": {"shift": 7}, "later": {"needs": {"shift": 7}}}
    assert fits_of(toy_spec(3, models=models)) == 7
    assert fits_of(toy_spec(5, models=models)) == 4
    run = creditsim.open_run("run")
    [first] = run.sql("from metrics where model = 'plain' and replicate = 0")["value"].to_pylist()
    assert run.sql("from metrics where metric = 'handed'")["value"].to_pylist() == [first] * 5
    assert fits_of(toy_spec(5, models=models), overrides={"models.later.needs.shift": 8}) == 6


def test_units_fail_with_the_one_they_need_and_recover_with_it():
    Path("fault").touch()
    spec = toy_spec(3, models={"later": {"needs": {"fails_while": "fault"}}})
    assert run_here(spec).failures()["units"].to_pylist() == [3, 1]
    Path("fault").unlink()
    assert run_here(spec, retry_failed=True).counts()["done"] == 4


def test_bad_input_changes_nothing_that_is_stored(refused):
    run_here(toy_spec())
    before = folder_content("run")
    refused("run", saved(toy_spec(seed="x")), "--out", "run")
    assert "holds a run of the task toy" in refused("run", "quickstart", "--out", "run")
    assert folder_content("run") == before


@pytest.mark.parametrize("content", [None, "not json", "[]", '{"name": "a web app"}'])
def test_a_folder_that_is_not_a_run_is_left_alone(refused, content):
    Path("mine").mkdir()
    Path("mine/spec.yaml").write_text("precious")
    if content:
        Path("mine/manifest.json").write_text(content)
    before = folder_content("mine")
    assert "not a run" in refused("run", saved(toy_spec()), "--out", "mine")
    for command in ("status", "summary", "compare"):
        assert "not a run" in refused(command, "mine")
    assert folder_content("mine") == before


def test_a_newer_format_is_refused(refused):
    manifest = run_here(toy_spec()).path / "manifest.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 99}))
    assert "Upgrade creditsim" in refused("summary", "run")
    assert "Upgrade creditsim" in refused("run", saved(toy_spec()), "--out", "run")


def test_a_second_writer_is_refused(refused):
    run_here(toy_spec())
    with FileLock("run/.lock"):
        assert "another process" in refused("run", saved(toy_spec(9)), "--out", "run")


def test_a_failed_write_leaves_the_old_file():
    path = Path("folder/file")
    with publishing(path) as file:
        file.write(b"old")
    with pytest.raises(ZeroDivisionError), publishing(path) as file:
        file.write(b"half") / 0
    assert folder_content("folder") == {path: b"old"}


def test_keys_and_seeds_never_change():
    # Stored runs depend on these. They are BLAKE2b-128 of the JSON text, as b2sum -l 128 gives.
    assert digest({"b": 1, "a": [0.5, None]}) == "5f5ece585a7e27f0eafc34dfbbea64eb"
    assert unit_key("job", 3) == "d60bf489082123a363d0e6a79559e756"
    assert named_seed(1, "split") == 0x0F06A0967C90C10416109950FF94167C
