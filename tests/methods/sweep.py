"""Random regressions with awkward columns, on which cvxpy judges what ``minimize`` claims."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch

import torchfb
from tests.optional import cp
from tests.prox import catalogue

EASY = ["ordinary", "repeated"]
COLUMNS = [*EASY, "ill-scaled", "offset", "collinear"]
RUNS = [(dtype, method) for dtype in (torch.float32, torch.float64) for method in ("auto", "accelerated")]
QUICK = ["zero", "l1", "weighted", "squared", "elastic", "rows", "columns", "positive", "box", "bounds"]
QUICK += ["l1_ball", "simplex", "affine", "weighted+positive+rows"]
# Without a Jacobian, an awkward problem takes a hundred times as long; so the other penalties come once.
PENALTIES = [*(name for name in catalogue.TERMS if name not in ("image", "pinball"))]
PENALTIES += ["weighted+positive+rows", "image"]
PENALTIES += [*QUICK * 20, "pinball"]
ROWS, SIZE = 48, 16
FALSE = 1e-4  # of the optimum: a hundred times the default tol


@dataclass
class Outcome:
    seed: int
    columns: str
    penalty: str
    dtype: torch.dtype
    method: str
    result: torchfb.Result
    excess: float
    warning: str

    @property
    def verdict(self):
        if self.result.converged:
            return "falsely converged" if self.excess > FALSE else "converged"
        return "warned short of it" if self.excess > FALSE else "warned at the optimum"

    @property
    def is_fault(self):
        if self.result.converged:
            return self.excess > FALSE
        return self.columns in EASY or "scale" not in self.warning


def design(columns, random):
    """Rows that float32 holds exactly, and targets that need every column."""
    A = random.normal(size=(ROWS, SIZE)) + random.uniform(0, 1) * random.normal(size=(ROWS, 1))
    b = A @ random.normal(size=SIZE) + random.uniform(0.1, 1) * random.normal(size=ROWS)
    some = random.choice(SIZE - 1, random.integers(1, 6), replace=False)
    if columns == "repeated":
        A[:, some] = A[:, -1:]
    elif columns == "ill-scaled":
        A[:, some] *= 10 ** random.uniform(-4, 6, len(some))
    elif columns == "offset":
        A[:, some] += 10 ** random.uniform(1, 4, len(some))
        A[:, -1] = 1
    elif columns == "collinear":
        A[:, some] = A[:, -1:] + 10 ** random.uniform(-4, -1, len(some)) * A[:, some]
    return A.astype(np.float32).astype(float), b.astype(np.float32).astype(float)


def optimum(A, b, weight, name, logistic):
    """cvxpy's minimiser, found in variables whose columns have one length."""
    lengths = np.maximum(np.linalg.norm(A, axis=0), 1e-2).reshape(catalogue.SHAPE)
    scaled = cp.Variable(catalogue.SHAPE)
    z, terms = cp.multiply(scaled, 1 / lengths), [catalogue.TERMS[part] for part in name.split("+")]
    fit = (A / lengths.ravel()) @ catalogue.flat(scaled)
    loss = cp.sum(cp.logistic(fit) - cp.multiply(b, fit)) if logistic else cp.sum_squares(fit - b)
    limits = [limit for term in terms for limit in term.limits(z)]
    objective = weight * loss + sum(term.cost(z) for term in terms)
    cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    if z.value is None:  # limits that force a vast loss are taken for infeasible
        cp.Problem(cp.Minimize(objective / lengths.max() ** 2), limits).solve(cp.CLARABEL)
    return torch.tensor(z.value)


def outcomes(seed, runs=RUNS, roll=0):
    """One problem's outcome in each dtype and by each method. ``roll`` changes the order of the rows."""
    random = np.random.default_rng(seed)
    columns, name = COLUMNS[seed % len(COLUMNS)], PENALTIES[seed // len(COLUMNS) % len(PENALTIES)]
    if name == "image":  # its prox is a solver of its own, too slow to repeat for awkward columns
        columns = "ordinary"
    A, b = (np.roll(part, roll, axis=0) for part in design(columns, random))
    weight, logistic = 10 ** random.uniform(-1.5, 0.5), random.uniform() < 0.25
    if logistic:  # soft labels, so that a minimiser exists
        b = (0.5 + 0.4 * np.tanh(b / 3)).astype(np.float32).astype(float)
    start, penalty = random.normal(size=catalogue.SHAPE) * random.integers(2), catalogue.penalty(name)

    def loss(dtype):
        rows, targets = torch.tensor(A, dtype=dtype), torch.tensor(b, dtype=dtype)
        function = (
            torch.nn.functional.binary_cross_entropy_with_logits if logistic else torch.nn.functional.mse_loss
        )
        return lambda x: weight * function(rows.mv(x.flatten()), targets, reduction="sum")

    def objective(x):
        """In float64. Projecting removes only the round-off of another solver or dtype."""
        x = penalty.project(x.double())
        return float(loss(torch.float64)(x) + penalty(x))

    max_iter = 1000 if columns in EASY else 150  # the others may never converge
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = objective(optimum(A, b, weight, name, logistic))
    for dtype, method in runs:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = torchfb.minimize(
                loss(dtype), torch.tensor(start, dtype=dtype), penalty, method, max_iter=max_iter
            )
        warning = " ".join(str(each.message) for each in caught)
        yield Outcome(seed, columns, name, dtype, method, result, objective(result.x) / best - 1, warning)
