"""What people do to a run folder: copy its files, join it with another, move it, damage it."""

import json
import shutil
import signal
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import creditsim
from helpers import CLI, events, finish, loan_spec, run_here, saved, start, toy_spec, wait_until

QUERIES = ["from metrics", "from predictions order by all", "select count(*) from units"]


def answers(run):
    return [run.sql(query) for query in QUERIES] + [run.table("reliability")]


def test_a_copied_file_of_results_counts_once():
    expected = answers(run_here(loan_spec()))
    for path in list(Path("run/results").iterdir()):
        shutil.copy(path, path.with_stem(f"{path.stem} - Copy"))
    assert answers(creditsim.open_run("run")) == expected


def test_two_folders_of_one_spec_can_be_joined():
    run_here(loan_spec(replicates=3))
    expected = answers(run_here(loan_spec(replicates=5), "other"))
    shutil.copytree("other/results", "run/results", dirs_exist_ok=True)
    joined = run_here(loan_spec(replicates=5))
    assert len(joined.manifest.launches) == 1
    assert answers(joined) == expected


def test_the_remedy_for_a_damaged_manifest_works_on_a_copy_too():
    run_here(toy_spec())
    Path("run/manifest.json").write_text("")
    Path("run/.lock").unlink()
    with pytest.raises(creditsim.InputError, match="delete that file and run its spec again"):
        run_here(toy_spec())
    Path("run/manifest.json").unlink()
    assert run_here(toy_spec()).counts()["done"] == len(events("compute")) == 8


def test_a_damaged_view_is_written_again():
    run_here(loan_spec())
    sound = {path: pq.read_table(path) for path in Path("run/views").iterdir()}
    for path in sound:
        content = bytearray(path.read_bytes())
        content[40] ^= 0xFF
        path.write_bytes(content)
    run_here(loan_spec())
    for path, table in sound.items():
        assert pq.read_table(path, page_checksum_verification=True).equals(table)


def waiting(gate, command=CLI):
    saved(toy_spec(models={"a": {"waits_for": str(gate)}}))
    driver = start("run", "spec.yaml", "--out", "run", "--workers", 0, command=command)
    wait_until(lambda: events("compute"))
    return driver


def test_a_run_whose_folder_is_moved_stops_and_resumes_there(tmp_path):
    driver = waiting(gate := tmp_path / "gate")
    Path("run").rename("moved")
    gate.touch()
    assert "has been moved or deleted" in finish(driver, 3)
    assert not Path("run").exists()
    assert run_here("spec.yaml", "moved").counts()["done"] == 4


@pytest.mark.parametrize(
    ("prefix", "code"), [(["env", "--default-signal=HUP"], 130), (["nohup"], 0)]
)
def test_a_closed_terminal_stops_a_run_cleanly_unless_under_nohup(tmp_path, prefix, code):
    driver = waiting(gate := tmp_path / "gate", [*prefix, *CLI])
    driver.send_signal(signal.SIGHUP)
    if not code:
        gate.touch()
    assert ("To resume" in finish(driver, code)) == bool(code)


def test_a_run_on_two_kinds_of_processor_says_so(monkeypatch):
    assert not any("processor" in one for one in run_here(toy_spec(2)).cautions())
    assert json.loads(Path("run/manifest.json").read_text())["launches"][0]["processors"]
    monkeypatch.setattr("creditsim.execution.worker.processor_kind", lambda: "another")
    assert any("kinds of processor (" in one for one in run_here(toy_spec(4)).cautions())
