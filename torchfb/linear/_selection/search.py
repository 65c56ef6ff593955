"""Choosing ``lam`` and ``l2`` by cross-validation, for any solver."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_count, check_range, warn
from torchfb._support.monitor import ProgressBar
from torchfb.linear._driver import Settings, Solution
from torchfb.linear._results import CrossValidation
from torchfb.linear._solver import Solver, strengths
from torchfb.methods._internal import read
from torchfb.result import DataWarning

Strength = float | Literal["cv"]

_LAMS_PER_DECADE, _L2S_PER_DECADE = 3, 2
_USUAL_DECADES, _MORE_DECADES = 5, 3  # of lam; the last are tried only while the loss is still falling
_L2_DECADES = 6  # below the median curvature
_RIDGES = (10.0, 1.0, 0.1, 0.01, 0.001, 0.0)  # times the mean curvature, beside each lam
_STILL_FALLING = 0.97  # of the least held-out loss before
_FINE = Settings(tol=1e-8, max_iter=100)  # for almost noiseless targets, which a ranking solve cannot resolve
_CERTIFIED = 1e-6  # the default tol: a lam at which the folds miss it is lost in round-off
_CLEAR_RISE, _RISE, _LEVEL = 0.02, 0.002, 0.001  # of the least held-out loss: in one step, in two, in three
_LEAST_STEPS = 3
_NOISE_COLUMNS = 20  # each adds about 1/rows to the held-out loss
_HELD_OUT_ROWS = 1800  # ample to rank a dozen candidates on the same rows


def check_strength(name: str, value: object) -> Strength:
    """Return a number of at least 0, or ``"cv"``."""
    if isinstance(value, str):
        if value != "cv":
            raise ValueError(f"{name} must be a number or 'cv', not {value!r}.")
        return "cv"
    return check_range(name, value, ends="[)")


def check_lams(lams: Any) -> int | list[float]:
    """A path's ``lams``: their number, or a list of them."""
    if isinstance(lams, numbers.Real) or getattr(lams, "ndim", 1) == 0:
        return check_count("lams", lams.item() if isinstance(lams, Tensor | np.ndarray) else lams)
    values = [check_range("Each of lams", lam, ends="[)") for lam in lams]
    check_count("The number of lams", len(values))
    return values


def path_grid(lams: int | list[float], solver: Solver, min_ratio: float) -> np.ndarray:
    """``lams`` themselves, or so many from the solver's first strength down to ``min_ratio`` times it."""
    if isinstance(lams, list):
        return np.array(lams)
    if (first := solver.first_strength()) == math.inf:
        raise ValueError(
            "No multiple of this penalty makes the coefficients zero, so the path has no natural start; give "
            "lams as a list of factors."
        )
    return _falling(first, lams, min_ratio)


def _falling(top: float, count: int, least: float) -> np.ndarray:
    """``count`` strengths in geometric steps from ``top`` (1 if that is 0) down to ``least`` times it."""
    return (top or 1.0) * np.logspace(0, math.log10(least), count)


@dataclass(frozen=True)
class Choice:
    """The strengths to solve with.

    Attributes:
        lams: One for all outputs, or one for each; with the shape of a solver's strengths, as has ``l2s``.
        cv: The scores behind them.
        reported: If each output has strengths of its own, the output that ``cv`` describes.
        fits: For each fold that was held out, the w and intercept fitted without it.
        fallback: The choice among larger strengths, should round-off hide the optimum of these.
    """

    lams: np.ndarray
    l2s: np.ndarray
    cv: CrossValidation | None = None
    reported: int | None = None
    fits: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    fallback: Choice | None = None


