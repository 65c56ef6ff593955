"""Choose a portfolio of simulated assets, with no short sales and caps on each asset and each sector.

Run it with ``python examples/portfolio.py``. It writes portfolio.png.
"""

import torch
from matplotlib.figure import Figure

import torchfb
from torchfb import prox

SECTORS, EACH = 6, 10


def main(out="portfolio.png"):
    torch.manual_seed(0)
    membership = torch.eye(SECTORS).repeat_interleave(EACH, dim=1)  # (sectors, assets)
    assets = SECTORS * EACH
    returns = torch.linspace(0.10, 0.04, SECTORS) @ membership + 0.015 * torch.randn(assets)
    factors = torch.cat([0.1 * membership, 0.05 * torch.randn(3, assets)])
    covariance = factors.T @ factors + 0.04 * torch.eye(assets)

    # The simplex and the box share a prox, so they hold exactly. The sectors' caps get multipliers.
    limits = prox.Simplex() + prox.Box(0, 0.08) + prox.Box(0, 0.25).of(membership)
    result = torchfb.minimize(lambda w: 2 * w @ covariance @ w - returns @ w, torch.zeros(assets), limits)
    sectors, (prices,) = membership @ result.x, result.multipliers

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    colours = [f"C{sector}" for sector in range(SECTORS)]
    left.bar(range(assets), result.x.numpy(), color=[colour for colour in colours for _ in range(EACH)])
    left.set(xlabel="asset", ylabel="weight")
    bars = right.bar(range(SECTORS), sectors.numpy(), color=colours)
    right.bar_label(bars, [f"{price:.3f}" if price > 0 else "" for price in prices])
    right.axhline(0.25, color="black", linestyle=":")
    right.set(xlabel="sector", ylim=(0, 0.3), title="Gain for each unit that a cap is raised")
    figure.savefig(out)
    print(f"{result.x.count_nonzero()} of {assets} assets; violation {result.violation:.1g}; see {out}")
    return sectors, prices


if __name__ == "__main__":
    main()
