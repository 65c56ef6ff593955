"""``minimize``: its arguments, its answers and its cost."""

from collections import namedtuple

import pytest
import torch
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.testing import assert_close

import torchfb
from tests.methods.common import PUBLISHED, H, Reads, T, build, squares, zeros
from tests.optional import cp
from tests.prox import catalogue
from torchfb import ConvergenceWarning, Status, methods, minimize, prox

FORMS = ["auto", "accelerated"]


def optimum():
    return torchfb.lasso(H, T, 0.7, tol=1e-14).x


@pytest.mark.parametrize("name", catalogue.NAMES)
def test_every_penalty_gives_cvxpys_optimum(name):
    A, b = torch.randn(24, 16, dtype=torch.float64), 3 * torch.randn(24, dtype=torch.float64)
    z, terms = cp.Variable(catalogue.SHAPE), [catalogue.TERMS[part] for part in name.split("+")]
    cost = cp.sum_squares(A.numpy() @ catalogue.flat(z) - b.numpy()) / 8 + sum(term.cost(z) for term in terms)
    problem = cp.Problem(cp.Minimize(cost), [limit for term in terms for limit in term.limits(z)])
    problem.solve(cp.CLARABEL)
    result = minimize(
        lambda x: (A @ x.flatten() - b).square().sum() / 8, zeros(catalogue.SHAPE), catalogue.penalty(name)
    )
    assert result.converged
    assert result.objective == pytest.approx(problem.value, rel=1e-6)
    assert_close(result.x, torch.tensor(z.value), atol=1e-3, rtol=0)


Pair = namedtuple("Pair", "a b")


@pytest.mark.parametrize("kind", [tuple, list, Pair._make, dict])
def test_x0_and_penalties_may_be_structured(kind):
    parts, penalties = [torch.zeros(2, 3).T, torch.tensor(0.0, dtype=torch.float64)], [prox.L1(1), None]
    x0 = dict(zip("ab", parts, strict=True)) if kind is dict else kind(parts)

    def f(x):
        a, b = x.values() if kind is dict else x
        return (a - torch.tensor([2, 0.3])).square().sum() + (b + 1) ** 4 + b * b

    result = minimize(f, x0, {"a": prox.L1(1)} if kind is dict else penalties)
    a, b = result.x.values() if kind is dict else result.x
    assert result.converged
    assert type(result.x) is type(x0)
    assert_close(a, torch.tensor([1.5, 0]).expand(3, 2))
    assert_close(4 * (b + 1) ** 3, -2 * b, atol=1e-5, rtol=0)
    assert not any(part.any() or part.requires_grad for part in parts)


