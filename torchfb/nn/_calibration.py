"""Turning scores into probabilities: softmax(sharpness·scores + offsets), fitted on held-out rows."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfb.methods._internal import read

_RIDGE = 1e-6
_ROUNDS = 50
_UNSEEN = -1e4  # an offset that outweighs any score
_LEAST_SHARPNESS = 1e-3


def probabilities(scores: Tensor, calibration: Tensor) -> Tensor:
    """Apply ``calibration``, which is the sharpness followed by one offset for each class."""
    return (calibration[0] * scores + calibration[1:]).softmax(-1)


def calibrate(scores: Tensor, labels: Tensor, weights: Tensor | None) -> Tensor:
    """The calibration of greatest likelihood for scores (rows, classes) that were not fitted to these labels.

    The offsets are kept only where they earn their place by the Bayesian information criterion, as on
    imbalanced classes. Without them, the most probable class is the one with the highest score. A class with
    no rows gets next to no probability.
    """
    classes, seen = scores.shape[1], labels.bincount(minlength=scores.shape[1]) > 0
    if 1 < int(seen.sum()) < classes:
        known = calibrate(scores[:, seen], (seen.cumsum(0) - 1)[labels], weights)
        return torch.cat([known[:1], scores.new_full((classes,), _UNSEEN).masked_scatter_(seen, known[1:])])
    weights = torch.ones_like(scores[:, 0]) if weights is None else weights
    # A weight of 2 is two rows, but ½ is still one.
    rows = max(float(weights.sum()), int(weights.count_nonzero()))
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
