"""Turning scores into probabilities: softmax(sharpness·scores + offsets), fitted on held-out rows."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfb.linear._internal import Statistics
from torchfb.methods._internal import read
from torchfb.nn._targets import class_scores

_RIDGE = 1e-6
_ROUNDS = 50
_UNSEEN = -1e4  # an offset that outweighs any score
_LEAST_SHARPNESS = 1e-3
_DRAWS, _LEAST_DRAWS = 4000, 20  # of made-up scores: in all, and for each class
_DEGREES_OF_FREEDOM = 8  # real scores have heavier tails than normal ones, which would be overconfident


def probabilities(scores: Tensor, calibration: Tensor) -> Tensor:
    """Apply ``calibration``, which is the sharpness followed by one offset for each class."""
    return (calibration[0] * scores + calibration[1:]).softmax(-1)


def calibrate(scores: Tensor, labels: Tensor, weights: Tensor | None, rows: float | None = None) -> Tensor:
    """The calibration of greatest likelihood for scores (rows, classes) that were not fitted to these labels.

    The offsets are kept only where they earn their place by the Bayesian information criterion, as on
    imbalanced classes. Without them, the most probable class is the one with the highest score. A class with
    no rows gets next to no probability. ``rows`` is how many observations the scores stand for.
    """
    classes, seen = scores.shape[1], labels.bincount(minlength=scores.shape[1]) > 0
    if 1 < int(seen.sum()) < classes:
        known = calibrate(scores[:, seen], (seen.cumsum(0) - 1)[labels], weights, rows)
        return torch.cat([known[:1], scores.new_full((classes,), _UNSEEN).masked_scatter_(seen, known[1:])])
    weights = torch.ones_like(scores[:, 0]) if weights is None else weights
    # A weight of 2 is two rows, but ½ is still one.
    rows = rows or max(float(weights.sum()), int(weights.count_nonzero()))
    weights = weights * (rows / weights.sum())
    doubt = 2 / (rows + 2)  # Platt's smoothing: separable scores must not claim certainty
    targets = torch.full_like(scores, doubt / classes).scatter_(
        1, labels[:, None], 1 - doubt + doubt / classes
    )
    plain, plain_loss = _newton(scores, targets, weights, scores.new_zeros(classes + 1), free=1)
    shifted, shifted_loss = _newton(scores, targets, weights, plain, free=classes + 1)
    chosen = shifted if 2 * (plain_loss - shifted_loss) > (classes - 1) * math.log(rows + 1) else plain
    if chosen[0] >= _LEAST_SHARPNESS:
        return chosen
    shares = (weights @ targets / rows).log()  # the scores say nothing
    return torch.cat([scores.new_tensor([_LEAST_SHARPNESS]), shares * (chosen is shifted)])


def calibrate_by_moments(held_out: Statistics, totals: Tensor) -> Tensor:
    """:func:`calibrate` with no rows, from the statistics of held-out outputs and of class indicators.

    Those give each class's mean output, and one covariance about these means. Scores are drawn from Student's
    t distribution with those moments. ``totals`` is each class's weight before any class weights.
    """
    shares, cross = held_out.target_mean, held_out.cross / held_out.weight
    if len(shares) == 1:  # it indicates class 1 out of two
        shares, cross = torch.cat([1 - shares, shares]), torch.cat([-cross, cross])
    shifts = (cross / shares[:, None]).where((totals > 0)[:, None] & (shares > 0)[:, None], 0)
    variances, axes = torch.linalg.eigh(held_out.gram / held_out.weight - cross.T @ shifts)

    seen = totals.nonzero()[:, 0]
    labels = seen.repeat(max(_LEAST_DRAWS, _DRAWS // len(seen)) // 2)
    random, size = torch.Generator().manual_seed(0), (len(labels), len(variances) + _DEGREES_OF_FREEDOM)
    draws = torch.randn(size, generator=random, dtype=torch.float64, device="cpu").to(totals.device)
    normal, chi = draws[:, : len(variances)], draws[:, len(variances) :].norm(dim=1, keepdim=True)
    noise = (
        normal * math.sqrt(_DEGREES_OF_FREEDOM - 2) / chi @ (axes * variances.clamp(min=0).sqrt() @ axes.T)
    )
    means, labels = held_out.feature_mean + shifts[labels], labels.repeat(2)
    scores = class_scores(torch.cat([means + noise, means - noise]))
    return calibrate(scores, labels, totals[labels], rows=min(held_out.count, _DRAWS))


def _newton(
    scores: Tensor, targets: Tensor, weights: Tensor, start: Tensor, free: int
) -> tuple[Tensor, float]:
    """Minimise the cross-entropy over the first ``free`` entries of the calibration."""

    def cross_entropy(calibration: Tensor) -> Tensor:
        logits = calibration[0] * scores + calibration[1:]
        return -weights @ (targets * logits.log_softmax(1)).sum(1)

    calibration, loss = start, float(cross_entropy(start))
    for _ in range(_ROUNDS):
        predicted = probabilities(scores, calibration)
        weighted = weights[:, None] * predicted
        error = weighted - weights[:, None] * targets
        spread = scores - (predicted * scores).sum(1, keepdim=True)
        gradient = torch.cat([(error * scores).sum()[None], error.sum(0)])
        hessian = torch.block_diag(
            (weighted * spread.square()).sum(), weighted.sum(0).diag() - weighted.T @ predicted
        )
        hessian[0, 1:] = hessian[1:, 0] = (weighted * spread).sum(0)
        hessian.diagonal().add_(_RIDGE)
        move = torch.zeros_like(calibration)
        move[:free] = torch.linalg.solve_ex(hessian[:free, :free], -gradient[:free]).result
        for halvings in range(_ROUNDS):
            trial = calibration + move / 2**halvings
            promised, trial_loss = read(-gradient @ move, cross_entropy(trial))
            if not promised >= 1e-6:
                return calibration, loss
            if trial_loss < loss:
                calibration, loss = trial, trial_loss
                break
    return calibration, loss
