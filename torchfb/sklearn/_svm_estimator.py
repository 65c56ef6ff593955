"""The estimator around :class:`~torchfb.LinearSVM`."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_row_weights
from torchfb.nn import LinearSVM
from torchfb.nn._internal import importance
from torchfb.sklearn._estimator import Classifier, array


class SVMClassifier(Classifier):
    """A linear SVM with the squared hinge, for dense or sparse rows. It does not scale its inputs.

    Args:
        fit_intercept: Whether to fit an intercept.
        class_weight: ``"balanced"``, or a dict from label to weight.
        random_state: Seeds MESCoM's order of rows.
        device: Where to compute.

    The other arguments are those of :class:`~torchfb.LinearSVM` and its ``fit``.

    Attributes:
        coef_: The weights, with one row for two classes and otherwise one for each.
        intercept_: The intercepts.
        feature_importances_: Each input's share in how far the outputs move when it is shuffled.
        svm_: The fitted :class:`~torchfb.LinearSVM`.
        result_: The solver's result.
    """

    def __init__(
        self,
        C: float = 0.5,
        *,
        fit_intercept: bool = True,
        class_weight: Any = None,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int = 1000,
        random_state: Any = 0,
        device: str = "cpu",
    ) -> None:
        self.C, self.fit_intercept, self.class_weight = C, fit_intercept, class_weight
        self.method, self.tol, self.max_iter = method, tol, max_iter
        self.random_state, self.device = random_state, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SVMClassifier:
        """Fit to rows ``X`` and labels ``y``."""
        solver = {"method": self.method, "tol": self.tol, "max_iter": self.max_iter, "seed": self._seed()}
        with self._fitting():
            x, indices, class_weight = self._encode(X, y)
            svm = LinearSVM(x.shape[1], len(self.classes_), self.C, self.fit_intercept).to(x.device, x.dtype)
            weights = self._weights(sample_weight, len(x))
            if self.method == "mescom":
                x, indices, weights = _without_copies(x, indices, weights)
            self.result_ = result = svm.fit(x, indices, weights, class_weight=class_weight, **solver)
        self.svm_, self.n_iter_ = svm, result.iterations
        self.coef_, self.intercept_ = array(result.x), array(result.intercept)
        self.feature_importances_ = array(importance(svm, x, weights))
        return self

    def _scores(self, x: Tensor) -> Tensor:
        return self.svm_(x)

    @property
    def _takes_sparse(self) -> bool:  # type: ignore[override]
        return self.method != "mescom"


def _without_copies(x: Tensor, y: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """Distinct rows in a fixed order, so that a weight of 2 and two copies give MESCoM the same iterates."""
    weights = check_row_weights(weights, len(x), x.device)
    rows, places = np.unique(array(torch.column_stack([x, y])), axis=0, return_inverse=True)
    totals = np.bincount(places.ravel(), None if weights is None else array(weights))
    if len(rows) == len(x) and (totals == 1).all():
        return x, y, None
    merged = x.new_tensor(rows[totals > 0])
    return merged[:, :-1], merged[:, -1].long(), x.new_tensor(totals[totals > 0])
