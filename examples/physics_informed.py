"""Solve Burgers' equation with a physics-informed network, under a Lightning Trainer.

Run it with ``python examples/physics_informed.py``. It writes physics_informed.png.
"""

import math

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import nn

import torchfb

VISCOSITY = 0.05 / math.pi


class Burgers(pl.LightningModule):
    """u(t, x) with uₜ + u·uₓ = viscosity·uₓₓ. By its form it starts as −sin πx, and is 0 at x = ±1."""

    def __init__(self, width=20):
        super().__init__()
        hidden = [layer for size in (2, width, width) for layer in (nn.Linear(size, width), nn.Tanh())]
        self.network = nn.Sequential(*hidden, nn.Linear(width, 1))
        self.losses = []

    def forward(self, points):
        t, x = points.T
        return t * (1 - x * x) * self.network(points)[:, 0] - (math.pi * x).sin()

    def training_step(self, points):
        def derivatives(values):
            return torch.autograd.grad(values.sum(), points, create_graph=True)[0].T

        points = points.detach().requires_grad_()
        by_t, by_x = derivatives(u := self(points))
        return (by_t + u * by_x - VISCOSITY * derivatives(by_x)[1]).square().mean()

    def on_train_batch_end(self, outputs, *_):
        self.losses.append(float(outputs["loss"]))

    def configure_optimizers(self):
        return torchfb.ForwardBackward(self.parameters(), iterations=20)


def exact(points):
    """The Cole–Hopf formula, by Gauss–Hermite quadrature."""
    (t, x), (nodes, weights) = points.double().numpy().T[..., None], np.polynomial.hermite.hermgauss(100)
    angles = math.pi * (x - np.sqrt(4 * VISCOSITY * t) * nodes)
    kernel = weights * np.exp(-np.cos(angles) / (2 * math.pi * VISCOSITY))
    return -(np.sin(angles) * kernel).sum(1) / kernel.sum(1)


def main(epochs=100, out="physics_informed.png"):
    torch.manual_seed(0)
    points = torch.quasirandom.SobolEngine(2, scramble=True).draw(2048)
    points[:, 1] = 2 * points[:, 1] - 1
    model = Burgers()
    trainer = pl.Trainer(max_epochs=epochs, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, torch.utils.data.DataLoader([points], batch_size=None))  # one batch of all the points

    grid = torch.cartesian_prod(torch.linspace(0, 1, 101), torch.linspace(-1, 1, 201))
    found, wanted = model(grid).detach().numpy(), exact(grid)
    error = np.linalg.norm(found - wanted) / np.linalg.norm(wanted)

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    *maps, curve = figure.subplots(1, 3)
    for axes, title, values in zip(
        maps, ("The network's u", "Its error"), (found, found - wanted), strict=True
    ):
        look = {"cmap": "RdBu_r", "vmin": -abs(values).max(), "vmax": abs(values).max(), "aspect": "auto"}
        figure.colorbar(axes.imshow(values.reshape(101, 201).T, origin="lower", extent=(0, 1, -1, 1), **look))
        axes.set(title=title, xlabel="t", ylabel="x")
    curve.semilogy(model.losses)
    curve.set(title="Mean squared residual", xlabel="Steps of 20 iterations")
    figure.savefig(out)
    print(f"The relative error is {error:.1e}; see {out}")
    return error


if __name__ == "__main__":
    main()
