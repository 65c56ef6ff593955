import pickle

import numpy as np
import pytest
import sklearn
from scipy import sparse
from scipy.special import softmax
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_wine, make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchfb
from torchfb.sklearn import ELMClassifier, ELMRegressor, LinearClassifier, LinearRegressor, SVMClassifier


@pytest.mark.filterwarnings("ignore:There are too few distinct rows")
@parametrize_with_checks(
    [
        ELMClassifier(20, init="scaled"),
        ELMRegressor(20, init="scaled"),
        SVMClassifier(),
        ELMClassifier(),
        ELMRegressor(),
        LinearClassifier(),
        LinearRegressor(),
        LinearRegressor("poisson"),
        SVMClassifier(method="mescom", tol=0, max_iter=30),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_the_default_classifier_needs_no_scaling_and_keeps_the_labels():
    x, y = load_wine(return_X_y=True)
    labels = np.array(["barolo", "grignolino", "barbera"])[y]
    model = ELMClassifier(class_weight={"barbera": 2}).fit(x[::2], labels[::2])
    assert model.score(x[1::2], labels[1::2]) > 0.94
    assert (model.classes_[model.predict_proba(x).argmax(1)] == labels).mean() > 0.94


def test_the_regressor_is_as_good_as_least_squares_on_a_linear_problem():
    x, y = load_diabetes(return_X_y=True)
    ours, linear = (
        cross_val_score(model, x, y, cv=3).mean()
        for model in (ELMRegressor(50, init="scaled"), LinearRegression())
    )
    assert ours > linear - 0.02


def test_a_grid_search_over_a_pipeline_scores_as_liblinears_does():
    x, y = load_wine(return_X_y=True)
    scores = []
    for model in (SVMClassifier(fit_intercept=False), LinearSVC(fit_intercept=False, tol=1e-8)):
        grid = {f"{type(model).__name__.lower()}__C": [1e-3, 1.0]}
        scores.append(
            GridSearchCV(make_pipeline(StandardScaler(), model), grid)
            .fit(x, y)
            .cv_results_["mean_test_score"]
        )
    np.testing.assert_allclose(*scores)


@pytest.mark.parametrize("model", [ELMClassifier(20), ELMRegressor(20), SVMClassifier()], ids=repr)
def test_a_refused_fit_leaves_the_earlier_one_usable(model):
    x, y = load_wine(return_X_y=True)
    before = model.fit(x, y).predict(x)
    with pytest.raises(ValueError, match="weight"):
        model.fit(x[:, :3], y, sample_weight=-np.ones(len(y)))
    np.testing.assert_array_equal(model.predict(x), before)


def rare_class(classes=2, rows=600):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 3))
    y = (random.random(rows) < 1 / (1 + np.exp(3.5 - 2 * x[:, 0]))).astype(int)
    if classes == 3:
        y[x[:, 1] > 1] = 2
    return x * [1, 100, 0.01] + [5, -300, 0], y


