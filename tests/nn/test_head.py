import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits, make_classification
from sklearn.linear_model import Lasso
from torch import nn
from torch.nn.functional import one_hot
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchfb
from torchfb import DataWarning, ELMHead, NotFittedError
from torchfb._compat import FORMAT_VERSION


def blobs(rows=300, classes=3):
    y = torch.arange(rows) % classes
    return torch.randn(rows, 4) + 2 * one_hot(y, 4), y


def head(**options):
    return ELMHead(
        **{"in_features": 4, "hidden_features": 20, "out_features": 3, "lam": 0.1, "seed": 0} | options
    )


@pytest.mark.parametrize(
    ("activation", "formula"),
    [
        ("sigmoid", lambda z: 1 / (1 + np.exp(-z))),
        ("tanh", np.tanh),
        ("relu", lambda z: z * (z > 0)),
        ("softplus", lambda z: np.log1p(np.exp(z))),
        ("gaussian", lambda z: np.exp(-(z**2))),
        (torch.cos, np.cos),
        (nn.Hardtanh(), lambda z: z.clip(-1, 1)),
    ],
)
def test_fit_is_a_lasso_on_the_hidden_layer(activation, formula, device):
    (x, y), model = blobs(), head(activation=activation).double()
    H = formula(x.double().numpy() @ model.hidden_weight.numpy().T + model.hidden_bias.numpy())
    peer = Lasso(0.1 / 2 / len(x), tol=1e-13, max_iter=10**6).fit(H, np.eye(3)[y])
    result = model.to(device).fit(x.to(device), y.to(device))
    assert result.converged
    np.testing.assert_allclose(model.weight.detach().cpu(), peer.coef_, atol=1e-7)
    np.testing.assert_allclose(model(x.to(device)).detach().cpu(), peer.predict(H), atol=1e-7)
    np.testing.assert_array_equal(model.predict(x.to(device)).cpu(), peer.predict(H).argmax(1))


def test_the_random_layer():
    stream = torch.get_rng_state()
    scaled, uniform = ELMHead(300, 400, 2, seed=1), ELMHead(300, 400, 2, init="uniform", bias=False, seed=1)
    assert_close(torch.get_rng_state(), stream)
    assert (torch.randn(100, 300) @ scaled.hidden_weight.T).std() == pytest.approx(1, abs=0.03)
    assert uniform.hidden_weight.aminmax() == pytest.approx((-1, 1), abs=1e-3)
    assert [name for name, _ in scaled.named_parameters()] == ["weight", "bias"]
    assert uniform.bias is None
    assert not ELMHead(3, 4, 2).hidden_weight.equal(ELMHead(3, 4, 2).hidden_weight)


@pytest.mark.parametrize(("rows", "hidden"), [(9000, 20), (40, 200)])
def test_batches_order_and_loaders_do_not_matter(rows, hidden):
    x, y = blobs(rows)
    whole, stepped, loaded = (head(lam="cv", hidden_features=hidden).double() for _ in range(3))
    expected = whole.fit(x, y)
    for index in torch.randperm(rows).split(rows // 7):
        stepped.update(x[index], y[index])
    results = [stepped.solve(), loaded.fit(iter(DataLoader(TensorDataset(x, y), 256, shuffle=True)))]
    for model, result in zip((stepped, loaded), results, strict=True):
        assert result.lam == pytest.approx(expected.lam)
        assert_close(model.weight, whole.weight, rtol=1e-5, atol=1e-6)
        assert_close(model.predict_proba(x), whole.predict_proba(x), rtol=1e-5, atol=1e-6)


def test_what_is_kept_does_not_grow_with_the_rows(tmp_path):
    model, sizes = head(), []
    for batches in (3, 30):
        for _ in range(batches):
            model.update(*blobs(6000))
        torch.save(model, tmp_path / "head")
        sizes.append((tmp_path / "head").stat().st_size)
    assert sizes[1] < 2 * sizes[0]
    assert sizes[1] < 33 * 6000 * 4 * 4 / 10  # a tenth of the inputs


def test_solving_again_needs_no_data_and_fit_starts_afresh():
    (x, y), model, fresh = blobs(), head(), head(lam=5.0)
    model.fit(*blobs())
    model.fit(x, y)
    model.solve(lam=5.0)
    fresh.fit(x, y)
    assert_close(model.weight, fresh.weight)
    assert model.solve(lam="cv", l2="cv").cv.scores.ndim == 2
    model.reset()
    with pytest.raises(ValueError, match="no rows"):
        model.solve()


def test_a_backbone_is_run_once_and_left_frozen():
    (x, y), rows = blobs(), []
    backbone = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout())
    before, model, direct = copy.deepcopy(backbone).eval(), head(), head()
    backbone.register_forward_hook(lambda _, __, output: rows.append(len(output)))
    model.fit(DataLoader(TensorDataset(x, y), 64), transform=backbone)
    direct.fit(before(x), y)
    assert sum(rows) == len(x)
    assert backbone[2].training
    assert_close(backbone.state_dict(), before.state_dict())
    assert_close(model(before(x)), direct(before(x)), rtol=0, atol=1e-4)


