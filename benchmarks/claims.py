"""The five papers' claims, each judged from the reports of benchmarks/reproductions.py.

A claim becomes a margin that is positive where it holds, for each case (a scaling and a data set) and seed.
"""

import numpy as np
import pandas as pd

BASELINES = ["cruz_nghia", "two_step"]
AVERAGED = ["inertial_averaged", "averaged"]


def scores(reports, experiment, column):
    """One score of an experiment under each of its scalings: a column for each method."""
    named = {
        name.partition("-")[2]: it for name, it in reports.items() if name.partition("-")[0] == experiment
    }
    records = pd.concat(
        {scaling: it.by_seed for scaling, it in named.items()}, names=["scaling"]
    ).reset_index()
    return records.pivot(index=["scaling", "study", "seed"], columns="method", values=column)


def lead(values, ours, rivals):
    """How far the worst of ``ours`` leads the best of ``rivals``, picked by their means in each case."""
    values = values[[*ours, *rivals]].dropna()
    cases = [case for _, case in values.groupby(["scaling", "study"])]
    return pd.concat(case[case[ours].mean().idxmin()] - case[case[rivals].mean().idxmax()] for case in cases)


def verdict(margins, remark=""):
    """Whether a claim holds, and where not. A mean within its standard error decides nothing."""
    cases = margins.round(9).groupby(["scaling", "study"]).agg(["mean", "sem"]).fillna(0)
    holds, fails = cases["mean"] > cases["sem"], cases["mean"] < -cases["sem"]
    if holds.all() or fails.all():
        return fact(holds.all(), remark)
    if not (holds | fails).any():
        return "Too close to call", remark
    remarks = [places("Fails", cases[fails]), places("Too close to call", cases[~holds & ~fails]), remark]
    return f"In {holds.sum()} of {len(holds)}", " ".join(filter(None, remarks))


def places(opening, cases):
    """A sentence that names the cases, if there are any."""
    named = [
        ", ".join(group.index.unique("study")) + f" ({scaling})" * bool(scaling)
        for scaling, group in cases.groupby("scaling")
    ]
    return f"{opening}: {'; '.join(named)}".rstrip(": ") + "." if named else ""


def fact(holds, remark):
    return "Yes" if holds else "No", remark


def viscosity(reports):
    train, test, calls = (
        scores(reports, "viscosity", it) for it in ("train_accuracy", "test_accuracy", "calls")
    )
    table = reports["viscosity-standard"].table.query("method == 'viscosity'")
    printed = table.set_index("study").test_accuracy_paper
    yield (
        "`viscosity` has the best training accuracy on all four sets",
        verdict(lead(train, ["viscosity"], BASELINES)),
    )
    yield "It has the best test accuracy on all four", verdict(lead(test, ["viscosity"], BASELINES))
    yield "Its printed test accuracies, to a point", verdict(test.viscosity.sub(printed, level="study") + 1)
    yield (
        "No model overfits (we allow 5 points)",
        verdict(5 - (train - test)[[*BASELINES, "viscosity"]].max(axis=1)),
    )
    yield (
        "It costs about as much as the others",
        verdict(calls.two_step - calls.viscosity, "By calls, against `two_step`."),
    )


def averaged(reports):
    names = ("test_accuracy", "err", "midway_err", "calls", "midway_calls")
    test, err, midway_err, calls, midway_calls = (scores(reports, "averaged", it) for it in names)
    rivals = [*BASELINES, "averaged"]
    yield (
        "`inertial_averaged` is the most accurate on all three sets",
        verdict(lead(test, AVERAGED[:1], rivals)),
    )
    yield "`averaged` beats the two earlier methods too", verdict(lead(test, AVERAGED[1:], BASELINES))
    yield (
        "Both have a lower ERR% at iteration 120 than `cruz_nghia` at 200",
        verdict(lead(-midway_err.assign(cruz_nghia=err.cruz_nghia), AVERAGED, ["cruz_nghia"])),
    )
    yield "They get there sooner", verdict(calls.cruz_nghia - midway_calls[AVERAGED].max(axis=1), "By calls.")
    tuned = scores(reports, "averaged_lam", "err").droplevel("scaling")
    gains = (err.loc["standard"] - tuned).dropna().drop(columns="auto").groupby("study").mean().round(9)
    lowered = int((gains > 0).sum().sum())
    yield (
        "A λ for each method lowers every ERR%",
        (
            "Yes" if lowered == gains.size else f"In {lowered} of {gains.size}",
            f"By at most {gains.max().max():.1f} points. λ is chosen by that same ERR%, so it cannot rise.",
        ),
    )


