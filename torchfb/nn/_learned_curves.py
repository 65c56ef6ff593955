"""A rising piecewise-linear curve for each input, which is flat beyond the training rows.

Knots and levels have shape (knots, inputs), and the rises between them (knots − 1, inputs).
"""

from __future__ import annotations

import torch
from torch import Tensor

KNOTS = 17  # enough for a knot at each month or grade
_JUMP = 1.5  # between two values; by its standard deviation, a rare category would outweigh all else
_ROUND_OFF = 8  # an input that varies by no more units in the last place is constant


def place_knots(x: Tensor) -> Tensor:
    """Quantiles of each column, half by rows and half by distinct values; or all its values, if few."""
    values = x.T.sort().values.contiguous()
    distinct = (values.diff(prepend=values[:, :1]) > 0).cumsum(1)
    steps = distinct[:, -1:]
    rank = distinct / steps.clamp(min=1)
    rank = rank.where(steps < KNOTS, (rank + torch.linspace(0, 1, len(x), device=x.device)) / 2)
    wanted = torch.linspace(0, 1, KNOTS, device=x.device).repeat(len(values), 1)
    knots = values.gather(1, torch.searchsorted(rank, wanted).clamp(max=len(x) - 1)).T.contiguous()
    varies = knots[-1] - knots[0] > _ROUND_OFF * torch.finfo(x.dtype).eps * knots.abs().amax(0)
    return knots.where(varies, knots[0])


def locate(x: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry of the rows ``x``, its segment and how far along that it lies, from 0 to 1."""
    segment = (x[:, None] > knots[1:-1]).sum(1)
    gaps = knots.diff(dim=0).gather(0, segment)
    return segment, ((x - knots.gather(0, segment)) / gaps.where(gaps > 0, 1)).clamp(0, 1)


def levels_of(rises: Tensor) -> Tensor:
    """The curves' values at the knots, starting from 0."""
    return torch.cat([torch.zeros_like(rises[:1]), rises.cumsum(0)])


def interpolate(levels: Tensor, segment: Tensor, along: Tensor) -> Tensor:
    """The curves' values at located entries."""
    return levels.gather(0, segment) + along * levels.diff(dim=0).gather(0, segment)


def spread(x: Tensor) -> Tensor:
    """What to divide each column by: its standard deviation, but see ``_JUMP``; 1 if it is constant."""
    low, high = x.aminmax(dim=0)
    extent = (high - low).where(high > low, 1)
    two_valued = ((x == low) | (x == high)).all(0)
    deviation = ((x - low) / extent).std(0, correction=0)  # the squares of x itself could overflow
    return extent * deviation.where(~two_valued, 1 / _JUMP)


def first_rises(knots: Tensor, segment: Tensor, along: Tensor) -> Tensor:
    """Curves of unit spread that are half rank and half value: long tails shrink, and clusters stay apart."""

    def scaled(rises: Tensor) -> Tensor:
        return rises / spread(interpolate(levels_of(rises), segment, along))

    gaps = knots.diff(dim=0)
    return scaled(scaled(gaps.sign()) + scaled(scaled(gaps).clamp(max=1)))
