"""One pass over a model's layers, which removes channels or weights and refits what stays."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator

import torch
from torch import Tensor, nn

from torchfb._support.monitor import ProgressBar
from torchfb.linear._internal import check_gram_memory
from torchfb.prox import NM, Sparsity
from torchfb.pruning._allocation import allocate, sensitivities
from torchfb.pruning._channels import Channels, find_channels, removed_slices
from torchfb.pruning._layers import owner, weights_of
from torchfb.pruning._lockstep import Calibration, as_matrix, layer_statistics
from torchfb.pruning._refit import Regression
from torchfb.pruning._rehearsal import obstacles, some_units, warn_of_whole
from torchfb.pruning._running import light_copy
from torchfb.pruning._targets import computed_weights, suits
from torchfb.pruning._tracing import Axis, Layer, Trace

_LEAST_KEPT = 0.2  # of what an even share would keep: beyond that, a layer's quadratic model is not trusted
_STEPS = 200  # in which a layer's weights are offered to an allocation
_NO_REGRESSION = "they are grouped or transposed convolutions, or feed one"


class Pruner(ABC):
    """What removing channels and removing weights share.

    Attributes:
        layers: The layers that are refitted, in the order of their use.
        underdetermined: For each layer with too few rows, how many times as many it needs.
    """

    layers: list[Layer]
    _weighs_outputs = False  # by their sensitivities, even with no budget to allocate

    def __init__(self, trace: Trace) -> None:
        self.underdetermined: dict[str, float] = {}
        self._trace, self._model = trace, light_copy(trace.model)
        self._rows: dict[str, int] = defaultdict(int)
        self._importance: dict[str, Tensor] = {}

    def run(self, calibration: Calibration, budget: str | None) -> nn.Module:
        """A working copy with the new weights, in which nothing reads the removed channels."""
        for weight in map(self._old_weight, self.layers):
            check_gram_memory(weight.shape[1], weight.device)
        if budget or self._weighs_outputs:
            self._importance = sensitivities(self._trace.model, self.layers, calibration)
        if budget and not self._importance:
            raise ValueError("allocate= needs the outputs' gradients; see that forward does not detach them.")
        self._plan(calibration, budget)
        for layer, regression in self._regressions(self.layers, calibration, self._model, "refitting layers"):
            self._rows[layer.name] = regression.rows
            matrix = self._refit(layer, regression)
            if (columns := int(matrix.any(0).sum())) > regression.rows:
                self.underdetermined[layer.name] = math.ceil(10 * columns / regression.rows) / 10
            weight = self._model.get_parameter(layer.name)
            shaped = matrix.view(weight.movedim(layer.outputs.dim, 0).shape).movedim(0, layer.outputs.dim)
            weight.data = torch.empty_like(weight).copy_(shaped)
            intercept = regression.intercept(as_matrix(weight, layer))  # for the weight as it was rounded
            if layer.bias is not None:
                bias = self._model.get_parameter(layer.bias)
                bias.data = (bias + intercept).to(bias.dtype)
            elif _has_intercept(layer):
                mean = self._model.get_buffer(layer.norm or "")
                mean.data = (mean - intercept).to(mean.dtype)
        if missed := [layer.name for layer in self.layers if layer.name not in self._rows]:
            raise ValueError(f"The batches give {missed[0]} no rows; see that mask= leaves some positions.")
        return self._model

    def removed_slices(self) -> dict[Axis, Tensor]:
        """The indices that are to be cut out, along each axis."""
        return {}

    @abstractmethod
    def widths(self, small: nn.Module) -> dict[str, tuple[int, int, int]]:
        """For each pruned layer: what it had, what it has in ``small``, and the rows of its refit."""

    @abstractmethod
    def _plan(self, calibration: Calibration, budget: str | None) -> None:
        """Settle what needs a view of the whole model."""

    @abstractmethod
    def _refit(self, layer: Layer, regression: Regression) -> Tensor:
        """The layer's new weight, as (outputs, columns)."""

    def _old_weight(self, layer: Layer) -> Tensor:
        return as_matrix(self._trace.model.get_parameter(layer.name), layer)

    def _regressions(
        self, layers: list[Layer], calibration: Calibration, changing: nn.Module | None, label: str
    ) -> Iterator[tuple[Layer, Regression]]:
        with ProgressBar(label, len(layers)) as bar:
            for done, (layer, parts) in enumerate(
                layer_statistics(self._trace.model, changing, layers, calibration), 1
            ):
                if not all(
                    part.gram.diagonal().isfinite().all() and part.squares.isfinite().all() for part in parts
                ):
                    raise ValueError(
                        f"The inputs of {owner(layer.name)} are not finite for some batch; remove NaN from "
                        "the batches, or use bfloat16 or float32 if float16 overflows."
                    )
                yield layer, Regression(parts, self._old_weight(layer), _has_intercept(layer))
                bar.update(done)


