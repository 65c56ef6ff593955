"""The squared loss with an L1 norm and a ridge, for many strengths and outputs at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_memory
from torchfb._support.function import Packing
from torchfb._support.monitor import Monitor
from torchfb.linear import _tuning
from torchfb.linear._driver import MAX_ITER, Check, Run, Settings, Solution, Step, next_working_set
from torchfb.linear._quadratic.least_squares import least_squares
from torchfb.linear._quadratic.splitting import Splitting, polished_start
from torchfb.linear._quadratic.squared_error import Lassos, Quadratic, SparseQuadratic
from torchfb.linear._solver import Solver
from torchfb.methods import Problem, resolve
from torchfb.methods._internal import Blocks, inner, iterate, read
from torchfb.prox import L1
from torchfb.result import Result, Status

_COEFFICIENT_COPIES = 24  # the iterates, their thresholds and the temporaries of a check
_UNLIKE_UNITS = 3.0  # a shared lam would be more than a step of the grid off for the smaller target
_ROUND_OFF = "Round-off hides the optimum at so small a lam; raise lam, l2 or tol"
_LOST_DIRECTIONS = (
    "The columns are so nearly dependent that directions were cut or not resolved; give lam or l2 above 0, "
    "or call lasso on the dense float64 rows"
)


class LassoSolver(Solver):
    """Each pair of strengths and each output is one of the driver's problems."""

    floor, tries_no_ridge = 0.0, True

    def __init__(self, quadratic: Quadratic) -> None:
        quadratic.check_range()
        self.quadratic, self.weight = quadratic, quadratic.weight
        self.costly = quadratic.cross.numel() * len(quadratic.diagonal) >= _tuning.COSTLY_PRODUCT
        # Held-out errors are then good to about 1% and 0.1%.
        self.ranking = Settings(tol=1e-4 if self.costly else 3e-5, max_iter=100, ranking=True)
        self._start, self._polish_start = torch.zeros_like(quadratic.cross), False
        self._path_start = self._start[:0]

    def solve(self, lams: np.ndarray, l2s: np.ndarray, settings: Settings) -> Solution:
        with torch.inference_mode(settings.is_default and settings.callback is None), torch.no_grad():
            return self._solve(lams, l2s, settings)  # that mode makes small operations cheaper

    def _solve(self, lams: np.ndarray, l2s: np.ndarray, settings: Settings) -> Solution:
        quadratic, (outputs, columns) = self.quadratic, self.quadratic.cross.shape
        lams, l2s = np.broadcast_arrays(lams, l2s)
        lassos = Lassos.of(quadratic, *quadratic.cross.new_tensor(np.stack([lams, l2s])))

        def by_strength(x: Tensor) -> Tensor:
            return x.view(-1, outputs, columns).mT

        def evaluate(w: Tensor, intercept: Tensor) -> Tensor:
            miss = self.weight * (intercept - quadratic.intercept(w.mT)).square()
            return (lassos.certify(w.mT.flatten(0, 1))[0].view_as(miss) + miss).sum(1)

        advice = None
        if settings.is_default:
            run, objective, gap = self._by_stages(lassos, lams, l2s, settings.showing(by_strength))
            advice = _ROUND_OFF if lams.all() else _LOST_DIRECTIONS
        else:
            run, objective, gap = _by_method(lassos.on(None), self._start, settings.showing(by_strength))
        w = by_strength(run.x)
        return Solution(
            run=run,
            status=run.status,
            w=w,
            intercept=quadratic.intercept(w.mT),
            objective=objective.view(-1, outputs).sum(1),
            gap=gap.view(-1, outputs).sum(1),
            unit=quadratic.deviance,
            mean=quadratic.feature_mean,
            evaluate=evaluate,
            advice=advice,
        )

    def start_from(self, w: Tensor, intercept: Tensor | None = None) -> None:
        self._start, self._polish_start = w.T.to(torch.float64, copy=True).contiguous(), True

    def start_path_from(self, w: Tensor) -> None:
        """Begin each step of the next solves at its own ``w`` (steps, columns, outputs)."""
        self._path_start = w.mT.flatten(0, 1).double()

    def losses(self, w: Tensor, intercept: Tensor) -> Tensor:
        return self.quadratic.squared_error(w.mT, intercept)

    def deviance_explained(self, w: Tensor, intercept: Tensor) -> Tensor:
        return 1 - self.losses(w.double(), intercept.double()).sum(1) / self.quadratic.deviance

    def first_strength(self, or_guess: bool = False) -> float:
        return self.quadratic.lam_max

    @property
    def null_gradient(self) -> Tensor:
        return -2 * self.quadratic.cross.T

    @property
    def curvatures(self) -> Tensor:
        return self.quadratic.diagonal

    def stages(self, lams: np.ndarray, l2s: np.ndarray) -> Iterator[slice]:
        """Small problems go all at once, and those with lam = 0 apart, since they need no iterations.

        Large ones gain more from starting at the solution of the stage before, and from sharing one Cholesky
        factor, which needs strengths that are alike.
        """
        (lams, l2s), cross = np.broadcast_arrays(lams, l2s), self.quadratic.cross
        coefficients = lams.shape[1] * cross.numel()
        size = 8 * _COEFFICIENT_COPIES * coefficients
        check_memory(f"A LASSO in {coefficients:,} coefficients", size, cross.device, "use fewer outputs")
        most = max(1, _tuning.COEFFICIENTS_AT_ONCE // coefficients)
        spread = _tuning.LAM_SPREAD if cross.shape[1] >= _tuning.MANY_COLUMNS else math.inf
        is_ridge, first = lams.max((1, 2)) == 0, 0
        values = np.where(is_ridge, l2s.max((1, 2)), lams.max((1, 2))).tolist()
        for step, value in enumerate(values):
            unlike = is_ridge[step] != is_ridge[first] or 0 < spread * value <= 1.001 * values[first]
            if step - first == most or unlike:
                yield slice(first, step)
                first = step
        yield slice(first, len(values))

    def in_unlike_units(self, held_out: Solver) -> bool:
        """Indicators of classes, for which Σt² = Σt, are in like units however rare a class is."""
        assert isinstance(held_out, LassoSolver)
        squares, centred = self.quadratic.squares, held_out.quadratic
        if len(squares) == 1:
            return False
        mean = centred.target_mean
        indicators = torch.isclose(centred.squares / centred.weight, mean * (1 - mean), atol=1e-12).all()
        least = squares.where(squares > 0, math.inf).min()
        return bool(~indicators & (squares.max() > _UNLIKE_UNITS**2 * least))

    def _by_stages(
        self, lassos: Lassos, lams: np.ndarray, l2s: np.ndarray, settings: Settings
    ) -> tuple[Result, Tensor, Tensor]:
        """The default method: its run, and each problem's objective and gap."""
        x, objective, gap = torch.zeros_like(lassos.cross), lassos.squares.clone(), lassos.squares.clone()
        outputs, width, is_path = len(self.quadratic.squares), len(x) // len(lams), len(lams) > 1
        runs: list[Run] = []
        path_start, self._path_start = self._path_start[: len(x)], self._path_start[len(x) :]

        def record(point: Tensor) -> bool:
            objective, gap = lassos.certify(point)
            total, worst = read(objective.sum(), gap.where(lassos.lam > 0, 0).view(-1, outputs).sum(1).max())
            count = sum(run.iterations for run in runs)
            return monitor.record(count, total, worst / (self.quadratic.deviance or 1.0), count, point.clone)

        def observe(step: Step, check: Check | None) -> bool:
            if settings.callback and (check or not is_path):
                return record(x.slice_scatter(step.point(), 0, rows.start, rows.stop))
            if check and not is_path and not (isinstance(step, Splitting) and step.on_working_set):
                count = runs[-1].iterations
                monitor.record(count, float(check.objective.sum()), check.error, count, step.point)
            return False

        total, tol = (len(lams), 0.0) if is_path else (settings.max_iter, settings.tol)
        with Monitor("lasso", total, settings.callback, tol) as monitor:
            for stage in self.stages(lams, l2s):
                rows = slice(stage.start * width, stage.stop * width)
                part = lassos[rows]
                start = self._start.repeat(len(part.lam) // len(self._start), 1)
                start = path_start[rows] if len(path_start) else start
                runs.append(Run("lasso", settings, observe))
                if not lams[stage].any():
                    x[rows], gap[rows] = least_squares(part, start, settings)
                    objective[rows] = part.certify(x[rows])[0]
                else:
                    if polishes := bool(self._polish_start and settings.tol and settings.max_iter):
                        start = polished_start(part, start)
                    x[rows], objective[rows], gap[rows] = self._iterate(part, start, runs[-1])
                    if polishes and not runs[-1].iterations and x.any():
                        record(x)
                self._start, self._polish_start = x[rows][-width:], False
                monitor.update(stage.stop)
                if runs[-1].stopped:
                    break
        slowest = max(runs, key=lambda run: (run.stopped, run.iterations))
        run = Result(
            x=x,
            objective=0,
            status=slowest.status if lams.any() else Status.CONVERGED,
            iterations=max(run.iterations for run in runs),
            evaluations=sum(run.iterations for run in runs),
            history=tuple(monitor.history),
        )
        return run, objective, gap

    def _iterate(self, lassos: Lassos, x: Tensor, run: Run) -> tuple[Tensor, Tensor, Tensor]:
        """Each problem's point, objective and gap."""
        level = _tuning.LEVEL if run.settings.ranking and self.costly else 0.0
        step: _WorkingSets | Splitting
        if run.settings.tol and _suits_a_working_set(lassos, x):
            step = _WorkingSets(lassos, x, run, level)
        else:
            step = Splitting(lassos.on(None), x, run, level)
        run.drive(step)
        x = step.point()
        return (x, *lassos.certify(x)) if run.stopped else (x, step.objective, step.gap)


class _WorkingSets(Step):
    """Each step solves on the columns in use and those that most violate optimality. The gap is for all."""

    def __init__(self, lassos: Lassos, x: Tensor, run: Run, level: float) -> None:
        self._lassos, self._x, self._run, self._level, self._size = lassos, x, run, level, x.shape[1]
        self._set_level = level * _tuning.LEVEL_ON_A_SET
        self.patience = 1 if level else 4  # fewer can be chance, since a set may be left unfinished

    def check(self) -> Check:
        lassos, x, run = self._lassos, self._x, self._run
        correlation = lassos.correlation(x) if run.iterations or x.any() else lassos.cross
        self.objective, self.gap = lassos.certify(x, correlation)
        unsolved = self.gap > _tuning.MARGIN * run.settings.tol * lassos.squares
        self._violation = (correlation.abs() * (2 * unsolved / lassos.lam)[:, None]).amax(0)
        if self._level and run.iterations:
            worst = self._violation.masked_fill(x.ne(0).any(0), 0).max()
            self.exhausted |= bool(worst < _tuning.RANKING_VIOLATION)
        return Check.read(self.objective, self.gap, lassos.squares, ~unsolved)

    def advance(self, live: np.ndarray) -> int:
        x, lassos, level = self._x, self._lassos, self._level
        columns = next_working_set(x.ne(0).any(0), self._violation, self._size)
        self._size, self.exhausted = len(columns), len(columns) == x.shape[1]
        if self.exhausted:
            step = Splitting(lassos.on(None), x, self._run, level)
        else:
            embed = partial(torch.zeros_like(x).index_copy, 1, columns)
            step = Splitting(lassos.on(columns), x[:, columns], self._run, self._set_level, embed)
        self._run.drive(step, nested=True)
        self._x = step.point()
        return 0

    def point(self) -> Tensor:
        return self._x

    def negligible(self, check: Check) -> np.ndarray:
        return super().negligible(check) + self._set_level * check.objective


def _suits_a_working_set(lassos: Lassos, x: Tensor) -> bool:
    """Whether there are many columns, and they are sparse or a start or a large lam keeps few in use."""
    if isinstance(lassos.quadratic, SparseQuadratic) and x.shape[1] > _tuning.MOST_SPARSE_GRAM_COLUMNS:
        return True
    if x.shape[1] < max(_tuning.MANY_COLUMNS, _tuning.FIRST_WORKING_SET * len(lassos.quadratic.squares)):
        return False
    return bool(x.any() | (lassos.lam.min() >= _tuning.STRONG_LAM * lassos.quadratic.lam_max))


def _by_method(lassos: Lassos, start: Tensor, settings: Settings) -> tuple[Result, Tensor, Tensor]:
    """A forward–backward method on the unscaled problem, so that its iterates are those of its paper."""
    quadratic, total, linear = lassos.quadratic, lassos.squares.sum(), -2 * lassos.cross
    lam, least_lam, l2 = read(lassos.lam.max(), lassos.lam.min(), lassos.l2.max())
    bound = None
    if not lam:
        best, doubt = least_squares(lassos, start, replace(settings, max_iter=MAX_ITER))
        bound = lassos.certify(best)[0] - doubt

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        gradient = linear.add(quadratic.times(x), alpha=2)
        if l2:
            gradient.addcmul_(x, lassos.l2[:, None], value=2)
        return total.add(inner(x, gradient + linear), alpha=0.5), gradient

    def certify(x: Tensor) -> tuple[Tensor, Tensor]:
        objective, gap = lassos.certify(x)
        return objective, gap if bound is None else (objective - bound).clamp(min=0)

    def measure(x: Tensor) -> tuple[float, float]:
        objective, gap = torch.stack(certify(x)).sum(1).tolist()
        return objective, gap / (quadratic.deviance or 1.0)

    def lipschitz() -> float:
        return 2 * (quadratic.largest_eigenvalue() + l2) or 1.0

    penalty = L1(lam if lam == least_lam else lassos.lam[:, None].expand_as(start))
    problem = Problem(evaluate, Blocks(Packing([start]), [(penalty, 1)]), lipschitz, quadratic.deviance)
    limits = settings.tol, settings.max_iter, settings.callback
    run = iterate(problem, resolve(settings.method), start, measure, torch.clone, *limits)
    return run, *certify(run.x)
