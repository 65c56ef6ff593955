import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from sklearn.datasets import load_iris
from sklearn.model_selection import KFold, StratifiedKFold

from tests.experiments import reference
from tests.pickling import round_trip
from torchfb import DataWarning, lasso, methods
from torchfb.experiments import Report, compare
from torchfb.lightning import IrisDataModule

SMALL = {"hidden": 6, "iterations": 10, "folds": 2, "seeds": 2}
X, Y = map(torch.from_numpy, load_iris(return_X_y=True))


def untimed(report):
    return report.by_seed.drop(columns=["study", "seconds"])


@pytest.fixture(scope="module")
def report():
    return compare(["two_step"], "iris", **SMALL)


def test_tensors_with_any_labels_equal_the_built_in_table(report, device):
    x, y = X.to(device), (7 * Y - 1).to(device)
    ours = compare("two_step", (x, y), **SMALL)
    pd.testing.assert_frame_equal(untimed(ours), untimed(report), rtol=1e-4, atol=1e-6)
    assert torch.equal(x.cpu(), X)


def test_a_table_file_equals_the_built_in_table(report, tmp_path):
    pd.DataFrame(X.numpy(), columns=list("abcd")).assign(kind=Y.numpy()).to_csv(
        tmp_path / "t.csv", index=False
    )
    ours = compare("two_step", tmp_path / "t.csv", target="kind", **SMALL)
    pd.testing.assert_frame_equal(untimed(ours), untimed(report))


def test_it_repeats_itself_and_leaves_no_trace(report):
    threads, state = torch.get_num_threads(), torch.random.get_rng_state()
    torch.set_num_threads(2)
    try:
        with torch.device("meta"):
            again = compare(["cruz_nghia", "two_step"], "iris", **SMALL)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(state, torch.random.get_rng_state())
    pd.testing.assert_frame_equal(
        untimed(again)[2:].reset_index(drop=True), untimed(report), check_exact=True
    )


def test_regression():
    x, y = X[:, :2].numpy(), X[:, 2:].numpy()
    ours = compare("fista", (x, y), hidden=6, iterations=10, folds=2, seeds=1).table.iloc[0]
    errors = []
    for train, test in KFold(2, shuffle=True, random_state=0).split(x):
        H = reference.features(reference.standardised(x, train), 6, 0)
        residual = H @ reference.fista(H[train], y[train], 0.1, 10)[-1] - y
        errors.append([np.sqrt(np.square(residual[rows]).mean()) for rows in (train, test)])
    assert [ours.train_rmse, ours.test_rmse] == pytest.approx(np.mean(errors, 0))


def test_lam_is_chosen_on_training_rows_once_for_all_methods():
    table = compare("fista", "iris", lam="cv", hidden=None, iterations=2, folds=2, seeds=1).table
    folds = [IrisDataModule(folds=2, fold=fold).train_data for fold in range(2)]
    chosen = [lasso(x.double(), torch.eye(3).double()[y], "cv").lam for x, y in folds]
    assert table.lam.tolist() == pytest.approx([np.mean(chosen)] * 2)


@pytest.mark.parametrize(
    ("scaling", "activation", "classes"),
    [("standard", "sigmoid", 3), ("minmax", "tanh", 2), ("none", "sigmoid", 3)],
)
def test_each_folds_scores_follow_the_scaling_and_activation(scaling, activation, classes):
    x, y = X.numpy()[-50 * classes :], Y.numpy()[-50 * classes :] - 3 + classes
    options = {"scaling": scaling, "activation": activation, "hidden": 6, "iterations": 30, "seeds": 1}
    ours = compare("fista", (x, y), folds=3, **options).by_fold.query("method == 'fista'")
    assert ours.fold.tolist() == [0, 1, 2]
    splits = StratifiedKFold(3, shuffle=True, random_state=0).split(x, y)
    for row, (train, test) in zip(ours.itertuples(), splits, strict=True):
        minmax = (x - x[train].min(0)) / np.ptp(x[train], axis=0)
        inputs = {"standard": reference.standardised(x, train), "minmax": minmax, "none": x}[scaling]
        H = reference.features(inputs, 6, 0, activation)
        predicted = (H[test] @ reference.fista(H[train], np.eye(classes)[y[train]], 0.1, 30)[-1]).argmax(1)
        matrix = metrics.confusion_matrix(y[test], predicted)
        hits, claimed, present = matrix.diagonal(), matrix.sum(0), matrix.sum(1)
        by_class = np.array([hits / claimed.clip(1), hits / present, 2 * hits / (claimed + present)])
        assert [row.precision, row.recall, row.f1] == pytest.approx(
            by_class[:, 1] if classes == 2 else by_class.mean(1)
        )
        assert row.test_accuracy == pytest.approx(100 * hits.sum() / len(test))


