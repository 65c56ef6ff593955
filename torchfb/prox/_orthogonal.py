"""A penalty seen through an orthogonal transform."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfb.prox._numerics import length
from torchfb.prox._penalty import Constraint, Penalty


class Orthogonal(Penalty):
    """``penalty(forward(x))`` for an orthogonal linear map, such as a wavelet or cosine transform.

    Args:
        penalty: The penalty on the coefficients.
        forward: From ``x`` to its coefficients. It must be linear and preserve lengths.
        inverse: From the coefficients back to ``x``. The first prox checks the pair.
    """

    _is_checked = False

    def __init__(
        self, penalty: Penalty, forward: Callable[[Tensor], Tensor], inverse: Callable[[Tensor], Tensor]
    ) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(f"penalty must be a Penalty, such as L1(0.1), not {penalty!r}.")
        if not callable(forward) or not callable(inverse):
            raise TypeError(
                "forward and inverse must be functions; for a matrix Q pass Q.matmul, Q.T.matmul."
            )
        self.penalty, self.forward, self.inverse = penalty, forward, inverse
        if penalty.joint:
            self.joint = True
        if not penalty.convex:
            self.convex = False

    def value(self, x: Tensor) -> Tensor:
        """The penalty on the coefficients."""
        return self.group_value([x])

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Transform, apply the penalty's prox, and transform back."""
        return self.group_prox([x], step)[0]

    def project(self, x: Tensor) -> Tensor:
        """Transform, project, and transform back."""
        return self.group_project([x])[0]

    def dual_norm(self, v: Tensor) -> Tensor:
        """That of a norm on the coefficients."""
        if isinstance(self.penalty, Constraint) or not self.penalty._is_norm():
            raise NotImplementedError(f"{self!r} is not a norm.")
        return self.penalty.dual_norm(self.forward(v))

    def group_value(self, tensors: Sequence[Tensor]) -> Tensor:
        """The penalty on the coefficients of a group of tensors."""
        return self.penalty.group_value([self.forward(x) for x in tensors])

    def group_prox(self, tensors: Sequence[Tensor], step: float) -> list[Tensor]:
        """The prox of a group of tensors."""
        if not self._is_checked:
            self._check(tensors[0])
        return [self.inverse(z) for z in self.penalty.group_prox([self.forward(x) for x in tensors], step)]

    def group_project(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The projection of a group of tensors. Those that need none are spared the transform's round-off."""
        before = [self.forward(x) for x in tensors]
        after = self.penalty.group_project(before)
        return [x if z is y else self.inverse(z) for x, y, z in zip(tensors, before, after, strict=True)]

    def _check(self, x: Tensor) -> None:
        """Refuse maps for which the prox would be wrong, such as a redundant frame or a scaled transform."""

        def probe(like: Tensor) -> Tensor:
            return torch.arange(like.numel(), device=like.device).cos().to(like.dtype).view(like.shape)

        image = self.forward(point := probe(x))
        other = probe(image)
        errors = (
            length(image) - length(point),
            self.inverse(image) - point,
            self.forward(self.inverse(other)) - other,
        )
        if max(map(length, errors)) > max(0.01, torch.finfo(x.dtype).eps ** 0.5) * length(point):
            raise ValueError(
                "Orthogonal's forward must preserve lengths, and it and inverse must undo each other. "
                "Normalise the transform, or write the term as penalty.of(forward)."
            )
        self._is_checked = True
