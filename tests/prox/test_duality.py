"""Dual norms, conjugates and violations, against their definitions in cvxpy."""

import math

import pytest
import torch

from tests.optional import cp
from tests.prox.catalogue import NAMES, SHAPE, penalty, written
from torchfb import prox

UNKNOWN = ["signals", "image", "rotated_box", "affine", "psd"]
NORMS = ["l1", "l2", "rows", "columns", "nuclear", "sorted", "rotated", "weighted+rows", "l1+positive"]
NORMS += ["signals+l1", "sorted+l1+l2", "weighted+positive+rows+l2"]
OTHERS = ["l1+box", "weighted+bounds", "simplex+box", "nuclear+l2_ball", "signals+squared"]


def gradient(seed):
    return torch.randn(SHAPE, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def supremum(name, v, at_most=None):
    cost, limits = written(name, z := cp.Variable(SHAPE))
    gain = cp.sum(cp.multiply(v.numpy(), z))
    problem = (gain - cost, limits) if at_most is None else (gain, [*limits, cost <= at_most])
    return cp.Problem(cp.Maximize(problem[0]), problem[1]).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", NORMS)
def test_a_dual_norm_is_the_most_gain_on_the_unit_ball(name):
    g, v = penalty(name), gradient(0)
    size = float(g.dual_norm(v))
    assert size == pytest.approx(supremum(name, v, at_most=1), rel=1e-5)
    assert g.conjugate(0.999 * v / size) == 0
    assert g.conjugate(1.001 * v / size) == math.inf
    assert g.violation(0.999 * v / size).max() <= 1 < g.violation(1.001 * v / size).max()


@pytest.mark.parametrize("name", [name for name in NAMES + OTHERS if name not in UNKNOWN + NORMS])
def test_a_conjugate_is_the_supremum(name):
    g = penalty(name)
    v = 2 * gradient(1)
    v = v / g.dual_norm(v).clamp(min=1)
    assert float(g.conjugate(v)) == pytest.approx(supremum(name, v), rel=1e-5, abs=1e-6)


def test_a_half_open_box_limits_only_its_open_side():
    g, v = prox.L1(2.0) + prox.Box(-1, math.inf), torch.tensor([3.0, -7.0])
    assert g.dual_norm(v) == 1.5
    assert g.conjugate(v) == math.inf
    assert g.conjugate(torch.tensor([2.0, -7.0])) == 5


@pytest.mark.parametrize(
    "g", [*map(penalty, [*UNKNOWN, "signals+box"]), prox.MCP(1.0) + prox.SquaredL2(1.0)], ids=repr
)
def test_an_unknown_conjugate_is_not_made_up(g):
    with pytest.raises(NotImplementedError):
        g.conjugate(gradient(0))


def test_a_subclass_with_another_value_inherits_no_dual_norm():
    class Doubling:
        def value(self, x):
            return 2 * x.abs().sum()

    class Doubled(Doubling, prox.L1):
        pass

    class Renamed(prox.L1):
        pass

    assert Renamed(2.0).dual_norm(torch.tensor([1.0, -3.0])) == 1.5
    with pytest.raises(NotImplementedError):
        Doubled(2.0).dual_norm(torch.ones(2))
