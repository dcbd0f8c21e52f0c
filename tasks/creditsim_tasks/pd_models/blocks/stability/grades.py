"""The view `stability`: how often a loan's grade changes when its model is fitted again.

It is SQL, so that only a run that asks for it computes it.
"""

from collections.abc import Sequence


def stability_sql(cut_offs: Sequence[float]) -> str:
    """Give the SQL. A loan counts once, by the share of its pairs of PDs that differ in grade."""
    grade = " + ".join(["0", *(f"(pd > {cut_off!r}::double::float)::int" for cut_off in cut_offs)])
    place = "study, model, rows, features, balance"
    return f"""
        -- Each place gets a number, by which the loans are grouped far faster than by its names.
        with numbered as materialized (
            select unit, replicate, {place}, (dense_rank() over (order by {place}))::int as place
            from plan where replicate >= 0
        ), graded as (
            select distinct place, replicate, loan, {grade} as grade
            from (select unit, unnest(loan) as loan, unnest(pd) as pd from _records)
            join numbered using (unit) where pd is not null
        ), by_grade as (
            select place, loan, grade, count(*) as times from graded group by all
        ), by_loan as (
            select place, loan,
                1 - sum(times * (times - 1)) / (sum(times) * (sum(times) - 1)) as changed
            from by_grade group by all having sum(times) > 1
        ), book as (
            -- The empty table adds these columns, as nulls, to a book that lacks them.
            select loan, weight, compared
            from (
                from loans union all by name
                select 1::double as weight, true as compared where false
            )
        ), by_place as (
            select place, count(*) as loans,
                fsum(changed * coalesce(weight, 1) order by loan)
                    / fsum(coalesce(weight, 1) order by loan) as changed_grade
            from by_loan join book using (loan) where coalesce(compared, true) group by all
        )
        select {place}, loans, changed_grade
        from by_place join (select distinct place, {place} from numbered) using (place)
        order by all
    """
