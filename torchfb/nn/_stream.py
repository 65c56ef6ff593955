"""What a head keeps of the rows that it has seen: statistics where those suffice, and otherwise the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfb._compat import former_classes
from torchfb._support.checks import check_finite, check_memory
from torchfb.linear._internal import FoldStatistics, Rows, is_sparse, row_keys
from torchfb.nn._features import FeatureMap
from torchfb.nn._sample import HeldOutSample
from torchfb.nn._targets import class_totals, indicators

_WAITING_ROWS = 4000  # in batches' samples; merging them only now and then spares copies
_TARGET_BITS = 0xFF  # of a key: enough to tell a row's copies apart, and too few to change its fold

__getattr__ = former_classes(__name__)


@dataclass(frozen=True)
class Batch:
    """Checked rows.

    Attributes:
        x: The head's inputs.
        y: Class indices, or targets with shape (rows, outputs).
        weights: The sample weights.
        fit_weights: Those times the class weights.
        keys: Each row's key, which gives its fold.
    """

    x: Tensor
    y: Tensor
    weights: Tensor
    fit_weights: Tensor
    keys: Tensor

    @staticmethod
    def join(batches: Sequence[Batch]) -> Batch:
        """The rows of all ``batches``. If any is sparse, the result is."""
        if len(batches) == 1:
            return batches[0]
        xs, *rest = zip(*(vars(batch).values() for batch in batches), strict=True)
        sparse = any(map(is_sparse, xs))
        x = torch.cat([x.to_sparse_coo() for x in xs]).to_sparse_csr() if sparse else torch.cat(xs)
        return Batch(x, *map(torch.cat, rest))

    def targets(self, outputs: int) -> Tensor:
        """What the outputs are fitted to."""
        return indicators(self.y, outputs) if self.y.ndim == 1 else self.y

    def sample(self, classes: int) -> HeldOutSample:
        """The rows that a calibration, or the residuals of a regression, may need."""
        labels, keys, targets = self.y, self.keys, self.weights.new_empty(len(self.keys), 0)
        if self.y.ndim == 2:
            labels, targets, classes = torch.zeros_like(keys), self.y, 1
            keys = keys ^ (row_keys(targets, 0) & _TARGET_BITS)
        totals = class_totals(labels, self.weights, classes)
        return HeldOutSample(self.x, labels, keys, self.weights, targets, totals).kept()


@dataclass(frozen=True)
class RowStream:
    """A summary of rows. Summaries add, across batches and across processes.

    Attributes:
        statistics: Per-fold statistics of the features. Their size does not grow with the rows.
        samples: Some of the rows in ``statistics``.
        batches: Rows that are kept whole, because their loss or their layer needs them again.
        class_totals: The weight of each class in the fit; None unless ``y`` holds class indices.
        flat: Whether regression targets came as a vector.
        multilabel: Whether each output is a yes or no of its own.
        hashed: How many rows were given a fold by their own hash, batch by batch.
        size: The bytes of the inputs in ``batches``.
    """

    statistics: FoldStatistics = field(default_factory=FoldStatistics)
    samples: tuple[HeldOutSample, ...] = ()
    batches: tuple[Batch, ...] = ()
    class_totals: Tensor | None = None
    flat: bool = False
    multilabel: bool = False
    hashed: int = 0
    size: int = 0

    def __bool__(self) -> bool:
        return bool(self.statistics.filled or self.batches)

    def __add__(self, other: RowStream) -> RowStream:
        if not (self and other):
            return self or other
        if (self.classes > 0, self.multilabel) != (other.classes > 0, other.multilabel):
            raise ValueError("y changed between class indices and float targets; keep its dtype, or reset().")
        old, new = (stream.widened(max(self.classes, other.classes)) for stream in (self, other))
        return replace(
            new,
            statistics=old.statistics + new.statistics,
            samples=old.samples + new.samples,
            batches=old.batches + new.batches,
            class_totals=None if old.class_totals is None else old.class_totals + new.class_totals,  # type: ignore[operator]
            hashed=old.hashed + new.hashed,
            size=old.size + new.size,
        )

    @property
    def classes(self) -> int:
        """The number of classes; 0 unless ``y`` holds class indices."""
        return 0 if self.class_totals is None else len(self.class_totals)

    def widened(self, classes: int) -> RowStream:
        """The same rows, among more classes."""
        if self.class_totals is None or classes == self.classes:
            return self
        more = (0, classes - self.classes)
        samples = tuple(replace(sample, totals=pad(sample.totals, more)) for sample in self.samples)
        statistics, totals = self.statistics.widened(classes), pad(self.class_totals, more)
        return replace(self, statistics=statistics, samples=samples, class_totals=totals)

    def reduced(self, layer: FeatureMap, outputs: int, dtype: torch.dtype) -> RowStream:
        """The summary with its batches turned into statistics of ``layer``'s features."""
        statistics, samples = self.statistics, self.samples
        for batch in self.batches:
            rows = Rows(batch.x, batch.targets(outputs), unless_ones(batch.fit_weights))
            statistics = statistics.add(rows, batch.keys, layer.width, lambda x: features(layer, x, dtype))
            samples += (batch.sample(self.classes),)
            if sum(len(sample.keys) for sample in samples[1:]) > _WAITING_ROWS:
                samples = (HeldOutSample.join(samples),)
        return replace(self, statistics=statistics, samples=samples, batches=(), size=0)

    def keeping_last(self) -> RowStream:
        """The summary with its own copy of the last batch, whose memory the caller may reuse."""
        last = self.batches[-1]
        size = self.size + (last.x.values().nbytes * 3 if is_sparse(last.x) else last.x.nbytes)
        remedy = "use fewer rows, or the squared loss on a fixed layer, which keeps only statistics"
        check_memory("Keeping these rows", 2 * size, last.x.device, remedy)  # joining them doubles it
        copy = Batch(*(tensor.clone() for tensor in vars(last).values()))
        return replace(self, batches=(*self.batches[:-1], copy), size=size)

    def to(self, device: torch.device | str) -> RowStream:
        """The same summary on ``device``."""
        return replace(
            _moved(self, device),
            statistics=self.statistics.to(device),
            samples=tuple(_moved(sample, device) for sample in self.samples),
            batches=tuple(_moved(batch, device) for batch in self.batches),
        )

    def state(self) -> dict[str, Tensor]:
        """Named tensors, for a model file or a pickle."""
        sections = {
            "folds": self.statistics.state(),
            "sample": vars(HeldOutSample.join(self.samples)) if self.samples else {},
            "rows": vars(Batch.join(self.batches)) if self.batches else {},
            "stream": {k: v for k, v in vars(self).items() if isinstance(v, Tensor | int)},
        }
        tensors = {f"{section}.{k}": v for section, part in sections.items() for k, v in part.items()}
        tensors |= {k: torch.tensor(v, device="cpu") for k, v in tensors.items() if isinstance(v, int)}
        # CSR has no deepcopy.
        return {k: v.to_sparse_coo() if is_sparse(v) else v for k, v in tensors.items()}

    @staticmethod
    def from_state(state: Mapping[str, Tensor]) -> RowStream:
        """The inverse of :meth:`state`."""
        sections: dict[str, dict[str, Any]] = {"folds": {}, "sample": {}, "rows": {}, "stream": {}}
        for key, value in state.items():
            section, _, name = key.partition(".")
            sections[section][name] = value.to_sparse_csr() if is_sparse(value) else value
        return RowStream(
            FoldStatistics.from_state(sections["folds"]),
            (HeldOutSample(**sections["sample"]),) if sections["sample"] else (),
            (Batch(**sections["rows"]),) if sections["rows"] else (),
            **{name: value if value.ndim else value.item() for name, value in sections["stream"].items()},
        )


def features(layer: FeatureMap, x: Tensor, dtype: torch.dtype) -> Tensor:
    """``layer``'s outputs for a fit, which must be finite."""
    outputs = layer(x.to(dtype))
    check_finite("The hidden layer's output", outputs.values() if is_sparse(outputs) else outputs)
    return outputs


def unless_ones(weights: Tensor) -> Tensor | None:
    """None where all are 1, which spares the solvers a pass over the rows."""
    return None if (weights == 1).all() else weights


Holder = TypeVar("Holder", Batch, HeldOutSample, RowStream)


def _moved(holder: Holder, device: torch.device | str) -> Holder:
    tensors: dict[str, Any] = {k: v.to(device) for k, v in vars(holder).items() if isinstance(v, Tensor)}
    return replace(holder, **tensors)