@pytest.mark.parametrize(
    ("settings", "layer"),
    [
        ({}, ("learned", 40 // 3, "cv")),
        ({"lam": 0.1}, ("learned", 40 // 3, "cv")),
        ({"hidden_features": 7, "init": "learned"}, ("learned", 7, "cv")),
        ({"hidden_features": 7}, ("learned", 7, "cv")),
        ({"hidden_features": 7, "init": "scaled"}, ("scaled", 7, "cv")),
        ({"activation": "tanh", "direct": 1.0, "l2": 1.0}, ("scaled", 300, 1)),
        ({"init": "uniform"}, ("uniform", 300, "cv")),
        ({"hidden_features": None}, ("scaled", None, "cv")),
    ],
)
def test_a_size_alone_selects_no_random_layer(settings, layer):
    head = clone(ELMRegressor(**settings)).fit(*make_friedman1(40, 5, random_state=0)).head_
    assert (head.init, head.hidden_features, head.l2) == layer


@pytest.fixture(scope="module")
def friedman():
    x, y = make_friedman1(2500, noise=1, random_state=0)  # the last five columns are noise
    return ELMRegressor().fit(x[:500], y[:500]), x, y


def test_the_default_regressor_beats_boosting_on_a_smooth_function_and_finds_its_inputs(friedman):
    model, x, y = friedman
    boosting = HistGradientBoostingRegressor().fit(x[:500], y[:500])
    assert model.score(x[500:], y[500:]) > boosting.score(x[500:], y[500:]) + 0.02
    assert model.feature_importances_[:5].min() > 5 * model.feature_importances_[5:].max()
    assert model.feature_importances_.sum() == pytest.approx(1)
    assert not hasattr(model, "coef_")


def test_a_wild_cell_moves_a_prediction_by_less_than_the_targets_range(friedman):
    model, x, y = friedman
    for wild in (1e12, -1e12):
        assert np.ptp(model.predict(np.vstack([x[0], x[0] + wild * np.eye(10)]))) < np.ptp(y)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_cover_their_share_of_new_rows(friedman, level):
    model, x, y = friedman
    low, high = pickle.loads(pickle.dumps(model)).predict_interval(x[500:], level).T
    assert np.mean((low <= y[500:]) & (y[500:] <= high)) == pytest.approx(level, abs=0.06)


def test_each_target_has_an_interval_as_wide_as_its_noise():
    random = np.random.default_rng(0)
    x = random.normal(size=(1000, 2))
    model = ELMRegressor(None).fit(x, x + random.normal(size=(1000, 2)) * [1, 2])
    widths = np.diff(model.predict_interval(x[:3]))[..., 0]
    np.testing.assert_allclose(widths, 2 * 1.645 * np.tile([1, 2], (3, 1)), rtol=0.1)
    with pytest.raises(ValueError, match="too few"):
        model.predict_interval(x, 0.9999)
    with pytest.raises(ValueError, match="level"):
        model.predict_interval(x, 90)


@pytest.mark.parametrize("classes", [2, 3])
def test_predict_gives_the_most_probable_class_unless_classes_are_weighted(classes):
    x, y = rare_class(classes)
    model = ELMClassifier(None).fit(x, y)
    logits = model.decision_function(x)
    logits = np.c_[0 * logits, logits] if classes == 2 else logits
    np.testing.assert_allclose(softmax(logits, axis=1), model.predict_proba(x))
    np.testing.assert_array_equal(model.predict(x), model.predict_proba(x).argmax(1))
    balanced = ELMClassifier(None, class_weight="balanced").fit(x, y)
    assert (balanced.predict(x) == 1).sum() > 2 * (model.predict(x) == 1).sum()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_a_linear_classifiers_coefficients_give_its_decisions(classes, class_weight):
    x, y = rare_class(classes)
    model = ELMClassifier(None, class_weight=class_weight).fit(x, y)
    np.testing.assert_allclose((x @ model.coef_.T + model.intercept_).squeeze(), model.decision_function(x))


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("outputs", [1, 2])
def test_a_linear_regressors_coefficients_are_in_the_tables_units(standardize, outputs):
    x, y = load_diabetes(return_X_y=True, scaled=False)
    y = y if outputs == 1 else np.c_[y, np.sqrt(y)]
    ours = ELMRegressor(None, lam=0, l2=0, standardize=standardize).fit(x, y)
    theirs = LinearRegression().fit(x, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6, strict=True)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-6, strict=True)
    terms = np.atleast_2d(theirs.coef_**2).sum(0) * x.var(0)
    np.testing.assert_allclose(ours.feature_importances_, terms / terms.sum(), rtol=1e-5)


@pytest.mark.parametrize("model", [ELMRegressor(None), ELMRegressor(30), LinearRegressor()], ids=repr)
def test_select_from_model_finds_the_input_that_matters(model):
    x = np.random.default_rng(0).normal(size=(100, 4))
    assert SelectFromModel(model).fit(x, x[:, 2]).get_support().tolist() == [False, False, True, False]


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize(
    ("ours", "theirs", "classes"),
    [
        (LinearClassifier(l2=2.0, tol=1e-12), LogisticRegression(C=0.25, tol=1e-10), 2),
        (LinearClassifier(l2=2.0, tol=1e-12), LogisticRegression(C=0.25, tol=1e-10), 3),
        (LinearRegressor(l2=2.0, tol=1e-12), Ridge(2.0), 3),
        (LinearRegressor("poisson", l2=2.0, tol=1e-12), PoissonRegressor(alpha=4 / 178, tol=1e-10), 3),
        (SVMClassifier(fit_intercept=False), LinearSVC(C=0.5, fit_intercept=False, tol=1e-10), 3),
    ],
    ids=["logistic", "softmax", "squared", "poisson", "hinge"],
)
def test_linear_models_agree_with_scikit_learns(ours, theirs, classes, form):
    x, y = load_wine(return_X_y=True)
    x, y = StandardScaler().fit_transform(x).clip(min=0), y % classes
    ours, theirs = clone(ours).fit(form(x), y), clone(theirs).fit(x, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4, strict=True)
    np.testing.assert_allclose(ours.predict(form(x)), theirs.predict(x), atol=1e-3)
    if hasattr(ours, "feature_importances_"):
        terms = np.atleast_2d(theirs.coef_**2).sum(0) * x.var(0)
        np.testing.assert_allclose(ours.feature_importances_, terms / terms.sum(), atol=1e-4)


@pytest.mark.parametrize("make", [LinearRegressor, ELMRegressor])
def test_a_number_is_every_rows_weight(make):
    X, y = load_diabetes(return_X_y=True)
    one, each = (make(l2=1.0, lam=0.0).fit(X, y, weight).predict(X) for weight in (2.0, np.full(len(y), 2.0)))
    np.testing.assert_allclose(one, each)


@pytest.mark.parametrize("category", [ConvergenceWarning, torchfb.ConvergenceWarning])
@pytest.mark.parametrize(
    "estimator", [SVMClassifier(100.0, max_iter=1), LinearClassifier(l2=0.1, max_iter=1)]
)
def test_either_librarys_filter_catches_an_early_stop(estimator, category):
    with pytest.warns(category, match="Raise max_iter"):
        estimator.fit(*load_wine(return_X_y=True))


def test_a_tweedie_model_with_an_exposure_is_scikit_learns_on_the_rates():
    rng = np.random.default_rng(0)
    X, years = rng.normal(size=(200, 3)), rng.uniform(0.2, 2, 200)
    y = rng.gamma(rng.poisson(years * np.exp(X[:, 0] / 2)))
    ours = LinearRegressor(torchfb.losses.Tweedie(1.4), l2=0.0, tol=1e-12).fit(X, y, offset=np.log(years))
    peer = TweedieRegressor(power=1.4, alpha=0, solver="newton-cholesky", tol=1e-12)
    wanted = years * peer.fit(X, y / years, years ** (2 - 1.4)).predict(X)
    np.testing.assert_allclose(ours.predict(X, np.log(years)), wanted, rtol=1e-6)


@pytest.fixture
def claims():
    rng = np.random.default_rng(0)
    X, years = rng.normal(size=(200, 3)), rng.uniform(0.2, 5, 200)
    return X, rng.poisson(years * np.exp(X[:, 0] / 2)), years


@pytest.mark.parametrize(
    "model", [LinearRegressor("poisson"), ELMRegressor(None), LinearClassifier()], ids=repr
)
def test_a_model_that_was_fitted_with_an_offset_needs_one(claims, model):
    X, y, years = claims
    y = y.clip(max=2)
    offset = np.outer(np.log(years), [0, 1, 2]) if isinstance(model, LinearClassifier) else np.log(years)
    model = pickle.loads(pickle.dumps(clone(model).fit(X, y, offset=offset)))
    for name in {"predict", "predict_proba", "decision_function", "predict_interval"} & set(dir(model)):
        with pytest.raises(ValueError, match="fitted with an offset"):
            getattr(model, name)(X)
        np.testing.assert_array_equal(*(getattr(model, name)(X, offset=zero) for zero in (0, 0 * offset)))
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.score(X, y)
    with pytest.raises(ValueError, match="fitted with an offset"):
        cross_val_predict(model, X, y, cv=2, params={"offset": offset})
    np.testing.assert_array_equal(model.fit(X, y).predict(X), clone(model).fit(X, y).predict(X))


def test_an_offset_of_0_gives_rates_and_a_routed_one_is_scored(claims):
    X, y, years = claims
    ours, peer = LinearRegressor("poisson", l2=0.0, tol=1e-12), PoissonRegressor(alpha=0, tol=1e-10)
    rates = ours.fit(X, y, offset=np.log(years)).predict(X, offset=0)
    np.testing.assert_allclose(rates, peer.fit(X, y / years, years).predict(X), rtol=1e-5)
    with sklearn.config_context(enable_metadata_routing=True):
        ours.set_fit_request(offset=True).set_score_request(offset=True)
        found = cross_val_score(ours, X, y, cv=2, params={"offset": np.log(years)})
    wanted = [
        r2_score(y[b], years[b] * peer.fit(X[a], y[a] / years[a], years[a]).predict(X[b]))
        for a, b in KFold(2).split(X)
    ]
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize("model", [LinearRegressor(), ELMClassifier(None), SVMClassifier()], ids=repr)
def test_reversed_arrays_are_read(model):
    x, y = rare_class(rows=100)
    x, weights = x[:, :1], 1.0 + y
    model.fit(x[::-1, ::-1], y[::-1], weights[::-1])
    copied = clone(model).fit(x[::-1].copy(), y[::-1].copy(), weights[::-1].copy())
    np.testing.assert_array_equal(model.predict(x[::-1][:1]), copied.predict(x[-1:]))


def test_the_stored_residuals_do_not_follow_the_rows():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 2)), rng.normal(size=(400, 2))
    weights = 1 + 9 * (y[:, 0] > 0)
    model = LinearRegressor("huber", l2=1e9).fit(x, y, weights)
    assert (np.diff(model._residuals[0], axis=0) >= 0).all()
    wanted = np.quantile(y, [0.1, 0.9], axis=0, weights=weights, method="inverted_cdf").T
    np.testing.assert_allclose(model.predict_interval(x[:1], 0.8)[0], wanted, atol=0.1)
