"""The relaxed fit: the penalty chooses the columns, and a fit without it gives their coefficients."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchfb.linear._api.glm_data import GLMData
from torchfb.linear._driver import Settings, conclude
from torchfb.linear._rows.matrix import on_all_columns
from torchfb.linear._rows.rows import Rows
from torchfb.linear._solver import PathSolutions, strengths
from torchfb.prox._internal import ShapedPenalty, WithoutProx, split_ridge


def relaxed(
    data: GLMData, kept: Tensor | None, fits: PathSolutions, gammas: list[float], settings: Settings
) -> list[PathSolutions]:
    """For each γ, that share of ``fits`` plus the rest of their refits on the ``kept`` rows, or on all."""
    if min(gammas) == 1:
        return [fits]
    refits = _refit(data, data.rows if kept is None else data.rows.where(kept), fits, settings)
    return [fits if gamma == 1 else _blend(fits, refits, gamma) for gamma in gammas]


def _refit(data: GLMData, rows: Rows, fits: PathSolutions, settings: Settings) -> PathSolutions:
    """For each of ``fits``, the fit of the columns that it uses, under the penalty's constraints alone."""
    constraints = split_ridge(data.model.penalty, only_constraints=True)[0]
    if isinstance(constraints, WithoutProx):
        raise ValueError(
            f"A relaxed fit cannot keep {constraints!r} on some of the columns; leave relax out."
        )
    shaped, parts, last = ShapedPenalty(constraints, data.shaped(fits.w[0]).double()), [], None
    for w, intercept in zip(fits.w.double(), fits.intercept.double(), strict=True):
        columns = w.any(1).nonzero()[:, 0]
        if not len(columns):
            parts.append(PathSolutions(w[None], intercept[None], w.new_zeros(1)))
        elif last is not None and columns.equal(last):
            parts.append(replace(parts[-1], iterations=0))
        else:
            solver = replace(data.model, penalty=shaped.on(columns).g, columns=columns).solver(rows)
            solver.start_from(w[columns], intercept)
            found = PathSolutions.of(
                conclude(solver.solve(*strengths(1.0, 0.0), settings), settings.tol, torch.float64)
            )
            parts.append(replace(found, w=on_all_columns(found.w[0], columns, len(w))[None]))
        last = columns
    return PathSolutions.join(parts)


def _blend(fits: PathSolutions, refits: PathSolutions, gamma: float) -> PathSolutions:
    """No objective has the blend as its optimum, so its gap is the larger of its two parts'."""
    return PathSolutions(
        refits.w.lerp(fits.w.double(), gamma),
        refits.intercept.lerp(fits.intercept.double(), gamma),
        None if fits.gaps is None or refits.gaps is None else fits.gaps.maximum(refits.gaps),
        fits.converged and refits.converged,
        fits.iterations + refits.iterations,
        fits.warnings + refits.warnings,
    )
