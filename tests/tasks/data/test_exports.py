"""Exports as banks write them: each must give the loans of the plain file, or say why not."""

import bz2
import datetime
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter
from babel.dates import format_date

from creditsim import InputError
from creditsim_tasks.data.source import LoanSource
from helpers import loan_spec, run_here, saved

COUNT = 120


@pytest.fixture
def plain():
    rng = np.random.default_rng(3)
    return pd.DataFrame(
        {
            "balance": rng.integers(700, 80_000, COUNT),
            "rate": rng.integers(10, 199, COUNT) / 1000,
            "purpose": rng.choice(["Car", "Home Repair", "Study"], COUNT),
            "granted": pd.date_range("2011-01-01", periods=COUNT, freq="MS"),
            "bad": (rng.random(COUNT) < 0.3).astype(int),
        }
    )


def load(source, **settings):
    if isinstance(source, pd.DataFrame):
        source.to_csv("loans.csv", index=False)
        source = "loans.csv"
    return LoanSource.parse({"path": source, "target": "bad", **settings}).load(could_group=True)


def assert_same(loans, frame):
    expected = LoanSource(table=frame, target="bad").load()
    assert loans.features == expected.features
    np.testing.assert_array_equal(loans.values, expected.values)
    assert loans.content_hash() == expected.content_hash()


def said(loans):
    return " ".join(loans.notes)


def grouped(amount, mark):
    return f"{amount:,}".replace(",", mark)


@pytest.mark.parametrize(
    ("column", "spell"),
    [
        ("balance", lambda n: f"{grouped(n, '.')},-"),
        ("balance", lambda n: f"€ {grouped(n, '.')},--"),
        ("balance", lambda n: f"Fr. {grouped(n, chr(39))}.–"),
        ("balance", lambda n: f"{grouped(n, ' ')}:-"),
        *(
            ("balance", form.format)
            for form in ("SEK {}", "{} Kč", "{}zł", "kr {}", "HK${}", "{} ₽")
        ),
        ("balance", lambda n: f"{n / 1000:g}k" if n > 999 else str(n)),
        ("balance", lambda n: f"${n / 1000:g}K" if n < 50_000 else f"${n / 1e6:g}M"),
        ("rate", "{:.1%} p.a.".format),
        *(
            ("granted", lambda day, locale=locale: format_date(day, "d MMMM y", locale))
            for locale in ("fr", "it", "nl", "pl", "pt", "ru", "sv", "tr")
        ),
        *(
            ("granted", f"{{:{form}}}".format)
            for form in (
                *("%b-%y", "%B '%y", "%Y-%m-%d 23:10:00 CEST", "%d-%b-%y 11.10.00.000000 PM"),
                *(
                    "%Y-%m-%d-23.10.00.000000",
                    "%a %b %d 23:10:00 UTC %Y",
                    "%b %d %Y 11:10:00:000PM",
                ),
                "%Y-%m-%dT23:10:00+01:00[Europe/Paris]",
            )
        ),
        ("purpose", lambda level: f"\x1b[1m{level}\x07"),
    ],
)
def test_ordinary_spellings(plain, column, spell):
    assert_same(load(plain.assign(**{column: plain[column].map(spell)})), plain)


@pytest.mark.parametrize("form", ["A{}", "{}B", "XYZ{}", "RM{}", "Plan-{}", "Pro-{}", "Jul {}"])
def test_codes_stay_text(plain, form):
    codes = [form.format(11 + row % 9) for row in range(COUNT)]
    assert load(plain.assign(code=codes)).kinds["code"] == "text"


@pytest.mark.parametrize("dates", [None, "sas", "excel"])
def test_months_as_numbers_are_never_counts_of_days(plain, dates):
    months = plain.assign(granted=plain["granted"].dt.strftime("%Y%m"))
    assert_same(load(months, types={"granted": "date"}, dates=dates), plain)
    with pytest.raises(InputError, match=r"is a number, not a date. Correct it"):
        load(plain.assign(granted=190_726), types={"granted": "date"}, dates="sas")


