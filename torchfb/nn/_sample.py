"""The rows on which a head is calibrated. They stay in memory, and are never saved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfb._compat import former_classes
from torchfb.linear._internal import KEY_BITS, Fit, Rows, fold_of, join_rows, row_keys, take_rows
from torchfb.losses import Loss
from torchfb.nn._features import FeatureMap
from torchfb.nn._targets import class_totals

_SAMPLE_ROWS, _LEAST_PER_CLASS = 2000, 10  # a calibration has one parameter for each class, and one more
_ENOUGH = 0.75  # of a sample: the rest is not worth another solve
_ROUND_OFF = 1e-9  # of a sum of weights
_TARGET_BITS = 0xFF  # of a key: enough to tell a row's copies apart, and too few to change its fold

__getattr__ = former_classes(__name__)


@dataclass(frozen=True)
class HeldOutSample:
    """For each class, the distinct rows with the smallest keys. No order, batching or sharing changes them.

    Small keys are in the first folds, so a sample from many rows is held out of a single solve.

    Attributes:
        inputs: The rows.
        labels: Their classes; 0 in regression.
        keys: Their keys.
        weights: Their sample weights, summed over copies.
        targets: Their targets in regression. For classes it has no columns.
        totals: The sample weight of each class among all the rows seen.
    """

    inputs: Tensor
    labels: Tensor
    keys: Tensor
    weights: Tensor
    targets: Tensor
    totals: Tensor

    @staticmethod
    def join(samples: Sequence[HeldOutSample]) -> HeldOutSample:
        """The sample of all the rows that ``samples`` were drawn from."""
        *rows, totals = zip(*(vars(sample).values() for sample in samples), strict=True)
        inputs, labels, keys, weights, targets = map(join_rows, rows)
        return HeldOutSample(inputs, labels, keys, weights, targets, torch.stack(totals).sum(0)).thinned()

    @staticmethod
    def of(batch: Rows, classes: int) -> HeldOutSample:
        """A copy to :meth:`join` later. Thinning reads from the device, so few rows are left for then."""
        sample = HeldOutSample.of_all(batch, classes)
        return (
            sample.thinned()
            if len(batch) > _SAMPLE_ROWS
            else sample.map(lambda part: part.to(batch.device, copy=True))
        )

    @staticmethod
    def of_all(batch: Rows, classes: int) -> HeldOutSample:
        """Every row of the batch."""
        assert batch.keys is not None
        labels, keys, targets = batch.targets, batch.keys, batch.targets
        weights = batch.weights_or_ones
        if classes:
            targets = weights.new_empty(len(keys), 0)
        else:
            labels = torch.zeros_like(keys)
            if len(keys):
                keys = keys ^ (row_keys(targets, 0) & _TARGET_BITS)
        totals = class_totals(labels, weights, classes or 1)
        return HeldOutSample(batch.features, labels, keys, weights, targets, totals)

    def emptied(self) -> HeldOutSample:
        """The totals alone."""
        return self[self.keys.new_empty(0)].map(Tensor.to_dense)

    def as_rows(self) -> Rows:
        """With class indices as targets where there are classes."""
        return Rows(
            self.inputs, self.targets if self.targets.shape[1] else self.labels, self.weights, keys=self.keys
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> HeldOutSample:
        """The sample with ``function`` applied to each of its tensors."""
        return HeldOutSample(*map(function, vars(self).values()))

    def is_consistent(self, in_features: int, outputs: int, classes: int) -> bool:
        """Whether a loaded sample is finite, and its tensors agree with each other and with these sizes."""
        rows = self.keys.shape[:1]
        shapes = [(*rows, in_features), rows, rows, rows, (*rows, 0 if classes else outputs), (classes or 1,)]
        pairs = zip(vars(self).values(), shapes, strict=True)
        if not all(tensor.shape == shape and tensor.isfinite().all() for tensor, shape in pairs):
            return False
        return not ((self.labels < 0) | (self.labels >= len(self.totals)) | (self.weights < 0)).any()

    def thinned(self) -> HeldOutSample:
        """The sample of these rows: a copy of each class's share of them."""
        counted = self.weights.nonzero()[:, 0]
        names, entry = self.names[counted].unique(return_inverse=True)
        weights = self.weights.new_zeros(len(names)).index_add_(0, entry, self.weights[counted])
        rows = torch.empty_like(names).scatter_reduce_(0, entry, counted, "amin", include_self=False)
        kept = (_ranks(names >> KEY_BITS) < self._quota).nonzero()[:, 0]
        return replace(self[rows[kept]], weights=weights[kept])

    def __getitem__(self, index: Tensor) -> HeldOutSample:
        rows = {name: take_rows(value, index) for name, value in vars(self).items() if name != "totals"}
        return replace(self, **rows)

    def in_few_folds(self) -> HeldOutSample:
        """Without the last folds, where the others hold most of the rows and enough of each class."""
        if self.is_whole or not len(self.keys):
            return self
        folds = fold_of(self.keys)
        last = folds.where(_ranks(self.labels) < _LEAST_PER_CLASS, 0).max()
        return self[(folds <= last.maximum(folds.sort().values[int(_ENOUGH * len(folds))])).nonzero()[:, 0]]

    @property
    def is_whole(self) -> bool:
        """Whether it holds every distinct row."""
        return bool(self.weights.sum() >= (1 - _ROUND_OFF) * self.totals.sum())

    def fair_weights(self) -> Tensor:
        """Weights of the same sum that give each class its share of all the rows."""
        held = class_totals(self.labels, self.weights, len(self.totals))
        return self.weights * (self.totals / held)[self.labels] * (held.sum() / self.totals.sum())

    @property
    def names(self) -> Tensor:
        """A number for each distinct row and class."""
        return self.labels << KEY_BITS | self.keys

    @property
    def _quota(self) -> int:
        return max(_LEAST_PER_CLASS, _SAMPLE_ROWS // len(self.totals))


def held_out_residuals(
    found: Fit, data: object, sample: HeldOutSample, layer: FeatureMap, loss: Loss, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """A regression's residuals (rows, outputs), each from a solve without its fold, and their weights."""
    if isinstance(data, Rows):  # they have their offsets, which the sample lacks
        assert data.keys is not None
        rows = data[data.keys.argsort()[:_SAMPLE_ROWS]].read()
    else:
        few = sample.in_few_folds()
        rows = Rows(layer(few.inputs.to(dtype)), few.targets, few.weights, keys=few.keys)
    assert rows.keys is not None
    outputs = found.held_out(rows.features, rows.keys) + (0 if rows.offset is None else rows.offset)
    return rows.targets - loss.mean(outputs), rows.weights_or_ones


def _ranks(labels: Tensor) -> Tensor:
    """Each row's place within its class, for sorted ``labels``."""
    return torch.arange(len(labels), device=labels.device) - torch.searchsorted(labels, labels)
