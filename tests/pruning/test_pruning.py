"""Groups for a target, cutting channels out, and the summary."""

import copy

import pytest
import torch
import torchvision
from torch import nn
from torch.testing import assert_close

from torchfb import pruning
from torchfb.optim import Proximal
from torchfb.result import TorchfbWarning


def mlp(middle=None):
    return nn.Sequential(nn.Linear(8, 12), nn.ReLU(), nn.Linear(12, 6), middle or nn.GELU(), nn.Linear(6, 3))


def cnn():
    first = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU()
    depthwise = nn.Conv2d(8, 8, 3, groups=8), nn.PReLU(8)
    second = nn.Conv2d(8, 6, 3, bias=False), nn.BatchNorm2d(6), nn.ReLU()
    return nn.Sequential(*first, *depthwise, *second, nn.Flatten(), nn.Linear(24, 3))


class Wired(nn.Module):
    """Two branches that are concatenated, a skip from the input, and outputs in a dict."""

    def __init__(self):
        super().__init__()
        self.skip, self.left, self.right = nn.Linear(8, 8), nn.Linear(8, 4), nn.Linear(8, 6)
        self.out = nn.Linear(10, 3)

    def forward(self, x, scale=1.0):
        x = x + self.skip(x)
        return {"y": scale * self.out(torch.cat([self.left(x), self.right(x)], 1).relu()), "note": None}


def trained(model, groups, x, steps=10):
    optimizer = Proximal(torch.optim.AdamW(groups, lr=1e-2), steps=steps)
    for _ in range(steps):
        optimizer.zero_grad()
        y = model(x)
        ((y["y"] if isinstance(y, dict) else y) - 1).square().mean().backward()
        optimizer.step()
    return model


def names(model, group):
    return [name for name, p in model.named_parameters() if any(p is q for q in group["params"])]


@pytest.mark.parametrize(
    ("build", "shape", "shapes"),
    [
        (mlp, (8,), [(6, 8), (3, 6), (3, 3)]),
        (cnn, (3, 8, 8), [(4, 3, 3, 3), (4, 1, 3, 3), (3, 4, 3, 3), (3, 12)]),
    ],
)
def test_half_the_channels_go_and_the_outputs_stay(build, shape, shapes):
    model, x, fresh = build(), torch.randn(16, *shape), torch.randn(50, *shape)
    trained(model, pruning.groups(model, 0.5, unit="channels", example=x), x)
    before = copy.deepcopy(model.state_dict())
    model[0].requires_grad_(False)
    with torch.no_grad():
        small = pruning.shrink(model, example=x[:1])
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert (model.training, small.training, small[0].weight.requires_grad) == (True, True, False)
    assert [p.shape for p in small.parameters() if p.ndim > 1] == shapes
    assert_close(small.eval()(fresh), model.eval()(fresh))


def test_resnet_18_ties_its_residual_channels():
    model, x = torchvision.models.resnet18(num_classes=10), torch.randn(2, 3, 32, 32)
    groups = pruning.groups(model, 0.5, unit="channels", example=x)
    layers = {name.rpartition(".")[0] for name in names(model, groups[0])}
    assert layers == {"conv1", "bn1"} | {f"layer1.{i}.{kind}2" for i in "01" for kind in ("conv", "bn")}
    small = pruning.shrink(trained(model, groups, x, steps=1).eval(), x)
    widths = [[m.out_channels for m in net.modules() if isinstance(m, nn.Conv2d)] for net in (model, small)]
    assert widths[1] == [width // 2 for width in widths[0]]
    fresh = torch.randn(3, 3, 40, 40)
    assert_close(small(fresh), model(fresh), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda x: (x, 2.0), lambda x: {"x": x}], ids=["tuple", "dict"])
def test_channels_tied_to_the_input_stay_and_concatenated_ones_go(wrap):
    model, x = Wired(), torch.randn(5, 8)
    with pytest.warns(TorchfbWarning, match="channels: skip "):
        groups = pruning.groups(model, 0.5, unit="channels", example=wrap(x))
    small = pruning.shrink(trained(model, groups, x), wrap(x))
    assert (small.skip.out_features, small.out.in_features) == (8, 5)
    assert_close(small(x)["y"], model(x)["y"])


@pytest.mark.parametrize(
    ("middle", "reason"), [(nn.Sigmoid, "outputs change"), (nn.LayerNorm, "a LayerNorm")]
)
def test_what_cannot_be_cut_is_left_by_groups_and_refused_by_shrink(middle, reason):
    model, x = mlp(middle(6) if middle is nn.LayerNorm else middle()), torch.randn(5, 8)
    nn.init.zeros_(model[4].weight)  # which hides any change at first
    with pytest.warns(TorchfbWarning, match=f"channels: 2 .*{reason}"):
        groups = pruning.groups(model, 0.5, unit="channels", example=x)
    assert [names(model, group) for group in groups if "penalty" in group] == [["0.weight", "0.bias"]]
    trained(model, pruning.groups(model, 0.5, unit="channels", example=x, exclude=model[2]), x)
    with torch.no_grad():
        model[2].weight[1] = model[2].bias[1] = 0
    with pytest.raises(ValueError, match=f"channels of '2' .*{reason}"):
        pruning.shrink(model, x)
    assert pruning.shrink(model, x, exclude="2")[2].weight.shape == (6, 6)


