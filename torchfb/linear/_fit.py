"""A whole fit: the choice of solver, of inputs and of strengths, and then the certified solve."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import as_real_tensor, check_finite
from torchfb._support.distributed import gather
from torchfb._support.precision import full_precision
from torchfb.linear._driver import Settings, conclude
from torchfb.linear._general.partial_likelihood import check_events
from torchfb.linear._model import Data, Model
from torchfb.linear._results import GLMResult, LassoResult
from torchfb.linear._rows.folds import FOLDS, fold_of
from torchfb.linear._rows.matrix import Matrix, on_all_columns, take_rows
from torchfb.linear._rows.rows import Rows
from torchfb.linear._rows.statistics import FoldStatistics, Part, Statistics
from torchfb.linear._selection.search import Choice, Strength, cross_validate, validate
from torchfb.linear._solver import Solver, strengths
from torchfb.prox import Constraint
from torchfb.prox._internal import terms_of
from torchfb.result import ConvergenceWarning, Status


@dataclass(frozen=True)
class Fit:
    """A fit to all the rows, which can be repeated without a fold.

    Attributes:
        result: Its ``x`` is (columns, outputs).
        solver: The one that found it.
        choice: The strengths that it used.
    """

    result: LassoResult | GLMResult
    solver: Solver
    choice: Choice
    _model: Model
    _data: Data
    _settings: Settings

    def held_out(self, x: Tensor, keys: Tensor) -> Tensor:
        """The outputs for some of the rows, each from a fit without its fold; zero if there is one fold."""
        folds, several = fold_of(keys), sum(map(bool, _counts(self._data, self._model))) > 1
        which = folds.unique().tolist() if several else []
        with full_precision(x.device):
            return held_out_outputs(x, folds, which, self.result.x.shape[1], self.without)

    def held_out_statistics(self) -> Statistics:
        """The statistics of all rows' held-out outputs and their targets, which need no row."""
        data, zero = self._data, torch.zeros_like(self.result.x, dtype=torch.float64)
        assert isinstance(data, FoldStatistics)

        def of_fold(fold: int) -> Statistics:
            w, intercept = self.without(fold) if len(data.filled) > 1 else (zero, zero[0])
            if isinstance(part := data.of_folds([fold]), Statistics):
                return part.mapped(w, intercept)
            return Statistics.of(replace(part, features=part.features.double() @ w + intercept))

        return reduce(Statistics.merge, map(of_fold, data.filled))

    def without(self, fold: int) -> tuple[Tensor, Tensor]:
        """The float64 w and intercept of a fit that never saw ``fold``."""
        model, choice, settings = self._model, self.choice, self._settings
        if fold in choice.fits and settings.is_default:
            w, intercept = choice.fits[fold]
        else:
            with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                train = model.solver(model.without(self._data, fold))
                # A method that was stopped early has outputs of another size than the optimum's.
                same = Settings(settings.method, tol=0, max_iter=self.result.iterations)
                share = train.weight / self.solver.weight
                settings = train.ranking if settings.is_default else same
                found = train.solve(share * choice.lams, share * choice.l2s, settings)
            w, intercept = found.w[0], found.intercept[0]
        return on_all_columns(w, model.columns, len(self.result.x)), intercept


@torch.inference_mode(False)
@torch.no_grad()
def fit(
    model: Model,
    data: Data,
    lam: Strength,
    l2: Strength,
    settings: Settings,
    dtype: torch.dtype,
    x0: Any = None,
    max_inputs: int | None = None,
    one_standard_error: bool = False,
    validation: Part | None = None,
) -> Fit:
    """Choose at most ``max_inputs`` columns, cross-validate each ``"cv"``, and solve.

    ``x0``, the callback's ``x`` and the result's are (columns, outputs), with all the columns. Any
    ``validation`` rows choose the strengths in place of the folds.
    """
    whole = data.of_folds(range(FOLDS)) if isinstance(data, FoldStatistics) else data
    if isinstance(whole, Rows):
        check_events(model.loss, whole)
    device, width = whole.device, whole.shape[0]
    x0 = None if x0 is None else check_start(x0, whole.shape, device)
    model = replace(model.under(settings), has_l2=l2 != 0)
    if lam == "cv" and (terms := terms_of(model.penalty)):
        lam = 1.0 if all(isinstance(term, Constraint) for term in terms) else lam  # no factor changes them
    with full_precision(device):
        if max_inputs is not None and max_inputs < width:
            model = model.on_best_columns(whole, max_inputs)
            x0 = None if x0 is None else x0[model.columns]
        solver = model.solver(whole)
        if lam != "cv" and l2 != "cv":
            choice = Choice(*strengths(lam, l2))
        elif validation is not None:
            rows = sum(gather(len(whole), model.group))
            choice = validate(solver, {0: model.with_held_out(whole, validation)}, lam, l2, rows)
        else:
            counts, split = _counts(data, model), partial(model.split, data)
            choice = cross_validate(solver, counts, split, lam, l2, one_standard_error)

        def export(w: Tensor) -> Tensor:
            return on_all_columns(w[0].to(dtype).contiguous(), model.columns, width)

        while True:
            if x0 is not None:
                solver.start_from(x0)
            elif choice.fits and settings.is_default and settings.tol:
                ws, intercepts = zip(*choice.fits.values(), strict=True)
                solver.start_from(torch.stack(ws).mean(0), torch.stack(intercepts).mean(0))
            found = solver.solve(choice.lams, choice.l2s, settings.showing(export))
            found = conclude(found, settings.tol, dtype)
            if not (found.status is Status.STALLED and settings.is_default and choice.fallback):
                break
            choice = choice.fallback
    choice = choice if validation is None else replace(choice, fits={})  # those have seen every fold

    lams, l2s = choice.lams.ravel(), choice.l2s.ravel()
    fields: dict[str, Any] = found.reported()
    fields |= {"x": export(found.w), "intercept": found.intercept[0], "cv": choice.cv}
    fields |= {"lam": float(lams[choice.reported or 0]), "l2": float(l2s[choice.reported or 0])}
    if model.solvers != "lasso":
        return Fit(GLMResult(**fields), solver, choice, model, data, settings)
    if choice.reported is not None:
        fields |= {"output_lams": found.mean.new_tensor(lams), "output_l2s": found.mean.new_tensor(l2s)}
    return Fit(LassoResult(**fields, lam_max=solver.first_strength()), solver, choice, model, data, settings)


def check_start(x0: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """``x0`` as a finite tensor of the solution's shape."""
    x0 = as_real_tensor("x0", x0, device).detach()
    if x0.shape != shape:
        raise ValueError(f"x0 has shape {tuple(x0.shape)}; it must have the solution's, {tuple(shape)}.")
    check_finite("x0", x0)
    return x0


def held_out_outputs(
    x: Tensor, folds: Tensor, which: list[int], outputs: int, without: Callable[[int], tuple[Tensor, Tensor]]
) -> Tensor:
    """Each row's float64 outputs under the model ``without`` its fold; zero in folds other than ``which``."""
    result = torch.zeros(len(folds), outputs, dtype=torch.float64, device=folds.device)
    for fold in which:
        (w, intercept), rows = without(fold), (folds == fold).nonzero()[:, 0]
        result[rows] = Matrix(take_rows(x, rows)).times(w.double()) + intercept
    return result


def _counts(data: Data, model: Model) -> list[int]:
    """The rows of all ranks in each fold."""
    assert not isinstance(data, Statistics)
    return [sum(fold) for fold in zip(*gather(data.counts, model.group), strict=True)]
