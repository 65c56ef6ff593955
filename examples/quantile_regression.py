"""Fit three quantiles of simulated data whose spread grows, as cubic curves that may not cross.

Run it with ``python examples/quantile_regression.py``. It writes quantile_regression.png.
"""

import torch
from matplotlib.figure import Figure

import torchfb
from torchfb import prox

LEVELS = [0.1, 0.5, 0.9]


def main(rows=400, out="quantile_regression.png"):
    torch.manual_seed(0)
    t = torch.linspace(-1, 1, rows, dtype=torch.float64)
    y = (2.5 * t).sin() + 0.3 * (1.1 + t) * torch.randn_like(t)
    X = torch.vander(t, 4)

    # w has a column for each level. Nothing here is smooth, so f is None.
    loss = prox.Pinball(LEVELS).of(lambda w: y[:, None] - X @ w)
    in_order = prox.NonNegative().of(lambda w: (X @ w).diff())
    curves = X @ torchfb.minimize(None, X.new_zeros(4, 3), loss + in_order).x

    shares = (y[:, None] < curves).double().mean(0).tolist()
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(t, y, ".", color="0.7")
    for level, curve, share in zip(LEVELS, curves.T, shares, strict=True):
        axes.plot(t, curve, label=f"Level {level}: {share:.0%} of the points lie below")
    axes.set(xlabel="t", ylabel="y")
    axes.legend(reverse=True)
    figure.savefig(out)
    print("Shares below each curve:", *(f"{share:.3f}" for share in shares), f"; see {out}")
    return shares


if __name__ == "__main__":
    main()
