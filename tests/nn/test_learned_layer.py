from dataclasses import fields

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from torchfb import ELMHead
from torchfb.nn._learned import LearnedLayer
from torchfb.nn._learned_curves import interpolate, locate


def rows(count=160, inputs=4, seed=0):
    x = torch.randn(count, inputs, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return x, (2 * x[:, :1]).sin()


def learn(x, y, units=30, weights=None, seed=0):
    weights = torch.ones(len(x), dtype=torch.float64, device=x.device) if weights is None else weights
    return LearnedLayer.learn(x, y, weights, units, seed)


def importance(x, y, weights=None):
    head = ELMHead(x.shape[1], 30, 1, init="learned", seed=0).to(x)
    head.fit(x, y, weights)
    return head.importance


def test_the_columns_follow_the_formula():
    x, y = rows()
    x[:, 1], x[:, 2] = x[:, 1].exp(), (x[:, 2] > 1).double()
    layer, new = learn(x, y), 3 * rows(20, seed=1)[0].numpy()
    knots, levels, directions = layer.knots.numpy(), layer.levels.numpy(), layer.directions.numpy()
    curved = np.stack([np.interp(new[:, j], knots[:, j], levels[:, j]) for j in range(4)], axis=1)
    units = 0
    for share, metric in zip(layer.shares.numpy(), layer.metrics.numpy(), strict=True):
        matrix = metric[:, None] * np.hstack([np.eye(4), directions])
        squares = cdist(curved @ matrix, layer.centres.numpy() @ matrix, "sqeuclidean")
        units += share * np.exp(-np.sqrt(squares + 1e-4))
    columns = layer(torch.tensor(new))
    np.testing.assert_allclose(columns[:, :30], units, atol=1e-6)

    low, high, spread = x[:, 0].min().item(), x[:, 0].max().item(), x[:, 0].numpy().std()
    clipped = new[:, 0].clip(low - spread, high + spread)
    np.testing.assert_allclose(columns[:, 30], 0.1 * (clipped - low) / spread, atol=1e-12)


def test_each_centre_is_the_mean_of_three_near_rows_that_no_other_has():
    corners = 100 * torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]]).double()
    x = corners.repeat(3, 1) + rows(12, 2)[0] / 100
    layer = learn(x, x[:, :1])
    curved = interpolate(layer.levels, *locate(x, layer.knots))
    assert torch.cdist(curved.view(3, 4, 2).mean(0), layer.centres).amin(1).max() < 1e-9

    x, y = rows(300)
    layer = learn(x, y, units=100)
    curved = interpolate(layer.levels, *locate(x, layer.knots))
    torch.testing.assert_close(layer.centres.mean(0), curved.mean(0))


def test_importance_is_the_share_of_variance_where_effects_add_up():
    x, _ = rows(500, 5)
    np.testing.assert_allclose(importance(x, 2 * x[:, :1] + x[:, 1:2]), [0.8, 0.2, 0, 0, 0], atol=0.06)


def test_a_flag_outranks_a_weaker_quantity_in_noisy_targets():
    x, noise = torch.randn(800, 3).double(), torch.randn(800, 1).double()
    x[:, 0] = x[:, 0] > 0
    terms = x * torch.tensor([2.0, 0.5, 0.0])
    shares = importance(x, terms.sum(1, keepdim=True) + noise)
    np.testing.assert_allclose(shares, terms.var(0) / terms.var(0).sum(), atol=0.1)


def test_rows_count_by_their_weights():
    x, _ = rows(250)
    first = torch.arange(250) < 125
    y = x[:, 0].where(first, x[:, 1])[:, None]
    for heavy, column in ((first, 0), (~first, 1)):
        assert importance(x, y, heavy.double() + 1e-3)[column] > 0.9


@pytest.mark.parametrize(("scale", "offset"), [(1e-150, 0), (1e200, 0), (1, 1e6)])
def test_the_units_of_inputs_and_targets_do_not_matter(scale, offset):
    x, y = rows()
    moved = scale * x + offset
    torch.testing.assert_close(learn(moved, scale * y + offset)(moved), learn(x, y)(x), atol=1e-3, rtol=0)


def test_a_column_of_round_off_is_ignored():
    x, y = rows()
    x[:, 3] = 1 + 2e-16 * x[:, 3]
    layer = learn(x, y)
    assert importance(x, y)[3] == 0
    assert torch.equal(layer(x), layer(x + torch.tensor([0, 0, 0, 5])))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("count", [1, 2, 40])
@pytest.mark.parametrize("constant", [None, "x", "y"])
def test_degenerate_samples_give_a_finite_layer_of_the_shapes_that_loading_expects(dtype, count, constant):
    x, y = rows(count)
    x = (x * (constant != "x")).to(dtype)
    layer = learn(x, y * (constant != "y"))
    assert layer.units == (0 if constant == "x" else count // 3)
    assert layer(x).isfinite().all()
    assert layer(x).dtype == dtype
    empty = LearnedLayer.empty(4, layer.units)
    assert all(getattr(layer, f.name).shape == getattr(empty, f.name).shape for f in fields(layer))


def test_kept_units_keep_their_columns_in_a_batch_of_any_shape():
    x, y = rows()
    layer = learn(x, y)
    for mask in (torch.arange(30) % 3 == 0, torch.zeros(30, dtype=torch.bool)):
        expected = layer(x)[:, torch.cat([mask, torch.ones(4, dtype=torch.bool)])]
        torch.testing.assert_close(layer.keep(mask)(x.view(8, 20, 4)), expected.view(8, 20, -1))
    assert layer(x[0]).shape == (34,)
    assert layer(x[:0]).shape == (0, 34)


def test_the_seed_alone_decides_the_layer_even_in_inference_mode():
    x, y = rows()
    state, layer = torch.get_rng_state(), learn(x, y)
    with torch.inference_mode(), torch.autocast("cpu"):
        again = learn(x.clone(), y.clone())
    assert torch.equal(layer(x), again(x))
    assert not layer(x).requires_grad
    assert not torch.equal(layer.centres, learn(x, y, seed=1).centres)
    assert torch.equal(state, torch.get_rng_state())


def test_it_learns_on_the_rows_device(device):
    x, y = rows(48)
    there = learn(x.to(device), y.to(device))
    torch.testing.assert_close(there(x.to(device)).cpu(), learn(x, y)(x), atol=0.01, rtol=0)
    assert there(x.to(device)).device == x.to(device).device


def test_a_layer_may_have_more_units_than_the_usual_sample_has_rows(monkeypatch):
    monkeypatch.setattr("torchfb.nn._elm_head.SAMPLE_ROWS", 50)
    head = ELMHead(4, 80, 1, init="learned", lam=1.0, seed=0)
    head.fit(*rows(300))
    assert head.hidden_features == 80
