"""Making a trained model smaller from unlabelled inputs alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

from torch import Tensor, nn

from torchfb._support.checks import check_range, warn
from torchfb._support.precision import check_float64
from torchfb.pruning._layers import Exclude, excluded_layers, listed, owner
from torchfb.pruning._lockstep import Calibration
from torchfb.pruning._one_shot import ChannelPruner, WeightPruner
from torchfb.pruning._report import REPORTS, Report, output_error
from torchfb.pruning._resize import finished_copy
from torchfb.pruning._running import Forward, Model, call, inspecting, working_copy
from torchfb.pruning._targets import check_target, nothing_to_prune
from torchfb.pruning._tracing import Trace
from torchfb.result import DataWarning


def compress(
    model: Model,
    batches: Iterable[Any],
    target: float | str,
    *,
    unit: Literal["weights", "channels"] = "weights",
    allocate: Literal["parameters", "multiplications"] | None = None,
    residual: bool = False,
    exclude: Exclude = (),
    forward: Forward | None = None,
    mask: Callable[[Any], Tensor | None] | None = None,
    held_out: float = 0.1,
) -> Model:
    """A narrower or sparse copy of a trained model, made with no labels and no training.

    Layer by layer, it chooses what to remove, and refits what stays by least squares, so that the layer's
    outputs on the batches stay close to the original's. :func:`report` tells what it did.

    Args:
        model: Any module, in any floating dtype. It is not changed.
        batches: Inputs like those that the model will see, on its device. Each is a tensor, a tuple of
            arguments or a dict of keyword arguments. All are held in memory, with one layer's activations.
        target: The share that goes, or a pattern of weights such as ``"2:4"``.
        unit: ``"channels"`` removes filters, MLP units and attention heads, so the copy is smaller and
            faster. ``"weights"`` sets single weights to zero.
        allocate: By default each layer loses the same share. With this, as many parameters or multiplications
            go in all, from where they change the model's outputs least. It takes about twice as long.
        residual: Whether to remove channels that residual connections tie together, too.
        exclude: Modules, or their names, that keep all their output channels or weights. Names may hold
            wildcards, as ``"*.self_attn"``.
        forward: Runs a batch, as ``forward(model, batch)``, and returns the outputs that matter.
        mask: Maps a batch to a tensor that is zero at its padding. By default, a dict's ``"attention_mask"``.
        held_out: The share of the batches that is used only to measure the error. It is rounded up, but
            leaves one batch to fit on.

    Returns:
        A model of the same class, dtype and device, in the same mode.

    Raises:
        ValueError: Nothing in the model can be pruned in this way, or its activations are not finite.

    Warns:
        TorchfbWarning: Before the work starts, some layers cannot be pruned. After it, the result needs
            :func:`resize` to load.
        DataWarning: The batches gave a layer fewer rows than it has weights for each output.
    """
    checked, excluded = check_target(target, unit), excluded_layers(model, exclude)
    if allocate not in (None, "parameters", "multiplications"):
        raise ValueError(f"allocate must be None, 'parameters' or 'multiplications', not {allocate!r}.")
    if allocate and isinstance(target, str):
        raise ValueError(
            f"The pattern {target!r} leaves no share to allocate; give a share, or no allocate=."
        )
    fitting, spare = _split(batches, check_range("held_out", held_out, 0, 1, "[)"))
    calibration = Calibration(fitting, forward or _call_with_advice, mask or _attention_mask)
    with inspecting(model):
        check_float64(next(model.parameters()).device)
        trace = Trace(model, fitting[0], calibration.forward)
        if unit == "channels":
            pruner: ChannelPruner | WeightPruner = ChannelPruner(trace, float(target), excluded, residual)
        else:
            pruner = WeightPruner(trace, checked, excluded)
        if not pruner.layers:
            raise nothing_to_prune(unit, target)
        refitted = pruner.run(calibration, allocate)
        small = finished_copy(model, refitted, pruner.removed_slices())
        error = output_error(trace.model, working_copy(small), replace(calibration, batches=spare))
    if pruner.underdetermined:
        warn(
            f"The batches gave fewer rows than inputs to {listed(map(owner, pruner.underdetermined))}, so "
            f"the refit may not hold on other data. Pass at least {max(pruner.underdetermined.values()):.1f} "
            "times as many.",
            DataWarning,
        )
    counts = (_parameters(each, nonzero=unit == "weights") for each in (model, small))
    REPORTS[small] = Report(pruner.widths(small), next(counts), next(counts), error, len(spare))
    return small


def _split(batches: Iterable[Any], share: float) -> tuple[list[Any], list[Any]]:
    """The batches to fit on, and those held out, which are evenly spread in case they are sorted."""
    if isinstance(batches, Tensor | Mapping | str) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches must be a list or a loader of batches, not a {type(batches).__name__}; pass "
            "x.split(32), or [batch]."
        )
    if not (batches := list(batches)):
        raise ValueError("batches is empty; give at least one batch of inputs.")
    count = min(len(batches) - 1, -int(-share * len(batches) * (1 - 1e-12) // 1))
    spare = {(2 * number + 1) * len(batches) // (2 * count) for number in range(count)}
    return [x for number, x in enumerate(batches) if number not in spare], [batches[n] for n in sorted(spare)]


def _call_with_advice(model: nn.Module, batch: Any) -> Any:
    try:
        return call(model, batch)
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"The model does not take a batch that is a {type(batch).__name__}. If batches also hold "
            f"labels, pass forward=lambda model, batch: model(batch[0]). The model's error: {error}"
        ) from error


def _attention_mask(batch: Any) -> Tensor | None:
    return batch.get("attention_mask") if isinstance(batch, Mapping) else None


def _parameters(model: nn.Module, nonzero: bool) -> int:
    return sum(int(x.count_nonzero()) if nonzero else x.numel() for x in model.parameters())
