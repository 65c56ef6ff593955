"""``converged`` is never claimed in a flat valley."""

import os

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from torch.nn.functional import mse_loss

from tests.methods import nist, sweep
from tests.methods.hock_schittkowski import PROBLEMS
from torchfb import ConvergenceWarning, minimize, prox


@pytest.mark.parametrize("seed", [*range(0, 110, 7), 4, 539, 952, 1057, 1152])  # those have deep valleys
def test_cvxpy_agrees_with_the_verdict(seed):
    runs = [sweep.RUNS[0], sweep.RUNS[1 + seed % 3]]
    assert not [outcome for outcome in sweep.outcomes(seed, runs) if outcome.is_fault]


@pytest.mark.parametrize("roll", range(1, 11))
def test_a_deep_valley_is_seen_whatever_the_round_off(roll):
    """Another order of the rows rounds as differently as another processor does."""
    (outcome,) = sweep.outcomes(952, [(torch.float32, "accelerated")], roll)
    assert not outcome.is_fault


@pytest.mark.parametrize("method", ["auto", "accelerated", "cruz_nghia"])
@pytest.mark.parametrize("penalty", [None, prox.L1(1e-6)])
@pytest.mark.parametrize("kind", ["year", "million"])
def test_a_column_far_from_the_others_gives_the_optimum_or_a_warning(kind, penalty, method, recwarn):
    noise = torch.randn(200)
    if kind == "year":
        first, start = torch.randint(1990, 2021, (200,)).float(), torch.randn(2)
        rows, truth = torch.stack([first, torch.ones(200)], 1), torch.tensor([0.1, -200.5])
    else:
        rows, start = torch.stack([1e6 * (1 + torch.rand(200)), torch.randn(200)], 1), torch.zeros(2)
        truth = torch.tensor([3e-6, 2.0])
    y = rows @ truth + 0.3 * noise
    result = minimize(lambda w: mse_loss(rows @ w, y), start, penalty, method, max_iter=80)
    if result.converged:
        assert result.objective <= 1.01 * mse_loss(rows @ truth, y)
    else:
        assert "standardise" in str(recwarn.pop().message)


@pytest.mark.skipif("TORCHFB_DATA" not in os.environ, reason="NIST's sets are not downloaded")
@pytest.mark.parametrize(("dtype", "least"), [(torch.float64, 48), (torch.float32, 38)])
def test_nists_curves_are_fitted_and_none_converges_where_scipy_goes_lower(dtype, least):
    runs = [(fit, fit.solve(dtype)) for fit in nist.fits()]
    missed = [(fit, result) for fit, result in runs if not fit.is_certified(result.x)]
    assert len(runs) - len(missed) >= least
    assert not [fit for fit, result in missed if result.converged and fit.can_fall(result.x)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_a_curve_is_fitted_in_any_units(unit, dtype):
    x = torch.linspace(0.1, 3, 20, dtype=torch.float64)
    y = 240 * (1 - (-0.4 * x).exp()) + (7 * x).sin()
    wanted = curve_fit(lambda x, a, b: a * (1 - np.exp(-b * x)), x.numpy(), y.numpy(), (500, 0.1))[0] / (
        1,
        unit,
    )
    x, y = (unit * x).to(dtype), y.to(dtype)
    start = torch.tensor([500, 0.1 / unit], dtype=dtype)
    result = minimize(lambda b: (b[0] * (1 - (-b[1] * x).exp()) - y).square().sum(), start)
    assert result.converged
    np.testing.assert_allclose(result.x, wanted, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_and_schittkowskis_problems_end_where_slsqp_does(number, dtype):
    problem = PROBLEMS[number]
    result = minimize(problem.f, torch.tensor(problem.start, dtype=dtype), problem.penalty)
    assert result.converged
    assert result.objective == pytest.approx(problem.by_slsqp().fun, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize(
    ("dtype", "large"), [(torch.float32, 1e5), (torch.float64, 1e6), (torch.float64, 1e9)]
)
def test_a_large_constraint_does_not_hide_a_contradiction(dtype, large):
    bounds = np.array([large, 1, 2])
    limits = prox.Box(bounds, bounds).of([[1, 0], [0, 1], [0, 1]])
    with pytest.warns(ConvergenceWarning, match="contradict"):
        result = minimize(lambda x: x @ x, torch.zeros(2, dtype=dtype), limits)
    assert (result.status, result.violation) == ("infeasible", pytest.approx(0.5, rel=0.1))


@pytest.mark.parametrize("seed", range(8))
def test_each_constraint_is_met_in_its_own_units(seed):
    random = np.random.default_rng(seed)
    solution, rows = 10 ** random.uniform(0, 6, 4), np.diag(10 ** random.uniform(-2, 2, 4))
    limits = prox.Box(rows @ solution, rows @ solution).of(rows)
    result = minimize(lambda x: x @ x, torch.zeros(4, dtype=torch.float64), limits)
    assert result.converged
    np.testing.assert_allclose(result.x, solution, rtol=1e-5)
