"""The published methods against their formulas, and against what is proved of them."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchfb
from tests.methods import reference
from tests.methods.common import (
    FIXED,
    LIPSCHITZ,
    PUBLISHED,
    SEARCHING,
    A,
    B,
    H,
    T,
    build,
    squares,
    trajectory,
    zeros,
)
from tests.pickling import round_trip
from torchfb import ConvergenceWarning, methods, minimize, prox

LAM, NUMBER = 0.7, 20
SHRINKING = prox.L1(LAM), lambda x, a: np.sign(x) * np.maximum(abs(x) - a * LAM, 0), lambda x: x
CLIPPING = prox.Box(-0.3, 0.8), lambda x, a: x.clip(-0.3, 0.8), lambda x: x.clip(-0.3, 0.8)


def expected(name, term=SHRINKING, grad=lambda x: 2 * A.T @ (A @ x - B), **changes):
    if name in FIXED:
        changes = {"sigma": 1 / LIPSCHITZ} | changes
    return torch.tensor(reference.iterates(name, grad, *term[1:], np.zeros(8), NUMBER, **changes))


def same(found, wanted):
    assert_close(found, wanted, atol=1e-10, rtol=0)


def by_minimize(method, penalty):
    return trajectory(method, NUMBER, penalty=penalty)


def by_optimizer(method, penalty):
    parts, seen = [zeros(3).requires_grad_(), zeros(5).requires_grad_()], []
    optimizer = torchfb.ForwardBackward([{"params": [part]} for part in parts], penalty, method)
    for _ in range(NUMBER):
        optimizer.step(lambda: squares(torch.cat(parts)))
        seen.append(torch.cat(parts).detach())
    return torch.stack(seen)


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize("drive", [by_minimize, by_optimizer])
@pytest.mark.parametrize("term", [SHRINKING, CLIPPING], ids=["l1", "box"])
def test_iterates_follow_the_formulas(name, drive, term):
    same(drive(build(name), term[0]), expected(name, term))


@pytest.mark.parametrize("name", [name for name in PUBLISHED if name != "adapgm"])
def test_lasso_follows_them_too_and_works_out_the_fixed_step(name):
    seen = []
    torchfb.lasso(H, T, LAM, method=name, tol=0, max_iter=NUMBER, callback=lambda it: seen.append(it.x))
    same(torch.stack(seen), expected(name))


@pytest.mark.parametrize("name", SEARCHING)
@pytest.mark.parametrize("warm", [False, True])
def test_a_fine_search_on_a_curved_loss_takes_the_same_steps(name, warm):
    """With a shrink of 0.1, a wrong constant in an acceptance test would seldom show."""
    method = build(name, step=0.05, shrink=0.9, warm_start=warm)
    found = trajectory(method, NUMBER, lambda x: (H @ x - T).pow(4).mean(), penalty=SHRINKING[0])
    options = {"sigma": 0.05, "theta": 0.9, "warm": warm}
    same(found, expected(name, grad=lambda x: 4 * A.T @ (A @ x - B) ** 3 / len(A), **options))


@pytest.mark.parametrize("name", ["inertial_averaged", "inertial_two_step", "idfb"])
def test_inertia_fades_after_a_thousand_iterations(name):
    inertia, beta = methods.resolve(name).inertia, reference.DEFAULTS[name]["beta"]
    for n in (1, 2, 1000, 1001, 5000, 3):
        assert inertia(n) == pytest.approx(beta(n, 1.0), abs=1e-15)


def test_sequences_and_the_contraction_can_be_numbers_or_callables():
    method = methods.Viscosity(
        inertia=methods.AdaptiveInertia(lambda n, length: 1 / (2 + n * length)),
        averaging=lambda n: 1 / n,
        viscosity=0.05,
        contraction=lambda y: y.sin() / 2,
    )
    beta, zeta, F = (lambda n, length: 1 / (2 + n * length)), (lambda n: 0.05), (lambda y: np.sin(y) / 2)
    wanted = expected("viscosity", beta=beta, alpha=lambda n: 1 / n, zeta=zeta, F=F)
    same(by_minimize(method, SHRINKING[0]), wanted)
    wanted = expected("idfb", beta=lambda n, length: n / (n + 3), mu=0.3)
    same(by_minimize(methods.IDFB(mu=0.3, inertia=lambda n: n / (n + 3)), SHRINKING[0]), wanted)


@pytest.mark.parametrize(
    ("general", "special"),
    [
        (methods.InertialTwoStep(inertia=0, averaging=0), "cruz_nghia"),
        (methods.Viscosity(viscosity=0), "inertial_averaged"),
        (methods.InertialAveraged(inertia=0), "averaged"),
        (methods.FMFB(0.49, 0.1, inertia=0), "cruz_nghia"),
        (methods.FISTA(1 / LIPSCHITZ, inertia=0), build("fixed_step")),
    ],
)
def test_one_method_reduces_to_another(general, special):
    assert by_minimize(general, prox.L1(LAM)).equal(by_minimize(special, prox.L1(LAM)))


@pytest.mark.filterwarnings("ignore:viscosity ended at")  # on its way it may cross the solutions
def test_viscosity_finds_the_solution_of_least_norm():
    def f(x):
        return (x[0] + 2 * x[1] - 5).square()

    x0, least = torch.tensor([9.0, 3.0], dtype=torch.float64), torch.tensor([1.0, 2.0], dtype=torch.float64)
    method = methods.Viscosity(0.035, inertia=0, viscosity=lambda n: (n + 1) ** -0.5, contraction=0.7)
    errors = trajectory(method, 400, f, x0) - least
    assert abs(errors[-1] @ x0.new_tensor([2, -1])) < 1e-3  # along the line of solutions
    assert errors[-1].norm() < 0.65 * errors[99].norm()  # across it, the error fades with ζₙ
    assert (
        minimize(f, x0, method="averaged").x - least
    ).norm() > 6  # without viscosity, any solution will do


def outer(x):
    return (x[0] - 1).square() / 2 + (x[1] + 1).square()


@pytest.mark.filterwarnings("ignore:.* ended at")  # on its way it may cross the solutions
@pytest.mark.parametrize(
    ("penalty", "solution"), [(None, [3.0, 1.0]), (prox.Box(0, 2), [2.0, 1.5])], ids=["free", "box"]
)
def test_big_sam_finds_the_minimiser_that_is_best_for_the_outer_objective(penalty, solution):
    """On the line x + 2y = 5, ω is least where x − 1 = y + 1, or else at the box's edge."""
    method = methods.BigSAM(0.1, outer, outer_step=2 / 3, averaging=lambda n: min(1, 3 / n))
    found = trajectory(method, 600, lambda x: (x[0] + 2 * x[1] - 5).square(), zeros(2), penalty)
    assert found[-1].tolist() == pytest.approx(solution, abs=0.05)


