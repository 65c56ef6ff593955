"""The L-BFGS matrix B, in the compact form of Byrd, Nocedal and Schnabel (1994).

The rows of P are the last moves s and changes of gradient y, each pair scaled so that ⟨s, y⟩ = 1. With a the
step, and L the products ⟨sᵢ, yⱼ⟩ of each move with the changes before it,

    aB = I − PᵀK⁻¹P,    K = [[SSᵀ, L], [Lᵀ, −I/a]].

Vectors stay on their device. Matrices with two rows for each pair are solved on the host in float64.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import linear

from torchfb._support.precision import full_precision
from torchfb.prox._internal import Jacobian, wide

_CHUNK = 2**18  # elements of P that a temporary may copy, so that a large model needs no second P


class Pairs:
    """The last ``history`` pairs, in a ring that is overwritten in place.

    Attributes:
        count: How many pairs have been added. Setting it to 0 forgets them.
    """

    def __init__(self, memory: Mapping[str, Any], history: int) -> None:
        self._history, self._ring, self.count = history, memory.get("pairs"), memory.get("count", 0)
        if self._ring is not None and ("count" not in memory or len(self._ring) != history):
            # Saved with another history; or in format 1, with no ring and no scaling.
            count = memory.get("count", len(self._ring))
            saved = [self._ring[i % len(self._ring)] for i in range(count)[-len(self._ring) :]]
            self._ring, self.count = None, 0
            for move, change in saved:
                self.add(move, change, float(move.dot(change)))

    def __len__(self) -> int:
        return min(self.count, self._history)

    @property
    def memory(self) -> dict[str, Any]:
        """What a state must hold to give these pairs again."""
        return {} if self._ring is None else {"pairs": self._ring, "count": self.count}

    @property
    def rows(self) -> Tensor:
        """P, in the order of the ring: s, y, s, y and so on."""
        assert self._ring is not None
        return (self._ring if self.count >= self._history else self._ring[: self.count]).flatten(0, 1)

    def add(self, move: Tensor, change: Tensor, curvature: float) -> None:
        """Put a pair, whose product is ``curvature``, in the place of the oldest."""
        if self._ring is None:
            self._ring = move.new_zeros(self._history, 2, move.numel())
        slot = self._ring[self.count % self._history]
        torch.stack([move.flatten(), change.flatten()], out=slot).mul_(curvature**-0.5)
        self.count += 1

    def root_diagonal(self) -> Tensor:
        """The root of Σy², which is that of the Hessian's diagonal once conjugate moves span the space."""
        return vector_norm(self.rows[1::2], dim=0)

    def rescale(self, factors: Tensor) -> None:
        """Express the pairs in variables that are ``factors`` times smaller."""
        self.rows[::2].div_(factors.flatten())
        self.rows[1::2].mul_(factors.flatten())

    def solve(self, gradient: Tensor, step: float) -> Tensor:
        """B⁻¹·gradient, by the two-loop recursion."""
        rows, result = self.rows.unbind(), gradient.flatten().clone()
        slots = [2 * (i % self._history) for i in range(self.count - len(self), self.count)]
        weights = []
        for slot in reversed(slots):
            weights.append(rows[slot].dot(result))
            result.addcmul_(weights[-1], rows[slot + 1], value=-1)
        result.mul_(step)
        for slot in slots:
            result.addcmul_(weights.pop().sub_(rows[slot + 1].dot(result)), rows[slot])
        return result.view_as(gradient)

    def solve_reduced(self, jacobian: Jacobian, v: Tensor, step: float) -> Tensor:
        """Pᵀ(K − PJPᵀ)⁻¹Pv, for the Jacobian J of a prox.

        The matrix is minus the lower triangle of [(J − I)S; JY]·Pᵀ, mirrored, less I/a: K itself is never
        formed, since most of it would cancel.
        """
        rows, products = self.rows, []
        size = 2 * max(1, _CHUNK // (2 * v.numel()))
        with full_precision(v.device) if v.dtype is torch.float32 else nullcontext():
            for chunk in rows.split(size) if size < rows.shape[0] else [rows]:
                image = (
                    jacobian(chunk) if v.ndim == 1 else jacobian(chunk.view(-1, *v.shape)).reshape_as(chunk)
                )
                moves = _moves(chunk.shape[0], v.dtype, v.device)
                products.append(linear(image.addcmul(moves, chunk, value=-1), rows))
        small = (
            torch.cat([*products, rows.mv(v.flatten()).unsqueeze_(0)])
            .cpu()
            .numpy()
            .astype(np.float64, copy=False)
        )
        later, changes = _layout(len(self), self.count % len(self))
        matrix = np.where(later, small[:-1], small[:-1].T) + changes / step
        shift = rows.T.mv(torch.from_numpy(-np.linalg.solve(matrix, small[-1])).to(rows))
        return shift if v.ndim == 1 else shift.view_as(v)

    def middle(self, step: float) -> tuple[Tensor, float]:
        """K⁻¹, and the greatest eigenvalue of aB."""
        rows = self.rows
        chunks = map(wide, rows.split(max(1, _CHUNK // len(rows)), 1))
        gram = torch.stack([chunk @ chunk.T for chunk in chunks]).sum(0).cpu().numpy().astype(np.float64)
        later, changes = _layout(len(self), self.count % len(self))
        lower = gram * later
        lower[1::2] = 0
        matrix = lower + lower.T - changes / step
        matrix[::2, ::2] = gram[::2, ::2]
        inverse = np.linalg.inv(matrix)
        top = max(1.0, 1 - np.linalg.eigvals(inverse @ gram).real.min())
        return torch.from_numpy(inverse).to(rows), float(top)


def with_own_pairs(memory: Mapping[str, Any]) -> Mapping[str, Any]:
    """A method's memory with a copy of any ring, so that iterations leave the original as it is."""
    return {**memory, "pairs": memory["pairs"].clone()} if "pairs" in memory else memory


@lru_cache(256)
def _moves(rows: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A column with 1 for the rows of P that are moves, and 0 for the others."""
    return (torch.arange(1, rows + 1, device=device) % 2).to(dtype)[:, None]


@lru_cache(256)
def _layout(pairs: int, oldest: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row of P came after each other one; and a diagonal with 1 for the changes of gradient."""
    order = (np.arange(2 * pairs) - 2 * oldest) % (2 * pairs)
    return order[:, None] > order, np.diag(order % 2.0)
