"""The classifiers read frames and labels with a run's care."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.feature_selection import RFE
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from creditsim_tasks import estimators
from creditsim_tasks.data.frames import FrameReader
from creditsim_tasks.data.reading.options import MAX_COLUMNS
from creditsim_tasks.estimators import LogitClassifier, ScorecardClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
DAYS = pd.Series(RNG.integers(0, 900, 1_500), dtype=float)
BAD = (RNG.random(len(DAYS)) < DAYS / 1_500).to_numpy()
WITH_GAPS = DAYS.mask(DAYS.index % 50 == 0)
STEP = (DAYS // 300).astype(int) + 1
WORDS = STEP.map({1: "low", 2: "mid", 3: "high"})
CODES = "0" + STEP.astype(str)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(WITH_GAPS, unit="D")
MONTHS = DATES.dt.to_period("M")
DURATIONS = pd.to_timedelta(WITH_GAPS, unit="D")
DICTIONARY = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))


def fitted(column):
    return LogitClassifier().fit(pd.DataFrame({"x": column}), BAD)


def pds(model, column):
    return model.predict_proba(pd.DataFrame({"x": column}))[:, 1]


PLAIN_FORMS = {
    "duration": (DURATIONS, WITH_GAPS),
    "arrow duration": (DURATIONS.astype("duration[ms][pyarrow]"), WITH_GAPS),
    "period": (MONTHS, MONTHS.dt.to_timestamp()),
    "arrow dictionary": (WORDS.astype(DICTIONARY), WORDS),
    "bands": (pd.cut(DAYS, [-1, 299, 599, 900]), WORDS),
    "category of numbers": (STEP.astype("category"), WORDS),
    "category with NA": (WORDS.replace("mid", "NA").astype("category"), WORDS),
    "category with spaces": (STEP.map({1: "a", 2: "a ", 3: ""}).astype("category"), WORDS),
    "category of months": (MONTHS.astype("category"), MONTHS.astype(str)),
    "codes": (CODES, WORDS),
    "many codes": (
        (DAYS // 10).map("{:03.0f}".format),
        (DAYS // 10).astype("category").map("{:03.0f}".format),
    ),
    "sparse": (DAYS.astype("Sparse[float]"), DAYS),
    "percent": (DAYS.map(lambda days: f"{days / 10}%"), DAYS / 1_000),
    "text dates": (DATES.dt.strftime("%d/%m/%Y"), DATES),
    "decimal comma": (DAYS.map(lambda days: f"{days / 100:.3f}".replace(".", ",")), DAYS / 100),
}


@pytest.mark.parametrize(("column", "plain"), PLAIN_FORMS.values(), ids=PLAIN_FORMS)
def test_a_column_gives_the_pds_of_its_plain_form_even_loan_by_loan(column, plain):
    model, expected = fitted(column), pds(fitted(plain), plain)
    assert np.ptp(expected) > 0.3
    assert pds(model, column) == pytest.approx(expected, abs=1e-4)
    alone = [pds(model, column.iloc[[row]])[0] for row in range(12)]
    assert alone == pytest.approx(expected[:12], abs=1e-4)


RETYPED = {
    "unit": (DURATIONS.astype("m8[s]"), DURATIONS.astype("m8[ns]")),
    "codes as integers": (CODES, STEP),
    "codes as floats": (CODES.mask(WITH_GAPS.isna()), STEP.mask(WITH_GAPS.isna())),
    "integers as codes": (STEP.astype("category"), CODES),
    "flags as integers": ((STEP > 1).astype("category"), (STEP > 1).astype(int)),
    "words as flags": ((STEP > 1).map({True: "Yes", False: "No"}), STEP > 1),
    "spelling": (WORDS, " " + WORDS.str.upper()),
    "numbers as text": (WITH_GAPS, WITH_GAPS.astype(object).fillna("n/a").map(str)),
}


@pytest.mark.parametrize(("first", "second"), RETYPED.values(), ids=RETYPED)
def test_a_column_that_comes_back_in_another_type_gives_the_same_pds(first, second):
    model = fitted(first)
    np.testing.assert_array_equal(pds(model, second), pds(model, first))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (DURATIONS, DAYS, "'x' holds numbers, but the model was fitted on durations"),
        (DAYS, DURATIONS, "'x' holds durations"),
        (DAYS, DATES, "column 'x'.* is a date, not a number"),
        (DATES, DAYS, "column 'x'.* is a number, not a date"),
        (DAYS, DAYS.map("{}%".format), "'x' has percent signs"),
        (DAYS, DAYS * 1e40, "no model can use this value"),
        (DAYS, WORDS, "is not a number. Correct it, or fit with the column as a category.$"),
    ],
)
def test_a_column_of_another_kind_is_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        pds(fitted(first), second)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (WORDS, WORDS.replace("high", "top"), r"level of x that the fit never saw \(top\)"),
        (DAYS, DAYS.mask(DAYS.index % 7 == 0), "215 loans have no value of x"),
        (DAYS, DAYS.head(1) * 100, "Is the column in the same unit"),
        (WITH_GAPS, WITH_GAPS.fillna(np.inf), "Infinite values, read as missing: x"),
    ],
)
def test_it_warns_of_what_the_fit_never_saw(first, second, message):
    model = fitted(first)
    with pytest.warns(UserWarning, match=message):
        pds(model, second)


@pytest.mark.parametrize("levels", [("1.1", "1.10", "2"), ("01", "001", "2")])
def test_it_warns_of_numbers_that_cannot_tell_levels_apart(levels):
    codes = STEP.map(dict(enumerate(levels, start=1)))
    model = fitted(codes)
    with pytest.warns(UserWarning, match="cannot tell|never saw") as caught:
        pds(model, codes.astype(float))
    assert "cannot tell apart its levels" in str(caught[0].message)


@pytest.mark.parametrize(
    "column",
    [
        DAYS.astype(int).astype(str),
        (DAYS / 100).map("{:.2f}".format),
        DAYS.astype(int).astype(str).mask(DAYS < 9, "abroad"),
        WORDS.mask(DAYS < 9, "LOW"),
    ],
    ids=["digits", "sectors", "codes and a word", "spellings"],
)
def test_a_guess_about_text_is_told_and_a_category_settles_it(column):
    with pytest.warns(UserWarning, match="a category"):
        fitted(column)
    assert not hasattr(fitted(column.astype("category")), "coef_")


def test_neither_the_index_nor_a_columns_name_changes_the_features():
    frame = pd.DataFrame({"Unnamed: 0": DAYS.astype(int)}).rename_axis("loan")
    found = LogitClassifier().fit(frame, BAD).predict_proba(frame)[:, 1]
    np.testing.assert_array_equal(found, pds(fitted(DAYS), DAYS))


def test_names_that_differ_only_in_spaces_are_two_features():
    frame = pd.DataFrame({"x": DATES, "x ": WORDS, "": DURATIONS})
    plain = frame.set_axis(list("abc"), axis=1)
    found, expected = (LogitClassifier().fit(X, BAD).predict_proba(X) for X in (frame, plain))
    np.testing.assert_array_equal(found, expected)


def test_numbers_may_have_more_columns_than_a_file():
    frame = pd.DataFrame(np.ones((2, MAX_COLUMNS + 1))).rename(columns=str)
    assert FrameReader(frame).read(frame)[0].sum() == frame.size


def test_columns_with_numbers_for_names_must_keep_their_order():
    frame = pd.DataFrame({0: DAYS, 1: STEP})
    with pytest.raises(ValueError, match="same order"):
        LogitClassifier().fit(frame, BAD).predict_proba(frame[[1, 0]])


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
def test_a_loan_without_an_outcome_is_refused(gap):
    with pytest.raises(ValueError, match="every loan needs an outcome"):
        LogitClassifier().fit(DAYS.to_frame(), ["bad" if bad else gap for bad in BAD])


@pytest.mark.parametrize("name", estimators.__all__)
def test_pos_label_names_the_default_and_the_classes_stay_sorted(name):
    kind = getattr(estimators, name)
    small = {"random_state": 0, "n_estimators": 5, "hidden_layer_sizes": (4,), "epochs": 2}
    small["early_stopping"] = False
    small = {key: small[key] for key in small.keys() & kind().get_params()}
    frame, labels = DAYS.to_frame("x"), np.where(BAD, "bad", "good")
    model = kind(pos_label="bad", **small).fit(frame, labels)
    plain = kind(**small).fit(frame, BAD)
    assert list(model.classes_) == ["bad", "good"]
    np.testing.assert_array_equal(model.predict_proba(frame), plain.predict_proba(frame)[:, ::-1])
    np.testing.assert_array_equal(model.predict(frame) == "bad", plain.predict(frame))


def test_points_and_monotone_follow_pos_label():
    card = ScorecardClassifier(pos_label="bad", monotone={"x": "increasing"})
    points = card.fit(DAYS.to_frame("x"), np.where(BAD, "bad", "good")).points_.query("loans > 0")
    assert points["defaults"].sum() == BAD.sum()
    assert len(points) > 2
    assert points["points"].is_monotonic_decreasing


@pytest.mark.parametrize(("bad", "good"), [("bad", "good"), (1, 2)])
def test_labels_that_do_not_say_which_is_default_need_pos_label(bad, good):
    frame, labels = DAYS.to_frame("x"), np.where(BAD, bad, good)
    with pytest.warns(UserWarning, match=f"{good!r} is taken to mean default"):
        LogitClassifier().fit(frame, labels)
    with pytest.raises(ValueError, match="pos_label: should be one of"):
        LogitClassifier(pos_label="Bad").fit(frame, labels)


def test_it_predicts_as_shap_asks_with_no_names_and_an_array_of_objects():
    frame = pd.DataFrame({"days": WITH_GAPS, "word": WORDS, "flag": STEP > 1, "late": DURATIONS})
    model = LogitClassifier().fit(frame, BAD)
    expected = model.predict_proba(frame)
    model.feature_names_in_ = None
    np.testing.assert_array_equal(model.predict_proba(frame.to_numpy()), expected)


NUMBERS = pd.DataFrame({"noise": RNG.random(len(DAYS)), "days": DAYS, "constant": 1.0})


@pytest.mark.parametrize("pos_label", [False, True])
@pytest.mark.parametrize("zeros", [0, 30], ids=["dense", "sparse"])
def test_the_logits_coefficients_are_scikit_learns_in_the_features_units(pos_label, zeros):
    frame = NUMBERS.assign(**{f"zero_{at}": 0.0 for at in range(zeros)})
    ours = LogitClassifier(pos_label=pos_label).fit(frame, BAD)
    scaler = StandardScaler().fit(frame)
    theirs = LogisticRegression(tol=1e-10).fit(scaler.transform(frame), BAD)
    slopes = theirs.coef_ / scaler.scale_
    np.testing.assert_allclose(ours.coef_, slopes, rtol=0.01)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_ - slopes @ scaler.mean_, 1e-3)
    np.testing.assert_allclose(ours.feature_importances_, abs(theirs.coef_[0]), rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "getter", "unit"),
    [({}, "auto", 900), ({"scaling": "quantile"}, "auto", 1), ({}, "feature_importances_", 1e-6)],
)
def test_recursive_elimination_keeps_the_driver(settings, getter, unit):
    search = RFE(LogitClassifier(**settings), n_features_to_select=1, importance_getter=getter)
    search.fit(NUMBERS.assign(days=WITH_GAPS / unit), BAD)
    assert list(search.get_feature_names_out()) == ["days"]


def test_a_classifier_pickled_by_an_earlier_release_still_predicts():
    model = fitted(WORDS)
    expected = pds(model, WORDS)
    for name in ("pos_label", "_default_class", "_usual", "_columns", "feature_importances_"):
        delattr(model, name)
    # It kept each level as it was written, even an empty one.
    written = {"high": "", "low": "1.0", "mid": "1"}
    model._reader.__dict__ = {"kinds": {"x": "text"}, "levels": {"x": list(written.values())}}
    found = pds(pickle.loads(pickle.dumps(model)), WORDS.map(written))
    np.testing.assert_array_equal(found, expected)
