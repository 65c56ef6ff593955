"""What an estimator says beside its predictions: which inputs matter, and how far off it may be."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_range
from torchfb.sklearn._estimator import Regressor, array

_SLOPE_ROWS = 512  # the shares are then good to about a tenth of themselves


def shares(sizes: Tensor) -> np.ndarray:
    """``sizes`` over their sum; all 0 if the model ignores its inputs."""
    return array((sizes / sizes.sum()).nan_to_num(0))


def variances(x: Tensor, weights: Tensor | None) -> Tensor:
    """The weighted variance of each column of dense or sparse rows."""
    weights = torch.ones(len(x), dtype=x.dtype, device=x.device) if weights is None else weights
    weights = weights[None] / weights.sum()
    if x.layout is torch.strided:
        return (weights @ (x - weights @ x).square())[0]
    return (weights @ (x * x) - (weights @ x).square())[0].clamp(min=0)


@torch.inference_mode(False)
@torch.enable_grad()
def squared_slopes(module: torch.nn.Module, x: Tensor) -> Tensor:
    """For each input, the squares of the outputs' slopes in it, summed over the outputs and some rows."""
    x = x[:: 1 + len(x) // _SLOPE_ROWS].clone().requires_grad_()
    slopes = (torch.autograd.grad(output, x, retain_graph=True)[0] for output in module(x).sum(0))
    return torch.stack([slope.square().sum(0) for slope in slopes]).sum(0)


class IntervalRegressor(Regressor):
    """Prediction intervals from the residuals of rows that were held out of a solve."""

    _residuals: tuple[np.ndarray, np.ndarray] | None = None

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        raise NotImplementedError

    def predict_interval(self, X: Any, level: float = 0.9, offset: Any = None) -> np.ndarray:
        """Bounds between which a share ``level`` of the true targets should lie.

        They are the prediction plus quantiles of held-out residuals, so every row's are equally wide.

        Returns:
            The shape of ``predict(X)`` with one more axis, for the lower and the upper bound.

        Raises:
            ValueError: If the training rows were too few for this level.
        """
        predictions, tail = self.predict(X, offset), (1 - check_range("level", level, high=1)) / 2
        if self._residuals is None:
            raise ValueError("This model has no held-out residuals; fit it again, to several distinct rows.")
        residuals, weights = self._residuals
        # A new residual is equally likely to fall in each of the n + 1 gaps between the sorted ones.
        rank = int(round((len(weights) + 1) * tail, 9))
        if not rank:
            raise ValueError(
                f"{len(weights)} held-out rows are too few for a level of {level:g}; ask for a lower one."
            )
        tail = (rank - 0.5) / len(weights)
        margins = np.quantile(residuals, [tail, 1 - tail], axis=0, weights=weights, method="inverted_cdf")
        return predictions[..., None] + margins.T.reshape(*predictions.shape[1:], 2)
