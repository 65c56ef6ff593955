"""Every penalty and allowed kind of sum, on a 4 × 4 matrix, beside its definition in cvxpy."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch

from tests.optional import cp
from torchfb import prox

SHAPE = (4, 4)
_random = np.random.default_rng(0)
WEIGHTS = _random.uniform(0, 1, SHAPE) * (_random.uniform(size=SHAPE) > 0.2)
LOWER = _random.uniform(-1, 0.3, SHAPE)
SLOPE = np.linspace(1, 0, 16)
A, B = _random.normal(size=(3, 16)), _random.normal(size=3)
Q = np.linalg.qr(_random.normal(size=(4, 4)))[0]


def rotate(x):
    return torch.from_numpy(Q).to(x) @ x


def rotate_back(x):
    return torch.from_numpy(Q.T).to(x) @ x


def l1(z):
    return cp.sum(cp.abs(z))


def flat(z):
    return cp.vec(z, order="C")


@dataclass
class Term:
    penalty: prox.Penalty
    cost: object = lambda z: 0
    limits: object = lambda z: []


TERMS = {
    "zero": Term(prox.Zero()),
    "l1": Term(prox.L1(0.3), lambda z: 0.3 * l1(z)),
    "weighted": Term(prox.L1(WEIGHTS), lambda z: l1(cp.multiply(WEIGHTS, z))),
    "squared": Term(prox.SquaredL2(0.4), lambda z: 0.4 * cp.sum_squares(z)),
    "elastic": Term(prox.ElasticNet(0.2, 0.3), lambda z: 0.2 * l1(z) + 0.3 * cp.sum_squares(z)),
    "l2": Term(prox.L2Norm(0.6), lambda z: 0.6 * cp.norm(z, "fro")),
    "rows": Term(prox.GroupL2(0.9), lambda z: 0.9 * cp.sum(cp.norm(z, axis=1))),
    "labelled rows": Term(
        prox.GroupL2([0.5, 1.2], groups=["b", "a", "b", "a"]),
        lambda z: 0.5 * cp.norm(z[1::2], "fro") + 1.2 * cp.norm(z[::2], "fro"),
    ),
    "weighted rows": Term(
        prox.GroupL2([0.1, 0.4, 2.0, 1.0]), lambda z: cp.norm(z, axis=1) @ np.array([0.1, 0.4, 2.0, 1.0])
    ),
    "columns": Term(prox.GroupL2(0.7, dim=-1), lambda z: 0.7 * cp.sum(cp.norm(z, axis=0))),
    "nuclear": Term(prox.Nuclear(0.8), lambda z: 0.8 * cp.normNuc(z)),
    "sorted": Term(prox.SortedL1(SLOPE), lambda z: cp.dotsort(cp.abs(flat(z)), SLOPE)),
    "signals": Term(prox.TotalVariation(0.4, dims=1), lambda z: 0.4 * l1(cp.diff(z, axis=1))),
    "image": Term(
        prox.TotalVariation(0.2), lambda z: 0.2 * (l1(cp.diff(z, axis=0)) + l1(cp.diff(z, axis=1)))
    ),
    "rotated": Term(prox.Orthogonal(prox.L1(0.5), rotate, rotate_back), lambda z: 0.5 * l1(Q @ z)),
    "rotated_box": Term(
        prox.Orthogonal(prox.Box(-0.5, 1), rotate, rotate_back), limits=lambda z: [Q @ z >= -0.5, Q @ z <= 1]
    ),
    "positive": Term(prox.NonNegative(), limits=lambda z: [z >= 0]),
    "box": Term(prox.Box(0.1, 0.8), limits=lambda z: [z >= 0.1, z <= 0.8]),
    "bounds": Term(prox.Box(LOWER, 0.6), limits=lambda z: [z >= LOWER, z <= 0.6]),
    "simplex": Term(prox.Simplex(2, dim=0), limits=lambda z: [z >= 0, cp.sum(z, axis=0) == 2]),
    "l1_ball": Term(prox.L1Ball(2), limits=lambda z: [l1(z) <= 2]),
    "l2_ball": Term(prox.L2Ball(1), limits=lambda z: [cp.norm(z, "fro") <= 1]),
    "affine": Term(prox.Affine(A, B), limits=lambda z: [A @ flat(z) == B]),
    "psd": Term(prox.PositiveSemidefinite(), limits=lambda z: [z == z.T, z >> 0]),
    "pinball": Term(prox.Pinball(0.8, 0.5), lambda z: cp.sum(cp.maximum(0.4 * z, -0.1 * z))),
}
CHAINS = [
    "weighted+positive+rows+l2+l2_ball+squared",
    "signals+l1+box+elastic",
    "image+l1+positive+l2_ball",
    "sorted+l1+l2+l2_ball",
    "psd+nuclear+l2_ball+squared",
    "l1_ball+positive+weighted",
    "weighted+bounds+positive+squared",
]
NAMES = [*TERMS, *CHAINS]


def penalty(name):
    return reduce(operator.add, (TERMS[part].penalty for part in name.split("+")))


def written(name, z):
    """The penalty of cvxpy's variable ``z``, and its constraints."""
    terms = [TERMS[part] for part in name.split("+")]
    return sum((term.cost(z) for term in terms), cp.Constant(0)), [c for t in terms for c in t.limits(z)]


def solve(name, x, step):
    """The prox at ``x`` by cvxpy, and the penalty's value there."""
    cost, limits = written(name, z := cp.Variable(SHAPE))
    cp.Problem(cp.Minimize(step * cost + cp.sum_squares(z - x.numpy()) / 2), limits).solve(cp.CLARABEL)
    return torch.from_numpy(z.value), float(cost.value)
