"""Running all batches through a model together, one layer at a time, to gather each layer's statistics.

Every batch runs in a coroutine that pauses before each layer of interest. Once all have paused, the layer can
be refitted, and they go on through its new weights. So each batch passes the model once, whatever its
architecture.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchfb.linear._internal import Rows, Statistics
from torchfb.pruning._products import Product, Products
from torchfb.pruning._running import Forward
from torchfb.pruning._tracing import Layer

_ROWS_PER_COLUMN = 64  # a sample of this many leaves an error of under 2% above the least
_LEAST_ROWS = 4096
_VALIDATE_EVERY = 4  # batches
_WEAK_GAIN = 0.1  # of the typical one: a BatchNorm channel below it is not asked to correct the stream


@dataclass(frozen=True)
class Calibration:
    """Batches, how to run one, and how to find the positions in it that are not padding."""

    batches: Sequence[Any]
    forward: Forward
    mask: Callable[[Any], Tensor | None]


def unpadded(mask: Tensor | None, positions: torch.Size) -> Tensor:
    """The flat numbers of the real positions, on the CPU. A mask of another shape says nothing of them."""
    if mask is not None and mask.numel() == positions.numel():
        is_transposed = mask.ndim == 2 and positions == mask.shape[::-1] != mask.shape
        return (mask.T if is_transposed else mask).flatten().cpu().nonzero()[:, 0]
    return torch.arange(positions.numel(), device="cpu")


def as_matrix(weight: Tensor, layer: Layer) -> Tensor:
    """A layer's weight, as (outputs, columns)."""
    return weight.detach().movedim(layer.outputs.dim, 0).flatten(1)


def layer_statistics(
    original: nn.Module, changing: nn.Module | None, layers: Sequence[Layer], calibration: Calibration
) -> Iterator[tuple[Layer, list[Statistics]]]:
    """For each layer that the batches reach: its inputs in one model, against its outputs in the original.

    Args:
        original: The model whose layers' outputs, less their biases, are the targets. Where a layer adds to a
            residual stream, the targets also make up for that stream's error so far.
        changing: The model whose inputs are the features, or None for the original. The caller may change
            each layer's parameters when it is yielded.
        layers: The layers, in the order of their use.
        calibration: The batches.

    Yields:
        A layer, and the statistics of most of its rows; then those of the rest, if there are enough batches.
    """
    batches, generator = calibration.batches, torch.Generator().manual_seed(0)
    pending = {layer.name: layer for layer in layers}
    masks = [calibration.mask(batch) for batch in batches]
    with ExitStack() as stack:
        theirs = _start(original, pending, calibration, stack)
        ours = theirs if changing is None else _start(changing, pending, calibration, stack)
        for layer in layers:
            weight = as_matrix(original.get_parameter(layer.name), layer)
            parts: dict[bool, Statistics] = {}
            most = max(_LEAST_ROWS, _ROWS_PER_COLUMN * weight.shape[1]) // len(batches) + 1
            waiting = [run for run in dict.fromkeys(ours + theirs) if run.reaches(layer)]
            for number, (our, their) in enumerate(zip(ours, theirs, strict=True)):
                if our in waiting and len(
                    rows := _rows(layer, weight, our, their, masks[number], most, generator)
                ):
                    is_validation, new = (number + 1) % _VALIDATE_EVERY == 0, Statistics.of(rows)
                    parts[is_validation] = parts[is_validation].merge(new) if is_validation in parts else new
            if parts:
                yield layer, [parts[key] for key in sorted(parts)]
            del pending[layer.name]


class _Run:
    """One batch on its way through a model.

    Attributes:
        product: The product before which it has paused.
        streams: The residual streams that it has passed and that layers have yet to add to.
    """

    product: Product | None

    def __init__(self, model: nn.Module, pending: Mapping[str, Layer], forward: Forward, batch: Any) -> None:
        from greenlet import greenlet

        def pause(product: Product) -> Tensor:
            if product.name in pending:
                self.product = product
                self.coroutine.parent.switch()
                self.product = None
                self.streams.pop(pending_streams.get(product.name), None)
            return product.compute()

        def run() -> None:
            with Products(model, pause):
                forward(model, batch)

        pending_streams = {name: layer.stream for name, layer in pending.items()}
        self.product = None
        self.streams: dict[str | None, Tensor] = {}
        self.coroutine: Any = greenlet(run)
        self._pending = pending

    def reaches(self, layer: Layer) -> bool:
        """Go on past the layers that are finished, and say whether this is the next."""
        while not self.coroutine.dead and (self.product is None or self.product.name not in self._pending):
            self.coroutine.switch()
        return self.product is not None and self.product.name == layer.name


def _start(
    model: nn.Module, pending: Mapping[str, Layer], calibration: Calibration, stack: ExitStack
) -> list[_Run]:
    from greenlet import getcurrent

    runs = [_Run(model, pending, calibration.forward, batch) for batch in calibration.batches]
    by_coroutine = {run.coroutine: run for run in runs}

    def keep(name: str, _: nn.Module, args: Any) -> None:
        by_coroutine[getcurrent()].streams[name] = args[0]

    for name in {layer.stream for layer in pending.values() if layer.stream is not None}:
        stack.enter_context(model.get_submodule(name).register_forward_pre_hook(partial(keep, name)))
    for run in runs:
        stack.callback(run.coroutine.throw)  # which unwinds a paused run
    return runs


def _rows(
    layer: Layer,
    weight: Tensor,
    our: _Run,
    their: _Run,
    mask: Tensor | None,
    most: int,
    generator: torch.Generator,
) -> Rows:
    """At most ``most`` rows of one batch."""
    assert our.product is not None
    if not their.reaches(layer) or their.product.input.shape != our.product.input.shape:  # type: ignore[union-attr]
        their = our  # the models route this batch differently
    assert their.product is not None
    patches, dim = our.product.patches(), our.product.channel_dim
    positions = patches.shape[:dim]
    chosen = unpadded(mask, positions)
    if len(chosen) > most:
        chosen = chosen[torch.randperm(len(chosen), generator=generator, device="cpu")[:most]].sort().values
    index = tuple(part.to(patches.device) for part in torch.unravel_index(chosen, positions or (1,)))
    dtype = torch.promote_types(weight.dtype, torch.float32)

    def rows(x: Tensor) -> Tensor:
        return (x if positions else x[None])[index].flatten(1).to(dtype)

    features = rows(patches)
    targets = (features if their is our else rows(their.product.patches())) @ weight.to(dtype).T
    streams = [run.streams.get(layer.stream) for run in (their, our)]
    if their is not our and all(
        x is not None and x.numel() == positions.numel() * len(weight) for x in streams
    ):
        right, wrong = (rows(x.movedim(dim, -1).reshape(*positions, -1)) for x in streams)  # type: ignore[union-attr]
        gain = torch.ones_like(targets[0]) if layer.gain is None else layer.gain.to(dtype)
        targets += (right - wrong) * (gain / (gain**2 + _WEAK_GAIN**2 * gain.square().mean())).nan_to_num()
    return Rows(features, targets)