def test_the_advice_on_a_month_of_zero_works(plain):
    months = plain.assign(granted=plain["granted"].dt.strftime("%Y%m").mask(plain.index < 2, "0"))
    with pytest.raises(InputError, match="under this column's name"):
        load(months, types={"granted": "date"})
    loans = load(months, types={"granted": "date"}, missing={"granted": 0})
    assert_same(loans, plain.assign(granted=plain["granted"].mask(plain.index < 2)))


def test_levels_are_merged_unless_they_are_exact(plain):
    spellings = (str, str.upper, lambda level: level.lower().replace(" ", "_") + ".")
    mixed = plain.assign(purpose=[spellings[n % 3](one) for n, one in enumerate(plain["purpose"])])
    loans = load(mixed)
    assert_same(loans, plain)
    assert "data.exact" in said(loans)
    assert len(load(mixed, exact="Purpose").levels["purpose"]) == 9
    ratings = np.resize(["A", "A-", "A+", "AA"], COUNT)
    assert len(load(plain.assign(rating=ratings)).levels["rating"]) == 4


@pytest.mark.parametrize("word", [".Z", "._", "#NAME?", "#WERT!", "#¡DIV/0!", "Inf", "-∞"])
@pytest.mark.parametrize("decimal", ".,")
def test_what_is_no_number_is_missing(plain, word, decimal):
    rates = plain["rate"].astype(str).str.replace(".", decimal).mask(plain.index < 7, word)
    loans = load(plain.assign(rate=rates))
    assert_same(loans, plain.assign(rate=plain["rate"].mask(plain.index < 7)))
    assert ("Infinite values, read as missing: rate (7)" in said(loans)) == (word in ("Inf", "-∞"))


def test_missing_codes_by_column(plain):
    frame = plain.assign(tenure=np.resize([-1, 4, 9], COUNT), notches=np.resize([-1, 0], COUNT))
    loans = load(frame, missing={"Tenure": -1})
    assert list(np.isnan(loans.values[:, -2:]).sum(axis=0)) == [40, 0]
    assert "tenure (40), notches (60)" in said(load(frame, missing=[-1]))
    with pytest.raises(InputError, match="unknown column 'tenor'"):
        load(frame, missing={"tenor": -1})


def test_a_status_with_several_values(plain):
    frame = plain.assign(
        bad=np.resize(["Written-off", "Late", "Paid", "Paid", "Open", "Sold"], COUNT)
    )
    with pytest.raises(InputError, match=r"loans.csv, row 2. List .* data.negative"):
        load(frame)
    loans = load(frame, positive=["written off", "Late"], negative=["Paid", "Sold"])
    assert (len(loans), loans.defaults.sum()) == (100, 40)
    assert "no outcome: 'Open' in 20" in said(loans)
    assert "count as good loans: 'Paid' in 40, 'Wri" in said(load(frame, positive=["Late"]))
    for wrong in ({"positive": ["Late", "Lat"]}, {"positive": "Late", "negative": "late"}):
        with pytest.raises(InputError, match=r"no value 'Lat'|also in data.positive"):
            load(frame, **wrong)


def test_no_loan_is_taken_for_a_header_or_a_footer(plain):
    frame = plain.astype(str).assign(bad=np.where(plain["bad"], "y", "paid"))
    frame.loc[:1, ["balance", "rate", "granted"]] = "tbc"
    with pytest.raises(InputError, match=r"row 2, column 'balance'.*data.missing"):
        load(frame, positive="y")
    assert len(load(frame, positive="y", missing="tbc")) == COUNT
    for mark in ("--", "#7"):
        branches = pd.DataFrame({"branch": [*np.resize(["East", "West"], COUNT - 1), mark]})
        assert len(load(branches.join(plain))) == COUNT


