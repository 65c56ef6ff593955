"""Broyden's estimate of the inverse Hessian, in float64 and within a limit on memory."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_BLOCK = 64  # rows: adding to a block copies it, and a full one joins a dense base in one product
_PARALLEL = 1e-12  # the least b·h − 1, which is 0 where s and Hy are parallel
_KEPT = 0.5  # the share of its rows that a matrix with no dense base keeps when it is full


@dataclass(frozen=True)
class Update:
    """H ← factor·H + Pᵀ·middle·P. The rows of P are the move s, and H times the change y of the gradient.

    Attributes:
        lengths: Those of P's rows, in the metric of B = H⁻¹.
    """

    factor: float
    middle: np.ndarray
    lengths: np.ndarray

    @classmethod
    def self_scaled(cls, sy: float, yHy: float, sBs: float, size: int, is_first: bool) -> Update:
        """H ← (H − HyyᵀH/yᵀHy + φ·yᵀHy·vvᵀ)/τ + ssᵀ/sᵀy, with v = s/sᵀy − Hy/yᵀHy and Al-Baali's τ and φ.

        The ``is_first`` update takes the τ that gives H the curvature along y, since H was a guess.
        """
        b, h = sBs / sy, yHy / sy
        a = max(b * h - 1, _PARALLEL)
        rho = min(1.0, h / (1 + a) / (1 + math.sqrt(a / (1 + a))))  # h·(1 − root), free of cancellation
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = max(1 + a * theta, rho)
        root, most = sigma ** (1 / min(1 - size, -1)), min(1.0, 1 / b)
        tau = h if is_first else min(most * root, sigma) if theta <= 0 else most * min(root, 1 / theta)
        phi, v = (1 - theta) / sigma, np.array([1 / sy, -1 / yHy])
        middle = (phi * yHy * np.outer(v, v) - np.diag([0, 1 / yHy])) / tau + np.diag([1 / sy, 0])
        return cls(1 / tau, middle, np.sqrt([sBs, yHy]))


@dataclass(frozen=True)
class InverseHessian:
    """H = scale·(base + Σ weight·row·rowᵀ). No tensor is ever changed in place, so an old H stays valid.

    Attributes:
        base: A matrix, or the vector of a diagonal one.
        scale: The factor on it all.
        rows: The updates that have not joined the base, in blocks.
        weights: One for each row, in the same blocks.
    """

    base: Tensor
    scale: float = 1.0
    rows: tuple[Tensor, ...] = ()
    weights: tuple[Tensor, ...] = ()

    @classmethod
    def from_memory(cls, memory: Mapping[str, Any]) -> InverseHessian:
        """The matrix that a state holds, under the names of the attributes."""
        return cls(memory["base"], memory["scale"], memory["rows"], memory["weights"])

    def times(self, v: Tensor) -> Tensor:
        """Hv."""
        result = self.base.mv(v) if self.base.ndim == 2 else self.base * v
        for rows, weights in zip(self.rows, self.weights, strict=True):
            result.addmv_(rows.T, rows.mv(v).mul_(weights))
        return result.mul_(self.scale)

    def updated(self, update: Update, pair: Tensor) -> InverseHessian:
        """The matrix after an update with the two rows of ``pair``."""
        scale, lengths = update.factor * self.scale, update.lengths
        values, axes = np.linalg.eigh(update.middle * np.outer(lengths, lengths))
        small = torch.from_numpy(np.vstack([axes.T / lengths, values / scale])).to(pair.device)
        rows, weights = small[:2].mm(pair), small[2]
        if self.rows and len(self.rows[-1]) < _BLOCK:
            rows, weights = torch.cat([self.rows[-1], rows]), torch.cat([self.weights[-1], weights])
            return InverseHessian(self.base, scale, (*self.rows[:-1], rows), (*self.weights[:-1], weights))
        return InverseHessian(self.base, scale, (*self.rows, rows), (*self.weights, weights))

    def with_room(self, room: int) -> InverseHessian:
        """H in a form that holds at most ``room`` numbers after one more update; itself, on most calls."""
        size, count = len(self.base), sum(map(len, self.rows))
        if (size + 1) * (size + _BLOCK + 2) <= room:
            most = min(_BLOCK, size) if self.base.ndim == 2 else size / 2  # rows cost two passes, a base one
            return self._folded() if count >= most else self
        return self._truncated() if (size + 1) * (count + 3) > room else self

    def _folded(self) -> InverseHessian:
        rows, base = torch.cat(self.rows), self.base if self.base.ndim == 2 else self.base.diag()
        return InverseHessian(
            base.addmm(rows.T * torch.cat(self.weights), rows, beta=self.scale, alpha=self.scale)
        )

    def _truncated(self) -> InverseHessian:
        """Keep the directions in which H differs from its diagonal base by the greatest factors."""
        roots = self.base.sqrt()
        basis, triangle = torch.linalg.qr(torch.cat(self.rows).div_(roots).T)
        values, axes = torch.linalg.eigh((triangle * torch.cat(self.weights)) @ triangle.T)
        kept = values.log1p().abs().nan_to_num(0, 0).topk(int(_KEPT * len(values))).indices.split(_BLOCK)
        rows = tuple((axes[:, part].T @ basis.T).mul_(roots) for part in kept)
        return InverseHessian(
            self.scale * self.base, 1.0, rows, tuple(self.scale * values[part] for part in kept)
        )