def test_regression_and_the_task_override():
    x = torch.linspace(-3, 3, 200)[:, None]
    model = ELMHead(1, 40, 1, seed=0)
    model.fit(x, x.sin()[:, 0])
    assert_close(model.predict(x), x.sin()[:, 0], rtol=0, atol=2e-3)
    with pytest.raises(NotFittedError, match="class indices"):
        model.predict_proba(x)
    counts = ELMHead(1, None, 1, lam=0.0, task="regression")
    counts.fit(torch.arange(5.0)[:, None], 3 * torch.arange(5)[:, None])
    assert_close(counts.predict(torch.tensor([[10.0]])), torch.tensor([[30.0]]))
    (x, y), model = blobs(), head(task="classification")
    model.fit(x, y.float())
    assert (model.predict(x) == y).float().mean() > 0.8


def test_one_output_serves_two_classes():
    (x, y), one, two = blobs(classes=2), head(out_features=1), head(out_features=2)
    one.fit(x, y)
    two.fit(x, y)
    assert_close(one.predict(x), two.predict(x))
    assert_close(one.predict_proba(x), two.predict_proba(x), rtol=0, atol=1e-4)


def test_direct_inputs_follow_the_hidden_units():
    x, model = torch.randn(50, 4), head(direct=0.5, out_features=1, lam=1e-3)
    model.fit(x, 3 * x[:, 1])
    assert_close(model.features(x)[:, 20:], 0.5 * x)
    assert model.weight[0, 21].item() == pytest.approx(6, abs=1e-2)


def test_weights_equal_repeated_rows_with_balanced_classes():
    (x, y), weighted, repeated = blobs(), head(lam="cv").double(), head(lam="cv").double()
    counts = torch.arange(300) % 4 * (1 + 2 * (y == 0))
    weighted.fit(x, y, counts, class_weight="balanced")
    repeated.fit(x.repeat_interleave(counts, 0), y.repeat_interleave(counts), class_weight="balanced")
    assert_close(weighted(x), repeated(x))
    assert_close(weighted.predict_proba(x), repeated.predict_proba(x))


def test_probabilities_are_calibrated_on_digits():
    x, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
    train, test = torch.randperm(len(x)).split(1200)
    model = ELMHead(64, 300, 10, lam=0.01, seed=0)
    model.fit(x[train] / 16, y[train])
    confidence, guess = model.predict_proba(x[test] / 16).max(1)
    assert_close(guess, model.predict(x[test] / 16))
    assert abs(confidence.mean() - (guess == y[test]).float().mean()) < 0.02


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_probabilities_follow_the_share_of_a_rare_class(class_weight):
    x, y = (torch.tensor(part) for part in make_classification(12_000, 6, weights=[0.93], random_state=0))
    model = ELMHead(6, 40, 2, seed=0)
    model.fit(x[:6000], y[:6000], class_weight=class_weight)
    predicted, happened = model.predict_proba(x[6000:])[:, 1], y[6000:].float()
    for part in predicted.argsort().chunk(4):
        assert abs(predicted[part].mean() - happened[part].mean()) < 0.03