class ChannelPruner(Pruner):
    """Removes a share of the units of each set of channels, and refits the layers around them."""

    _weighs_outputs = True

    def __init__(self, trace: Trace, share: float, excluded: Collection[str], residual: bool) -> None:
        super().__init__(trace)
        found = [c for c in find_channels(trace, excluded) if residual or not c.is_residual]
        counts = {c: min(round(share * c.count), c.count - 1) for c in found}
        failed = {c: _NO_REGRESSION for c in found if not all(layer.is_regression for layer in c.readers)}
        failed |= obstacles(
            trace, {c: some_units(c, max(1, counts[c])) for c in found if c.count > 1 or c.obstacle}
        )
        warn_of_whole(computed_weights(trace.model, excluded) | {c.root: why for c, why in failed.items()})
        self._counts = {c: n for c, n in counts.items() if c not in failed and c.count > 1}
        self._removal: dict[Channels, Tensor] = {}
        self._read_by: dict[str, list[Channels]] = defaultdict(list)
        for channels in self._counts:
            for reader in channels.readers:
                self._read_by[reader.name].append(channels)
        # The layers that make the channels are refitted too, once there is an earlier error to make up for.
        own = {weight.name for weight in weights_of(trace.model)}
        makers = {m.name for channels in self._counts for m in channels.makers if m.is_regression} & own
        self.layers = []
        for layer in trace.layers.values():
            if not layer.only_trains and (
                layer.name in self._read_by or (self.layers and layer.name in makers)
            ):
                self.layers.append(layer)

    def removed_slices(self) -> dict[Axis, Tensor]:
        return removed_slices(self._removal)

    def widths(self, small: nn.Module) -> dict[str, tuple[int, int, int]]:
        return {
            c.root: (c.count, c.count - len(self._removal[c]), self._rows[c.readers[0].name])
            for c in self._counts
            if c in self._removal
        }

    def _plan(self, calibration: Calibration, budget: str | None) -> None:
        """Rank the units on the original model, where several layers read them or a budget is allocated."""
        ranked = [channels for channels in self._counts if budget or len(channels.readers) > 1]
        readers = [layer for layer in self.layers if not set(self._read_by[layer.name]).isdisjoint(ranked)]
        if not ranked:
            return
        costs = {
            channels: torch.zeros(channels.count, dtype=torch.float64, device="cpu") for channels in ranked
        }
        for layer, regression in self._regressions(readers, calibration, None, "ranking channels"):
            for channels in set(self._read_by[layer.name]).intersection(ranked):
                order, added = regression.elimination(
                    self._columns(channels, layer), channels.count, self._importance.get(layer.name)
                )
                costs[channels][order] += added.cummax(0).values
        if budget:
            savings = {channels: self._saving(channels, budget) for channels in ranked}
            most = {c: c.count - math.ceil(_LEAST_KEPT * (c.count - self._counts[c])) for c in ranked}
            total = sum(savings[channels] * count for channels, count in self._counts.items())
            self._counts = allocate({c: costs[c].sort().values[: most[c]] for c in ranked}, savings, total)
        for channels in ranked:
            if len(channels.readers) > 1:
                self._removal[channels] = costs[channels].argsort(stable=True)[: self._counts[channels]]

    def _refit(self, layer: Layer, regression: Regression) -> Tensor:
        old = self._old_weight(layer)
        kept = torch.ones(old.shape[1], dtype=torch.bool, device="cpu")
        for channels in self._read_by[layer.name]:
            columns = self._columns(channels, layer)
            if channels not in self._removal:
                self._removal[channels], _ = regression.elimination(
                    columns, self._counts[channels], self._importance.get(layer.name)
                )
            kept[columns[self._removal[channels]]] = False
        return regression.on(kept.nonzero()[:, 0].to(old.device))

    def _columns(self, channels: Channels, reader: Layer) -> Tensor:
        """Each unit's columns in the reader's matrix: a filter has one for each place of its kernel."""
        area = self._trace.model.get_parameter(reader.name).shape[2:].numel()
        return (channels.slices[reader.inputs][..., None] * area + torch.arange(area, device="cpu")).flatten(
            1
        )

    def _saving(self, channels: Channels, budget: str) -> float:
        """The weights that go with one unit, or their multiplications."""
        saving = 0.0
        for (name, dim), indices in channels.slices.items():
            if name in self._trace.layers:
                weight, uses = self._trace.model.get_parameter(name), _uses(self._trace.layers[name], budget)
                saving += uses * indices.shape[1] * weight.numel() / weight.shape[dim]
        return saving


