"""Forward–backward methods, and the parts from which to build another.

A method is a frozen dataclass whose ``update(problem, state)`` returns the next state. The same object
works in :func:`torchfb.minimize`, :class:`torchfb.ForwardBackward` and :func:`torchfb.lasso`.
"""

from torchfb.methods._accelerated import Accelerated
from torchfb.methods._auto import Auto, Stochastic
from torchfb.methods._broyden import Broyden
from torchfb.methods._method import Method, State
from torchfb.methods._minimize import minimize
from torchfb.methods._names import NAMES, resolve
from torchfb.methods._problem import Problem, Trial
from torchfb.methods._published import (
    FISTA,
    FMFB,
    IDFB,
    AdaPGM,
    Averaged,
    BigSAM,
    CruzNghia,
    FixedStep,
    InertialAveraged,
    InertialTwoStep,
    Linesearch,
    Tseng,
    TwoStep,
    Viscosity,
)
from torchfb.methods._quasi_newton import QuasiNewton
from torchfb.methods._schedules import AdaptiveInertia, Cutoff, extrapolate, nesterov, term
from torchfb.methods._search import (
    AveragedTest,
    CurvatureTest,
    DescentTest,
    LipschitzTest,
    TwoStepTest,
    backtrack,
)

__all__ = [
    "FISTA",
    "FMFB",
    "IDFB",
    "NAMES",
    "Accelerated",
    "AdaPGM",
    "AdaptiveInertia",
    "Auto",
    "Averaged",
    "AveragedTest",
    "BigSAM",
    "Broyden",
    "CruzNghia",
    "CurvatureTest",
    "Cutoff",
    "DescentTest",
    "FixedStep",
    "InertialAveraged",
    "InertialTwoStep",
    "Linesearch",
    "LipschitzTest",
    "Method",
    "Problem",
    "QuasiNewton",
    "State",
    "Stochastic",
    "Trial",
    "Tseng",
    "TwoStep",
    "TwoStepTest",
    "Viscosity",
    "backtrack",
    "extrapolate",
    "minimize",
    "nesterov",
    "resolve",
    "term",
]
