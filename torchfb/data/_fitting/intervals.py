"""Intervals for scores, by the jackknife, and for predictions, from held-out residuals."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchfb._support.checks import check_range

_BLOCKS = 40  # each costs a scoring, and with 40 an interval's width is good to about a tenth
_MOST_RESIDUALS = 999  # levels in steps of 0.2%, at 20 kB of a model file


def score_intervals(
    score: Callable[[np.ndarray], dict[str, float]],
    groups: np.ndarray,
    classes: np.ndarray | None,
    level: float,
) -> dict[str, tuple[float, float]]:
    """An interval for each score, from how it varies when a block of whole groups is left out.

    ``score`` takes a mask of rows. ``classes`` has each row's class, or is None in regression.
    """
    from scipy.stats import t

    units, unit = np.unique(groups, return_inverse=True)
    whole, count = score(np.ones(len(groups), bool)), min(_BLOCKS, len(units))
    if count < 3:
        return dict.fromkeys(whole, (math.nan, math.nan))
    block = np.random.default_rng(0).permutation(len(units))[unit] % count
    parts = [score(block != left_out) for left_out in range(count)]
    quantile, found = float(t.ppf((1 + level) / 2, count - 1)), {}
    for name, value in whole.items():
        variance = (count - 1) * float(np.var([part[name] for part in parts]))
        if classes is None:  # errors are skewed, so their interval is symmetric on a log scale
            error = 1 - value if name == "r2" else value
            with np.errstate(over="ignore"):
                factor = float(np.exp(quantile * math.sqrt(variance) / error)) if error else 1.0
            low, high = error / factor, error * factor
            found[name] = (1 - high, 1 - low) if name == "r2" else (low, high)
        elif 0 < value < 1 and variance > np.finfo(float).eps:
            trials = value * (1 - value) / variance  # the effective sample size
            found[name] = _wilson(value, min(trials, len(groups)) if name == "accuracy" else trials, quantile)
        else:  # a score that never varied is only as sure as the number of rows behind it
            rarest = np.unique(classes, return_counts=True)[1].min()
            found[name] = _wilson(
                value, len(units) if name == "accuracy" else min(len(units), rarest), quantile
            )
    return found


def _wilson(share: float, trials: float, quantile: float) -> tuple[float, float]:
    """Wilson's interval for a proportion, which stays within [0, 1] and keeps a width at its ends."""
    c = quantile**2 / trials
    radius = math.sqrt(c * share * (1 - share) + c**2 / 4)
    low, high = np.clip([(share + c / 2 + sign * radius) / (1 + c) for sign in (-1, 1)], 0, 1).tolist()
    return low, high


def thinned(residuals: Tensor) -> tuple[float, ...]:
    """The residuals in order; of very many, evenly spaced quantiles."""
    count = min(len(residuals), _MOST_RESIDUALS)
    ranks = np.arange(1, count + 1) * (len(residuals) + 1) // (count + 1)
    return tuple(np.sort(residuals.numpy())[ranks - 1].tolist())


def residual_range(residuals: ArrayLike, level: float, weights: np.ndarray | None = None) -> np.ndarray:
    """Where a new residual falls with probability ``level`` or more, as (*outputs, 2).

    A new residual is equally likely to fall in each of the n + 1 spaces that the n sorted ones leave.
    """
    residuals, level = np.asarray(residuals), check_range("level", level, high=1)
    if level > (most := highest_level(len(residuals))) + 1e-9:
        raise ValueError(
            f"The model's {len(residuals)} residuals are too few, and allow a level of at most "
            f"{math.floor(1000 * most + 1e-9) / 1000:g}."
        )
    tail = (max(1, math.floor(round((len(residuals) + 1) * (1 - level) / 2, 9))) - 0.5) / len(residuals)
    return np.quantile(residuals, [tail, 1 - tail], axis=0, weights=weights, method="inverted_cdf").T


def highest_level(residuals: int) -> float:
    """The highest level of an interval from so many residuals."""
    return max(0, 1 - 2 / (residuals + 1))


def prediction_intervals(
    predictions: np.ndarray,
    level: float,
    nonnegative: np.ndarray | bool,
    residuals: ArrayLike,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """The lower and upper bound of each prediction, along a new last axis.

    Those of a ``nonnegative`` target stop at 0, unless the model has extrapolated wholly below that.
    """
    bounds = predictions[..., None] + residual_range(residuals, level, weights).reshape(
        *predictions.shape[1:], 2
    )
    return np.where((nonnegative & (bounds[..., 1] >= 0))[..., None], bounds.clip(min=0), bounds)
