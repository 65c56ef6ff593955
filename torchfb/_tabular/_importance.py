"""Which columns a fitted model relies on."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfb._tabular._model import TableModel
from torchfb.data import Examples
from torchfb.nn import ELMHead

_SAMPLE_ROWS = 1000  # the shares are then good to a few per cent of themselves


def importance(model: TableModel, examples: Examples) -> dict[str, float]:
    """Each column's share, largest first; all are 0 if the model ignores its inputs.

    A column's effect on a row is the outputs' slope in it, times the row's distance from the column's mean.
    The shares are those of the mean squared effects: in a linear model, of the variance of each term. A
    learned layer is flat at the values of a 0/1 column, so it reports its own shares.
    """
    places = {name: place for place, name in enumerate(model.preprocessor.columns)}
    rows = torch.randperm(len(examples), generator=torch.Generator().manual_seed(0), device="cpu")
    x = model._inputs(examples, rows[:_SAMPLE_ROWS])
    owners = torch.tensor(
        [places[feature.column] for feature in model.preprocessor._features()], device=x.device
    )
    if isinstance(module := model.module, ELMHead) and module.init == "learned":
        sizes = x.new_zeros(len(places)).double().index_add(0, owners, module.importance.double())
    else:
        sizes = _squared_effects(module, x, owners, len(places))
    shares = (sizes / sizes.sum()).nan_to_num(0).tolist()
    return dict(sorted(zip(places, shares, strict=True), key=lambda pair: -pair[1]))


@torch.enable_grad()
def _squared_effects(module: torch.nn.Module, x: Tensor, owners: Tensor, columns: int) -> Tensor:
    deviations, x, sizes = (
        x - x.mean(0),
        x.clone().requires_grad_(),
        x.new_zeros(columns, dtype=torch.float64),
    )
    for output in module(x).sum(0):
        (slopes,) = torch.autograd.grad(output, x, retain_graph=True)
        sizes += (
            x.new_zeros(len(x), columns).index_add(1, owners, slopes * deviations).double().square().sum(0)
        )
    return sizes
