"""``minimize`` with eleven losses on the raw columns of real tables, judged by L-BFGS-B on standardised ones.

TORCHFB_TABLES names the folder of the tables, as for accuracy.py.
"""

import math
import os
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.optimize
import torch
from common import main, table
from joblib import Parallel, delayed
from torch.nn import functional

import torchfb
from torchfb import prox

TABLES = ["pima", "credit_g", "adult", "kc1", "california_housing", "abalone", "wine_quality_white"]
TABLES += ["protein_casp", "insurance", "bike_sharing", "ames", "lending_club", "segment"]
TABLES += ["bank_marketing", "orange_juice"]
SEEDS, ROWS = range(2000, 2300), 300
DTYPES = torch.float64, torch.float32
VERDICTS = ["converged", "warned at the optimum", "warned short of it", "falsely converged"]


def cox(z, y):
    return (z[y.argsort(descending=True)].logcumsumexp(0) - z).mean()


def gaussian_with_its_scale(z, y):
    mean, log_scale = z.T
    residuals = mean - y - 0.3 * torch.arange(len(y)).sin()
    return (log_scale + (residuals / log_scale.exp()).square() / 2).mean() + 3


# Each loss, its kind of target, and its outputs.
LOSSES = [
    (functional.binary_cross_entropy_with_logits, "labels", ()),
    (lambda z, y: (z.exp() - y * z + torch.xlogy(y, y) - y).mean(), "counts", ()),
    (lambda z, y: (z + y * (-z).exp() - y.log() - 1).mean(), "positive", ()),
    (lambda z, y: (torch.logaddexp(z - y, y - z) - math.log(2)).mean(), "positive", ()),
    (lambda z, y: -torch.special.log_ndtr(z * (2 * y - 1)).mean(), "labels", ()),
    (lambda z, y: functional.cross_entropy(z, y.long()), "classes", (3,)),
    (lambda z, y: (1 - z * (2 * y - 1)).relu().square().mean(), "labels", ()),
    (cox, "ranks", ()),
    (lambda z, y: (2 * y * (-z / 2).exp() + 2 * (z / 2).exp() - 4 * y.sqrt()).mean(), "positive", ()),
    (gaussian_with_its_scale, "positive", (2,)),
    (lambda z, y: ((1 + (z - y).square()).sqrt() - 1).mean(), "positive", ()),
]


def numbers_of(name):
    path = Path(os.environ["TORCHFB_TABLES"], f"{name}.csv.gz")
    return pd.read_csv(path).select_dtypes("number").dropna().to_numpy(float)


class Problem:
    """One column of some rows is the target of up to ten others. The intercept is not penalised."""

    def __init__(self, seed):
        random, whole = np.random.default_rng(seed), numbers_of(TABLES[seed % len(TABLES)])
        self._loss, kind, self.outputs = LOSSES[seed % len(LOSSES)]
        rows = whole[random.choice(len(whole), ROWS, replace=False)]
        rows = rows[:, rows.std(0) > 0]
        place = random.choice([j for j, column in enumerate(rows.T) if len(set(column)) > 8])
        target, others = rows[:, place], np.delete(rows, place, 1)
        self.X = torch.tensor(others[:, random.permutation(others.shape[1])[:10]]).float().double()
        ranks = (target.argsort().argsort() + 0.5) / ROWS + 0.2 * random.normal(size=ROWS)
        positive = abs(target) / abs(target).mean() + 0.05
        targets = {"labels": ranks > 0.5, "classes": np.digitize(ranks, [0.33, 0.66]), "ranks": ranks}
        targets |= {"counts": random.poisson(3 * positive), "positive": positive}
        self.y = torch.tensor(targets[kind]).float().double()
        choice, self.lam = random.integers(4), 10 ** random.uniform(-4, -2)
        self.penalty = [prox.Zero(), prox.SquaredL2(self.lam), prox.L1(self.lam), prox.NonNegative()][choice]

    def loss(self, w, b):
        return self._loss(self.X.to(w) @ w + b, self.y.to(w))

    def solve(self, dtype):
        start = (
            torch.zeros(self.X.shape[1], *self.outputs, dtype=dtype),
            torch.zeros(self.outputs, dtype=dtype),
        )
        result = torchfb.minimize(lambda x: self.loss(*x), start, (self.penalty, None))
        w, b = (part.double() for part in result.x)
        return result, float(self.loss(w, b) + self.penalty(w))

    def optimum(self):
        """L1 is split into a positive and a negative part."""
        is_l1, size = isinstance(self.penalty, prox.L1), math.prod(self.outputs)
        spread = self.X.std(0).view(-1, *[1] * len(self.outputs))

        def objective(values):
            values = torch.tensor(values, requires_grad=True)
            parts = values[size:].view(1 + is_l1, -1, *self.outputs) / spread
            w = parts[0] - parts[1] if is_l1 else parts[0]
            cost = self.lam * parts.sum() if is_l1 else self.penalty(w)
            value = self.loss(w, values[:size].view(self.outputs) - self.X.mean(0) @ w) + cost
            return value.item(), torch.autograd.grad(value, values)[0].numpy()

        lower = 0 if isinstance(self.penalty, prox.L1 | prox.NonNegative) else None
        bounds = [(None, None)] * size + [(lower, None)] * ((1 + is_l1) * len(spread) * size)
        options = {"ftol": 1e-15, "gtol": 1e-10, "maxcor": 30, "maxiter": 1500}
        found = scipy.optimize.minimize(
            objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options
        )
        return np.nan_to_num(found.fun, nan=np.inf)


def judged(seed):
    """The verdict and the calls in each dtype."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = Problem(seed)
        runs = [problem.solve(dtype) for dtype in DTYPES]
        best = min(problem.optimum(), *(value for _, value in runs))
    verdicts = []
    for result, value in runs:
        is_short = value - best > 1e-4 * abs(best)
        verdicts.append((VERDICTS[3 * is_short if result.converged else 1 + is_short], result.evaluations))
    return verdicts


def raw_columns():
    rows = []
    for dtype, runs in zip(
        DTYPES, zip(*Parallel(n_jobs=-1)(map(delayed(judged), SEEDS)), strict=True), strict=True
    ):
        counts, calls = Counter(verdict for verdict, _ in runs), np.median([calls for _, calls in runs])
        rows.append([str(dtype).removeprefix("torch."), *(counts[it] for it in VERDICTS), f"{calls:.0f}"])
    return table(["", *map(str.capitalize, VERDICTS), "Median calls"], rows)


if __name__ == "__main__":
    main(__file__, [raw_columns] * ("TORCHFB_TABLES" in os.environ))
