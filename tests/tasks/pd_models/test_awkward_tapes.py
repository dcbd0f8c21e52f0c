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
