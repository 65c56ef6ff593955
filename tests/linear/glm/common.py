"""Problems for each loss, and their objectives written out again for cvxpy."""

import numpy as np
import torch

from tests.optional import cp
from torchfb import losses, prox
from torchfb.linear._internal import FOLDS, KEY_BITS, Model, Rows, Settings, as_rows, fit

LOSSES = ("squared", "huber", "logistic", "softmax", "poisson")


def problem(loss, seed=0, rows=60, columns=6, outputs=3):
    """Columns of unequal size and off centre, and targets as a matrix."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    z = x[:, :3] @ rng.normal(size=(3, outputs)) * 0.7
    noise = rng.gumbel(size=z.shape)
    y = {
        "squared": z + noise,
        "huber": z + rng.standard_t(2, z.shape),
        "logistic": z + rng.logistic(size=z.shape) > 0,
        "softmax": np.eye(outputs)[(z + noise).argmax(1)],
        "poisson": rng.poisson(np.exp(z / 2)),
    }[loss]
    return torch.tensor(x * rng.uniform(0.3, 3, columns) + rng.normal(size=columns)), torch.tensor(y * 1.0)


def row_losses(loss, z, y):
    if loss == "softmax":
        return cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(y, z), axis=1)
    terms = {
        "squared": lambda: cp.square(z - y),
        "huber": lambda: cp.huber(z - y, 1.0) / 2,
        "logistic": lambda: cp.logistic(z) - cp.multiply(y, z),
        "poisson": lambda: cp.exp(z) - cp.multiply(y, z),
    }
    return cp.sum(terms[loss](), axis=1)


def penalties(columns):
    """Each penalty with a gap, and its cvxpy form."""
    weights = np.resize([0.0, 1.0, 4.0], columns)[:, None]

    def l1(w):
        return cp.sum(cp.abs(w))

    def groups(w):
        return cp.sum(cp.norm(w, 2, axis=1))

    return {
        "none": (prox.Zero(), lambda w: 0),
        "l1": (prox.L1(2.0), lambda w: 2 * l1(w)),
        "weighted": (prox.L1(weights), lambda w: l1(cp.multiply(weights, w))),
        "ridge": (prox.SquaredL2(1.5), lambda w: 1.5 * cp.sum_squares(w)),
        "elastic": (prox.ElasticNet(2.0, 0.5), lambda w: 2 * l1(w) + 0.5 * cp.sum_squares(w)),
        "groups": (prox.GroupL2(4.0), lambda w: 4 * groups(w)),
        "sparse groups": (prox.GroupL2(2.0) + prox.L1(1.0), lambda w: 2 * groups(w) + l1(w)),
        "ridged groups": (
            prox.GroupL2(3.0) + prox.SquaredL2(1.0),
            lambda w: 3 * groups(w) + cp.sum_squares(w),
        ),
    }


class Reference:
    """The problem in cvxpy."""

    def __init__(
        self, loss, x, y, penalty, intercept=True, weights=None, offset=None, constraints=lambda w: []
    ):
        x, y = x.double().numpy(), y.double().numpy()
        weights = np.ones(len(x)) if weights is None else weights.numpy()
        self.w, self.b = cp.Variable((x.shape[1], y.shape[1])), cp.Variable((1, y.shape[1]))
        z = (
            x @ self.w
            + np.full((len(x), 1), float(intercept)) @ self.b
            + (0 if offset is None else offset.numpy())
        )
        self.objective = weights @ row_losses(loss, z, y) + penalty(self.w)
        self.optimum = cp.Problem(cp.Minimize(self.objective), constraints(self.w)).solve(
            cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND
        )
        self.x = torch.tensor(self.w.value)

    def at(self, x, intercept):
        self.w.value = x.double().numpy().reshape(self.w.shape)
        self.b.value = intercept.double().numpy().reshape(self.b.shape)
        return float(self.objective.value)


def fit_in_folds(
    x, y, folds, weights=None, loss="softmax", classes=3, lam=0.0, l2="cv", group=None, **options
):
    """A head's fit, but with these folds."""
    loss, keys = losses.resolve(loss), (folds * 2**KEY_BITS + 2 ** (KEY_BITS - 1)) // FOLDS
    rows = Rows(as_rows("x", x), loss.encode(y, classes), weights, keys=keys).without_zero_weights()
    return fit(Model(loss, group=group), rows, lam, l2, Settings(), torch.float64, **options).result
