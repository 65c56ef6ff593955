"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.prox._numerics import least_factor, round_off, wide
from torchfb.prox._parts import Embedded, Rescaled, is_norm, on_rows, pieces_of, split_ridge
from torchfb.prox._penalty import Jacobian
from torchfb.prox._pieces import Pieces
from torchfb.prox._sum import Sum, terms_of

__all__ = [
    "Embedded",
    "Jacobian",
    "Pieces",
    "Rescaled",
    "Sum",
    "is_norm",
    "least_factor",
    "on_rows",
    "pieces_of",
    "round_off",
    "split_ridge",
    "terms_of",
    "wide",
]