def test_a_table_with_gaps_and_categories(tmp_path):
    frame = pd.DataFrame(
        {"size": X[:, 2].numpy(), "width": np.where(X[:, 3] > 1.7, "wide", "thin"), "kind": Y}
    )
    frame.loc[::9, "size"] = np.nan
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert compare("fista", tmp_path / "t.csv", target="kind", **SMALL).table.test_accuracy.iloc[-1] > 85


def test_each_method_chooses_its_lam_on_training_rows():
    x, y, lams = X[:, :3].numpy(), X[:, 3:].numpy(), [30.0, 3.0, 0.3, 0.003]
    options = {"hidden": 6, "iterations": 60, "folds": 2, "seeds": 1}
    ours = compare(["fista", "fixed_step"], (x, y), lam=lams, lams={"fixed_step": 7.0}, **options).by_fold
    chosen = []
    for train, _ in KFold(2, shuffle=True, random_state=0).split(x):
        H, T = reference.features(reference.standardised(x, train), 6, 0)[train], y[train]
        fit, held = next(KFold(4, shuffle=True, random_state=0).split(H))
        fits = [reference.fista(H[fit], T[fit], lam * len(fit) / len(H), 60)[-1] for lam in lams]
        chosen.append(lams[np.argmin([np.square(H[held] @ w - T[held]).sum() for w in fits])])
    assert ours.lam.tolist()[:4] == [*chosen, 7, 7]


def test_the_papers_choice_of_lam_is_each_methods_least_err():
    lams, options = [10.0, 0.001, 1.0], SMALL | {"seeds": 1}
    ours = compare(["fista", "two_step"], (X, Y), lam=lams, choose_on="test", **options).table
    errs = np.array([compare(["fista", "two_step"], (X, Y), lam=lam, **options).table.err for lam in lams])
    assert ours.err.tolist() == pytest.approx(errs.min(0))
    assert ours.lam.tolist() == [lams[best] for best in errs.argmin(0)]


def test_a_pickled_report_names_nothing_private_and_still_draws(report):
    loaded = round_trip(report)
    assert str(loaded) == str(report)
    ours, theirs = (each.figures()["error"].axes[0].lines[0].get_ydata() for each in (report, loaded))
    assert list(ours) == list(theirs)


def test_plots_show_the_spread_and_need_no_colour(report):
    axes = report.figures()["error"].axes[0]
    assert (
        len({line.get_marker() for line in axes.lines})
        == len({line.get_linestyle() for line in axes.lines})
        == 2
    )
    band = axes.collections[0].get_paths()[0].vertices
    errs = report.by_fold.query("method == 'two_step'").err
    assert np.unique(band[band[:, 0] == 10, 1]) == pytest.approx([errs.min(), errs.max()])


def test_least_squares_and_an_all_zero_answer():
    for lam in (0, 1e6):
        table = compare("fista", (X, Y), lam=lam, **SMALL).table
        assert table.objective_error.iloc[-1] <= 1e-9
    assert table.test_accuracy.tolist() == pytest.approx([100 / 3] * 2)