@pytest.mark.parametrize(
    "contraction",
    [
        lambda y: y - torch.autograd.grad(y.cosh().log().sum(), y)[0] / 4,
        lambda y: y - torch.autograd.grad(y.requires_grad_().cosh().log().sum(), y)[0] / 4,
        lambda y: y.sub_(torch.from_numpy(np.tanh(y.numpy())) / 4),
    ],
    ids=["autograd", "own leaf", "numpy in place"],
)
@pytest.mark.parametrize("drive", [by_minimize, by_optimizer])
def test_a_contraction_may_differentiate(contraction, drive):
    wanted = expected(
        "viscosity", beta=lambda n, length: 0.3, zeta=lambda n: 0.2, F=lambda y: y - np.tanh(y) / 4
    )
    same(drive(methods.Viscosity(inertia=0.3, viscosity=0.2, contraction=contraction), SHRINKING[0]), wanted)


@pytest.mark.parametrize(
    "method", [*map(methods.resolve, PUBLISHED), methods.FMFB(inertia=methods.Cutoff(0.5))]
)
def test_a_pickle_names_nothing_private(method):
    assert round_trip(method) == method


@pytest.mark.parametrize("method", ["cruz_nghia", "two_step", methods.Averaged(delta=0.06)])
def test_descent_methods_never_raise_the_objective(method):
    history = minimize(lambda x: (H @ x - T).cosh().sum(), zeros(), prox.L1(LAM), method, 0, 40).history
    assert all(after.objective < before.objective for before, after in pairwise(history))


