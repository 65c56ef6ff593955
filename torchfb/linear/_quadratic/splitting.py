"""The LASSO's default step: an iteration that finds the support, and an active-set method that finishes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfb.linear import _tuning
from torchfb.linear._driver import Check, Run, Step
from torchfb.linear._quadratic.active_set import ROUNDS, polish
from torchfb.linear._quadratic.douglas_rachford import DouglasRachford
from torchfb.linear._quadratic.fista import RestartedFista
from torchfb.linear._quadratic.squared_error import Lassos, SparseQuadratic

_SLOW = 60  # iterations, from which a polish is quicker than iterating on to the tolerance
_FISTA_GAIN = 4  # of the gap between two checks, which shows columns that are nearly independent
_PIVOT_FROM = 60  # iterations; by then moving many columns at once has failed, so move one at a time


class Splitting(Step):
    """Douglas–Rachford, or FISTA where there is no factorisation, with the best point of each problem so far.

    Args:
        lassos: The problems, with lam above 0.
        x: Their starts.
        run: The run that drives this step.
        level: If above 0, a problem is solved once its objective moves by less than this share.
        embed: On a working set, the map from a point on it to one on all columns.

    Attributes:
        objective: That of each problem's best point.
        gap: Its duality gap.
    """

    check_every = 10  # a check costs about two iterations
    patience = 50

    def __init__(
        self,
        lassos: Lassos,
        x: Tensor,
        run: Run,
        level: float,
        embed: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._lassos, self._run, self._level, self._embed = lassos, run, level, embed
        self._correlation = lassos.correlation(x)
        self._x, (self.objective, self.gap) = x.clone(), lassos.certify(x, self._correlation)
        self._squares, self._limit = lassos.squares, _tuning.MARGIN * run.settings.tol * lassos.squares
        self.on_working_set, self._added = embed is not None, ~x.any(0)
        self._method: DouglasRachford | RestartedFista | None = None
        self._iterations, self._is_checked, self._worst = 0, True, math.inf
        # From here on, tensors hold only the live problems, as does _lassos.
        self._is_live, self._live = np.ones(len(x), bool), torch.arange(len(x), device=x.device)
        self._signs, self._latest, self._due = x.sign(), self.objective.clone(), torch.zeros_like(self._live)

    def check(self) -> Check:
        solved = self.gap <= self._limit
        if self._method is not None:
            solved = self._certify_and_polish(self._method.point())
            if self.on_working_set:  # a set that fills up is not the last, so need not be finished
                entered = (self._x.any(0) & self._added).sum()
                self.exhausted = bool(entered > _tuning.ABANDONED_SHARE * self._added.sum())
        self._is_checked = True
        check = Check.read(self.objective, self.gap, self._squares, solved)
        check.solved |= ~self._is_live
        return check

    def advance(self, live: np.ndarray) -> int:
        if self._is_checked:
            self._go_on_with(live)
        assert self._method is not None
        self._method.step()
        self._iterations, self._is_checked = self._iterations + 1, False
        return 1

    def point(self) -> Tensor:
        x = self._x
        if self._method is not None and not self._is_checked:
            x = x.index_copy(0, self._live, self._method.point())
        return x if self._embed is None else self._embed(x)

    def _go_on_with(self, live: np.ndarray) -> None:
        kept: Tensor | slice = slice(None)
        if not live[self._is_live].all():
            kept = self._live.new_tensor(np.flatnonzero(live[self._is_live]))
            self._is_live, self._lassos, self._live = live, self._lassos[kept], self._live[kept]
            self._signs, self._latest, self._due = self._signs[kept], self._latest[kept], self._due[kept]
        kind = RestartedFista if self._suits_fista() else DouglasRachford
        if isinstance(self._method, kind):
            self._method.adapt(kept, self._correlation[kept])
        else:
            x = self._x[self._live]
            correlation = self._correlation[kept] if self._method is None else self._lassos.correlation(x)
            self._method = kind(self._lassos, x, correlation)

    def _suits_fista(self) -> bool:
        """Whether there is no factorisation; or a certificate will do, and FISTA is gaining on it quickly."""
        if isinstance(self._lassos.quadratic, SparseQuadratic):
            return True
        if self._run.settings.exact or isinstance(self._method, DouglasRachford):
            return False
        before, self._worst = self._worst, float((self.gap / self._squares).max())
        return self._worst < before / _FISTA_GAIN

    def _certify_and_polish(self, z: Tensor) -> Tensor:
        """Certify the live problems' iterates, polish those that seem ready, and return which are solved."""
        lassos, live, iteration = self._lassos, self._live, self._iterations
        ranking = self._run.settings.ranking
        self._correlation, before, previous = lassos.correlation(z), self._latest, self._signs
        self._latest, gap = lassos.certify(z, self._correlation)
        self._offer(live, z, self._latest, gap)
        solved = self.gap <= self._limit
        if self._level:
            solved[live] |= (self._latest - before).abs() <= self._level * self._latest
        self._signs = signs = z.sign()
        is_exact = self._run.settings.exact and not ranking
        is_due = iteration % _tuning.RANKING_POLISH_EVERY == 0 if ranking else is_exact or iteration >= _SLOW
        if isinstance(lassos.quadratic, SparseQuadratic) or not is_due:
            return solved

        changes = (signs != previous).sum(1)
        steady = changes <= _tuning.STEADY_SHARE * signs.count_nonzero(1) + _tuning.STEADY_COUNT
        steady &= self._due <= iteration
        # A solved problem is polished too, which makes its answer exact.
        wanted = steady | solved[live] if is_exact else steady & ~solved[live]
        chosen = (wanted & _affordable(signs, iteration, ranking)).nonzero()[:, 0]
        if len(chosen):
            part, is_late = lassos[chosen], iteration >= _PIVOT_FROM and not ranking
            one_at_a_time = is_late and bool(signs[chosen].count_nonzero(1).max() <= 3 * iteration)
            rounds = iteration // 2 if one_at_a_time else ROUNDS
            polished = polish(part, z[chosen], self._correlation[chosen], rounds, one_at_a_time)
            self._offer(live[chosen], polished, *part.certify(polished))
            self._due[chosen] = iteration * 3 // 2  # a polish that fails is tried ever less often
        return solved | (self.gap <= self._limit)

    def _offer(self, index: Tensor, x: Tensor, objective: Tensor, gap: Tensor) -> None:
        """Keep each of these points that has the least gap so far; for a ranking, the least objective."""
        better = objective < self.objective[index] if self._run.settings.ranking else gap < self.gap[index]
        self._x[index] = x.where(better[:, None], self._x[index])
        self.objective[index] = objective.where(better, self.objective[index])
        self.gap[index] = gap.where(better, self.gap[index])


def polished_start(lassos: Lassos, x: Tensor) -> Tensor:
    """``x``, polished where that is cheap and helps: a good start may then need no iteration at all."""
    wanted = _affordable(x, Splitting.check_every, ranking=False) & x.any(1)
    if isinstance(lassos.quadratic, SparseQuadratic) or not wanted.all():
        return x
    polished = polish(lassos, x, lassos.correlation(x))
    return polished.where((lassos.certify(polished)[1] < lassos.certify(x)[1])[:, None], x)


def _affordable(signs: Tensor, iteration: int, ranking: bool) -> Tensor:
    """Whether a polish would cost less than iterating on, as judged by the iterations so far."""
    sizes = signs.count_nonzero(1)
    if ranking:
        return sizes <= _tuning.RANKING_POLISH_SIZE
    share = max(1.0, _tuning.PROBLEMS_PER_PRODUCT / len(signs))
    spent = share * iteration * signs.shape[1] ** 2 + _tuning.ITERATION_OVERHEAD * iteration / len(signs)
    return sizes.double().square() * (sizes + _tuning.GATHER_COST) <= _tuning.POLISH_CREDIT * spent
