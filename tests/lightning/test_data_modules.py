import os
import warnings
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment

from tests.optional import optional
from tests.ranks import in_two_processes
from torchfb import lightning
from torchfb._compat import FORMAT_VERSION
from torchfb.data import TableError
from torchfb.lightning import IrisDataModule, MNIST9DataModule, TableDataModule
from torchfb.lightning._loader import Batches

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


class Recorder(pl.LightningModule):
    """Keeps the targets of every batch that it is given."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.seen = {"train": [], "val": [], "test": []}

    def training_step(self, batch, _):
        self.seen["train"].append(batch[1].tolist())
        return (batch[0] - self.weight).square().sum()

    def validation_step(self, batch, _):
        self.seen["val"].append(batch[1].tolist())

    def test_step(self, batch, index):
        self.seen["test"].append(batch[1].tolist())

    def predict_step(self, batch, _):
        return batch[1]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def numbered(folder, **options):
    """A table of 28 rows whose targets tell them apart: 21 for training and 7 held out."""
    path = os.path.join(folder, "rows.csv")
    if not os.path.exists(path):
        with open(path, "w") as file:
            file.write("x,y\n" + "".join(f"{row * row % 11},{row}.5\n" for row in range(28)))
    return TableDataModule(path, "y", **{"folds": 4, **options})


@pytest.mark.parametrize(
    ("name", "module", "rows", "columns", "classes"),
    [
        ("iris", "Iris", 150, 4, 3),
        ("wine", "Wine", 178, 13, 3),
        ("breast_cancer", "BreastCancer", 569, 30, 2),
        ("heart", "Heart", 303, 13, 2),
        ("cervical", "Cervical", 72, 19, 2),
    ],
)
def test_built_in_tables(need_data, name, module, rows, columns, classes):
    labels = need_data(name).labels
    data = getattr(lightning, f"{module}DataModule")(fold=3)
    assert (data.in_features, data.out_features, data.labels) == (columns, classes, labels)
    [(x, y)], [(_, held_out)] = data.train_dataloader(), data.val_dataloader()
    assert (x.dtype, y.dtype, data.task) == (torch.float32, torch.int64, "classification")
    assert len(y) + len(held_out) == rows
    assert len(held_out) in (rows // 10, rows // 10 + 1)
    torch.testing.assert_close(x.mean(0), torch.zeros(columns))
    torch.testing.assert_close(x.std(0, correction=0), torch.ones(columns))


def test_mnist9(need_data):
    mnist = need_data("mnist")
    data = MNIST9DataModule(scaling="raw")
    (raw, y), (_, held_out) = data.train_data, data.val_data
    assert (y.bincount().tolist(), held_out.bincount().tolist()) == ([4500, 4500], [500, 500])
    assert 30 < y[:100].sum() < 70
    digits = {image.tobytes(): digit for image, digit in zip(mnist.x.numpy(), mnist.y.tolist(), strict=True)}
    drawn = [image.tobytes() for image in raw.byte().numpy()]
    assert [digits[image] == 9 for image in drawn] == y.tolist()
    assert len(set(drawn)) == 9000

    torch.testing.assert_close(MNIST9DataModule().train_data[0], raw / raw.norm(dim=1, keepdim=True))
    data.load_state_dict({**data.state_dict(), "scaling": "unit_interval"})
    torch.testing.assert_close(data.train_data[0], raw / 255)
    full = MNIST9DataModule(full=True, scaling="raw")
    assert (full.train_data[1].bincount() + full.val_data[1].bincount()).tolist() == [54051, 5949]


def test_a_trainer_runs_every_stage_quietly_without_the_global_stream(tmp_path):
    data, model = numbered(tmp_path, batch_size=8), Recorder()
    assert (data.task, data.out_features, data.train_data[1].dtype) == ("regression", 1, torch.float32)
    trainer, stream = pl.Trainer(max_epochs=2, **QUIET), torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(dataloader|DataLoader|Dataset|sampler)")
        trainer.fit(model, data)
        trainer.test(model, data, verbose=False)
        predicted = trainer.predict(model, data)
    assert torch.equal(torch.get_rng_state(), stream)
    assert [len(batch) for batch in model.seen["train"]] == [8, 8, 5] * 2
    first, second = flat(model.seen["train"][:3]), flat(model.seen["train"][3:])
    assert first != second
    assert sorted(first) == sorted(second) == data.train_data[1].tolist()
    assert flat(model.seen["test"]) == torch.cat(predicted).tolist() == data.val_data[1].tolist()


def test_overfitting_repeats_its_batch(tmp_path):
    pl.Trainer(max_epochs=2, overfit_batches=1, **QUIET).fit(
        model := Recorder(), numbered(tmp_path, batch_size=8)
    )
    first, second = model.seen["train"]
    assert first == second


@pytest.mark.parametrize("when", ["after the fit", "in the last epoch"])
def test_resuming_equals_the_unbroken_run(tmp_path, when):
    whole, resumed = Recorder(), Recorder()
    pl.Trainer(max_epochs=4, **QUIET).fit(whole, numbered(tmp_path, batch_size=8))
    saver = pl.callbacks.ModelCheckpoint(tmp_path / "saved", "half")
    trainer = pl.Trainer(max_epochs=2, callbacks=[saver], **{**QUIET, "enable_checkpointing": True})
    trainer.fit(Recorder(), data := numbered(tmp_path, batch_size=8))
    if when == "after the fit":
        trainer.save_checkpoint(tmp_path / "saved/half.ckpt")
    saved = torch.load(tmp_path / "saved/half.ckpt", weights_only=True)["TableDataModule"]
    assert saved["preprocessor"] == data.preprocessor.to_dict()
    trainer = pl.Trainer(max_epochs=4, **QUIET)
    trainer.fit(resumed, numbered(tmp_path, batch_size=8), ckpt_path=tmp_path / "saved/half.ckpt")
    assert resumed.seen["train"] == whole.seen["train"][6:]
    assert torch.equal(resumed.weight, whole.weight)


def test_a_checkpoint_decides_preprocessing_and_labels(tmp_path):
    (tmp_path / "old.csv").write_text("x,y\n" + "1,a\n2,b\n3,c\n" * 4)
    (tmp_path / "new.csv").write_text("x,y\n" + "2,b\n2,c\n" * 4)
    old, new = (TableDataModule(tmp_path / name, "y", folds=2) for name in ("old.csv", "new.csv"))
    with pytest.raises(TableError, match="checkpoint has the classes"):
        old.load_state_dict(new.state_dict())
    new.load_state_dict(old.state_dict())
    assert (new.preprocessor, new.labels) == (old.preprocessor, ("a", "b", "c"))
    assert sorted(new.val_data[1].tolist()) == [1, 1, 2, 2]
    with pytest.raises(ValueError, match="newer"):
        new.load_state_dict({**old.state_dict(), "version": FORMAT_VERSION + 1})


def test_jsonargparse_builds_them(tmp_path):
    parser = optional("jsonargparse").ArgumentParser()
    parser.add_subclass_arguments(pl.LightningDataModule, "data")

    def build(name, **arguments):
        given = {"data": {"class_path": f"torchfb.lightning.{name}", "init_args": arguments}}
        instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes
        return instantiate(parser.parse_object(given)).data

    assert len(build("IrisDataModule", batch_size=50).train_dataloader()) == 3
    assert build("MNIST9DataModule", scaling="raw").scaling == "raw"
    path = str(numbered(tmp_path).path)
    assert build("TableDataModule", path=path, target="y", categorical=["x"]).in_features == 6


def test_refusals(tmp_path):
    for options in {"fold": 10}, {"folds": 1}, {"batch_size": 0}:
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            IrisDataModule(**options)
    with pytest.raises(ValueError, match="unit_norm"):
        MNIST9DataModule(scaling="unit")
    with pytest.raises(ValueError, match="There are 28 folds"):
        numbered(tmp_path, folds=40, fold=30).prepare_data()


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("batch_size", [None, 1, 2, 5])
def test_ranks_share_rows_exactly(ranks, batch_size):
    for rows in range(1, 33):
        data = torch.arange(rows), torch.arange(rows)
        shares = [[y.tolist() for _, y in Batches(data, batch_size, 0, rank, ranks)] for rank in range(ranks)]
        steps, batches = len(Batches(data, batch_size, 0, 0, ranks)), flat(shares)
        assert {len(share) for share in shares} == {steps}
        assert sorted(flat(batches)) == list(range(rows))
        assert max(map(len, batches)) <= (batch_size or rows)
        assert all(batches) or rows < steps * ranks


def batches_seen(data, port, rank):
    os.environ |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "LOCAL_RANK": str(rank)}
    pl.Trainer(max_epochs=1, devices=2, strategy="ddp", **QUIET).fit(recorder := Recorder(), data)
    return recorder.seen


def test_two_processes(tmp_path):
    data = numbered(tmp_path, batch_size=5)
    job = partial(batches_seen, data, LightningEnvironment().main_port)
    ranks = in_two_processes(job, tmp_path, join_group=False)
    for stage, (_, y), sizes in (
        ("train", data.train_data, [[5, 5, 1], [5, 4, 1]]),
        ("val", data.val_data, [[4], [3]]),
    ):
        assert [[len(batch) for batch in seen[stage]] for seen in ranks] == sizes
        assert sorted(flat(ranks[0][stage] + ranks[1][stage])) == y.tolist()


def flat(lists):
    return [item for items in lists for item in items]