@pytest.mark.parametrize("label", ["Total {}", "Subtotal", "{} Total", "Summe {}"])
def test_subtotals_titles_and_repeated_headers(plain, label):
    named = pd.DataFrame({"name": ["Total SA", *(f"Firm {n}" for n in range(1, COUNT))]}).join(
        plain
    )
    parts = []
    for region, part in zip("AB", (named[:50], named[50:]), strict=True):
        sums = {name: [part[name].sum()] for name in ("balance", "bad")}
        total = pd.DataFrame({"name": label.format(region), **sums})
        title = pd.DataFrame({"name": [f"Region {region}"]})
        parts += [
            title,
            part.astype(str),
            total,
            pd.DataFrame([named.columns], columns=named.columns),
        ]
    loans = load(pd.concat(parts[:-1])[named.columns], id="name")
    assert_same(loans, plain)
    assert "left out as totals, titles or headers: 2 ('Region A'), 53 (" in said(loans)


@pytest.mark.parametrize(
    ("encoding", "word", "is_refused"),
    [
        *(("cp1250", "Spłata", True), ("cp1250", "Příjem", True), ("cp1251", "Дом", True)),
        *(("cp850", "Gehälter", True), ("mac_roman", "Marié", True), ("shift_jis", "車", True)),
        *(
            ("cp1252", word, False)
            for word in ("Größe", "Habitação", "Año", "l\u2019été à 5 €", "m²")
        ),
    ],
)
def test_code_pages_are_read_right_or_refused(plain, encoding, word, is_refused):
    plain.assign(purpose=word).to_csv("loans.csv", index=False, encoding=encoding)
    if is_refused:
        with pytest.raises(InputError, match=f"data.encoding.*'{word}' in {encoding}"):
            load("loans.csv")
    loans = load("loans.csv", encoding=encoding if is_refused else None)
    assert loans.levels["purpose"].to_pylist() == [word]


def test_a_level_that_starts_with_total_loses_no_loan(plain):
    cover = np.resize(["Total loss", "Theft", "Fire", "Flood", "None at all"], 50 * COUNT)
    assert len(load(pd.concat([plain] * 50).assign(cover=cover))) == 50 * COUNT


def test_a_workbooks_true_numbers_are_read_beside_text_with_a_decimal_comma():
    typed = ["1,234", 0.28, 1.234, 1.5e-7, "2.500,5", -3.0] * 20
    pd.DataFrame({"x": typed, "bad": [0, 0, 1] * 40}).to_excel("loans.xlsx", index=False)
    loans = load("loans.xlsx", decimal="comma")
    assert np.asarray(loans.values)[:6, 0] == pytest.approx(
        [1.234, 0.28, 1.234, 1.5e-7, 2500.5, -3]
    )


def test_a_workbook_made_for_people(plain):
    frame = plain.sort_values("purpose", ignore_index=True)
    with xlsxwriter.Workbook("loans.xlsx", {"default_date_format": "yyyy-mm-dd"}) as workbook:
        workbook.add_worksheet("Cover").write("B2", "Loan tape")
        legend = workbook.add_worksheet("Legend")
        for row, name in enumerate(frame.columns[::-1]):
            legend.write_row(row, 0, [name, f"What {name} means"])
        sheet = workbook.add_worksheet("Tape")
        sheet.merge_range("A1:D1", "At origination")
        sheet.merge_range("E1:E2", "bad")
        sheet.write_row("A2", frame.columns[:4])
        for row, loan in enumerate(frame.assign(purpose="").itertuples(index=False), 2):
            sheet.write_row(row, 0, loan)
        for level, rows in frame.groupby("purpose").groups.items():
            sheet.merge_range(rows[0] + 2, 2, rows[-1] + 2, 2, level)
        sheet.write_row(COUNT + 2, 0, [frame["balance"].sum(), "", "Total", "", frame["bad"].sum()])
        sheet.write("G4", "In euros")
    loans = load("loans.xlsx")
    assert_same(loans, frame)
    assert all(part in said(loans) for part in ("sheet 'Tape'", "('Total')", "column 7 left out"))


