"""Batches of penalised least-squares problems, beside SciPy and cvxpy."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torchfb
from tests.optional import cp
from torchfb import ConvergenceWarning, lstsq, nnls, prox
from torchfb.linear._api import lstsq as _lstsq

WEIGHTS, SLOPE = np.linspace(0, 2, 6), np.linspace(2, 0.5, 6)
PENALTIES = {
    "none": (None, lambda x: (0, [])),
    "l1": (prox.L1(1.5), lambda x: (1.5 * cp.norm1(x), [])),
    "elastic": (prox.ElasticNet(WEIGHTS, 0.3), lambda x: (WEIGHTS @ cp.abs(x) + 0.3 * cp.sum_squares(x), [])),
    "box": (prox.L1(0.5) + prox.Box(-0.2, 0.3), lambda x: (0.5 * cp.norm1(x), [x >= -0.2, x <= 0.3])),
    "raised": (prox.L1(0.5) + prox.Box(0.1, 0.3), lambda x: (0.5 * cp.norm1(x), [x >= 0.1, x <= 0.3])),
    "simplex": (prox.Simplex(0.5), lambda x: (0, [x >= 0, cp.sum(x) == 0.5])),
    "capped": (prox.Simplex() + prox.Box(0, 0.25), lambda x: (0, [x >= 0, x <= 0.25, cp.sum(x) == 1])),
    "ball": (prox.L1Ball(0.5), lambda x: (0, [cp.norm1(x) <= 0.5])),
    "groups": (prox.GroupL2(2, groups=list("aaabbb")), lambda x: (2 * (cp.norm(x[:3]) + cp.norm(x[3:])), [])),
    "sorted": (prox.SortedL1(SLOPE), lambda x: (cp.dotsort(cp.abs(x), SLOPE), [])),
    "variation": (prox.TotalVariation(1), lambda x: (cp.norm1(cp.diff(x)), [])),
    "pinball": (prox.Pinball(0.8), lambda x: (cp.sum(cp.maximum(0.8 * x, -0.2 * x)), [])),
}
EXACT = ["none", "l1", "elastic", "box", "raised", "simplex", "capped"]


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def errors(A, B, x):
    return (A @ x - B).square().sum(-2)


@pytest.mark.parametrize("shape", [(10, 6), (3, 10, 6), (4, 6)], ids=["shared", "batched", "wide"])
@pytest.mark.parametrize("name", PENALTIES)
def test_each_problem_has_cvxpys_optimum(name, shape):
    (penalty, written), A, B = PENALTIES[name], randn(*shape) + 0.5, randn(3, shape[-2], 2)
    result = lstsq(A, B, penalty)
    assert result.converged
    assert result.gaps.shape == result.solved.shape == (3, 2)
    assert result.gaps.max() <= (1e-11 if name in EXACT and len(shape) + shape[0] != 6 else 1e-9)
    cost, limits = written(x := cp.Variable(6))
    objective = cp.sum_squares(A.expand(3, -1, -1)[2].numpy() @ x - B[2, :, 1].numpy()) + cost
    best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    values = errors(A, B, result.x) + torch.tensor(
        [[(penalty or prox.Zero())(x) for x in xs.T] for xs in result.x]
    )
    assert float(values[2, 1]) == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert result.objective == pytest.approx(float(values.sum()), abs=1e-9)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", ["plain", "collinear", "repeated", "wide", "raw", "zeros"])
def test_nnls_is_as_exact_as_scipy(kind, batched):
    A, B = torch.rand(300 if batched else 1, 6 if kind == "wide" else 20, 12, dtype=torch.float64), None
    A = {"collinear": 1 + A / 100, "raw": A * torch.logspace(-6, 6, 12)}.get(kind, A)
    A[..., 0] = {"repeated": A[..., 1], "zeros": 0}.get(kind, A[..., 0])
    B = A.mean(-1, keepdim=True).clamp(max=1) + randn(300, A.shape[1], 1) / 10
    B[0] = 0
    result = nnls(A, B)
    pairs = zip(A.expand(300, -1, -1).numpy(), B[..., 0].numpy(), strict=True)
    assert result.converged
    assert result.x.min() == 0
    np.testing.assert_allclose(
        errors(A, B, result.x)[:, 0], [scipy.optimize.nnls(*it)[1] ** 2 for it in pairs], atol=1e-9
    )


@pytest.mark.parametrize(
    ("of_A", "of_B"), [((5, 3), (5,)), ((5, 3), (5, 4)), ((2, 5, 3), (2, 5)), ((2, 1, 5, 3), (1, 4, 5, 2))]
)
def test_shapes_are_those_of_torch(of_A, of_B, device):
    A, B = torch.randn(of_A), torch.randn(of_B)
    found = lstsq(A.to(device), B.to(device)).x
    assert_close(found.cpu(), torch.linalg.lstsq(A, B).solution, atol=1e-4, rtol=1e-4)


def test_signs_and_gradients_on_the_device(device):
    A, B = torch.rand(9, 4, requires_grad=True), torch.rand(9, 60)
    wanted, found = (nnls(A.to(where), B.to(where)).x for where in ("cpu", device))
    assert_close(found.cpu(), wanted)
    assert_close(*(torch.autograd.grad(x.sum(), A) for x in (found, wanted)))


@pytest.mark.parametrize(("of_A", "of_B"), [((5, 3), (5, 0)), ((0, 5, 3), (0, 5, 2)), ((5, 3), (0, 5, 2))])
def test_an_empty_batch(of_A, of_B):
    result = nnls(torch.ones(of_A), torch.ones(of_B))
    assert result.converged
    assert result.x.shape == (*of_B[:-2], 3, of_B[-1])


@pytest.mark.parametrize("of_A", [(8, 4), (5, 8, 4)])
def test_chunks_change_nothing(of_A, monkeypatch):
    A, B = randn(*of_A).requires_grad_(), randn(5, 8, 7)
    whole = nnls(A, B).x
    for size in (12, 60):
        monkeypatch.setattr(_lstsq, "_CHUNK", size)
        assert_close(parts := nnls(A, B).x, whole)
        assert_close(*(torch.autograd.grad(x.sum(), A, retain_graph=True) for x in (parts, whole)))


def test_a_problem_that_fails_spoils_no_other():
    A, B = randn(8, 4), randn(8, 3)
    B[:, 1] *= 1e200
    with pytest.warns(ConvergenceWarning, match=r"1 of 3 problems.*index \[1\]"):
        result = nnls(A, B)
    assert (result.converged, result.solved.tolist()) == (False, [True, False, True])
    assert_close(result.x[:, ::2], nnls(A, B[:, ::2]).x)


def test_limits_and_callbacks():
    A, B, seen = randn(8, 4), randn(8, 3), []
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert lstsq(A, B, prox.L2Norm(1), max_iter=1).status == "iteration limit"
    result = lstsq(A, B, prox.L2Norm(1), callback=lambda it: seen.append(it) or True)
    assert result.status == "stopped by callback"
    assert_close(seen[0].x, result.x)
    assert nnls(A, B, tol=0, max_iter=7).iterations == 7


def test_a_penalty_that_is_not_convex_gives_a_fit_on_its_support():
    A = randn(30, 6)
    x = lstsq(A, A[:, :2] @ (1 + torch.rand(2, 4, dtype=A.dtype)), prox.Sparsity(0.6)).x
    assert x[:2].min() > 0.99
    assert not x[2:].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(5, 3), torch.ones(4, 5)), "pass B.T"),
        ((torch.ones(2, 5, 3), torch.ones(3, 5, 1)), "must be"),
        ((torch.ones(5, 3), torch.ones(5, 4).index_fill(1, torch.tensor(2), math.nan)), r"B holds.*\[0, 2\]"),
        ((torch.ones(5, 3), torch.ones(5), prox.L1([1, 2])), "broadcast"),
        ((torch.ones(5, 3), torch.ones(5), prox.L1(1).of(torch.diff)), "torchfb.minimize"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchfb.lstsq(*arguments)


def test_glm_solves_many_outputs_as_a_batch():
    A, B, penalty = randn(30, 8), randn(30, 150), prox.L1(2) + prox.NonNegative() + prox.SquaredL2(0.5)
    result = torchfb.glm(A, B, penalty=penalty)
    assert result.gap < 1e-12
    assert_close(result.x, lstsq(A - A.mean(0), B - B.mean(0), penalty).x)
