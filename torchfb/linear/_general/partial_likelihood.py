"""Cox's loss as the smooth term. It couples the rows, so it takes their weights itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfb._support.distributed import ProcessGroup
from torchfb.linear._driver import on_host
from torchfb.linear._general.objective import Point, TotalLoss
from torchfb.linear._rows.matrix import symmetric_product
from torchfb.linear._rows.rows import Rows
from torchfb.losses import Cox, Loss
from torchfb.losses._internal import RiskSets


def check_events(loss: Loss, rows: Rows) -> None:
    """Refuse survival data in which nothing happens."""
    if loss.targets == "survival" and rows.targets.signbit().all():
        raise ValueError("Every row is censored or weighs nothing; the Cox loss needs an event, coded as 1.")


@dataclass(frozen=True)
class PartialLikelihood(TotalLoss):
    """A shift of all predictors changes nothing, so the columns are centred and b stays 0.

    The model's intercept then gives the mean row a predictor of 0, and hazards are relative to that row.
    """

    loss: Cox
    sets: RiskSets

    scaling_order = 1

    @staticmethod
    def of(rows: Rows, loss: Loss, group: ProcessGroup) -> PartialLikelihood:
        """The loss of rows whose weights are above zero."""
        if not isinstance(loss, Cox) or type(loss).value is not Cox.value:
            raise TypeError(f"The only survival loss that can be fitted is losses.Cox itself, not {loss!r}.")
        if group is not None:
            raise ValueError("The Cox loss needs all rows in one process; leave out process_group.")
        sets = RiskSets(rows.targets[:, 0], rows.weights, loss.ties == "efron")
        matrix = TotalLoss.matrix_of(rows, True, None)
        return PartialLikelihood(matrix, rows.targets, rows.offset, loss, False, sets)

    def of_model(self, w: Tensor, intercept: Tensor) -> Point:
        return self.at(w, torch.zeros_like(intercept))

    @property
    def is_centred(self) -> bool:
        return True

    @property
    def has_dual(self) -> bool:
        return True

    @property
    def least_values(self) -> Tensor:
        return self.sets.least_values

    def values_and_residuals(self, z: Tensor) -> tuple[Tensor, ...]:
        values, residuals = self.sets.values_and_residuals(z.squeeze(-1))
        return values, residuals.unsqueeze(-1)

    def curvatures(self, point: Point) -> tuple[Tensor, None]:
        return self.sets.expected_events(point.residual.squeeze(-1)).unsqueeze(-1), None

    def between_rows(self, point: Point, columns: Tensor) -> Tensor:
        x = torch.cat([part for _, part in self.matrix.gathered(columns)], -1)
        return symmetric_product(self.sets.risk_means(point.z.squeeze(-1), x).mT)

    def dual_value(self, point: Point, s: Any) -> Any:
        """The conjugate has no formula. But it is convex, and known at s = 0 and s = 1, so a chord serves."""
        return s * on_host(point.value)[0] + (1 - s) * self.floor

    def _reweighted(self, weights: Tensor) -> TotalLoss:
        sets = RiskSets(self.y[:, 0], weights, self.loss.ties == "efron")
        return replace(self, matrix=self.matrix.reweighted(weights), sets=sets)
