"""``minimize`` beside SciPy on NIST's nonlinear regressions and on Hock and Schittkowski's problems."""

import math
import sys
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import scipy.optimize
import torch
from common import main, table

import torchfb

sys.path.append(str(Path(__file__).resolve().parent.parent))
from tests.methods import hock_schittkowski, nist

DTYPES = {"float64": torch.float64, "float32": torch.float32}


def by_bfgs(fit):
    def value_and_gradient(b):
        gradient, value = torch.func.grad_and_value(fit.loss)(torch.tensor(b))
        return float(value), gradient.numpy()

    return scipy.optimize.minimize(value_and_gradient, fit.x0, jac=True, method="BFGS", tol=1e-12)


def by_levenberg_marquardt(fit):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(
        lambda b: fit.residuals(torch.tensor(b)).numpy(),
        fit.x0,
        lambda b: torch.func.jacfwd(fit.residuals)(torch.tensor(b)).numpy(),
        method="lm",
        **tight,
    )


def curves():
    fits, rows = nist.fits(), []
    for method in ("auto", "quasi_newton"):
        for name, dtype in DTYPES.items():
            runs = [(fit, fit.solve(dtype, method)) for fit in fits]
            missed = [(fit, result) for fit, result in runs if not fit.is_certified(result.x)]
            false = sum(result.converged and fit.can_fall(result.x) for fit, result in missed)
            calls = median(result.evaluations for _, result in runs)
            rows.append([f"`{method}`, {name}", len(fits) - len(missed), false, f"{calls:.0f}"])
    for name, solve in {
        "SciPy's BFGS": by_bfgs,
        "SciPy's Levenberg–Marquardt": by_levenberg_marquardt,
    }.items():
        runs = [(fit, solve(fit)) for fit in fits]
        reached = sum(fit.is_certified(torch.tensor(result.x)) for fit, result in runs)
        rows.append([f"{name}, float64", reached, "", f"{median(result.nfev for _, result in runs):.0f}"])
    return table(["", f"Certified optima, of {len(fits)}", "Falsely converged", "Median calls"], rows)


def constrained():
    problems, rows = hock_schittkowski.PROBLEMS.values(), []
    peers = [problem.by_slsqp() for problem in problems]
    for name, dtype in DTYPES.items():
        results = [torchfb.minimize(it.f, torch.tensor(it.start, dtype=dtype), it.penalty) for it in problems]
        solved = sum(
            result.converged and math.isclose(result.objective, peer.fun, rel_tol=1e-4, abs_tol=1e-8)
            for result, peer in zip(results, peers, strict=True)
        )
        calls = (median(result.evaluations for result in results), median(peer.nfev for peer in peers))
        rows.append([name, f"{solved} of {len(results)}", *(f"{each:.0f}" for each in calls)])
    return table(["", "Converged at SLSQP's optimum", "Median calls", "SLSQP's, each with Jacobians"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    np.seterr(all="ignore")
    main(__file__, [curves, constrained])