class WeightPruner(Pruner):
    """Brings each layer to a share of zeros, or to a pattern."""

    def __init__(self, trace: Trace, target: float | NM, excluded: Collection[str]) -> None:
        super().__init__(trace)
        whole, self._target, chosen = computed_weights(trace.model, excluded), target, set()
        for weight in weights_of(trace.model):
            if weight.parameter is None or owner(weight.name) in excluded or not suits(target, weight):
                continue
            if weight.name not in trace.layers or trace.layers[weight.name].only_trains:
                whole[owner(weight.name)] = (
                    "the first batch does not use them as linear or convolutional layers"
                )
            elif not trace.layers[weight.name].is_regression:
                whole[owner(weight.name)] = "they are grouped or transposed convolutions"
            else:
                chosen.add(weight.name)
        warn_of_whole(whole, "stay dense")
        self.layers = [layer for layer in trace.layers.values() if layer.name in chosen]
        self._shares: dict[str, float] = {}

    def widths(self, small: nn.Module) -> dict[str, tuple[int, int, int]]:
        def nonzero(model: nn.Module, name: str) -> int:
            return int(model.get_parameter(name).count_nonzero())

        return {
            name: (nonzero(self._trace.model, name), nonzero(small, name), rows)
            for name, rows in self._rows.items()
        }

    def _plan(self, calibration: Calibration, budget: str | None) -> None:
        if budget is None or isinstance(share := self._target, NM):
            return
        costs, savings = {}, {}
        most = math.ceil(_STEPS * (1 - _LEAST_KEPT * (1 - share)))
        for layer, regression in self._regressions(self.layers, calibration, None, "ranking weights"):
            saliency = regression.saliency(self._importance[layer.name]).flatten().sort().values
            places = (torch.arange(most, device=saliency.device) + 0.5) * len(saliency) / _STEPS
            costs[layer.name] = (saliency[places.long()] * len(saliency) / _STEPS).cpu()
            savings[layer.name] = _uses(layer, budget) * len(saliency) / _STEPS
        steps = allocate(costs, savings, share * _STEPS * sum(savings.values()))
        self._shares = {name: count / _STEPS for name, count in steps.items()}

    def _refit(self, layer: Layer, regression: Regression) -> Tensor:
        target, weight = self._target, self._model.get_parameter(layer.name).movedim(layer.outputs.dim, 0)
        if isinstance(target, NM):
            return regression.under(NM(target.n, target.m, dim=1), weight.shape)
        return regression.under(Sparsity(self._shares.get(layer.name, target)), weight.shape)


def _has_intercept(layer: Layer) -> bool:
    """Whether the layer has a bias, or else a BatchNorm that alone reads its output."""
    return layer.bias is not None or (layer.norm is not None and layer.uses == 1)


def _uses(layer: Layer, budget: str) -> int:
    """How often each of the layer's weights counts in a budget."""
    return layer.positions if budget == "multiplications" else 1
