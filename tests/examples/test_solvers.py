"""The examples of ``minimize`` and of the optimizer, at a small size."""

import pytest
import torch
from matplotlib.image import imread

from examples import deblur, portfolio, quantile_regression, sites, sparse_logistic, total_variation


def test_sparse_logistic_meets_the_optimality_conditions(capsys):
    model, accuracy = sparse_logistic.main(rows=200, steps=80, lam=0.02)
    x, y = sparse_logistic.load(200)[1]
    with torch.no_grad():
        weight, gradient = model.weight[0], (model(x)[:, 0].sigmoid() - y) @ x / len(x)
    kept = weight != 0
    torch.testing.assert_close(gradient[kept], -0.02 * weight[kept].sign(), atol=1e-4, rtol=0)
    assert gradient[~kept].abs().max() <= 0.02
    assert accuracy > 0.93
    assert kept.sum() < 15
    assert f"{kept.sum()} of 30 features" in capsys.readouterr().out


def test_total_variation_removes_noise_and_keeps_the_box(tmp_path):
    before, after, result = total_variation.main(size=48, out=tmp_path / "tv.png")
    assert after > before + 5
    assert result.converged
    assert 0 <= result.x.min() < result.x.max() <= 1


def test_each_quantile_has_its_share_of_the_points_below_it(tmp_path):
    shares = quantile_regression.main(rows=200, out=tmp_path / "quantiles.png")
    assert shares == pytest.approx([0.1, 0.5, 0.9], abs=0.03)


def test_the_portfolio_keeps_its_caps_and_prices_those_that_bind(tmp_path):
    sectors, prices = portfolio.main(out=tmp_path / "portfolio.png")
    assert sectors.max() == pytest.approx(0.25, abs=1e-5)
    assert (prices > 1e-6).tolist() == (sectors > 0.2499).tolist()


def test_deblurring_sharpens_the_image_and_draws_it(tmp_path):
    before, after = deblur.main(size=64, iterations=60, out=tmp_path / "deblur.png")
    assert after > before + 3
    assert imread(tmp_path / "deblur.png").std() > 0.1


def test_merged_sites_know_every_digit_and_equal_fresh_fits():
    accuracy, differences = sites.main()
    assert accuracy > 0.95
    assert max(differences) < 0.01
