"""A hidden layer of radial units among the training rows, in a metric that is learned from the targets."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfb._support.precision import full_precision
from torchfb.nn._learned_curves import KNOTS, first_rises, interpolate, locate, place_knots, spread
from torchfb.nn._learned_kernel import DIRECTIONS, METRICS, KernelFit, fit_kernel, kernel

SAMPLE_ROWS = 6000  # the steps of the kernel's fit see each of these about twice
ROWS_PER_CENTRE = 3  # a centre is their mean, so that no row can be read back from it
_CANDIDATES = 16  # neighbours that a row is offered in one round
_LINEAR_SPREAD = 0.1  # about a unit's, so that the LASSO penalises both kinds of column alike


@dataclass(frozen=True, eq=False)
class LearnedLayer:
    """Units that fall with the distance from their centres, followed by the clipped inputs.

    Attributes:
        knots: Where each input's curve bends, with shape (knots, in_features).
        levels: The curves' values there.
        metrics: Each curved input's factor in each of the distances.
        directions: Mixtures of the inputs that also count in a distance.
        shares: Each distance's part in a unit.
        centres: The units' places among the curved inputs, with shape (units, in_features).
        spreads: The inputs' scales. An input is clipped this far beyond its outer knots.
        importance: Each input's share in what moves the outputs, which the head fills in after each solve.
    """

    knots: Tensor
    levels: Tensor
    metrics: Tensor
    directions: Tensor
    shares: Tensor
    centres: Tensor
    spreads: Tensor
    importance: Tensor

    @staticmethod
    def empty(in_features: int, units: int) -> LearnedLayer:
        """A layer of zeros, to load into."""
        return LearnedLayer(
            knots=torch.zeros(KNOTS, in_features),
            levels=torch.zeros(KNOTS, in_features),
            metrics=torch.zeros(METRICS, in_features),
            directions=torch.zeros(in_features, DIRECTIONS),
            shares=torch.zeros(METRICS),
            centres=torch.zeros(units, in_features),
            spreads=torch.zeros(in_features),
            importance=torch.zeros(in_features),
        )

    @staticmethod
    def learn(x: Tensor, targets: Tensor, weights: Tensor, units: int, seed: int) -> LearnedLayer:
        """The layer for a sample of rows, with ``units`` units or as many as its distinct rows allow."""
        random = torch.Generator().manual_seed(seed)
        dtype, x = x.dtype, x.to(torch.promote_types(x.dtype, torch.float32))
        with full_precision(x.device):
            knots = place_knots(x)
            segment, along = locate(x, knots)
            rises = first_rises(knots, segment, along)
            weights = weights / weights.mean()
            weights = weights.float().clamp(min=1e-6)  # the fit divides by them
            fit = fit_kernel(rises.float(), segment, along.float(), _scaled(targets), weights, random)
            rows = interpolate(fit.levels.to(x), segment, along).unique(dim=0)
            centres = rows[_neighbourhoods(rows.float(), fit, units, random)].mean(1)
        spreads = spread(x.clamp(knots[0], knots[-1]))
        fields = vars(fit) | {"knots": knots, "centres": centres, "spreads": spreads}
        fields["importance"] = torch.zeros_like(spreads)
        return LearnedLayer(**{name: tensor.to(dtype) for name, tensor in fields.items()})

    @property
    def units(self) -> int:
        """The number of units, which are the first columns of the output."""
        return self.centres.shape[0]

    @property
    def width(self) -> int:
        """The number of columns of the output."""
        return self.units + self.knots.shape[1]

    @property
    def places(self) -> Tensor:
        """The centres, in the units of the inputs."""
        return interpolate(self.knots, *locate(self.centres, self.levels))

    def keep(self, mask: Tensor) -> LearnedLayer:
        """The layer with only the units that ``mask`` marks."""
        return replace(self, centres=self.centres[mask])

    def __call__(self, x: Tensor) -> Tensor:
        """The columns for ``x``, with shape (..., width)."""
        rows = x.reshape(-1, x.shape[-1])
        curved = interpolate(self.levels, *locate(rows, self.knots))
        units = kernel(curved, self.centres, self.metrics, self.directions, self.shares)
        low, high = self.knots[0], self.knots[-1]
        linear = ((rows - low) / self.spreads).clamp(min=-1).minimum((high - low) / self.spreads + 1)
        linear = _LINEAR_SPREAD * (high > low).to(x.dtype) * linear
        return torch.cat([units, linear], dim=1).reshape(*x.shape[:-1], self.width)


def _neighbourhoods(rows: Tensor, fit: KernelFit, count: int, random: torch.Generator) -> Tensor:
    """The positions of up to ``count`` disjoint sets, each a random row and its nearest free rows."""
    count, sets = min(count, len(rows) // ROWS_PER_CENTRE), list[list[int]]()
    free = torch.randperm(len(rows), generator=random, device="cpu").tolist()
    while len(sets) < count:
        pool, taken = rows[free], set[int]()
        closeness = kernel(pool[: count - len(sets)], pool, fit.metrics, fit.directions, fit.shares)
        for first, nearest in enumerate(closeness.topk(min(_CANDIDATES, len(free))).indices.tolist()):
            members = [first, *(i for i in nearest if i != first and i not in taken)][:ROWS_PER_CENTRE]
            if first not in taken and len(members) == ROWS_PER_CENTRE:
                taken.update(members)
                sets.append([free[i] for i in members])
        free = [row for i, row in enumerate(free) if i not in taken]
    return torch.tensor(sets, dtype=torch.long, device=rows.device).view(count, ROWS_PER_CENTRE)


def _scaled(targets: Tensor) -> Tensor:
    """Centred float32 targets of total variance 1. Each is first divided by its range, so units drop out."""
    low, high = targets.aminmax(dim=0)
    targets = ((targets - low) / (high - low).where(high > low, 1)).float()
    variance = targets.var(0, correction=0).sum()
    return (targets - targets.mean(0)) / variance.where(variance > 0, 1).sqrt()
