"""Which columns a fitted model relies on, and how far that can be trusted."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchfb.data._coding.examples import Examples
from torchfb.data._fitting.model import TableModel
from torchfb.nn._internal import importance as module_importance

_SAMPLE_ROWS = 20_000
_COMPARED_ROWS = 2000
_LEADING_SHARE = 0.05
_STANDS_IN = 0.8  # the share of one column's variance that another explains
_MOST_PAIRS = 4


def importance(model: TableModel, examples: Examples) -> dict[str, float]:
    """Each column's share, largest first; all are 0 if the model ignores its inputs."""
    x, names = _sample(model, examples, _SAMPLE_ROWS), model.preprocessor.columns
    shares = module_importance(model.module, x, columns=_columns(model).to(x.device)).tolist()
    found = dict.fromkeys(names, 0.0) | dict(zip(names, shares, strict=False))  # a last one may have no input
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def stand_in_notes(model: TableModel, examples: Examples, shares: dict[str, float]) -> list[str]:
    """A note if a leading column can be told from another, by a regression on ranks and dummies."""
    from scipy.stats import rankdata

    ranks = rankdata(_sample(model, examples, _COMPARED_ROWS).cpu().numpy(), axis=0)
    ranks -= ranks.mean(0)
    columns = _columns(model).numpy()
    pairs: dict[frozenset[str], str] = {}
    blocks = {name: ranks[:, columns == place] for place, name in enumerate(model.preprocessor.columns)}
    blocks = {name: block for name, block in blocks.items() if block.any()}
    inverses = {name: np.linalg.pinv(block.T @ block, hermitian=True) for name, block in blocks.items()}
    for name in (name for name in shares if shares[name] >= _LEADING_SHARE and name in blocks):
        products = {other: block.T @ blocks[name] for other, block in blocks.items() if other != name}
        explained = {other: (inverses[other] @ cross * cross).sum() for other, cross in products.items()}
        best = max(explained, key=explained.__getitem__, default=None)
        if best is not None and explained[best] > _STANDS_IN * np.square(blocks[name]).sum():
            pairs.setdefault(frozenset([name, best]), f"{best!r} for {name!r}")
    if not pairs:
        return []
    return [
        f"Some columns can stand in for others ({', '.join(list(pairs.values())[:_MOST_PAIRS])}), so a fit "
        "to other rows may divide their importance otherwise."
    ]


def _sample(model: TableModel, examples: Examples, rows: int) -> Tensor:
    order = torch.randperm(len(examples), generator=torch.Generator().manual_seed(0), device="cpu")
    return model._inputs(examples, order[:rows])


def _columns(model: TableModel) -> Tensor:
    """The column of each of the module's inputs."""
    places = {name: place for place, name in enumerate(model.preprocessor.columns)}
    return torch.tensor([places[feature.column] for feature in model.preprocessor._features()], device="cpu")
