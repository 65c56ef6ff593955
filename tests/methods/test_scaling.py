"""The scales that the default method learns, and its choice where the prox is costly."""

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.testing import assert_close

import torchfb
from tests.methods.common import squares, trajectory, zeros
from torchfb import methods, minimize, prox

_generator = torch.Generator().manual_seed(0)
ROWS = torch.randn(200, 8, generator=_generator, dtype=torch.float64)
LABELS = (ROWS.sum(1) + 2 * torch.randn(200, generator=_generator) > 0).double()
UNITS = torch.logspace(-3, 4, 8, dtype=torch.float64)


def loss(w):
    return binary_cross_entropy_with_logits((ROWS * UNITS).to(w) @ w, LABELS.to(w), reduction="sum")


def optimum(penalty):
    return torchfb.glm(ROWS * UNITS, LABELS, "logistic", penalty, intercept=False, tol=1e-10).objective


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "penalty", [prox.Zero(), prox.L1(0.01), prox.ElasticNet(0.01, 1e-4), prox.Box(0, 50)]
)
def test_columns_seven_decades_apart_cost_few_calls(penalty, dtype):
    result = minimize(loss, torch.zeros(8, dtype=dtype), penalty)
    assert result.converged
    assert result.objective == pytest.approx(optimum(penalty), rel=1e-5)
    assert result.evaluations < 200


def test_the_optimizer_learns_them_too_and_resumes_with_them():
    def build(start):
        w = start.detach().clone().requires_grad_()
        return w, torchfb.ForwardBackward([w], prox.L1(0.01))

    w, optimizer = build(zeros())
    for _ in range(30):
        optimizer.step(lambda: loss(w))
    copy, resumed = build(w)
    resumed.load_state_dict(optimizer.state_dict())
    for _ in range(70):
        optimizer.step(lambda: loss(w))
        resumed.step(lambda: loss(copy))
    assert_close(copy, w, atol=0, rtol=0)
    assert float(loss(w.detach()) + 0.01 * w.detach().abs().sum()) == pytest.approx(optimum(prox.L1(0.01)))


def test_variables_that_have_not_yet_moved_are_not_taken_for_flat_ones():
    """A pulse spreads along a chain, whose links are all alike."""
    target, memories = torch.ones(100, dtype=torch.float64).index_fill(0, torch.tensor(0), 100), []

    class Watched(methods.QuasiNewton):
        def update(self, problem, state):
            memories.append(state.memory)
            return super().update(problem, state)

    def chain(x):
        return x.diff().square().sum() + 1e-3 * (x - target).square().sum()

    minimize(chain, torch.ones_like(target), method=Watched(), tol=0, max_iter=40)
    assert "scales" not in memories[-1]
    minimize(loss, zeros(), method=Watched(), tol=0, max_iter=40)
    assert "scales" in memories[-1]


@pytest.mark.parametrize(
    ("penalty", "side", "form"),
    [
        (prox.TotalVariation(0.1) + prox.Box(0, 1), 8, "accelerated"),
        (prox.TotalVariation(0.1, dims=1), 8, "quasi_newton"),
        (prox.Nuclear(0.1), 16, "accelerated"),
        (prox.Nuclear(0.1), 8, "quasi_newton"),
    ],
)
def test_auto_spares_a_costly_prox(penalty, side, form):
    start = torch.rand(side, side, dtype=torch.float64)
    found, wanted = (
        trajectory(name, 3, lambda x: squares(x[0, :8]), start, penalty) for name in ("auto", form)
    )
    assert_close(found, wanted, atol=0, rtol=0)
