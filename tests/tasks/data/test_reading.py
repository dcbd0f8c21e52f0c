"""Reading loan files as users' tools write them."""

import datetime
import gzip
import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from creditsim import InputError
from creditsim_tasks.data.source import LoanSource
from dialects import random_table, written, zipped
from helpers import loan_frame

NAN = np.nan


def load(content, name="loans.csv", **settings):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return LoanSource.parse({"path": name, "target": "bad", **settings}).load()


def column_of(*cells, delimiter=";", **settings):
    rows = [f"{cell}{delimiter}{at % 2}" for at, cell in enumerate(cells)]
    return load("\n".join([f"x{delimiter}bad", *rows]), **settings).values[:, 0]


def days(*dates):
    return [np.datetime64(date).astype(int) for date in dates]


@pytest.mark.parametrize("first_seed", range(0, 400, 50))
def test_random_tables_in_random_dialects_read_back_unchanged(first_seed):
    for seed in range(first_seed, first_seed + 50):
        rng = random.Random(seed)
        table = random_table(rng)
        loans = load(written(table, rng))
        assert list(loans.defaults) == table.pop("bad")[1], seed
        for found, (kind, values) in zip(loans.values.T, table.values(), strict=True):
            levels = sorted(set(values) - {None})
            number = {"text": levels.index, "date": lambda date: days(date)[0]}.get(kind, float)
            expected = np.array([NAN if value is None else number(value) for value in values], "f")
            np.testing.assert_array_equal(found, expected, f"seed {seed}")
        assert list(loans.is_text) == [kind == "text" for kind, _ in table.values()]


def write_arff(frame, path):
    declared = [f"@attribute '{name}' {'numeric' if name != 'job' else '{a,b}'}" for name in frame]
    rows = frame.to_csv(index=False, header=False, na_rep="?", quotechar="'")
    Path(path).write_text(
        "\n".join(["% loans", "@RELATION loans", *declared, "@data", "% rows", rows])
    )


SAVERS = {
    "parquet": lambda frame, path: (
        frame.astype({"job": "category", "bad": bool})
        .set_index(frame.index[::-1] * 2)
        .to_parquet(path)
    ),
    "feather": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
    "dta": lambda frame, path: frame.fillna({"job": ""}).to_stata(
        path, write_index=False, convert_dates={"opened": "td"}
    ),
    "tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t"),
    "txt": lambda frame, path: Path(path).write_text(
        frame.where(frame.notna()).to_string(index=False)
    ),
    "r": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False, na_rep="NA"),
    "arff": write_arff,
}


@pytest.mark.parametrize("ending", SAVERS)
def test_every_format_gives_the_same_hash_as_a_table_in_memory(ending):
    frame = loan_frame(200).assign(opened=pd.date_range("2020-01-01", periods=200))
    SAVERS[ending](frame, f"loans.{ending}")
    sources = [{"path": f"loans.{ending}"}, {"table": frame}, {"table": pa.table(frame)}]
    books = [LoanSource(target="BAD", **source).load() for source in sources]
    assert len({loans.content_hash() for loans in books}) == 1
    assert list(books[0].kinds.values()) == ["number"] * 4 + ["text", "date"]
    np.testing.assert_array_equal(books[0].values[:, :4], frame.iloc[:, :4].astype("f"))


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (["1.234", "5.678.901"], {}, [1234, 5678901]),
        (["1.234", "0.5"], {}, [1.234, 0.5]),
        (["1.234", "7"], {"decimal": "comma"}, [1234, 7]),
        (["1,234", "7"], {"decimal": "comma"}, [1.234, 7]),
        (["1,234", "7"], {"decimal": "."}, [1234, 7]),
        (["1.234", "7"], {"delimiter": ","}, [1.234, 7]),
        (["12,34,567.5", "\u22121,5e3".replace(",", ".")], {}, [1234567.5, -1500]),
        (["83.70%", "0", "(5%)"], {}, [0.837, 0, -0.05]),
        (["$(1,200.00)", "-$3", "$ 4"], {}, [-1200, -3, 4]),
        (["2 years", "10+ years", "< 1 year", "3 years"], {}, [1, 0, 3, 2]),
        (["N", "F", "T"], {}, [1, 0, 2]),
        (["36 months", "1 month"], {}, [36, 1]),
        (
            ["-999999.0", "unknown", "None", "2"],
            {"missing": [-999999, "Unknown"]},
            [NAN, NAN, NAN, 2],
        ),
        (["03/04/2020", "05/04/2020"], {"dates": "mdy"}, days("2020-03-04", "2020-05-04")),
        (["03.04.2020", "1. März 65"], {}, days("2020-04-03", "1965-03-01")),
        (
            ["2 de enero de 2020", "Monday, June 1st, 2020", "2020-07"],
            {},
            days("2020-01-02", "2020-06-01", "2020-07-01"),
        ),
        (["20200403", "20211231"], {"types": {"X": "date"}}, days("2020-04-03", "2021-12-31")),
        (
            ["43831", "43832.5"],
            {"types": {"x": "date"}, "dates": "excel"},
            days("2020-01-01", "2020-01-02"),
        ),
        (["7", "ten", "7.0"], {"types": {"x": "text"}}, [0, 1, 0]),
    ],
)
def test_spellings(cells, settings, expected):
    np.testing.assert_array_equal(column_of(*cells, **settings), np.array(expected, "f"))


