"""The LASSO and the SVM written out again, in NumPy and cvxpy."""

import numpy as np
import torch

from tests.optional import cp


def regression(rows=60, columns=12, outputs=2, seed=0):
    random = np.random.default_rng(seed)
    H = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1)) + 0.5
    x = random.normal(size=(columns, outputs)) * (random.random((columns, outputs)) < 0.4)
    return torch.tensor(H), torch.tensor(H @ x + 2 + 0.3 * random.normal(size=(rows, outputs)))


def arrays(*tensors):
    return [tensor.detach().cpu().double().numpy() for tensor in tensors]


def objective(H, T, x, lam, l2=0.0, intercept=0.0):
    H, T, x, intercept = arrays(H, T, x, torch.as_tensor(intercept))
    return ((H @ x + intercept - T) ** 2).sum() + lam * np.abs(x).sum() + l2 * (x**2).sum()


def gap(H, T, x, lam, l2=0.0, intercept=False):
    """The relative duality gap from the rows, with l2 as extra rows."""
    H, T, x = arrays(H, T.reshape(len(T), -1), x.reshape(len(x), -1))
    if intercept:
        H, T = H - H.mean(0), T - T.mean(0)
    if l2:
        H, T = np.vstack([H, l2**0.5 * np.eye(len(x))]), np.vstack([T, np.zeros_like(x)])
    R = T - H @ x
    s = np.minimum(1, lam / np.maximum(np.abs(2 * H.T @ R).max(0), 1e-300))
    dual = 2 * s * (R * T).sum(0) - s**2 * (R**2).sum(0)
    return ((R**2).sum() + lam * np.abs(x).sum() - dual.sum()) / (T**2).sum()


def lam_max(H, T, intercept=False):
    H, T = arrays(H, T)
    return 2 * np.abs(H.T @ (T - T.mean(0) * intercept)).max()


def svm_objective(x, signs, weight, bias, costs):
    x, signs, weight, bias = arrays(x, signs, weight, bias)
    return (weight**2).sum() / 2 + (costs * np.maximum(0, 1 - signs * (x @ weight + bias)) ** 2).sum()


def svm_by_cvxpy(x, signs, costs, intercept=True):
    x, signs = arrays(x, signs)
    weight, bias = cp.Variable(x.shape[1]), cp.Variable()
    slack = cp.pos(1 - cp.multiply(signs, x @ weight + bias * intercept))
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(weight) / 2 + cp.sum(cp.multiply(costs, cp.square(slack))))
    )
    problem.solve(cp.CLARABEL)
    return problem.value, weight.value
