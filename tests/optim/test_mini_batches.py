"""The mini-batch method: its arithmetic, its linesearch, and the loops that it must fit."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from tests.optim.common import Run, close, identical, optimum
from torchfb import ForwardBackward, prox
from torchfb.result import TorchfbWarning

_random = torch.Generator().manual_seed(0)
X = torch.randn(2048, 12, generator=_random, dtype=torch.float64) + 1
Y = (X[:, :4] * X[:, 4:8]).argmax(1)
BATCHES = torch.randint(2048, (1000, 64), generator=_random)


def network(*middle, dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(12, 16), *middle, nn.Tanh(), nn.Linear(16, 4)).to(dtype)


def loss_of(model, rows=slice(None)):
    like = next(model.parameters())
    return cross_entropy(model(X[rows].to(like)), Y[rows].to(like.device))


def train(model, steps, penalty=None, closure=loss_of, **options):
    optimizer = ForwardBackward(model.parameters(), penalty, module=model, steps=steps, **options)
    for rows in BATCHES[:steps]:
        optimizer.step(partial(closure, model, rows))
    return optimizer


def weights(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def test_vectors_follow_adamw_at_the_rates_that_it_reports():
    ours, theirs = (nn.ParameterList([X[0].clone(), X[1].clone()]) for _ in range(2))
    decays = [{"params": [ours[0]]}, {"params": [ours[1]], "weight_decay": 0.5, "lr": 0.5}]
    optimizer = ForwardBackward(decays, steps=40, weight_decay=0.1)
    groups = [{"params": [p], "weight_decay": decay} for p, decay in zip(theirs, (0.1, 0.5), strict=True)]
    adam = torch.optim.AdamW(groups, betas=(0.81, 0.95), eps=0)

    def loss(model, rows):
        return (X[rows] @ model[0] + X[rows].sin() @ model[1] - Y[rows]).square().mean()

    for rows in BATCHES[:40]:
        optimizer.step(partial(loss, ours, rows))
        for group, parameter in zip(adam.param_groups, ours, strict=True):
            group["lr"] = optimizer.rates()[parameter]
        adam.zero_grad()
        loss(theirs, rows).backward()
        adam.step()
    close(weights(ours), weights(theirs), 1e-6)


def test_a_matrix_takes_adams_step_in_the_eigenvectors_of_its_gradients():
    model = network()
    optimizer, weight = ForwardBackward(model.parameters(), steps=100), model[0].weight
    products = np.zeros((12, 12))
    for rows in BATCHES[:2]:
        optimizer.step(partial(loss_of, model, rows))
        gradient = weight.grad.numpy() / optimizer.param_groups[0]["search"]["usual_gradient"]
        products = 0.95 * products + 0.05 * gradient.T @ gradient
    state = copy.deepcopy(optimizer.state[weight])
    left, right = (np.eye(16) if axes is None else axes.numpy() for axes in state["axes"])
    assert abs(right[:, -1] @ np.linalg.eigh(products)[1][:, -1]) == pytest.approx(1)

    before = weight.detach().clone()
    optimizer.step(partial(loss_of, model, BATCHES[2]))
    gradient = left.T @ weight.grad.numpy() @ right
    mean = (0.81 * state["exp_avg"].numpy() + 0.19 * gradient) / (1 - 0.81**3)
    square = (0.95 * state["exp_avg_sq"].numpy() + 0.05 * gradient**2) / (1 - 0.95**3)
    move = -optimizer.rates()[weight] * left @ (mean / np.sqrt(square)) @ right.T
    np.testing.assert_allclose(weight.detach() - before, move, atol=1e-6)


def test_it_beats_adam_at_each_of_its_rates():
    train(ours := network(), 300)
    for rate in (0.01, 0.03, 0.1, 0.3):
        adam = torch.optim.Adam((model := network()).parameters(), rate)
        schedule = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, 300)
        for rows in BATCHES[:300]:
            adam.zero_grad()
            loss_of(model, rows).backward()
            adam.step(), schedule.step()
        assert loss_of(ours) < loss_of(model)


@pytest.mark.parametrize("steps", [1000, None])
def test_a_long_run_makes_few_extra_calls_and_keeps_a_bounded_state(steps):
    model, calls = network(), []
    optimizer = ForwardBackward(model.parameters(), steps=steps)
    for rows in BATCHES:
        optimizer.step(lambda rows=rows: calls.append(1) or loss_of(model, rows))
    assert len(calls) <= 1150
    assert 2 < copies(optimizer, model) <= 6
    assert copies(train(model, 30, prox.L1(1e-4)), model) == 2


def copies(optimizer, model):
    leaves = tree_leaves(list(optimizer.state.values()))
    return sum(leaf.numel() for leaf in leaves if torch.is_tensor(leaf) and leaf.ndim) / len(weights(model))


def test_the_rates_fall_to_nothing_and_a_step_too_many_warns():
    optimizer, rates = ForwardBackward((model := network()).parameters(), steps=100), []
    for rows in BATCHES[:100]:
        optimizer.step(partial(loss_of, model, rows))
        rates.append(optimizer.rates()[model[0].weight])
    assert 0 < rates[-1] < max(rates) / 30
    before = weights(model)
    with pytest.warns(TorchfbWarning, match="100 steps"):
        optimizer.step(partial(loss_of, model))
    identical(weights(model), before)


@pytest.mark.parametrize("batches", [False, True])
def test_it_ends_at_the_lassos_optimum_with_exact_zeros(batches):
    run = Run(lam=0.5, steps=600).steps(600, batches)
    close(run.x, optimum(0.5), 0.02)
    assert (run.x == 0).equal(optimum(0.5) == 0)


@pytest.mark.parametrize(
    "penalty",
    [prox.Box(-0.1, 0.2), prox.L2Ball(1.0), prox.Simplex(), prox.Sparsity(0.5, joint=True)],
    ids=repr,
)
def test_a_constraint_holds_after_every_step(penalty):
    optimizer, losses = ForwardBackward((model := network()).parameters(), penalty, steps=60), []
    for rows in BATCHES[:60]:
        optimizer.step(partial(loss_of, model, rows))
        assert optimizer.penalty_value() == 0
        losses.append(loss_of(model))
    assert losses[-1] < losses[0]


def accumulating(model, rows):
    """The closure of the last quarter of a batch, once the others have had their backward pass."""
    *earlier, last = rows.chunk(4)
    model.zero_grad()
    for part in earlier:
        (loss_of(model, part) / 4).backward()
    return lambda: loss_of(model, last) / 4


@pytest.mark.parametrize("options", [{}, {"steps": 200}])
def test_accumulated_gradients_count_and_train_as_well_as_whole_batches(options):
    optimizer = ForwardBackward((model := network()).parameters(), **options)
    whole = ForwardBackward((twin := network()).parameters(), **options)
    for rows in BATCHES[:200]:
        wanted = torch.autograd.grad(loss_of(model, rows), model[0].weight)[0]
        optimizer.step(accumulating(model, rows))
        assert_close(model[0].weight.grad, wanted)
        whole.step(partial(loss_of, twin, rows))
    assert loss_of(model) < 1.15 * loss_of(twin)


def test_a_method_for_a_fixed_objective_refuses_accumulated_gradients():
    optimizer, before = (
        ForwardBackward((model := network()).parameters(), method="accelerated"),
        weights(model),
    )
    with pytest.raises(ValueError, match="from before this step"):
        optimizer.step(accumulating(model, BATCHES[0]))
    identical(weights(model), before)


def test_gradients_that_a_step_has_used_do_not_count_again_even_in_another_optimizer():
    model = network()
    first, second = (ForwardBackward(model.parameters(), steps=9) for _ in range(2))
    for optimizer, rows in zip([first, first, second], BATCHES, strict=False):
        wanted = torch.autograd.grad(loss_of(model, rows), model[0].weight)[0]
        optimizer.step(partial(loss_of, model, rows))
        identical(model[0].weight.grad, wanted)


def test_a_backward_pass_between_steps_that_the_closure_clears_changes_nothing():
    run = Run()
    for _ in range(12):
        run.loss().backward()
        run.steps(1)
    close(run.x, Run().steps(12).x, 1e-12)


def test_the_linesearch_sees_through_clipping():
    """Adam's direction does not depend on the gradients' scale, so only a misled search could tell."""

    def shrunk(model, rows):
        (loss := loss_of(model, rows)).backward()
        torch._foreach_mul_([parameter.grad for parameter in model.parameters()], 2.0**-6)
        return loss

    train(plain := network(), 60), train(clipped := network(), 60, closure=shrunk)
    close(weights(clipped), weights(plain), 1e-9)


@pytest.mark.parametrize("when", [0, 3, 100, 101])
@pytest.mark.parametrize("factor", [1e3, 1e6])
def test_one_odd_batch_does_not_spoil_a_run(when, factor):
    def spoilt(model, rows):
        return loss_of(model, rows) * (factor if rows.equal(BATCHES[when]) else 1)

    train(plain := network(), 300), train(model := network(), 300, closure=spoilt)
    assert loss_of(model) < 1.15 * loss_of(plain)


def test_a_batch_of_nan_changes_nothing():
    model = network(nn.BatchNorm1d(16), nn.Dropout(0.1))
    optimizer = ForwardBackward(model.parameters(), module=model, steps=99)
    for rows in BATCHES[:40]:
        optimizer.step(partial(loss_of, model, rows))
        before = copy.deepcopy((model.state_dict(), optimizer.state_dict(), torch.get_rng_state()))
        with pytest.raises(ValueError, match="not finite"):
            optimizer.step(lambda: loss_of(model) * math.nan)
        identical((model.state_dict(), optimizer.state_dict(), torch.get_rng_state()), before)


def test_a_move_out_of_the_domain_between_probes_is_taken_back():
    x, seen = torch.tensor([5.0], dtype=torch.float64, requires_grad=True), []
    optimizer = ForwardBackward([x], steps=2000)
    for step in range(1000):
        weight = 4.0 if step < 150 else 1e-3  # the minimum jumps to the edge
        optimizer.step(lambda weight=weight: (x - weight * x.log()).sum() / 100)
        seen.append(x.item())
    assert sum(value < 0 for value in seen) == 1
    assert 0 < seen[-1] < 0.01


def test_a_group_with_an_lr_of_0_is_as_if_frozen():
    still, frozen = network(), network()
    frozen[0].requires_grad_(False)
    groups = [{"params": still[0].parameters(), "lr": 0}, {"params": still[2].parameters()}]
    optimizer = ForwardBackward(groups, steps=50)
    for rows in BATCHES[:50]:
        optimizer.step(partial(loss_of, still, rows))
    train(frozen, 50)
    identical(weights(still), weights(frozen))


def test_a_layer_that_is_unfrozen_later_trains():
    model = network()
    model[0].requires_grad_(False)
    optimizer = ForwardBackward(model.parameters(), steps=300)
    for step, rows in enumerate(BATCHES[:300]):
        model[0].requires_grad_(step >= 100)
        optimizer.step(partial(loss_of, model, rows))
    assert optimizer.state[model[0].weight]["axes"]
    assert loss_of(model) < 0.5


def test_a_scheduler_with_adams_rate_warns():
    optimizer = ForwardBackward((model := network()).parameters())
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, total_steps=9)
    with pytest.warns(TorchfbWarning, match="for Adam"):
        optimizer.step(partial(loss_of, model))


def test_memory_layouts_do_not_matter():
    def run(layout):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Unflatten(1, (3, 2, 2)), nn.Conv2d(3, 4, 2), nn.Flatten()).double()
        model.to(memory_format=layout)
        if layout is torch.channels_last:
            model[1].bias = nn.Parameter(model[1].bias.detach().repeat_interleave(2)[::2])
        train(model, 30)
        return loss_of(model)

    assert_close(run(torch.channels_last), run(torch.contiguous_format), rtol=1e-4, atol=0)


def test_bfloat16_autocast_trains_as_well():
    train(plain := network(dtype=torch.float32), 200)
    with torch.autocast("cpu", torch.bfloat16):
        train(model := network(dtype=torch.float32), 200)
    assert loss_of(model) < 1.15 * loss_of(plain)


def test_a_compiled_model_is_compiled_once_and_trains_alike():
    graphs, model = [], network()
    train(torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True), 30)
    train(plain := network(), 30)
    assert len(graphs) == 1
    close(weights(model), weights(plain), 1e-9)


def test_it_trains_on_the_device(device):
    train(there := network(nn.LayerNorm(16)).to(device), 12, weight_decay=0.1)
    train(here := network(nn.LayerNorm(16)), 12, weight_decay=0.1)
    assert loss_of(there).item() == pytest.approx(loss_of(here).item(), rel=0.02)


@pytest.mark.parametrize("penalty", [None, prox.L1(1e-3), prox.GroupL2(1e-3), prox.L2Ball(3.0)], ids=repr)
def test_a_step_without_a_probe_reads_once(penalty, simulator):
    model, x, y = network().to(simulator.device), X[:64].to(simulator.device), Y[:64].to(simulator.device)
    optimizer, reads = ForwardBackward(model.parameters(), penalty, steps=99), []
    for _ in range(25):
        calls = []
        with simulator.count() as counts:
            optimizer.step(lambda calls=calls: calls.append(1) or cross_entropy(model(x), y))
        reads += [(counts.reads, counts.uploads)] * (len(calls) == 1)
    assert set(reads) == {(1, 0)}
