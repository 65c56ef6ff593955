"""NIST's 27 nonlinear regressions (Statistical Reference Datasets), each from its two starts."""

import json
import math
import os
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

import torchfb


@cache
def sets():
    return json.loads(Path(os.environ["TORCHFB_DATA"], "other", "nist_strd.json").read_text())["nonlinear"]


@dataclass
class Fit:
    name: str
    start: int

    def __post_init__(self):
        self.facts = sets()[self.name]
        self.x0 = self.facts["starts"][self.start]
        self._model = compile(self.facts["model"], self.name, "eval")
        columns = {
            key: torch.tensor(self.facts[key], dtype=torch.float64)
            for key in ("x", "x2", "y")
            if key in self.facts
        }
        self._columns = columns | {"y": columns["y"].log() if self.facts.get("log_y") else columns["y"]}

    def residuals(self, b):
        names = {"exp": torch.exp, "cos": torch.cos, "sin": torch.sin, "arctan": torch.atan, "pi": math.pi}
        names |= {key: column.to(b) for key, column in self._columns.items()}
        return eval(self._model, names | {f"b{i}": value for i, value in enumerate(b, 1)}) - names["y"]

    def loss(self, b):
        return self.residuals(b).square().sum()

    def solve(self, dtype, method="auto"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchfb.ConvergenceWarning)
            return torchfb.minimize(self.loss, torch.tensor(self.x0, dtype=dtype), method=method)

    def round_off(self, dtype):
        """The sum of squares that a few roundings of each fitted value explain."""
        return float((4 * torch.finfo(dtype).eps * self._columns["y"]).square().sum())

    def is_certified(self, b):
        """Whether the sum of squares at ``b``, in float64, is within 0.1% of NIST's."""
        return float(self.loss(b.double())) <= 1.001 * self.facts["rss"] + self.round_off(b.dtype)

    def can_fall(self, b):
        """Whether SciPy lowers the sum of squares by 1% while no variable changes by more than a tenth."""
        start = b.double().numpy()

        def residuals(change):
            return self.residuals(torch.tensor(start * (1 + change))).nan_to_num(1e100, 1e100, -1e100).numpy()

        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": None, "max_nfev": 200}
        with np.errstate(all="ignore"):
            least = 2 * scipy.optimize.least_squares(residuals, 0 * start, bounds=(-0.1, 0.1), **tight).cost
        return least < 0.99 * float(self.loss(b.double())) - self.round_off(b.dtype)


def fits():
    return [Fit(name, start) for name in sets() for start in (0, 1)]