def test_a_stray_cell_is_named_before_the_sheet_is_loaded():
    with xlsxwriter.Workbook("loans.xlsx") as workbook:
        workbook.add_worksheet().write("XFA500", "x")
    with pytest.raises(InputError, match="XFA500"):
        load("loans.xlsx")


def zipped_with_a_readme(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("ReadMe.txt", "About")
        archive.writestr("data/loans.csv", frame.to_csv(index=False))


def with_labels(write):
    def save(frame, path):
        codes = frame["purpose"].map({"Car": 1, "Home Repair": 2, "Study": 3})
        coded = frame.assign(purpose=codes.mask((codes == 3) & (frame.index < 60), 4))
        labels = {"purpose": {1: "Car", 2: "Home Repair", 3: "Study", 4: "Study"}}
        write(coded, path, variable_value_labels=labels)

    return save


def packed(compress):
    return lambda frame, path: Path(path).write_bytes(compress(frame.to_csv(index=False).encode()))


SAVERS = {
    "bz2": packed(bz2.compress),
    "xz": packed(lzma.compress),
    "zst": packed(lambda text: pa.compress(text, "zstd", asbytes=True)),
    "zip": zipped_with_a_readme,
    "sav": with_labels(pyreadstat.write_sav),
    "dta": with_labels(pyreadstat.write_dta),
    "xpt": pyreadstat.write_xport,
    "parquet": lambda frame, path: frame.assign(
        granted=frame["granted"].dt.to_period("M")
    ).to_parquet(path),
}


@pytest.mark.parametrize("ending", SAVERS)
def test_containers(plain, ending):
    SAVERS[ending](plain, f"loans.{ending}")
    assert_same(load(f"loans.{ending}"), plain)


def test_a_folder_or_a_pattern_of_monthly_files(plain):
    Path("tapes").mkdir()
    Path("tapes/README.md").write_text("About")
    plain[70:][plain.columns[::-1]].to_csv("tapes/02.csv", index=False)
    plain[:70].to_csv("tapes/01.csv", index=False)
    for path in ("tapes", "tapes/*.csv"):
        assert_same(load(path), plain)
    plain.astype(str).assign(rate=["soon", *plain["rate"][1:]]).to_csv("tapes/03.csv", index=False)
    with pytest.raises(InputError, match=r"03.csv, row 2, column 'rate'"):
        load("tapes")
    plain.drop(columns="rate").to_csv("tapes/03.csv", index=False)
    with pytest.raises(InputError, match=r"03.csv: its columns are not those of 01.csv \(rate\)"):
        load("tapes")


def test_typed_tables_keep_far_dates_and_doubt_their_text(plain):
    never = pa.array([datetime.datetime(9999, 12, 31)] * COUNT, pa.timestamp("us"))
    table = pa.table(plain).append_column("closed", never)
    pq.write_table(table, "loans.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert load("loans.parquet").values[0, -1] == np.datetime64("9999-12-31").astype(int)
    dotted = plain.assign(balance=[grouped(n, ".") for n in plain["balance"]])
    with pytest.raises(InputError, match=r"'balance'.*data.decimal"):
        LoanSource(table=dotted, target="bad").load()
    assert_same(LoanSource(table=dotted, target="bad", decimal="comma").load(), plain)


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("last", ["", "NA", "Total"])
def test_the_quick_way_for_large_files_gives_the_same(plain, monkeypatch, decimal, last):
    monkeypatch.setattr("creditsim_tasks.data.reading.text_files._HEAD_BYTES", 2_000)
    frame = plain.assign(balance=plain["balance"].astype(object))
    written = frame.assign(balance=[grouped(n, ",."[decimal == ","]) for n in frame["balance"]])
    text = written.to_csv(index=False, sep=";", decimal=decimal)
    endings = {"": "", "NA": "5;NA;Car;2020-01-01;1\n", "Total": "Total;;;;\n"}
    Path("loans.csv").write_text(text + endings[last])
    if last == "NA":
        plain.loc[COUNT] = [5, np.nan, "Car", pd.Timestamp("2020-01-01"), 1]
    assert_same(load("loans.csv"), plain)


def test_identifiers_with_a_point_keep_their_text_in_a_large_file(plain, monkeypatch):
    monkeypatch.setattr("creditsim_tasks.data.reading.text_files._HEAD_BYTES", 2_000)
    ids = [f"7.{number + 1}" for number in range(COUNT)]
    assert load(plain.assign(facility=ids), id="facility").ids.to_pylist() == ids


def test_remarks_stay_a_column_if_the_spec_names_them(plain):
    frame = plain.assign(**{"": ["In euros", *[""] * (COUNT - 1)]})
    assert_same(load(frame), plain)
    assert_same(load(frame, drop="column_6"), plain)


def test_borrowers_on_both_sides_draw_a_warning():
    rng = np.random.default_rng(5)
    traits = rng.standard_normal((400, 4))
    owner = np.repeat(np.arange(400), 3)
    noise = rng.normal(0, 0.03, (1_200, 4))
    frame = pd.DataFrame(traits[owner] + noise).add_prefix("x").assign(bad=owner % 5 == 0)
    assert "near-copy" in said(load(frame))
    assert "800 rows repeat an earlier one's ref" in said(load(frame.assign(ref=owner), id="ref"))
    frame = frame.assign(customer_no=owner)
    assert "split.group" in " ".join(run_here(loan_spec(frame, 1)).manifest.notes)
    grouped_run = run_here(loan_spec(frame, 1, split={"group": "customer_no"}), "grouped")
    assert "both sides" not in " ".join(grouped_run.manifest.notes)


@pytest.mark.parametrize("features", [1, 2, 6])
@pytest.mark.parametrize("slope", [0, 2, 8])
def test_independent_loans_draw_no_such_warning(features, slope):
    rng = np.random.default_rng(features)
    values = rng.standard_normal((1_000, features))
    bad = rng.logistic(size=1_000) < slope * (values[:, 0] - 1) - 1
    assert "both sides" not in said(load(pd.DataFrame(values).add_prefix("x").assign(bad=bad)))


def test_a_leak_among_few_defaults_and_pds_in_percent(plain):
    few = plain.assign(bad=plain.index % 20 == 3)
    assert "by itself" not in said(load(few))
    assert "by itself: lost." in said(load(few.assign(lost=few["bad"] * few["balance"])))
    spec = loan_spec(few.assign(pd=0.9), 1, models={"bank": {"column": "pd"}})
    assert "the PDs in pd average 90.0%" in " ".join(run_here(spec).manifest.notes)


def test_too_many_units_are_refused_before_they_are_designed(refused):
    crossed = {"replicates": 500, "rows": list(range(100, 600)), "features": list(range(1, 101))}
    assert "50,000,000 units" in refused("plan", saved(loan_spec(studies={"all": crossed})))


def test_no_control_character_is_printed(plain, cli):
    plain.rename(columns={"purpose": "\x1b[31mpurpose\x9b"}).to_csv("loans.csv", index=False)
    assert "Text features: purpose." in cli("init", "loans.csv", "--target", "bad").err


def test_the_older_sas_transport_file_keeps_its_last_loan_and_its_dates():
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(day) for day in range(1_002)]
    for rows in (1_001, 1_002):
        # A last record that ends in blanks looks like the padding after it.
        frame = pd.DataFrame({"bad": np.arange(rows) % 2, "granted": days[:rows]})
        frame["job"] = ["a Bäcker of long standing", *[""] * (rows - 1)]
        pyreadstat.write_xport(frame, "loans.xpt", file_format_version=5)
        loans = LoanSource(path="loans.xpt", target="bad").load()
        assert len(loans) == rows
        assert loans.kinds["granted"] == "date"