@torch.no_grad()
def test_what_counts_as_dead():
    model = nn.Sequential(
        nn.Linear(8, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 3), nn.Linear(3, 2)
    ).eval()
    model[1].bias.fill_(1)
    model[0].weight[0] = model[0].bias[0] = 0  # the shift still speaks
    model[1].weight[1] = model[1].bias[1] = 0  # dead, whatever the filter
    model[4].weight[0] = model[4].bias[0] = 0  # an output
    x = torch.randn(5, 8)
    small = pruning.shrink(model, x)
    assert torch.equal(small[0].weight, model[0].weight[[0, 2, 3]])
    assert small[4].out_features == 2
    model[3].weight[:] = model[3].bias[:] = 0
    assert pruning.shrink(model, x)[3].out_features == 1


def mixed():
    model = nn.ModuleDict(
        {
            "embed": nn.Embedding(12, 8),
            "attend": nn.MultiheadAttention(8, 2),
            "stem": nn.Conv2d(3, 8, 2),
            "up": nn.ConvTranspose2d(8, 3, 2),
            "norm": nn.LayerNorm((2, 4)),
            "frozen": nn.Linear(8, 8).requires_grad_(False),
            "tied": nn.Linear(8, 12),
            "head": nn.Sequential(nn.Linear(8, 2)),
        }
    )
    model.tied.weight = model.embed.weight
    return model


def test_groups_hold_each_parameter_once_and_prune_only_products():
    model, attention = mixed(), ["attend.in_proj_weight", "attend.out_proj.weight"]
    pruned, others = pruning.groups(model, 0.9, exclude=["head"])
    assert names(model, pruned) == [*attention, "stem.weight", "up.weight"]
    assert sorted(map(id, pruned["params"] + others["params"])) == sorted(map(id, model.parameters()))
    by_dim = {g["penalty"].dim: names(model, g) for g in pruning.groups(model, "2:4")[:-1]}
    assert by_dim == {1: [*attention, "head.0.weight"], 0: ["up.weight"]}


def test_the_summary_counts_what_training_left():
    model, x = mlp(), torch.randn(5, 8)
    table = pruning.summary(trained(model, pruning.groups(model, "2:4"), x))
    assert table.index.tolist() == ["0.weight", "2.weight", "4.weight", "total"]
    assert table["zeros"].tolist() == [48, 36, 0, 84]
    assert table["2:4"].tolist() == [True, True, False, False]
    assert table.loc["total", "sparsity"] == 84 / 186
    table = pruning.summary(trained(model, pruning.groups(model, 0.5, unit="channels", example=x), x))
    assert table["zero channels"].tolist() == [6, 3, 0, 9]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pruning.groups(mlp(), 90), "target must lie"),
        (lambda: pruning.groups(mlp(), "90%"), "such as 0.9"),
        (lambda: pruning.groups(mlp(), "2:5"), "no weights"),
        (lambda: pruning.groups(mlp(), 0.5, unit="heads"), "unit must"),
        (lambda: pruning.groups(mlp(), 0.5, unit="channels"), "example="),
        (lambda: pruning.groups(mlp(), "2:4", unit="channels", example=torch.ones(1, 8)), "must be a number"),
        (
            lambda: pruning.groups(nn.Linear(8, 4), 0.5, unit="channels", example=torch.ones(1, 8)),
            "no channels",
        ),
        (lambda: pruning.groups(mlp(), 0.5, exclude=["head"]), "'head'"),
        (lambda: pruning.groups(mlp().parameters(), 0.5), "must be a torch.nn.Module"),
        (lambda: pruning.groups(nn.LazyLinear(3), 0.5), "call it once"),
        (lambda: pruning.shrink(mlp(), torch.full((1, 8), torch.nan)), "NaN"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_model_without_parameters_is_refused():
    with pytest.raises(ValueError, match="ReLU with no parameters"):
        pruning.shrink(nn.ReLU(), torch.ones(2, 3))


def test_a_batch_norm_that_cannot_be_silenced_is_known_before_training():
    norm = nn.BatchNorm1d(16, affine=False)
    model = nn.Sequential(nn.Linear(10, 16), norm, nn.ReLU(), nn.Linear(16, 12), nn.ReLU(), nn.Linear(12, 2))
    with pytest.warns(TorchfbWarning, match="keep all their channels: '?0"):
        groups = pruning.groups(model, 0.5, unit="channels", example=torch.randn(8, 10))
    assert [group["params"][0].shape for group in groups if "penalty" in group] == [(12, 16)]


def test_a_short_run_prunes_channels_at_once_by_their_filters():
    model, x = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 1)), torch.randn(8, 3)
    model[0].weight.data = torch.tensor([[1.0], [0.1], [2.0], [0.2]]).repeat(1, 3)
    model[0].bias.data = torch.tensor([0.0, -9.0, 0.0, -9.0])  # these two never fire
    groups = pruning.groups(model, 0.5, unit="channels", example=x)
    optimizer = Proximal(torch.optim.AdamW(groups), steps=120)
    model(x).sum().backward()
    optimizer.step()
    assert optimizer.target_reached
    assert model[0].weight.any(1).tolist() == [True, False, True, False]
