"""A table of sparsity by layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import nn

from torchfb.prox import NM
from torchfb.pruning._layers import weights_of

if TYPE_CHECKING:
    import pandas as pd


def summary(model: nn.Module) -> pd.DataFrame:
    """The sparsity of each weight that a layer multiplies by, whether it can be pruned or not.

    Args:
        model: Any module. If it is sharded, call this in every process.

    Returns:
        A row for each weight, by name, and a last one, ``"total"``. The columns are ``weights``, ``zeros``,
        ``sparsity`` (their ratio), ``channels`` (the outputs), ``zero channels``, and ``2:4`` (whether that
        pattern holds along the inputs).
    """
    import pandas as pd  # slow to import, and training does not need it

    rows = {}
    for name, tensor, input_dim, _ in weights_of(model):
        x = tensor.detach()
        x = (x.full_tensor() if hasattr(x, "full_tensor") else x).movedim(input_dim, 1)
        is_patterned = x.shape[1] % 4 == 0 and bool(NM(2, 4, dim=1)(x) == 0)
        rows[name] = (x.numel(), int((x == 0).sum()), len(x), int((~x.flatten(1).any(1)).sum()), is_patterned)
    if not rows:
        raise ValueError("The model has no linear, convolutional, attention or recurrent layer to describe.")
    *counts, patterned = zip(*rows.values(), strict=True)
    rows["total"] = (*map(sum, counts), all(patterned))  # type: ignore[assignment]
    table = pd.DataFrame(rows.values(), list(rows), ["weights", "zeros", "channels", "zero channels", "2:4"])
    table.insert(2, "sparsity", table["zeros"] / table["weights"])
    return table
