"""Joins of the large views stay small, and what does not fit goes to a private folder."""

import gc
import tempfile
from pathlib import Path

import numpy as np
import pytest

import creditsim
from helpers import loan_frame, loan_spec, run_here

JOINED = """
    select corr(a.pd, b.pd) from predictions a join predictions b using (replicate, data_row)
    where a.model = 'cart' and b.model = 'logit'
"""


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr("creditsim.results.catalog.available_memory", lambda: 0)
    return folder


def test_two_models_are_joined_loan_by_loan(scratch):
    run = run_here(loan_spec(loan_frame(20_000), replicates=8))
    pds = run.table("predictions").to_pandas().pivot_table("pd", ["replicate", "data_row"], "model")
    expected = pytest.approx(np.corrcoef(pds["cart"], pds["logit"])[0, 1])
    # Every loan with every other would take gigabytes, so it would have to spill.
    assert run.sql(f"set max_temp_directory_size = '1KB'; {JOINED}")[0][0].as_py() == expected
    other = run_here(loan_spec(loan_frame(20_000), replicates=8), "it's another")
    across = f"{JOINED} and a.run = 'run' and b.run = 'it''s another'"
    assert creditsim.query([run, other], across)[0][0].as_py() == expected


def test_a_query_spills_privately_and_leaves_nothing(scratch, monkeypatch):
    monkeypatch.setattr("creditsim.results.catalog._MIN_MEMORY", 2**26)
    run = run_here(loan_spec())
    sorted_text = "select md5(range::text) as text from range(1_500_000) order by text"
    query = (
        f"select count(*) from (select lag(text) over (order by text) as x from ({sorted_text}))"
    )
    assert run.sql(f"set threads = 1; {query} where x > ''")[0][0].as_py() == 1_499_999
    with pytest.raises(creditsim.InputError, match="each join has all its keys"):
        run.sql(f"set max_temp_directory_size = '1KB'; {query} where x > ''")
    assert not Path(".tmp").exists()
    del run
    gc.collect()
    assert not list(scratch.iterdir())
