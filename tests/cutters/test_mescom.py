import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.cutters import reference
from tests.optional import cp
from torchfb import prox
from torchfb.cutters import Cutter, CutterMethod, HalfSpaces, Hyperplanes, Mescom, Sublevel, mescom
from torchfb.result import ConvergenceWarning, Status

METHODS = ["mescom", "escom", "hybrid_cg", "hybrid_descent"]


def distance_to(target):
    return lambda x: (x - target).square().sum() / 2


@pytest.fixture
def problem():
    """A target, and half-spaces around a point near the origin."""
    A, inside = torch.randn(150, 12).double(), 0.1 * torch.randn(12).double()
    return torch.randn(12).double() / 2, A, A @ inside + torch.rand(150), inside


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tuned", [False, True])
def test_iterates_match_the_definition(problem, method, tuned):
    target, A, b, inside = problem
    E, x0, seen = torch.randn(3, 12).double(), 3 * torch.randn(12).double(), []
    cutters = [
        HalfSpaces(A, b),
        prox.L2Ball(0.7),
        Hyperplanes(E, E @ inside),
        Sublevel(lambda x: x.abs().sum() - 1.5),
        lambda x: x.clamp_(max=0.25),
    ]
    twins = [
        *reference.half_spaces(A.numpy(), b.numpy()),
        lambda u: u * min(1, 0.7 / np.linalg.norm(u)),
        *reference.hyperplanes(E.numpy(), (E @ inside).numpy()),
        lambda u: u - max(np.abs(u).sum() - 1.5, 0) * np.sign(u) / 12,
        lambda u: np.minimum(u, 0.25),
    ]
    words = ["step", "step_scale", "step_decay", "momentum", "momentum_decay", "relaxation"]
    values = [1.2, 0.7, 0.6, 0.4, 0.3, 1.3] if tuned else []
    options = dict(zip(words, values, strict=False))
    result = mescom(
        distance_to(target), x0, cutters, method=method, tol=0, max_iter=15, callback=seen.append, **options
    )
    expected = reference.iterates(lambda x: x - target.numpy(), x0.numpy(), twins, 15, method, *values)
    np.testing.assert_allclose(torch.stack([iterate.x for iterate in seen]), expected, atol=1e-9)
    np.testing.assert_allclose(
        [record.error for record in result.history[1:]], np.linalg.norm(np.diff(expected, axis=0), axis=1)
    )
    assert (result.status, result.iterations, result.evaluations) == (Status.ITERATION_LIMIT, 15, 16)
    assert result.objective == pytest.approx(float(distance_to(target)(result.x)))


def test_cyclic_descent_is_yamadas_iteration_seen_after_each_cut(problem):
    target, A, b, inside = problem
    A, b, E, seen = A[:5], b[:5] - 1, torch.randn(2, 12).double(), []
    cutters = [HalfSpaces(A, b), Hyperplanes(E, E @ inside), prox.L2Ball(0.7)]
    twins = [
        *reference.half_spaces(A.numpy(), b.numpy()),
        *reference.hyperplanes(E.numpy(), (E @ inside).numpy()),
        lambda u: u * min(1, 0.7 / np.linalg.norm(u)),
    ]
    mescom(
        distance_to(target),
        target,
        cutters,
        method="cyclic_descent",
        tol=0,
        max_iter=20,
        callback=seen.append,
    )
    x = target.numpy()
    for k, iterate in enumerate(seen):
        cut = twins[k % 8](x)
        np.testing.assert_allclose(iterate.x, cut, atol=1e-12)
        x = cut - 1.9 / (k + 3) * (cut - target.numpy())
    assert [iterate.step for iterate in seen] == pytest.approx(1.9 / np.arange(2, 22))


class HeavyBall(CutterMethod):
    def update(self, problem, x, k, memory):
        y, memory["x"] = x + (x - memory.get("x", x)) / 4, x
        return problem.sweep(y - problem.gradient(y) / (k + 1))[0]


def test_a_users_method_runs_and_its_calls_are_counted(problem):
    target, A, b, _ = problem
    result = mescom(distance_to(target), target, HalfSpaces(A, b), method=HeavyBall(), tol=0, max_iter=6)
    x = before = target.numpy()
    for k in range(1, 7):
        y, before = x + (x - before) / 4, x
        x = y - (y - target.numpy()) / (k + 1)
        for cut in reference.half_spaces(A.numpy(), b.numpy()):
            x = cut(x)
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    assert result.evaluations == 13


@pytest.mark.parametrize("options", [{"step_decay": 0.5}, {"method": Mescom(step_decay=0.3)}])
def test_steps_that_void_the_proof_warn(options):
    with pytest.warns(ConvergenceWarning, match="step_decay above 0.5"):
        mescom(distance_to(0), torch.ones(2), [], tol=0, max_iter=1, **options)


class Careless(CutterMethod):
    def update(self, problem, x, k, memory):
        return problem.sweep(x)


