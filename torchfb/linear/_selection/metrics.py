"""The scores by which :func:`glm_cv` judges a fold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchfb.linear._api.glm_data import GLMData
from torchfb.linear._rows.matrix import cast_times, is_sparse
from torchfb.linear._rows.rows import Rows
from torchfb.linear._solver import PathSolutions
from torchfb.losses import Cox, Loss
from torchfb.losses._internal import RiskSets

Metric = str | Callable[..., Any]

TITLES = {
    "deviance": "deviance",
    "mse": "mean squared error",
    "mae": "mean absolute error",
    "error_rate": "error rate",
    "auc": "AUC",
    "concordance": "concordance",
}
MORE_IS_BETTER = ("auc", "concordance")


def check_metric(metric: Metric, data: GLMData) -> str:
    """The metric's name, if it suits the loss."""
    if callable(metric):
        return getattr(metric, "__name__", "score")
    loss, outputs = data.model.loss, data.rows.shape[1]
    suitable = ["deviance", *(["concordance"] if loss.targets == "survival" else ["mse", "mae"])]
    if loss.targets in ("labels", "classes"):
        suitable += ["error_rate", *["auc"] * (outputs == (1 if loss.targets == "labels" else 2))]
    if metric not in suitable:
        raise ValueError(
            f"For this {loss.name} model, metric must be one of {', '.join(suitable)}, or a function; not "
            f"{metric!r}."
        )
    return metric


def fold_scores(metric: Metric, data: GLMData, held_out: Tensor, fits: PathSolutions) -> Tensor:
    """The score of each of ``fits`` on the rows of the mask ``held_out``."""
    loss = data.model.loss
    if isinstance(loss, Cox) and metric == "deviance":
        return _partial_deviances(loss, data.rows, held_out, fits)
    rows = data.rows.where(held_out)
    y, weights, scores = rows.targets, _weights(rows), []
    for z in _predictors(rows, fits):
        if callable(metric):
            given = {} if rows.weights is None else {"sample_weight": rows.weights.cpu()}
            truth, means = data.y[data.counted][held_out].cpu(), data.shaped(loss.mean(z)).cpu()
            scores.append(z.new_tensor([float(metric(truth.clone(), mean, **given)) for mean in means]))
        elif metric == "concordance":
            scores.append(RiskSets(y[:, 0], weights, False).concordance(z[..., 0]))
        elif metric == "auc":  # the concordance of events, with the other class censored at the same time
            signs = torch.ones_like(weights).copysign(y[:, -1] - 0.5)
            logits = z[..., 0] if z.shape[-1] == 1 else z[..., 1] - z[..., 0]
            scores.append(RiskSets(signs, weights, False).concordance(logits))
        else:
            errors = _row_errors(metric, loss, z.flatten(0, 1), y.expand_as(z).flatten(0, 1))
            scores.append(errors.view(len(z), -1) @ weights / weights.sum())
    return torch.cat(scores)


def _row_errors(metric: str, loss: Loss, z: Tensor, y: Tensor) -> Tensor:
    if metric == "deviance":
        knows_least = type(loss).conjugate is not Loss.conjugate or type(loss).deviance is not Loss.deviance
        return loss.deviance(z, y) if knows_least else 2 * loss.value(z, y)
    if metric == "error_rate":
        if loss.targets == "classes":
            return 1 - y.gather(1, z.argmax(1, keepdim=True))[:, 0]
        return torch.where(z > 0, 1 - y, y).mean(1)
    return (loss.mean(z) - y).abs().pow(2 if metric == "mse" else 1).sum(1)


def _partial_deviances(loss: Cox, rows: Rows, held_out: Tensor, fits: PathSolutions) -> Tensor:
    """The deviance of all rows less that of the training rows, since a fold's own risk sets are too small."""
    weights = torch.stack([_weights(rows), _weights(rows) * ~held_out])
    sets = RiskSets(rows.targets[:, 0], weights, loss.ties == "efron")
    parts = [((sets.values(z.mT) - sets.least_values) * weights).sum(-1) for z in _predictors(rows, fits)]
    whole, training = torch.cat(parts).T
    return 2 * (whole - training) / weights[0, held_out].sum()


def _predictors(rows: Rows, fits: PathSolutions) -> Iterator[Tensor]:
    """The models' predictors (some models, rows, outputs), a few at a time."""
    size, x = max(1, 2**20 // rows.targets.numel()), rows.features
    for part, bias in zip(fits.w.split(size), fits.intercept.split(size), strict=True):
        z = cast_times(x.double() if is_sparse(x) else x, part.transpose(0, 1).flatten(1))
        z = z.view(len(rows), len(part), -1).transpose(0, 1) + bias[:, None]
        yield (z if rows.offset is None else z + rows.offset).contiguous()


def _weights(rows: Rows) -> Tensor:
    return torch.ones_like(rows.targets[:, 0]) if rows.weights is None else rows.weights