def test_a_head_that_memorises_noise_claims_no_confidence():
    x, y, model = (
        torch.randn(200, 4),
        torch.randint(2, (200,)),
        head(hidden_features=300, out_features=2, lam=1e-4, activation="relu"),
    )
    model.fit(x, y)
    assert (model.predict(x) == y).float().mean() > 0.95
    assert model.predict_proba(x).max() < 0.7


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (x.index_fill(0, torch.tensor([2]), torch.nan), y), r"x holds NaN.*\[2, 0\]"),
        (lambda x, y: (x[:, :3], y), "4 features"),
        (lambda x, y: (x, y[1:]), "each of the 300 rows"),
        (lambda x, y: (x, y + 1), "label 3"),
        (lambda x, y: (x, y - 1), "label -1"),
        (lambda x, y: (x, y.float()), r"\.long\(\)"),
        (lambda x, y: (x, torch.full((300, 3), torch.inf)), "y holds NaN"),
        (lambda x, y: (x[:0], y[:0]), "no rows"),
        (lambda x, y: (x, y * 0), "one class"),
        (lambda x, y: (x, y, y == 1), "one class"),
        (lambda x, y: (x.double() * 1e200, y), "hidden layer's output"),
        (lambda x, y: ([(x, y), (x, one_hot(y).float())],), "changed between"),
    ],
)
def test_a_refused_fit_leaves_the_earlier_one(spoil, message):
    (x, y), model = blobs(), head()
    model.fit(x, y)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        model.fit(*spoil(x, y))
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    model.solve()
    assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"lam": -1},
        {"l2": "best"},
        {"activation": "swish"},
        {"init": "normal"},
        {"task": "ranking"},
        {"hidden_features": 0},
        {"method": "adam"},
    ],
)
def test_bad_arguments_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        head(**options)


def test_a_head_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="GiB"):
        ELMHead(1, 200_000, 2).fit(torch.randn(150_000, 1), torch.arange(150_000) % 2)


def test_saturation_warns_and_standardize_cures_it():
    x, y = blobs()
    with pytest.warns(DataWarning, match="Standardize"):
        head().fit(100 * x, y)
    assert head().fit(torchfb.Standardize().fit(100 * x)(100 * x), y).converged
    assert head(activation="relu").fit(100 * x, y).converged


@pytest.mark.parametrize("model", [head(), torchfb.LinearSVM(4, 3)], ids=["head", "svm"])
def test_a_row_of_nan_is_not_given_a_class(model):
    model.fit(*blobs())
    with pytest.raises(ValueError, match="NaN"):
        model.predict(torch.full((1, 4), torch.nan))


@pytest.mark.parametrize("call", ["forward", "predict", "predict_proba"])
def test_predicting_before_fitting_is_refused(call):
    with pytest.raises(NotFittedError, match="call fit"):
        getattr(head(), call)(torch.zeros(1, 4))


@pytest.mark.parametrize(("lam", "direct"), [(3.0, 0.0), (3.0, 1.0), (1e9, 0.0)])
def test_pruning_keeps_the_outputs_and_loads_into_the_original_size(lam, direct):
    (x, y), model, fresh = blobs(), head(lam=lam, direct=direct), head(direct=direct)
    model.fit(x, y)
    expected, used = model(x), int(model.weight[:, :20].any(0).sum())
    fresh.load_state_dict(model.prune().state_dict())
    assert model.hidden_features == fresh.hidden_features == len(model.hidden_weight) == used < 20
    assert_close((model(x), fresh(x)), (expected, expected))


def test_it_can_be_fine_tuned_and_passes_gradients_back():
    (x, y), model = blobs(), head()
    model.fit(x, y)
    optimizer = torchfb.ForwardBackward(model.parameters())
    losses = [optimizer.step(lambda: nn.functional.cross_entropy(model(x), y)) for _ in range(10)]
    assert losses[-1] < 0.7 * losses[0]
    assert torch.autograd.gradcheck(model.double(), x[:2].double().requires_grad_())


