"""Groups, and parameters of every kind."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.optim.common import EXACT, FORMS, Run, X, Y, close, identical, linear, optimum
from torchfb import ForwardBackward, prox
from torchfb.result import TorchfbWarning


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("penalty", [prox.L1(0.1), prox.Box(0, 1)], ids=["l1", "box"])
def test_frozen_and_unused_parameters_are_left_alone(method, penalty):
    frozen, unused, used, dropped = leaf(5).requires_grad_(False), leaf(7), leaf(0.1), leaf(0.9)
    optimizer = ForwardBackward([frozen, unused, used, dropped], penalty, method)
    for _ in range(3):
        optimizer.step(lambda: (used - frozen).square() + dropped.square())
    kept = dropped.item()
    for _ in range(3):
        optimizer.step(lambda: (used - frozen).square())
    assert (frozen.item(), unused.item(), dropped.item()) == (5, 7, kept)
    assert used > 0.1


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("late", [False, True])
def test_a_huge_penalty_leaves_only_the_bias(method, late):
    model = linear()
    optimizer = ForwardBackward([{"params": [model.weight], "penalty": prox.L1(1e3)}], method=method)
    for step in range(200 if method in FORMS[3:] else 40):
        if step == (5 if late else 0):
            optimizer.add_param_group({"params": [model.bias]})
        optimizer.step(lambda: (model(X) - Y).square().mean())
    assert not model.weight.any()
    assert model.bias.item() == pytest.approx(Y.mean().item(), abs=2e-2 if method in FORMS[3:] else 1e-6)


@pytest.mark.parametrize("method", [*FORMS, "idfb", "fmfb"])
def test_parameters_hold_the_iterate_and_never_an_extrapolated_point(method):
    x = leaf(3, 3, -3)
    optimizer = ForwardBackward([x], prox.Simplex(), method)
    for _ in range(15):
        optimizer.step(lambda: (x - torch.tensor([2, -1, 1.5])).square().sum())
        assert (x >= 0).all()
        assert x.sum().item() == pytest.approx(1)
        identical(x.detach(), optimizer.state_dict()["state"][0].get("x", x.detach()))


@pytest.mark.parametrize("method", FORMS)
def test_the_next_step_starts_from_values_that_the_user_set(method):
    run, fresh = Run(method).steps(5), Run(method)
    run.model.load_state_dict(fresh.model.state_dict())
    assert run.optimizer.step(run.closure) == fresh.optimizer.step(fresh.closure)
    if method == "stochastic":  # it keeps its momentum
        assert (run.x - fresh.x).norm() < 0.5 * optimum().norm()
    else:
        identical(run.x, fresh.x)


@pytest.mark.parametrize("method", FORMS)
def test_empty_groups_and_tensors_are_harmless(method):
    x, y, nothing = leaf(0, 0), leaf(0, 0), leaf()
    groups = [{"params": []}, {"params": [nothing, x]}, {"params": [], "penalty": prox.L2Ball(1)}]
    padded, plain = ForwardBackward(groups, prox.L1(0.1), method), ForwardBackward([y], prox.L1(0.1), method)
    for _ in range(3):
        padded.step(lambda: (x - 1).square().sum() + nothing.sum())
        plain.step(lambda: (y - 1).square().sum())
    close(x.detach(), y.detach(), 1e-12)
    assert padded.penalty_value().item() == pytest.approx(0.1 * x.sum().item())


def test_an_optimizer_with_nothing_to_train_still_calls_the_closure():
    for groups in ([{"params": []}], [leaf(1).requires_grad_(False)]):
        optimizer = ForwardBackward(groups, prox.L1(1))
        assert optimizer.step(lambda: 3.0) == 3
        assert (optimizer.penalty_value(), optimizer.active_method) == (0, "broyden")


@pytest.mark.parametrize("method", EXACT[:3])
def test_mixed_dtypes_keep_the_fast_method_and_come_to_rest(method):
    weight, bias, calls = torch.zeros(6, requires_grad=True), leaf(0), []
    optimizer = ForwardBackward(
        [{"params": [weight], "penalty": prox.L1(0.1)}, {"params": [bias]}], method=method
    )
    for _ in range(60):
        calls.clear()
        optimizer.step(lambda: calls.append(1) or (X.float() @ weight + bias - Y[:, 0]).square().mean())
    close(torch.cat([weight, bias]).detach(), optimum(), 1e-3)
    assert (weight.dtype, len(calls)) == (torch.float32, 1)


def test_one_copy_writes_to_one_dtype():
    """Before torch 2.11, CUDA's kernel takes the first destination's dtype for all."""
    dtypes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator.overloadpacket is torch.ops.aten._foreach_copy_:
                dtypes.append({target.dtype for target in args[0]})
            return operator(*args, **kwargs or {})

    a, b = leaf(1, dtype=torch.float32), leaf(1)
    with Watch():
        ForwardBackward([a, b], method="quasi_newton").step(lambda: a.square() + b.square())
    assert {len(each) for each in dtypes} == {1}


def test_converting_the_model_between_steps_is_followed():
    run = Run(model=linear(torch.float32)).steps(3)
    run.model.double()
    close(run.steps(25).x, optimum(), 1e-6)


def test_a_joint_penalty_zeroes_a_channel_in_channels_last_memory():
    conv = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last)
    target = torch.tensor([1.0, 0.01, 2.0])
    optimizer = ForwardBackward(conv.parameters(), prox.GroupL2(0.6, joint=True))
    for _ in range(15):
        optimizer.step(
            lambda: (conv.weight.flatten(1).T - target).square().sum() + (conv.bias - target).square().sum()
        )
    wanted = (target - 0.1).clamp(min=0)  # nine equal entries: their norm of 3·target shrinks by 0.6/2
    close(conv.weight.detach().flatten(1).T, wanted.expand(8, 3))
    assert conv.bias[1] == 0
    assert conv.weight.is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize("method", FORMS)
def test_sparse_gradients_equal_dense_ones(method):
    def train(sparse):
        table = nn.Embedding.from_pretrained(X[:5].clone(), freeze=False, sparse=sparse)
        optimizer = ForwardBackward(table.parameters(), prox.L1(0.1), method)
        for _ in range(3):
            optimizer.step(lambda: (table(torch.tensor([0, 3, 3])) - 1).square().sum())
        return table.weight.detach()

    close(train(True), train(False), 1e-12)


def sharded():
    parameter = leaf(1)
    parameter._is_flat_param = True  # how FSDP marks its shards
    return parameter


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"params": [leaf(1j, dtype=torch.complex64)]}, "view_as_complex"),
        ({"params": [leaf(1, dtype=torch.bfloat16)]}, "autocast"),
        ({"params": [sharded()]}, "DDP"),
        ({"params": [leaf(1)], "weight_decay": -0.1}, "weight_decay"),
        ({"params": [leaf(1)], "penalty": 0.1}, "prox.L1"),
        ({"params": [leaf(1)], "lr": 2}, "lr"),
    ],
)
def test_what_cannot_be_honoured_is_refused(group, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ForwardBackward([dict(group)])
    optimizer = Run().optimizer
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.add_param_group(dict(group))
    assert len(optimizer.param_groups) == 2


def test_arguments_from_other_optimizers_are_caught():
    with pytest.raises(ValueError, match="SquaredL2"):
        Run("quasi_newton", weight_decay=0.01)
    with pytest.raises(TypeError, match="penalty"):
        ForwardBackward([leaf(1)], 1e-3)
    with pytest.raises(TypeError, match="module"):
        ForwardBackward([leaf(1)], module=linear().parameters())
    with pytest.warns(TorchfbWarning, match="Adam") as caught:
        Run(lr=1e-3).steps(3)
    assert len(caught) == 1


def test_parameters_on_two_devices_are_refused():
    optimizer = ForwardBackward([leaf(1), torch.ones(1, device="meta", requires_grad=True)])
    with pytest.raises(ValueError, match="one device"):
        optimizer.step(lambda: None)
