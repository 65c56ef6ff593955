"""``minimize`` beside L-BFGS-B and FISTA; each method's memory."""

import gc
import math
import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import torch
from common import in_turns, main, mnist, peak_bytes, standardised, table
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from threadpoolctl import threadpool_limits
from torch.nn import functional

import torchfb
from torchfb import methods, prox

ACCURACY = 1e-6


@dataclass
class Problem:
    f: object
    x0: torch.Tensor
    penalty: prox.Penalty


def softmax(x, y, penalty):
    return Problem(lambda w: functional.cross_entropy(x @ w, y), x.new_zeros(x.shape[1], 10), penalty)


def six_problems():
    x, y = load_breast_cancer(return_X_y=True)
    cancer, sick = standardised(x), torch.tensor(y, dtype=torch.float64)
    x, y = load_digits(return_X_y=True)
    digits, labels = torch.tensor(x / 16), torch.tensor(y)
    x, y = load_diabetes(return_X_y=True)
    patients, counts = functional.pad(standardised(x), (0, 1), value=1.0), torch.tensor(y)
    H = torchfb.ELMHead(30, 100, 2, init="uniform", seed=0).double().features(cancer)
    T = functional.one_hot(sick.long()).double()
    random = np.random.default_rng(0)
    A = torch.tensor(random.normal(size=(200, 500)))
    b = A[:, :20] @ torch.tensor(random.normal(size=20)) + 0.1 * torch.tensor(random.normal(size=200))
    logistic = functional.binary_cross_entropy_with_logits
    return {
        "logistic, breast cancer": Problem(
            lambda w: logistic(cancer @ w, sick), A.new_zeros(30), prox.L1(1e-3)
        ),
        "softmax, digits": softmax(digits, labels, prox.L1(1e-3)),
        "softmax, digits, group L2": softmax(digits, labels, prox.GroupL2(3e-3)),
        "ELM, breast cancer": Problem(
            lambda w: (H @ w - T).square().sum(), A.new_zeros(100, 2), prox.L1(0.5)
        ),
        "Poisson, diabetes": Problem(
            lambda w: functional.poisson_nll_loss(patients @ w, counts), A.new_zeros(11), prox.L1(0.1)
        ),
        "least squares, 200 × 500": Problem(
            lambda w: (A @ w - b).square().mean() / 2, A.new_zeros(500), prox.L1(0.01)
        ),
    }


class Reached(Exception):
    pass


def race(solver, problem, goal):
    """The calls and seconds until ``solver`` first evaluates a point whose objective is at most ``goal``."""
    calls, judging = 0, 0.0

    def f(x):
        nonlocal calls, judging
        value, calls = problem.f(x), calls + 1
        began = time.perf_counter()
        if value.detach() + problem.penalty(x.detach()) <= goal:
            raise Reached
        judging += time.perf_counter() - began
        return value

    time.sleep(0.3)
    began = time.perf_counter()
    try:
        solver(Problem(f, problem.x0, problem.penalty))
    except Reached:
        return calls, time.perf_counter() - began - judging
    return math.nan, math.nan


def value_and_gradient(f, x):
    x = x.detach().requires_grad_()
    value = f(x)
    return value.detach(), torch.autograd.grad(value, x)[0]


def plain_fista(problem):
    """Beck and Teboulle's backtracking FISTA: the step starts at 1 and only ever halves."""
    x = y = problem.x0
    step = s = 1.0
    for _ in range(100_000):
        value, gradient = value_and_gradient(problem.f, y)
        while True:
            moved = problem.penalty.prox(y - step * gradient, step)
            u = moved - y
            if problem.f(moved) <= value + (gradient * u).sum() + u.square().sum() / (2 * step):
                break
            step /= 2
        s, before = (1 + math.sqrt(1 + 4 * s * s)) / 2, s
        x, y = moved, moved + (before - 1) / s * (moved - x)


