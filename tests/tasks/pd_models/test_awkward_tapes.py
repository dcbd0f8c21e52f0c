"""Back-tests of tapes as banks keep them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from creditsim_tasks import irb
from helpers import run_here, saved
from tapes import PDS, YEARLY, first_page, monthly_tape, rows, tape, tape_spec

IN_MONEY = {"master_scale": PDS, "exposure": "ead"}


def warnings_of(run):
    return " ".join(run.cautions())


def test_monthly_snapshots_give_the_decembers_alone():
    book = monthly_tape().assign(ead=100)
    monthly = run_here(tape_spec(book, capital=IN_MONEY), "monthly")
    yearly = run_here(tape_spec(book[book.month % 12 == 0], capital=IN_MONEY), "yearly")
    for view in ("back_test", "migration", "capital"):
        assert monthly.table(view) == yearly.table(view)
    assert rows(monthly, "capital").exposure.tolist() == [50_000] * 3
    assert "only those of 2018-12-31, 2019-12-31, 2020-12-31 count" in " ".join(monthly.notes)


def dates_judged(book, **changes):
    """Give the dates of the rows that count, each of which must count whole."""
    spec = tape_spec(book.assign(ead=1), capital=IN_MONEY, **changes)
    run = run_here(spec)
    judged = book.iloc[rows(run, "loans").data_row - 1]
    assert len(judged) == book.day.isin(judged.day).sum() == rows(run, "capital").exposure.sum()
    return sorted(set(judged.day)), warnings_of(run)


DECEMBERS = ["2018-12-31", "2019-12-31", "2020-12-31"]


def test_a_stray_first_date_does_not_take_the_place_of_the_tape():
    book = monthly_tape(25).query("month % 3 == 0")
    dates, warnings = dates_judged(pd.concat([book.head(5).assign(day="2017-11-15"), book]))
    assert dates == ["2017-11-15", *DECEMBERS]
    assert "the first period, 2017, has only 5 loans before 500" in warnings
    assert "2017-11-15 are not whole periods from the others" in warnings


def test_a_quarterly_tape_that_turns_yearly_keeps_its_later_years():
    book = monthly_tape(37).query("month > 0 and month % (3 + 9 * (month > 12)) == 0")
    assert dates_judged(book) == ([*DECEMBERS[1:], "2021-12-31"], "")


def test_a_year_that_lacks_its_snapshot_takes_the_nearest():
    dates, warnings = dates_judged(monthly_tape(25).query("month != 12"))
    assert dates == ["2018-12-31", "2019-11-30", "2020-12-31"]
    assert "2019-11-30 are not whole periods from the others" in warnings


@pytest.mark.parametrize("change", ["grows", "turns over"])
def test_the_snapshots_of_a_changing_book_are_found(change):
    book = monthly_tape(25).query("month > 0")
    if change == "grows":
        book = book.query("obligor % 3 == 0 or month > 16")
    else:
        book = book.assign(obligor=book.obligor * 10 + (book.month + book.obligor) // 9 % 10)
    assert dates_judged(book)[0] == ["2019-01-31", "2020-01-31"]


def test_two_systems_month_ends_are_one_snapshot():
    book = monthly_tape(25).query("month in (3, 6, 15, 18)")
    fridays = book.day.replace({"2019-03-31": "2019-03-29", "2019-06-30": "2019-06-28"})
    book = book.assign(day=book.day.where(book.obligor % 5 < 3, fridays))
    assert dates_judged(book)[0] == ["2019-03-29", "2019-03-31", "2020-03-31"]


def test_obligors_whose_year_ends_in_spring_count_beside_those_of_december():
    book = tape(2, 400)
    book.loc[book.obligor.str[-1].isin(list("012")), "day"] = book.day.str[:4] + "-03-31"
    again = book[book.day.str.endswith("03-31")].assign(day=book.day.str[:4] + "-09-30")
    assert dates_judged(pd.concat([book, again]))[0] == sorted(set(book.day))


def test_a_finished_snapshot_counts_though_most_of_its_year_is_open():
    book = monthly_tape(25).query("month > 0")
    book = book.assign(bad=book.bad.where((book.bad == 1) | (book.month < 16)))
    assert dates_judged(book)[0] == ["2019-01-31", "2020-01-31"]


def test_a_default_before_test_from_is_remembered():
    book = tape(2)
    stay = book[(book.bad == 1) & (book.day < "2019")].assign(day="2019-12-31")
    split = YEARLY | {"test_from": "2019-01-01", "after_default": "drop"}
    run = run_here(tape_spec(pd.concat([book, stay]), split=split))
    assert rows(run, "back_test").defaults.tolist() == [book.bad[book.day > "2019"].sum()]


def test_a_flag_on_one_of_an_obligors_loans_is_not_taken_for_a_short_one():
    book = monthly_tape(25).query("month % 3 == 0")
    run = run_here(tape_spec(pd.concat([book, *[book.assign(bad=0)] * 4])))
    expected = book[book.day.isin(DECEMBERS)].groupby("day").bad.sum()
    assert rows(run, "back_test").defaults.tolist() == expected.tolist()


@pytest.mark.parametrize("months_apart", [1, 3])
def test_loans_reviewed_on_different_dates_do_not_stretch_the_horizon(months_apart):
    months = monthly_tape(25).query("month > 0")
    due = np.random.default_rng(0).integers(0, 12 // months_apart, (3, months.obligor.max() + 1))
    book = pd.concat(
        months[months.month % 12 == own[months.obligor] * months_apart].assign(loan=loan, ead=1)
        for loan, own in enumerate(due)
    )
    run = run_here(tape_spec(book, capital=IN_MONEY, losses={}), overrides={"data.id": "loan"})
    year = book.day.str[:4]
    firsts = book.assign(year=year).sort_values("day").groupby(["year", "obligor"]).bad.first()
    assert rows(run, "back_test").defaults.tolist() == firsts.groupby("year").sum().tolist()
    for view in ("capital", "book_losses"):
        exposures = rows(run, view).groupby("period").exposure.first()
        assert exposures.tolist() == book.groupby(year).size().tolist()


def test_no_loan_adds_more_to_es_than_it_can_lose():
    book = tape(1, 50).assign(ead=100.0)
    loans = book.iloc[[0, 0]].assign(obligor="large", rating=["A", "D"], ead=[1e6, 5e3])
    losses = {"exposure": "ead", "lgd": 1.0, "alpha": [0.999]}
    run = run_here(tape_spec(pd.concat([book, loans]), losses=losses))
    # The large obligor's PD is 0.003, so it has defaulted in all of the worst 0.1%.
    assert rows(run, "es_by_loan").contribution[:2].tolist() == pytest.approx([1e6, 5e3], rel=1e-3)


def test_flags_of_one_month_are_not_set_against_the_pds_of_a_year(refused):
    book = monthly_tape(14).assign(bad=lambda frame: frame.now)
    assert "does not look 12 months ahead" in refused("run", saved(tape_spec(book)))
    by_month = YEARLY | {"every": "month", "horizon": "1 month"}
    assert "tested as PDs for 1 month" in warnings_of(run_here(tape_spec(book, split=by_month)))


def test_loans_with_their_own_dates_all_count_once_they_are_named():
    book = pd.concat([tape(2, 400)] * 2, ignore_index=True).assign(ead=10)
    book["loan"] = book.obligor + (book.index >= 800).astype(str)
    earlier = pd.to_timedelta(np.random.default_rng(0).integers(0, 360, len(book)), "D")
    book["day"] = pd.to_datetime(book.day) - earlier
    spec = tape_spec(book, capital=IN_MONEY)
    assert "name the loans' own identifier in data.id" in warnings_of(run_here(spec, "unnamed"))
    named = run_here(spec, overrides={"data.id": "loan"})
    assert rows(named, "capital").exposure.tolist() == [8_000] * 2
    assert rows(named, "back_test").obligors.tolist() == [400] * 2


@pytest.mark.parametrize("studies", [{"a": {"resampling": "none"}}, {"a": {"replicates": 2}}])
def test_an_obligor_is_no_less_concentrated_for_having_several_loans(studies):
    book = tape(2, 60).assign(ead=lambda frame: 1000.0 + 37 * frame.index, debt=1)
    parts = pd.concat([book.assign(ead=book.ead * share) for share in (0.5, 0.3, 0.2)])
    keys = {"studies": studies, "split": YEARLY | {"test_from": "2019-01-01"}}
    keys |= {"losses": {"exposure": "ead", "alpha": [0.99]}}
    whole, split = (
        run_here(tape_spec(one, **keys), f"{len(one)}") for one in (book, parts.sort_index())
    )
    for figure in ("var", "es", "expected_loss"):
        expected = rows(whole, "book_losses")[figure].tolist()
        assert rows(split, "book_losses")[figure].tolist() == pytest.approx(expected, rel=1e-4)
    largest = rows(whole, "es_by_loan").contribution[0]
    assert rows(split, "es_by_loan").contribution[0] == pytest.approx(largest / 2, rel=1e-3)


def test_losses_take_what_they_leave_unsaid_from_capital():
    book = tape(1, 100).assign(ead=10, severity=0.8)
    capital = IN_MONEY | {"lgd": "severity", "asset_class": "corporate"}
    run = run_here(tape_spec(book, capital=capital, losses={"alpha": [0.99]}))
    assert run.spec.losses.asset_correlation == "corporate"
    expected = 8 * book.rating.map(PDS).sum()
    assert rows(run, "book_losses").expected_loss[0] == pytest.approx(expected)


def test_a_year_of_which_only_the_defaults_are_known_is_left_out():
    book = tape(3)
    book.loc[(book.day > "2020") & (book.bad == 0), "bad"] = np.nan
    book.loc[:9, "bad"] = np.nan
    run = run_here(tape_spec(book))
    assert rows(run, "back_test").obligors.tolist() == [1190, 1200]
    assert "most rows of 2020 have no outcome, so all 1,200 are left out" in warnings_of(run)
    assert "10 rows have no outcome" in warnings_of(run)


def test_the_auc_is_of_obligors_however_many_loans_one_has():
    book = tape(1)
    large = book[book.bad == 1].sort_values("rating").iloc[[0] * 60]
    plain = rows(run_here(tape_spec(book), "plain"), "back_test")
    run = run_here(tape_spec(pd.concat([book, large])))
    figures = ["auc", "auc_low", "auc_high"]
    assert rows(run, "back_test")[figures].equals(plain[figures])
    assert rows(run, "metrics").set_index("metric").value["auc"] == pytest.approx(plain.auc[0])


def test_an_obligor_is_in_default_with_all_its_loans_and_that_grade_widens_no_scale():
    book = tape(2)
    stay = book[(book.bad == 1) & (book.day < "2019")].assign(day="2019-12-31")
    with_them = pd.concat([book, stay.assign(rating="X", bad=np.nan), stay.assign(rating="B")])
    run = run_here(tape_spec(with_them, capital={"master_scale": PDS | {"X": 1}}), "with")
    plain = run_here(tape_spec(book))
    for view in ("master_scale", "migration_bandwidths"):
        assert run.table(view) == plain.table(view)
    assert "no outcome" not in warnings_of(run)


def test_a_single_year_gets_the_same_verdict_with_its_date_as_without():
    scale = {"master_scale": {grade: pd_ / 3 for grade, pd_ in PDS.items()}}
    for name, split in {"dated": YEARLY, "undated": {}}.items():
        run = run_here(tape_spec(tape(1, 3000), split=split, capital=scale), name)
        assert rows(run, "answer").calibration[0].startswith("fails")


def test_a_few_stray_rows_in_a_last_period_are_warned_of():
    book = tape(2)
    book = pd.concat([book, book.tail(30).assign(day="2020-01-20", obligor=range(30))])
    assert "2020, has only 30 loans after 1,200" in warnings_of(run_here(tape_spec(book)))


def test_a_sample_of_the_good_loans_is_weighted_throughout():
    book = tape(1, 6000)
    book = book[(book.bad == 1) | (book.index % 10 == 0)]
    book = book.assign(weight=np.where(book.bad, 1, 10))
    run = run_here(tape_spec(book), overrides={"data.weight": "weight"})
    sizes = book.groupby("rating").weight.sum()
    text, _ = first_page(run)
    assert f"{sizes.idxmax()}, holds {sizes.max() / sizes.sum():.1%}" in text
    assert f"{book.bad @ book.weight / sizes.sum():.2%} when weighted" in text
    assert f"is {irb.ecb_herfindahl_index(sizes):.3f}" in text
    assert not run.cautions()


@pytest.mark.parametrize(("factor", "has_scale"), [(1, True), (1.1, False)])
def test_init_makes_no_grades_of_pds_that_were_recalibrated(cli, factor, has_scale):
    book = tape()
    book["rating"] = book.rating.map(PDS) * np.where(book.day > "2021", factor, 1)
    book.to_csv("b.csv", index=False)
    assert cli("init", "b.csv", "--target", "bad", "--incumbent", "rating").code == 0
    assert ("master_scale" in Path("b.yaml").read_text()) == has_scale


def test_init_takes_a_facilitys_identifier_and_an_exposure_for_no_features(cli):
    book = pd.concat([tape(2, 300)] * 2, ignore_index=True)
    book["facility_id"] = book.obligor + (book.index >= 600).astype(str)
    book.assign(ead=book.index % 17).to_csv("b.csv", index=False)
    assert cli("init", "b.csv", "--target", "bad", "--incumbent", "rating").code == 0
    spec = Path("b.yaml").read_text()
    for line in ("resampling: none", "id: facility_id", "group: obligor", "exposure: ead"):
        assert line in spec


def test_init_takes_the_scale_from_a_column_of_pds_beside_the_grades(cli):
    book = tape(2)
    book.assign(PD=book.rating.map(PDS)).to_csv("b.csv", index=False)
    assert cli("init", "b.csv", "--target", "bad", "--incumbent", "rating").code == 0
    grades = rows(run_here("b.yaml"), "master_scale")
    assert dict(zip(grades.grade, grades.pd, strict=True)) == PDS


def test_a_target_that_never_has_its_positive_value_is_warned_of():
    spec = tape_spec(tape(1).assign(bad="Default"))
    run = run_here(spec, overrides={"data.positive": "Defaulted"})
    assert "no loan counts as a default, since 'bad' has only 'Default'" in warnings_of(run)
