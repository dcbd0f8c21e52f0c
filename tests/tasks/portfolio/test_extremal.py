"""Each extremal law has the stated p, ρ and risk, in exact arithmetic."""

from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from creditsim_tasks.portfolio import es_bounds, extremal_laws, rho_range, var_bounds


def risk(law, alpha):
    var = min(k for k in law if sum(law[j] for j in law if j <= k) >= alpha)
    return var, var + sum((k - var) * law[k] for k in law if k > var) / (1 - alpha)


@settings(max_examples=500)
@given(
    st.sampled_from([2, 3, 4, 7, 10, 25, 100, 6000, 1_000_000]),
    st.integers(0, 40).map(lambda n: Fraction(n, 40)),
    st.sampled_from([Fraction(n, 1000) for n in (100, 500, 750, 900, 950, 990, 999)]),
    st.none() | st.integers(-20, 20).map(lambda n: Fraction(n, 20)),
)
def test_the_laws_attain_the_bounds(size, pd, alpha, rho):
    if rho is not None and rho < rho_range(size, float(pd))[0] + 1e-9:
        rho = -rho
    arguments = (size, float(pd), float(alpha), None if rho is None else float(rho))
    laws = extremal_laws(*arguments)
    for law in laws:
        assert all(0 <= k <= size and chance > 0 for k, chance in law.items())
        assert sum(law.values()) == 1
        assert sum(k * law[k] for k in law) == size * pd
        if rho is not None:
            both = sum(k * (k - 1) * law[k] for k in law) / (size * (size - 1))
            assert both == pd * pd + rho * pd * (1 - pd)
    assert (risk(laws.var_min, alpha)[0], risk(laws.var_max, alpha)[0]) == var_bounds(*arguments)
    found = [float(risk(law, alpha)[1]) for law in (laws.es_min, laws.es_max)]
    assert found == pytest.approx(es_bounds(*arguments), rel=1e-12)
