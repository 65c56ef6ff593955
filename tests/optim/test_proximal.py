"""Proximal alone: minimisers against cvxpy, targets, checkpoints and torch's training tools."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

from tests.optim.networks import PENALTIES, loss_of, network, same, train, wrapped
from tests.optional import cp
from torchfb import prox, pruning
from torchfb._compat import FORMAT_VERSION
from torchfb.optim import ForwardBackward, Proximal
from torchfb.result import TorchfbWarning

_random = torch.Generator().manual_seed(0)
# Columns of unequal scale, so that a prox in the wrong metric has the wrong answer.
A = torch.randn(40, 5, generator=_random, dtype=torch.float64) * torch.tensor([0.5, 1, 2, 1, 0.7])
B = A[:, :3] @ torch.randn(3, 2, generator=_random, dtype=torch.float64) + torch.randn(
    40, 2, generator=_random
)

BASES = {
    "sgd": partial(optim.SGD, lr=0.2),
    "momentum": partial(optim.SGD, lr=0.1, momentum=0.8, dampening=0.5),
    "nesterov": partial(optim.SGD, lr=0.05, momentum=0.8, nesterov=True),
    "adam": partial(optim.Adam, lr=0.1),
    "amsgrad": partial(optim.AdamW, lr=0.1, weight_decay=0, amsgrad=True, fused=True),
    "nadam": partial(optim.NAdam, lr=0.1),
    "rmsprop": partial(optim.RMSprop, lr=0.02, momentum=0.5),
    "adagrad": partial(optim.Adagrad, lr=0.5, lr_decay=0.01),
}
CONVEX = {
    "l1": (prox.L1(0.2), lambda w: 0.2 * cp.sum(cp.abs(w)), lambda w: []),
    "rows": (prox.GroupL2(0.3), lambda w: 0.3 * cp.sum(cp.norm(w, axis=1)), lambda w: []),
    "nuclear": (prox.Nuclear(0.5), lambda w: 0.5 * cp.normNuc(w), lambda w: []),
    "simplex": (prox.Simplex(dim=0), lambda w: 0, lambda w: [w >= 0, cp.sum(w, axis=0) == 1]),
    "box": (prox.Box(-0.3, 0.3), lambda w: 0, lambda w: [cp.abs(w) <= 0.3]),
}


def minimiser(name):
    (_, cost, limits), w = CONVEX[name], cp.Variable((5, 2))
    cp.Problem(cp.Minimize(cp.sum_squares(A.numpy() @ w - B.numpy()) / 80 + cost(w)), limits(w)).solve(
        cp.CLARABEL
    )
    return torch.from_numpy(w.value)


def descend(base, penalty, columns=(2,), steps=300):
    parts = [A.new_zeros(5, count).requires_grad_() for count in columns]
    optimizer = Proximal(base(parts), penalty)
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        gradient = A.T @ (A @ torch.cat(parts, 1).detach() - B) / 40
        for part, own in zip(parts, gradient.split(columns, 1), strict=True):
            part.grad = own.contiguous()
        optimizer.step()
        schedule.step()
    return torch.cat(parts, 1).detach()


@pytest.mark.parametrize(
    ("base", "name"),
    [(base, "l1") for base in BASES] + [(b, n) for b in ("momentum", "adam") for n in CONVEX][1:],
)
def test_it_reaches_the_minimiser(base, name):
    found, expected = descend(BASES[base], CONVEX[name][0]), minimiser(name)
    assert_close(found, expected, atol=1e-3, rtol=0)
    assert torch.equal(found == 0, expected.abs() < 1e-6)


def test_a_joint_group_reaches_the_minimiser():
    found = descend(BASES["adam"], prox.GroupL2(0.3, joint=True), columns=(1, 1))
    assert_close(found, minimiser("rows"), atol=1e-3, rtol=0)


@pytest.mark.parametrize("base", [optim.Adam, optim.Adagrad, partial(optim.RMSprop, centered=True)])
def test_the_first_prox_has_the_step_that_the_base_took(base):
    plain, w = (torch.ones(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    plain.grad = w.grad = A.new_tensor([0.5, 4.0])
    base([plain]).step()
    Proximal(base([w]), prox.L1(0.3)).step()
    assert_close(plain - w, 0.3 * (1 - plain) / w.grad)


def test_an_unknown_metric_warns_and_steps_by_the_learning_rate():
    w = torch.tensor([1.0, -0.1], requires_grad=True)
    Proximal(optim.Adadelta([w]), prox.NonNegative())
    with pytest.warns(TorchfbWarning, match="metric of Adadelta is unknown"):
        optimizer = Proximal(optim.Adadelta([w], lr=0.5), prox.L1(0.5))
    w.grad = torch.zeros(2)
    optimizer.step()
    assert w.tolist() == [0.75, 0]
    assert optimizer.penalty_value() == 0.375


def zeros(model):
    return sum(int((model[i].weight == 0).sum()) for i in (0, 2))


each_penalty = pytest.mark.parametrize("penalty", PENALTIES, ids=lambda penalty: type(penalty).__name__)


@pytest.mark.parametrize("base", [optim.AdamW, optim.Adadelta, partial(optim.LBFGS, max_iter=3)])
def test_with_no_penalty_it_is_the_base(base):
    def run(wrap):
        model = network()
        optimizer = wrap(base(model.parameters()))

        def closure():
            optimizer.zero_grad()
            (loss := loss_of(model)).backward()
            return loss

        return [optimizer.step(closure) for _ in range(3)], model.state_dict()

    same(run(Proximal), run(lambda optimizer: optimizer))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("steps", [1, 2, 30])
@pytest.mark.parametrize(
    ("penalty", "count"), [(PENALTIES[0], 144), (PENALTIES[1], 96)], ids=["share", "2:4"]
)
def test_the_target_is_met_exactly_and_then_kept(penalty, count, steps, dtype):
    model = network(dtype)
    optimizer = wrapped(model, penalty, steps)
    train(model, optimizer, steps)
    support, before = model[0].weight != 0, loss_of(model)
    assert (zeros(model), optimizer.penalty_value()) == (count, 0)
    train(model, optimizer, 10)
    assert torch.equal(model[0].weight != 0, support)
    assert loss_of(model) < before


def test_sparsity_rises_gradually_and_a_weight_can_return():
    w = torch.linspace(1, 2, 20).requires_grad_()
    optimizer, seen = Proximal(optim.SGD([w], lr=0.1), prox.Sparsity(0.5), steps=100), []
    for step in range(100):
        w.grad = torch.zeros(20)
        w.grad[0] = -1.0 if step >= 30 else 0.0
        optimizer.step()
        seen.append(w.detach().clone())
    counts = [int((x == 0).sum()) for x in seen]
    assert (counts[0], counts[-1]) == (0, 10)
    assert max(torch.tensor(counts).diff()) == 1
    assert seen[31][0] == 0
    assert w[0].item() == pytest.approx(8.0)  # it has lost none of its 70 updates


def test_under_adam_a_small_weight_that_matters_outranks_a_large_one_that_does_not():
    w = torch.tensor([1.0, 2.0], requires_grad=True)
    optimizer = Proximal(optim.Adam([w], lr=1e-4), prox.Sparsity(0.5), steps=30)
    for _ in range(30):
        w.grad = torch.tensor([1.0, 0.1])
        optimizer.step()
    assert (w != 0).tolist() == [True, False]


def test_a_new_wrapper_on_the_same_base_is_a_new_run():
    model = network()
    first = wrapped(model, prox.Sparsity(0.5))
    train(model, first)
    first.param_groups[0]["penalty"] = PENALTIES[0]
    second = Proximal(first.base, steps=20)
    train(model, second, 2)
    assert zeros(model) < 144
    train(model, second, 18)
    assert zeros(model) == 144


def test_bf16_parameters_take_the_prox_of_float32():
    models = [network(dtype) for dtype in (torch.float32, torch.bfloat16)]
    found = [train(model, wrapped(model, prox.L1(0.02)), 5) for model in models]
    assert zeros(models[1]) > 20
    assert_close(found[1], found[0], atol=0.03, rtol=0, check_dtype=False)


@each_penalty
def test_on_a_device(penalty, device):
    there, here = network().to(device), network()
    found, expected = (train(model, wrapped(model, penalty, 4), 4) for model in (there, here))
    assert_close(found, expected, atol=1e-4, rtol=0, check_device=False)


@each_penalty
@pytest.mark.parametrize("stop", [0, 7, 17])
def test_a_resumed_run_is_identical(penalty, stop):
    model = network()
    optimizer, file = wrapped(model, penalty), io.BytesIO()
    torch.save((train(model, optimizer, stop), optimizer.state_dict()), file)
    copies = pickle.loads(pickle.dumps((model, optimizer)))
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    fresh = network()
    resumed = wrapped(fresh, penalty)
    train(fresh, resumed, 20)
    fresh.load_state_dict(weights)
    resumed.load_state_dict(state)
    expected = train(model, optimizer, 20 - stop)
    same(train(fresh, resumed, 20 - stop), expected)
    same(train(*copies, 20 - stop), expected)


def test_it_loads_the_state_of_a_dense_run_and_refuses_a_newer_one():
    model = network()
    dense = optim.AdamW([{"params": group["params"]} for group in pruning.groups(model, 0.5)])
    train(model, dense, 3)
    optimizer = wrapped(model, PENALTIES[0])
    optimizer.load_state_dict(dense.state_dict())
    train(model, optimizer)
    assert (optimizer.state[model[0].weight]["step"], zeros(model)) == (23, 144)
    with pytest.raises(ValueError, match="upgrade torchfb"):
        optimizer.load_state_dict(optimizer.state_dict() | {"format_version": FORMAT_VERSION + 1})


def test_hooks_see_the_wrapper():
    model, calls = network(), []
    optimizer = wrapped(model, PENALTIES[0], steps=1)
    optimizer.register_step_post_hook(lambda *_: calls.append(zeros(model)))
    optimizer.register_state_dict_post_hook(lambda _, saved: saved | {"note": sorted(saved["state"][0])})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: calls.append(saved["note"][-2]))
    train(model, optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == [144, "pruned"]


@each_penalty
def test_scaler_clipping_accumulation_and_scheduler_change_nothing(penalty):
    def run(with_tools):
        model = network()
        optimizer = wrapped(model, penalty, base=partial(optim.AdamW, fused=True))
        schedule = optim.lr_scheduler.OneCycleLR(optimizer if with_tools else optimizer.base, 0.05, 20)
        scaler = torch.amp.GradScaler("cpu", enabled=with_tools)
        for step in range(20):
            if with_tools and step == 8:  # an overflow, which the scaler must skip whole
                scaler.scale(loss_of(model) * torch.inf).backward()
                scaler.step(optimizer)
                scaler.update()
            optimizer.zero_grad()
            for rows in (parts := [slice(16), slice(16, 32)] if with_tools else [slice(32)]):
                scaler.scale(loss_of(model, rows) / len(parts)).backward()
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 0.3)
            scaler.step(optimizer)
            scaler.update()
            schedule.step()
        assert zeros(model)
        return model.state_dict()

    assert_close(run(True), run(False), atol=1e-4, rtol=0)


@each_penalty
def test_a_closure_sees_the_pruned_weights(penalty):
    model, plain = network(), network()
    optimizer = wrapped(model, penalty)
    for _ in range(20):
        assert optimizer.step(lambda: (optimizer.zero_grad(), loss_of(model).backward(), "loss")[2]) == "loss"
    same(model.state_dict(), train(plain, wrapped(plain, penalty)))


def test_a_failed_step_changes_nothing():
    model = network()
    optimizer = wrapped(model, PENALTIES[0])
    before = copy.deepcopy(train(model, optimizer, 8))
    with optimizer.base.register_step_pre_hook(lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        optimizer.step()
    same(model.state_dict(), before)
    plain = network()
    same(train(model, optimizer, 12), train(plain, wrapped(plain, PENALTIES[0])))


@each_penalty
def test_frozen_and_unused_parameters(penalty):
    model = network()
    optimizer, start = wrapped(model, penalty), model[0].weight.detach().clone()
    model[0].requires_grad_(False)
    train(model, optimizer, 8)
    assert torch.equal(model[0].weight, start)
    model[0].requires_grad_(True)
    optimizer.step()  # it has no gradient yet, and no state in the base
    optimizer.load_state_dict(optimizer.state_dict())
    train(model, optimizer, 30)
    assert optimizer.penalty_value().isfinite()
    assert (model[0].weight == 0).any()


def test_an_added_group_takes_the_default_penalty_or_is_refused_whole():
    model = network()
    optimizer = Proximal(optim.Adam([model[0].weight]), prox.NM(), steps=2)
    with pytest.raises(ValueError, match="does not divide"):
        optimizer.add_param_group({"params": [torch.ones(3, requires_grad=True)]})
    optimizer.add_param_group({"params": [model[2].weight]})
    train(model, optimizer, 2)
    assert (len(optimizer.base.param_groups), zeros(model)) == (2, 96)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda w: Proximal([w]), "must be an optimizer"),
        (lambda w: Proximal(ForwardBackward([w])), "applies penalties itself"),
        (lambda w: Proximal(optim.LBFGS([w]), prox.L1(1)), "LBFGS"),
        (lambda w: Proximal(optim.Adam([w]), 100), "penalty must be"),
        (lambda w: Proximal(optim.Adam([w]), prox.NM()), "steps="),
        (lambda w: Proximal(optim.Adam([w]), steps=0), "steps must"),
        (lambda w: Proximal(optim.Adam([w]), prox.NM() + prox.SquaredL2(1), steps=5), "weight_decay"),
        (lambda w: Proximal(optim.Adam([{"params": [w], "prox": prox.L1(1)}])), "must be 'penalty'"),
        (lambda w: Proximal(optim.Adam([w]), prox.Nuclear(1)), r"\(4,\)"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(torch.ones(4, requires_grad=True))
