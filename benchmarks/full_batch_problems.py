"""The small networks of benchmarks/full_batch.py. Each draws from torch's global seed, in its default dtype.

A problem is a network, its loss on a fixed set of points, and its relative error against the exact answer.
"""

import math
from itertools import pairwise

import numpy as np
import scipy.integrate
import torch
from torch import nn


def network(*widths):
    return nn.Sequential(*[part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.Tanh())][:-1])


def derivative(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def laplacian(values, points):
    first = derivative(values, points)
    return sum(derivative(first[:, axis], points)[:, axis] for axis in range(2))


def error_of(solution, points, exact):
    exact = torch.as_tensor(exact).to(points).flatten()
    return lambda: float(solution(points).detach().flatten().dist(exact) / exact.norm())


def square(count):
    return torch.cartesian_prod(*[torch.linspace(0, 1, count)] * 2)


def poisson(width=32):
    """−Δu = 2π²·sin πx·sin πy on the unit square, with u = 0 on its edge."""
    model, inside, edge = network(2, width, width, 1), torch.rand(400, 2), torch.rand(4, 25, 2)
    edge[0, :, 0], edge[1, :, 0], edge[2, :, 1], edge[3, :, 1] = 0, 1, 0, 1
    source = 2 * math.pi**2 * (math.pi * inside).sin().prod(1)
    inside.requires_grad_()

    def loss():
        return (laplacian(model(inside), inside) + source).square().mean() + 100 * model(edge).square().mean()

    return model, loss, error_of(model, square(50), (math.pi * square(50)).sin().prod(1))


def wide_poisson():
    return poisson(128)


def burgers(viscosity=0.05 / math.pi):
    """uₜ + u·uₓ = viscosity·uₓₓ from u = −sin πx. The Cole–Hopf formula gives the answer."""
    model = network(2, 20, 20, 20, 1)
    inside = torch.quasirandom.SobolEngine(2, scramble=True).draw(1024, dtype=torch.get_default_dtype())
    inside[:, 1] = 2 * inside[:, 1] - 1
    inside.requires_grad_()

    def solution(points):
        t, x = points.T
        return t * (1 - x * x) * model(points)[:, 0] - (math.pi * x).sin()

    def loss():
        u = solution(inside)
        by_t, by_x = derivative(u, inside).T
        return (by_t + u * by_x - viscosity * derivative(by_x, inside)[:, 1]).square().mean()

    grid = torch.cartesian_prod(torch.linspace(0.02, 1, 25), torch.linspace(-1, 1, 101))
    (t, x), (nodes, weights) = grid.double().numpy().T[..., None], np.polynomial.hermite.hermgauss(100)
    angles = math.pi * (x - np.sqrt(4 * viscosity * t) * nodes)
    kernel = weights * np.exp(-np.cos(angles) / (2 * math.pi * viscosity))
    return model, loss, error_of(solution, grid, -(np.sin(angles) * kernel).sum(1) / kernel.sum(1))


def surrogate():
    """A smooth function of three inputs, from 2000 exact values."""

    def exact(points):
        a, b, c = points.T
        return (3 * a * b).sin() + a * (-4 * c * c).exp()

    model, x, unseen = network(3, 24, 24, 1), 2 * torch.rand(2000, 3) - 1, 1.9 * torch.rand(2000, 3) - 0.95
    y = exact(x)
    return model, lambda: (model(x)[:, 0] - y).square().mean(), error_of(model, unseen, exact(unseen))


def heat():
    """uₜ = uₓₓ/10 from u = sin πx + sin(3πx)/2, with the start and the ends in the loss."""

    def exact(points):
        t, x = points.T
        modes = [(k * math.pi * x).sin() * (-((k * math.pi) ** 2) * t / 10).exp() for k in (1, 3)]
        return modes[0] + modes[1] / 2

    model, inside, edge = (
        network(2, 24, 24, 24, 1),
        torch.rand(600, 2, requires_grad=True),
        torch.rand(150, 2),
    )
    edge[:70, 0], edge[70:110, 1], edge[110:, 1] = 0, 0, 1
    known = exact(edge)

    def loss():
        by_t, by_x = derivative(model(inside), inside).T
        residual = by_t - derivative(by_x, inside)[:, 1] / 10
        return residual.square().mean() + 10 * (model(edge)[:, 0] - known).square().mean()

    return model, loss, error_of(model, square(50), exact(square(50)))


def predators():
    """The Lotka–Volterra equations over about one cycle. SciPy's integrator gives the answer."""

    def change(prey, hunters):
        return 6 * prey * (1 - hunters), 6 * hunters * (prey - 1)

    model, start = network(1, 32, 32, 2), torch.tensor([1.8, 1.0])
    times, grid = torch.linspace(0, 1, 256)[:, None].requires_grad_(), torch.linspace(0, 1, 500)[:, None]

    def solution(t):
        return start + t * model(2 * t - 1)

    def loss():
        counts = solution(times).T
        pairs = zip(counts, change(*counts), strict=True)
        return sum((derivative(count, times)[:, 0] - rate).square().mean() for count, rate in pairs)

    options = {"t_eval": grid.flatten().tolist(), "method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
    exact = scipy.integrate.solve_ivp(lambda _, u: change(*u), (0, 1), start.tolist(), **options).y.T
    return model, loss, error_of(solution, grid, exact)


PROBLEMS = {
    "Poisson's equation": poisson,
    "Burgers' equation": burgers,
    "A smooth function": surrogate,
    "Poisson's, a wider network": wide_poisson,
    "The heat equation": heat,
    "Predators and prey": predators,
}
