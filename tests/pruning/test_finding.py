"""How groups, shrink and summary find weights and channels in models of many kinds."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from tests.pruning import zoo
from tests.pruning.test_compress import Residual, mlp, run
from torchfb import pruning
from torchfb.result import TorchfbWarning


@torch.no_grad()
def projected(model, groups):
    for group in (group for group in groups if "penalty" in group):
        for x, sparse in zip(group["params"], group["penalty"].group_project(group["params"]), strict=True):
            x.copy_(sparse)
    return model


@pytest.mark.parametrize("name", [name for name in zoo.FAMILIES if name != "phi3"])
@pytest.mark.filterwarnings("ignore:DistilBert.* config cannot state .* pre_classifier")
def test_whatever_groups_accepts_shrink_cuts_exactly(name):
    model, (example, fresh, *_) = zoo.family(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These layers keep")
        groups = pruning.groups(model, 0.5, unit="channels", example=example)
    penalised = {x for group in groups[:-1] for x in group["params"]}
    names = [name for name, x in model.named_parameters() if x in penalised]
    assert not [name for name in names if "attn" in name or "attention" in name]
    small = pruning.shrink(projected(model, groups), example)
    shapes = dict(zip(model.parameters(), small.parameters(), strict=True))
    assert all(shapes[x].numel() <= x.numel() / 2 for x in penalised)
    assert_close(run(small, fresh), run(model, fresh))


def test_shrink_cuts_a_dead_head_and_keeps_the_config_in_step(tmp_path):
    model, (example, *_) = zoo.family("llama")
    with torch.no_grad():
        for attention in (layer.self_attn for layer in model.model.layers):
            attention.q_proj.weight[:16] = attention.k_proj.weight[:8] = attention.v_proj.weight[:8] = 0
    pruning.shrink(model, example).save_pretrained(tmp_path)
    small = type(model).from_pretrained(tmp_path)
    assert (small.config.num_attention_heads, small.config.num_key_value_heads) == (2, 1)
    assert_close(run(small, example), run(model, example))


@pytest.mark.parametrize(
    "wrap", [nn.utils.weight_norm, parametrizations.weight_norm, parametrizations.spectral_norm]
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_computed_weight_is_named_left_whole_and_counted(wrap):
    model, x = mlp(10, 16, 12, 2), torch.randn(20, 10)
    wrap(model[0])
    with pytest.warns(TorchfbWarning, match="stay dense: 0 .*weight_norm"):
        sparse = projected(model, pruning.groups(model, 0.5))
    state = copy.deepcopy(model.state_dict())
    assert pruning.summary(sparse).loc["total", ["weights", "zeros"]].tolist() == [376, 108]
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    with pytest.warns(TorchfbWarning, match="channels: 0 .*weight_norm"):
        groups = pruning.groups(model, 0.5, unit="channels", example=x)
    assert pruning.shrink(projected(model, groups), x)[2].out_features == 6
    with pytest.warns(TorchfbWarning, match="stay dense: 0 "):
        assert pruning.summary(pruning.compress(model, [x], 0.75))["sparsity"].iloc[0] == 0


def test_masks_and_matrices_under_other_names_are_counted():
    model = mlp(4, 6, 2)
    prune.l1_unstructured(model[0], "weight", 10)
    model.mixer, model.pos_embed = nn.Parameter(torch.ones(3, 5)), nn.Parameter(torch.ones(1, 7, 4))
    assert pruning.summary(model).loc["total", ["weights", "zeros"]].tolist() == [24 + 12 + 15, 10]
    with pytest.warns(TorchfbWarning, match="mixer"):
        pruning.groups(model, 0.5)


def test_pruning_adapters_gives_a_warning():
    model = nn.ModuleDict({"base": nn.Linear(8, 8).requires_grad_(False), "lora_A": nn.Linear(8, 4)})
    with pytest.warns(TorchfbWarning, match="lora_A.weight .* Merge"):
        pruning.groups(model, 0.5)


class Custom(nn.Module):
    """A layer, then some code, then two more layers."""

    def __init__(self, code, width=8):
        super().__init__()
        self.first, self.rest, self.code = nn.Linear(4, 8), mlp(width, 6, 2), code

    def forward(self, x):
        h = self.code(self.first(x))
        return self.rest(h[0] if isinstance(h, tuple) else h)


@pytest.mark.parametrize(
    ("code", "width", "reason"),
    [
        (nn.GRU(8, 8), 8, "a GRU"),
        (nn.GroupNorm(2, 8), 8, "a GroupNorm"),
        (lambda h: h.softmax(-1), 8, "softmax"),
        (lambda h: h.view(-1, 8), 8, "depends on their number"),
        (lambda h: h / h.shape[-1], 8, "depends on their number"),
        (lambda h: h[:, :5], 5, "unevenly"),
        (lambda h: h * h.roll(1, -1), 8, "depend on each other"),
        (nn.GLU(), 4, "several slices"),
    ],
)
def test_code_that_stands_in_the_way_is_named(code, width, reason):
    model, x = Custom(code, width), torch.randn(5, 4)
    with pytest.warns(TorchfbWarning, match=f"channels: first .*{reason}"):
        groups = pruning.groups(model, 0.5, unit="channels", example=x)
    small = pruning.shrink(projected(model, groups), x)
    assert (small.first.out_features, small.rest[0].out_features) == (8, 3)


def test_a_layer_that_is_called_twice_is_cut_on_both_sides():
    shared, x = nn.Linear(8, 8), torch.randn(5, 4)
    model = Custom(nn.Sequential(nn.ReLU(), shared, nn.ReLU(), shared))
    small = pruning.shrink(projected(model, pruning.groups(model, 0.5, unit="channels", example=x)), x)
    assert small.code[1].weight.shape == (4, 4)
    assert_close(small(x), model(x))


def test_the_number_of_runs_does_not_grow_with_depth():
    class Fixed(nn.Module):
        def forward(self, x):
            return x.view(-1, 8)

    def runs(blocks):
        body = [Residual(nn.Linear(4, 8), Fixed(), *mlp(8, 6, 4)) for _ in range(blocks)]
        model, seen = nn.Sequential(*body, nn.Linear(4, 4), nn.Sigmoid(), nn.Linear(4, 2)), []
        model.register_forward_pre_hook(lambda *_: seen.append(1))
        with pytest.warns(TorchfbWarning, match="sigmoid"):
            assert len(pruning.groups(model, 0.5, unit="channels", example=torch.randn(3, 4))) == blocks + 1
        return len(seen)

    assert runs(2) == runs(24)


class TwoHeads(nn.Module):
    def __init__(self, uses_extra):
        super().__init__()
        self.body, self.head, self.extra = nn.Linear(4, 8), nn.Linear(8, 2), nn.Linear(8, 2)
        self.uses_extra = uses_extra

    def forward(self, x):
        h = self.body(x).relu()
        return self.head(h) + (self.extra(h) if self.training and self.uses_extra else 0)


def test_a_head_that_runs_only_in_training_follows_and_an_unreached_one_is_named():
    model, x = TwoHeads(True), torch.randn(50, 4)
    assert pruning.compress(model, [x], 0.5, unit="channels")(x).shape == (50, 2)
    projected(model, pruning.groups(model, 0.5, unit="channels", example=x))
    with torch.inference_mode():
        small = pruning.shrink(model, x.clone())
    assert small.body.out_features == 4
    assert_close(small(x), model(x))
    small(x).sum().backward()
    model.uses_extra = False
    with pytest.warns(TorchfbWarning, match="does not reach extra.weight"):
        pruning.shrink(model, x)


def test_attention_between_two_sequences_is_unchanged_by_being_watched():
    class Cross(nn.MultiheadAttention):
        def forward(self, x, memory):
            return super().forward(x, memory, memory)[0]

    for width in 8, 4:
        model, batches = (
            Cross(8, 2, kdim=width, vdim=width),
            [(torch.randn(5, 30, 8), torch.randn(7, 30, width))] * 2,
        )
        nn.init.normal_(model.in_proj_bias)
        assert pruning.report(pruning.compress(model, batches, 0.0)).error < 1e-4
        assert pruning.summary(pruning.compress(model, batches, "2:4"))["2:4"].all()
