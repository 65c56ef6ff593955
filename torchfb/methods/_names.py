"""Methods by name."""

from __future__ import annotations

from torchfb.methods import _published as published
from torchfb.methods._accelerated import Accelerated
from torchfb.methods._auto import Auto, Stochastic
from torchfb.methods._broyden import Broyden
from torchfb.methods._method import Method
from torchfb.methods._quasi_newton import QuasiNewton

_DEFAULTS = {
    method.name: method
    for method in (
        Auto(),
        Broyden(),
        QuasiNewton(),
        Accelerated(),
        Stochastic(),
        published.FixedStep(),
        published.FISTA(),
        published.CruzNghia(),
        published.FMFB(),
        published.TwoStep(),
        published.Averaged(),
        published.InertialAveraged(),
        published.Viscosity(),
        published.InertialTwoStep(),
        published.IDFB(),
        published.Tseng(),
        published.BigSAM(),
        published.AdaPGM(),
    )
}
NAMES = tuple(_DEFAULTS)
"""The names that ``method=`` accepts."""


def resolve(method: str | Method) -> Method:
    """The method of that name with its defaults; a :class:`Method` is returned as it is."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance, not a class: write {method.__name__}().")
    if not isinstance(method, str) or method not in _DEFAULTS:
        raise ValueError(f"Unknown method {method!r}; give a methods.Method or one of {', '.join(NAMES)}.")
    return _DEFAULTS[method]