@pytest.mark.parametrize(
    ("given", "labels"),
    [
        (["auto", "fista", "fista"], ["fista", "auto"]),
        (
            [methods.Viscosity(), methods.Viscosity(shrink=0.5)],
            ["viscosity", "viscosity(shrink=0.5)", "auto"],
        ),
        (["fmfb", methods.FMFB(inertia=lambda n: 0.5)], ["fmfb", "fmfb (2)", "auto"]),
        ({"old": "cruz_nghia", "new": methods.IDFB()}, ["old", "new", "auto"]),
    ],
)
def test_labels(given, labels):
    assert compare(given, (X, Y), iterations=1, holdout=0.5, seeds=1).table.method.tolist() == labels


def test_blow_ups_are_counted_and_not_raised():
    report = compare({"wild": methods.FixedStep(1e20), "tame": "fista"}, (X, Y), **SMALL)
    assert report.table.warnings.tolist() == [4, 0, 0]
    assert report.table.blow_ups.tolist() == [4, 0, 0]
    assert "wild: 4 of 4 runs warned" in str(report)


def test_other_warnings_reach_the_user():
    @dataclass(frozen=True)
    class Chatty(methods.FixedStep):
        def update(self, problem, state):
            warnings.warn("from the method", DataWarning, stacklevel=1)
            return super().update(problem, state)

    with pytest.warns(DataWarning, match="from the method"):
        compare(Chatty(), (X, Y), iterations=1, holdout=0.5, seeds=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": []}, "at least one"),
        ({"methods": ["viscocity"]}, "Did you mean 'viscosity'"),
        ({"methods": [methods.Viscosity]}, r"write Viscosity\(\)"),
        ({"data": "irsi"}, "Did you mean 'iris'"),
        ({"data": X}, r"or \(x, y\)"),
        ({"data": (X, Y[:5])}, r"y has shape \(5,\)"),
        ({"data": (X / 0, Y)}, "NaN or infinity"),
        ({"data": (X, Y * 0)}, "only one class"),
        ({"folds": 151}, "too few for 151 folds"),
        ({"holdout": 30}, "holdout must lie"),
        ({"lam": -1}, "lam"),
        ({"lam": [1, -1]}, "lam"),
        ({"lam": []}, "lam"),
        ({"lams": {"fist": 1}}, "Did you mean 'fista'"),
        ({"choose_on": "tests"}, "Did you mean 'test'"),
        ({"scaling": "min-max"}, "Did you mean 'minmax'"),
        ({"activation": "tahn"}, "tanh"),
        ({"seeds": 0}, "seeds must be"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**{"methods": "fista", **arguments})


def test_every_form_of_the_table_has_the_same_figures(report, tmp_path):
    folder = report.save(tmp_path / "new" / "folder")
    tables = {"table.csv", "table.tex", "table.md", "seeds.csv", "folds.csv", "curves.csv"}
    plots = {f"{plot}.{kind}" for plot in ("error", "objective") for kind in ("png", "pdf")}
    assert {file.name for file in folder.iterdir()} == tables | plots
    pd.testing.assert_frame_equal(pd.read_csv(folder / "table.csv"), report.table)
    accuracies = pd.read_csv(folder / "seeds.csv").query("method == 'two_step'").train_accuracy
    cell = f"{accuracies.mean():.2f} ± {accuracies.std():.2f}"
    assert cell in str(report)
    assert f"| two_step | 0.1 | {cell} |" in (folder / "table.md").read_text("utf-8")
    latex = (folder / "table.tex").read_text("ascii")
    assert r"two\_step & 0.1 & " + cell.replace("±", r"$\pm$") in latex
    assert r"test \% & ERR\%" in latex


def test_an_interrupted_save_leaves_the_old_files(report, tmp_path, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    (tmp_path / "table.csv").write_text("old")
    monkeypatch.setattr(Report, "figures", interrupt)
    with pytest.raises(KeyboardInterrupt):
        report.save(tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"table.csv": "old"}


def test_a_report_does_not_replace_its_data(tmp_path):
    text = "a,y\n" + "".join(f"{row / 7},{row % 2}\n" for row in range(20))
    (tmp_path / "table.csv").write_text(text)
    report = compare("fista", tmp_path / "table.csv", target="y", iterations=2, folds=2, seeds=1)
    with pytest.raises(ValueError, match="would overwrite the input"):
        report.save(tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == [text]
