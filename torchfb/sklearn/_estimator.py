"""What the estimators share: arrays to tensors, labels to indices, and back."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sklearn import exceptions
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchfb import result
from torchfb._compat import FORMAT_VERSION, with_added_attributes
from torchfb._support.checks import categories
from torchfb.linear._internal import as_rows
from torchfb.nn._internal import Head


class ConvergenceWarning(result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """What an estimator gives, so that a filter for either library's warning catches it."""


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


class Estimator(BaseEstimator):
    """Arrays to tensors."""

    device: str
    random_state: Any
    _takes_sparse = False
    _fitted_with_offset = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._takes_sparse
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format_version" not in state:
            state = with_added_attributes(type(self), state)
        elif (version := state.pop("format_version")) > FORMAT_VERSION:
            raise ValueError(f"This estimator was saved in the newer format {version}; upgrade torchfb.")
        super().__setstate__(state)

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Keep an earlier fit if this one fails, since ``validate_data`` sets attributes as it goes."""
        before, token = dict(vars(self)), categories.set({result.ConvergenceWarning: ConvergenceWarning})
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise
        finally:
            categories.reset(token)

    def _validated(self, *arrays: Any, **options: Any) -> Any:
        sparse = "csr" if self._takes_sparse else False
        return validate_data(self, *arrays, dtype=np.float64, accept_sparse=sparse, **options)

    def _tensor(self, values: Any) -> Tensor:
        if isinstance(values, np.ndarray):
            return torch.as_tensor(values.copy(), device=self.device)  # a copy has no negative stride
        return as_rows("X", values, torch.device(self.device))

    def _weights(self, sample_weight: Any, rows: int) -> Tensor | None:
        if isinstance(sample_weight, numbers.Real):
            sample_weight = np.full(rows, sample_weight)
        return self._per_row(sample_weight, "sample_weight")

    def _training_offset(self, offset: Any) -> Tensor | None:
        self._fitted_with_offset = offset is not None
        return self._per_row(offset, "offset")

    def _offset(self, offset: Any, x: Tensor, head: Head) -> Tensor | None:
        """The offset of new rows ``x``. A number is that of every row and output."""
        if offset is None and self._fitted_with_offset:
            raise ValueError(
                f"This {type(self).__name__} was fitted with an offset, so give these rows' offset too; "
                "offset=0 predicts without it, such as rates. cross_val_predict and scoring= cannot pass it "
                "on: use the estimator's own score, with metadata routing and set_score_request(offset=True)."
            )
        if isinstance(offset, numbers.Real):
            offset = np.full((len(x), head.out_features), offset)
        return self._per_row(offset, "offset")

    def _per_row(self, values: Any, name: str) -> Tensor | None:
        if values is None:
            return None
        return self._tensor(check_array(values, ensure_2d=False, dtype=np.float64, input_name=name))

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _rows(self, X: Any) -> Tensor:
        check_is_fitted(self)
        return self._tensor(self._validated(X, reset=False))


class Classifier(ClassifierMixin, Estimator):
    """Labels to class indices and back."""

    class_weight: Any
    classes_: np.ndarray

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; with two classes, one score that is positive for the second."""
        scores = array(self._scores(self._rows(X)))
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0).astype(int)]

    def _scores(self, x: Tensor) -> Tensor:
        """A column for each class, or one for two classes."""
        raise NotImplementedError

    def _encode(self, X: Any, y: Any) -> tuple[Tensor, Tensor, Any]:
        """Set ``classes_``, and return the rows, their class indices, and ``class_weight`` by index."""
        X, y = self._validated(X, y)
        check_classification_targets(y)
        classes, indices = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"All rows are of one class ({classes[0]!r}); give rows of at least two classes."
            )
        class_weight = self.class_weight
        if isinstance(class_weight, Mapping):
            unknown = set(class_weight) - set(classes)
            if unknown and not set(classes) <= set(class_weight):
                raise ValueError(f"class_weight names {unknown}, but the classes are {classes.tolist()}.")
            class_weight = [class_weight.get(label, 1.0) for label in classes]
        self.classes_ = classes
        return self._tensor(X), self._tensor(indices), class_weight

    @property
    def _outputs(self) -> int:
        return 1 if len(self.classes_) == 2 else len(self.classes_)  # a second would only mirror the first


class Regressor(RegressorMixin, Estimator):
    """One target or several."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The R² of the predictions."""
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def _encode(self, X: Any, y: Any) -> tuple[Tensor, Tensor, int]:
        """The rows, the targets, and the number of outputs."""
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        return self._tensor(X), self._tensor(y.astype(np.float64)), 1 if y.ndim == 1 else y.shape[1]
