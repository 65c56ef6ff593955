"""The estimators around :class:`~torchfb.ELMHead`."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchfb.linear._internal import MAX_ITER, Strength
from torchfb.methods import Method
from torchfb.nn import Standardize
from torchfb.nn._internal import (
    Activation,
    class_scores,
    drop_rows,
    importance,
    keep_residuals,
    predicts,
    table_head,
)
from torchfb.prox import Penalty
from torchfb.sklearn._estimator import Classifier, Estimator, array
from torchfb.sklearn._intervals import IntervalRegressor

Auto = Literal["auto"]

_LEFT_TO_THE_TABLE = ("hidden_features", "l2", "activation", "direct", "init")


class _ELM(Estimator):
    """The parameters, the fit and the coefficients that the two ELMs share."""

    def __init__(
        self,
        hidden_features: int | Auto | None = "auto",
        *,
        lam: Strength = "cv",
        l2: Strength | Auto = "auto",
        activation: str | Activation = "auto",
        direct: float | Auto = "auto",
        init: str = "auto",
        penalty: Penalty | None = None,
        standardize: bool = True,
        method: str | Method = "auto",
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        random_state: Any = 0,
        device: str = "cpu",
    ) -> None:
        self.hidden_features, self.lam, self.l2 = hidden_features, lam, l2
        self.activation, self.direct, self.init, self.standardize = activation, direct, init, standardize
        self.method, self.tol, self.max_iter = method, tol, max_iter
        self.penalty, self.random_state, self.device = penalty, random_state, device

    @property
    def coef_(self) -> np.ndarray:
        """With ``hidden_features=None``, the weights, in the units of ``X``."""
        return self._linear()[0]

    @property
    def intercept_(self) -> np.ndarray:
        """With ``hidden_features=None``, the intercepts."""
        return self._linear()[1]

    def _linear(self) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        if self.head_.hidden_features is not None:
            raise AttributeError("Only a model with hidden_features=None has coefficients.")
        weight, intercept = self._scaled_linear()
        if isinstance(self.scaler_, Standardize):
            weight = weight / self.scaler_.scale
            intercept = intercept - weight @ self.scaler_.mean
        return array(weight.clone()), array(intercept.clone())[()]

    def _scaled_linear(self) -> tuple[Tensor, Tensor]:
        """A linear model's weights and intercepts, for the scaler's outputs."""
        raise NotImplementedError

    def _fit(self, x: Tensor, y: Tensor, outputs: int, sample_weight: Any, **options: Any) -> None:
        weights = self._weights(sample_weight, len(x))
        self.scaler_ = Standardize().fit(x, weights) if self.standardize else torch.nn.Identity()
        x = self.scaler_(x)
        given = {name: getattr(self, name) for name in _LEFT_TO_THE_TABLE if getattr(self, name) != "auto"}
        counted = x if weights is None else x[weights > 0]
        given |= {"lam": self.lam, "method": self.method, "penalty": self.penalty}
        head = table_head(counted, outputs, seed=self._seed(), **given)
        self.head_ = head.to(x)
        if isinstance(self, IntervalRegressor):
            keep_residuals(head)
        self.result_ = head.fit(x, y, weights, tol=self.tol, max_iter=self.max_iter, **options)
        self.n_iter_ = max(1, self.result_.iterations)
        shares = head.importance.clone() if head.init == "learned" else importance(head, x, weights)
        self.feature_importances_ = array(shares)


class ELMClassifier(_ELM, Classifier):
    """An extreme learning machine for a table, which learns its hidden layer and cross-validates ``lam``.

    Args:
        hidden_features: The number of units; None gives a linear model. By default it follows the rows.
        init: ``"scaled"`` or ``"uniform"`` gives a random layer in place of the learned one. That has 300
            softplus units unless told otherwise, and always cross-validates ``l2``. Only it has an
            ``activation`` and ``direct``, so they ask for it too.
        standardize: Whether to standardise the inputs first.
        class_weight: ``"balanced"``, or a dict from label to weight. It moves ``predict`` and
            ``decision_function``, while the probabilities still follow the classes' real shares.
            Without it, ``predict`` gives the most probable class, and ``decision_function`` its logits.
        random_state: Seeds the hidden layer and the folds.
        device: Where to compute.

    The other arguments are those of :class:`~torchfb.ELMHead` and its ``fit``.

    Attributes:
        feature_importances_: Each input's share in how far the outputs move when it is shuffled.
        scaler_: The fitted :class:`~torchfb.Standardize`.
        head_: The fitted :class:`~torchfb.ELMHead`.
        result_: The solver's result, with the chosen ``lam`` and ``l2``.
    """

    def __init__(
        self,
        hidden_features: int | Auto | None = "auto",
        *,
        lam: Strength = "cv",
        l2: Strength | Auto = "auto",
        activation: str | Activation = "auto",
        direct: float | Auto = "auto",
        init: str = "auto",
        penalty: Penalty | None = None,
        standardize: bool = True,
        class_weight: Any = None,
        method: str | Method = "auto",
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        random_state: Any = 0,
        device: str = "cpu",
    ) -> None:
        super().__init__(
            hidden_features, lam=lam, l2=l2, activation=activation, direct=direct, init=init, penalty=penalty
        )
        self.standardize, self.class_weight, self.method = standardize, class_weight, method
        self.tol, self.max_iter, self.random_state, self.device = tol, max_iter, random_state, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> ELMClassifier:
        """Fit to rows ``X`` and labels ``y``."""
        with self._fitting():
            x, indices, class_weight = self._encode(X, y)
            self._fit(x, indices, self._outputs, sample_weight, class_weight=class_weight)
            self._most_probable = class_weight is None
            drop_rows(self.head_)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Calibrated probabilities, in the order of ``classes_``."""
        x = self._rows(X)
        return array(self.head_.predict_proba(self.scaler_(x)))

    def _scores(self, x: Tensor) -> Tensor:
        return self._decisions(self.head_(self.scaler_(x)))

    def _decisions(self, outputs: Tensor) -> Tensor:
        scores = class_scores(outputs)
        if self._most_probable:
            scores = self.head_.calibration[0] * scores + self.head_.calibration[1:]
        return scores.diff() if len(self.classes_) == 2 else scores

    def _scaled_linear(self) -> tuple[Tensor, Tensor]:
        weight, bias = self.head_.weight, self.head_.bias
        assert bias is not None
        return (self._decisions(weight.T) - self._decisions(0 * bias)).T, self._decisions(bias)


class ELMRegressor(_ELM, IntervalRegressor):
    """:class:`ELMClassifier`'s model for one or more numeric targets, with its arguments and attributes."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> ELMRegressor:
        """Fit to rows ``X`` and targets ``y``, of which ``offset`` is a known term."""
        with self._fitting():
            x, targets, outputs = self._encode(X, y)
            self._fit(x, targets, outputs, sample_weight, offset=self._training_offset(offset))
            self._take_residuals(self.head_, targets)
            drop_rows(self.head_)
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The predicted targets, shaped as they were in ``fit``. A fit with an ``offset`` needs one here."""
        x = self._rows(X)
        return array(self.head_.predict(self.scaler_(x), offset=self._offset(offset, x, self.head_)))

    def _scaled_linear(self) -> tuple[Tensor, Tensor]:
        weight, bias = self.head_.weight, self.head_.bias
        assert bias is not None
        return (weight[0], bias[0]) if predicts(self.head_).flat else (weight, bias)
