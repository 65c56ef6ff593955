"""Prediction intervals for the regressors."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from torchfb.data._internal import prediction_intervals
from torchfb.nn._internal import Head, take_residuals
from torchfb.sklearn._estimator import Regressor, array


class IntervalRegressor(Regressor):
    """Prediction intervals from the residuals of rows that were held out of a solve."""

    _residuals: tuple[np.ndarray, np.ndarray] | None = None
    _nonnegative: np.ndarray | bool = False

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        raise NotImplementedError

    def predict_interval(self, X: Any, level: float = 0.9, offset: Any = None) -> np.ndarray:
        """Bounds between which a share ``level`` of the true targets should lie.

        They are the prediction plus quantiles of held-out residuals, so every row's are equally wide; but
        they stop at 0 if no training target was negative.

        Returns:
            The shape of ``predict(X)`` with one more axis, for the lower and the upper bound.

        Raises:
            ValueError: If the training rows were too few for this level.
        """
        predictions = self.predict(X, offset)
        if self._residuals is None:
            raise ValueError("This model has no held-out residuals; fit it again, to several distinct rows.")
        return prediction_intervals(predictions, level, self._nonnegative, *self._residuals)

    def _take_residuals(self, head: Head, y: Tensor) -> None:
        residuals, weights = take_residuals(head)
        residuals, order = residuals.sort(dim=0)  # in the rows' order, they would give each target away
        self._residuals, self._nonnegative = (array(residuals), array(weights[order])), array(y.amin(0) >= 0)
