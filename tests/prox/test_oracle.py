"""Each prox, and each sum that ``+`` allows, against cvxpy."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.optional import cp
from tests.prox.catalogue import NAMES, SHAPE, TERMS, l1, penalty, solve
from torchfb import prox


def is_allowed(name):
    try:
        penalty(name).prox(torch.zeros(SHAPE), 1.0)
    except ValueError:
        return False
    return True


PAIRS = ["+".join(pair) for pair in combinations_with_replacement([*TERMS][1:], 2)]
ALLOWED = [name for name in PAIRS if is_allowed(name)]


@pytest.mark.parametrize("name", NAMES + ALLOWED)
def test_prox_and_value_match_cvxpy(name):
    x = 1.5 * torch.randn(SHAPE, dtype=torch.float64)
    expected, value = solve(name, x, 0.7)
    found = penalty(name).prox(x, 0.7)
    assert_close(found, expected, atol=5e-4, rtol=0)
    assert float(penalty(name)(found)) == pytest.approx(value, abs=2e-3)
    assert_close(penalty("+".join(reversed(name.split("+")))).prox(x, 0.7), found)


@pytest.mark.parametrize("name", NAMES)
def test_project_finds_the_nearest_point_of_the_domain(name):
    x = 1.5 * torch.randn(SHAPE, dtype=torch.float64)
    expected, _ = solve(name, x, 0)
    assert_close(penalty(name).project(x), expected, atol=5e-4, rtol=0)
    assert_close(penalty(name).prox(x, 0.0), expected, atol=5e-4, rtol=0)


def test_the_usual_sums_are_allowed():
    usual = "l1+rows l1+l2 l1+positive weighted+bounds l1+signals nuclear+l2_ball rows+rows box+bounds"
    assert all(map(is_allowed, usual.split() + [f"{name}+squared" for name in TERMS]))


@pytest.mark.parametrize(
    "name",
    ["l1+nuclear", "rows+columns", "weighted+signals", "signals+bounds", "box+l2_ball", "l1+signals+rows"],
)
def test_inexact_sums_have_no_prox(name):
    with pytest.raises(ValueError, match="No exact prox"):
        penalty(name).prox(torch.zeros(SHAPE), 1.0)


def test_a_joint_penalty_is_not_chained_with_one_per_tensor():
    with pytest.raises(ValueError, match="No exact prox"):
        (prox.GroupL2(1, joint=True) + prox.L2Ball(1)).group_prox([torch.ones(2)], 1.0)


def test_joint_groups_match_cvxpy():
    weight, bias = torch.randn(5, 2, 2, dtype=torch.float64), torch.randn(5, dtype=torch.float64)
    joined = torch.cat([weight.flatten(1), bias[:, None]], 1).numpy()
    z = cp.Variable((5, 5))
    cost = 1.6 * cp.sum(cp.norm(z, axis=1)) + 0.2 * l1(z) + 0.3 * cp.sum_squares(z)
    cp.Problem(cp.Minimize(cost + cp.sum_squares(z - joined) / 2)).solve(cp.CLARABEL)
    both = prox.GroupL2(1.6, joint=True) + prox.ElasticNet(0.2, 0.3)
    weight, bias = both.group_prox([weight, bias], 1.0)
    np.testing.assert_allclose(torch.cat([weight.flatten(1), bias[:, None]], 1), z.value, atol=2e-4)
    assert float(both.group_value([weight, bias])) == pytest.approx(cost.value, abs=1e-3)
    assert both.joint
    assert 0 < weight.flatten(1).any(1).sum() < 5


@pytest.mark.parametrize("lam", [1e-3, 0.5, 8, 1e4])
def test_signal_variation_meets_its_optimality_conditions(lam):
    x = torch.randn(3, 2000, dtype=torch.float64).cumsum(1) / 3
    z = prox.TotalVariation(lam, dims=1).prox(x, 1.0)
    flow, jumps = (z - x).cumsum(1), z.diff().sign()
    assert flow[:, -1].abs().max() < 1e-8
    assert flow.abs().max() <= lam + 1e-8
    assert_close(flow[:, :-1][jumps != 0], lam * jumps[jumps != 0], atol=1e-8, rtol=0)


@pytest.mark.parametrize("lam", [0.02, 0.3, 3])
def test_image_variation_is_accurate_and_exactly_flat(lam):
    x = 0.3 * torch.randn(24, 20, dtype=torch.float64)
    x[6:16, 5:15] += 2
    z = cp.Variable(x.shape)
    cost = lam * (l1(cp.diff(z, axis=0)) + l1(cp.diff(z, axis=1))) + cp.sum_squares(z - x.numpy()) / 2
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    found = prox.TotalVariation(lam).prox(torch.stack([x, -x]), 1.0)
    np.testing.assert_allclose(found, [z.value, -z.value], atol=1e-7)
    assert len(found[0].unique()) == 1 + (np.diff(np.sort(z.value, None)) > 1e-7).sum()


def test_sorted_l1_matches_isotonic_regression():
    from sklearn.isotonic import isotonic_regression

    x, lam = torch.randn(1000, dtype=torch.float64), torch.linspace(3, 0, 1000, dtype=torch.float64) ** 2 / 4
    sizes, order = x.abs().sort(descending=True)
    expected = isotonic_regression((sizes - lam).numpy(), y_min=0, increasing=False)
    np.testing.assert_allclose((prox.SortedL1(lam).prox(x, 1.0) * x.sign())[order], expected, atol=1e-12)
