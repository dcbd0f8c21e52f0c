"""A factor may have the name of a column of the stored units."""

import pytest

from simulations import simulate


@pytest.mark.parametrize("name", ["error", "traceback", "warning", "warnings"])
def test_failures_and_warnings_are_still_read(name):
    methods = {"broken": lambda data: 1 / data, "sound": float}
    run = simulate(lambda **_: 0, methods, factors={name: ["a"]}, replicates=2)
    assert run.failures()["error"].to_pylist() == ["ZeroDivisionError: division by zero"]
    assert "2 failed" in run.cautions()[0]
    assert run.table("warnings").num_rows == 0
