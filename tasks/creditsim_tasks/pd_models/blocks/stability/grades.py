"""The view `stability`: how often a loan's grade changes when its model is fitted again.

It is SQL, so that only a run that asks for it computes it.
"""

from collections.abc import Sequence


def stability_sql(cut_offs: Sequence[float]) -> str:
    """Each loan counts once, by the share of the pairs of its test PDs that differ in grade."""
    grade = " + ".join(["0", *(f"(pd > {cut_off!r}::double::float)::int" for cut_off in cut_offs)])
    place = "study, model, rows, features, balance"
    return f"""
        with graded as (
            select distinct {place}, replicate, loan, {grade} as grade
            from (select unit, unnest(loan) as loan, unnest(pd) as pd from _records)
            join plan using (unit) where replicate >= 0 and pd is not null
        ), by_grade as (
            select {place}, loan, grade, count(*) as times from graded group by all
        ), by_loan as (
            select {place}, loan,
                1 - sum(times * (times - 1)) / (sum(times) * (sum(times) - 1)) as changed
            from by_grade group by all having sum(times) > 1
        ), book as (
            -- The empty table adds these columns, as nulls, to a book that lacks them.
            select loan, weight, compared
            from (
                from loans union all by name
                select 1::double as weight, true as compared where false
            )
        )
        select {place}, count(*) as loans,
            fsum(changed * coalesce(weight, 1) order by loan)
                / fsum(coalesce(weight, 1) order by loan) as changed_grade
        from by_loan join book using (loan) where coalesce(compared, true)
        group by all order by all
    """
