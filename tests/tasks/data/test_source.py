import zipfile
from pathlib import Path

import numpy as np
import pytest

from creditsim.errors import InputError
from creditsim_tasks.data.source import LoanSource
from helpers import loan_frame


def load(text, **settings):
    Path("loans.csv").write_text(text)
    return LoanSource(path="loans.csv", target="bad", **settings).load()


def test_csv_zip_and_parquet_give_the_same_loans():
    frame = loan_frame()
    frame.to_csv("loans.csv", index=False)
    frame.astype({"job": "category", "bad": bool}).to_parquet("loans.parquet")
    with zipfile.ZipFile("loans.zip", "w") as archive:
        archive.write("loans.csv")
        archive.writestr("__MACOSX/._loans.csv", "x")
    books = [
        LoanSource(path=f"loans.{end}", target="bad").load() for end in ("csv", "zip", "parquet")
    ]
    assert len({loans.content_hash() for loans in books}) == 1
    assert list(books[0].is_text) == [False] * 4 + [True]
    np.testing.assert_array_equal(books[0].values[:, :4], frame.iloc[:, :4].astype("f"))


@pytest.mark.parametrize(
    ("good", "bad", "positive"),
    [("0", "1.0", None), ("No", "YES", None), ("1", "2", 2), ("Paid", "Off", "off"), ("1", "0", 0)],
)
def test_which_value_means_default(good, bad, positive):
    loans = load(f"x,bad\n1,{good}\n2,\n3,{bad}\n", positive=positive)
    assert (list(loans.defaults), list(loans.rows)) == ([False, True], [1, 3])
    assert "no target: 1" in loans.notes[-1]


def test_spaces_and_missing_markers_leave_a_number_column_numeric():
    loans = load("x,bad\n 1.5 ,0\nNA,1\n?,1\n-2,0\n")
    np.testing.assert_array_equal(loans.values[:, 0], [1.5, np.nan, np.nan, -2])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,bad\n1,0\n2,0\n", "has 1. Rows by value: '0' in 2"),
        ("x,bad\n1,0\n2,1\n3,2\n", "has 3"),
        ("x,bad\n1,1\n2,2\n3,1\n", "data.positive: say which value of 'bad' means default"),
        ("x,bad\n1,0\n2,1\nten,1\n", "data row 3 holds 'ten'"),
        ("x,bad\n1,0\ninf,1\n", "data row 2"),
        ("x,x,bad\n1,1,0\n2,2,1\n", "several columns named 'x'"),
        ("bad\n0\n1\n", "no column left"),
        ("", "loans.csv"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(text, expected):
    with pytest.raises(InputError) as refusal:
        load(text)
    assert expected in str(refusal.value)


def test_a_column_can_be_declared_categorical():
    assert list(load("x,bad\n1,0\n2,1\nten,1\n", categorical="x").is_text) == [True]
