"""The default estimators beside gradient boosting, on a folder of tables and on the built-in ones.

TORCHFB_TABLES names the folder. It holds NAME.csv.gz files, each with a column named target, and an
index.tsv with each table's name and task (classification or regression). Without it, only the built-in
tables are measured.
"""

import os
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from common import main, table
from sklearn import ensemble, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold, cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from torchfb.data import BUILT_IN_TABLES, load_dataset
from torchfb.sklearn import ELMClassifier, ELMRegressor

OURS, BOOSTING, LINEAR = "Learned layer", "`HistGradientBoosting`", "Linear"
MOST_ROWS, LEAST_CLASS = 9000, 8


def lightgbm(classify):
    from lightgbm import LGBMClassifier, LGBMRegressor

    return (LGBMClassifier if classify else LGBMRegressor)(random_state=0, verbose=-1)


def catboost(classify):
    from catboost import CatBoostClassifier, CatBoostRegressor

    return (CatBoostClassifier if classify else CatBoostRegressor)(
        random_seed=0, verbose=False, allow_writing_files=False
    )


def either(classifier, regressor, **settings):
    return lambda classify: (classifier if classify else regressor)(**settings)


MODELS = {
    OURS: either(ELMClassifier, ELMRegressor),
    BOOSTING: either(
        ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor, random_state=0
    ),
    "LightGBM": lightgbm,
    "CatBoost": catboost,
    "Random forest": either(
        ensemble.RandomForestClassifier, ensemble.RandomForestRegressor, random_state=0, n_jobs=-1
    ),
    "Random layer": either(ELMClassifier, ELMRegressor, init="scaled"),
    LINEAR: either(lambda: linear_model.LogisticRegression(max_iter=2000), linear_model.RidgeCV),
}


def split(path, classify):
    """Training and test rows, with numbers imputed and standardised, then a 0/1 column for each category."""
    frame = pd.read_csv(path)
    y = frame.pop("target")
    if classify:
        common = y.map(y.value_counts()) >= LEAST_CLASS
        frame, y = frame[common], pd.factorize(y[common])[0]
    y = np.asarray(y)
    if len(y) > MOST_ROWS:
        frame, _, y, _ = train_test_split(
            frame, y, train_size=MOST_ROWS, random_state=0, stratify=y if classify else None
        )
    train, test = train_test_split(
        np.arange(len(y)), test_size=1 / 3, random_state=0, stratify=y if classify else None
    )
    numbers, text = frame.select_dtypes(["number", "bool"]), frame.select_dtypes(exclude=["number", "bool"])
    parts = [pd.get_dummies(text.astype(str)).to_numpy(float)] if text.shape[1] else []
    if numbers.shape[1]:
        scaler = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
        parts.insert(0, scaler.fit(numbers.iloc[train]).transform(numbers))
    x = np.hstack(parts)
    return x[train], y[train], x[test], y[test]


def measure(model, x, y, test_x, test_y):
    began = time.perf_counter()
    model.fit(x, y)
    found = {"seconds": time.perf_counter() - began, "score": 100 * model.score(test_x, test_y)}
    wild = test_x.copy()
    wild[0, 0] = 1e6
    found["wild"] = found["score"] - 100 * model.score(wild, test_y)
    if hasattr(model, "predict_proba"):
        found["log loss"] = log_loss(test_y, model.predict_proba(test_x), labels=np.unique(y))
    if hasattr(model, "predict_interval"):
        low, high = model.predict_interval(test_x, 0.9).T
        found["coverage"] = 100 * np.mean((low <= test_y) & (test_y <= high))
    return found


@cache
def results():
    """A row for each table and model."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    folder, found = Path(os.environ["TORCHFB_TABLES"]), []
    for name, task in pd.read_csv(folder / "index.tsv", sep="\t")[["name", "task"]].to_numpy():
        classify = task == "classification"
        data = split(folder / f"{name}.csv.gz", classify)
        about = {"table": name, "classify": classify, "shape": "{} × {}".format(*data[0].shape)}
        found += [
            about | {"model": model} | measure(build(classify), *data) for model, build in MODELS.items()
        ]
    return pd.DataFrame(found)


def column(name, rows=None):
    """One measure, with a row for each table and a column for each model."""
    found = results() if rows is None else results().query(rows)
    return found.pivot(index="table", columns="model", values=name)[list(MODELS)]


def accuracy_summary():
    scores, seconds = column("score"), column("seconds").sum()
    lines = [
        ("Mean accuracy, %", column("score", "classify").mean(), ".2f"),
        ("Mean log loss", column("log loss", "classify").mean(), ".3f"),
        ("Mean R², %", column("score", "not classify").mean(), ".2f"),
        (f"Tables of {len(scores)} ahead of boosting", scores.gt(scores[BOOSTING], axis=0).sum(), "d"),
        ("Most points behind the linear model", scores.rsub(scores[LINEAR], axis=0).max(), ".1f"),
        ("Most points lost to one wild cell", column("wild").max(), ".2g"),
        ("Mean coverage of 90% intervals, %", column("coverage", "not classify").mean(), ".1f"),
        ("Seconds for all fits", seconds, ".0f"),
        ("Times boosting's", seconds / seconds[BOOSTING], ".1f"),
    ]
    rows = [[name, *("" if np.isnan(v) else format(v, form) for v in row)] for name, row, form in lines]
    return table(["", *MODELS], rows)


def accuracy_by_table():
    scores, tables = column("score"), results().drop_duplicates("table")
    rows = [
        [
            one.table,
            one.shape,
            "accuracy" if one.classify else "R²",
            *(f"{s:.1f}" for s in scores.loc[one.table]),
        ]
        for one in tables.sort_values("classify", ascending=False, kind="stable").itertuples()
    ]
    return table(["Table", "Training rows × columns", "Score, %", *MODELS], rows)


def accuracy_built_in():
    def ten_fold(model, data):
        pipeline = make_pipeline(SimpleImputer(), StandardScaler(), model)
        shuffles = (StratifiedKFold(10, shuffle=True, random_state=seed) for seed in range(3))
        x, y = data.x.numpy(), data.y.numpy()
        return 100 * np.mean([cross_val_score(pipeline, x, y, cv=folds) for folds in shuffles])

    models = {name: MODELS[name](True) for name in (OURS, "Random layer", LINEAR)} | {"`SVC`": SVC()}
    scores = [[ten_fold(model, load_dataset(name)) for model in models.values()] for name in BUILT_IN_TABLES]
    rows = [[name, *(f"{s:.1f}" for s in row)] for name, row in zip(BUILT_IN_TABLES, scores, strict=True)]
    rows.append(["Mean", *(f"{mean:.2f}" for mean in np.mean(scores, axis=0))])
    return table(["Ten-fold accuracy, %", *models], rows)


if __name__ == "__main__":
    on_folder = [accuracy_summary, accuracy_by_table] if "TORCHFB_TABLES" in os.environ else []
    main(__file__, [*on_folder, accuracy_built_in])