def test_another_column_can_settle_a_doubt():
    loans = load("x;y;from;to;bad\n1.234;0,5;03/04/2020;25/04/2020;1\n7;1;05/04/2020;;0\n")
    assert list(loans.values[0]) == [1234, 0.5, *days("2020-04-03", "2020-04-25")]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ["7", "1,234"],
            "row 3, column 'x': '1,234' could be thousands or a fraction. Set data.decimal",
        ),
        (["7", "1.234"], "'1.234' could be thousands or a fraction"),
        (["1.5", "2,5"], "'2,5' has a decimal comma, and '1.5' a decimal point"),
        (["1.5", "1.2.3"], "row 3, column 'x': '1.2.3' is not a number"),
        (
            ["01/01/2020", "03/04/2020"],
            "row 3, column 'x': '03/04/2020' could be read in more than one order. Set data.dates",
        ),
        (
            ["25/04/2020", "26/04/2020", "04/27/2020"],
            "row 4, column 'x': '04/27/2020' is not a date",
        ),
        (["2020-01-01", "2020-02-30"], "'2020-02-30' is not a date"),
        (
            ["1", "2", "ten", "4"],
            "row 4, column 'x': 'ten' is not a number. List it in data.missing",
        ),
        (["1", "2", *["refused"] * 20], "'refused' is not a number"),
        (["5 km", "7"], "'7' lacks the unit 'km'"),
        (["5%", "7"], "'7' has no % sign"),
        (["$5", "7 €"], "'7 €' is in another unit"),
        (["(5", "7"], "a sign that makes no sense"),
        (["1", "1e300"], "row 3 (x 1e300): no model can use this value"),
    ],
)
def test_doubts_name_the_row_the_column_and_the_setting(cells, expected):
    with pytest.raises(InputError) as refusal:
        column_of(*cells)
    assert expected in str(refusal.value)


