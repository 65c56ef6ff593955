"""Minimising over the common fixed points of cutters, such as many half-spaces."""

from torchfb.cutters._cutter import Cutter, Sublevel
from torchfb.cutters._linear import HalfSpaces, Hyperplanes
from torchfb.cutters._mescom import MescomResult, mescom
from torchfb.cutters._update import CutterMethod, CutterProblem
from torchfb.cutters._variants import Mescom

__all__ = [
    "Cutter",
    "CutterMethod",
    "CutterProblem",
    "HalfSpaces",
    "Hyperplanes",
    "Mescom",
    "MescomResult",
    "Sublevel",
    "mescom",
]
