"""Gradients through each solver, against finite differences."""

import pickle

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
def test_a_solution_that_is_not_unique_has_no_gradients(solve):
    columns = tracked(12, 3)
    x = solve(columns[:, [0, 1, 2, 0]], columns.sum(1).detach() + tracked(12) / 10).x
    with pytest.raises(RuntimeError, match="not unique"):
        x.sum().backward()


def test_a_solve_that_did_not_converge_has_no_gradients():
    with pytest.warns(ConvergenceWarning):
        x = lstsq(tracked(8, 4), tracked(8), prox.L2Norm(1), max_iter=1).x
    with pytest.raises(RuntimeError, match="did not converge"):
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


@pytest.mark.parametrize(
    "call",
    [
        lambda: prox.Affine(tracked(1, 3), torch.ones(1)),
        lambda: prox.L1(1).of(tracked(2, 3)),
        lambda: prox.TotalVariation(strength()).prox(torch.eye(3), 0.1),
        lambda: prox.TotalVariation(1).prox(tracked(3, 3), 0.1),
    ],
)
def test_a_tensor_that_would_get_no_gradient_is_refused(call):
    with pytest.raises(ValueError, match="can get no gradient"):
        call()


SOLVERS = {
    "lstsq": lambda A, b, g: lstsq(A, b, g, tol=1e-13),
    "glm": lambda A, b, g: glm(A, b, penalty=g, intercept=False, tol=1e-14, differentiable=True),
    "minimize": lambda A, b, g: minimize(
        lambda x: (A @ x - b).square().sum(), 0 * A[0].detach(), g, tol=1e-10, differentiable=True
    ),
    "lasso": lambda A, b, g: lasso(A, b, 0.1),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("outer", [torch.sum, lambda x: x.square().sum()])
def test_second_derivatives_are_refused_and_a_first_one_may_keep_its_graph(name, outer):
    A, b = tracked(9, 3), tracked(9)

    def loss(A):
        return outer(SOLVERS[name](A, b, None).x) + A.pow(3).sum()

    assert_close(torch.autograd.grad(loss(A), A, create_graph=True), torch.autograd.grad(loss(A), A))
    with pytest.raises(RuntimeError, match="only once"):
        torch.autograd.functional.hessian(loss, A)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    "solve",
    [
        lambda X, y, w, bias: lasso(X, y, 0.0, 1.0, bias, w),
        lambda X, y, w, bias: glm(
            X, y, "squared", prox.SquaredL2(1), bias, w, tol=1e-14, differentiable=True
        ),
    ],
)
def test_a_row_weight_of_zero_has_its_slope(solve, intercept):
    X, y, weights = tracked(20, 3), tracked(20), (torch.arange(20.0).double() % 3).requires_grad_()
    A = torch.cat([X, torch.ones(20, int(intercept))], 1)
    ridge = torch.diag(A.new_tensor([1, 1, 1, 0][: A.shape[1]]))
    exact = torch.linalg.solve(A.T * weights @ A + ridge, A.T * weights @ y)
    result, inputs = solve(X, y, weights, intercept), (X, y, weights)
    found = torch.autograd.grad(result.x.sum() + result.intercept, inputs)
    assert_close(found, torch.autograd.grad(exact.sum(), inputs), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "name", ["l1", "elastic", "ridge", "box", "l1 ball", "l2 ball", "groups", "variation"]
)
@pytest.mark.parametrize("solver", ["lstsq", "minimize"])
def test_a_strength_of_zero_has_its_slope(name, solver):
    A, b, s = (
        torch.randn(12, 4).double(),
        torch.randn(12).double(),
        (0 * strength()).detach().requires_grad_(),
    )
    x = SOLVERS[solver](A, b, PENALTIES[name](s)).x
    slope = (SOLVERS["lstsq"](A, b, PENALTIES[name](1e-4)).x - x.detach()) @ STEPS**3 / 1e-4
    assert abs(slope) > 1e-3
    assert_close(torch.autograd.grad(x @ STEPS**3, s)[0], slope, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", ["lstsq", "glm", "minimize", "lasso"])
@pytest.mark.parametrize("columns", [6, 40])
def test_float32_columns_that_lie_decades_apart(name, columns):
    units = torch.logspace(-2.5, 2.5, columns)
    A, b, g = (torch.randn(100, columns) * units).requires_grad_(), torch.randn(100), prox.SquaredL2(0.1)
    x = {
        "lstsq": lambda: lstsq(A, b, g),
        "glm": lambda: glm(A, b, penalty=g, intercept=False, differentiable=True),
        "minimize": lambda: minimize(lambda x: (A @ x - b).square().sum(), 0 * units, g, differentiable=True),
        "lasso": lambda: lasso(A, b, 0.0, 0.1),
    }[name]().x
    wide = A.double()
    exact = torch.linalg.solve(wide.T @ wide + 0.1 * torch.eye(columns), wide.T @ b.double())
    found, wanted = (torch.autograd.grad(each.sum(), A)[0] * units for each in (x, exact))
    assert (found - wanted).norm() < 0.01 * wanted.norm()


def test_float32_refuses_columns_that_round_off_cannot_tell_apart():
    A = torch.randn(50, 3)
    A = torch.cat([A, A[:, :1] + 1e-4 * torch.randn(50, 1)], 1).requires_grad_()
    b, start = A.detach().sum(1) + torch.randn(50), torch.zeros(4)
    x = minimize(lambda x: (A @ x - b).square().sum(), start, tol=1e-2, differentiable=True).x
    with pytest.raises(RuntimeError, match="ill-conditioned"):
        x[0].backward()


def test_without_a_tolerance_gradients_still_need_the_optimum():
    A, b, g = tracked(8, 4), tracked(8), prox.L2Norm(1)
    with pytest.raises(RuntimeError, match="did not converge"):
        lstsq(A, b, g, tol=0, max_iter=1).x.sum().backward()
    found, wanted = lstsq(A, b, g, tol=0, max_iter=500).x, lstsq(A, b, g, tol=1e-12).x
    assert_close(torch.autograd.grad(found.sum(), A), torch.autograd.grad(wanted.sum(), A))


def test_a_bad_problem_that_the_loss_leaves_out_does_no_harm():
    A, B = torch.randn(2, 8, 3).double(), tracked(2, 8)
    A[1, :, 2] = A[1, :, 0]
    (found,) = torch.autograd.grad(lstsq(A, B).x[0].sum(), B)
    assert_close(found, torch.stack([A[0].pinverse().sum(0), 0 * B[1]]))
    with pytest.raises(RuntimeError, match=r"1 of 2 problems \(the first is number 1\)"):
        lstsq(A, B).x.sum().backward()


SUMS = {
    "l1": lambda s: prox.L1(s) + prox.L1(0.5),
    "elastic": lambda s: prox.ElasticNet(s, s) + prox.SquaredL2(0.1) + prox.L1(0.2 * STEPS),
    "groups": lambda s: prox.GroupL2(s, groups=list("aabb")) + prox.GroupL2(0.1, groups=list("aabb")),
    "boxes": lambda s: prox.Box(-1, s) + prox.NonNegative(),
    "capped": lambda s: prox.Simplex() + prox.Box(0, s),
    "balls": lambda s: prox.L2Ball(s) + prox.L2Ball(0.5),
    "ridge from zero": lambda s: prox.L1(0.1) + prox.SquaredL2(s) + prox.NonNegative(),
}


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_follows_its_parameter(name):
    s = torch.nn.Parameter(torch.tensor(0.0 if name == "ridge from zero" else 0.9, dtype=torch.float64))
    penalty, A, b = SUMS[name](s), torch.eye(4).double(), torch.tensor([3.0, 1.5, -2.0, 0.43]).double()
    for value in (0.45, 0.3):  # as in the steps of an optimizer, each with a backward pass
        with torch.no_grad():
            s.fill_(value)
        low, fixed, high = (SUMS[name](value + change) for change in (-1e-6, 0, 1e-6))
        assert_close(penalty.prox(b, 0.5), fixed.prox(b, 0.5))
        slope = (high.prox(b, 0.5) - low.prox(b, 0.5)) @ STEPS**2 / 2e-6
        for solver in ("lstsq", "glm", "minimize"):
            x = SOLVERS[solver](A, b, penalty).x
            assert_close(x, fixed.prox(b, 0.5), atol=1e-6, rtol=0)
            assert_close(torch.autograd.grad(x @ STEPS**2, s)[0], slope, atol=1e-5, rtol=0)
    assert isinstance(penalty, prox.Constraint) == isinstance(fixed, prox.Constraint)
    assert_close(pickle.loads(pickle.dumps(penalty)).prox(b, 0.5), fixed.prox(b, 0.5))