def lbfgsb(problem):
    """SciPy's L-BFGS-B on x = x⁺ − x⁻, which serves for L1 only."""
    if not isinstance(problem.penalty, prox.L1):
        return
    lam, size = problem.penalty.lam, problem.x0.numel()

    def split(z):
        value, gradient = value_and_gradient(problem.f, torch.tensor(z[:size] - z[size:]).view_as(problem.x0))
        gradient = gradient.numpy().ravel()
        return float(value) + lam * z.sum(), np.concatenate([lam + gradient, lam - gradient])

    options = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
    with threadpool_limits(1, "blas"):  # its small products would only fight torch for the cores
        scipy.optimize.minimize(
            split, np.zeros(2 * size), jac=True, bounds=[(0, None)] * 2 * size, options=options
        )


def ours(method):
    return lambda problem: torchfb.minimize(problem.f, problem.x0, problem.penalty, method, max_iter=10**4)


def goal_of(problem, tol=1e-8):
    best = torchfb.minimize(problem.f, problem.x0, problem.penalty, tol=tol, max_iter=5000).objective
    return best + ACCURACY * (float(problem.f(problem.x0)) - best)


def calls():
    solvers = {
        "`auto`": ours("auto"),
        "L-BFGS-B": lbfgsb,
        "`accelerated`": ours("accelerated"),
        "plain FISTA": plain_fista,
    }
    rows, figures = [], []
    for name, problem in six_problems().items():
        goal = goal_of(problem)
        results = [min(race(solver, problem, goal) for _ in range(3)) for solver in solvers.values()]
        figures.append(results)
        rows.append([name, *("cannot" if math.isnan(n) else f"{n} ({t:.3f} s)" for n, t in results)])
    figures = np.array(figures, dtype=float)
    ratios = np.exp(np.nanmean(np.log(figures / figures[:, :1]), axis=0))
    rows.append(["Over `auto`'s, geometric mean", *(f"{n:.2f}× ({t:.2f}×)" for n, t in ratios)])
    return table(["Problem", *solvers], rows)


def costly_calls():
    x, y = mnist()
    problem = softmax(x[:15_000].double(), y[:15_000], prox.L1(1e-3))
    goal = goal_of(problem, tol=1e-6)
    (calls, taken), (other_calls, other) = (
        race(ours(name), problem, goal) for name in ("auto", "accelerated")
    )
    (call,) = in_turns([lambda: value_and_gradient(problem.f, problem.x0)])
    cells = [
        f"{1000 * call:.0f} ms",
        f"{calls} ({taken:.1f} s)",
        f"{other_calls} ({other:.1f} s)",
        f"{other / taken:.1f}×",
    ]
    row = ["softmax, 15,000 MNIST rows", *cells]
    return table(["Problem", "One call", "`auto`", "`accelerated`", "Speed-up"], [row])


def memory():
    """Copies of the parameters that the optimizer keeps between steps, and holds at the peak of a step."""
    rows, size = [], 100_000
    scales = torch.logspace(-3, 0, size)
    for name in methods.NAMES[2:]:  # auto and broyden take the steps of quasi_newton here
        method = methods.resolve(name)
        method = replace(method, step=0.4) if isinstance(method, methods.FixedStep) else method
        weights = [torch.ones(size // 2, requires_grad=True) for _ in range(2)]
        optimizer = torchfb.ForwardBackward(weights, prox.L1(1e-4), method)

        def run(optimizer=optimizer, weights=weights):
            for _ in range(15):
                optimizer.step(lambda: scales @ torch.cat(weights).square())

        gc.collect()
        peak = peak_bytes(run) / scales.nbytes
        kept = [each for state in optimizer.state.values() for each in state.values()]
        storages = [each.untyped_storage() for each in kept if torch.is_tensor(each)]
        held = {storage.data_ptr(): storage.nbytes() for storage in storages}
        rows.append([f"`{name}`", f"{sum(held.values()) / scales.nbytes:.0f}", f"{peak:.0f}"])
    return table(["Method", "Between steps", "Peak, gradients and the closure's own included"], rows)


if __name__ == "__main__":
    main(__file__, [calls, costly_calls, memory])
