"""The Lightning modules for the heads and the SVM."""

from __future__ import annotations

from typing import Any, Literal

import torch
from torch import Tensor

from torchfb._support.checks import check_stopping
from torchfb._support.distributed import ProcessGroup
from torchfb.linear import GLMResult, LassoResult, SVMResult
from torchfb.linear._internal import MAX_ITER
from torchfb.nn import ELMHead, LinearHead, LinearSVM
from torchfb.nn._internal import IGNORED, KeptRows, Transform, predicts, svm_rows

from ._solving import SolvingModule

_FOR_UPDATES = "class_weight", "scratch"


class _HeadModule(SolvingModule):
    """Gives each batch to a head's ``update``, and then calls its ``solve``."""

    _argument = "head"
    head: ELMHead | LinearHead

    def _forget(self) -> None:
        self.head.reset()

    def _absorb(self, x: Any, y: Tensor, sample_weight: Tensor | None) -> None:
        options = {name: self._options.get(name) for name in _FOR_UPDATES}
        self.head.update(
            x, y, sample_weight, transform=None if self.transform is None else self._features, **options
        )

    def _solve(self, group: ProcessGroup) -> LassoResult | GLMResult:
        options = {name: value for name, value in self._options.items() if name not in _FOR_UPDATES}
        return self.head.solve(**options, process_group=group)

    def _compare(self, predictions: Tensor, y: Tensor, prefix: str) -> None:
        y, task = y.reshape(predictions.shape), predicts(self.head)
        if (tokens := y.ndim - 1 - (not (task.classes or task.flat))) > 0:
            predictions, y = predictions.flatten(0, tokens), y.flatten(0, tokens)
        if task.multilabel:
            self._score(predictions.long(), y.long(), self.head.out_features, prefix)
        elif task.classes:
            self._score(predictions[y != IGNORED], y[y != IGNORED].long(), task.classes, prefix)
        else:
            self._score(predictions, y, None, prefix)


class ELMModule(_HeadModule):
    """Fits an :class:`~torchfb.ELMHead` in one epoch.

    A random layer with the squared loss holds only statistics. A learned layer or another loss keeps each
    process's rows.

    Args:
        head: The head.
        class_weight: A weight for each class.
        calibrate: Whether to prepare ``head.predict_proba``.
        tol: The relative duality gap at which to stop.
        max_iter: The most iterations.
        transform: A frozen backbone, which runs once on each training row, in evaluation mode.
        scratch: The folder of the private file that takes rows which outgrow memory.

    Attributes:
        result: The :class:`~torchfb.linear.LassoResult` of the fit, or the
            :class:`~torchfb.linear.GLMResult` of another loss.
    """

    _kind = ELMHead
    head: ELMHead

    def __init__(
        self,
        head: ELMHead,
        *,
        class_weight: list[float] | dict[int, float] | None = None,
        calibrate: bool = True,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        transform: Transform | None = None,
        scratch: str | None = None,
    ) -> None:
        check_stopping(tol, max_iter)
        named = {"class_weight": class_weight, "calibrate": calibrate, "tol": tol, "max_iter": max_iter}
        super().__init__(head, transform, named | {"scratch": scratch})


class LinearHeadModule(_HeadModule):
    """Fits a :class:`~torchfb.LinearHead` in one epoch, for which each process keeps its own rows.

    Args:
        head: The head.
        class_weight: A weight for each class.
        tol: The relative duality gap at which to stop.
        max_iter: The most iterations.
        transform: A frozen backbone, which runs once on each training row, in evaluation mode.
        scratch: The folder of the private file that takes rows which outgrow memory.

    Attributes:
        result: The :class:`~torchfb.linear.GLMResult` of the fit, or the
            :class:`~torchfb.linear.LassoResult` of the squared loss.
    """

    _kind = LinearHead
    head: LinearHead

    def __init__(
        self,
        head: LinearHead,
        *,
        class_weight: list[float] | dict[int, float] | None = None,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        transform: Transform | None = None,
        scratch: str | None = None,
    ) -> None:
        check_stopping(tol, max_iter)
        named = {"class_weight": class_weight, "tol": tol, "max_iter": max_iter, "scratch": scratch}
        super().__init__(head, transform, named)


class SVMModule(SolvingModule):
    """Fits a :class:`~torchfb.LinearSVM` in one epoch, for which each process keeps its own rows.

    Args:
        svm: The SVM.
        method: ``"auto"`` is the exact Newton solver; ``"mescom"`` is the paper's, for one process only.
        class_weight: A weight for each class, or ``"balanced"``.
        calibrate: Whether to prepare ``svm.predict_proba``.
        tol: As for ``LinearSVM.fit``.
        max_iter: The most iterations.
        transform: A frozen backbone, which runs once on each training row, in evaluation mode.
        scratch: The folder of the private file that takes rows which outgrow memory.
        **options: Other arguments of ``LinearSVM.fit``, such as ``seed`` and MESCoM's ``step_scale``.

    Attributes:
        result: The :class:`~torchfb.linear.SVMResult` of the fit.
    """

    _argument, _kind = "svm", LinearSVM
    svm: LinearSVM

    def __init__(
        self,
        svm: LinearSVM,
        method: Literal["auto", "mescom"] = "auto",
        *,
        class_weight: Literal["balanced"] | list[float] | dict[int, float] | None = None,
        calibrate: bool = False,
        tol: float | None = None,
        max_iter: int = 1000,
        transform: Transform | None = None,
        scratch: str | None = None,
        **options: Any,
    ) -> None:
        check_stopping(tol or 0, max_iter)
        named = {"class_weight": class_weight, "calibrate": calibrate, "tol": tol, "max_iter": max_iter}
        super().__init__(svm, transform, {"method": method, **named, "scratch": scratch, **options})

    def _forget(self) -> None:
        self._kept = KeptRows()

    def _absorb(self, x: Any, y: Tensor, sample_weight: Tensor | None) -> None:
        with torch.no_grad():
            rows = svm_rows(self.svm, self._features(x), y, sample_weight)
        self._kept = self._kept.plus(rows, self._options.get("scratch"))

    def _solve(self, group: ProcessGroup) -> SVMResult:
        (rows,) = vars(self).pop("_kept").joined(self._options.get("scratch")).batches
        return self.svm.fit(rows.features, rows.targets, rows.weights, **self._options, process_group=group)

    def _compare(self, predictions: Tensor, y: Tensor, prefix: str) -> None:
        y = y.reshape(predictions.shape).long()
        self._score(predictions.clamp(min=0), y.clamp(min=0), self.svm.classes, prefix)  # −1 is class 0
