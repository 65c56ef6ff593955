"""What the Douglas–Rachford iterations share: their relaxation, and the rule for their ρ.

Both follow Boyd et al., "Distributed Optimization and Statistical Learning via the Alternating Direction
Method of Multipliers" (2011).
"""

from __future__ import annotations

from torch import Tensor
from torch.linalg import vector_norm

RELAXATION = 1.7  # 1 is the plain method and 2 the limit of convergence
_PRIMAL_WEIGHT = 3.0  # equal residuals would give too small a ρ, and half as many iterations again
_LARGEST_REBALANCE = 5.0  # the residuals of one iteration are too noisy to be trusted further


def rebalancing(x: Tensor, z: Tensor, z_before: Tensor, w: Tensor) -> Tensor:
    """For each row, the factor on ρ that moves the primal and dual residuals towards each other."""
    primal, size_x, size_z, dual, size_w = (vector_norm(v, dim=1) for v in (x - z, x, z, z - z_before, w))
    factor = (_PRIMAL_WEIGHT * primal * size_w / (dual * size_x.maximum(size_z))).sqrt_().nan_to_num_(1.0)
    return factor.clamp_(1 / _LARGEST_REBALANCE, _LARGEST_REBALANCE)
