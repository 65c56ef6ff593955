"""Penalties and constraints: the term g of ``f + g``, each with its value and its prox."""

from torchfb.prox._concave import MCP, SCAD
from torchfb.prox._constraints import Affine, Box, L1Ball, L2Ball, NonNegative, Simplex
from torchfb.prox._elementwise import L1, ElasticNet, Pinball, SquaredL2, Zero
from torchfb.prox._norms import GroupL2, L2Norm, SortedL1
from torchfb.prox._orthogonal import Orthogonal
from torchfb.prox._penalty import Constraint, Penalty
from torchfb.prox._sparsity import NM, Sparsity
from torchfb.prox._spectral import Nuclear, PositiveSemidefinite
from torchfb.prox._variation import TotalVariation

__all__ = [
    "L1",
    "MCP",
    "NM",
    "SCAD",
    "Affine",
    "Box",
    "Constraint",
    "ElasticNet",
    "GroupL2",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "NonNegative",
    "Nuclear",
    "Orthogonal",
    "Penalty",
    "Pinball",
    "PositiveSemidefinite",
    "Simplex",
    "SortedL1",
    "Sparsity",
    "SquaredL2",
    "TotalVariation",
    "Zero",
]
