"""The squared hinge as a loss of the general solver, which takes the SVMs of many rows."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchfb.losses import Loss
from torchfb.losses._internal import row_sums


@dataclass(frozen=True)
class SquaredHinge(Loss):
    """``max(0, 1 − sign·z)²``, where the sign is +1 for a label of 1, and −1 for a label of 0."""

    max_curvature = 2.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self.value_and_gradient(z, y)[0]

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return self.value_and_gradient(z, y)[1]

    def value_and_gradient(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        against = 1 - 2 * y
        slack = (against * z).add_(1).relu_()
        return row_sums(slack.square()), slack.mul_(against).mul_(2)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return 2 * ((2 * y - 1) * z < 1).to(z.dtype)

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        return row_sums(r * (2 * y - 1 + r / 4))

    def start(self, mean: Tensor) -> Tensor:
        return 2 * mean - 1
