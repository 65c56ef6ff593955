"""Penalties on functions of x, and sums with no joint prox, beside cvxpy and scikit-learn."""

import math
import pickle
from itertools import combinations

import numpy as np
import pytest
import torch
from sklearn.linear_model import QuantileRegressor
from torch.testing import assert_close

import torchfb
from tests.optional import cp
from tests.prox.catalogue import SHAPE, TERMS, penalty, written
from torchfb import ConvergenceWarning, minimize, prox

_random = np.random.default_rng(0)
A, TRUTH = _random.normal(size=(3, 24)), np.repeat([0.2, 0.9, 0.5, 0.0], 6)
B, NOISY = A @ TRUTH, TRUTH + 0.2 * _random.normal(size=24)
X = _random.normal(size=(80, 5)) * [1, 1, 1e3, 1e-2, 1] + [0, 5, 0, 0, 0]
Y = X @ [1, 0, 2e-3, 50, 0] + _random.standard_t(3, 80)
DTYPES = [torch.float64, torch.float32]


def solve(objective, limits=()):
    return cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)


def distance(x):
    return (x - torch.from_numpy(NOISY).to(x.dtype).to(x.device)).square().sum()


def fused():
    return prox.L1(0.3).of(torch.diff) + prox.Box(0, 1) + prox.Box(B, B).of(A)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_the_solution_violation_and_multipliers_are_cvxpys(method, dtype):
    u, jumps = cp.Variable(24), cp.Variable(23)
    limits = [cp.diff(u) == jumps, A @ u == B, u >= 0, u <= 1]
    best = solve(cp.sum_squares(u - NOISY) + 0.3 * cp.norm1(jumps), limits)
    result = minimize(distance, torch.zeros(24, dtype=dtype), fused(), method)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=3e-5)
    assert result.x.dtype == dtype
    np.testing.assert_allclose(result.x, u.value, atol=1e-3)
    assert 0 <= result.x.min() <= result.x.max() <= 1
    assert result.violation == pytest.approx(np.abs(A @ result.x.double().numpy() - B).max(), abs=1e-6)
    assert result.violation < 1e-4
    for found, limit in zip(result.multipliers, limits[:2], strict=True):
        np.testing.assert_allclose(found, limit.dual_value, atol=5e-3)


def test_on_the_device(device):
    wanted = minimize(distance, torch.zeros(24), fused(), tol=1e-3)
    result = minimize(distance, torch.zeros(24, device=device), fused(), tol=1e-3)
    assert result.multipliers[1].device == result.x.device == torch.empty(0, device=device).device
    assert result.objective == pytest.approx(wanted.objective, rel=3e-3)


