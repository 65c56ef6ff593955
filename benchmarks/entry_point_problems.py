"""The rows and jobs of benchmarks/entry_points.py, with each job's peer and the objective that judges it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from sklearn import linear_model, svm

import torchfb
from torchfb import prox

SHAPES = {
    "small": (200, 20),
    "tall": (100_000, 50),
    "wide": (200, 5000),
    "collinear": (3000, 300),
    "sparse": (10_000, 10_000),
}
CLASSES, GROUP = 10, 5


@cache
def rows_of(shape):
    """The rows, and a predictor with a column for each class, in which a few columns matter."""
    random, (rows, columns) = np.random.default_rng(list(SHAPES).index(shape)), SHAPES[shape]
    if shape == "sparse":
        x = scipy.sparse.random_array((rows, columns), density=0.003, rng=random, format="csr")
        x.indices, x.indptr = x.indices.astype(np.int32), x.indptr.astype(np.int32)
    else:
        x = random.normal(size=(rows, columns))
    if shape == "collinear":
        x = np.cumsum(x, 1) / np.sqrt(np.arange(1, columns + 1))
    w = random.normal(size=(columns, CLASSES)) * (
        random.random((columns, 1)) < (0.2 if rows >= columns else 0.003)
    )
    z = x @ w
    return x, (z - z.mean(0)) / z.std(0)


@dataclass
class Problem:
    """min Σ loss + lam·penalty + l2·‖w‖². ``peer`` maps a tolerance to the peer's w and intercept."""

    x: object
    y: object
    loss: str
    peer: object
    lam: float = 0.0
    l2: float = 0.0
    penalty: prox.Penalty | None = None

    @property
    def whole_penalty(self):
        return prox.SquaredL2(self.l2) if self.l2 else self.penalty or prox.L1(self.lam)

    def objective(self, w, intercept):
        w = torch.as_tensor(w).double().reshape(self.x.shape[1], -1)
        z = torch.as_tensor(self.x @ w.numpy()) + torch.as_tensor(intercept).double().flatten()
        if self.loss == "hinge":
            losses = (1 - z[:, 0] * torch.as_tensor(2.0 * self.y - 1)).relu().square()
        else:
            loss = torchfb.losses.resolve(self.loss)
            losses = loss.value(z, loss.encode(loss.read(self.y, z.device), z.shape[1]))
        return float(losses.sum() + self.whole_penalty(w[:, 0] if z.shape[1] == 1 else w))


def fitted(build, x, y):
    def solve(tol):
        model = build(tol).fit(x, y)
        return np.atleast_2d(model.coef_).T, getattr(model, "intercept_", 0.0)

    return solve


def amounts(z, random):
    return z[:, 0] + 0.5 * random.normal(size=len(z))


def by_columns(x):
    return x.tocsc() if scipy.sparse.issparse(x) else np.asfortranarray(x)


def lasso(x, z, random):
    y, is_tall = amounts(z, random), x.shape[0] > x.shape[1]
    lam = 0.02 * np.abs(x.T @ (y - y.mean())).max() * (1 if is_tall else 5)
    options = {"precompute": is_tall, "max_iter": 100_000}
    peer = fitted(lambda tol: linear_model.Lasso(lam / 2 / len(y), tol=tol, **options), by_columns(x), y)
    return Problem(x, y, "squared", peer, lam)


def ridge(x, z, random):
    y = amounts(z, random)
    return Problem(x, y, "squared", fitted(lambda tol: linear_model.Ridge(1.0, tol=tol), x, y), l2=1.0)


def newton_or_lbfgs(x):
    return "newton-cholesky" if x.shape[1] <= 300 else "lbfgs"


def logistic(x, z, random):
    y = (2 * z[:, 0] + random.logistic(size=len(z)) > 0).astype(np.int64)
    options = {"solver": newton_or_lbfgs(x), "max_iter": 10_000}
    peer = fitted(lambda tol: linear_model.LogisticRegression(C=0.5, tol=tol, **options), x, y)
    return Problem(x, y, "logistic", peer, l2=1.0)


def softmax(x, z, random):
    y = (2 * z + random.gumbel(size=z.shape)).argmax(1)
    peer = fitted(lambda tol: linear_model.LogisticRegression(C=0.5, tol=tol, max_iter=10_000), x, y)
    return Problem(x, y, "softmax", peer, l2=1.0)


def poisson(x, z, random):
    y, options = random.poisson(np.exp(z[:, 0] / 2)).astype(float), {"solver": newton_or_lbfgs(x)}
    peer = fitted(
        lambda tol: linear_model.PoissonRegressor(alpha=2 / len(y), tol=tol, max_iter=10_000, **options), x, y
    )
    return Problem(x, y, "poisson", peer, l2=1.0)


def cox(x, z, random):
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    if scipy.sparse.issparse(x):
        return None  # the peer takes dense rows only
    times, events = random.exponential(np.exp(-z[:, 0])), random.random(len(z)) < 0.7
    alpha = 0.02 if x.shape[0] > x.shape[1] else 0.08

    def build(tol):
        return CoxnetSurvivalAnalysis(alphas=[alpha], l1_ratio=1.0, tol=tol, max_iter=1_000_000)

    solve = fitted(build, by_columns(x), Surv.from_arrays(events, times))
    return Problem(x, (times, events), "cox", lambda tol: (solve(tol)[0].T, 0.0), alpha * len(z))


def groups(x, z, random):
    from skglm import GroupLasso

    y = amounts(z, random)
    lam = 0.2 * np.linalg.norm((x.T @ (y - y.mean())).reshape(-1, GROUP), axis=1).max()
    peer = fitted(lambda tol: GroupLasso(GROUP, lam / 2 / len(y), tol=tol, max_iter=500), by_columns(x), y)
    return Problem(
        x, y, "squared", peer, 1.0, penalty=prox.GroupL2(lam, groups=np.arange(x.shape[1]) // GROUP)
    )


def hinge(x, z, random):
    """liblinear penalises the intercept, so there is none."""
    y = (2 * z[:, 0] + random.logistic(size=len(z)) > 0).astype(np.int64)
    peer = fitted(lambda tol: svm.LinearSVC(C=0.5, tol=tol, fit_intercept=False, max_iter=100_000), x, y)
    return Problem(x, y, "hinge", peer, l2=1.0)


def nnls(x, z, random):
    if scipy.sparse.issparse(x):
        return None
    x, y = np.abs(x), amounts(z, random) + 1
    return Problem(
        x, y, "squared", lambda _: (scipy.optimize.nnls(x, y)[0], 0.0), 1.0, penalty=prox.NonNegative()
    )


JOBS = {
    "LASSO": lasso,
    "Ridge": ridge,
    "Logistic": logistic,
    "Softmax": softmax,
    "Poisson": poisson,
    "Cox": cox,
    "Groups": groups,
    "SVM": hinge,
    "NNLS": nnls,
}
