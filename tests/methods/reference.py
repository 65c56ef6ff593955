"""The published methods in plain NumPy, from their formulas. It shares nothing with torchfb."""

from itertools import count, islice

import numpy as np
from numpy.linalg import norm


def nu(n):
    s = [1.0]
    for _ in range(n):
        s.append((1 + np.sqrt(1 + 4 * s[-1] ** 2)) / 2)
    return (s[n - 1] - 1) / s[n]


def summable(value):
    return lambda n, length: value if n <= 1000 else 1 / n**2


SMALL = {"sigma": 0.124, "theta": 0.1, "delta": 0.1, "alpha": lambda n: 0.5}
DEFAULTS = {
    "fixed_step": {},
    "fista": {"beta": lambda n, length: nu(n)},
    "cruz_nghia": {"sigma": 0.49, "theta": 0.1, "delta": 0.1},
    "fmfb": {"sigma": 2, "theta": 0.5, "delta": 0.1, "beta": lambda n, length: nu(n)},
    "two_step": SMALL,
    "averaged": SMALL,
    "inertial_averaged": SMALL | {"beta": summable(0.95)},
    "viscosity": SMALL
    | {
        "beta": lambda n, length: min(0.95, 1e30 / n**2 / length) if length else 0.95,
        "zeta": lambda n: 1 / (100 * n),
        "F": lambda y: 0.99 * y,
    },
    "inertial_two_step": {
        "sigma": 0.49,
        "theta": 0.1,
        "delta": 0.1,
        "alpha": lambda n: 0.9 * n / (n + 1),
        "beta": summable(0.9),
    },
    "idfb": {"sigma": 2, "theta": 0.5, "mu": 0.8, "beta": lambda n, length: nu(n) if n <= 1000 else 0},
    "tseng": {"sigma": 1, "theta": 0.5, "delta": 0.9},
    "adapgm": {},
    "big_sam": {"alpha": lambda n: 1 / n, "s": 1, "outer_grad": lambda x: x},
}


def iterates(name, grad, prox, P, x, number, first=1, warm=False, **changes):
    """``number`` iterates from ``x``, where the first iteration is n = ``first``."""
    o = DEFAULTS[name] | changes

    def FB(x, a):
        return prox(x - a * grad(x), a)

    def search(kind, x, a):
        while True:
            L = FB(x, a)
            S = FB(L, a)
            u, v, p, q = L - x, S - L, grad(L) - grad(x), grad(S) - grad(L)
            if kind == 1:
                holds = a * norm(p) <= o["delta"] * norm(u)
            elif kind == 2:
                holds = a * max(norm(p), norm(q)) <= o["delta"] * (norm(u) + norm(v))
            elif kind == 3:
                holds = a / 2 * (norm(p) + norm(q)) <= o["delta"] * (norm(u) + norm(v))
                holds = holds and a * norm(p) <= 4 * o["delta"] * norm(u)
            else:
                mu = o["mu"]
                holds = a * (q @ v + p @ u) <= (mu**2 + 1) / 4 * (v @ v) + mu / (mu + 1) * (u @ u)
            if holds:
                return a, L, S
            a *= o["theta"]

    def adapgm(x):
        """In the terms of its authors' code: ℓ and c estimate the Lipschitz and cocoercivity constants."""
        gamma = gamma_before = o["sigma"]
        while True:
            before, x = x, FB(x, gamma)
            yield x
            dx, dg = x - before, grad(x) - grad(before)
            ell, c = dg @ dx / (dx @ dx), dg @ dg / (dg @ dx)
            D = gamma * ell * (gamma * c - 1)
            factor = min(np.sqrt(1 + gamma / gamma_before), 1 / (2 * np.sqrt(D)) if D > 0 else np.inf)
            gamma, gamma_before = gamma * factor, gamma

    def run(x):
        before, a = x, o["sigma"]
        for n in count(first):
            y = x + o["beta"](n, norm(x - before)) * (x - before) if "beta" in o else x
            before, a = x, a if warm else o["sigma"]
            if name in ("fixed_step", "fista"):
                x = FB(y, a)
            elif name in ("cruz_nghia", "fmfb"):
                a, x, _ = search(1, P(y), a)
            elif name == "big_sam":
                x = P(o["alpha"](n) * (x - o["s"] * o["outer_grad"](x)) + (1 - o["alpha"](n)) * FB(x, a))
            elif name == "tseng":
                a, L, _ = search(1, x, a)
                x = P(L - a * (grad(L) - grad(x)))
            elif name == "two_step":
                a, _, x = search(2, y, a)
            elif name == "idfb":
                a, _, x = search(4, y, a)
            elif name == "inertial_two_step":
                a, z, _ = search(1, P(y), a)
                a, L, _ = search(1, z, a)
                x = (1 - o["alpha"](n)) * z + o["alpha"](n) * L
            else:
                z = P(y)
                if name == "viscosity":
                    z = (1 - o["zeta"](n)) * z + o["zeta"](n) * o["F"](z)
                a, L, S = search(3, z, a)
                x = (1 - o["alpha"](n)) * L + o["alpha"](n) * S
            yield x

    return np.array(list(islice(adapgm(x) if name == "adapgm" else run(x), number)))
