"""DataFrames in, and names, predictions and pictures out."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import softmax

from torchfb import glm, glm_cv, glm_path, lasso, prox

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "arm": _rng.choice(list("abc"), 90),
        "dose": _rng.normal(size=90),
        "site": pd.Categorical(_rng.integers(2, size=90)),
        "_cost $x^$": pd.array(_rng.integers(5, size=90), dtype="Int64"),
        "smokes": _rng.random(90) < 0.5,
    },
    index=np.arange(90) + 100,
)
DUMMIES = pd.get_dummies(FRAME)
Y = FRAME.dose + 2 * (FRAME.arm == "b") + _rng.normal(size=90)
GRADE = pd.cut(Y, [-np.inf, 0, 1.5, np.inf], labels=["low", "mid", "high"])


@pytest.fixture(scope="module")
def cv():
    return glm_cv(FRAME, Y, standardize=True, lams=12, folds=5)


def test_a_frame_is_read_as_its_dummies(cv):
    wanted = glm_cv(DUMMIES.to_numpy(float), Y.to_numpy(), standardize=True, lams=12, folds=5)
    found = cv.coefficients("min", intercept=True)
    assert list(found.index) == ["(intercept)", *DUMMIES.columns]
    assert_allclose(found, wanted.coefficients("min", intercept=True))
    assert_allclose(cv.predict(FRAME, "min"), DUMMIES.astype(float) @ found.iloc[1:] + found.iloc[0])
    assert list(wanted.coefficients().index) == list(range(8))


def test_dummies_of_mixed_dtypes_are_read():
    for solve in lambda x: glm(x, Y, penalty=prox.L1(9.0)), lambda x: lasso(x, Y, 9.0):
        assert_allclose(solve(DUMMIES).x, solve(DUMMIES.astype(float)).x)


def test_new_rows_are_matched_by_name_and_keep_their_index(cv):
    new = FRAME[FRAME.arm == "c"].iloc[:, ::-1].assign(other="x")
    pd.testing.assert_series_equal(cv.predict(new), cv.predict(FRAME)[new.index])


def test_a_penalty_may_be_written_for_the_frames_own_columns():
    owners = [1, 3, 4, 0, 0, 0, 2, 2]
    weights, upper = np.array([3.0, 0, 9, 1, 2]), np.array([0.4, 9, 9, 9, 9])
    for make in (
        lambda at: prox.ElasticNet(weights[at], 1.0) + prox.Box(-1, upper[at]),
        lambda at: prox.GroupL2(30.0, groups=FRAME.columns[at]) + prox.L1(1.0),
    ):
        wanted = glm(DUMMIES, Y, penalty=make(owners), tol=1e-12).x
        for penalty in make(range(5)), make(owners):
            assert_allclose(glm(FRAME, Y, penalty=penalty, tol=1e-12).x, wanted, atol=1e-6)


def test_a_factors_dummies_enter_together():
    path = glm_path(FRAME, Y, penalty=prox.GroupL2(1.0, groups=FRAME.columns), standardize=True, lams=15)
    assert set(path.x[:, 3:6].count_nonzero(1).tolist()) == {0, 3}


def test_text_classes_name_the_outputs():
    path = glm_path(FRAME, GRADE, "softmax", lams=[3.0])
    link, mean, labels = (path.predict(FRAME, 3.0, kind=kind) for kind in ("link", "mean", "class"))
    assert list(mean.columns) == list(path.coefficients(3.0).columns) == ["low", "mid", "high"]
    assert_allclose(mean, softmax(link, 1))
    assert labels.tolist() == mean.idxmax(axis=1).tolist()
    two = glm_path(FRAME, np.where(Y > 1, "yes", "no"), "logistic", lams=[3.0])
    assert (two.predict(FRAME, 3.0) > 0.5).equals(two.predict(FRAME, 3.0, kind="class") == "yes")


def test_a_path_interpolates_between_its_strengths_and_does_not_go_past_them():
    x, y = torch.tensor(DUMMIES.to_numpy(float)), torch.tensor(Y.abs().to_numpy())
    path = glm_path(x, y, "poisson", lams=[8, 1000, 2])
    assert_allclose(path.coefficients(3.5), 0.25 * path.x[0] + 0.75 * path.x[2])
    assert not path.coefficients(1e9).any()
    assert_allclose(path.predict(x, 2, offset=y.log()), y * (x @ path.x[2] + path.intercept[2]).exp())
    with pytest.raises(ValueError, match="outside the path, from 2 to 1000"):
        path.coefficients(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cv: cv.predict(FRAME.drop(columns="dose")), "lacks the column 'dose'"),
        (lambda cv: cv.predict(FRAME.assign(arm="z")), "'arm' holds 'z'"),
        (lambda cv: cv.predict(FRAME.assign(dose="high")), "'dose' held numbers"),
        (lambda cv: cv.predict(np.ones((2, 5))), "give the 8"),
        (lambda cv: cv.predict(FRAME, "best"), "'min', '1se' or a number"),
        (lambda cv: cv.predict(FRAME, kind="class"), "for a classifier"),
        (
            lambda cv: glm(FRAME.assign(dose=FRAME.dose.shift()), Y),
            "'dose' has a missing value, first at index 100",
        ),
        (lambda cv: glm(FRAME.assign(arm=FRAME.arm.shift()), Y), "'arm' has a missing value"),
        (lambda cv: glm(FRAME.assign(day=pd.Timestamp(0)), Y), "'day' holds datetime"),
        (lambda cv: glm(FRAME[["arm", "arm"]], Y), "several columns named 'arm'"),
        (lambda cv: glm(FRAME, GRADE, "logistic"), "3 classes.*use the softmax"),
        (lambda cv: glm(FRAME, GRADE.shift(), "softmax"), "missing label"),
    ],
)
def test_what_cannot_be_read_is_named(cv, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(cv)


def test_the_plots_show_the_numbers(cv):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert (cv.path.plot(left), cv.plot(right)) == (left, right)
    figure.savefig(io.BytesIO())
    names = [text.get_text() for text in left.get_legend().get_texts()]
    assert "_cost $x^$" in names
    for name, line in zip(names, left.lines, strict=True):
        assert_allclose(line.get_ydata(), cv.path.x[:, cv.path.names.index(name)])
    points, _, (bars,) = right.containers[0]
    assert_allclose(points.get_ydata(), cv.mean)
    assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], cv.standard_error)
    assert [line.get_xdata()[0] for line in right.lines[-2:]] == [cv.lam_min, cv.lam_1se]
