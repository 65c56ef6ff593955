"""A random or learned hidden layer, and a sparse linear read-out that is solved, not trained."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchfb._support.checks import check_count, check_memory, check_range, warn
from torchfb._support.distributed import ProcessGroup, gather
from torchfb.linear._internal import Rows, Strength, is_sparse, take_rows
from torchfb.losses import Loss
from torchfb.methods import Method
from torchfb.nn._features import (
    Activation,
    FeatureMap,
    RandomLayer,
    activation_function,
    random_weights,
    tensors_of,
)
from torchfb.nn._head import Head
from torchfb.nn._importance import shuffling_shares
from torchfb.nn._learned import ROWS_PER_CENTRE, SAMPLE_ROWS, LearnedLayer
from torchfb.nn._sample import HeldOutSample
from torchfb.nn._stream import RowStream, with_indicators
from torchfb.prox import Penalty
from torchfb.result import TorchfbWarning

_SATURATION_ROWS = 128  # enough to tell a half from a tenth
_LEARNED = tuple(field.name for field in fields(LearnedLayer))


class ELMHead(Head):
    """An extreme learning machine: ``activation(x @ Wᵀ + b) @ weightᵀ + bias``, with random W and b.

    ``fit`` reads the data once and solves a LASSO for ``weight``, on one-hot targets for classes.

    Args:
        in_features: The number of inputs.
        hidden_features: The number of hidden units; None gives a sparse linear probe on the inputs.
        out_features: The number of classes or of targets. One output also serves two classes.
        lam: The strength of the penalty, on a sum over rows; ``"cv"`` cross-validates it in the same pass.
        l2: The squared-L2 strength, or ``"cv"``.
        activation: sigmoid, tanh, relu, gelu, silu, softplus, sin, gaussian or identity; or any callable.
        bias: Whether the output has an unpenalised intercept.
        init: ``"scaled"`` divides the random weights by √fan-in; ``"uniform"`` is U(−1, 1), as in the papers.
            ``"learned"`` has radial units instead, at most one for every three rows, in a metric that the fit
            learns. It takes no ``activation`` or ``direct``, and holds the inputs in memory until the solve.
        method: The solver, as for :func:`torchfb.lasso`.
        seed: For the hidden layer and the folds. None draws a random layer from torch's global stream.
        task: ``"classification"`` or ``"regression"``; by default integer ``y`` means classes.
        direct: If above 0, the inputs times this factor also feed the output, after the hidden units.
        loss: As for :class:`torchfb.LinearHead`. Any but the squared one holds the features in memory.
        penalty: As for :class:`torchfb.LinearHead`; the L1 norm by default. ``prox.GroupL2(1.0)`` removes
            whole hidden units.

    Attributes:
        weight: The read-out, with shape (out_features, features). It can be fine-tuned after the fit.
        bias: The output's intercept, or None.
        importance: Of a learned layer: each input's share in how far the outputs move when it is shuffled.
    """

    hidden_weight: Tensor
    hidden_bias: Tensor
    importance: Tensor

    def __init__(
        self,
        in_features: int,
        hidden_features: int | None,
        out_features: int,
        lam: Strength = "cv",
        l2: Strength = 0.0,
        activation: str | Activation = "sigmoid",
        bias: bool = True,
        init: Literal["scaled", "uniform", "learned"] = "scaled",
        method: str | Method = "auto",
        seed: int | None = None,
        *,
        task: Literal["classification", "regression"] | None = None,
        direct: float = 0.0,
        loss: str | Loss = "squared",
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(in_features, out_features, loss, penalty, lam, l2, method, seed, task)
        self.hidden_features = (
            None if hidden_features is None else check_count("hidden_features", hidden_features)
        )
        self.direct = check_range("direct", direct, ends="[)")
        activation_function(activation)
        if init not in ("scaled", "uniform", "learned"):
            raise ValueError(f"init must be 'scaled', 'uniform' or 'learned', not {init!r}.")
        if init == "learned" and (hidden_features is None or direct or activation != "sigmoid"):
            raise ValueError(
                "init='learned' needs a number of hidden_features, and takes no activation or direct."
            )
        self.activation, self.init, self._built_units = activation, init, self.hidden_features or 0
        layer: FeatureMap
        if init == "learned":
            if (device := torch.get_default_device()).type != "meta":
                size = 4 * self._built_units * (self.in_features + self.out_features)
                check_memory(
                    f"A layer of {hidden_features:,} units", size, device, "use fewer hidden_features"
                )
            layer = LearnedLayer.empty(self.in_features, self._built_units)
        else:
            layer = self._random_layer(*random_weights(self.in_features, self._built_units, init, self.seed))
        self._adopt(layer)
        self._build_readout(layer.width, self.out_features, bias)

    def prune(self) -> ELMHead:
        """Drop the hidden units that no output uses, forget the rows seen, and return this head."""
        self._prune()
        if self.hidden_features is None:
            warn(
                "This head has no hidden units to prune. A LinearHead drops the inputs that it does not use.",
                TorchfbWarning,
            )
        return self

    def extra_repr(self) -> str:
        """The main arguments, for ``repr``."""
        shown = ["in_features", "hidden_features", "out_features", "lam", "l2"]
        shown += ["init"] * (self.init == "learned") + ["loss"] * (self.loss != "squared")
        shown += ["penalty"] * (self.penalty is not None)
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)

    @property
    def _layer(self) -> FeatureMap:
        if self.init == "learned":
            return LearnedLayer(*[getattr(self, name) for name in _LEARNED])
        return self._random_layer(self.hidden_weight, self.hidden_bias)

    def _random_layer(self, weight: Tensor, bias: Tensor) -> RandomLayer:
        direct = 1.0 if self.hidden_features is None else self.direct
        return RandomLayer(weight, bias, activation_function(self.activation), direct)

    def _blank_layer(self, units: int) -> FeatureMap | None:
        if units > self._built_units:
            return None
        if self.init == "learned":
            return _like(LearnedLayer.empty(self.in_features, units), self.weight)
        return self._random_layer(
            self.weight.new_empty(units, self.in_features), self.weight.new_empty(units)
        )

    def _adopt(self, layer: FeatureMap, weight: Tensor | None = None) -> None:
        super()._adopt(layer, weight)
        if self.hidden_features is not None:
            self.hidden_features = layer.units

    def _rows(self, x: Any) -> Tensor:
        x = super()._rows(x)
        if is_sparse(x):
            raise TypeError("x is sparse; convert it with .to_dense(), or use a LinearHead.")
        return x

    def _check_inputs(self, x: Tensor) -> None:
        if isinstance(layer := self._layer, RandomLayer) and layer.units and len(x):
            layer.warn_of_saturation(x[:: 1 + len(x) // _SATURATION_ROWS].to(self.weight.dtype))

    def _layer_is_fixed(self, stream: RowStream) -> bool:
        return self.init != "learned" or bool(stream.statistics.filled)

    def _layer_for(self, stream: RowStream, group: ProcessGroup) -> FeatureMap:
        if self.init != "learned" or any(gather(self._layer_is_fixed(stream), group)):
            return self._layer
        if self._loss_for("numbers").targets == "survival":
            raise ValueError(
                "A layer cannot be learned from censored times; use a random layer, or LinearHead."
            )
        count, outputs = max(SAMPLE_ROWS, ROWS_PER_CENTRE * self._built_units), self._outputs_for(stream)
        rows = _last_keys(with_indicators(Rows.join(stream.batches), outputs), count) if stream else None
        if group is not None:
            parts = [part for part in gather(rows and rows.map(Tensor.cpu), group) if part]
            rows = _last_keys(Rows.join(parts).map(lambda tensor: tensor.to(self.weight.device)), count)
        assert rows is not None and rows.weights is not None  # noqa: PT018
        x = rows.features.to(self.weight.dtype)
        layer = LearnedLayer.learn(x, rows.targets, rows.weights, self._built_units, self.seed or 0)
        if group is not None:  # learning magnifies round-off, so all take the first rank's
            layer = _like(gather(_like(layer, self.weight.cpu()), group)[0], self.weight)
        return layer

    def _with_importance(self, layer: FeatureMap, w: Tensor, sample: HeldOutSample) -> FeatureMap:
        if not isinstance(layer, LearnedLayer):
            return layer
        rows, weights = sample.inputs.to(w.dtype), sample.fair_weights()
        if not len(rows):  # the head was loaded; its centres lie as its rows did
            rows = torch.cat([layer.places, layer.knots[len(layer.knots) // 2][None]])
            weights = weights.new_ones(len(rows))
        shares = shuffling_shares(lambda x: layer(x) @ w, rows, weights)
        return replace(layer, importance=shares.to(w.dtype))

    def _check_forgettable(self) -> None:
        if self.init == "learned":
            raise ValueError(
                "A learned layer's centres and metric were fitted to the rows, so it cannot forget them; fit "
                "it again without those rows, or use a random layer."
            )

    def _arguments(self) -> dict[str, Any]:
        hidden = None if self.hidden_features is None else max(1, self.hidden_features)
        return super()._arguments() | {"hidden_features": hidden}


def _last_keys(batch: Rows, count: int) -> Rows:
    """The ``count`` distinct rows with the largest keys, with their copies' mean targets and total weight.

    Large keys are in the last folds, so with many rows a layer never sees those that judge it.
    """
    x, targets, keys = batch.features, batch.targets, batch.keys
    assert keys is not None
    weights = batch.weights_or_ones
    counted = weights.nonzero()[:, 0]
    names, entry = keys[counted].unique(return_inverse=True)
    totals = weights.new_zeros(len(names)).index_add_(0, entry, weights[counted])
    sums = weights.new_zeros(len(names), targets.shape[1])
    sums.index_add_(0, entry, weights[counted, None] * targets[counted])
    rows = torch.empty_like(names).scatter_reduce_(0, entry, counted, "amin", include_self=False)
    last = slice(-count, None)
    return Rows(take_rows(x, rows[last]), sums[last] / totals[last, None], totals[last], keys=names[last])


def _like(layer: LearnedLayer, other: Tensor) -> LearnedLayer:
    return LearnedLayer(**{name: tensor.to(other) for name, tensor in tensors_of(layer).items()})
