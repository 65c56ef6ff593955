"""Problems of Hock and Schittkowski (Test Examples for Nonlinear Programming Codes, 1981), by number."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from torch import log, sin

from torchfb import prox

INF, ROOT = math.inf, math.sqrt(2)


@dataclass
class Problem:
    """The functions take the variables one by one. ``zero`` lists what must be 0, and ``positive`` ≥ 0."""

    start: list
    objective: object
    zero: object = None
    positive: object = None
    bounds: tuple | None = None

    def f(self, x):
        return self.objective(*x)

    @property
    def limits(self):
        pairs = [(self.zero, 0), (self.positive, INF)]
        return [(lambda x, c=c: torch.stack(c(*x)), upper) for c, upper in pairs if c]

    @property
    def penalty(self):
        box = prox.Box(*map(np.array, self.bounds)) if self.bounds else prox.Zero()
        return sum((prox.Box(0, upper).of(c) for c, upper in self.limits), box)

    def by_slsqp(self):
        def on_arrays(function):
            return lambda x: function(torch.tensor(x)).numpy()

        def jacobian(function):
            return on_arrays(lambda x: torch.autograd.functional.jacobian(function, x))

        limits = [
            {"type": "ineq" if upper else "eq", "fun": on_arrays(c), "jac": jacobian(c)}
            for c, upper in self.limits
        ]
        return scipy.optimize.minimize(
            *(on_arrays(self.f), np.array(self.start, dtype=float)),
            method="SLSQP",
            jac=jacobian(self.f),
            bounds=self.bounds and scipy.optimize.Bounds(*self.bounds),
            constraints=limits,
            options={"ftol": 1e-11, "maxiter": 500},
        )


PROBLEMS = {
    6: Problem([-1.2, 1], lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a * a)]),
    7: Problem([2, 2], lambda a, b: log(1 + a * a) - b, lambda a, b: [(1 + a * a) ** 2 + b * b - 4]),
    10: Problem([-10, 10], lambda a, b: a - b, None, lambda a, b: [-3 * a * a + 2 * a * b - b * b + 1]),
    14: Problem(
        [2, 2],
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a - 2 * b + 1],
        lambda a, b: [1 - a * a / 4 - b * b],
    ),
    18: Problem(
        [2, 2],
        lambda a, b: a * a / 100 + b * b,
        None,
        lambda a, b: [a * b - 25, a * a + b * b - 25],
        ([2, 0], [50, 50]),
    ),
    27: Problem(
        [2, 2, 2], lambda a, b, c: (a - 1) ** 2 / 100 + (b - a * a) ** 2, lambda a, b, c: [a + c * c + 1]
    ),
    29: Problem(
        [1, 1, 1], lambda a, b, c: -a * b * c, None, lambda a, b, c: [48 - a * a - 2 * b * b - 4 * c * c]
    ),
    37: Problem(
        [10, 10, 10],
        lambda a, b, c: -a * b * c,
        None,
        lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c],
        (0, 42),
    ),
    39: Problem([2] * 4, lambda a, b, c, d: -a, lambda a, b, c, d: [b - a**3 - c * c, a * a - b - d * d]),
    40: Problem(
        [0.8] * 4,
        lambda a, b, c, d: -a * b * c * d,
        lambda a, b, c, d: [a**3 + b * b - 1, a * a * d - c, d * d - b],
    ),
    43: Problem(
        [0] * 4,
        lambda a, b, c, d: a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d,
        None,
        lambda a, b, c, d: [
            8 - a * a - b * b - c * c - d * d - a + b - c + d,
            10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
            5 - 2 * a * a - b * b - c * c - 2 * a + b + d,
        ],
    ),
    56: Problem(
        [1, 1, 1, *[math.asin((1 / 4.2) ** 0.5)] * 3, math.asin((5 / 7.2) ** 0.5)],
        lambda a, b, c, *_: -a * b * c,
        lambda a, b, c, d, e, f, g: [
            *(length - 4.2 * sin(angle) ** 2 for length, angle in ((a, d), (b, e), (c, f))),
            a + 2 * b + 2 * c - 7.2 * sin(g) ** 2,
        ],
    ),
    64: Problem(
        [1, 1, 1],
        lambda a, b, c: 5 * a + 50_000 / a + 20 * b + 72_000 / b + 10 * c + 144_000 / c,
        None,
        lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c],
        (1e-5, INF),
    ),
    71: Problem(
        [1, 5, 5, 1],
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * a + b * b + c * c + d * d - 40],
        lambda a, b, c, d: [a * b * c * d - 25],
        (1, 5),
    ),
    77: Problem(
        [2] * 5,
        lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        lambda a, b, c, d, e: [a * a * d + sin(d - e) - 2 * ROOT, b + c**4 * d * d - 8 - ROOT],
    ),
    78: Problem(
        [-2, 1.5, 2, -1, -1],
        lambda *x: math.prod(x),
        lambda a, b, c, d, e: [
            a * a + b * b + c * c + d * d + e * e - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
    ),
    100: Problem(
        [1, 2, 0, 4, 0, 1, 1],
        lambda a, b, c, d, e, f, g: (
            ((a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2)
            + (10 * e**6 + 7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g)
        ),
        None,
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a * a - 3 * b**4 - c - 4 * d * d - 5 * e,
            282 - 7 * a - 3 * b - 10 * c * c - d + e,
            196 - 23 * a - b * b - 6 * f * f + 8 * g,
            -4 * a * a - b * b + 3 * a * b - 2 * c * c - 5 * f + 11 * g,
        ],
    ),
    106: Problem(
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        lambda a, b, c, *_: a + b + c,
        None,
        lambda a, b, c, d, e, f, g, h: [
            1 - (d + f) / 400,
            1 - (e + g - d) / 400,
            1 - (h - e) / 100,
            a * f - 833.33252 * d - 100 * a + 83_333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1_250_000 - c * e + 2500 * e,
        ],
        ([100, 1000, 1000, *[10] * 5], [*[10_000] * 3, *[1000] * 5]),
    ),
}