def test_one_penalty_covers_all_tensors_and_may_join_them():
    def f(x):
        return (x[0] - 3).square().sum() + (x[1] - 4).square().sum()

    x0 = torch.zeros(1), torch.zeros(1)
    assert_close(torch.cat(minimize(f, x0, prox.GroupL2(2)).x), torch.tensor([2.0, 3.0]))
    assert_close(torch.cat(minimize(f, x0, prox.GroupL2(2, joint=True)).x), torch.tensor([2.4, 3.2]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": (None, None)}, "tuple of 2"),
        ({"penalty": {"w": None}}, "dict"),
        ({"penalty": 0.1}, "prox.L1"),
        ({"x0": torch.zeros(8, dtype=torch.int64)}, "dtype"),
        ({"x0": zeros() / 0}, "NaN"),
        ({"f": lambda x: x}, "one element"),
        ({"f": lambda x: x.detach().sum()}, "autograd"),
        ({"f": lambda x: x.sqrt().sum()}, "not finite"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"f": squares, "x0": zeros()} | arguments)


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_the_objective_changes_nothing(method, scale):
    plain, scaled = (
        minimize(lambda x, c=c: c * squares(x), zeros(), prox.L1(0.7 * c), method) for c in (1, scale)
    )
    assert (scaled.status, scaled.evaluations) == (Status.CONVERGED, plain.evaluations)
    assert_close(scaled.x, plain.x, atol=1e-9, rtol=0)
    assert_close(scaled.x, optimum(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", [*FORMS, "stochastic", "fmfb"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tolerance_of_zero_runs_on_quietly_and_cheaply_at_the_optimum(method, dtype):
    result = minimize(squares, optimum().to(dtype), prox.L1(0.7), method, tol=0, max_iter=60)
    assert (result.status, result.iterations) == (Status.ITERATION_LIMIT, 60)
    assert [record.iteration for record in result.history] == list(range(1, 61))
    assert result.evaluations - result.history[9].evaluations <= 50 * (14 if method == "fmfb" else 3)


@pytest.mark.parametrize("method", ["fmfb", "idfb", "accelerated"])
def test_round_off_about_a_loss_of_zero_is_no_blow_up_and_no_failure(method):
    for x in torch.randn(20, 8, dtype=torch.float64):
        result = minimize(lambda z, x=x: (H @ z - H @ x).square().sum(), x + 1e-15, None, method, 0, 15)
        assert result.iterations == 15
        assert result.objective < 1e-24


def test_a_callback_sees_copies_and_can_stop_the_run():
    seen = []

    def callback(iterate):
        seen.append((iterate.objective, float(squares(iterate.x) + iterate.x.abs().sum())))
        iterate.x.zero_()
        return iterate.iteration == 3

    result = minimize(squares, zeros(), prox.L1(1), callback=callback)
    assert (result.status, result.iterations, result.converged) == (Status.STOPPED, 3, False)
    assert result.x.equal(minimize(squares, zeros(), prox.L1(1), tol=0, max_iter=3).x)
    assert all(reported == pytest.approx(real) for reported, real in seen)


@pytest.mark.parametrize(
    ("status", "remedy", "arguments"),
    [
        (Status.ITERATION_LIMIT, "max_iter", {"max_iter": 2}),
        (Status.ITERATION_LIMIT, "max_iter", {"max_iter": 0}),
        (Status.STALLED, "float64", {"x0": torch.zeros(8), "tol": 1e-30}),
        (Status.DIVERGED, "smaller step", {"method": methods.FixedStep(10.0)}),
        (Status.SEARCH_FAILED, "gradient", {"f": lambda x: 2 * squares(x.detach()) - squares(x)}),
    ],
)
def test_each_failure_has_a_status_and_a_remedy(status, remedy, arguments):
    with pytest.warns(ConvergenceWarning, match=remedy) as caught:
        result = minimize(**{"f": squares, "x0": zeros()} | arguments)
    assert (result.status, result.converged, len(caught)) == (status, False, 1)
    assert result.x.isfinite().all()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", [*FORMS, "stochastic", *PUBLISHED])
def test_every_method_keeps_to_the_inputs_device(name, device):
    x0, penalty = zeros().to(device), prox.L1(0.7) + prox.NonNegative()
    wanted = minimize(squares, zeros(), penalty, build(name), 0, 4).x
    with torch.device("meta"):
        found = minimize(squares, x0, penalty, build(name), 1e-12, 9, lambda it: it.iteration == 4).x
    assert_close(found, wanted.to(device))


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_modes_do_not_matter(context):
    def f(x):
        return (torch.arange(1, 9) * (x - 1).square()).sum()

    with context():
        found = minimize(f, torch.zeros(8), prox.L1(3))
    assert found.x.equal(minimize(f, torch.zeros(8), prox.L1(3)).x)


@pytest.mark.parametrize(("method", "ceiling"), [("quasi_newton", 102), ("accelerated", 520)])
def test_calls_to_a_millionth_on_sparse_logistic_regression(method, ceiling):
    """SciPy's L-BFGS-B needs 102 calls, and FISTA with halving 3653."""
    X, y = (torch.tensor(part).double() for part in load_breast_cancer(return_X_y=True))
    X = (X - X.mean(0)) / X.std(0, correction=0)

    def f(w):
        return binary_cross_entropy_with_logits(X @ w, y)

    best = minimize(f, zeros(30), prox.L1(1e-3)).objective
    goal = best + 1e-6 * (float(f(zeros(30))) - best)
    result = minimize(f, zeros(30), prox.L1(1e-3), method, 0, 1000, lambda it: it.objective <= goal)
    assert result.status is Status.STOPPED
    assert result.evaluations <= ceiling


@pytest.mark.parametrize("name", ["accelerated", "stochastic", *PUBLISHED])
def test_one_read_from_the_device_for_each_call_and_each_check(name):
    with Reads() as reads:
        result = minimize(squares, zeros(), prox.L1(0.7), build(name), tol=0, max_iter=20)
    checks = result.iterations * (2 if name == "stochastic" else 1)
    extra = result.iterations if name in ("viscosity", "adapgm") else 0  # they measure their last move
    assert reads.count <= result.evaluations + checks + extra + 6


@pytest.mark.parametrize(("penalty", "ceiling"), [(None, 4.6), (prox.L1(0.7), 8)])
def test_reads_of_quasi_newton(penalty, ceiling):
    """The trial, the check, two for the small matrix, and one for every fifth inner iteration."""
    with Reads() as reads:
        minimize(squares, zeros(), penalty, tol=0, max_iter=12)
    assert reads.count <= 12 * ceiling


@pytest.mark.parametrize("slip", [lambda s: s.x, lambda s: None, lambda s: s.advance(s.x[:1])])
def test_a_users_method_that_returns_the_wrong_thing_is_told_so(slip):
    class Careless(methods.Method):
        def update(self, problem, state):
            return slip(state)

    with pytest.raises(TypeError, match=r"Careless.update must return state.advance"):
        minimize(lambda x: x.square().sum(), torch.ones(2), method=Careless())


def test_the_history_holds_the_accepted_steps():
    seen = []
    result = minimize(squares, zeros(), None, methods.CruzNghia(1.0, 0.5, 0.4), 0, 5, seen.append)
    x = zeros()
    for record, iterate in zip(result.history, seen, strict=True):
        assert_close(iterate.x, x - record.step * 2 * H.T @ (H @ x - T))
        assert iterate.step == record.step
        x = iterate.x


@pytest.mark.parametrize(("last", "warns"), [(0.012, False), (0.1, True)])
def test_ending_far_above_the_best_error_warns_though_the_objective_barely_shows_it(last, warns, recwarn):
    class Scripted(methods.Method):
        def update(self, problem, state):
            return state.advance(zeros(1) + (last if state.iteration > 100 else 1 / state.iteration))

    minimize(lambda x: 50 + x.square().sum(), zeros(1) + 2, None, Scripted(), 0, 101)
    assert ["above its best" in str(warning.message) for warning in recwarn] == [True] * warns


def test_a_rise_within_round_off_keeps_the_advice_on_scales():
    class Scripted(methods.Method):
        def update(self, problem, state):
            return state.advance(torch.tensor([{9: 0.0, 10: 0.02}.get(state.iteration, 0.002)]))

    with pytest.warns(ConvergenceWarning, match="standardise"):  # it ends 70 eps above its best
        minimize(lambda x: 50 + x.square().sum(), torch.tensor([2.0]), None, Scripted(), 1e-12, 10)


def test_a_lipschitz_constant_sets_a_fixed_step():
    result = minimize(squares, zeros(), None, "fixed_step", 0, 1, lipschitz=500.0)
    assert_close(result.x, 2 * H.T @ T / 500)
