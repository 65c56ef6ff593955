"""What every penalty must do, at any scale."""

import copy
import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.testing import assert_close

from tests.prox.catalogue import NAMES, SHAPE, TERMS, penalty
from torchfb import prox

each_penalty = pytest.mark.parametrize("name", NAMES)
CONSTRAINTS = [name for name, term in TERMS.items() if isinstance(term.penalty, prox.Constraint)]
points = arrays("float64", SHAPE, elements=st.floats(-10, 10)).map(torch.from_numpy)


@each_penalty
@settings(max_examples=12)
@given(x=points, y=points, step=st.floats(0, 5))
def test_prox_is_firmly_non_expansive_and_optimal(name, x, y, step):
    g = penalty(name)
    p, q = g.prox(x, step), g.prox(y, step)
    assert (p - q).square().sum() <= ((p - q) * (x - y)).sum() + 1e-7
    assert g(p).isfinite()
    assert ((x - p) * (q - p)).sum() <= step * (g(q) - g(p)) + 1e-7
    assert_close(g.project(p), p)


@pytest.mark.parametrize("name", [*CONSTRAINTS, "positive+l2_ball"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_projected_points_are_feasible_at_any_scale(name, dtype):
    g = penalty(name)
    for scale in (1e-30, 1e-6, 1, 1e6, 1e30):
        for x in scale * torch.randn(5, *SHAPE, dtype=dtype):
            assert g(g.project(x)) == 0
    assert g(5 * torch.randn(SHAPE, dtype=dtype)) == math.inf


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_large_float32_sets_forgive_round_off_and_no_more(scale):
    x = scale * torch.randn(200, 200)
    A = torch.randn(3, x.numel())
    for g in (
        prox.Simplex(scale),
        prox.L1Ball(scale),
        prox.L2Ball(scale),
        prox.Box(-scale, scale),
        prox.Affine(A, 1e4 * scale * torch.ones(3)),
    ):
        assert g(g.project(x)) == 0
        assert g(g.project(x) * 1.001) == math.inf
    cone = prox.PositiveSemidefinite()
    assert cone(cone.project(x)) == 0
    assert cone(cone.project(x) - 0.01 * scale * torch.eye(200)) == math.inf


@each_penalty
def test_extreme_steps(name):
    g, x = penalty(name), torch.randn(SHAPE)
    for tiny in (0, 1e-300, 1e-40):
        assert_close(g.prox(x, tiny), g.project(x))
    for huge in (1e30, 1e60, 1e308):
        assert_close(g.prox(x, huge), g.prox(x.double(), 1e9).float())


@each_penalty
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_non_finite_input_gives_non_finite_output(name, bad):
    x = torch.randn(SHAPE)
    x[1, 2] = bad
    assert not penalty(name).prox(x, 0.5).isfinite().all()
    assert name == "zero" or not penalty(name)(x).isfinite()


@each_penalty
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_dtype_device_and_input_are_kept(name, dtype, device):
    g, x = penalty(name), torch.randn(SHAPE, dtype=dtype, device=device).T
    before, expected = x.clone(), g.prox(x.cpu().double(), 0.5)
    with torch.device("meta"):
        found, projected, value = g.prox(x, 0.5), g.project(x), g(x)
    assert {(tensor.dtype, tensor.device) for tensor in (found, projected, value)} == {(dtype, x.device)}
    assert value.shape == ()
    assert torch.equal(x, before)
    assert_close(found.cpu().double(), expected, atol=20 * torch.finfo(dtype).eps, rtol=0)


@each_penalty
def test_copies_behave_alike(name):
    g, x = penalty(name), torch.randn(SHAPE)
    for twin in (copy.deepcopy(g), pickle.loads(pickle.dumps(g))):
        assert repr(twin) == repr(g)
        assert torch.equal(twin.prox(x, 0.5), g.prox(x, 0.5))


def test_which_penalties_are_separable():
    expected = "zero l1 weighted squared elastic positive box bounds pinball weighted+bounds+positive+squared"
    assert [name for name in NAMES if penalty(name).separable] == expected.split()


@pytest.mark.parametrize("name", [name for name in NAMES if penalty(name).separable])
def test_separable_penalties_take_a_step_per_element(name):
    g, x, chosen = penalty(name), torch.randn(SHAPE), torch.rand(SHAPE) > 0.5
    assert_close(g.prox(x, 1.5 * chosen), torch.where(chosen, g.prox(x, 1.5), g.prox(x, 0.0)))


@pytest.mark.parametrize("name", ["l1", "weighted", "elastic", "l2", "rows", "sorted", "simplex", "l1_ball"])
def test_zeros_are_exact(name):
    z = penalty(name).prox(torch.randn(SHAPE), 8.0)
    assert (z == 0).any()
    assert torch.equal(z == 0, z.abs() < 1e-4)
