"""The linear solvers under penalties that need multipliers."""

import numpy as np
import pytest
import torch

import torchfb
from tests.optional import cp
from torchfb import prox

_random = np.random.default_rng(0)
X = _random.normal(size=(90, 8)) * np.geomspace(0.3, 5, 8) + 1
Y = (X @ [1, 1, 1, 0, 0, -0.5, -0.5, -0.5] + _random.logistic(size=90) > 1).astype(float)
PENALTY = prox.L1(0.5) + prox.L1(2.0).of(torch.diff) + prox.Box(1, 1).of(torch.sum)


def reference(lam, scales=1):
    w, b = cp.Variable(8), cp.Variable()
    z, seen = X @ w + b, cp.multiply(scales, w)
    cost = cp.sum(cp.logistic(z)) - Y @ z + lam * (0.5 * cp.norm1(seen) + 2 * cp.norm1(cp.diff(seen)))
    limit = cp.sum(seen) == 1
    return cp.Problem(cp.Minimize(cost), [limit]).solve(cp.CLARABEL), w.value, limit.dual_value


@pytest.mark.parametrize("standardize", [False, True])
def test_glm_matches_cvxpy(standardize):
    best, w, multiplier = reference(1, X.std(0) if standardize else 1)
    result = torchfb.glm(X, Y, "logistic", PENALTY, standardize=standardize)
    assert (result.converged, result.gap) == (True, None)
    assert result.objective == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(result.x, w, atol=1e-3)
    assert result.violation < 1e-5
    assert float(result.multipliers[1]) == pytest.approx(multiplier, abs=1e-2)


def test_a_path_scales_the_penalties_and_keeps_the_constraint():
    path = torchfb.glm_path(X, Y, "logistic", PENALTY, lams=[3, 0])
    assert path.converged
    np.testing.assert_allclose(path.x, [reference(3)[1], reference(0)[1]], atol=2e-3)


def test_cross_validation_and_its_limits():
    cv = torchfb.glm_cv(X, Y, "logistic", prox.L1(1.0).of(torch.diff), lams=[1e3, 1], folds=2, tol=1e-3)
    assert cv.lam_min == 1
    with pytest.raises(ValueError, match="give lams as a list"):
        torchfb.glm_path(X, Y, "logistic", prox.L1(1.0).of(torch.diff))
    with pytest.raises(ValueError, match="leave relax out"):
        torchfb.glm_cv(X, Y, "logistic", PENALTY, lams=[1], folds=2, tol=1e-2, relax=True)


def test_a_head_fits_and_saves_without_its_code(tmp_path):
    penalty = prox.NonNegative().of(lambda w: -w.diff(dim=0))
    head = torchfb.LinearHead(8, 1, "squared", penalty=penalty).double()
    assert head.fit(torch.tensor(X), torch.tensor(Y)[:, None]).converged
    assert head.weight.diff().max() < 1e-5
    with pytest.warns(UserWarning, match="holds no code"):
        torchfb.save(head, tmp_path / "head.safetensors")


def test_contradictory_constraints_are_reported():
    with pytest.warns(torchfb.ConvergenceWarning, match="infeasible"):
        result = torchfb.glm(X, Y, penalty=prox.NonNegative() + prox.Box(-2, -1).of(torch.sum))
    assert (result.status, result.violation) == ("infeasible", pytest.approx(1, rel=1e-3))
