"""One small regression, and ways to watch a method work on it."""

from dataclasses import replace

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

import torchfb
from torchfb import methods

_random = np.random.default_rng(0)
A = _random.normal(size=(20, 8)) * np.linspace(0.3, 1, 8) + 0.3
B = A @ np.array([1, -1, 0, 0, 2, 0, 0, 0.2]) + 0.3 * _random.normal(size=20)
H, T = torch.tensor(A), torch.tensor(B)
LIPSCHITZ = 2 * np.linalg.norm(A, 2) ** 2
OURS = ("auto", "broyden", "quasi_newton", "accelerated", "stochastic")
PUBLISHED = [name for name in methods.NAMES if name not in OURS]
FIXED = ("fixed_step", "fista", "big_sam", "adapgm")  # they take a step, and do not search
SEARCHING = [name for name in PUBLISHED if name not in FIXED]


def squares(x):
    return (H.to(x) @ x - T.to(x)).square().sum()


def zeros(size=8):
    return torch.zeros(size, dtype=torch.float64)


def build(name, **options):
    """The method of that name, with a step for those that need one."""
    if name in FIXED:
        options = {"step": 1 / LIPSCHITZ} | options
    return replace(methods.resolve(name), **options) if options else name


def trajectory(method, number, f=squares, x0=None, penalty=None):
    seen = []
    x0 = zeros() if x0 is None else x0
    torchfb.minimize(f, x0, penalty, method, 0, number, lambda iterate: seen.append(iterate.x))
    return torch.stack(seen)


class Reads(TorchFunctionMode):
    """Counts the operations that would make the host wait for a GPU."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        waits = name in ("item", "tolist", "__bool__", "__float__", "__int__", "equal", "cpu", "nonzero")
        self.count += waits or (name == "to" and isinstance(args[1], str))
        return func(*args, **(kwargs or {}))
