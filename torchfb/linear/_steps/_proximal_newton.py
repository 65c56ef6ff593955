"""Proximal Newton steps for an L1 norm within bounds, which is linear while no entry changes its sign."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import one_hot, pad

from torchfb.linear._objective import Point
from torchfb.linear._penalty_term import PenaltyTerm
from torchfb.linear._steps._systems import solve_definite
from torchfb.methods._internal import read

# More newcomers than this would mostly be dropped again, at the cost of further factorisations.
_LEAST_NEWCOMERS, _ROWS_PER_NEWCOMER = 10, 64
_SUFFICIENT_DECREASE = 1e-4
_ROUND_OFF = 1e-14  # of the objective
_SHRINK, _MOST_TRIALS = 0.3, 60  # together they undo the longest step that the least curvature allows
_FIRST_DAMPING = 1e-4
_SEARCH = (1.0, 0.5, 0.25, 0.1, 0.0)  # shares of a move to try, each at least as far as the first bound


def promising_entries(point: Point, penalty: PenaltyTerm) -> Tensor:
    """The places in the flattened w of the entries in use, and of at most as many that violate most."""
    w, varies = point.w, point.smooth.squared_norms[:, None] > 0
    if penalty.is_smooth:
        return varies.expand_as(w).reshape(-1).nonzero()[:, 0]
    used = w != 0
    violation = (penalty.violation(point.gradient) * varies).masked_fill_(used, 0).view(-1)
    if penalty.shaped.has_bounds and (pieces := penalty.shaped.pieces):
        slope = point.gradient.add(w, alpha=2 * penalty.l2).addcmul_(pieces.lam, w.sign(), value=penalty.lam)
        used &= ~penalty.held(w, slope)
    places = used.view(-1).nonzero()[:, 0]
    newcomers = max(len(places), _LEAST_NEWCOMERS, min(point.smooth.size[0] // _ROWS_PER_NEWCOMER, 100))
    worst, more = violation.topk(min(len(violation), newcomers), sorted=False)
    return torch.cat([places, more[worst > 1]])


class ProximalNewton:
    """Takes the steps, and damps the curvature after one that was too long.

    Attributes:
        damping: The share of the typical curvature that is added to each row's.
        objective: The objective before the last step.
        promised: The decrease that the linear model of the last step promised.
        evaluations: Calls of the loss so far.
    """

    def __init__(self) -> None:
        self.damping, self.objective, self.promised, self.evaluations = 0.0, 0.0, 0.0, 0

    def step(self, point: Point, penalty: PenaltyTerm, entries: Tensor) -> Point:
        """A better point that differs in the intercepts and at these places of the flattened w."""
        smooth, count, width = point.smooth, len(entries), len(point.b)
        part, outputs = smooth.matrix.columns(entries // width) if count else None, entries % width
        hessian = point.hessian(part, outputs, self.damping)
        x, slope = point.w.take(entries), point.gradient.take(entries) if count else point.b[:0]
        if penalty.l2:
            slope = slope.add(x, alpha=2 * penalty.l2)
            hessian.diagonal()[:count] += 2 * penalty.l2
        box = None
        if not penalty.is_smooth and (pieces := penalty.shaped.pieces):
            lam = pieces.lam.take(entries)
            signs = x.where(x != 0, -slope).sign() * (lam > 0)
            slope = slope.addcmul(lam, signs, value=penalty.lam)
            # Each entry stays on its side of zero, and the intercepts are free.
            ends, sides = x.new_tensor([[-torch.inf], [torch.inf]]), pad(signs, (0, len(hessian) - count))
            box = ends.where(sides != -ends.sign(), 0)
            if penalty.shaped.has_bounds:
                box[:, :count].clamp_(pieces.lower.take(entries), pieces.upper.take(entries))
        if smooth.intercept:
            x, slope = torch.cat([x, point.b]), torch.cat([slope, point.intercept_gradient])
        goal = _minimise_in_box(hessian, slope, x, box)

        move, b = goal - x, goal[count:] if smooth.intercept else point.b
        w = point.w.flatten().index_copy(0, entries, goal[:count]).view_as(point.w) if count else point.w
        z = None if count > len(w) else point.z + (b - point.b)
        if part is not None and z is not None:  # only the columns that move need be read
            moves = move[:count, None]
            z += part.times(moves if width == 1 else moves * one_hot(outputs, width))
        full = smooth.at(w, b, z)
        return self.search(point, full, penalty, -slope.dot(move))

    def search(self, point: Point, full: Point, penalty: PenaltyTerm, promised: Tensor) -> Point:
        """Backtrack from ``full`` until the objective falls enough."""
        self.objective, self.promised = read(point.value + penalty.value(point.w), promised)
        trial, t, slack = full, 1.0, _ROUND_OFF * abs(self.objective)
        for _ in range(_MOST_TRIALS):
            self.evaluations += 1
            enough = self.objective - _SUFFICIENT_DECREASE * t * self.promised + slack
            if float(trial.value + penalty.value(trial.w)) <= enough:
                raised = min(1.0, max(self.damping / t, _FIRST_DAMPING))
                self.damping = self.damping / 10 if t == 1 else raised
                return trial
            t *= _SHRINK
            trial = point.smooth.at(point.w.lerp(full.w, t), point.b.lerp(full.b, t), point.z.lerp(full.z, t))
        return point


def _minimise_in_box(hessian: Tensor, slope: Tensor, start: Tensor, box: Tensor | None) -> Tensor:
    """Lower ⟨slope, u⟩ + ½⟨u, hessian·u⟩, with u = x − start, while x stays between the two rows of ``box``.

    Each round heads for the minimiser over the entries still in play, and fixes those that reach a bound.
    The model never rises, and the last round ends at the minimiser over those that remain.
    """
    if box is None:
        return start - solve_definite(hessian, slope)[0]
    result, places = start.clone(), torch.arange(len(start), device=start.device)
    entries = torch.cat([start[None], slope[None], box])  # stacked, so that one index_select drops an entry
    for _ in range(len(start)):  # a round fixes at least one entry, unless the model is not finite
        x, slope, lower, upper = entries.unbind()
        goal = x - solve_definite(hessian, slope)[0]
        clamped = goal.clamp(lower, upper)
        if goal.equal(clamped):
            return result.index_copy_(0, places, goal)
        fixed = goal != clamped
        if not x.where(fixed, clamped).equal(clamped):  # those that head outwards from a bound need no move
            direction, to_bound = goal - x, clamped - x
            # The share of the move at which each entry meets its bound.
            reach = (to_bound / direction).where(fixed, torch.inf)
            shares = x.new_tensor(_SEARCH).clamp(min=reach.min())[:, None]
            clipped = reach <= shares
            moves = torch.where(clipped, to_bound, shares * direction)
            bends = moves @ hessian
            best = int(vecdot(moves, slope.add(bends, alpha=0.5)).argmin())
            x += moves[best]
            slope += bends[best]
            fixed = clipped[best]
        result.index_copy_(0, places, clamped)
        kept = fixed.logical_not().nonzero()[:, 0]
        if not kept.numel():
            break
        entries, places = entries.index_select(1, kept), places.index_select(0, kept)
        hessian = hessian.index_select(0, kept).gather(1, kept.expand(kept.numel(), -1))
    return result