@pytest.mark.parametrize("name", SEARCHING)
@pytest.mark.parametrize(
    ("f", "start", "solution"),
    [
        (lambda x: x**4 - 4 * x, 3.0, 1.0),
        (lambda x: x.exp() - 2 * x, 4.0, np.log(2)),
        (lambda x: x - x.log(), 5.0, 1.0),
    ],
    ids=["quartic", "exp", "log"],
)
def test_no_search_needs_a_lipschitz_gradient(name, f, start, solution):
    options = {"inertia": methods.Cutoff(0.9, until=10)} if "inertial" in name or name == "viscosity" else {}
    method = build(name, step=1.0, shrink=0.5, **options)
    result = minimize(f, torch.tensor(start, dtype=torch.float64), method=method, tol=1e-4)
    assert result.converged
    assert float(result.x) == pytest.approx(solution, abs=2e-4)


@pytest.mark.parametrize(
    "method",
    [
        methods.FISTA(1 / LIPSCHITZ),
        methods.InertialTwoStep(0.49, 0.5, 0.49, 0.5, methods.nesterov, warm_start=True),
    ],
)
def test_nesterov_inertia_gives_the_quadratic_rate(method):
    best = torchfb.lasso(H, T, LAM, tol=1e-13)
    shortest = 0.49 * 0.5 / LIPSCHITZ  # no search ends below δθ/L
    for record in minimize(squares, zeros(), prox.L1(LAM), method, 0, 150).history:
        bound = 2 * float(best.x.square().sum()) / shortest / (record.iteration + 1) ** 2
        assert record.objective - best.objective <= bound


def rate_run(method, seed):
    """A random LASSO from a random start: F − F* at x₁, x₂, …, the accepted steps, and ‖x₁ − x*‖²."""
    generator = torch.Generator().manual_seed(seed)
    design, target, x0 = (torch.randn(size, generator=generator).double() for size in [(12, 8), 12, 8])
    best = torchfb.lasso(design, target, LAM, tol=1e-13)

    def f(x):
        return (design @ x - target).square().sum()

    history = minimize(f, x0, prox.L1(LAM), method, 0, 60).history
    objectives = np.array([float(f(x0) + LAM * x0.abs().sum()), *(record.objective for record in history)])
    return objectives - best.objective, [record.step for record in history], float(x0.dist(best.x)) ** 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("averaging", [0.0, 0.5, 1.0])
def test_averaged_descends_at_the_rate_of_its_theorem_10(seed, averaging):
    errors, steps, squared_distance = rate_run(methods.Averaged(1, 0.5, 0.06, averaging), seed)
    assert (np.diff(errors) <= 1e-12).all()
    assert (errors[1:] <= squared_distance / (2 * min(steps) * np.arange(1, 61))).all()


@pytest.mark.filterwarnings("ignore:inertial_two_step ended at")  # it ripples under the bound
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("averaging", [0.5, 1.0])
def test_inertial_two_step_meets_the_bound_of_its_theorem_9(seed, averaging):
    """βₙ = (n − 1)/(n + 2) has tₙ = (n + 1)/2. ζ₁ only raises the bound, so its least value stands for it."""
    method = methods.InertialTwoStep(1, 0.5, 0.49, averaging, lambda n: (n - 1) / (n + 2), warm_start=True)
    errors, steps, squared_distance = rate_run(method, seed)
    assert steps == sorted(steps, reverse=True)
    t, zeta = (np.arange(2, 62) + 1) / 2, 2 * (1 + averaging) * steps[0]
    assert (errors[1:] <= (squared_distance + zeta * errors[0]) / (3 * min(steps) * t**2)).all()


