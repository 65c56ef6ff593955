"""The losses of numbers, labels and classes, and the names of all the built-in losses."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from torchfb._support.checks import check_range
from torchfb.losses._cox import Cox
from torchfb.losses._log_link import Gamma, NegativeBinomial, Poisson, Tweedie
from torchfb.losses._loss import LEAST_MEAN, Loss, row_sums, x_log_x

_SUM_TOLERANCE = 1e-2  # probabilities that were rounded to bfloat16 add up to 1 within this


@dataclass(frozen=True)
class Squared(Loss):
    """``(z − y)²``, with no factor ½, as in :func:`torchfb.lasso`."""

    targets = "any"
    max_curvature = 2.0
    is_squared_error = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return row_sums((z - y).square())

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return 2 * (z - y)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(z, 2)

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        return row_sums(r * (y + r / 4))

    def deviance(self, z: Tensor, y: Tensor) -> Tensor:
        return self.value(z, y)

    def start(self, mean: Tensor) -> Tensor:
        return mean


@dataclass(frozen=True)
class Huber(Loss):
    """``½e²`` for an error e = z − y within ±``delta``, and ``delta·(|e| − delta/2)`` beyond, as in torch.

    Attributes:
        delta: The size of error, in the targets' units, beyond which the loss grows only linearly.
    """

    delta: float = 1.0
    max_curvature = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", check_range("delta", self.delta))

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return row_sums(huber_loss(z, y, reduction="none", delta=self.delta))

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).clamp(-self.delta, self.delta)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return ((z - y).abs() <= self.delta).to(z.dtype)

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        return row_sums(r * (y + r / 2))

    def start(self, mean: Tensor) -> Tensor:
        return mean


@dataclass(frozen=True)
class Logistic(Loss):
    """``log(1 + eᶻ) − yz``, for labels 0 and 1 or probabilities. Each output is a label of its own."""

    targets = "labels"
    max_curvature = 0.25

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return row_sums(binary_cross_entropy_with_logits(z, y, reduction="none"))

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return z.sigmoid() - y

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        p = z.sigmoid()
        return p.addcmul(p, p, value=-1)

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        p = (y + r).clamp(0, 1)
        return row_sums(x_log_x(p) + x_log_x(1 - p))

    def mean(self, z: Tensor) -> Tensor:
        return z.sigmoid()

    def start(self, mean: Tensor) -> Tensor:
        return (mean.clamp(min=LEAST_MEAN) / (1 - mean).clamp(min=LEAST_MEAN)).log()

    def check(self, y: Tensor) -> None:
        if ((y < 0) | (y > 1)).any():
            raise ValueError(
                f"The logistic loss takes labels of 0 or 1, but y runs from {y.min():g} to {y.max():g}; "
                "write labels of ±1 as y > 0, and use loss='softmax' for class indices."
            )


@dataclass(frozen=True)
class Softmax(Loss):
    """``log Σ eᶻ − ⟨y, z⟩``, the cross-entropy. A row of y is a class in one-hot form, or probabilities."""

    targets = "classes"
    max_curvature = 0.5
    ignores_shift = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -(z.log_softmax(1) * y).sum(1)

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return z.softmax(1) - y

    def value_and_gradient(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        logs = z.log_softmax(1)
        return -(logs * y).sum(1), logs.exp() - y

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return z.softmax(1)

    def coupling(self, z: Tensor, y: Tensor) -> Tensor:
        return z.softmax(1)

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        return row_sums(x_log_x((y + r).clamp(min=0)))

    def mean(self, z: Tensor) -> Tensor:
        return z.softmax(-1)

    def start(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=LEAST_MEAN).log()

    def check(self, y: Tensor) -> None:
        if (y < 0).any() or ((y.sum(1) - 1).abs() > _SUM_TOLERANCE).any():
            raise ValueError(
                "The softmax loss takes class indices, or rows of probabilities that add up to 1; "
                "use loss='logistic' for several labels in a row."
            )


_KINDS = (Squared, Logistic, Softmax, Poisson, Huber, Gamma, Tweedie, NegativeBinomial, Cox)
_BY_NAME = {kind().name: kind() for kind in _KINDS}
NAMES = tuple(_BY_NAME)
"""The names that ``loss=`` takes."""


def resolve(loss: str | Loss) -> Loss:
    """The loss of this name, with its default settings; or ``loss`` itself if it is a :class:`Loss`."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str) and loss in _BY_NAME:
        return _BY_NAME[loss]
    error = ValueError if isinstance(loss, str) else TypeError
    raise error(f"loss must be one of {', '.join(NAMES)}, or a losses.Loss such as Huber(2.0); not {loss!r}.")
