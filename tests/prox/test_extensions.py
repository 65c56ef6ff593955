"""Jacobians, infinite weights, the capped simplex, balls of slices, and penalties on a device."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.optional import cp
from tests.pickling import round_trip
from tests.prox.catalogue import NAMES, SHAPE, penalty
from torchfb import minimize, prox

KNOWN = "zero l1 weighted squared elastic rows columns positive bounds simplex simplex+box"
KNOWN += " pinball sorted signals signals+l1+box"


@pytest.mark.parametrize("name", [*KNOWN.split(), "weighted+positive+rows+squared"])
def test_the_jacobian_is_the_proxs_derivative(name):
    g, x, v = penalty(name), torch.randn(SHAPE).double(), torch.randn(3, *SHAPE).double()
    wanted = torch.stack([(g.prox(x + 1e-7 * each, 0.7) - g.prox(x, 0.7)) / 1e-7 for each in v])
    assert_close(g.prox_jacobian(x, 0.7)(v), wanted, atol=1e-5, rtol=0)
    assert_close(g.prox_jacobian(x, 0.7)(v[0]), wanted[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "make", [prox.L1, lambda lam: prox.ElasticNet(lam, 0.0), lambda lam: prox.L1(0.0) + prox.L1(lam)]
)
def test_an_infinite_weight_holds_its_element_at_zero(make):
    g, x = make([1.0, math.inf]), torch.tensor([3.0, 3.0])
    assert [g.prox(x, 1.0).tolist(), g.prox(x, 0.0).tolist()] == [[2, 0], [3, 0]]
    assert (g(x), g(g.project(x))) == (math.inf, 3)
    assert_close(minimize(lambda z: (z - 3).square().sum(), x, g).x, torch.tensor([2.5, 0]))


def test_the_capped_simplex_is_feasible_from_afar_and_refuses_to_be_empty():
    g = prox.Simplex() + prox.Box(-1, 0.3)
    assert all(g(g.project(scale * torch.randn(5, 6))) == 0 for scale in (1e-6, 1, 1e6, 1e30))
    assert g(torch.tensor([0.4, 0.3, 0.3, 0])) == math.inf
    with pytest.raises(ValueError, match="empty"):
        g.project(torch.ones(3))


def test_a_ball_for_each_row():
    x, z = 2 * torch.randn(SHAPE).double(), cp.Variable(SHAPE)
    cost = 0.5 * cp.sum(cp.abs(z)) + cp.sum_squares(z - x.numpy()) / 2
    cp.Problem(cp.Minimize(cost), [cp.norm(z, axis=1) <= 2]).solve(cp.CLARABEL)
    g = prox.L2Ball(2, dim=-1)
    assert_close((g + prox.L1(0.5)).prox(x, 1.0), torch.tensor(z.value), atol=5e-4, rtol=0)
    assert (g(x), g(g.project(x))) == (math.inf, 0)
    for other in (prox.Nuclear(1), prox.L2Ball(1)):
        with pytest.raises(ValueError, match="No exact prox"):
            (g + other).project(x)


def test_a_pickled_sum_names_only_public_classes():
    round_trip(penalty("weighted+positive+rows+squared"))


@pytest.mark.parametrize("name", ["weighted", "bounds", "sorted", "affine"])
def test_parameters_cross_to_the_device_once(name, simulator):
    g, x = penalty(name), torch.randn(SHAPE, device=simulator.device)
    g.prox(x, 0.5), g(x)
    with simulator.count() as counts:
        g.prox(x, 0.5), g(x)
    assert counts.uploads == 0


def test_a_parameter_that_changes_crosses_again(simulator):
    g, x = prox.L1(torch.ones(2)), torch.ones(2, device=simulator.device)
    assert g(x) == 2
    g.lam *= 3
    assert g(x) == 6


@pytest.mark.parametrize("name", ["psd", "affine"])
def test_projections_hold_under_tf32(name, simulator):
    g, x = penalty(name), torch.randn(SHAPE, device=simulator.device)
    with simulator.tf32():
        assert g(g.project(x)) == 0


@pytest.mark.parametrize("name", [name for name in NAMES if "image" not in name and "rotated" not in name])
def test_no_penalty_needs_float64(name, simulator):
    g, x = penalty(name), torch.randn(SHAPE)
    with simulator.no_float64():
        found = g.prox(x.to(simulator.device), 0.5)
        assert g(found).isfinite()
    assert_close(found.cpu(), g.prox(x, 0.5))