def inertial(reports):
    iterations, mae, rmse = (scores(reports, "sine", it) for it in ("iterations", "test_mae", "test_rmse"))
    rising = ["β = n/(n+1)"]
    yield (
        "Inertia fits the sine much sooner",
        verdict(iterations["β = 0"] - 2 * iterations[rising[0]], "With β = n/(n+1)."),
    )
    yield (
        "`inertial_two_step` fits it sooner than the two earlier methods",
        verdict(lead(-iterations, rising, BASELINES)),
    )
    counts = iterations[rising[0]]
    yield (
        "It takes 433 iterations",
        (
            "Yes" if counts.max() <= 433 else "For some seeds" if counts.min() <= 433 else "No",
            f"The hidden weights give {counts.min():.0f} to {counts.max():.0f}.",
        ),
    )
    margins = np.minimum(lead(-mae, rising, BASELINES), lead(-rmse, rising, BASELINES))
    yield "It has the least MAE and RMSE at iteration 700", verdict(margins)
    test = scores(reports, "inertial", "test_accuracy").rename(lambda it: it.split(",")[0], level="study")
    yield "β = 0.9 classifies best", verdict(lead(test, ["β = 0.9"], ["β = 0", *rising]))
    yield (
        "It is more accurate than the two earlier methods",
        verdict(lead(test, ["inertial_two_step"], BASELINES)),
    )


def idfb(reports):
    iterations, test = (scores(reports, "cervical", it) for it in ("iterations", "test_accuracy"))
    yield "`idfb` needs the fewest iterations", verdict(lead(-iterations, ["idfb"], ["fista", "fmfb"]))
    yield "`fmfb` needs fewer than `fista`", verdict(iterations.fista - iterations.fmfb)
    reached = test[["fista", "fmfb", "idfb"]].min(axis=1) > 90.9
    yield (
        "All three reach 90.91%",
        (
            "Yes" if reached.all() else "For some splits" if reached.any() else "No",
            f"In {reached.sum()} of {len(reached)} runs; the paper has one split.",
        ),
    )


def mescom(reports):
    by_rows = np.array(
        [axes.lines[0].get_ydata() for axes in reports["min_norm"].figures()["iterations"].axes]
    )
    falls = (np.diff(by_rows, axis=0) < 0).all(0)
    yield (
        "Fewer rows need more iterations, at every ε",
        fact(falls.all(), f"At {falls.sum()} of {len(falls)} values of ε."),
    )
    yield (
        "Up to 300 rows, fewer rows take more time",
        ("Not judged", "It rests on a time; the command plots it."),
    )
    yield "β₀ = φ₀ = λ = 1 takes the fewest iterations", is_best(reports, "min_norm", "iterations", -1)
    ours = reports["mnist9"].table.iloc[0]
    columns = ("accuracy", "precision", "recall", "npv", "f_measure")
    furthest = max(abs(ours[column] - ours[f"{column}_paper"]) for column in columns)
    yield (
        "The five printed scores on digit 9, to 0.01",
        fact(furthest < 0.01, f"Within {furthest:.3f}, once its confusion matrix is transposed."),
    )
    accuracy = settings(reports["mnist9-grid"], "").accuracy
    spread = f"All accuracies lie within {np.ptp(accuracy):.4f}."
    yield "β₀ and φ₀ hardly change them", fact(np.ptp(accuracy) < 0.002, spread)
    yield "β₀ = 0.5 is the most accurate", is_best(reports, "mnist9", "accuracy", 1, "step_scale=0.5")


def is_best(reports, name, column, sign, same="^$"):
    """Whether MESCoM's setting beats the rest of its grid, but for those that match ``same``."""
    values = sign * scores({name: reports[f"{name}-grid"]}, name, column).filter(regex="^mescom$|=")
    rivals = values.columns[values.columns.str.contains("=") & ~values.columns.str.contains(same)]
    wins = (values.mescom >= values[rivals].max(axis=1)).sum()
    holds, remark = verdict(
        lead(values, ["mescom"], rivals), f"It is the best for {wins} of {len(values)} seeds."
    )
    return "For some seeds" if holds == "No" and wins else holds, remark


def settings(report, study):
    """The rows of MESCoM and of its grid."""
    table = report.table[report.table.study == study].set_index("method")
    return table[(table.index == "mescom") | table.index.str.contains("=")]


PAPERS = {"Viscosity": viscosity, "Averaged": averaged, "Inertial": inertial, "IDFB": idfb, "MESCoM": mescom}