def test_export_and_compile():
    (x, y), model = blobs(), head(lam=3.0)
    model.fit(x, y)
    network = nn.Sequential(torchfb.Standardize().fit(x), model.prune())
    exported = torch.export.export(network, (x,), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert_close(exported.module()(x[:7]), network(x[:7]))
    assert_close(torch.compile(network, fullgraph=True, backend="aot_eager")(x), network(x))


def test_a_state_dict_gives_identical_outputs_in_a_new_process(tmp_path):
    (x, y), model = blobs(), head(seed=None)
    model.fit(x, y)
    torch.save([model.state_dict(), x, model(x).detach(), model.predict_proba(x)], tmp_path / "saved.pt")
    script = """
import sys, torch, torchfb
state, x, outputs, probabilities = torch.load(sys.argv[1], weights_only=True)
head = torchfb.ELMHead(4, 20, 3, seed=99)
head.load_state_dict(state)
assert head(x).equal(outputs) and head.predict_proba(x).equal(probabilities)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "saved.pt"], check=True)


def test_a_newer_state_dict_is_refused():
    with pytest.raises(ValueError, match="upgrade"):
        head().load_state_dict(head().state_dict() | {"format_version": torch.tensor(FORMAT_VERSION + 1)})


def test_a_published_method_gives_lassos_iterates():
    (x, y), model = blobs(), head(method="viscosity", bias=False, init="uniform").double()
    model.fit(x, y, tol=0, max_iter=20)
    expected = torchfb.lasso(model.features(x), one_hot(y), 0.1, method="viscosity", tol=0, max_iter=20)
    assert_close(model.weight, expected.x.T)


def test_the_default_device_and_autocast_do_not_reach_the_fit():
    (x, y), model, plain = blobs(), head(lam="cv"), head(lam="cv")
    plain.fit(x, y, class_weight={0: 2.0}, groups=y + torch.arange(300) // 9)
    groups = y + torch.arange(300) // 9
    with torch.device("meta"), torch.autocast("cpu"):
        model.fit(x, y, class_weight={0: 2.0}, groups=groups)
    assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("seed", range(6))
def test_a_much_repeated_row_does_not_take_over_the_calibration(seed):
    x = torch.randn(20_000, 4) * (torch.arange(20_000) >= 6000)[:, None]
    y, model = (x[:, 0] > 0.5).long(), head(out_features=2, seed=seed)
    model.fit(x, y)
    assert abs(model.predict_proba(x)[:, 1].mean() - y.float().mean()) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_very_rare_class_is_calibrated(seed):
    y = (torch.arange(30_000) < 12).long()
    x, model = torch.randn(30_000, 4) + 5 * y[:, None], head(out_features=2, seed=seed)
    model.fit(x, y, class_weight="balanced")
    chance = model.predict_proba(x)[:, 1]
    assert chance[:12].median() > 50 * chance[12:].median()


def test_rows_made_of_a_few_patterns():
    x = torch.randint(2, (400, 2)).float()
    y, model = (x.sum(1) == 1).long(), head(in_features=2, out_features=2, lam="cv")
    model.fit(x, y)
    assert model.predict_proba(x).gather(1, y[:, None]).min() > 0.9
    model.fit(zip(x.split(50), y.split(50), strict=True), class_weight=[1, 2])
    assert model.predict_proba(x).gather(1, y[:, None]).min() > 0.9
    with pytest.raises(ValueError, match="few patterns"):
        head(in_features=2, out_features=1, lam="cv").fit([(x, y.float())])


def test_a_few_patterns_in_batches_get_the_folds_of_one_call():
    x = torch.randint(2, (400, 3)).float()
    y = (x.sum(1) + torch.randn(400) > 1.5).long()
    whole, batched = torchfb.LinearHead(3, 2), torchfb.LinearHead(3, 2)
    found = batched.fit(zip(x.split(50), y.split(50), strict=True), class_weight=[1, 2])
    assert_close(found.cv.scores, whole.fit(x, y, class_weight=[1, 2]).cv.scores)
    assert_close(batched.predict_proba(x), whole.predict_proba(x))


def test_arrays_work_and_inference_mode_leaves_a_trainable_model():
    (x, y), scale, model = blobs(), torchfb.Standardize(), head(lam=3.0)
    with torch.inference_mode():
        model.fit(scale.fit(x.numpy())(x.numpy()).numpy(), y.numpy())
        unpruned = copy.deepcopy(model.state_dict())
        model.prune()
    model(scale(x.requires_grad_())).sum().backward()
    assert x.grad.any()
    assert_close(model.predict(x.detach().numpy()), model.predict(x))
    model.load_state_dict(unpruned)
    assert model.hidden_features == 20
