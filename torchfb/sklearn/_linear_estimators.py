"""The estimators around :class:`~torchfb.LinearHead`."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, column_or_1d
from torch import Tensor

from torchfb.linear._internal import MAX_ITER, Strength
from torchfb.losses import NAMES, Loss, resolve
from torchfb.nn import LinearHead
from torchfb.nn._internal import drop_rows, importance, keep_residuals, name_inputs
from torchfb.prox import Penalty
from torchfb.sklearn._estimator import Classifier, Estimator, array
from torchfb.sklearn._intervals import IntervalRegressor

Auto = Literal["auto"]

_HEAD_SETTINGS = ("loss", "penalty", "lam", "l2", "max_inputs", "one_standard_error")


class _Linear(Estimator):
    """The parameters and the fit that the two linear models share."""

    _takes_sparse = True
    loss: str | Loss

    def __init__(
        self,
        *,
        penalty: Penalty | None = None,
        lam: Strength | Auto = "auto",
        l2: Strength | Auto = "auto",
        max_inputs: int | None = None,
        one_standard_error: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        random_state: Any = 0,
        device: str = "cpu",
    ) -> None:
        self.lam, self.l2, self.max_inputs, self.one_standard_error = lam, l2, max_inputs, one_standard_error
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.penalty, self.random_state, self.device = penalty, random_state, device

    def _fit(
        self, x: Tensor, y: Tensor, outputs: int, sample_weight: Any, offset: Any, **options: Any
    ) -> None:
        weights = self._weights(sample_weight, len(x))
        settings = {name: getattr(self, name) for name in _HEAD_SETTINGS}
        head = LinearHead(x.shape[1], outputs, bias=self.fit_intercept, seed=self._seed(), **settings)
        head.to(x.device, x.dtype)
        if isinstance(self, IntervalRegressor):
            keep_residuals(head)
        if hasattr(self, "feature_names_in_"):
            name_inputs(head, self.feature_names_in_)
        self.result_ = head.fit(
            x,
            y,
            weights,
            offset=self._training_offset(offset),
            tol=self.tol,
            max_iter=self.max_iter,
            **options,
        )
        drop_rows(head)
        self.head_, self.n_iter_ = head, max(1, self.result_.iterations)
        self.coef_ = array(head.weight.clone())
        self.intercept_ = np.zeros(outputs) if head.bias is None else array(head.bias.clone())
        self.feature_importances_ = array(importance(head, x, weights))


class LinearClassifier(_Linear, Classifier):
    """Logistic or softmax regression, for dense or sparse rows, which cross-validates its own penalty.

    Like scikit-learn's linear models, it does not scale its inputs.

    Args:
        loss: ``"auto"``, or a :class:`~torchfb.losses.Loss` whose ``targets`` are labels or classes.
        fit_intercept: Whether to fit an intercept.
        class_weight: ``"balanced"``, or a dict from label to weight.
        random_state: Seeds the folds.
        device: Where to compute.

    The other arguments are those of :class:`~torchfb.LinearHead` and its ``fit``.

    Attributes:
        coef_: The weights, with one row for two classes and otherwise one for each.
        intercept_: The intercepts.
        feature_importances_: Each input's share in how far the outputs move when it is shuffled.
        head_: The fitted :class:`~torchfb.LinearHead`.
        result_: The solver's result, with the chosen ``lam`` and ``l2``.
    """

    def __init__(
        self,
        *,
        penalty: Penalty | None = None,
        lam: Strength | Auto = "auto",
        l2: Strength | Auto = "auto",
        max_inputs: int | None = None,
        one_standard_error: bool = False,
        fit_intercept: bool = True,
        loss: str | Loss = "auto",
        class_weight: Any = None,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        random_state: Any = 0,
        device: str = "cpu",
    ) -> None:
        super().__init__(
            penalty=penalty, lam=lam, l2=l2, max_inputs=max_inputs, one_standard_error=one_standard_error
        )
        self.fit_intercept, self.loss, self.class_weight = fit_intercept, loss, class_weight
        self.tol, self.max_iter, self.random_state, self.device = tol, max_iter, random_state, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> LinearClassifier:
        """Fit to rows ``X`` and labels ``y``. ``offset``, a known term of the logits, is then required."""
        if self.loss != "auto" and resolve(self.loss).targets not in ("labels", "classes"):
            raise ValueError(f"{self.loss!r} is not a loss of labels or classes; use LinearRegressor for it.")
        with self._fitting():
            x, indices, class_weight = self._encode(X, y)
            self._fit(x, indices, self._outputs, sample_weight, offset, class_weight=class_weight)
        return self

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logit of each class; with two classes, that of the second."""
        x = self._rows(X)
        scores = array(self.head_(x, self._offset(offset, x, self.head_)))
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The class with the highest logit."""
        x = self._rows(X)
        return self.classes_[array(self.head_.predict(x, offset=self._offset(offset, x, self.head_)))]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy of the predictions."""
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Probabilities, in the order of ``classes_``."""
        x = self._rows(X)
        return array(self.head_.predict_proba(x, offset=self._offset(offset, x, self.head_)))


class LinearRegressor(_Linear, IntervalRegressor):
    """:class:`LinearClassifier`'s model for one or more numeric targets, with its arguments and attributes.

    Args:
        loss: ``"squared"``, ``"huber"``, ``"poisson"``, ``"negative_binomial"``, ``"gamma"``, ``"tweedie"``,
            or a :class:`~torchfb.losses.Loss` such as ``Tweedie(1.7)``.
    """

    def __init__(
        self,
        loss: str | Loss = "squared",
        *,
        penalty: Penalty | None = None,
        lam: Strength | Auto = "auto",
        l2: Strength | Auto = "auto",
        max_inputs: int | None = None,
        one_standard_error: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        random_state: Any = 0,
        device: str = "cpu",
    ) -> None:
        super().__init__(
            penalty=penalty, lam=lam, l2=l2, max_inputs=max_inputs, one_standard_error=one_standard_error
        )
        self.loss, self.fit_intercept = loss, fit_intercept
        self.tol, self.max_iter, self.random_state, self.device = tol, max_iter, random_state, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> LinearRegressor:
        """Fit to rows ``X`` and targets ``y``. ``offset`` is a known term, such as the log of an exposure."""
        if self._targets == "survival":
            raise ValueError("LinearRegressor does not fit censored times; use torchfb.glm_cv or LinearHead.")
        with self._fitting():
            x, targets, outputs = self._encode(X, y)
            if self._targets == "counts" and targets.shape[1:] == (1,):
                column_or_1d(y, warn=True)  # as its estimators of one target do
            self._fit(x, targets, outputs, sample_weight, offset)
            self._take_residuals(self.head_, targets)
        if targets.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The predicted targets, shaped as they were in ``fit``. Under a log link they are means.

        A model that was fitted with an ``offset`` needs one here; 0 gives rates.
        """
        x = self._rows(X)
        return array(self.head_.predict(x, offset=self._offset(offset, x, self.head_)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._targets == "counts"
        # It fits several, but scikit-learn takes this tag to promise that they may be negative.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    @property
    def _targets(self) -> str | None:
        """What the loss says that y holds; None for a name that it is left to ``fit`` to judge."""
        return resolve(self.loss).targets if isinstance(self.loss, Loss) or self.loss in NAMES else None