def test_a_warm_start_saves_calls_but_never_regrows():
    cold, warm = (
        minimize(squares, zeros(), method=methods.CruzNghia(warm_start=flag), tol=0, max_iter=30)
        for flag in (False, True)
    )
    assert warm.evaluations <= 35 < 90 <= cold.evaluations
    steep = torch.tensor(20.0, dtype=torch.float64)
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        crawl = minimize(
            lambda x: x.exp() - 2 * x, steep, None, methods.CruzNghia(warm_start=True), 1e-6, 100
        )
    assert crawl.x > 15


@pytest.mark.parametrize("name", [name for name in methods.NAMES if name != "stochastic"])
def test_no_point_is_evaluated_twice_and_every_call_is_counted(name):
    points = []

    def f(x):
        points.append(tuple(x.tolist()))
        return squares(x)

    result = minimize(f, zeros() + 0.1, prox.L1(LAM), build(name), tol=0, max_iter=8)
    assert result.evaluations == result.history[-1].evaluations == len(points) == len(set(points))


def test_blow_ups_are_reported_with_their_cure(recwarn):
    blown = 0
    for _ in range(5):
        problem = torch.randn(12, 6, dtype=torch.float64), torch.randn(12, dtype=torch.float64), 0.1
        recwarn.clear()
        best = torchfb.lasso(*problem).objective
        ratio = torchfb.lasso(*problem, method="inertial_averaged", tol=0, max_iter=200).objective / best
        assert ["shrink=0.5" in str(warning.message) for warning in recwarn] == [True] * (ratio > 1.01)
        blown += ratio > 1.01
        assert torchfb.lasso(*problem, method=methods.InertialAveraged(shrink=0.5)).converged
    assert blown


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("fixed_step", "step", 0),
        ("fista", "inertia", -0.1),
        ("cruz_nghia", "delta", 0.5),
        ("cruz_nghia", "step", float("inf")),
        ("fmfb", "shrink", 1),
        ("two_step", "delta", 0.125),
        ("averaged", "delta", 0.125),
        ("averaged", "averaging", 1.1),
        ("inertial_averaged", "inertia", float("nan")),
        ("inertial_averaged", "inertia", float("inf")),
        ("inertial_averaged", "averaging", methods.AdaptiveInertia(max)),
        ("viscosity", "contraction", 1),
        ("viscosity", "viscosity", -1),
        ("inertial_two_step", "delta", 0),
        ("idfb", "mu", 1),
        ("tseng", "delta", 1),
        ("big_sam", "outer", 0.5),
        ("big_sam", "outer_step", 0),
        ("big_sam", "averaging", 2),
        ("accelerated", "grow", 0.9),
        ("quasi_newton", "history", 0),
        ("stochastic", "momentum", 1),
        ("auto", "fixed", "accelerated"),
        ("auto", "changing", methods.Accelerated()),
    ],
)
def test_parameters_out_of_range_are_refused(name, option, value):
    with pytest.raises((ValueError, TypeError), match=option):
        build(name, **{option: value})


@pytest.mark.parametrize(
    ("method", "remedy"), [("fista", "step="), ("adam", "cruz_nghia"), (methods.IDFB, r"IDFB\(\)")]
)
def test_an_unusable_method_is_refused(method, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        minimize(squares, zeros(), method=method)


def test_an_outer_objective_that_raises_the_inner_one_is_no_blow_up():
    rows, centre = H[:3], torch.full((8,), 3.0, dtype=torch.float64)
    method = methods.Viscosity(
        contraction=lambda w: (w + centre) / 2, viscosity=lambda n: (n + 1) ** -0.5, inertia=0.0
    )
    start = torch.linalg.pinv(rows) @ T[:3]
    result = minimize(lambda x: (rows @ x - T[:3]).square().sum(), start, method=method, tol=0, max_iter=100)
    solution = centre + torch.linalg.pinv(rows) @ (T[:3] - rows @ centre)
    assert result.x.dist(solution) < start.dist(solution) / 2
