"""Gradients through each solver, against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchfb import ConvergenceWarning, glm, lasso, lstsq, minimize, nnls, prox

STEPS = torch.linspace(2, 1, 4, dtype=torch.float64)
PENALTIES = {
    "none": lambda s: None,
    "l1": prox.L1,
    "weights": lambda s: prox.L1(s * STEPS),
    "elastic": lambda s: prox.ElasticNet(s, s / 2),
    "ridge": prox.SquaredL2,
    "box": lambda s: prox.Box(-s / 10, s / 5) + prox.L1(s / 4),
    "signs": lambda s: prox.NonNegative() + prox.SquaredL2(s),
    "simplex": prox.Simplex,
    "capped": lambda s: prox.Simplex() + prox.Box(0, 0.4 * s),
    "l1 ball": lambda s: prox.L1Ball(s / 3),
    "l2 ball": lambda s: prox.L2Ball(s / 5),
    "l2": prox.L2Norm,
    "groups": lambda s: prox.GroupL2(2 * s, groups=list("aabb")),
    "sorted": lambda s: prox.SortedL1(s * STEPS),
    "variation": prox.TotalVariation,
    "pinball": lambda s: prox.Pinball(0.7 * s, s),
    "affine": lambda s: prox.Affine(STEPS[None], STEPS[:1]),
    "mcp": lambda s: prox.MCP(s, 0.5 * s),
    "scad": lambda s: prox.SCAD(s / 5),
    "sparsity": lambda s: prox.Sparsity(0.5),
}


def tracked(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


def strength():
    return torch.tensor(1.0, dtype=torch.float64, requires_grad=True)


def check(solve, *inputs):
    assert gradcheck(solve, inputs, eps=1e-4, atol=2e-4, rtol=2e-3, fast_mode=True)


@pytest.mark.parametrize("of_A", [(9, 4), (2, 9, 4)])
@pytest.mark.parametrize("name", PENALTIES)
def test_lstsq(name, of_A):
    check(
        lambda A, B, s: lstsq(A, B, PENALTIES[name](s), tol=1e-11).x,
        tracked(*of_A),
        tracked(2, 9, 2),
        strength(),
    )


@pytest.mark.parametrize("name", PENALTIES)
def test_minimize_reaches_what_f_closes_over(name):
    def solve(A, b, s):
        start, penalty = {"w": torch.zeros_like(STEPS), "b": STEPS[0]}, {"w": PENALTIES[name](s)}
        f = lambda x: (A @ x["w"] + x["b"] - b).cosh().sum()  # noqa: E731
        return tuple(minimize(f, start, penalty, tol=1e-9, differentiable=True).x.values())

    check(solve, tracked(12, 4), tracked(12), strength())


@pytest.mark.parametrize("penalty", [prox.Nuclear, lambda s: prox.PositiveSemidefinite() + prox.SquaredL2(s)])
def test_minimize_on_matrices(penalty):
    def solve(M, s):
        return minimize(lambda x: (x - M).square().sum(), 0 * M.detach(), penalty(s), differentiable=True).x

    check(solve, tracked(3, 3), strength())


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("loss", "name"), [("poisson", "weights"), ("squared", "groups"), ("softmax", "elastic")]
)
def test_glm(loss, name, intercept):
    labels, units = torch.arange(30) % 3, torch.logspace(-1, 1, 4, dtype=torch.float64)

    def solve(X, y, weights, offset, s):
        y = labels if loss == "softmax" else y.exp()
        options = {"tol": 1e-13, "differentiable": True}
        result = glm(
            X * units + 1, y, loss, PENALTIES[name](s), intercept, weights.sigmoid(), offset, **options
        )
        return result.x, result.intercept

    check(solve, tracked(30, 4), tracked(30), tracked(30), tracked(30), strength())


def test_a_parameter_is_followed_as_it_learns():
    lam, v = torch.nn.Parameter(torch.tensor(0.5)), torch.tensor([2.0, -1.0, 0.2])
    penalty = prox.L1(lam) + prox.Box(-5, 5)
    penalty.prox(v, 1.0).square().sum().backward()
    assert lam.grad == -4
    assert torch.autograd.grad(penalty(v), lam)[0] == pytest.approx(3.2)
    with torch.no_grad():
        lam *= 4
    assert_close(lstsq(torch.eye(3), v, penalty).x, torch.tensor([1.0, 0, 0]))
    assert not minimize(lambda x: (x - v).square().sum(), v, penalty).x.requires_grad


def test_a_zero_target_gives_finite_gradients():
    A = tracked(6, 4)
    for name in ("groups", "l2", "l2 ball", "l1"):
        x = lstsq(A, torch.zeros(6, 2, dtype=A.dtype), PENALTIES[name](strength())).x
        assert not torch.autograd.grad(x.sum(), A)[0].any()


@pytest.mark.parametrize(
    "solve",
    [
        lambda A, b: nnls(A, b),
        lambda A, b: lstsq(A, b, prox.L1Ball(100)),
        lambda A, b: lasso(A, b, 0.1),
        lambda A, b: glm(A, b, penalty=prox.L1(0.1), differentiable=True),
        lambda A, b: minimize(lambda x: (A @ x - b).square().sum(), 0 * STEPS, differentiable=True),
    ],
)
def test_a_solution_that_is_not_unique_warns(solve):
    columns = tracked(12, 3)
    x = solve(columns[:, [0, 1, 2, 0]], columns.sum(1).detach() + tracked(12) / 10).x
    with pytest.warns(ConvergenceWarning, match="not unique"):
        x.sum().backward()


def test_a_solve_that_did_not_converge_warns_again():
    with pytest.warns(ConvergenceWarning):
        x = lstsq(tracked(8, 4), tracked(8), prox.L2Norm(1), max_iter=1).x
    with pytest.warns(ConvergenceWarning, match="not those of the optimum"):
        x.sum().backward()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: minimize(torch.sum, torch.ones(3, 3), prox.TotalVariation(1), differentiable=True),
            "TotalVar",
        ),
        (lambda: minimize(torch.sum, STEPS, prox.L1(1).of(torch.diff), differentiable=True), r"of\(diff\)"),
        (lambda: glm(tracked(9, 2), tracked(9), standardize=True, differentiable=True), "standardize"),
    ],
)
def test_what_cannot_be_differentiated_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_parameter_that_gets_no_gradient_warns():
    with pytest.warns(UserWarning, match="Affine's A or b gets no gradient"):
        prox.Affine(tracked(1, 3), torch.ones(1))
