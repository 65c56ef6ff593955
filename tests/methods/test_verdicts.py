"""``converged`` is never claimed in a flat valley."""

import pytest
import torch
from torch.nn.functional import mse_loss

from tests.methods import sweep
from torchfb import minimize, prox


@pytest.mark.parametrize("seed", [*range(0, 110, 7), 4, 539, 952, 1057, 1152])  # those have deep valleys
def test_cvxpy_agrees_with_the_verdict(seed):
    runs = [sweep.RUNS[0], sweep.RUNS[1 + seed % 3]]
    assert not [outcome for outcome in sweep.outcomes(seed, runs) if outcome.is_fault]


@pytest.mark.parametrize("roll", range(1, 11))
def test_a_deep_valley_is_seen_whatever_the_round_off(roll):
    """Another order of the rows rounds as differently as another processor does."""
    (outcome,) = sweep.outcomes(952, [(torch.float32, "accelerated")], roll)
    assert not outcome.is_fault


@pytest.mark.parametrize("method", ["auto", "accelerated", "cruz_nghia"])
@pytest.mark.parametrize("penalty", [None, prox.L1(1e-6)])
@pytest.mark.parametrize("kind", ["year", "million"])
def test_a_column_far_from_the_others_gives_the_optimum_or_a_warning(kind, penalty, method, recwarn):
    noise = torch.randn(200)
    if kind == "year":
        first, start = torch.randint(1990, 2021, (200,)).float(), torch.randn(2)
        rows, truth = torch.stack([first, torch.ones(200)], 1), torch.tensor([0.1, -200.5])
    else:
        rows, start = torch.stack([1e6 * (1 + torch.rand(200)), torch.randn(200)], 1), torch.zeros(2)
        truth = torch.tensor([3e-6, 2.0])
    y = rows @ truth + 0.3 * noise
    result = minimize(lambda w: mse_loss(rows @ w, y), start, penalty, method, max_iter=80)
    if result.converged:
        assert result.objective <= 1.01 * mse_loss(rows @ truth, y)
    else:
        assert "standardise" in str(recwarn.pop().message)
