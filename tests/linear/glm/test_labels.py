"""pandas objects go by their labels. Each shuffled Series is compared with a plain array in order."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torchfb import LinearHead, LinearSVM, glm, glm_cv, glm_path, lasso, losses, lstsq, prox
from torchfb.sklearn import LinearRegressor

_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.normal(size=(60, 3)), [f"row {i}" for i in range(60)], ["age", "dose", "mass"])
Y = X @ [1.0, 2.0, -3.0] + _rng.normal(size=60)
WEIGHTS, OFFSET = (pd.Series(_rng.uniform(0, 3, 60), X.index) for _ in range(2))
ORDER = _rng.permutation(60)


def named(*values, start=1):
    """Values for X's columns, in another order."""
    return pd.Series(values, X.columns).iloc[np.roll(range(3), start)]


def plain(*values, start=None):
    return np.array(values)


PENALTIES = {
    "l1": lambda v: prox.L1(v(0.0, 50.0, 500.0)),
    "elastic": lambda v: prox.ElasticNet(v(0.0, 50.0, 500.0), 1.0),
    "sum": lambda v: prox.L1(v(0.0, 50.0, 100.0)) + prox.L1(v(1.0, 9.0, 90.0, start=2)) + prox.L1(1.0),
    "box": lambda v: prox.Box(v(0.0, 3.0, -9.0), v(0.5, 4.0, -5.0, start=2)),
    "signs": lambda v: prox.Box(-1, v(0.5, 1.0, 9.0)) + prox.NonNegative(),
    "capped": lambda v: prox.Simplex() + prox.Box(0, v(0.2, 0.3, 0.9)),
    "pinball": lambda v: prox.Pinball(v(0.1, 0.5, 0.9), v(5.0, 50.0, 90.0, start=2)),
    "slices": lambda v: prox.GroupL2(v(1.0, 50.0, 500.0)),
    "groups": lambda v: prox.GroupL2([20.0, 200.0], groups=v("a", "a", "b")),
}


@pytest.mark.parametrize("solve", [lambda g: glm(X, Y, penalty=g), lambda g: lstsq(X, Y, g)])
@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_goes_by_column(name, solve):
    assert_allclose(solve(copy.deepcopy(PENALTIES[name](named))).x, solve(PENALTIES[name](plain)).x)


def test_strengths_of_groups_go_by_group():
    g = prox.GroupL2(pd.Series({"b": 200.0, "a": 20.0}), groups=named("a", "a", "b"))
    assert_allclose(glm(X, Y, penalty=g).x, glm(X, Y, penalty=PENALTIES["groups"](plain)).x)


def test_a_series_is_for_the_columns_of_x_even_with_as_many_outputs():
    x = glm(X, np.c_[Y, -Y, 2 * Y], penalty=prox.L1(named(1e6, 0.0, 1e6))).x
    assert (x != 0).tolist() == [[False] * 3, [True] * 3, [False] * 3]


@pytest.mark.parametrize(
    ("factors", "used"),
    [
        ({"dose": 1.0, "arm": 0.0}, ["arm_a", "arm_b"]),
        ({"arm_b": 0.0, "dose": 0.0, "arm_a": 1.0}, ["dose", "arm_b"]),
    ],
)
def test_labels_name_the_columns_or_their_dummies(factors, used):
    frame = pd.DataFrame({"arm": np.where(X.age > 0, "a", "b"), "dose": X.dose})
    path = glm_path(frame, Y, penalty=prox.L1(pd.Series(factors)), intercept=False, lams=[1e6])
    assert [name for name, value in path.coefficients(1e6).items() if value] == used


@pytest.mark.parametrize(
    "solve",
    [
        lambda s: glm(X, s(Y), sample_weight=s(WEIGHTS), offset=s(OFFSET)).x,
        lambda s: glm(X, (s(Y.abs()), s(Y > -2)), "cox", sample_weight=s(WEIGHTS)).x,
        lambda s: glm_path(X, Y, lams=[1.0]).predict(X, 1.0, offset=s(OFFSET)),
        lambda s: glm_cv(X, Y, lams=2, folds=s(WEIGHTS.round())).mean,
        lambda s: glm_cv(X, Y, lams=2, groups=s(WEIGHTS.round())).mean,
        lambda s: lasso(X, s(Y), 1.0, sample_weight=s(WEIGHTS)).x,
        lambda s: lstsq(X, s(Y)).x,
        lambda s: LinearSVM(3).fit(X, s(Y > 0), s(WEIGHTS)).x,
        lambda s: losses.Cox().concordance(X.dose, (s(Y.abs()), s(Y > -2)), s(WEIGHTS)),
    ],
)
def test_series_go_by_row(solve):
    assert_allclose(solve(lambda series: series.iloc[ORDER]), solve(np.asarray))


def test_the_default_index_names_rows_only_beside_the_same_labels():
    wanted, y = glm(X, Y, sample_weight=WEIGHTS).x, Y.to_numpy()
    frame, weights = X.reset_index(drop=True), WEIGHTS.reset_index(drop=True)
    assert_allclose(glm(X, y, sample_weight=weights).x, wanted)
    assert_allclose(glm(frame, Y, sample_weight=WEIGHTS).x, wanted)
    assert_allclose(glm(frame, y, sample_weight=weights.iloc[ORDER]).x, wanted)
    with pytest.raises(ValueError, match="another order"):
        glm(frame, pd.Series(y).iloc[ORDER])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: glm(X, Y, penalty=prox.L1(named(1, 2, 3).rename({"age": "Age"}))), "none for 'age'"),
        (lambda: glm(X, Y, sample_weight=WEIGHTS.rename({"row 3": "other"})), "none for 'row 3'"),
        (lambda: glm(X, Y, offset=pd.concat([OFFSET, OFFSET])), "repeats a label"),
        (lambda: prox.L1(named(1, 2, 3)) + prox.L1(plain(1, 2, 3)), "both as Series"),
    ],
)
def test_labels_that_do_not_match_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_head_and_an_estimator_go_by_labels_too():
    weights = np.array([0.0, 50.0, 500.0])
    wanted = glm(
        X.values, Y.values, "squared", prox.L1(weights), sample_weight=WEIGHTS.values, offset=OFFSET.values
    )
    head = LinearHead(3, 1, lam=1.0, penalty=prox.L1(named(*weights))).double()
    head.fit(X[X.columns[::-1]], Y)
    head.fit(X, Y, WEIGHTS.iloc[ORDER], offset=OFFSET.iloc[ORDER])
    estimator = LinearRegressor(lam=1.0, penalty=prox.L1(named(*weights))).fit(X, Y, WEIGHTS, OFFSET)
    assert_allclose(head.weight.detach()[0], wanted.x, atol=1e-3)
    assert_allclose(estimator.coef_.ravel(), wanted.x, atol=1e-3)
    assert_allclose(head.predict(X, offset=OFFSET.iloc[ORDER]), head.predict(X) + OFFSET.values)
