"""A book too large for one plain array gives the same results, or is refused in time."""

import numpy as np
import pytest

import creditsim
from creditsim.system import resources
from creditsim_tasks import matrices
from creditsim_tasks.data.reading import typed_files
from creditsim_tasks.matrices import gather
from helpers import loan_frame, run_here

MODELS = {
    "logit": {},
    "cart": {"tune": {"max_depth": [2, 4]}},
    "xgboost": {"backend": "kernel", "n_estimators": 10},
}


@pytest.fixture
def everything_is_large(monkeypatch):
    def switch():
        monkeypatch.setattr(matrices, "MAX_PLAIN_CELLS", 100)
        monkeypatch.setattr(matrices, "_BLOCK_CELLS", 500)
        monkeypatch.setattr(typed_files, "_MAX_CELLS_AT_ONCE", 100)

    return switch


def test_it_has_the_keys_and_the_pds_of_a_small_one(everything_is_large):
    frame = loan_frame(900)
    frame["branch"] = [f"b{row % 300}" for row in range(900)]
    frame.to_parquet("loans.parquet")
    study = {"replicates": 2, "features": [4, "all"], "balance": ["none", "smote"]}
    spec = {
        "task": "pd_models",
        "data": {"path": "loans.parquet", "target": "bad"},
        "models": MODELS,
        "balance_to": 0.5,
        "studies": {"all": study},
    }
    small = run_here(spec, "small")
    everything_is_large()
    large = run_here(spec, "large")
    assert large.counts()["done"] == 24
    assert large.table("plan") == small.table("plan")
    query = "select pd from predictions order by features, balance, model, replicate, data_row"
    np.testing.assert_allclose(large.sql(query)["pd"], small.sql(query)["pd"], atol=1e-6)


def test_few_valued_columns_take_a_byte_and_rows_are_not_copied(everything_is_large):
    everything_is_large()
    rows = np.arange(5000)
    late = np.where(rows < 4500, 0, rows)
    columns = [rows % 256, np.where(rows % 3, 0.1, np.nan), rows % 257, late, 0 * rows]
    large = gather(columns, (5000, 5))
    assert large.nbytes == 5000 * (1 + 1 + 4 + 4 + 1)
    taken = matrices.take_rows(matrices.take_rows(large, rows[::-1]), rows[::2])
    assert taken.columns is large.columns
    expected = np.array(columns, np.float32).T[::-1][::2]
    np.testing.assert_array_equal(matrices.plain(taken), expected)
    np.testing.assert_array_equal(np.concatenate(list(matrices.blocks_of(taken))), expected)


def test_a_book_that_cannot_be_held_is_refused_before_it_is_made():
    spec = {
        "task": "pd_models",
        "data": {"synthetic": "bank", "rows": 50_000_000, "features": 9000},
    }
    with pytest.raises(creditsim.InputError, match=r"9,000 features needs at least 842\.8 GiB"):
        creditsim.plan(spec)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_book_that_cannot_be_fitted_is_refused_before_any_unit(monkeypatch, workers):
    monkeypatch.setattr(resources, "available_memory", lambda: 2**28)
    spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 2000, "features": 10}}
    with pytest.raises(creditsim.InputError, match=r"needs at least \d\.\d GiB .* 0\.2 GiB free"):
        creditsim.run(spec, "run", workers=workers)