@pytest.mark.parametrize("method", METHODS)
def test_the_limit_matches_cvxpy(problem, method):
    target, A, b, _ = problem
    A, b, z = A[:30], b[:30], cp.Variable(12)
    limits = [A.numpy() @ z <= b.numpy(), cp.norm(z) <= 0.6, z >= -0.2]
    cp.Problem(cp.Minimize(cp.sum_squares(z - target.numpy())), limits).solve()
    cutters = [HalfSpaces(A, b), prox.L2Ball(0.6), prox.Box(-0.2, math.inf)]
    result = mescom(distance_to(target), 0 * target, cutters, method=method, tol=0, max_iter=1000)
    np.testing.assert_allclose(result.x, z.value, atol=1e-2)
    assert result.violation < 2e-2


@pytest.mark.parametrize("method", METHODS)
def test_a_small_step_is_not_called_convergence(problem, method):
    target, A, b, _ = problem
    result = mescom(distance_to(target), target, HalfSpaces(A, b), method=method, tol=1e-3, max_iter=5000)
    assert (result.status, result.converged) == ("small step", False)
    assert result.history[-1].error < 1e-3 <= min(record.error for record in result.history[:-1])
    assert result.violation == pytest.approx(max(float((A @ result.x - b).max()), 0))


def test_the_iteration_limit_warns_and_a_callback_stops(problem):
    target, A, b, _ = problem
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert mescom(distance_to(target), target, HalfSpaces(A, b), max_iter=3).status == "iteration limit"
    result = mescom(distance_to(target), target, HalfSpaces(A, b), callback=lambda it: it.iteration == 2)
    assert (result.status, result.iterations) == (Status.STOPPED, 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, 0.0], [3.0, -2.0]])
def test_an_empty_intersection_warns(method, start):
    apart = HalfSpaces([[1, 0], [-1, 0]], -1)
    with pytest.warns(ConvergenceWarning, match="point in common"):
        result = mescom(distance_to(0), torch.tensor(start), apart, method=method, max_iter=300)
    assert result.violation >= 1
    assert result.x.isfinite().all()


@pytest.mark.parametrize(
    ("f", "cutter"),
    [
        (distance_to(0), lambda x: x * math.nan),
        (distance_to(0), [lambda x: x * math.nan, Sublevel(torch.sum), HalfSpaces([[1, 1]], 0)]),
        (lambda x: -x.log().sum(), prox.Box(-2, -1)),
    ],
)
def test_a_non_finite_iterate_ends_the_run_at_the_last_good_point(f, cutter):
    with pytest.warns(ConvergenceWarning, match="non-finite"):
        result = mescom(f, torch.ones(2), cutter, tol=0)
    assert (result.status, result.iterations, result.x.tolist()) == (Status.DIVERGED, 0, [1, 1])


def test_runs_are_repeatable_and_keep_inputs_dtype_and_device(problem, device):
    inputs = target, A, b = [tensor.float().to(device) for tensor in problem[:3]]
    copies, cutters = [tensor.clone() for tensor in inputs], [HalfSpaces(A, b), prox.L2Ball(1)]
    first = mescom(distance_to(target), target, cutters, tol=0, max_iter=10)
    with torch.device("meta"), torch.no_grad(), torch.autocast(device.type, dtype=torch.bfloat16):
        second = mescom(distance_to(target), target, cutters, tol=0, max_iter=10)
    assert torch.equal(first.x, second.x)
    assert first.violation == second.violation
    assert (first.x.dtype, first.x.device) == (torch.float32, target.device)
    assert all(map(torch.equal, inputs, copies))


def test_cutters_see_a_dict_as_one_vector():
    x0 = {"u": torch.zeros(1, 2), "v": torch.zeros(())}
    result = mescom(lambda x: (x["u"].square().sum() + x["v"] ** 2) / 2, x0, Hyperplanes([[1, 2, 2]], 9))
    assert_close(result.x, {"u": torch.tensor([[1.0, 2.0]]), "v": torch.tensor(2.0)})


def test_a_users_cutter_and_a_sum_of_constraints():
    class Symmetric(Cutter):
        def __call__(self, x):
            return (x + x.T) / 2

    target, limits = torch.tensor([[-1.0, 4], [0, -1]]), prox.NonNegative() + prox.L2Ball(2**0.5)
    result = mescom(distance_to(target), torch.zeros(2, 2), [Symmetric(), limits], tol=0, max_iter=300)
    assert_close(result.x, torch.tensor([[0.0, 1], [1, 0]]), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "hybrid_cg"),
        ({"method": HeavyBall(), "step": 1}, "its own parameters"),
        ({"method": Careless()}, "Careless.update must return"),
        ({"relaxation": 2}, "relaxation"),
        ({"step": 0}, "step"),
        ({"step_decay": 2}, "step_decay"),
        ({"tol": -1}, "tol"),
        ({"cutters": [prox.L1(1)]}, "not a constraint"),
        ({"cutters": (torch.eye(2), torch.ones(2))}, "HalfSpaces"),
        ({"cutters": [torch.sum]}, "Sublevel"),
        ({"cutters": [HalfSpaces(torch.eye(3), 0)]}, "3 columns"),
        ({"cutters": [Sublevel(lambda x: x.square().sum() + 1)]}, "empty"),
        ({"f": lambda x: x.log().sum()}, "not finite at x0"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mescom(**{"f": distance_to(0), "x0": torch.zeros(2), "cutters": [], **options})
