"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.prox._composite import Composed, WithoutProx, finite_value
from torchfb.prox._numerics import least_factor, round_off, wide
from torchfb.prox._parts import (
    Rescaled,
    bounds_of,
    by_column,
    check_differentiable,
    detached,
    group_means,
    is_costly,
    is_uniform,
    pieces_of,
    pooled,
    simplex_pieces,
    split_ridge,
    with_repeated_rows,
    with_scaled_bounds,
)
from torchfb.prox._penalty import Jacobian
from torchfb.prox._pieces import Pieces
from torchfb.prox._shaped import ShapedPenalty
from torchfb.prox._sum import Sum, split, terms_of

__all__ = [
    "Composed",
    "Jacobian",
    "Pieces",
    "Rescaled",
    "ShapedPenalty",
    "Sum",
    "WithoutProx",
    "bounds_of",
    "by_column",
    "check_differentiable",
    "detached",
    "finite_value",
    "group_means",
    "is_costly",
    "is_uniform",
    "least_factor",
    "pieces_of",
    "pooled",
    "round_off",
    "simplex_pieces",
    "split",
    "split_ridge",
    "terms_of",
    "wide",
    "with_repeated_rows",
    "with_scaled_bounds",
]
