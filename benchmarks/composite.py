"""Penalties on functions of x, by ``minimize`` with its default settings and by cvxpy."""

import math
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from common import main, table
from sklearn.datasets import load_sample_image

import torchfb
from torchfb import prox

ACCURACY, VIOLATION = 1e-4, 1e-5


def trend_filter(random):
    noisy = np.interp(range(300), [0, 80, 150, 220, 300], [0, 3, -1, 2, 0]) + 0.3 * random.normal(size=300)
    u, b = cp.Variable(300), torch.tensor(noisy)
    peer = cp.sum_squares(u - noisy) / 2 + 20 * cp.norm1(cp.diff(u, 2)), []
    return lambda x: (x - b).square().sum() / 2, b, prox.L1(20).of(partial(torch.diff, n=2)), peer


def median_regression(random):
    rows = random.normal(size=(1000, 100))
    targets = rows[:, :10].sum(1) + random.standard_t(2, 1000)
    u, A, b = cp.Variable(100), torch.tensor(rows), torch.tensor(targets)
    peer = cp.norm1(rows @ u - targets) + 20 * cp.norm1(u), []
    return None, A.new_zeros(100), prox.L1(20) + prox.L1(1).of(lambda x: A @ x - b), peer


def portfolio(random):
    factors, returns = random.normal(size=(300, 20)), random.normal(size=300)
    sectors = np.kron(np.eye(10), np.ones(30))
    u, F, mu = cp.Variable(300), torch.tensor(factors), torch.tensor(returns)
    limits = [u >= 0, cp.sum(u) == 1, sectors @ u >= 0.05, sectors @ u <= 0.12]
    peer = cp.sum_squares(factors.T @ u) + cp.sum_squares(u) - returns @ u, limits
    penalty = prox.Simplex() + prox.Box(0.05, 0.12).of(sectors)
    return lambda x: (x @ F).square().sum() + x @ x - mu @ x, torch.full_like(mu, 1 / 300), penalty, peer


def deblurring(random):
    image = load_sample_image("china.jpg").mean(2)[100:356:4, 100:356:4] / 255
    kernel = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    blur = scipy.sparse.diags_array(kernel / kernel.sum(), offsets=range(-4, 5), shape=(64, 64)).tocsr()
    observed = blur @ image @ blur + 0.01 * random.normal(size=(64, 64))
    u, B, b = cp.Variable((64, 64)), torch.tensor(blur.toarray()), torch.tensor(observed)
    variation = sum(cp.sum(cp.abs(cp.diff(u, axis=axis))) for axis in (0, 1))
    peer = cp.sum_squares(blur @ u @ blur - observed) / 2 + 2e-3 * variation, [u >= 0, u <= 1]
    penalty = prox.Box(0, 1) + prox.L1(2e-3).of(lambda x: (x.diff(dim=0), x.diff(dim=1)))
    return lambda x: (B @ x @ B - b).square().sum() / 2, b.clamp(0, 1), penalty, peer


def basis_pursuit(random):
    rows = random.normal(size=(100, 400)) / 10
    targets, u = rows[:, :15] @ random.normal(size=15), cp.Variable(400)
    penalty = prox.L1(1) + prox.Box(targets, targets).of(rows)
    return None, torch.zeros(400, dtype=torch.float64), penalty, (cp.norm1(u), [rows @ u == targets])


PROBLEMS = {
    "A trend filter, 300 points": trend_filter,
    "Median regression with L1, 1000 × 100": median_regression,
    "A portfolio of 300 assets with sector caps": portfolio,
    "Deblurring 64 × 64, total variation and a box": deblurring,
    "Basis pursuit, 100 × 400": basis_pursuit,
}


def violation(penalty, x):
    limits = [term for term in getattr(penalty, "others", ()) if isinstance(term, prox.Constraint)]
    return max(
        (float((it.image(x) - it.penalty.project(it.image(x))).abs().max()) for it in limits), default=0
    )


def composite():
    random, rows = np.random.default_rng(0), []
    for name, build in PROBLEMS.items():
        f, x0, penalty, (objective, limits) = build(random)
        began = time.perf_counter()
        best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
        peer, iterates = time.perf_counter() - began, []
        time.sleep(0.3)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchfb.ConvergenceWarning)
            result = torchfb.minimize(f, x0, penalty, callback=iterates.append)
        near = (it for it in iterates if math.isclose(it.objective, best, rel_tol=ACCURACY))
        first = next((it for it in near if violation(penalty, it.x) <= VIOLATION), None)
        costs = [f"{it.evaluations} ({it.seconds:.2f} s)" if it else "never" for it in (first, iterates[-1])]
        rows.append([name, *costs, result.status, f"{abs(result.objective / best - 1):.0e}", f"{peer:.2f} s"])
    return table(["Problem", "Calls to 10⁻⁴", "Calls in all", "Status", "Final error", "cvxpy"], rows)


if __name__ == "__main__":
    main(__file__, [composite])
