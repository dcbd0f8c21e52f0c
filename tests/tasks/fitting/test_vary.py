"""`vary` gives a model for each value of a setting."""

import pytest

import creditsim
from helpers import loan_spec, run_here


def test_each_value_is_the_model_that_one_would_write_by_hand():
    by_hand = {f"depth {n}": {"learner": "cart", "max_depth": n} for n in (2, 4)}
    expected = run_here(loan_spec(models=by_hand)).summary("auc")["mean"]
    run = run_here(loan_spec(models={"cart": {"vary": {"max_depth": [2, 4]}}}))
    assert list(run.spec.models) == ["cart[max_depth=2]", "cart[max_depth=4]"]
    assert run.summary("auc")["mean"] == expected
    assert len(run_here("run/spec.yaml").manifest.launches) == 1


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"vary": {"max_dept": [2]}}, r"vary\.max_dept.*max_depth"),
        ({"vary": {"max_depth": [2, -1]}}, r"vary\.max_depth"),
        ({"vary": {"max_depth": [2]}, "tune": {"max_depth": [1, 2]}}, "tuned cannot vary"),
    ],
)
def test_a_mistake_is_named_where_it_was_written(entry, said):
    with pytest.raises(creditsim.InputError, match=said):
        run_here(loan_spec(models={"cart": entry}))
