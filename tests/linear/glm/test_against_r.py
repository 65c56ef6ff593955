"""What R's glmnet and survival found, as stored by tests/fixtures/glmnet/make.R."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from torchfb import glm, glm_cv, glm_path, losses, prox

R = json.loads((Path(__file__).parents[2] / "fixtures/glmnet/results.json").read_text())
X, WEIGHTS, OFFSET, FACTORS = (np.array(R[name]) for name in ("x", "weights", "offset", "factors"))
Y = {name: np.array(values) for name, values in R["y"].items()}
LOSSES = {"gaussian": "squared", "binomial": "logistic", "poisson": "poisson", "multinomial": "softmax"}
BOTH = {"sample_weight": WEIGHTS, "offset": OFFSET}
CASES = {
    "gaussian": BOTH,
    "gaussian_mae": {"metric": "mae", "standardize": False},
    "gaussian_no_intercept": {"intercept": False},
    "binomial": BOTH,
    "binomial_auc": {"metric": "auc"},
    "binomial_class": {"metric": "error_rate", "sample_weight": WEIGHTS},
    "binomial_elastic": {"penalty": prox.ElasticNet(0.3, 0.7 / 2)},
    "binomial_bounds": {"penalty": prox.L1(1.0) + prox.Box(-0.03, 0.6)},
    "poisson": BOTH,
    "poisson_factors": {"penalty": prox.L1(FACTORS / FACTORS.mean())},
    "multinomial": {},
    "multinomial_grouped": {"penalty": prox.GroupL2(1.0)},
    "cox_breslow": {"loss": losses.Cox("breslow"), "sample_weight": WEIGHTS},
    "cox_efron": {"loss": "cox", "offset": OFFSET},
    "cox_concordance": {"loss": "cox", "metric": "concordance"},
}


def arguments(case):
    """Ours, and what glmnet's λ is multiplied by."""
    family = case.partition("_")[0]
    given = {"y": Y[family], "loss": LOSSES.get(family), "standardize": True} | CASES[case]
    return given, given.get("sample_weight", np.ones(len(X))).sum() * (2 if family == "gaussian" else 1)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", CASES)
def test_the_path_and_the_curve_are_glmnets(case, form):
    (given, factor), wanted = arguments(case), R["cases"][case]
    cv = glm_cv(form(X), lams=factor * np.array(wanted["lambda"]), folds=R["folds"], tol=1e-10, **given)
    beta = np.array(wanted["beta"])
    assert cv.converged
    assert_allclose(cv.path.x, np.moveaxis(beta, 0, 2) if beta.ndim == 3 else beta, atol=2e-4)
    if wanted.get("a0"):
        assert_allclose(cv.path.intercept, np.transpose(wanted["a0"]), atol=2e-4)
    assert cv.path.in_use.tolist() == wanted["df"]
    assert_allclose(cv.path.deviance_explained, wanted["explained"], atol=2e-5)
    assert_allclose(cv.mean, wanted["cvm"], rtol=1e-4)
    assert_allclose(cv.standard_error, wanted["cvsd"], rtol=1e-3)
    assert (cv.lam_min / factor, cv.lam_1se / factor) == pytest.approx((wanted["min"], wanted["se"]))


@pytest.mark.parametrize("case", [case for case in CASES if case != "binomial_bounds"])
def test_a_path_starts_where_glmnets_does(case):
    given, factor = arguments(case)
    given.pop("metric", None)
    assert glm_path(X, lams=1, **given).lams[0] / factor == pytest.approx(R["cases"][case]["first"], rel=1e-5)


def test_glmnet_divides_a_gaussian_ridge_by_the_deviation_of_each_fits_own_targets():
    wanted, y, folds = R["cases"]["gaussian_elastic"], Y["gaussian"], np.array(R["folds"])

    def fit(rows):
        penalty, lams = prox.ElasticNet(0.3, 0.7 / 2 / y[rows].std()), np.array(wanted["lambda"])
        return glm_path(
            X[rows], y[rows], "squared", penalty, lams=2 * rows.sum() * lams, standardize=True, tol=1e-10
        )

    assert_allclose(fit(folds > 0).x, wanted["beta"], atol=2e-4)
    errors = np.zeros((len(wanted["lambda"]), len(y)))
    for held in folds == np.unique(folds)[:, None]:
        path = fit(~held)
        errors[:, held] = path.x.numpy() @ X[held].T + path.intercept.numpy()[:, None] - y[held]
    assert_allclose(np.square(errors).mean(1), wanted["cvm"], rtol=1e-4)


def test_relaxed_curves_are_glmnets():
    given = {"lams": 2 * len(X) * np.array(R["relaxed"]["lambda"]), "folds": R["folds"], "tol": 1e-10}
    curves = dict(zip((0, 0.5, 1), R["relaxed"]["cvm"], strict=True))
    for gamma, wanted in curves.items():
        found = glm_cv(X, Y["gaussian"], standardize=True, relax=[gamma], **given)
        assert_allclose(found.mean, wanted, rtol=1e-5)
    best = glm_cv(X, Y["gaussian"], standardize=True, relax=list(curves), **given)
    assert best.gamma == min(curves, key=lambda gamma: min(curves[gamma]))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_without_a_penalty_is_coxph(ties):
    loss, wanted, y = losses.Cox(ties), R["coxph"][ties], tuple(Y["cox"].T)
    fit = glm(X + 1000, y, loss, tol=1e-12, **BOTH)
    assert fit.converged
    assert float(fit.intercept) == pytest.approx(-np.average(X + 1000, 0, WEIGHTS) @ wanted["beta"], abs=5e-3)
    assert_allclose(fit.x, wanted["beta"], atol=1e-6)
    assert fit.objective == pytest.approx(-wanted["loglik"])
    assert loss.concordance(X @ fit.x.numpy() + OFFSET, y, WEIGHTS) == pytest.approx(wanted["concordance"])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_survival_curves_are_survfits(ties):
    wanted = R["coxph"][ties]
    z = X @ wanted["plain"]
    times, curves = losses.Cox(ties).survival(z[:2], z, Y["cox"], WEIGHTS)
    assert times.tolist() == wanted["times"]
    assert_allclose(curves, wanted["curves"], atol=1e-7)


def test_the_negative_binomial_fit_is_rs():
    loss, y, wanted = (
        losses.NegativeBinomial(2.5),
        torch.tensor(Y["poisson"]).double(),
        R["negative_binomial"],
    )
    fit = glm(X, y, loss, tol=1e-12)
    assert_allclose([fit.intercept, *fit.x], wanted["beta"], atol=1e-6)
    z = torch.tensor(X) @ fit.x + fit.intercept
    assert float(loss.deviance(z[:, None], y[:, None]).sum()) == pytest.approx(wanted["deviance"])
