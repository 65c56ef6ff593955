"""Cox's proportional hazards model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import as_real_tensor, check_finite, check_memory, check_row_weights
from torchfb._support.labels import by_row
from torchfb.losses._loss import Loss
from torchfb.losses._risk_sets import RiskSets


@dataclass(frozen=True)
class Cox(Loss):
    """Minus the log partial likelihood of right-censored times. z is the log of a row's relative hazard.

    ``y`` is the pair ``(time, event)``, or a matrix of those two columns, with an event of 0 for a censored
    row; or scikit-survival's structured array. The model has one output. Its intercept is not fitted, but
    makes the hazards relative to the mean training row. Each event's term depends on all the rows that
    outlast it, so the loss of some rows is not a part of the loss of all.

    Attributes:
        ties: How events at one time count: by Efron's approximation, or by Breslow's, which is cruder.
    """

    ties: Literal["efron", "breslow"] = "efron"
    targets = "survival"

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {self.ties!r}.")

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self._risk_sets(y, z).values(z[:, 0])

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return self._risk_sets(y, z).values_and_residuals(z[:, 0])[1][:, None]

    def deviance(self, z: Tensor, y: Tensor) -> Tensor:
        sets = self._risk_sets(y, z)
        return 2 * (sets.values(z[:, 0]) - sets.least_values.to(z.dtype))

    def mean(self, z: Tensor) -> Tensor:
        """The relative hazard, eᶻ."""
        return z.exp()

    def concordance(self, z: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's C: how often a row with an event has a larger ``z`` than a row that outlasts it.

        A tie in ``z`` counts as half. The result is NaN if no row outlasts an event.
        """
        y, sample_weight = by_row(z, y=y, sample_weight=sample_weight)
        z = as_real_tensor("z", z).detach().double().flatten()
        return float(self._risk_sets(y, z, sample_weight).concordance(z))

    def survival(self, new_z: Any, z: Any, y: Any, sample_weight: Any = None) -> tuple[Tensor, Tensor]:
        """Survival curves for rows with the predictors ``new_z``, from the ``z`` and ``y`` of a fit's rows.

        Returns:
            The times of the events, in order; and each new row's chance of outlasting each, as (rows, times).
        """
        y, sample_weight = by_row(z, y=y, sample_weight=sample_weight)
        z = as_real_tensor("z", z).detach().double().flatten()
        sets, new_z = self._risk_sets(y, z, sample_weight), as_real_tensor("new_z", new_z, z.device)
        rows, times = new_z.numel(), len(sets.times)
        what = f"A table of {rows:,} survival curves at {times:,} times"
        check_memory(what, 8 * rows * times, z.device, "ask for a few rows of new_z at a time")
        hazards = (new_z.detach().reshape(-1, 1) + sets.log_cumulative_hazards(z).flip(0)).exp_()
        return sets.times.flip(0), hazards.neg_().exp_()

    def read(self, y: Any, device: torch.device | None = None) -> Tensor:
        """``(time, event)`` as a matrix of two columns."""
        if isinstance(y, np.ndarray) and y.dtype.names:
            y = _time_and_event(y)
        is_batch = isinstance(y, list) and len(y) == 2 and isinstance(y[0], Tensor)  # as a loader collates it
        if is_batch or (isinstance(y, tuple) and len(y) == 2):
            time, event = as_real_tensor("time", y[0], device), as_real_tensor("event", y[1], device)
            if time.ndim != 1 or time.shape != event.shape:
                raise ValueError(
                    f"time has shape {tuple(time.shape)} and event {tuple(event.shape)}; give one of each "
                    "for every row."
                )
            y = torch.stack([time.double(), event.double()], 1)
        y = as_real_tensor("y", y, device)
        if y.ndim != 2 or y.shape[1] != 2:
            raise ValueError(
                f"The Cox loss takes y as (time, event), or as a matrix of those two columns, but y has "
                f"shape {tuple(y.shape)}."
            )
        return y

    def outputs(self, y: Tensor) -> int:
        return 1

    def encode(self, y: Tensor, outputs: int) -> Tensor:
        """One column of times, in which a censored row's has a minus sign."""
        if y.shape[1:] == (1,):
            return y.detach().to(torch.float64, copy=True)
        time, event = y.detach().double().unbind(1)
        check_finite("time", time)
        if (wrong := (event != 0) & (event != 1)).any():
            raise ValueError(
                f"event holds {event[wrong][0]:g}, but must be 1 for an event and 0 for a censored row; give "
                "y as (time, event), in that order, and write a status of 1 or 2 as status == 2."
            )
        if (time < 0).any():
            raise ValueError(f"time holds {time.min():g}; measure times from each row's start, from 0 up.")
        return time.copysign(event - 0.5)[:, None]

    def _risk_sets(self, y: Any, z: Tensor, sample_weight: Any = None) -> RiskSets:
        is_encoded = isinstance(y, Tensor) and y.shape[1:] == (1,)
        y = self.encode(y if is_encoded else self.read(y, z.device), 1)
        if len(y) != len(z):
            raise ValueError(f"z has {len(z)} rows and y has {len(y)}; give one predictor for each row.")
        return RiskSets(y[:, 0], check_row_weights(sample_weight, len(y), z.device), self.ties == "efron")


def _time_and_event(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fields of a structured array, which are told apart by their dtypes, as their names are free."""
    names = records.dtype.names or ()
    events = [name for name in names if records.dtype[name].kind == "b"]
    if len(names) != 2 or len(events) != 1:
        raise ValueError(
            f"y has the fields {records.dtype}, but needs a boolean event and a time, as in scikit-survival; "
            "or give it as (time, event)."
        )
    (time,) = set(names) - set(events)
    return records[time], records[events[0]]
