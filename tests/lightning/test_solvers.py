import pytest
import torch
from pytorch_lightning.plugins import MixedPrecision
from sklearn import metrics
from torch.utils.data import DataLoader, IterableDataset

from tests.lightning.common import loader, saving_trainer, trainer
from torchfb import ELMHead, LinearSVM, NotFittedError
from torchfb._compat import FORMAT_VERSION
from torchfb.lightning import BreastCancerDataModule, ELMModule, IrisDataModule, SVMModule


def head(**options):
    return ELMHead(4, 20, 3, **{"lam": 0.01, "seed": 0} | options)


MODULES = {"elm": lambda: ELMModule(head()), "svm": lambda: SVMModule(LinearSVM(4, 3), max_iter=77)}


@pytest.mark.parametrize("batch_size", [None, 16])
@pytest.mark.parametrize("kind", MODULES)
def test_a_plain_fit_solves_once_and_its_checkpoint_loads(tmp_path, device, kind, batch_size):
    data, module = IrisDataModule(batch_size=batch_size), MODULES[kind]()
    run = saving_trainer(tmp_path, accelerator=device.type, devices=1)
    run.fit(module, data)
    (direct,) = MODULES[kind]().children()
    direct.fit(*data.train_data)
    x, y = data.val_data
    torch.testing.assert_close(module(x), direct(x), atol=1e-3, rtol=0)
    assert (run.current_epoch, run.global_step, module.result.converged) == (1, 1, True)
    assert run.callback_metrics["val_accuracy"] == (direct.predict(x) == y).float().mean()
    assert run.callback_metrics["gap"] == pytest.approx(module.result.gap)

    (path,) = tmp_path.rglob("*.ckpt")
    assert torch.load(path, weights_only=True)["torchfb_format_version"] == FORMAT_VERSION
    stream = torch.get_rng_state()
    alone = type(module).load_from_checkpoint(path, map_location="cpu", weights_only=True)
    assert torch.equal(stream, torch.get_rng_state())
    fresh = {"head": head(seed=5)} if kind == "elm" else {"svm": LinearSVM(4, 3)}
    given = type(module).load_from_checkpoint(path, map_location="cpu", weights_only=True, **fresh)
    assert torch.equal(alone(x), module(x))
    assert torch.equal(given(x), module(x))
    assert alone._options == module._options
    assert torch.equal(torch.cat(trainer().predict(alone, data)), direct.predict(x))


def test_checkpoints_keep_float64_and_ask_for_what_they_cannot_hold(tmp_path):
    data, path = IrisDataModule(), tmp_path / "model.ckpt"
    x = data.val_data[0]
    (run := trainer(precision="64-true")).fit(module := ELMModule(head()), data)
    run.save_checkpoint(path)
    assert torch.equal(ELMModule.load_from_checkpoint(path)(x), module(x))

    (run := trainer()).fit(module := ELMModule(head(activation=lambda x: x.cos())), data)
    run.save_checkpoint(path)
    with pytest.raises(ValueError, match="head="):
        ELMModule.load_from_checkpoint(path, weights_only=True)
    assert torch.equal(ELMModule.load_from_checkpoint(path, head=head(activation=torch.cos))(x), module(x))

    torch.save(torch.load(path) | {"torchfb_format_version": FORMAT_VERSION + 1}, path)
    with pytest.raises(ValueError, match="upgrade"):
        ELMModule.load_from_checkpoint(path, head=head())


@pytest.mark.parametrize("signed", [False, True])
def test_svm_metrics_are_those_of_all_rows(signed):
    data = BreastCancerDataModule(folds=2)
    (x, y), (new, true) = (
        (x[:, :2], 2 * y - 1 if signed else y) for x, y in (data.train_data, data.val_data)
    )
    run, module = trainer(), SVMModule(LinearSVM(2))
    run.fit(module, loader(x, y))
    (found,) = run.test(module, loader(new, true, batch_size=37), verbose=False)
    true, said = true > 0, module.svm.predict(new) > 0
    assert found == pytest.approx(
        {
            "test_accuracy": metrics.accuracy_score(true, said),
            "test_precision": metrics.precision_score(true, said),
            "test_recall": metrics.recall_score(true, said),
            "test_specificity": metrics.recall_score(~true, ~said),
            "test_f1": metrics.f1_score(true, said),
        }
    )


@pytest.mark.parametrize("shape", [(90,), (90, 2)])
def test_regression_metrics(shape):
    x, y = torch.randn(90, 4), torch.randn(shape)
    run, module = trainer(), ELMModule(ELMHead(4, 10, y[0].numel(), lam=0.1, seed=0))
    run.fit(module, loader(x[:60], y[:60]), loader(x[60:], y[60:], batch_size=7))
    pair = y[60:], module.head.predict(x[60:])
    found = [float(run.callback_metrics[f"val_{name}"]) for name in ("rmse", "mae", "r2")]
    wanted = (
        metrics.mean_squared_error(*pair) ** 0.5,
        metrics.mean_absolute_error(*pair),
        metrics.r2_score(*pair),
    )
    assert found == pytest.approx(wanted, rel=1e-4)


def test_mescom_options_and_row_weights_reach_the_solver():
    (x, y), weights = BreastCancerDataModule().train_data, torch.rand(512)
    options = {"method": "mescom", "max_iter": 5, "tol": 0, "step_scale": 0.5}
    trainer().fit(module := SVMModule(LinearSVM(30), **options), loader(x, y, weights, batch_size=100))
    assert torch.equal(module.svm.weight, LinearSVM(30).fit(x, y, weights, **options).x)


class Endless(IterableDataset):
    def __iter__(self):
        return zip(*IrisDataModule().train_data, strict=True)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({}, 135),
        ({"limit_train_batches": 2}, 80),
        ({"precision": "bf16-mixed"}, 135),
        ({"min_epochs": 2}, 135),
    ],
)
def test_the_last_batch_is_found_and_rows_count_once(options, rows):
    (x, y), direct = IrisDataModule().train_data, head()
    direct.fit(x[:rows], y[:rows])
    for train in loader(x, y, batch_size=40), DataLoader(Endless(), 40):
        (run := trainer(**options)).fit(module := ELMModule(head()), train)
        torch.testing.assert_close(module(x), direct(x), atol=1e-4, rtol=0)
        assert torch.equal(run.predict(module, loader(x, y))[0], direct.predict(x))


def test_refusals():
    with pytest.raises(NotFittedError):
        trainer().validate(ELMModule(head()), IrisDataModule())
    with pytest.raises(TypeError, match=r"must be a torchfb\.LinearSVM"):
        SVMModule(head())
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    with pytest.raises(ValueError, match="bf16-mixed"):
        trainer(plugins=scaled).fit(ELMModule(head()), IrisDataModule())
