"""Solvers for linear models: the LASSO, any smooth loss with a penalty, and the squared hinge."""

from torchfb.linear._api.glm import glm, glm_path
from torchfb.linear._api.glm_cv import glm_cv
from torchfb.linear._api.lasso import lasso, lasso_path
from torchfb.linear._api.lstsq import lstsq, nnls
from torchfb.linear._api.path_results import GLMCrossValidation, GLMPath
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
