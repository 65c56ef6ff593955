"""Rerun the papers' experiments, and judge their claims for docs/reproductions.md. Nothing here is timed."""

import argparse
import pickle
import re
import tempfile
from pathlib import Path

import pandas as pd
from claims import PAPERS, scores, settings
from common import DOCS, table
from PIL import Image

from torchfb.experiments._internal import plan

SCALED = ("viscosity", "averaged", "inertial", "cervical")
RUNS = [
    *(f"{name}-{scaling}" for name in SCALED for scaling in ("standard", "minmax")),
    *("averaged_lam", "sine", "min_norm", "min_norm-grid", "mnist9", "mnist9-grid", "deblur"),
]
FEWER_ITERATIONS = {"sine": 3000, "min_norm-grid": 500}  # these cut only the slowest methods short
PLOTS = {
    "viscosity-standard": ["objective"],
    "averaged-standard": ["error"],
    "sine": ["fits"],
    "cervical-minmax": ["objective"],
    "min_norm": ["iterations"],
    "deblur": ["psnr", "images"],
}


def experiment_of(run, jobs):
    """The experiment that a name in RUNS stands for. The slowest are shortened, as the page says."""
    name, _, variation = run.partition("-")
    features = {"scaling": variation} if name in SCALED else {}
    seeds = {"averaged_lam": 1, "min_norm-grid": 10}.get(run)
    (experiment,) = plan(name, seeds, processes=jobs, **features)
    for study in experiment.studies:
        study.iterations = FEWER_ITERATIONS.get(run, study.iterations)
    if run == "mnist9-grid":  # every β₀, but only the least and the greatest φ₀
        del experiment.studies[0].grid["momentum"][1:-1]
    if variation == "grid":
        experiment.studies = [study for study in experiment.studies if study.grid]
        experiment.studies[0].use_grid()
    return experiment


def report_of(run, folder, jobs):
    """The report that is kept in ``folder``, or else a new one, which is put there."""
    kept = folder / f"{run}.pickle"
    if not kept.exists():
        folder.mkdir(parents=True, exist_ok=True)
        kept.write_bytes(pickle.dumps(experiment_of(run, jobs).run()))
    return pickle.loads(kept.read_bytes())


def by_method(reports, name, column, form=".2f", studies=".*"):
    """A table of one score: a row for each scaling and study, and a column for each method."""
    first = next(report for run, report in reports.items() if run.partition("-")[0] == name).table
    first = first[first.study.str.fullmatch(studies)]
    values = scores(reports, name, column)
    rows = {
        f"{study}, {scaling}".strip(", "): values.loc[scaling, study][first.method.unique()].agg(
            estimate, form=form
        )
        for study in first.study.unique()
        for scaling in reversed(values.index.unique("scaling"))
    }
    cells = pd.DataFrame(rows).T
    if f"{column}_paper" in first:
        printed = first.dropna(subset=f"{column}_paper").groupby("study")[f"{column}_paper"]
        printed = printed.agg(lambda figures: " / ".join(f"{figure:g}" for figure in figures))
        cells["printed"] = [printed[row.split(",")[0]] for row in cells.index]
    return table(["", *cells], cells.itertuples())


def estimate(values, form):
    return f"{values.mean():{form}}" + (f" ± {values.std():{form}}" if values.nunique() > 1 else "")


def columns(report, *wanted):
    """Some columns of a report's own table, each with the printed figure that follows it."""
    header, _, *rows = (line.strip("|").split("|") for line in report.to_markdown().splitlines())
    header = [title.strip() for title in header]
    kept = [i for i, title in enumerate(header) if (header[i - 1] if title == "paper" else title) in wanted]
    return table([header[i] for i in kept], [[row[i].strip() for i in kept] for row in rows])


def sections(reports):
    """The text between each pair of markers."""
    verdicts = [
        [paper, claim, *verdict] for paper, judge in PAPERS.items() for claim, verdict in judge(reports)
    ]
    blown = [
        [row.study, scaling, f"`{row.method}`", row.blow_ups]
        for scaling in ("standard", "minmax")
        for row in reports[f"viscosity-{scaling}"].table.query("blow_ups > 0").itertuples()
    ]
    sweep = settings(reports["min_norm-grid"], "200 rows")
    sweep = sweep[sweep.index.str.contains("^mescom|step_scale=1.0, momentum=1.0")].sort_values("iterations")
    digit_9 = (
        "method",
        "accuracy",
        "precision",
        "recall",
        "specificity",
        "NPV",
        "F-measure",
        "objective error",
    )
    return {
        "claims": table(["Paper", "Claim", "Holds", "What that depends on"], verdicts),
        "viscosity": by_method(reports, "viscosity", "test_accuracy"),
        "blow_ups": table(["data", "scaling", "method", "runs that blew up"], blown),
        "averaged": by_method(reports, "averaged", "test_accuracy"),
        "sine": columns(reports["sine"], "method", "iterations", "calls", "missed", "test MAE", "test RMSE"),
        "inertias": by_method(reports, "inertial", "test_accuracy", studies=".*one split"),
        "inertial": by_method(reports, "inertial", "test_accuracy", studies="iris|heart"),
        "cervical_iterations": by_method(reports, "cervical", "iterations", ".0f"),
        "cervical_calls": by_method(reports, "cervical", "calls", ".0f"),
        "cervical_accuracy": by_method(reports, "cervical", "test_accuracy"),
        "min_norm": by_method({"min_norm": reports["min_norm"]}, "min_norm", "iterations", ".0f"),
        "min_norm_sweep": table(
            ["setting", "iterations", "distance"],
            [[row.Index, f"{row.iterations:.0f}", f"{row.distance:.1e}"] for row in sweep.itertuples()],
        ),
        "mnist9": columns(reports["mnist9"], *digit_9),
        "deblur": columns(reports["deblur"], "study", "method", "PSNR", "SSIM", "calls", "objective error"),
    }


def publish(reports, texts):
    """Put the tables between their markers in docs/reproductions.md, and the plots beside it."""
    page = DOCS / "reproductions.md"
    marked = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    text = marked.sub(lambda found: f"{found[1]}\n{texts[found[2]]}\n\n{found[3]}", page.read_text("utf-8"))
    page.write_text(text, "utf-8")
    for run, plots in PLOTS.items():
        figures = reports[run].figures()
        for plot in plots:
            path = DOCS / "images" / f"{run.partition('-')[0]}_{plot}.png"
            figures[plot].savefig(path)
            Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                path, optimize=True
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/reproductions.md and its images")
    parser.add_argument("--jobs", type=int, help="worker processes; the cores, up to 4, by default")
    parser.add_argument("--keep", type=Path, help="keep the reports in this folder, and reuse those it has")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        reports = {run: report_of(run, arguments.keep or Path(scratch), arguments.jobs) for run in RUNS}
    texts = sections(reports)
    print(*texts.values(), sep="\n\n")
    if arguments.write:
        publish(reports, texts)


if __name__ == "__main__":
    main()