@dataclass(frozen=True)
class _Grid:
    """Falling strengths. The search goes down ``lams`` with all ``l2s`` at each; for one lam, down ``l2s``.

    Attributes:
        earliest: The steps that are always taken. Before them only the longest columns are in play.
        usual: The steps that are taken unless the held-out loss has passed its least.
    """

    lams: np.ndarray
    l2s: np.ndarray
    earliest: int
    usual: int

    @staticmethod
    def of(whole: Solver, lam: Strength, l2: Strength) -> _Grid:
        curvatures, leading = whole.curvatures, whole.null_gradient.abs().amax(1).argmax()
        median = curvatures.where(curvatures > 0, torch.nan).nanmedian().nan_to_num(1.0)
        total, typical, first = read(curvatures.sum(), median, curvatures.take(leading))
        if lam != "cv":
            above = math.ceil(_L2S_PER_DECADE * math.log10(max(1.0, total / typical)))
            count = above + _L2S_PER_DECADE * _L2_DECADES + 1
            l2s = _falling(total, count, 10 ** ((1 - count) / _L2S_PER_DECADE))
            return _Grid(np.array([lam]), np.append(l2s, 0.0), max(_LEAST_STEPS, above + 1), count)
        above = math.floor(math.log10(max(1.0, first / typical)) / 2)  # the first column may be very long
        top, decades = whole.first_strength(or_guess=True), above + _USUAL_DECADES + _MORE_DECADES
        lams = _falling(top, _LAMS_PER_DECADE * decades + 1, 10.0**-decades)
        l2s = np.array(_RIDGES) * total / len(curvatures) if l2 == "cv" else np.array([l2])
        return _Grid(lams, l2s, _LAMS_PER_DECADE * (above + 1), len(lams) - _LAMS_PER_DECADE * _MORE_DECADES)


def cross_validate(
    whole: Solver,
    counts: Sequence[int],
    split: Callable[[int], tuple[Solver, Solver]],
    lam: Strength,
    l2: Strength,
    one_standard_error: bool,
) -> Choice:
    """``lam`` and ``l2``, with each ``"cv"`` replaced by the value of least held-out loss.

    Args:
        whole: The solver of all the rows.
        counts: The number of rows in each fold.
        split: Gives the solvers of the rows without a fold, and of the fold with an intercept.
        lam: A number, or ``"cv"``.
        l2: Likewise.
        one_standard_error: Whether to take the most penalty that the folds cannot tell from the best.
    """
    before = [0, *accumulate(counts)]
    enough = _HELD_OUT_ROWS if whole.costly and not one_standard_error else math.inf
    folds = [fold for fold, count in enumerate(counts) if 0 < count < before[-1] and before[fold] < enough]
    if splits := {fold: solvers for fold in folds if (solvers := split(fold))[1].weight > 0}:
        return validate(whole, splits, lam, l2, before[-1], one_standard_error)
    warn(
        "There are too few distinct rows or groups to cross-validate, so the fit takes a strength from the "
        "middle of the range; give lam and l2 as numbers.",
        DataWarning,
    )
    grid = _Grid.of(whole, lam, l2)
    middle = grid.usual // 2
    pair = (grid.lams[middle], grid.l2s[-1]) if lam == "cv" else (lam, grid.l2s[middle])
    return Choice(*strengths(*pair))


def validate(
    whole: Solver,
    splits: dict[int, tuple[Solver, Solver]],
    lam: Strength,
    l2: Strength,
    rows: int,
    one_standard_error: bool = False,
) -> Choice:
    """The same for given pairs of a solver and one that scores its models, where ``whole`` has ``rows``."""
    if not all(held_out.weight > 0 for _, held_out in splits.values()):
        raise ValueError("No validation row weighs something and is of a class that the fit has; give some.")
    grid = _Grid.of(whole, lam, l2)
    if not one_standard_error:
        grid = _narrowed_on_a_sample(whole, splits, grid, rows)
    return _Search(whole, splits, grid, rows, one_standard_error).run()


def _narrowed_on_a_sample(
    whole: Solver, splits: dict[int, tuple[Solver, Solver]], grid: _Grid, rows: int
) -> _Grid:
    """Of many rows, the grid from where a sample of them is best.

    The sample weighs as much as all the rows, so it needs a stronger penalty than they do.
    """
    fold, (train, held_out) = next(iter(splits.items()))
    if (sample := train.on_sample()) is None:
        return grid
    while (smaller := sample.on_sample()) is not None:
        sample = smaller
    choice = _Search(whole, {fold: (sample, held_out.on_sample() or held_out)}, grid, rows, False).run()
    down_lams = len(grid.lams) > 1
    larger = grid.lams > choice.lams.max() if down_lams else grid.l2s > choice.l2s.max()
    first = min(int(larger.sum()), grid.usual - _LEAST_STEPS)
    lams, l2s = (grid.lams[first:], grid.l2s) if down_lams else (grid.lams, grid.l2s[first:])
    return _Grid(lams, l2s, max(_LEAST_STEPS, grid.earliest - first), grid.usual - first)