@pytest.mark.parametrize(
    "name", ["+".join(pair) for pair in combinations(sorted(TERMS.keys() - {"image"}), 2)][::9]
)
def test_any_sum_gives_its_optimum_or_is_infeasible(name, recwarn):
    target = 1.5 * torch.randn(SHAPE, dtype=torch.float64)
    cost, limits = written(name, z := cp.Variable(SHAPE))
    best = solve(cost + cp.sum_squares(z - target.numpy()), limits)
    result = minimize(lambda x: (x - target).square().sum(), torch.zeros_like(target), penalty(name))
    assert result.status == ("infeasible" if best == math.inf else "converged")
    assert len(recwarn) == (best == math.inf)
    assert best == math.inf or result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_quantile_regression_on_raw_columns_needs_no_f(level, dtype):
    rows, y = torch.tensor(X, dtype=dtype), torch.tensor(Y, dtype=dtype)
    loss = prox.Pinball(level).of(lambda p: y - rows @ p["w"] - p["b"])
    result = minimize(None, {"w": rows.new_zeros(5), "b": rows.new_zeros(())}, loss)
    residuals = Y - QuantileRegressor(quantile=level, alpha=0).fit(X, Y).predict(X)
    assert result.converged
    assert result.objective == pytest.approx(
        np.maximum(level * residuals, (level - 1) * residuals).sum(), rel=1e-4
    )
    assert float(loss(result.x)) == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize(
    ("cost", "size", "unit"), [(1e-6, 1, 1), (1e6, 1e-4, 1), (1, 1e5, 1e-3), (1, 1, 1e6)]
)
def test_a_linear_programme_in_any_units(cost, size, unit):
    rows = np.abs(X[:8]) / np.abs(X[:8]).max(0)
    u, units = cp.Variable(5), np.geomspace(1, unit, 8)
    limits = [rows @ u <= 1, u >= 0]
    best = solve(-cp.sum(u), limits)
    g = prox.NonNegative() + prox.Box(-math.inf, size * units).of(units[:, None] * rows)
    result = minimize(lambda x: -cost * x.sum(), torch.zeros(5, dtype=torch.float64), g)
    assert result.converged
    assert result.objective == pytest.approx(cost * size * best, rel=1e-5)
    np.testing.assert_allclose(result.multipliers[0].numpy() * units / cost, limits[0].dual_value, atol=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_that_is_feasible_but_for_round_off(dtype):
    wanted = minimize(distance, torch.zeros(24, dtype=dtype), prox.Affine(A, B)).objective
    result = minimize(distance, torch.tensor(TRUTH, dtype=dtype) * (1 + 1e-7), prox.Box(B, B).of(A))
    assert result.converged
    assert result.objective == pytest.approx(wanted, rel=1e-4)


def test_a_curved_constraint_that_is_flat_at_the_start():
    slope = torch.tensor([3.0, -4.0], dtype=torch.float64)
    on_circle = prox.Box(4, 4).of(lambda x: x @ x)
    result = minimize(slope.dot, torch.zeros_like(slope), on_circle)
    assert result.converged
    assert_close(result.x, -0.4 * slope, atol=1e-4, rtol=0)
    assert float(result.multipliers[0]) == pytest.approx(1.25, rel=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_objectives_and_solutions_that_vanish(dtype):
    rows, start = torch.tensor(A.T, dtype=dtype), torch.ones(3, dtype=dtype)
    exact = minimize(None, start, prox.L1(1).of(lambda x: rows @ (x - 2)))
    feasible = minimize(None, start, prox.Box(3, 4).of(torch.sum) + prox.Box(1, 1).of(torch.diff))
    at_zero = minimize(
        torch.sum, start, prox.NonNegative().of(lambda x: x.cumsum(0)) + prox.L1(2).of(torch.neg)
    )
    assert [it.status for it in (exact, feasible, at_zero)] == ["converged"] * 3
    assert_close(exact.x, 2 * start)
    assert_close(feasible.x.diff(), start[1:], atol=1e-4, rtol=0)
    assert_close(at_zero.x, 0 * start)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shortfall", [10, 0.01])
def test_an_infeasible_problem_says_so_and_breaks_its_constraints_least(shortfall, dtype):
    g = prox.Box(0, 1) + prox.Box(24 + shortfall, math.inf).of(torch.sum)
    with pytest.warns(ConvergenceWarning, match="infeasible.*contradict"):
        result = minimize(distance, torch.zeros(24, dtype=dtype), g)
    assert result.status is torchfb.Status.INFEASIBLE
    assert result.violation == pytest.approx(shortfall, rel=1e-2)


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_unbounded_problem_is_not_converged(dtype):
    with pytest.warns(ConvergenceWarning, match="bounded below"):
        minimize(torch.sum, torch.zeros(3, dtype=dtype), prox.Box(0, 1).of(torch.diff))


def test_each_tensor_may_have_terms_of_its_own_and_of_nests():
    g = (prox.Box(1, 1).of(torch.sum) + prox.NonNegative()).of(torch.diff)
    result = minimize(
        lambda x: x[0] @ x[0] + x[1] @ x[1], (torch.ones(3), torch.ones(2)), (g, prox.Box(1, 2))
    )
    assert_close(result.x, (torch.tensor([-0.5, 0, 0.5]), torch.ones(2)), atol=1e-4, rtol=0)
    assert [tuple(y.shape) for y in result.multipliers] == [(), (2,)]


def test_a_penalty_that_is_not_convex_keeps_its_prox():
    result = minimize(distance, torch.zeros(24), prox.Box(0, 0.5) + prox.Sparsity(0.75))
    assert result.converged
    assert result.x.count_nonzero() == 6
    assert result.x.max() == pytest.approx(0.5, abs=1e-4)


def test_limits_callbacks_and_plain_results():
    start, seen = torch.zeros(24), []
    assert (
        minimize(distance, start, fused(), tol=0, max_iter=3, callback=seen.append).iterations
        == len(seen)
        == 3
    )
    assert (
        minimize(distance, start, fused(), callback=lambda it: it.iteration == 2).status
        == "stopped by callback"
    )
    with pytest.warns(ConvergenceWarning, match="violation.*Raise max_iter"):
        unmoved = minimize(distance, start, fused(), max_iter=0)
    assert unmoved.violation == pytest.approx(np.abs(B).max())
    with torch.inference_mode():
        assert minimize(distance, torch.zeros(24), prox.L1(0.3).of(torch.diff)).converged
    plain = minimize(distance, start, prox.L1(1) + prox.Box(0, 1))
    assert (plain.violation, plain.multipliers) == (0, ())


def test_a_sum_shows_its_terms_pickles_and_has_a_value():
    g = pickle.loads(pickle.dumps(fused()))
    assert repr(g).startswith("L1(lam=0.3).of(diff) + Box(lower=0.0, upper=1.0) + Box(")
    assert float(g(torch.tensor(TRUTH))) == pytest.approx(0.3 * 1.6)
    assert g(torch.tensor(TRUTH) / 2) == math.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.L1(1).of(torch.ones(3)), r"pass a\[None\]"),
        (lambda: prox.L1(1).of(torch.eye(3).to_sparse()), "A @ x"),
        (lambda: prox.L1(1).of([[math.nan]]), "NaN"),
        (lambda: prox.Pinball(90), "level"),
        (lambda: prox.Pinball(0.5, math.inf), "lam"),
        (lambda: minimize(None, torch.ones(3), prox.L1(1).of(A)), "24 rows"),
        (lambda: minimize(None, (torch.ones(24),), prox.L1(1).of(A)), "pick one"),
        (lambda: minimize(None, torch.ones(3), prox.L1(1).of(torch.detach)), "autograd"),
        (lambda: minimize(None, torch.ones(3), prox.L1(1).of(len)), "floating-point tensor"),
        (lambda: minimize(None, torch.zeros(3), prox.L1(1).of(torch.log)), "not finite at x0"),
        (lambda: minimize(None, torch.ones(24), fused(), "fista", lipschitz=1), "fixed step"),
        (lambda: torchfb.ForwardBackward([torch.ones(24)], fused()), "torchfb.minimize"),
        (
            lambda: torchfb.Proximal(torch.optim.SGD([{"params": [torch.ones(2)], "penalty": fused()}])),
            "minimize",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
