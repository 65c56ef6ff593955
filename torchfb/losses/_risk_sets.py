"""The arithmetic of Cox's partial likelihood: sums over the rows that are still at risk at each event."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


class RiskSets:
    """Rows sorted from the latest time to the earliest, so that each event's risk set is a leading part.

    Of m events at one time, Efron's method takes a share l/m of all m out of the l-th one's risk set.
    Breslow's takes none out. Weights count as in R's ``coxph``.

    Args:
        y: Each row's time, with a minus sign if it is censored; shape (rows,).
        weights: Shape (..., rows); None for ones. Leading dimensions broadcast with those of the predictor.
        efron: Whether ties follow Efron's method.
    """

    def __init__(self, y: Tensor, weights: Tensor | None, efron: bool) -> None:
        self._is_event = ~y.signbit()
        censored_first = self._is_event.to(torch.uint8).argsort(stable=True)
        self._order = censored_first[y.abs()[censored_first].argsort(descending=True, stable=True)]
        self._places = self._is_event[self._order].nonzero()[:, 0]  # of the events, among the sorted rows
        self._events = self._order[self._places]
        self.times, self._tie, sizes = y[self._events].unique_consecutive(True, True)

        # For each event: the number of sorted rows before the events at its time, and up to their end.
        first = (sizes.cumsum(0) - sizes)[self._tie]
        self._before = self._places[first]
        self._through = self._before + sizes[self._tie]
        # For each row: the first of the events at an earlier time, or at its own if it is censored.
        self._earlier = torch.searchsorted(self._before, self._order.argsort(), right=True)

        self._weights = torch.ones_like(y) if weights is None else weights
        own = self._weights[..., self._events]
        counts = (own > 0).to(own.dtype)
        tied, total = self._over_ties(counts).clamp(min=1), self._over_ties(own)
        rank = counts.cumsum(-1) - counts
        self._removed = (rank - rank[..., first]) / tied * counts * efron
        self._mass = total / tied * counts if efron else own  # the weight of each event's term
        self._per_weight = (self._mass / own).nan_to_num(0)
        self._least = (self._per_weight * ((1 - self._removed) * total).log()).nan_to_num(0)

    @property
    def least_values(self) -> Tensor:
        """The infimum of the loss over all predictors, shared among the rows as :meth:`values` is."""
        return self._on_rows(self._least)

    def values(self, z: Tensor) -> Tensor:
        """Terms whose weighted sum is minus the log partial likelihood of ``z``, which is (..., rows)."""
        return self._values(z, self._log_risks(z)[0])

    def values_and_residuals(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`values`, and the gradient over each row's weight: its expected events less its own."""
        risks, whole = self._log_risks(z)
        mass, removed = self._mass.to(z.dtype), self._removed.to(z.dtype)
        hazards = pad((mass.log() - risks).flip(-1).logcumsumexp(-1).flip(-1), (0, 1), value=-math.inf)
        at_own_time = self._over_ties(mass * (1 - removed) * (whole - risks).exp())
        own = (z[..., self._events] - whole).exp() * at_own_time * (mass > 0)
        return self._values(z, risks), (z + hazards[..., self._earlier]).exp() + self._on_rows(own - 1)

    def expected_events(self, residuals: Tensor) -> Tensor:
        """The Hessian's diagonal part, over each row's weight."""
        return (residuals + self._is_event).clamp(min=0)

    def risk_means(self, z: Tensor, columns: Tensor) -> Tensor:
        """Each event's risk-weighted mean of ``columns`` (..., k, rows), times the root of its weight.

        With M for these, the Hessian in the columns' coefficients is the diagonal part less M·Mᵀ.
        """
        scores = z + self._weights.log()
        scores = (scores - scores.amax(-1, keepdim=True)).exp()[..., None, self._order]

        def over_risk_sets(terms: Tensor) -> Tensor:
            sums = terms.cumsum(-1)
            whole = sums.gather(-1, (self._through - 1).expand(*sums.shape[:-1], -1))
            before = pad(sums, (1, 0)).gather(-1, self._before.expand_as(whole))
            return whole.lerp(before, self._removed[..., None, :])

        factors = (self._mass.sqrt()[..., None, :] / over_risk_sets(scores)).nan_to_num(0, 0)
        return over_risk_sets(columns.gather(-1, self._order.expand_as(columns)) * scores) * factors

    def log_cumulative_hazards(self, z: Tensor) -> Tensor:
        """At each of ``times``, for a row whose predictor is 0."""
        hazards = (self._mass.log() - self._log_risks(z)[0]).flip(-1).logcumsumexp(-1).flip(-1)
        return hazards[..., (self._places == self._before).nonzero()[:, 0]]

    def concordance(self, z: Tensor) -> Tensor:
        """The weighted share of pairs of an event and a row that outlasts it in which the event has more z.

        The rows that outlast an event are split into blocks by the binary digits of their number, and each
        size of block takes one sort.
        """
        z, weights = z[..., self._order].contiguous(), self._weights[self._order]
        ranks, count = torch.searchsorted(z.sort().values, z), z.shape[-1]
        below, places = z.new_zeros(*z.shape[:-1], len(self._places)), torch.arange(count, device=z.device)
        for level in range(count.bit_length()):
            keys, order = ((places >> level) * count + ranks).sort()
            sums, block = pad(weights[order].cumsum(-1), (1, 0)), (self._before >> level) - 1
            wanted = block * count + ranks[..., self._places]
            ends = (sums.gather(-1, torch.searchsorted(keys, wanted, right=side)) for side in (False, True))
            below += (sum(ends) / 2 - sums[..., (block << level).clamp(min=0)]) * (block % 2 == 0)
        own = weights[self._places]
        return below @ own / (pad(weights.cumsum(0), (1, 0))[self._before] @ own)

    def _log_risks(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """For each event, log Σ weight·eᶻ over its risk set; and the same with no share taken out."""
        sums = (z + self._weights.log().to(z.dtype))[..., self._order].logcumsumexp(-1)
        counts = self._mass > 0
        whole = sums[..., self._through - 1].where(counts, 0)
        before = pad(sums, (1, 0), value=-math.inf)[..., self._before].where(counts, 0)
        return whole + (self._removed.to(z.dtype) * (before - whole).expm1()).log1p(), whole

    def _values(self, z: Tensor, risks: Tensor) -> Tensor:
        return self._on_rows(self._per_weight.to(z.dtype) * risks - z[..., self._events])

    def _over_ties(self, values: Tensor) -> Tensor:
        """For each event, the sum of ``values`` over the events at its time."""
        sums = values.new_zeros(*values.shape[:-1], len(self.times)).index_add_(-1, self._tie, values)
        return sums[..., self._tie]

    def _on_rows(self, values: Tensor) -> Tensor:
        """The events' ``values`` in their rows, and 0 in the censored ones."""
        return values.new_zeros(*values.shape[:-1], len(self._order)).index_copy(-1, self._events, values)
