"""Solvers for linear models: the LASSO, any smooth loss with a penalty, and the squared hinge."""

from torchfb.linear._glm import glm, glm_path
from torchfb.linear._glm_cv import glm_cv
from torchfb.linear._glm_path import GLMCrossValidation, GLMPath
from torchfb.linear._lasso import lasso, lasso_path
from torchfb.linear._lstsq import lstsq, nnls
from torchfb.linear._results import CrossValidation, GLMResult, LassoPath, LassoResult, LstsqResult, SVMResult

__all__ = [
    "CrossValidation",
    "GLMCrossValidation",
    "GLMPath",
    "GLMResult",
    "LassoPath",
    "LassoResult",
    "LstsqResult",
    "SVMResult",
    "glm",
    "glm_cv",
    "glm_path",
    "lasso",
    "lasso_path",
    "lstsq",
    "nnls",
]
