"""Total variation of signals and images."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfb.prox._denoise import denoise
from torchfb.prox._numerics import averaging
from torchfb.prox._parameters import check_number, check_untracked, is_tracked
from torchfb.prox._penalty import Jacobian, Penalty
from torchfb.prox._taut_string import taut_slopes


class TotalVariation(Penalty):
    """``lam`` times the sum of absolute differences between neighbours, which makes flat regions.

    For images this is the anisotropic form: vertical and horizontal differences count separately.

    Args:
        lam: The strength.
        dims: 1 for signals along the last dimension, 2 for images in the last two. Other dimensions index
            separate signals or images. By default a vector is a signal, and anything larger holds images.
    """

    def __init__(self, lam: float | Tensor, dims: int | None = None) -> None:
        self.lam = check_number("lam", lam)
        if dims not in (None, 1, 2):
            raise ValueError(f"dims must be 1 for signals, 2 for images or None, not {dims!r}.")
        self.dims = dims

    def value(self, x: Tensor) -> Tensor:
        """``lam`` times the total variation."""
        return self.lam * torch.stack([x.diff(dim=dim).abs().sum() for dim in range(-self._dims(x), 0)]).sum()

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Denoise ``x``: exactly for signals, and by an inner solve for images."""
        dims, weight = self._dims(x), step * self.lam
        if (weight == 0 and not is_tracked(weight)) or not x.numel():
            return x.clone()
        if dims == 2 and x.shape[-1] == 1:  # a column of pixels is a signal
            return taut_slopes(x.mT, weight, weight).mT
        if dims == 1:
            return taut_slopes(x, weight, weight)
        check_untracked("Through the prox of an image's total variation, x or lam", x, weight)
        return denoise(x, weight.item() if isinstance(weight, Tensor) else weight)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        """For signals, the mean over each flat stretch of the prox."""
        if self._dims(x) == 2 or not x.numel():
            return None
        starts = pad(self.prox(x, step).diff() != 0, (1, 0), value=True)
        return averaging(starts.flatten().cumsum(0) - 1)

    def _is_costly(self, x: Tensor) -> bool:
        return self._dims(x) == 2

    def _dims(self, x: Tensor) -> int:
        dims = self.dims or (2 if x.ndim > 1 else 1)
        if x.ndim < dims:
            raise ValueError(
                f"{self!r} needs {dims} or more dimensions, but x has shape {tuple(x.shape)}; "
                "move such tensors to another group."
            )
        return dims
