"""``ForwardBackward`` on full batches, beside torch's LBFGS and scimba's SSBroyden, at equal seconds."""

import time
import warnings
from functools import partial
from statistics import geometric_mean

import torch
from common import main, table
from full_batch_problems import PROBLEMS
from scimba_torch.optimizers.ssbroyden import SSBroyden

import torchfb

SECONDS, SEEDS, DTYPES = 3.0, 3, (torch.float32, torch.float64)
MOST_FOR_SCIMBA = 5000  # weights: its dense matrix would take gigabytes


def scimba(weights):
    return SSBroyden(weights, tolerance_grad=1e-30, method="ssbroyden")


OPTIMIZERS = {
    "`iterations=20`": partial(torchfb.ForwardBackward, iterations=20),
    "`iterations=1`": torchfb.ForwardBackward,
    "LBFGS": partial(
        torch.optim.LBFGS,
        history_size=100,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
    ),
    "scimba": scimba,
}


def final_error(problem, dtype, build, seed, seconds=SECONDS):
    """The relative error after so many seconds, or None if the optimizer cannot take the problem."""
    torch.set_default_dtype(dtype)
    torch.manual_seed(seed)
    model, loss, error = problem()
    weights = list(model.parameters())
    if build is scimba and sum(map(torch.numel, weights)) > MOST_FOR_SCIMBA:
        return None

    def closure():
        optimizer.zero_grad()
        (value := loss()).backward(inputs=weights)
        return value

    optimizer, errors = build(weights), []
    for _ in range(10):  # a run that ends in NaN is scored at its last finite tenth
        end = time.process_time() + seconds / 10
        while time.process_time() < end:
            optimizer.step(closure)
        errors.append(error())
    return [each for each in errors if each == each][-1]


def networks():
    rows, errors = [], []
    for name, problem in PROBLEMS.items():
        for dtype in DTYPES:
            runs = [
                [final_error(problem, dtype, it, seed) for it in OPTIMIZERS.values()] for seed in range(SEEDS)
            ]
            errors.append([each[0] and geometric_mean(each) for each in zip(*runs, strict=True)])
            size = sum(map(torch.numel, problem()[0].parameters()))
            cells = [f"{error:.1e}" if error else "" for error in errors[-1]]
            rows.append([name, f"{size:,}", str(dtype).removeprefix("torch."), *cells])
    ratios = [geometric_mean(row[i] / row[0] for row in errors if row[i]) for i in range(len(OPTIMIZERS))]
    rows.append(["Over ours, geometric mean", "", "", *(f"{ratio:.3g}×" for ratio in ratios)])
    return table(["Problem", "Weights", "dtype", *OPTIMIZERS], rows)


if __name__ == "__main__":
    torch.set_default_device(None)  # scimba sets one, which slows every operation
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchfb.ConvergenceWarning)
    main(__file__, [networks], "one thread of the CPU")
