"""The linear read-out of the heads and the SVM: its weights, its predictions, and replacing them at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfb._support.checks import as_real_tensor, check_finite
from torchfb.linear._internal import as_rows, is_sparse
from torchfb.nn._calibration import probabilities
from torchfb.nn._fitted import FittedModule
from torchfb.result import NotFittedError


class Readout(FittedModule):
    """``weight``, ``bias`` and a calibration, which change only once a solve has succeeded."""

    _calibrated = False

    weight: nn.Parameter
    bias: nn.Parameter | None
    calibration: Tensor

    def _build_readout(self, width: int, outputs: int, bias: bool, like: Tensor | None = None) -> None:
        """Zero weights, in the dtype and on the device of ``like``."""
        zeros: Any = torch.zeros if like is None else like.new_zeros
        trainable = like is None or like.requires_grad
        self.weight = nn.Parameter(zeros(outputs, width), trainable)
        self.bias = nn.Parameter(zeros(outputs), trainable) if bias else None
        self.register_buffer("calibration", zeros(1 + max(2, outputs)))

    @torch.inference_mode(False)  # new parameters must stay trainable
    @torch.no_grad()
    def _commit(
        self, weight: Tensor, bias: Tensor, calibration: Tensor | None, also: Callable[[], None]
    ) -> None:
        """Store a solution and call ``also``, which stores the rest of the fit; an interrupt waits for both.

        The parameters stay the same objects unless their shape changes.
        """
        is_new_shape = weight.shape != self.weight.shape

        def take() -> None:
            if is_new_shape:
                self._build_readout(weight.shape[1], len(weight), self.bias is not None, self.weight)
            self.weight.copy_(weight)
            if self.bias is not None:
                self.bias.copy_(bias)
            if calibration is not None:
                self.calibration.copy_(calibration)
            self._fitted, self._calibrated = True, calibration is not None
            also()

        try:
            take()
        except BaseException:
            take()
            raise

    def _predictions(self, outputs: Tensor) -> Tensor:
        """What ``predict`` makes of the outputs."""
        raise NotImplementedError

    def _class_scores(self, outputs: Tensor) -> Tensor:
        """One score for each class, to which the calibration applies."""
        raise NotImplementedError

    def _probabilities(self, outputs: Tensor, remedy: str) -> Tensor:
        if not self._calibrated:
            raise NotFittedError(f"This {type(self).__name__} has no probabilities; {remedy}.")
        return probabilities(self._class_scores(outputs), self.calibration)

    def _rows(self, x: Any) -> Tensor:
        """``x`` as a dense tensor whose last dimension is the features, or as a CSR matrix."""
        if is_sparse(x) if isinstance(x, Tensor) else hasattr(x, "tocsr"):
            x = as_rows("x", x, self.weight.device)
        return self._inputs(x, self.weight.device)

    def _finite_outputs(self, x: Any, offset: Any = None) -> Tensor:
        """The outputs, for a prediction: argmax would turn NaN into class 0."""
        self._check_fitted()
        x = self._rows(x)
        outputs = self(x) if offset is None else self(x, offset)
        if not torch.compiler.is_compiling():
            check_finite("x", x.values() if is_sparse(x) else x)
            if not outputs.isfinite().all():
                raise ValueError(
                    f"The outputs hold NaN or infinity: x is too large for {outputs.dtype}, or the weights "
                    "are damaged. Scale the inputs, or fit the model again."
                )
        return outputs

    def _training_rows(self, x: Any) -> Tensor:
        x = self._rows(x)
        if is_sparse(x):
            return x
        x = as_real_tensor(
            "x", x, None if x.is_cpu else self.weight.device
        ).detach()  # it may stay on the host
        if x.ndim != 2:
            raise ValueError(
                f"x has shape {tuple(x.shape)}; reshape it to (rows, {self.in_features}) to fit."
            )
        check_finite("x", x)
        return x
