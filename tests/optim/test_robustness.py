"""Shocks, flat valleys, unusual parameters and unusual devices."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from tests.optim.common import Run, close, identical, linear
from torchfb import ConvergenceWarning, ForwardBackward


def train(model, optimizer, x, y, epochs, loss=mse_loss):
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(32):
            optimizer.step(lambda rows=rows: loss(model(x[rows]), y[rows]))
    return loss(model(x), y).item()


@pytest.mark.parametrize("change", ["inputs once", "targets once", "larger", "smaller"])
def test_it_recovers_from_a_shock_about_as_fast_as_a_new_optimizer(change):
    x, model = torch.randn(512, 20), nn.Linear(20, 1)
    y, optimizer = x @ torch.randn(20, 1) + 0.1 * torch.randn(512, 1), ForwardBackward(model.parameters())
    train(model, optimizer, x, y, 2)
    if change.endswith("once"):
        train(
            model,
            optimizer,
            *((1e6 * x[:32], y[:32]) if change == "inputs once" else (x[:32], 1e6 * y[:32])),
            1,
        )
    else:
        x, y = (each * (1e3 if change == "larger" else 1e-3) for each in (x, -y))
    twin = copy.deepcopy(model)
    fresh = train(twin, ForwardBackward(twin.parameters()), x, y, 3)
    assert train(model, optimizer, x, y, 5) <= 2 * fresh


def test_separable_classes_give_no_warning(recwarn):
    x = torch.randn(512, 20)
    y = (x[:, 0] > 0).long()
    x[:, 0] += 2 * y - 1
    model = nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 2))
    assert train(model, ForwardBackward(model.parameters()), x, y, 25, cross_entropy) < 1e-5
    assert not recwarn


@pytest.mark.parametrize("method", ["auto", "stochastic"])
def test_the_first_move_is_a_small_part_of_what_the_batch_allows(method):
    x = torch.ones(4, requires_grad=True)
    ForwardBackward([x], method=method).step(lambda: x.square().sum())
    assert ((x > 0.8) & (x < 1)).all()


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_in_a_flat_valley_it_goes_on_or_warns(method, recwarn):
    year, model = torch.randint(1990, 2021, (200, 1)).float(), nn.Linear(1, 1)
    y, calls = 0.1 * (year - 2005) + 0.3 * torch.randn(200, 1), []
    optimizer = ForwardBackward(model.parameters(), method=method)
    for _ in range(120):
        calls.clear()
        loss = optimizer.step(lambda: calls.append(1) or mse_loss(model(year), y))
    warned = any(w.category is ConvergenceWarning and "one scale" in str(w.message) for w in recwarn)
    assert loss <= 1.01 * mse_loss(0.1 * (year - 2005), y) or warned or (method != "auto" and len(calls) > 1)


def test_a_closure_may_write_each_loss_to_one_tensor():
    run, total = Run().steps(2), torch.zeros((), dtype=torch.float64)
    wanted = run.loss().detach()
    assert run.optimizer.step(lambda: total.copy_(run.closure().detach())) == wanted
    identical(run.x, Run().steps(3).x)


def test_sparse_and_lazy_parameters_are_refused():
    with pytest.raises(TypeError, match="Sparse parameters"):
        ForwardBackward([nn.Parameter(torch.eye(3).to_sparse())])
    model, x = nn.LazyLinear(1), torch.randn(5, 3)
    optimizer = ForwardBackward(model.parameters())
    with pytest.raises(ValueError, match="call the model once"):
        optimizer.step(lambda: model(x).square().sum())
    before = model(x).square().sum()
    optimizer.step(lambda: model(x).square().sum())
    assert model(x).square().sum() < before


def test_zero_redundancy_is_refused():
    from torch.distributed.optim import ZeroRedundancyOptimizer
    from torch.testing._internal.distributed.fake_pg import FakeStore

    torch.distributed.init_process_group("fake", rank=0, world_size=2, store=FakeStore())
    try:
        with pytest.raises(TypeError, match="DDP alone"):
            ZeroRedundancyOptimizer(linear().parameters(), ForwardBackward)
    finally:
        torch.distributed.destroy_process_group()


def test_a_failed_search_names_tf32_where_it_is_on(simulator):
    run = Run()
    with simulator.tf32(), pytest.warns(ConvergenceWarning, match="TF32"):
        run.steps(1, closure=lambda: -run.closure())


@pytest.mark.parametrize("batches", [False, True])
def test_it_needs_no_float64(batches, simulator):
    with simulator.no_float64():
        run = Run(model=linear(torch.float32).to(simulator.device))
        run.steps(5, batches, closure=lambda: run.closure().item())
    close(run.x, Run(model=linear(torch.float32)).steps(5, batches).x, 1e-4)
