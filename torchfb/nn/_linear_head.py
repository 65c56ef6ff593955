"""A linear model on the inputs themselves, for any loss."""

from __future__ import annotations

from typing import Any, Literal

import torch
from torch import Tensor

from torchfb._support.checks import check_count, warn
from torchfb._support.distributed import ProcessGroup
from torchfb.linear._internal import Strength
from torchfb.losses import Loss
from torchfb.methods import Method
from torchfb.nn._features import ChosenInputs, FeatureMap
from torchfb.nn._head import Head
from torchfb.nn._stream import RowStream
from torchfb.prox import Penalty
from torchfb.prox._internal import by_column
from torchfb.result import DataWarning


class LinearHead(Head):
    """A probe or GLM that minimises ``Σ loss(x @ W + bias + offset, y) + lam·penalty(W) + l2·‖W‖²``.

    ``x`` may be dense, or a SciPy or torch sparse matrix. The squared loss on dense rows keeps only
    statistics; otherwise the rows stay in memory until :meth:`reset`.

    Args:
        in_features: The number of inputs.
        out_features: The number of classes, labels or targets. One output also serves two classes.
        loss: One of :data:`torchfb.losses.NAMES`, or a :class:`torchfb.losses.Loss`. ``"auto"`` is the
            softmax for class indices, the logistic for a matrix of 0/1 integers or booleans, and the squared
            loss for floats. Under ``"cox"``, :meth:`predict` gives hazards relative to the mean training
            row; or, without a ``bias``, to a row of zeros.
        lam: The strength of the penalty, on a sum over rows; or ``"cv"``, for the one with the least held-out
            loss. ``"auto"`` is ``"cv"`` if a ``penalty`` is given, and otherwise 0.
        l2: The squared-L2 strength, or ``"cv"``. ``"auto"`` is 0 if a ``penalty`` is given, else ``"cv"``.
        max_inputs: If given, all outputs together use at most this many inputs. A penalty must be a norm.
        penalty: Any penalty or constraint on W, which is (in_features, out_features): the transpose of
            ``weight``. None is the L1 norm.
        one_standard_error: Whether ``"cv"`` takes the most penalty within a standard error of the best.
        bias: Whether the output has an unpenalised intercept.
        method: The solver, as for :func:`torchfb.glm`.
        seed: For the folds.
        task: ``"classification"`` or ``"regression"``, where the loss and the dtype of ``y`` do not say.

    Attributes:
        weight: Shape (out_features, inputs). It can be fine-tuned after the fit.
        bias: The output's intercept, or None.
        inputs: The position in ``x`` of each column of ``weight``. They are all there until :meth:`prune`.
    """

    inputs: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        loss: str | Loss = "auto",
        lam: Strength | Literal["auto"] = "auto",
        l2: Strength | Literal["auto"] = "auto",
        max_inputs: int | None = None,
        *,
        penalty: Penalty | None = None,
        one_standard_error: bool = False,
        bias: bool = True,
        method: str | Method = "auto",
        seed: int | None = None,
        task: Literal["classification", "regression"] | None = None,
    ) -> None:
        lam = (0.0 if penalty is None else "cv") if lam == "auto" else lam
        l2 = ("cv" if penalty is None else 0.0) if l2 == "auto" else l2
        super().__init__(in_features, out_features, loss, penalty, lam, l2, method, seed, task)
        self.max_inputs = None if max_inputs is None else check_count("max_inputs", max_inputs)
        self.one_standard_error = bool(one_standard_error)
        self._adopt(ChosenInputs(torch.arange(self.in_features)))
        self._build_readout(self.in_features, self.out_features, bias)

    def prune(self) -> LinearHead:
        """Drop the columns of ``weight`` that are zero, forget the rows seen, and return this head.

        It still takes rows of ``in_features``, and reads only the positions in ``inputs``.
        """
        self._prune()
        return self

    def extra_repr(self) -> str:
        """The main arguments, for ``repr``."""
        shown = ["in_features", "out_features", "loss", "lam", "l2", "max_inputs"]
        shown += ["penalty"] * (self.penalty is not None)
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)

    @property
    def _ordered_penalty(self) -> Penalty | None:
        """Labelled weights and bounds take the order of the columns that the head was last given."""
        if self.penalty is None or self._columns is None:
            return self.penalty
        return by_column(self.penalty, 2, self._columns)

    @property
    def _layer(self) -> FeatureMap:
        return ChosenInputs(self.inputs)

    def _layer_for(self, stream: RowStream, group: ProcessGroup) -> FeatureMap:
        if 0 < len(self.inputs) < self.in_features:
            warn(
                f"This head was pruned, so it fits only {len(self.inputs)} of its {self.in_features} inputs; "
                "build a new head to fit them all.",
                DataWarning,
            )
        return self._layer

    def _blank_layer(self, units: int) -> FeatureMap | None:
        return ChosenInputs(self.inputs.new_empty(units)) if units <= self.in_features else None

    def _prepare_to_load(self, state: dict[str, Any], prefix: str) -> None:
        inputs = state.get(prefix + "inputs")
        if inputs is not None and ((inputs < 0) | (inputs >= self.in_features)).any():
            raise ValueError(f"The saved head reads inputs beyond this one's {self.in_features} in_features.")
        super()._prepare_to_load(state, prefix)