class _Search:
    """All held-out folds go down the grid in step, each from its own last solution, until the loss rises."""

    def __init__(
        self,
        whole: Solver,
        splits: dict[int, tuple[Solver, Solver]],
        grid: _Grid,
        rows: int,
        one_standard_error: bool,
    ) -> None:
        self._whole, self._splits, self._grid = whole, splits, grid
        self._rows, self._one_standard_error = rows, one_standard_error
        self._weights = np.array([held_out.weight for _, held_out in splits.values()])
        self._losses: list[np.ndarray] = []  # for each stage, (folds, steps, ridges, choosing outputs)
        self._reported: int | None = None
        self._down_lams, factors = len(grid.lams) > 1, np.ones(1)
        if whole.in_unlike_units(next(iter(splits.values()))[1]):
            tops = np.array(whole.null_gradient.abs().amax(0).tolist())
            self._reported = int(tops.argmax())
            factors = np.where((tops > 0) & self._down_lams, tops / (tops.max() or 1.0), 1.0)
        l2s = grid.l2s[None, :, None] if self._down_lams else grid.l2s[:, None, None]
        self._lams, self._l2s = map(np.array, np.broadcast_arrays(grid.lams[:, None, None] * factors, l2s))

    def run(self) -> Choice:
        """The best candidate."""
        choice, usual, done = Choice(*strengths(0.0, 0.0)), self._grid.usual, 0
        with ProgressBar("cross-validating", usual) as bar:
            for stage in self._whole.stages(self._lams[:usual], self._l2s[:usual]):
                found, done = self._solve(stage, self._whole.ranking), stage.stop
                choice = self._chosen(choice, stage, found)
                bar.update(done)
                if self._grid.earliest <= done < usual and self._is_past_best(found):
                    break
            if self._down_lams:
                return self._extended(choice) if done == usual else choice
            if not self._whole.tries_no_ridge:
                return choice
            # Any ridge on the grid may be too much for a column that is far shorter than most.
            self._l2s[done] = self._grid.l2s[done] = 0
            stage = slice(done, done + 1)
            return self._chosen(choice, stage, self._solve(stage, self._whole.ranking))

    def _extended(self, choice: Choice) -> Choice:
        """The choice among the smallest lams too, if the loss is still falling and they can be certified."""
        curves = self._curves()
        if (curves[-1] >= _STILL_FALLING * curves[:-1].min(0)).all():
            return choice
        for step in range(self._grid.usual, len(self._lams)):
            found = self._solve(stage := slice(step, step + 1), _FINE)
            if any(each.errors is None or each.errors.max() > _CERTIFIED for each in found.values()):
                break
            choice = self._chosen(choice, stage, found)
        return choice

    def _solve(self, stage: slice, settings: Settings) -> dict[int, Solution]:
        """Each fold's solutions. The loss is a sum, so its strengths are its share of the rows' weight."""
        found = {}
        for fold, (train, _) in self._splits.items():
            share = train.weight / self._whole.weight
            found[fold] = train.solve(share * self._lams[stage], share * self._l2s[stage], settings)
        return found

    def _curves(self) -> np.ndarray:
        """The least held-out loss above the saturated model's, with shape (steps, choosing outputs)."""
        floor = sum(held_out.floor for _, held_out in self._splits.values())
        return np.concatenate(self._losses, 1).sum(0).min(1) - floor

    def _is_past_best(self, found: dict[int, Solution]) -> bool:
        """Whether each curve has clearly turned upwards, or has levelled off with nothing left to enter."""
        curves, w = self._curves(), next(iter(found.values())).w[-self._lams.shape[1] :].any(0)
        used = int(w.count_nonzero()) / w.shape[1]
        full = self._whole.costly and used >= 0.9 * len(w)  # a cheap search need not end on a plateau
        # While few columns are in use, noise may enter before the signal does, so a rise must be larger.
        noise = _NOISE_COLUMNS / self._rows if self._down_lams and used < 5 * _NOISE_COLUMNS else 0
        best = curves.min(0)
        with np.errstate(invalid="ignore"):  # a loss may be infinite
            rises = curves[-3:] - best - noise * abs(best)
            level = full & (np.ptp(rises, axis=0) < _LEVEL * abs(best))
        risen = (rises[-1] > _CLEAR_RISE * abs(best)) | (rises[-2:].min(0) > _RISE * abs(best))
        return bool((level | risen).all())

    def _chosen(self, before: Choice, stage: slice, found: dict[int, Solution]) -> Choice:
        """The choice once this stage's candidates count too."""
        self._losses.append(self._held_out_losses(found))
        losses = np.concatenate(self._losses, 1).transpose(0, 2, 1, 3)  # (folds, ridges, steps, outputs)
        folds, ridges, steps, outputs = losses.shape
        ridge, step = np.divmod(self._select(losses.reshape(folds, ridges * steps, outputs)), steps)
        place = step, ridge, np.arange(outputs)
        is_risky = stage.start >= self._grid.usual if self._down_lams else not self._l2s[stage].any()
        return Choice(
            self._lams[place][None, None],
            self._l2s[place][None, None],
            self._report(losses.sum(0) / self._weights.sum(), next(iter(found.values())).w),
            self._reported,
            # That rule may choose an earlier stage, whose fits are gone.
            {} if self._one_standard_error else self._fits(before, found, step - stage.start, ridge),
            before if is_risky else None,
        )

    def _held_out_losses(self, found: dict[int, Solution]) -> np.ndarray:
        """Those of one stage, with shape (folds, steps, ridges, choosing outputs)."""
        losses = torch.stack([self._splits[fold][1].losses(it.w, it.intercept) for fold, it in found.items()])
        losses = losses.sum(2, keepdim=True) if self._reported is None else losses
        return np.array(losses.tolist()).reshape(len(found), -1, self._lams.shape[1], losses.shape[2])

    def _fits(
        self, before: Choice, found: dict[int, Solution], step: np.ndarray, ridge: np.ndarray
    ) -> dict[int, tuple[Tensor, Tensor]]:
        """Each fold's model at each output's choice. A negative ``step`` is in an earlier stage."""
        fits = {}
        for fold, each in found.items():
            index = each.w.new_tensor(step.clip(0) * self._lams.shape[1] + ridge, dtype=torch.long)
            is_new = each.w.new_tensor(step >= 0, dtype=torch.bool)
            w = each.w.take_along_dim(index[None, None], 0)[0]
            intercept = each.intercept.take_along_dim(index[None], 0)[0]
            old_w, old_intercept = before.fits.get(fold, (w, intercept))
            fits[fold] = w.where(is_new, old_w), intercept.where(is_new, old_intercept)
        return fits

    def _report(self, means: np.ndarray, like: Tensor) -> CrossValidation:
        """From the mean held-out losses (ridges, steps, outputs)."""
        scores = means[:, :, self._reported or 0]
        scores = scores if self._down_lams else scores.T
        tried = self._grid.lams[: scores.shape[1]], self._grid.l2s[: len(scores)], scores
        return CrossValidation(*(like.new_tensor(np.ascontiguousarray(part)) for part in tried))

    def _select(self, losses: np.ndarray) -> np.ndarray:
        """Each output's best candidate, or its first within one standard error of that.

        ``losses`` has the shape (folds, candidates, outputs).
        """
        weights, means = self._weights, losses.sum(0) / self._weights.sum()
        best = means.argmin(0)
        if not self._one_standard_error or len(weights) < 2:
            return best
        by_fold = losses[:, best, np.arange(len(best))] / weights[:, None]
        return (means <= means.min(0) + standard_error(by_fold, weights)).argmax(0)


def standard_error(scores: Any, weights: Any) -> Any:
    """That of the weighted mean of ``scores``, which has a row for each fold. Arrays or tensors."""
    deviations = scores - weights @ scores / weights.sum()
    return (weights @ deviations**2 / weights.sum() / (len(weights) - 1)) ** 0.5