SHORT = "a,b,bad\n1,2,0\n\n3,4\n5,6,1\n7,8,0\n"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            SHORT,
            "row 4 has 2 cells, where the table has 3: it ends before the column 'bad'. Set "
            "data.short_rows",
        ),
        ("a,b,bad\n1,2,0\n5,6,1\n7", "row 4 has 1 cells"),
        ("a,b,bad\n1,2,0\n3,4,5,1\n5,6,1\n", "row 3 has 4 cells"),
        (
            "a,a,bad\n1,1,0\n2,2,1\n",
            "columns 1 and 2 are each named 'a'. Rename them, in the file or in data.names",
        ),
        ('a,b,bad\n1,x,0\n2,"y,1\n3,z",0\n4,x,1\n', "row 3 opens a quote that swallows"),
        ("a,Bad,BAD\n1,0,0\n2,1,1\n", "'bad' could be 'Bad' or 'BAD'"),
        ("x,bad\n1,0\n2,0\n", "has 1. Rows by value: '0' in 2"),
        ("x,bad\n1,0\n2,1\n3,2\n", "has 3"),
        (
            "x,bad\n1,1\n2,2\n3,1\n",
            "say which value of 'bad' means default. Rows by value: '1' in 2, '2' in 1",
        ),
        ("bad\n0\n1\n", "no column left"),
        ("x,bad\n", "has 0"),
        ("", "it is empty"),
        ("x,bad\na\0b,1\nc,0\n", "line 2 holds a NUL byte"),
        ("долг,bad\n1,0\n".encode("cp1251"), "name that in data.encoding"),
        ("x,bad\nseñor,0\n".encode() + "señor,1\n".encode("cp1252"), "encoding is unclear"),
        ("<html><table></table></html>", "not a table in a format"),
        (b"PAR1 nonsense", "cannot read it as Parquet"),
        (b"\xd0\xcf\x11\xe0 nonsense", "cannot read it as a workbook"),
        (zipped(SHORT.encode())[:-30], "cannot unpack it"),
        (gzip.compress(SHORT.encode(), mtime=0)[:-9], "cannot unpack it"),
        ("," * 20_000 + "bad\n", "over 20,000 columns"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_files_that_cannot_be_trusted(content, expected):
    with pytest.raises(InputError) as refusal:
        load(content)
    assert expected in str(refusal.value)


def test_every_guess_can_be_overridden():
    assert list(load("bad,a,b\n0,1,2\n1,3\n1,5,6\n", short_rows="pad").values[:, 0]) == [1, 3, 5]
    assert "1 short rows left out" in load(SHORT, short_rows="skip").notes[1]
    assert load("a,a,c\n1,1,0\n2,2,1\n", names=["p", "q", "bad"]).features == ["p", "q"]
    framed = load(
        "a:bad\n9:9\n1:0\n2:1\n3:1\n", delimiter=":", header=1, first_row=3, footer_rows=1
    )
    assert list(framed.values[:, 0]) == [1, 2]
    assert list(load("own,yes\nrent,no\n", header=False, target=2).defaults) == [True, False]
    assert load("долг,bad\n1,0\n2,1\n".encode("cp1251"), encoding="cp1251").features == ["долг"]


@pytest.mark.parametrize("last", ["Average", "Total SA", "Media Markt"])
def test_a_last_loan_is_not_taken_for_a_footer(last):
    assert len(load(f"name,x,bad\nAcme,1,0\nBolt,2,1\n{last},3,0\n")) == 3


def test_a_value_is_not_taken_for_the_header():
    with pytest.raises(InputError, match="unknown column 'bad'"):
        load("x,rating\n1,good\n2,bad\n3,good\n4,bad\n5,good\n")
    assert len(load("x,y\n1,0\n2,1\n", target="y")) == 2


def test_what_is_left_out_is_said():
    loans = load("sep=;\nBook 2020\n;x;bad\n0;1;0\n1;2;\n2;3;1\n3;4;0\nTotal;10;1\n")
    assert list(loans.values[:, 0]) == [1, 3, 4]
    assert list(loans.rows) == [1, 3, 4]
    said = " ".join(loans.notes)
    for part in (
        "semicolons",
        "data from row 4",
        "row 8 left out as a footer ('Total')",
        "unnamed index",
        "no target: 1",
    ):
        assert part in said


@pytest.mark.parametrize(
    ("good", "bad", "positive"),
    [
        ("0", "1.0", None),
        ("No", "YES", None),
        ("1", "2", 2),
        ("Paid", "Off", "off"),
        ("yes", "no", "no"),
    ],
)
def test_which_value_means_default(good, bad, positive):
    assert list(load(f"x,bad\n1,{good}\n3,{bad}\n", positive=positive).defaults) == [False, True]


def test_sheets_and_stray_cells():
    workbook = openpyxl.Workbook()
    for row in (["x", "bad"], [1, 0], [2, 1]):
        workbook.active.append(row)
    sheet = workbook.create_sheet("2020")
    for row in (["x", "when", "bad"], [1.234, datetime.date(2020, 4, 3), True], [7, None, False]):
        sheet.append(row)
    workbook.save("two.xlsx")
    content = Path("two.xlsx").read_bytes()
    with pytest.raises(
        InputError, match=r"2 sheets with data \(Sheet, 2020\); name one in data.sheet"
    ):
        load(content)
    for name in (2020, "2020", 2):
        assert list(load(content, sheet=name).values[0]) == [np.float32(1.234), *days("2020-04-03")]
    sheet["XFD1000000"] = "stray"
    workbook.save("two.xlsx")
    with pytest.raises(InputError, match="reaches to XFD1000000"):
        load(Path("two.xlsx").read_bytes(), sheet=2)


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_a_file_that_unpacks_out_of_all_proportion_is_refused(pack, monkeypatch):
    monkeypatch.setattr("creditsim_tasks.data.reading.options.ALWAYS_ALLOWED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to over"):
        load(pack(b"0" * 2**24))


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_a_compressed_table_is_held_to_the_limit(save, monkeypatch):
    monkeypatch.setattr("creditsim_tasks.data.reading.options.MAX_UNPACKED_BYTES", 2**20)
    save(pd.DataFrame({"x": np.zeros(2**18), "bad": 0}), "zeros")
    assert Path("zeros").stat().st_size < 2**20
    with pytest.raises(InputError, match="unpacks to over"):
        load(Path("zeros").read_bytes())


def test_misleading_data_draw_warnings():
    frame = loan_frame(2000).drop(columns="job")  # One of its levels has only defaults.
    assert not any("Warning" in note for note in load(frame.to_csv(index=False)).notes)
    rng = np.random.default_rng(0)
    risky = frame.assign(
        row=range(2000),
        loanId=rng.integers(10**11, 10**12, 2000),
        name=[f"n{n}x" for n in range(2000)],
        income2=rng.integers(10**4, 10**6, 2000),
        recovered=np.where(frame["bad"], rng.random(2000), np.nan),
        status=np.where(frame["bad"], "m", rng.choice(["a", "z"], 2000)),
    )
    said = "\n".join(load(risky.to_csv(index=False), positive=0).notes)
    assert "count as defaults. Is data.positive" in said
    assert "used as a feature: row, loanId, name." in said
    assert "by itself: recovered, status." in said
    assert (
        "300 rows (13%) repeat"
        in load(pd.concat([frame, frame[:300]]).to_csv(index=False)).notes[-1]
    )


def test_real_files_in_two_formats(shared):
    def both(target, *files):
        return [LoanSource(path=shared / "data" / file, target=target).load() for file in files]

    text, workbook = both("default.payment.next.month", "taiwan.csv", "taiwan.xls")
    assert text.content_hash() == workbook.content_hash()
    # This CSV is rounded to eleven digits, which moves one value by a bit.
    text, sas = both("bad", "hmeq.csv", "hmeq.sas7bdat")
    np.testing.assert_allclose(text.values, sas.values, rtol=2e-7)
