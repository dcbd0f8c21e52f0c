"""Rating scales, and merging their grades."""

from itertools import combinations

import numpy as np
import pytest

from creditsim_tasks.irb import ScaleRules, grade_loans, merge_grades

CUT_OFFS = (0.01, 0.02, 0.05, 0.08, 0.12, 0.25, 0.9)


def gaps_if_passing(defaults, pd, cut_offs, rules):
    members = [
        (pd > low) & (pd <= high) for low, high in zip((-1, *cut_offs), (*cut_offs, 1), strict=True)
    ]
    if min(grade.sum() for grade in members) < rules.min_grade_size:
        return None
    rates = [defaults[grade].mean() for grade in members]
    gaps = [abs(pd[grade].mean() - rate) for grade, rate in zip(members, rates, strict=True)]
    return (
        sorted(gaps, reverse=True)
        if max(gaps) <= rules.tolerance and all(np.diff(rates) > 0)
        else None
    )


def test_merging_matches_brute_force():
    sizes = set()
    for seed in range(120):
        rng = np.random.default_rng(seed)
        pd = rng.beta(0.7, 8, rng.integers(30, 2500))
        defaults = rng.random(len(pd)) < pd * rng.uniform(0.6, 1.4)
        rules = ScaleRules(rng.choice([0.01, 0.02, 0.05]), rng.choice([1, 25]))
        passing = [
            (-count, gaps, list(kept))
            for count in range(len(CUT_OFFS) + 1)
            for kept in combinations(CUT_OFFS, count)
            if (gaps := gaps_if_passing(defaults, pd, kept, rules))
        ]
        found = merge_grades(defaults, pd, CUT_OFFS, rules)
        assert found == (min(passing)[2] if passing else None)
        assert found is None or rules.passes(grade_loans(defaults, pd, found))
        sizes.add(None if found is None else len(found))
    assert {None, 1, 3, 5} <= sizes


def test_the_boundaries_of_the_rules():
    pd = np.full(100, 0.05, dtype=np.float32)
    assert list(grade_loans(np.zeros(100), pd, [0.05, 0.1]).number) == [1]
    assert merge_grades(np.arange(100) < 3, pd) == []
    assert merge_grades(np.arange(100) < 2, pd) is None
    level = grade_loans(np.zeros(200), np.repeat([0.005, 0.015], 100), [0.01])
    assert not ScaleRules().passes(level)


def test_cut_offs_in_percent_or_out_of_order_are_refused():
    with pytest.raises(ValueError, match="percentage"):
        merge_grades([0, 1], [0.1, 0.2], [1, 2, 3])
    with pytest.raises(ValueError, match="must rise"):
        merge_grades([0, 1], [0.1, 0.2], [0.2, 0.1])
